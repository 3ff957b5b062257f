"""The simulation designs of Lee, Kennedy and Mitra, as their code runs them, and two that are not linear."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.special import expit

from ..arrays import Floats
from .mechanism import Mechanism, People, Quadratic

CORRECT = [f"x{index}" for index in range(1, 6)]
DISTORTED = [f"w{index}" for index in range(1, 6)]

_INSTRUMENT = np.array([-0.5, -0.5, 1.0, -1.0, -0.7])
_UPTAKE = np.array([0.5, 0.5, -1.0, -1.0, 1.5])
_SIGNS = np.array([1.0, 1.0, -1.0, -1.0, -1.0])
_LINEAR, _QUADRATIC = 0.0005, 0.0003


def _x(people: People) -> Floats:
    return people.covariates[CORRECT].to_numpy()


def _proportional(log_rate: Floats) -> Quadratic:
    return Quadratic(_LINEAR * np.exp(log_rate), _QUADRATIC * np.exp(log_rate))


def _censor_by_chance(generator: Generator, observed_logit: Floats, event_time: Floats) -> Floats:
    """Whether an event is seen is a coin toss. Those not seen leave at some time before it."""
    observed = generator.random(len(event_time)) < expit(observed_logit)
    return np.where(observed, np.inf, event_time * generator.random(len(event_time)))


class FiveNormals(Mechanism):
    """Five normal covariates, and beside them Kang and Schafer's distortions, for a model that is wrong."""

    estimator = "if-hazard"

    @property
    def options(self) -> dict[str, Any]:
        return {"covariates": CORRECT, "estimators": [self.estimator]} | (
            {"shift": self.shift} if self.shift else {}
        )

    def instrument_logit(self, x: Floats) -> Floats:
        return x @ _INSTRUMENT

    def instrument(self, generator: Generator, x: Floats) -> Floats:
        return 1.0 * (generator.random(len(x)) < expit(self.instrument_logit(x)))

    def people(self, generator: Generator, count: int) -> People:
        x = generator.standard_normal((count, 5))
        x1, x2, x3, x4, x5 = x.T
        distorted = (
            np.exp(x1 / 2),
            x2 / (1 + np.exp(x1)) + 10,
            (x1 * x3 / 25 + 0.6) ** 3,
            (x2 + x4 + 20) ** 2,
            x5,
        )
        covariates = pd.DataFrame(np.column_stack([x, *distorted]), columns=CORRECT + DISTORTED)
        return People(covariates, generator.standard_normal(count), self.instrument(generator, x))


@dataclass(frozen=True)
class Cox(FiveNormals):
    frailty_on_uptake: float
    frailty_on_hazard: float
    censoring: Literal["by-chance", "independent", "near-the-event", "administrative"]

    @property
    def estimator(self) -> str:  # type: ignore[override]
        return "if" if self.censoring in ("by-chance", "near-the-event") else "if-hazard"

    def uptake_logit(self, people: People, instrument: Floats | float) -> Floats:
        return -0.1 + _x(people) @ _UPTAKE + 2 * instrument + self.frailty_on_uptake * people.frailty

    def lifetime(self, people: People, treatment: Floats | float) -> Quadratic:
        return _proportional(
            0.5 * _x(people) @ _SIGNS + 1.5 * treatment + self.frailty_on_hazard * people.frailty
        )

    def censoring_time(
        self, generator: Generator, people: People, treatment: Floats, event_time: Floats
    ) -> Floats:
        count = len(event_time)
        match self.censoring:
            case "by-chance":
                return _censor_by_chance(
                    generator, 0.3 * _x(people) @ _SIGNS - 0.5 * (people.instrument - treatment), event_time
                )
            case "independent":
                return generator.uniform(10, 100, count)
            case "near-the-event":
                return np.maximum(event_time + generator.uniform(-10, 50, count), 0)
            case "administrative":
                return np.full(count, 50.0)


class Additive(FiveNormals):
    estimator = "if"
    frailty_on_hazard = -0.01
    uptake_slopes = _UPTAKE / 5
    observed_intercept = 0.0

    def uptake_logit(self, people: People, instrument: Floats | float) -> Floats:
        return 0.1 + _x(people) @ self.uptake_slopes + 2 * instrument + 0.3 * people.frailty

    def lifetime(self, people: People, treatment: Floats | float) -> Quadratic:
        added = 0.01 * _x(people) @ _SIGNS + 0.03 * treatment + self.frailty_on_hazard * people.frailty
        return Quadratic(_LINEAR + added, _QUADRATIC)

    def censoring_time(
        self, generator: Generator, people: People, treatment: Floats, event_time: Floats
    ) -> Floats:
        logit = self.observed_intercept - 0.3 * _x(people) @ _SIGNS + 0.5 * (people.instrument - treatment)
        return _censor_by_chance(generator, logit, event_time)


class Continuous(Additive):
    shift = 2.0
    frailty_on_hazard = -0.02
    uptake_slopes = _UPTAKE
    observed_intercept = 2.0

    def instrument(self, generator: Generator, x: Floats) -> Floats:
        return generator.normal(-x[:, 0] - x[:, 1], 2.0)


class Curved(FiveNormals):
    """Smooth, and far from linear in every nuisance."""

    def instrument_logit(self, x: Floats) -> Floats:
        return np.sin(1.5 * x[:, 0]) + 1.2 * (np.abs(x[:, 1]) - 0.8) - 0.5 * x[:, 2]

    def uptake_logit(self, people: People, instrument: Floats | float) -> Floats:
        x = _x(people)
        return -1.2 + np.cos(1.5 * x[:, 1]) + 0.5 * x[:, 3] + 2.5 * instrument + 0.8 * people.frailty

    def lifetime(self, people: People, treatment: Floats | float) -> Quadratic:
        x = _x(people)
        measured = 0.7 * np.sin(1.5 * x[:, 0]) + 0.3 * x[:, 1] ** 2 + 0.4 * x[:, 2] * x[:, 4]
        return _proportional(1 + measured + (0.3 * x[:, 3] - 0.7) * treatment + 0.8 * people.frailty)

    def censoring_time(
        self, generator: Generator, people: People, treatment: Floats, event_time: Floats
    ) -> Floats:
        x = _x(people)
        return generator.exponential(70 * np.exp(-0.5 * np.sin(1.5 * x[:, 0]) - 0.3 * treatment))


class Stepped(FiveNormals):
    """Thresholds, and interactions between them."""

    def instrument_logit(self, x: Floats) -> Floats:
        return -0.8 + 1.6 * ((x[:, 0] > 0) & (x[:, 1] > -0.5)) + 0.9 * (np.abs(x[:, 2]) > 1)

    def uptake_logit(self, people: People, instrument: Floats | float) -> Floats:
        x = _x(people)
        return -1.5 + 1.0 * (x[:, 3] > 0.5) + (2 + (x[:, 0] > 0)) * instrument + 0.8 * people.frailty

    def lifetime(self, people: People, treatment: Floats | float) -> Quadratic:
        x = _x(people)
        measured = 1.0 * ((x[:, 0] > 0) & (x[:, 1] > -0.5)) + 0.8 * (np.abs(x[:, 2]) > 1)
        return _proportional(0.3 + measured - (0.4 + 0.6 * (x[:, 4] > 0)) * treatment + 0.8 * people.frailty)

    def censoring_time(
        self, generator: Generator, people: People, treatment: Floats, event_time: Floats
    ) -> Floats:
        return generator.exponential(np.where(np.abs(_x(people)[:, 2]) > 1, 40.0, 100.0))
