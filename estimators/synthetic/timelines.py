"""Designs in which treatment starts or stops during follow-up, or in which entry is delayed.

The truth sets treatment throughout against none, in everybody.
"""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.integrate import cumulative_trapezoid
from scipy.special import expit

from ..arrays import Floats, Ints
from .mechanism import Simulation

_TRUTH_DRAWS = 2_000_000
_ACCELERATION = 1.4


def _cohort(
    event_time: Floats, censoring_time: Floats, instrument: Ints, treatment: Floats | Ints
) -> pd.DataFrame:
    outcomes = {"time": np.minimum(event_time, censoring_time), "event": 1 * (event_time <= censoring_time)}
    return pd.DataFrame(outcomes | {"instrument": instrument, "treatment": treatment})


def _truth_from(
    treated: Floats, untreated: Floats, grid: Floats, times: Floats
) -> dict[tuple[str, str], Floats]:
    """The two survival curves are given on a fine `grid`."""
    curves = {
        "survival_treated": treated,
        "survival_untreated": untreated,
        "survival_difference": treated - untreated,
        "rmst_difference": cumulative_trapezoid(treated - untreated, grid, initial=0),
        "cumulative_hazard_difference": np.log(untreated / treated),
        "risk_ratio": (1 - treated) / np.maximum(1 - untreated, 1e-12),
    }
    return {(name, "all"): np.interp(times, grid, curve) for name, curve in curves.items()}


class _TwoLifetimes(Simulation):
    @abstractmethod
    def lifetimes(self, generator: Generator, count: int) -> tuple[Floats, Floats]:
        """Draw the times to the event with treatment throughout, and with none."""

    def truth(self, times: Floats) -> dict[tuple[str, str], Floats]:
        grid = np.linspace(0, times.max(), 400)
        treated, untreated = (
            1 - np.searchsorted(np.sort(each), grid) / len(each)
            for each in self.lifetimes(np.random.default_rng(0), _TRUTH_DRAWS)
        )
        return _truth_from(treated, untreated, grid, times)


@dataclass(frozen=True)
class Crossover(_TwoLifetimes):
    """Controls may cross over once their disease progresses, the frail more often.

    Treatment either stretches time, or prevents one cause of the event, whose hazard rises with time.
    """

    stretches_time: bool
    subjects = 600
    times = "0.5:2.5:0.5"

    @property
    def options(self) -> dict[str, Any]:
        return {"treatment_time": "started", "censor_time": "closes"}

    def _natural_history(self, generator: Generator, count: int) -> tuple[Floats, Floats, Floats, Floats]:
        """Return the frailty, and the times to progression, to death and to the preventable cause."""
        frailty = generator.gamma(4, 0.25, count)
        progression = 1.5 * generator.weibull(1.3, count) / frailty
        death = progression + generator.exponential(1.8, count) / frailty
        # The hazard is 0.06 + 0.08 t.
        preventable = (np.sqrt(0.06**2 + 0.16 * generator.exponential(size=count)) - 0.06) / 0.08
        return frailty, progression, death, preventable

    def _event_time(self, death: Floats, preventable: Floats, start: Floats | float) -> Floats:
        if self.stretches_time:
            return death + (_ACCELERATION - 1) * np.maximum(death - start, 0)
        return np.minimum(death, np.where(preventable < start, preventable, np.inf))

    def lifetimes(self, generator: Generator, count: int) -> tuple[Floats, Floats]:
        _, _, death, preventable = self._natural_history(generator, count)
        return self._event_time(death, preventable, 0.0), self._event_time(death, preventable, np.inf)

    def draw(self, count: int, generator: Generator) -> pd.DataFrame:
        frailty, progression, death, preventable = self._natural_history(generator, count)
        arm, crosses = generator.integers(2, size=count), generator.random(count) < expit(1.5 * frailty - 1.2)
        start = np.where(arm == 1, 0.0, np.where(crosses, progression, np.inf))
        closes = generator.uniform(3, 5, count)
        cohort = _cohort(self._event_time(death, preventable, start), closes, arm, arm)
        is_treated = start < cohort["time"].to_numpy()
        return cohort.assign(
            treatment=1 * is_treated, started=np.where(is_treated, start, np.nan), closes=closes
        )

    def truth(self, times: Floats) -> dict[tuple[str, str], Floats]:
        factor = {("acceleration_factor", "all"): np.array([_ACCELERATION])} if self.stretches_time else {}
        return super().truth(times) | factor


