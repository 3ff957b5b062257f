"""Small trials with one complication each: competing events, clusters, weights, a weak instrument."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator

from ..arrays import Floats
from .mechanism import Mechanism, People, Quadratic


def _older(people: People) -> Floats:
    return (people.covariates["age"].to_numpy() - 60) / 10


def _male(people: People) -> Floats:
    return 1.0 * (people.covariates["sex"] == "male").to_numpy(bool)


class Trial(Mechanism):
    """Non-compliance on both sides, and a treatment that does more for men."""

    subjects = 2_000
    times = "1:10:1"
    encouragement = 3.0

    @property
    def options(self) -> dict[str, Any]:
        return {"covariates": ["age", "sex"]}

    def people(self, generator: Generator, count: int) -> People:
        covariates = pd.DataFrame(
            {"age": generator.integers(45, 76, count), "sex": generator.choice(["female", "male"], count)}
        )
        return People(covariates, generator.standard_normal(count), 1.0 * (generator.random(count) < 0.5))

    def uptake_logit(self, people: People, instrument: Floats | float) -> Floats:
        return -1.8 - 0.4 * _older(people) + self.encouragement * instrument + people.frailty

    def lifetime(self, people: People, treatment: Floats | float) -> Quadratic:
        male = _male(people)
        rate = np.exp(
            0.4 * _older(people) + 0.3 * male - (0.4 + 0.5 * male) * treatment + 0.7 * people.frailty
        )
        return Quadratic(0.05 * rate, 0.004 * rate)

    def censoring_time(
        self, generator: Generator, people: People, treatment: Floats, event_time: Floats
    ) -> Floats:
        return np.minimum(generator.exponential(25 * np.exp(0.3 * treatment - 0.3 * _older(people))), 12.0)


class ModifiedTrial(Trial):
    modifier = "age"

    @property
    def options(self) -> dict[str, Any]:
        return super().options | {"modifiers": [self.modifier]}


class CompetingTrial(Trial):
    subgroups = "sex"

    @property
    def options(self) -> dict[str, Any]:
        return super().options | {"event_value": 1, "competing_value": 2, "by": self.subgroups}

    def share_of_interest(self, people: People, treatment: Floats | float) -> Floats:
        return 0.6 - 0.15 * treatment - 0.05 * _older(people)


class ClusteredTrial(Trial):
    """Centres of twenty are randomised, and the subjects of a centre share half of their frailty."""

    size = 20

    @property
    def options(self) -> dict[str, Any]:
        return super().options | {"cluster": "centre"}

    def people(self, generator: Generator, count: int) -> People:
        people, centre = super().people(generator, count), np.arange(count) // self.size
        shared = generator.standard_normal(centre[-1] + 1)[centre]
        covariates = people.covariates.assign(centre=np.char.add("centre ", centre.astype(str)))
        return People(
            covariates, (shared + people.frailty) / np.sqrt(2), people.instrument[centre * self.size]
        )


class WeightedTrial(Trial):
    """The frail are oversampled, and the weights undo it."""

    tilt = 0.6

    @property
    def options(self) -> dict[str, Any]:
        return super().options | {"weights": "weight"}

    def population(self, generator: Generator, count: int) -> People:
        return super().people(generator, count)

    def people(self, generator: Generator, count: int) -> People:
        people = self.population(generator, count)
        frailty = people.frailty + self.tilt
        return replace(
            people, frailty=frailty, covariates=people.covariates.assign(weight=np.exp(-self.tilt * frailty))
        )


class WeakTrial(Trial):
    """Two in a hundred comply."""

    encouragement = 0.153


class InvalidTrial(Trial):
    """Being encouraged multiplies the hazard of the untreated by 10, against the exclusion restriction."""

    def observed_lifetime(self, people: People, treatment: Floats) -> Quadratic:
        lifetime, factor = self.lifetime(people, treatment), 10 ** (people.instrument * (1 - treatment))
        return Quadratic(lifetime.linear * factor, lifetime.quadratic * factor)
