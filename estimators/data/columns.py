"""How a covariate becomes one or more columns of numbers."""

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy.special import ndtr, ndtri

from ..arrays import Floats
from ..compiling import compiled
from .records import Patterns

# The quantiles at which a number's effect may bend.
KNOTS = (0.2, 0.5, 0.8)
_ROWS_FOR_QUANTILES = 20_000
# A number with a larger kurtosis has a long tail. That of a normal is 3, and that of an exponential is 9.
_LONG_TAILED = 6.0
_RARE = 0.1
_LEVELS_OF_QUANTILES = ndtr(np.linspace(-4.5, 4.5, 73))


@dataclass(frozen=True)
class NormalScores:
    """Replaces a value by the normal quantile of its rank, interpolating between some values of a sample."""

    values: tuple[float, ...]
    scores: tuple[float, ...]

    @classmethod
    def of(cls, sample: Floats) -> "NormalScores":
        ordered = np.sort(sample)
        ranks = (_LEVELS_OF_QUANTILES * len(ordered)).astype(int)
        values = np.unique(ordered[[0, *ranks, -1]])
        middle_rank = (np.searchsorted(ordered, values) + np.searchsorted(ordered, values, "right")) / 2
        return cls(tuple(values.tolist()), tuple(ndtri(middle_rank / len(ordered)).tolist()))

    def __call__(self, values: Floats) -> Floats:
        return np.interp(values, self.values, self.scores)


@dataclass(frozen=True)
class Scaling:
    """How a number is put on the scale that the models see. By default it is left as it is."""

    centre: float = 0.0
    scale: float = 1.0
    knots: tuple[float, ...] = ()  # of its linear spline, on the new scale
    limits: tuple[float, float] = (-math.inf, math.inf)  # a value beyond them counts as the limit
    normal_scores: NormalScores | None = None

    def write(self, values: Floats, scaled: Floats) -> None:
        """Fill `scaled` from the `values`. One that is missing becomes 0."""
        values = self.normal_scores(values) if self.normal_scores else values
        _standardise(values, *self.limits, self.centre, self.scale, scaled)

    def __call__(self, values: Floats | float) -> Floats:
        values = np.atleast_1d(values)
        self.write(values, scaled := np.empty(len(values)))
        return scaled

    def undo(self, scaled: Floats) -> Floats:
        """Return values in their own units. It is only for a linear scaling."""
        return self.centre + self.scale * scaled


@dataclass(frozen=True)
class Column:
    """One feature: a covariate's value, or whether it is missing or at a level."""

    covariate: int
    kind: Literal["value", "missing", "level"]
    scaling: Scaling
    level: int = 0

    def write(self, patterns: Patterns, feature: Floats) -> None:
        """Fill `feature` with this column's value for each pattern."""
        values = patterns.covariates[self.covariate]
        if self.kind == "value":
            self.scaling.write(values, feature)
        else:
            indicator = np.isnan(values) if self.kind == "missing" else values == self.level
            feature[:] = indicator - self.scaling.centre


@compiled
def _standardise(values: Floats, low: float, high: float, centre: float, scale: float, out: Floats) -> None:
    for row in range(len(values)):
        out[row] = 0.0 if np.isnan(values[row]) else (min(max(values[row], low), high) - centre) / scale


def columns_of(covariate: int, values: Floats, levels: int, robust: bool = False) -> list[Column]:
    """Choose a covariate's columns from a sample of it in random order. `levels` is 0 for a number."""
    if levels:
        shares = np.bincount(values.astype(int), minlength=levels) / len(values)
        others = (level for level in np.flatnonzero(shares) if level != shares.argmax())
        return [Column(covariate, "level", Scaling(_centre_of(shares[each])), int(each)) for each in others]
    known, columns = ~np.isnan(values), []
    if not known.all():
        if known.any():
            columns.append(Column(covariate, "missing", Scaling(_centre_of(1 - known.mean()))))
        values = values[known]
    if not len(values) or values.min() == values.max():
        return columns
    return [*columns, Column(covariate, "value", scaling_of(values, robust))]


def scaling_of(values: Floats, robust: bool) -> Scaling:
    """Choose a number's scaling from a sample of it in random order.

    If it is `robust`, no extreme value can sway a linear model: a number with a long tail is replaced by its
    normal scores, and any other is kept within the range of the sample.
    """
    lowest, highest = float(values.min()), float(values.max())
    if ((values == lowest) | (values == highest)).all():
        # A rare indicator over its small spread would escape the ridge penalty.
        centre = lowest + (highest - lowest) * _centre_of(float(np.mean(values == highest)))
        scaling = Scaling(centre, highest - lowest or 1.0)
    else:
        scaling = _with_knots(values)
        if robust and _kurtosis(values, scaling) > _LONG_TAILED:
            scores = NormalScores.of(values)
            return replace(_with_knots(scores(values)), normal_scores=scores)
    return replace(scaling, limits=(lowest, highest)) if robust else scaling


def standardising(values: Floats) -> Scaling:
    """Return the linear scaling that gives these values a mean of 0 and a standard deviation of 1."""
    return Scaling(float(values.mean()), float(values.std()) or 1.0)


def _centre_of(share: float) -> float:
    """Return the centre of an indicator. A rare one stays 0 in most rows, which lets the fits skip them."""
    return 0.0 if share < _RARE else share


def _with_knots(values: Floats) -> Scaling:
    scaling, ordered = standardising(values), np.sort(values[:_ROWS_FOR_QUANTILES])
    knots = scaling(ordered[(np.array(KNOTS) * len(ordered)).astype(int)])
    return replace(scaling, knots=tuple(knots.tolist()))


def _kurtosis(values: Floats, scaling: Scaling) -> float:
    return float(np.square(np.square(scaling(values))).mean())
