"""A data-generating mechanism draws simulated cohorts, and knows the truth about its compliers."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.integrate import cumulative_trapezoid
from scipy.special import expit

from ..arrays import Floats, divide

_TRUTH_DRAWS, _TRUTH_STEPS = 400_000, 60


class Lifetime(Protocol):
    def cumulative_hazard(self, time: float) -> Floats: ...

    def time_at(self, cumulative_hazard: Floats) -> Floats: ...


@dataclass(frozen=True)
class Quadratic:
    """A cumulative hazard of linear * t + quadratic * t^2. While that is negative, nobody has the event."""

    linear: Floats
    quadratic: Floats | float

    def cumulative_hazard(self, time: float) -> Floats:
        return np.maximum(self.linear * time + self.quadratic * time**2, 0)

    def time_at(self, cumulative_hazard: Floats) -> Floats:
        return (
            2
            * cumulative_hazard
            / (self.linear + np.sqrt(self.linear**2 + 4 * self.quadratic * cumulative_hazard))
        )


@dataclass(frozen=True)
class People:
    covariates: pd.DataFrame
    frailty: Floats  # unmeasured; it drives both the treatment and the event
    instrument: Floats


@dataclass(frozen=True)
class Columns:
    time: str = "time"
    event: str = "event"
    instrument: str = "instrument"
    treatment: str = "treatment"


class Simulation(ABC):
    """What a Monte Carlo study needs of a design."""

    subjects = 1_000
    columns = Columns()
    times = "1:30:1"

    @property
    @abstractmethod
    def options(self) -> dict[str, Any]:
        """The options that an analysis needs besides the four columns and the times."""

    def for_one_cohort(self, generator: Generator) -> "Simulation":
        """Return the mechanism of the next cohort. It differs only if the structure is itself random."""
        return self

    @abstractmethod
    def draw(self, count: int, generator: Generator) -> pd.DataFrame:
        """Return a cohort, with one row for each subject."""

    @abstractmethod
    def truth(self, times: Floats) -> dict[tuple[str, str], Floats]:
        """Return the true values by quantity and group."""


class Mechanism(Simulation):
    """A binary treatment at baseline. A subclass says how the subjects and their times are drawn."""

    shift: float | None = None
    subgroups: str | None = None
    modifier: str | None = None

    @abstractmethod
    def people(self, generator: Generator, count: int) -> People:
        """Draw all that is fixed at baseline."""

    @abstractmethod
    def uptake_logit(self, people: People, instrument: Floats | float) -> Floats:
        """Return the log odds of taking the treatment, if the instrument had this value."""

    @abstractmethod
    def lifetime(self, people: People, treatment: Floats | float) -> Lifetime:
        """Return the distribution of the time to the event under this treatment."""

    @abstractmethod
    def censoring_time(
        self, generator: Generator, people: People, treatment: Floats, event_time: Floats
    ) -> Floats:
        """Draw the time at which each subject would be censored."""

    def share_of_interest(self, people: People, treatment: Floats | float) -> Floats | None:
        """Return the probability that an event is the one of interest, or None if none competes."""
        return None

    def observed_lifetime(self, people: People, treatment: Floats) -> Lifetime:
        """Return the same as `lifetime`, unless the instrument has a direct effect."""
        return self.lifetime(people, treatment)

    def population(self, generator: Generator, count: int) -> People:
        """Draw those whom the truth is about. It differs from `people` if a cohort is a biased sample."""
        return self.people(generator, count)

    def draw(self, count: int, generator: Generator) -> pd.DataFrame:
        people = self.people(generator, count)
        treatment = 1.0 * (generator.random(count) < expit(self.uptake_logit(people, people.instrument)))
        event_time = self.observed_lifetime(people, treatment).time_at(generator.exponential(size=count))
        censoring_time = self.censoring_time(generator, people, treatment, event_time)
        event = (event_time <= censoring_time).astype(int)
        if (share := self.share_of_interest(people, treatment)) is not None:
            event *= 1 + (generator.random(count) > share)
        outcomes = {
            self.columns.time: np.minimum(event_time, censoring_time),
            self.columns.event: event,
            self.columns.instrument: people.instrument if self.shift else people.instrument.astype(int),
            self.columns.treatment: treatment.astype(int),
        }
        return pd.concat([pd.DataFrame(outcomes), people.covariates], axis=1)

    def truth(self, times: Floats) -> dict[tuple[str, str], Floats]:
        """The Monte Carlo error is under 0.001."""
        people = self.population(np.random.default_rng(0), _TRUTH_DRAWS)
        moved: Any = (
            (1.0, 0.0)
            if self.shift is None
            else (people.instrument + self.shift, people.instrument - self.shift)
        )
        # One noise decides both potential treatments, so the chance of complying is a plain difference.
        up, down = (expit(self.uptake_logit(people, instrument)) for instrument in moved)
        groups = {"all": np.ones(_TRUTH_DRAWS)}
        if self.subgroups:
            column = people.covariates[self.subgroups]
            groups |= {
                f"{self.subgroups}={level}": 1.0 * (column == level).to_numpy()
                for level in sorted(column.unique())
            }
        members = np.array([flags / flags.sum() for flags in groups.values()])
        complier_share = (members @ (up - down))[:, None]
        compliers = members * (up - down) / complier_share

        grid = np.union1d(times, np.linspace(0, max(times), _TRUTH_STEPS + 1))
        kinds = np.array([members * (up - down), members * down, members * (1 - up)])
        without, treated = (self._outcomes(people, treatment, kinds, grid) for treatment in (0.0, 1.0))
        curves = _curves(treated, without, kinds.sum(axis=2)[..., None], grid, people.instrument.mean())
        values = {quantity: curve[:, np.searchsorted(grid, times)] for quantity, curve in curves.items()}
        values |= {
            "complier_share": complier_share,
            "always_taker_share": (members @ down)[:, None],
            "never_taker_share": (members @ (1 - up))[:, None],
        }
        truth = {
            (quantity, group): rows[place]
            for quantity, rows in values.items()
            for place, group in enumerate(groups)
        }
        for name, column in people.covariates.select_dtypes("number").items():
            truth["complier_mean", str(name)] = np.array([compliers[0] @ column.to_numpy(float)])
        effects = values.get("incidence_difference", values["survival_difference"])
        for place, group in list(enumerate(groups))[2:]:
            truth["subgroup_difference", f"{group} vs {list(groups)[1]}"] = effects[place] - effects[1]
        return truth | (self._along(self.modifier, people, up - down, times) if self.modifier else {})

    def _along(
        self, name: str, people: People, complying: Floats, times: Floats
    ) -> dict[tuple[str, str], Floats]:
        """Return the compliers' effect at each value of a modifier, and the slope of its best line."""
        treated, without = self.lifetime(people, 1.0), self.lifetime(people, 0.0)
        values, level = np.unique(people.covariates[name], return_inverse=True)
        sizes = np.bincount(level, complying)
        gains = (
            np.exp(-treated.cumulative_hazard(time)) - np.exp(-without.cumulative_hazard(time))
            for time in times
        )
        effects = np.column_stack([np.bincount(level, complying * gain) / sizes for gain in gains])
        truth = {
            ("modifier_effect", f"{name}={value}"): effect
            for value, effect in zip(values, effects, strict=True)
        }
        return truth | {("modifier_slope", name): np.polyfit(values, effects, 1, w=np.sqrt(sizes))[0]}

    def _outcomes(self, people: People, treatment: float, kinds: Floats, grid: Floats) -> dict[str, Floats]:
        """Return sums as kinds x groups x times. The kinds are compliers, always- and never-takers."""
        lifetime, share = self.lifetime(people, treatment), self.share_of_interest(people, treatment)
        weights = np.array([kinds] if share is None else [kinds, kinds * share])
        surviving = np.stack([weights @ np.exp(-lifetime.cumulative_hazard(time)) for time in grid], axis=-1)
        if share is None:
            return {"survival": surviving[0]}
        return {"survival": surviving[0], "incidence": weights[1].sum(axis=2)[..., None] - surviving[1]}


