"""Cohorts whose confounding is drawn afresh each time, so that nobody chose what the models must find."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.special import expit, ndtr, ndtri

from ..arrays import Floats
from .mechanism import Mechanism, People, Quadratic

# Every covariate is a function of its own standard normal variable, and so is each of its effects.
Transform = Callable[[Floats], Floats]

_NUMBERS, _FLAGS = [f"x{index}" for index in range(6)], [f"flag{index}" for index in range(3)]
# The fewest and the most levels that each category may be given.
_CATEGORIES = {"group": (3, 12), "site": (13, 100)}
_COVARIATES = [*_NUMBERS, *_FLAGS, *_CATEGORIES]
_DISTRIBUTIONS: tuple[Transform, ...] = (
    lambda normal: normal.round(3),
    lambda normal: (100 * ndtr(normal)).round(2),
    lambda normal: (60 + 10 * normal).round(),
    lambda normal: np.exp(normal),
    lambda normal: np.exp(6 + 2.5 * normal),
)
_CURVES: tuple[Transform, ...] = (
    lambda normal: normal,
    lambda normal: np.tanh(2 * normal),
    lambda normal: np.sin(2 * normal),
    lambda normal: np.abs(normal) - 0.8,
    lambda normal: np.maximum(normal, 0),
)
# The standard deviation of the covariates' effect on each logit or log hazard.
_STRENGTHS = {"instrument": 0.6, "event": 0.5, "censoring": 0.4, "treatment": 0.3}
_CHANCES_OF_ONE_TWO_OR_THREE_COVARIATES = (0.3, 0.45, 0.25)
_ROWS_FOR_SCALING, _LARGEST_TERM = 20_000, 3.0


@dataclass(frozen=True)
class _Term:
    """A product of functions of one to three covariates, with mean 0 and variance 1."""

    functions: dict[str, Transform]
    mean: float = 0.0
    spread: float = 1.0

    def __call__(self, normals: dict[str, Floats]) -> Floats:
        product = np.prod([function(normals[name]) for name, function in self.functions.items()], axis=0)
        return (product - self.mean) / self.spread


@dataclass(frozen=True, eq=False)
class _Structure:
    covariates: dict[str, Transform]
    terms: list[_Term]
    coefficients: dict[str, Floats]  # of the terms, for each key of `_STRENGTHS`


@dataclass(frozen=True)
class _People(People):
    effects: dict[str, Floats]  # of the covariates, for each key of `_STRENGTHS`


def _normals(generator: Generator, count: int) -> dict[str, Floats]:
    return {name: generator.standard_normal(count) for name in _COVARIATES}


def _cut_at(quantiles: Floats) -> Transform:
    return lambda normal: np.searchsorted(ndtri(quantiles), normal).astype(float)


def _draw_covariate(name: str, generator: Generator) -> Transform:
    if name in _NUMBERS:
        return _DISTRIBUTIONS[generator.integers(len(_DISTRIBUTIONS))]
    if name in _FLAGS:
        return _cut_at(generator.uniform(0.5, 0.9, 1))
    levels = generator.integers(*_CATEGORIES[name], endpoint=True)
    return _cut_at(np.cumsum(generator.dirichlet(np.full(levels, 5.0)))[:-1])


def _draw_effect(name: str, covariate: Transform, generator: Generator) -> Transform:
    """Draw an effect for each level, a step, or a curve. A step is centred half of the time."""
    if name in _CATEGORIES:
        by_level = generator.standard_normal(_CATEGORIES[name][1])
        return lambda normal: by_level[covariate(normal).astype(int)]
    if name in _NUMBERS and generator.random() < 0.5:
        return _CURVES[generator.integers(len(_CURVES))]
    step = covariate if name in _FLAGS else _cut_at(generator.uniform(0.2, 0.8, 1))
    centre = 0.5 * generator.integers(2)
    return lambda normal: step(normal) - centre


def _draw_structure(generator: Generator) -> _Structure:
    covariates = {name: _draw_covariate(name, generator) for name in _COVARIATES}
    normals, terms = _normals(generator, _ROWS_FOR_SCALING), []
    for _ in range(generator.integers(3, 7)):
        size = 1 + generator.choice(3, p=_CHANCES_OF_ONE_TWO_OR_THREE_COVARIATES)
        names = generator.choice(_COVARIATES, size, replace=False).tolist()
        term = _Term({name: _draw_effect(name, covariates[name], generator) for name in names})
        values = term(normals)
        terms.append(replace(term, mean=float(values.mean()), spread=float(values.std())))
    coefficients = {}
    for acts_on, strength in _STRENGTHS.items():
        # Terms of one sign confound in one direction, so that their biases add up and do not cancel.
        sizes = generator.uniform(0.3, 1, len(terms))
        coefficients[acts_on] = generator.choice([-1, 1]) * strength * sizes / np.linalg.norm(sizes)
    return _Structure(covariates, terms, coefficients)


@dataclass(frozen=True)
class RandomStructure(Mechanism):
    """Three to six terms act on the instrument, the treatment, the event and censoring.

    Each term is a product of steps, curves, flags and categories, and some of the numbers have long tails.
    """

    shift: float | None = None
    censored: bool = True
    structure: _Structure | None = None
    subjects, times = 30_000, "3,6,9"

    @property
    def options(self) -> dict[str, Any]:
        return {"covariates": _COVARIATES} | ({"shift": self.shift} if self.shift else {})

    def for_one_cohort(self, generator: Generator) -> Mechanism:
        return replace(self, structure=_draw_structure(generator))

    def people(self, generator: Generator, count: int) -> _People:
        assert self.structure, "`for_one_cohort` draws the structure"
        normals = _normals(generator, count)
        covariates = pd.DataFrame(
            {name: own(normals[name]) for name, own in self.structure.covariates.items()}
        )
        for name, (_, most) in _CATEGORIES.items():
            levels = [f"{name} {level}" for level in range(most)]
            covariates[name] = pd.Categorical.from_codes(covariates[name].astype(int), levels)
        terms = np.clip([term(normals) for term in self.structure.terms], -_LARGEST_TERM, _LARGEST_TERM)
        effects = {acts_on: own @ terms for acts_on, own in self.structure.coefficients.items()}
        if self.shift:
            instrument = effects["instrument"] + generator.standard_normal(count)
        else:
            instrument = 1.0 * (generator.random(count) < expit(effects["instrument"]))
        return _People(covariates, generator.standard_normal(count), instrument, effects)

    def uptake_logit(self, people: People, instrument: Floats | float) -> Floats:
        encouragement = 1.5 * instrument if self.shift else 3.6 * instrument - 1.6
        return encouragement + _effect_on("treatment", people) + 0.7 * people.frailty

    def lifetime(self, people: People, treatment: Floats | float) -> Quadratic:
        return Quadratic(
            0.1 * np.exp(_effect_on("event", people) + 0.5 * people.frailty) / 1.8**treatment, 0.0
        )

    def censoring_time(
        self, generator: Generator, people: People, treatment: Floats, event_time: Floats
    ) -> Floats:
        if not self.censored:
            return np.full(len(treatment), 15.0)
        return np.minimum(generator.exponential(25 * np.exp(-_effect_on("censoring", people))), 15)


def _effect_on(acts_on: str, people: People) -> Floats:
    assert isinstance(people, _People)
    return people.effects[acts_on]
