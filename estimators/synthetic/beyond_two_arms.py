"""Cohorts with a dose, a genetic score, providers or a late start.

In each, the covariates confound the instrument and drive drop-out, and an unmeasured frailty confounds the
treatment.
"""

from abc import abstractmethod
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.special import expit, ndtr, ndtri

from ..arrays import Floats
from .mechanism import Simulation

_TRUTH_DRAWS = 1_000_000
_LAST_TIME = 15.0


class Baseline(NamedTuple):
    covariates: pd.DataFrame
    confounder: Floats  # the function of the covariates that confounds
    frailty: Floats

    @property
    def hazard(self) -> Floats:
        """The hazard without treatment."""
        return 0.08 * np.exp(0.5 * self.confounder + 0.5 * self.frailty)


@dataclass(frozen=True)
class _Confounded(Simulation):
    strength: float = 1.0  # multiplies the instrument's effect on the treatment
    numbers: int = 2  # of covariates, of which the first two matter
    subjects, times = 3_000, "1:10:1"

    @property
    def options(self) -> dict[str, Any]:
        return {"covariates": [f"x{index}" for index in range(self.numbers)]}

    def _baseline(self, generator: Generator, count: int) -> Baseline:
        values = generator.standard_normal((count, self.numbers)).round(3)
        covariates = pd.DataFrame(values).add_prefix("x")
        return Baseline(covariates, values[:, 0] + 0.5 * values[:, 1], generator.standard_normal(count))

    def _censoring_time(self, generator: Generator, log_rate: Floats) -> Floats:
        return np.minimum(generator.exponential(30 * np.exp(-log_rate)), _LAST_TIME)

    def _cohort(
        self, people: Baseline, event_time: Floats, censoring_time: Floats, instrument: Any, treatment: Any
    ) -> pd.DataFrame:
        values = (
            np.minimum(event_time, censoring_time),
            (event_time <= censoring_time).astype(int),
            instrument,
            treatment,
        )
        return pd.DataFrame(dict(zip(asdict(self.columns).values(), values, strict=True))).join(
            people.covariates
        )


class Assigned(NamedTuple):
    people: Baseline
    instrument: Any  # as it is recorded
    residual: Floats  # r: the instrument, or the provider's true uptake, less its mean given the covariates
    treatment: Floats
    # The treatment that the subject would have at some value of the instrument that is independent of r.
    reference: Floats


@dataclass(frozen=True)
class ResidualWeighted(_Confounded):
    """The estimand is mean(r 1{T > t}) / mean(r A), which is a weighted average of true effects."""

    step, hazard_ratio = 1.0, 0.55  # for each unit of the treatment

    @abstractmethod
    def _assign(self, generator: Generator, count: int) -> Assigned: ...

    def _hazard(self, people: Baseline, treatment: Floats) -> Floats:
        return people.hazard * self.hazard_ratio**treatment

    def draw(self, count: int, generator: Generator) -> pd.DataFrame:
        people, instrument, _, treatment, _ = self._assign(generator, count)
        event_time = generator.exponential(1 / self._hazard(people, treatment))
        censoring_time = self._censoring_time(generator, 0.4 * people.confounder - 0.3 * treatment)
        return self._cohort(people, event_time, censoring_time, instrument, treatment)

    def truth(self, times: Floats) -> dict[tuple[str, str], Floats]:
        people, _, r, treatment, reference = self._assign(np.random.default_rng(0), _TRUTH_DRAWS)
        # What is independent of r adds nothing to the mean, so taking it away only lowers the noise.
        hazard, at_reference = self._hazard(people, treatment), self._hazard(people, reference)
        moved = np.mean(r * (treatment - reference))
        gain = np.array([np.mean(r * (np.exp(-hazard * t) - np.exp(-at_reference * t))) for t in times])
        effect = self.step * gain / moved
        if "treatment_step" not in self.options:
            complying, with_it = r * (treatment - reference), self._hazard(people, np.ones(len(r)))
            treated = np.array([np.mean(complying * np.exp(-with_it * t)) for t in times]) / moved
            return {
                ("survival_difference", "all"): effect,
                ("risk_ratio", "all"): (1 - treated) / (1 - treated + effect),
                ("cumulative_hazard_ratio", "all"): np.log(treated) / np.log(treated - effect),
            }
        survival = np.array([np.exp(-hazard * t).mean() for t in times])
        return {
            ("survival_difference", "all"): effect,
            ("risk_ratio", "all"): np.exp(-effect / (1 - survival)),
            ("cumulative_hazard_ratio", "all"): np.exp(effect / (survival * np.log(survival))),
        }


class Dose(ResidualWeighted):
    """A binary instrument raises a dose, by more in the frail."""

    step, hazard_ratio = 0.5, 0.7

    @property
    def options(self) -> dict[str, Any]:
        return super().options | {"treatment_step": self.step}

    def _assign(self, generator: Generator, count: int) -> Assigned:
        people = self._baseline(generator, count)
        propensity = expit(0.5 * people.confounder)
        instrument = (generator.random(count) < propensity).astype(int)
        usual = 0.3 * people.confounder + 0.5 * people.frailty + generator.normal(0, 0.7, count)
        dose = usual + self.strength * 2 * expit(people.frailty) * instrument
        return Assigned(people, instrument, instrument - propensity, dose, usual)


