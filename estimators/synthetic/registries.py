"""Cohorts shaped like a registry's: sites, interactions, many covariates, or one closing day."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.special import expit, ndtri

from ..arrays import Floats, total
from .mechanism import Mechanism, People, Quadratic

_PREVALENCE = {f"diagnosis{number}": share for number, share in enumerate(np.linspace(0.002, 0.06, 200))}


def _x(people: People, index: int) -> Floats:
    return people.covariates[f"x{index}"].to_numpy()


class _Registry(Mechanism):
    """Normal covariates, non-compliance on both sides, and a hazard that treatment divides by 1.8."""

    subjects, times = 3_000, "1:12:1"
    numbers, hazard = 2, 0.1

    @property
    def options(self) -> dict[str, Any]:
        return {"covariates": [f"x{index}" for index in range(self.numbers)]}

    def measured(self, generator: Generator, count: int) -> pd.DataFrame:
        return pd.DataFrame(
            {f"x{index}": generator.standard_normal(count).round(3) for index in range(self.numbers)}
        )

    def instrument_logit(self, people: People) -> Floats | float:
        return 0.0

    def log_rate(self, people: People) -> Floats:
        return 0.5 * _x(people, 0)

    def people(self, generator: Generator, count: int) -> People:
        unassigned = People(
            self.measured(generator, count), generator.standard_normal(count), np.zeros(count)
        )
        assigned = generator.random(count) < expit(self.instrument_logit(unassigned))
        return People(unassigned.covariates, unassigned.frailty, 1.0 * assigned)

    def uptake_logit(self, people: People, instrument: Floats | float) -> Floats:
        return -1.6 + 3.6 * instrument + 0.7 * people.frailty

    def lifetime(self, people: People, treatment: Floats | float) -> Quadratic:
        return Quadratic(
            self.hazard * np.exp(self.log_rate(people) + 0.5 * people.frailty) / 1.8**treatment, 0.0
        )


class _WithSites(_Registry):
    sites, spread = 0, 0.0

    def measured(self, generator: Generator, count: int) -> pd.DataFrame:
        covariates = super().measured(generator, count)
        if self.sites:
            names = [f"site {number}" for number in range(self.sites)]
            covariates["site"] = pd.Categorical.from_codes(generator.integers(self.sites, size=count), names)
        return covariates

    @property
    def options(self) -> dict[str, Any]:
        return {"covariates": super().options["covariates"] + (["site"] if self.sites else [])}

    def sickness(self, people: People) -> Floats | float:
        """Return the effect of each subject's site. The sites have evenly spaced normal quantiles."""
        if not self.sites:
            return 0.0
        return self.spread * ndtri((people.covariates["site"].cat.codes.to_numpy() + 0.5) / self.sites)


class Practices(_WithSites):
    """A dozen subjects to a practice. Those with the sicker patients lean to the instrument."""

    subjects, sites, spread = 2_500, 200, 0.7

    @property
    def options(self) -> dict[str, Any]:
        return super().options | {"strata": ["site"]}

    def instrument_logit(self, people: People) -> Floats | float:
        return self.sickness(people)

    def log_rate(self, people: People) -> Floats:
        return 0.4 * _x(people, 0) + self.sickness(people)

    def censoring_time(
        self, generator: Generator, people: People, treatment: Floats, event_time: Floats
    ) -> Floats:
        return generator.uniform(8, 20, len(treatment))


class Wide(_Registry):
    """Of fifty covariates, four drive the instrument, the event and drop-out alike."""

    numbers = 50

    def log_rate(self, people: People) -> Floats:
        return 0.5 * (_x(people, 0) + _x(people, 1) - _x(people, 2) + _x(people, 3))

    def instrument_logit(self, people: People) -> Floats:
        return 0.9 * self.log_rate(people)

    def censoring_time(
        self, generator: Generator, people: People, treatment: Floats, event_time: Floats
    ) -> Floats:
        return np.minimum(generator.exponential(25 * np.exp(-0.6 * self.log_rate(people))), 20)