@dataclass(frozen=True)
class Stopping(_TwoLifetimes):
    """A drug does harm while it is taken, and less as time goes on. The covariates confound the instrument.

    The frail stop sooner, and whoever has stopped drops out four times as fast as before.
    """

    subjects = 3_000
    times = "1:5:1"

    @property
    def options(self) -> dict[str, Any]:
        return {"stop_time": "stopped", "covariates": ["x0", "x1"]}

    def _natural_history(self, generator: Generator, count: int) -> tuple[Floats, Floats, Floats, Floats]:
        """Return the covariates, the frailty, and the times to other causes and to the drug's harm."""
        x, frailty = generator.standard_normal((2, count)).round(3), generator.standard_normal(count)
        other = 10 * generator.weibull(1.2, count) * np.exp(-0.4 * x[0] - 0.2 * np.abs(x[1]) - 0.6 * frailty)
        # The cumulative hazard is 0.4 log(1 + t / 3).
        return x, frailty, other, 3 * np.expm1(generator.exponential(size=count) / 0.4)

    def lifetimes(self, generator: Generator, count: int) -> tuple[Floats, Floats]:
        _, _, other, harm = self._natural_history(generator, count)
        return np.minimum(other, harm), other

    def draw(self, count: int, generator: Generator) -> pd.DataFrame:
        x, frailty, other, harm = self._natural_history(generator, count)
        arm = 1 * (generator.random(count) < expit(0.6 * x[0] + 0.4 * (np.abs(x[1]) - 0.8)))
        takes = generator.random(count) < expit(-2 + 3.5 * arm + 0.6 * frailty + 0.4 * x[0])
        stop = np.where(takes, generator.exponential(7, count) * np.exp(-0.6 * frailty), np.inf)
        leaves = generator.exponential(20, count) * np.exp(-0.3 * x[0])
        leaves = np.minimum(leaves - 0.75 * np.maximum(leaves - stop, 0), 6)
        cohort = _cohort(
            np.minimum(other, np.where(takes & (harm < stop), harm, np.inf)), leaves, arm, 1 * takes
        )
        return cohort.assign(stopped=np.where(stop < cohort["time"], stop, np.nan), x0=x[0], x1=x[1])


@dataclass(frozen=True)
class AgeScale(Simulation):
    """A genetic score moves a dose, whose effect grows with age. Ancestry confounds the score.

    A tenth enter at 50, and the others up to 70. Each is followed for eight to twelve years.
    """

    subjects = 5_000
    times = "55:75:5"

    @property
    def options(self) -> dict[str, Any]:
        return {
            "entry_time": "entered",
            "instrument_type": "number",
            "treatment_step": 1,
            "covariates": ["ancestry"],
        }

    def _follow(self, generator: Generator, count: int, has_effect: bool) -> pd.DataFrame:
        ancestry, frailty, noise = generator.uniform(-1, 1, (3, count))
        score = generator.binomial(8, expit(0.6 * ancestry))
        dose = 0.25 * (score - 4) + 0.4 * ancestry + 0.5 * frailty + 0.4 * noise
        entry = np.maximum(generator.uniform(47.8, 70, count), 50).round(1)
        # The hazard is a level of the subject's own times exp(0.07 (age - 60)).
        level = 0.03 + 0.006 * ancestry + 0.008 * frailty + 0.006 * dose * has_effect
        grown = np.exp(0.07 * (entry - 60)) + 0.07 * generator.exponential(size=count) / level
        cohort = _cohort(
            60 + np.log(grown) / 0.07, entry + generator.uniform(8, 12, count), score, dose.round(4)
        )
        return cohort.assign(entered=entry, ancestry=ancestry.round(3))

    def draw(self, count: int, generator: Generator) -> pd.DataFrame:
        return self._follow(generator, count, has_effect=True)

    def truth(self, times: Floats) -> dict[tuple[str, str], Floats]:
        """The curve at the mean dose, which is 0, chains the hazards of those under observation."""
        cohort = self._follow(np.random.default_rng(0), _TRUTH_DRAWS, has_effect=False).sort_values("time")
        exits, entries = cohort["time"].to_numpy(), np.sort(cohort["entered"])
        at_risk = np.searchsorted(entries, exits) - np.arange(len(exits))
        grid = np.linspace(50, times.max(), 400)
        untreated = np.exp(-np.interp(grid, exits, np.cumsum(cohort["event"].to_numpy() / at_risk)))
        difference = 0.006 * (np.exp(0.07 * (grid - 60)) - np.exp(-0.7)) / 0.07
        return _truth_from(untreated * np.exp(-difference), untreated, grid, times)