class GeneticScore(ResidualWeighted):
    """A count of twenty alleles, whose frequency varies with the covariates, moves a binary treatment."""

    @property
    def options(self) -> dict[str, Any]:
        return super().options | {"instrument_type": "number"}

    def _assign(self, generator: Generator, count: int) -> Assigned:
        people = self._baseline(generator, count)
        frequency = expit(0.2 * people.confounder)
        alleles, expected = generator.binomial(20, frequency), 20 * frequency
        wish = 0.7 * people.frailty + generator.logistic(size=count)
        treated, reference = (
            (wish + self.strength * 0.5 * (each - 10) > 0).astype(int) for each in (alleles, expected)
        )
        return Assigned(people, alleles, alleles - expected, treated, reference)


@dataclass(frozen=True)
class Providers(ResidualWeighted):
    """Each site has three providers. The sickest go more often to the one who treats most."""

    size: int = 10  # the subjects of a provider, on average
    subjects = 6_000

    @property
    def options(self) -> dict[str, Any]:
        return super().options | {"instrument_type": "category", "strata": ["site"]}

    def _assign(self, generator: Generator, count: int) -> Assigned:
        people, sites = self._baseline(generator, count), max(count // (3 * self.size), 1)
        site = np.arange(count) % sites
        sickness = 0.5 * ndtri((site + 0.5) / sites)
        # The provider's rank is -1, 0 or 1, and each outer one has a third of the subjects on average.
        lean = 0.15 * np.tanh(people.confounder)
        draw = generator.random(count)
        rank = (draw < 1 / 3 + lean).astype(int) - (draw > 2 / 3 + lean)
        wish = 0.7 * people.frailty + sickness + generator.logistic(size=count)
        treated, reference = ((wish + self.strength * 1.5 * each > 0).astype(int) for each in (rank, 0))
        # Each provider's true uptake. The probit form is close to the logistic mixed over frailty.
        low, middle, high = (ndtr((sickness + self.strength * 1.5 * each) / 1.84) for each in (-1, 0, 1))
        expected = (1 / 3 - lean) * low + middle / 3 + (1 / 3 + lean) * high
        residual = np.choose(rank + 1, [low, middle, high]) - expected
        with_sites = Baseline(
            people.covariates.assign(site=site), people.confounder, people.frailty + sickness
        )
        return Assigned(with_sites, 3 * site + rank + 1, residual, treated, reference)


@dataclass(frozen=True)
class LateStart(_Confounded):
    """The encouraged may start after a wait, if they are still there. It doubles the life that is left."""

    staying: float = 1.0  # Starting divides the hazard of dropping out by this.

    @property
    def options(self) -> dict[str, Any]:
        return super().options | {"treatment_time": "started"}

    def _potential(self, generator: Generator, people: Baseline) -> tuple[Floats, Floats, Floats]:
        """Return the time of starting if encouraged, or infinity, and the lifetimes with and without that."""
        untreated = generator.exponential(1 / people.hazard)
        wait = generator.exponential(2, len(untreated))
        is_willing = generator.random(len(wait)) < self.strength * expit(1.2 - 0.5 * people.frailty)
        start = np.where(is_willing & (wait < untreated), wait, np.inf)
        return start, np.where(start < np.inf, 2 * untreated - wait, untreated), untreated

    def draw(self, count: int, generator: Generator) -> pd.DataFrame:
        people = self._baseline(generator, count)
        arm = (generator.random(count) < expit(0.5 * people.confounder)).astype(int)
        start, encouraged, untreated = self._potential(generator, people)
        censoring_time = self._censoring_time(generator, 0.4 * people.confounder + 0.3 * arm)
        has_started = (arm == 1) & (start < censoring_time)
        gained = (self.staying - 1) * np.where(has_started, censoring_time - start, 0)
        censoring_time = np.minimum(censoring_time + gained, _LAST_TIME)
        event_time = np.where(arm == 1, encouraged, untreated)
        cohort = self._cohort(people, event_time, censoring_time, arm, has_started.astype(int))
        return cohort.assign(started=np.where(has_started, start, np.nan))

    def truth(self, times: Floats) -> dict[tuple[str, str], Floats]:
        generator = np.random.default_rng(0)
        start, encouraged, untreated = self._potential(generator, self._baseline(generator, 2 * _TRUTH_DRAWS))
        itt = np.array([np.mean(encouraged > t) - np.mean(untreated > t) for t in times])
        started = np.array([np.mean(start <= t) for t in times])
        return {
            ("survival_difference", "all"): itt / started,
            ("itt", "all"): itt,
            ("complier_share", "all"): started,
        }
