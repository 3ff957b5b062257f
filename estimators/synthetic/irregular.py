"""Cohorts whose confounder has no short formula. It is drawn afresh for each cohort."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.spatial import KDTree

from ..arrays import Floats
from .mechanism import Mechanism, People
from .registries import WithIndex

_ROWS_FOR_SCALING, _END_OF_STUDY = 20_000, 12.0


@dataclass(frozen=True)
class Irregular(WithIndex):
    """One function of the covariates drives the instrument, the event and drop-out."""

    seed: int = 0
    censored: bool = True
    subjects, times, hazard = 30_000, "3,6,9", 0.08

    @abstractmethod
    def confounder(self, covariates: pd.DataFrame, structure: Generator) -> Floats:
        """Return it on any scale. `structure` gives the same draws whenever it is called for this cohort."""

    @property
    def options(self) -> dict[str, Any]:
        return {"covariates": list(self.measured(np.random.default_rng(0), 1))}

    def for_one_cohort(self, generator: Generator) -> Mechanism:
        return replace(self, seed=int(generator.integers(2**32)))

    @cached_property
    def _mean_and_sd(self) -> tuple[float, float]:
        covariates = self.measured(np.random.default_rng(0), _ROWS_FOR_SCALING)
        values = self.confounder(covariates, np.random.default_rng(self.seed))
        return float(values.mean()), float(values.std())

    def index(self, people: People) -> Floats:
        mean, sd = self._mean_and_sd
        return 0.7 * (self.confounder(people.covariates, np.random.default_rng(self.seed)) - mean) / sd

    def censoring_time(
        self, generator: Generator, people: People, treatment: Floats, event_time: Floats
    ) -> Floats:
        if not self.censored:
            return np.full(len(treatment), _END_OF_STUDY)
        return np.minimum(generator.exponential(25 * np.exp(-0.5 * self.index(people))), _END_OF_STUDY)


def _random_network(inputs: Floats, structure: Generator, width: int = 32) -> Floats:
    """Return the output of a neural network that has two hidden layers and random weights."""
    for _ in range(2):
        weights = structure.normal(0, 1.5 / np.sqrt(inputs.shape[1]), (inputs.shape[1], width))
        inputs = np.tanh(inputs @ weights + structure.normal(0, 0.5, width))
    return inputs @ structure.standard_normal(width)


class Network(Irregular):
    """A random smooth function of ten numbers."""

    numbers = 10

    def confounder(self, covariates: pd.DataFrame, structure: Generator) -> Floats:
        return _random_network(covariates.to_numpy(), structure)


class Rota(Irregular):
    """Eight years of admissions. A rota of 5 to 14 days repeats, and each of its days has its own effect."""

    def measured(self, generator: Generator, count: int) -> pd.DataFrame:
        return super().measured(generator, count).assign(day=generator.integers(0, 2922, count))

    def confounder(self, covariates: pd.DataFrame, structure: Generator) -> Floats:
        effects = structure.standard_normal(structure.integers(5, 15))
        return effects[covariates["day"].to_numpy() % len(effects)]


class Districts(Irregular):
    """Each of 2,000 districts, which differ in size, has its own effect and its own slope in one number."""

    districts = 2_000

    def measured(self, generator: Generator, count: int) -> pd.DataFrame:
        codes = (self.districts * generator.random(count) ** 1.5).astype(int)
        names = [f"district {code}" for code in range(self.districts)]
        return super().measured(generator, count).assign(district=pd.Categorical.from_codes(codes, names))

    def confounder(self, covariates: pd.DataFrame, structure: Generator) -> Floats:
        effect, slope = structure.standard_normal((2, self.districts))[:, covariates["district"].cat.codes]
        return effect + 0.5 * slope * covariates["x1"].to_numpy()


class Catchments(Irregular):
    """Each subject goes to the nearest of 300 hospitals. Only the coordinates of their home are known."""

    def measured(self, generator: Generator, count: int) -> pd.DataFrame:
        east, north = generator.random((2, count)).round(4)
        return super().measured(generator, count).assign(east=east, north=north)

    def confounder(self, covariates: pd.DataFrame, structure: Generator) -> Floats:
        _, nearest = KDTree(structure.random((300, 2))).query(covariates[["east", "north"]])
        return structure.standard_normal(300)[nearest]


@cache
def _tumours() -> Floats:
    """Return ten measurements of each of 569 breast tumours (Wolberg, Street and Mangasarian, 1995)."""
    from sklearn.datasets import load_breast_cancer

    return np.asarray(load_breast_cancer().data[:, :10])


class RealTable(Irregular):
    """A random smooth function of real measurements, which are skewed and strongly correlated.

    A subject is a row of a table that scikit-learn ships, with an error of 5% in each measurement.
    """

    subjects = 10_000

    def measured(self, generator: Generator, count: int) -> pd.DataFrame:
        rows = generator.choice(_tumours(), count)
        return pd.DataFrame(rows * generator.lognormal(0, 0.05, rows.shape)).add_prefix("x")

    def log_rate(self, people: People) -> Floats:
        return 0.75 * self.index(people)

    def confounder(self, covariates: pd.DataFrame, structure: Generator) -> Floats:
        standardised = (covariates.to_numpy() - _tumours().mean(axis=0)) / _tumours().std(axis=0)
        return _random_network(standardised, structure)
