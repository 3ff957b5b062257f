"""A screening trial like PLCO, with the covariates of Lee, Kennedy and Mitra's table of characteristics."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator

from ..arrays import Floats
from .mechanism import Columns, Mechanism, People

_AGE_BANDS = {55: 0.333, 60: 0.309, 65: 0.225, 70: 0.133}
_SHARES: dict[str, dict[str | None, float]] = {
    "sex": {"female": 0.496, "male": 0.504},
    "family_cancer": {"no": 0.444, "yes": 0.553, None: 0.003},
    "family_colorectal": {"no": 0.444, "yes": 0.521, None: 0.035},
    "polyps": {"no": 0.926, "yes": 0.067, None: 0.007},
    "diabetes": {"no": 0.917, "yes": 0.077, None: 0.006},
}
_AGEING_DAYS = 3_600


@dataclass(frozen=True)
class Gompertz:
    scale: Floats

    def cumulative_hazard(self, time: float) -> Floats:
        return self.scale * np.expm1(time / _AGEING_DAYS)

    def time_at(self, cumulative_hazard: Floats) -> Floats:
        """In whole days, which leaves survival past a whole day as it is."""
        return np.ceil(_AGEING_DAYS * np.log1p(cumulative_hazard / self.scale))


def _is(people: People, column: str, level: str = "yes") -> Floats:
    return 1.0 * (people.covariates[column] == level).to_numpy(bool)


class ScreeningTrial(Mechanism):
    """The frail skip screening and die sooner, so the screened look better than screening makes them."""

    subjects = 142_426
    columns = Columns("days", "died", "arm", "screened")
    times = "100:8000:100"

    @property
    def options(self) -> dict[str, Any]:
        return {"covariates": ["age", *_SHARES], "time_unit": "days"}

    def people(self, generator: Generator, count: int) -> People:
        band = generator.choice(list(_AGE_BANDS), count, p=list(_AGE_BANDS.values()))
        covariates = {"age": band + generator.integers(5, size=count)}
        for name, shares in _SHARES.items():
            drawn = generator.choice(len(shares), count, p=list(shares.values()))
            covariates[name] = pd.array(list(shares), dtype="str").take(drawn)
        return People(
            pd.DataFrame(covariates),
            generator.standard_normal(count),
            1.0 * (generator.random(count) < 0.5045),
        )

    def uptake_logit(self, people: People, instrument: Floats | float) -> Floats:
        measured = (
            0.5 * _is(people, "sex", "male")
            - 0.4 * _is(people, "diabetes")
            - 0.02 * (people.covariates["age"].to_numpy() - 62)
        )
        # Screening was not to be had outside the trial.
        return np.where(instrument == 1, 2.15 + measured - 0.8 * people.frailty, -np.inf)

    def lifetime(self, people: People, treatment: Floats | float) -> Gompertz:
        measured = (
            0.1 * (people.covariates["age"].to_numpy() - 62)
            + 0.45 * _is(people, "sex", "male")
            + 0.6 * _is(people, "diabetes")
            + 0.05 * (_is(people, "family_cancer") + _is(people, "family_colorectal") + _is(people, "polyps"))
        )
        return Gompertz(0.0443 * np.exp(measured + 0.5 * people.frailty - 0.1 * treatment))

    def censoring_time(
        self, generator: Generator, people: People, treatment: Floats, event_time: Floats
    ) -> Floats:
        end_of_study = generator.integers(5_000, 8_001, len(treatment))
        withdrawal = generator.exponential(
            45_000 * np.exp(-0.03 * (people.covariates["age"].to_numpy() - 62))
        )
        return np.minimum(end_of_study, np.ceil(withdrawal))
