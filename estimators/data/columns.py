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
class Column:
    """One feature: a covariate's value, or whether it is missing or at a level."""

    covariate: int
    kind: Literal["value", "missing", "level"]
    level: int = 0
    centre: float = 0.0
    scale: float = 1.0
    knots: tuple[float, ...] = ()  # in the feature's own units
    limits: tuple[float, float] = (-math.inf, math.inf)  # a value beyond them counts as the limit
    normal_scores: NormalScores | None = None

    def write(self, patterns: Patterns, feature: Floats) -> None:
        """Fill `feature` with this column's value for each pattern."""
        values = patterns.covariates[self.covariate]
        if self.kind == "value":
            values = self.normal_scores(values) if self.normal_scores else values
            _standardise(values, *self.limits, self.centre, self.scale, feature)
        else:
            feature[:] = (np.isnan(values) if self.kind == "missing" else values == self.level) - self.centre


@compiled
def _standardise(values: Floats, low: float, high: float, centre: float, scale: float, out: Floats) -> None:
    for row in range(len(values)):
        out[row] = 0.0 if np.isnan(values[row]) else (min(max(values[row], low), high) - centre) / scale


def columns_of(covariate: int, values: Floats, levels: int, robust: bool = False) -> list[Column]:
    """Choose a covariate's columns from a sample of it in random order. `levels` is 0 for a number.

    In a `robust` column no extreme value can sway a linear model: a number with a long tail is replaced by
    its normal scores, and any other is kept within the range of the sample.
    """
    if levels:
        shares = np.bincount(values.astype(int), minlength=levels) / len(values)
        others = (level for level in np.flatnonzero(shares) if level != shares.argmax())
        return [Column(covariate, "level", int(level), _centre_of(shares[level])) for level in others]
    known, columns = ~np.isnan(values), []
    if not known.all():
        if known.any():
            columns.append(Column(covariate, "missing", centre=_centre_of(1 - known.mean())))
        values = values[known]
    if not len(values) or (lowest := float(values.min())) == (highest := float(values.max())):
        return columns
    if ((values == lowest) | (values == highest)).all():
        # A rare indicator over its small spread would escape the ridge penalty.
        centre = lowest + (highest - lowest) * _centre_of(float(np.mean(values == highest)))
        column = Column(covariate, "value", 0, centre, highest - lowest)
    else:
        column = _number(covariate, values)
        if robust and _kurtosis(values, column) > _LONG_TAILED:
            scores = NormalScores.of(values)
            return [*columns, replace(_number(covariate, scores(values)), normal_scores=scores)]
    return [*columns, replace(column, limits=(lowest, highest)) if robust else column]


def _centre_of(share: float) -> float:
    """Return the centre of an indicator. A rare one stays 0 in most rows, which lets the fits skip them."""
    return 0.0 if share < _RARE else share


def _number(covariate: int, values: Floats) -> Column:
    mean, spread = float(values.mean()), float(values.std())
    ordered = np.sort(values[:_ROWS_FOR_QUANTILES])
    knots = (ordered[(np.array(KNOTS) * len(ordered)).astype(int)] - mean) / spread
    return Column(covariate, "value", 0, mean, spread, tuple(knots.tolist()))


def _kurtosis(values: Floats, column: Column) -> float:
    squares = np.square((values - column.centre) / column.scale)
    return float(np.square(squares).mean())
