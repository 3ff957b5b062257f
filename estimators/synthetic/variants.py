"""Designs with many genetic variants as the instruments."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.special import expit

from ..arrays import Floats
from .mechanism import Simulation

_EFFECT, _TRUTH_DRAWS = 0.02, 100_000


@dataclass(frozen=True)
class Variants(Simulation):
    """Each variant moves a dose, which adds to the hazard. Ancestry and an unmeasured frailty confound it.

    One value in a hundred is missing. The first few variants may also raise the hazard directly.
    """

    count: int
    strength: float  # the typical effect of an allele on the dose
    pleiotropic: int = 0
    subjects = 10_000
    times = "1:5:1"

    @property
    def options(self) -> dict[str, Any]:
        return {"instrument": "rs*", "treatment_step": 1, "covariates": ["ancestry"]}

    def _people(self, generator: Generator, count: int) -> tuple[pd.DataFrame, Floats]:
        """Return the columns that are known at baseline, and each subject's hazard."""
        frequency, drift, effect = np.random.default_rng(self.count).uniform(-1, 1, (3, self.count))
        ancestry, frailty, noise = generator.uniform(-1, 1, (3, count))
        chances = expit(frequency - 1 + 0.5 * ancestry[:, None] * drift)
        alleles = generator.binomial(2, chances)
        genetic = (alleles - 2 * expit(frequency - 1)) @ (self.strength * (effect + np.sign(effect) / 2))
        dose = genetic + 0.3 * ancestry + frailty + 0.6 * noise
        direct = 0.03 * alleles[:, : self.pleiotropic].sum(axis=1)
        hazard = np.maximum(0.2 + _EFFECT * dose + 0.02 * ancestry + 0.1 * frailty + direct, 1e-3)
        variants = pd.DataFrame(np.where(generator.random(alleles.shape) < 0.01, np.nan, alleles)).add_prefix(
            "rs"
        )
        return pd.DataFrame({"treatment": dose.round(4), "ancestry": ancestry.round(3)}).join(
            variants
        ), hazard

    def draw(self, count: int, generator: Generator) -> pd.DataFrame:
        people, hazard = self._people(generator, count)
        event = generator.exponential(size=count) / hazard
        leaves = np.minimum(generator.exponential(25, count) * np.exp(0.4 * people["ancestry"]), 6)
        return pd.DataFrame({"time": np.minimum(event, leaves), "event": 1 * (event <= leaves)}).join(people)

    def truth(self, times: Floats) -> dict[tuple[str, str], Floats]:
        """The score is nearly normal, so by Stein's lemma the effect is the mean derivative in the dose."""
        _, hazard = self._people(np.random.default_rng(0), _TRUTH_DRAWS)
        effect = -_EFFECT * times * np.exp(-np.outer(times, hazard)).mean(axis=1)
        return {(name, "all"): effect for name in ("survival_difference", "weighted_median", "egger_slope")}