def _curves(
    treated: dict[str, Floats], without: dict[str, Floats], shares: Floats, grid: Floats, encouraged: float
) -> dict[str, Floats]:
    curves = {}
    for kind, itt in {"survival": "itt", "incidence": "incidence_itt"}.items():
        if kind in treated:
            curves[f"{kind}_treated"] = treated[kind][0] / shares[0]
            curves[f"{kind}_untreated"] = without[kind][0] / shares[0]
            curves[itt] = treated[kind][0] - without[kind][0]
            curves[f"{kind}_difference"], headline = curves[itt] / shares[0], kind
    areas = [
        cumulative_trapezoid(curves[f"survival_{arm}"], grid, initial=0) for arm in ("treated", "untreated")
    ]
    risks = [
        curves.get(f"incidence_{arm}", 1 - curves[f"survival_{arm}"]) for arm in ("treated", "untreated")
    ]
    ratio, everyone = divide(risks[0], risks[1], np.nan), (treated[headline] - without[headline]).sum(axis=0)
    (with_it, without_it), (complier, always, never) = (treated[headline], without[headline]), shares
    for name, up, down in (("as_treated", encouraged, 1 - encouraged), ("per_protocol", 1, 1)):
        takers = (up * with_it[0] + with_it[1]) / (up * complier + always)
        curves[f"{name}_difference"] = takers - (down * without_it[0] + without_it[2]) / (
            down * complier + never
        )
    known = with_it[0] - without_it[0] + with_it[1] - without_it[2]
    return curves | {
        "rmst_difference": areas[0] - areas[1],
        "risk_ratio": ratio,
        "number_needed": divide(1.0, risks[1] - risks[0], np.nan),
        "average_hazard_ratio": ratio * divide(areas[1], areas[0], np.nan),
        f"always_taker_{headline}": divide(with_it[1], always, np.nan),
        f"never_taker_{headline}": divide(without_it[2], never, np.nan),
        "population_lower": known - always,
        "population_upper": known + never,
        "population_effect": everyone,
    }