class ClosingDay(_Registry):
    """Entry takes 15 years and the study closes after 20, so late entrants cannot be followed for long."""

    @property
    def options(self) -> dict[str, Any]:
        return {"covariates": [*super().options["covariates"], "entry"]}

    def measured(self, generator: Generator, count: int) -> pd.DataFrame:
        return super().measured(generator, count).assign(entry=generator.uniform(0, 15, count).round(2))

    def log_rate(self, people: People) -> Floats:
        return super().log_rate(people) - 0.06 * (people.covariates["entry"].to_numpy() - 7)

    def censoring_time(
        self, generator: Generator, people: People, treatment: Floats, event_time: Floats
    ) -> Floats:
        return 20 - people.covariates["entry"].to_numpy()


class WithIndex(_Registry, ABC):
    """One function of the covariates confounds, and drop-out is at random."""

    subjects, times = 150_000, "3,6,9"

    @abstractmethod
    def index(self, people: People) -> Floats: ...

    def instrument_logit(self, people: People) -> Floats:
        return self.index(people)

    def log_rate(self, people: People) -> Floats:
        return 0.75 * self.index(people) + 0.4 * _x(people, 0)

    def censoring_time(
        self, generator: Generator, people: People, treatment: Floats, event_time: Floats
    ) -> Floats:
        return generator.uniform(8, 20, len(treatment))


class SiteTrends(WithIndex, _WithSites):
    """The index rises over the years at some sites and falls at others."""

    numbers, sites, spread = 3, 50, 0.6

    @property
    def options(self) -> dict[str, Any]:
        return {"covariates": [*super().options["covariates"], "year"]}

    def measured(self, generator: Generator, count: int) -> pd.DataFrame:
        return super().measured(generator, count).assign(year=generator.integers(2005, 2021, count))

    def index(self, people: People) -> Floats:
        years = people.covariates["year"].to_numpy() - 2012.5
        return np.clip(self.sickness(people) * years / 5, -1.5, 1.5)


class ThreeWay(WithIndex):
    """An interaction of three numbers, none of which has an effect alone or in a pair."""

    numbers = 6

    def index(self, people: People) -> Floats:
        return 0.8 * np.tanh(_x(people, 1)) * np.sign(_x(people, 2) * _x(people, 3))


class LongTail(WithIndex):
    """Last year's costs span many orders of magnitude, and act through their logarithm."""

    @property
    def options(self) -> dict[str, Any]:
        return {"covariates": [*super().options["covariates"], "costs"]}

    def measured(self, generator: Generator, count: int) -> pd.DataFrame:
        return super().measured(generator, count).assign(costs=generator.lognormal(5, 3, count))

    def index(self, people: People) -> Floats:
        return 0.25 * (np.log(people.covariates["costs"].to_numpy()) - 5)


class Diagnoses(WithIndex):
    """Two hundred rare diagnoses, each of which confounds a little."""

    numbers = 1

    @property
    def options(self) -> dict[str, Any]:
        return {"covariates": [*super().options["covariates"], *_PREVALENCE]}

    def measured(self, generator: Generator, count: int) -> pd.DataFrame:
        has = {name: np.int8(generator.random(count) < share) for name, share in _PREVALENCE.items()}
        return super().measured(generator, count).join(pd.DataFrame(has))

    def index(self, people: People) -> Floats:
        effects = 0.03 * (1 + np.arange(len(_PREVALENCE)) % 10)
        excess = (people.covariates[name].to_numpy() - share for name, share in _PREVALENCE.items())
        return total(effect * each for effect, each in zip(effects, excess, strict=True))


@dataclass(frozen=True)
class Biobank(_WithSites):
    """No two rows are equal, and about one subject in eight has the event."""

    numbers: int = 10
    sites: int = 0
    subjects, hazard, spread = 150_000, 0.01, 0.3

    def instrument_logit(self, people: People) -> Floats:
        return 0.3 * _x(people, 0) + self.sickness(people)

    def log_rate(self, people: People) -> Floats:
        return 0.6 * _x(people, 0) + 0.3 * (_x(people, 1) + np.sin(2 * _x(people, 2))) + self.sickness(people)

    def censoring_time(
        self, generator: Generator, people: People, treatment: Floats, event_time: Floats
    ) -> Floats:
        return generator.uniform(10, 16, len(treatment))
