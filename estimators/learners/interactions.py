"""Interactions of two or three columns, such as a trend that differs by site, fitted as products of curves.

Trees split on one variable at a time. If the slopes of many sites cancel, neither the site nor the year gains
anything alone, and trees seldom start on the pair. Once they do, they need many noisy leaves for what a
product describes with few numbers. So `interaction_search` tests for interactions directly.

An interaction is the product of a slope for each cell of its crossed categories and a curve in each of its
numbers. A curve has a height for each of some bins that hold equally many rows. The slopes and the curves are
fitted in turn, by alternating least squares.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ..arrays import Floats, Ints, divide, sum_by
from ..compiling import compiled
from .interaction_search import (
    BINS_OF_A_CUT,
    CELLS,
    COLUMN,
    DEGREE,
    Part,
    as_array,
    candidates_among,
    cells_of,
    polynomial,
    score_tests,
)
from .ranks import Ranks, quantiles_of

# Given what is added to each row's linear predictor, it returns the gradient and the gradient's variance.
ResidualsAfter = Callable[[Floats], tuple[Floats, Floats]]

_MOST_INTERACTIONS = 24
# The number of candidates that are expected to pass the test by chance.
_FALSE_DISCOVERIES = 0.3
_WORTH_RETESTING = 1.0  # in standard deviations
_FEWEST_BINS, _MOST_BINS = 4, 256
_TOKEN_PENALTY = 0.02  # as a share of the information in a typical cell
_ALTERNATIONS = 2
_LARGEST_EFFECT = 2.0  # on the scale of the linear predictor


class Interaction(NamedTuple):
    parts: Ints  # parts x fields
    bins: Ints  # of each part's curve, which is 1 if the part has none
    coefficients: Floats  # the slope of each cell, and then the heights of each curve
    gain: float = 0.0  # in the training loss

    @property
    def starts(self) -> Ints:
        """Where the slopes and each of the three curves start among the coefficients, and where they end."""
        return np.cumsum([0, self.parts[:, CELLS].prod(), *self.bins])

    def is_of_curves_in(self, columns: list[int]) -> bool:
        """Say whether it has no cells, and is a product of curves in some of these columns."""
        return bool(np.isin(self.parts[:, COLUMN], columns).all() and (self.parts[:, CELLS] == 1).all())

    def indices(self, ranks: Ranks) -> Ints:
        """Return for each row the four coefficients whose product is its effect, as 4 x rows."""
        columns = [ranks.by_column[column] for column in self.parts[:, COLUMN]]
        indices = np.empty((4, ranks.rows), np.uint32)
        indices[0] = cells_of(ranks, self.parts)
        for own, column, bins, start in zip(indices[1:], columns, self.bins, self.starts[1:], strict=False):
            own[:] = column * np.float32(bins)
            own += np.uint32(start)
        return indices


@dataclass(frozen=True)
class Interactions:
    """A sum of interactions as plain arrays, which a checkpoint stores without pickle."""

    levels: Ints = field(default_factory=lambda: np.zeros(0, int))
    quantiles: Floats = field(default_factory=lambda: np.zeros((0, 0)))  # of the columns that are used
    parts: Ints = field(default_factory=lambda: np.zeros((0, 3, 3), int))
    bins: Ints = field(default_factory=lambda: np.zeros((0, 3), int))
    coefficients: Floats = field(default_factory=lambda: np.zeros(0))
    gains: Floats = field(default_factory=lambda: np.zeros(0))

    @classmethod
    def of(cls, ranks: Ranks, fitted: list[Interaction]) -> "Interactions":
        if not fitted:
            return cls()
        parts, bins, coefficients, gains = zip(*fitted, strict=True)
        arrays = np.array(parts), np.array(bins), np.concatenate(coefficients), np.array(gains)
        quantiles = [ranks.quantiles[column] for column in np.unique(arrays[0][..., COLUMN]).tolist()]
        return cls(ranks.levels, np.array(quantiles), *arrays)

    def __len__(self) -> int:
        return len(self.parts)

    def __iter__(self) -> Iterator[Interaction]:
        ends = np.cumsum(self.parts[..., CELLS].prod(axis=1) + self.bins.sum(axis=1))
        return map(Interaction, self.parts, self.bins, np.split(self.coefficients, ends), self.gains)

    def predict(self, values: Floats) -> Floats:
        """Return what they add to the linear predictor of each row of `values`."""
        used = np.unique(self.parts[..., COLUMN]).tolist()
        return self.at(Ranks.of(values, self.levels, dict(zip(used, self.quantiles, strict=True))))

    def at(self, ranks: Ranks) -> Floats:
        effects = (_effects(each.indices(ranks), each.coefficients) for each in self)
        return sum(effects, np.zeros(ranks.rows))

    def gains_by_column(self, count: int) -> Floats:
        is_used = (self.parts[..., CELLS] > 1) | (self.parts[..., DEGREE] > 0)
        return sum_by(self.parts[..., COLUMN].ravel(), (is_used * self.gains[:, None]).ravel(), count)


@dataclass(frozen=True)
class Candidates:
    """The interactions that can be tested in some rows. It holds no outcome, so many fits can share it."""

    parts: Ints  # candidates x parts x fields
    ranks: Ranks

    @classmethod
    def of(cls, values: Floats, levels: Ints) -> "Candidates":
        """`levels` has the number of levels of each column of `values`, and 0 for a number."""
        levels, quantiles = np.where(levels > 2, levels, 0), quantiles_of(values)
        parts = candidates_among(levels, quantiles)
        used = np.unique(parts[..., COLUMN]).tolist()
        return cls(parts, Ranks.of(values, levels, {column: quantiles[column] for column in used}))

    def with_single_index(self, single_index: Floats) -> "Candidates":
        """Add a last column, and as a candidate a curve in that column alone."""
        curve = as_array([(Part(len(self.ranks.levels), BINS_OF_A_CUT),)])
        return Candidates(np.concatenate([self.parts, curve]), self.ranks.with_number(single_index))

    def select(self, derivatives: ResidualsAfter) -> Interactions:
        """Add the strongest interaction for as long as any is significant."""
        fitted: list[Interaction] = []
        candidates, added = self.parts, np.zeros(self.ranks.rows)
        critical_value = -ndtri(_FALSE_DISCOVERIES / max(len(candidates), 100))
        while len(candidates) and len(fitted) < _MOST_INTERACTIONS:
            gradient, variance = derivatives(added)
            statistic, chi_squared, cells = score_tests(self.ranks, candidates, gradient, variance)
            if not (significant := np.flatnonzero(statistic > critical_value)).size:
                break
            # Of two that describe the same pattern, the one with fewer cells will be fitted with less noise.
            strength = chi_squared / np.sqrt(cells)
            best = significant[strength[significant].argmax()]
            first_guess = _as_tested(candidates[best], self.ranks.levels, chi_squared[best])
            indices = first_guess.indices(self.ranks)
            fitted.append(_fit(first_guess, indices, gradient, variance, _ALTERNATIONS))
            added = added + _effects(indices, fitted[-1].coefficients)
            candidates = candidates[statistic > _WORTH_RETESTING]
        return self._backfit(fitted, added, derivatives)

    def refit(self, original: Interactions, derivatives: ResidualsAfter) -> Interactions:
        """Fit the same interactions with the same bins, for a bootstrap replicate."""
        return self._backfit(list(original), original.at(self.ranks), derivatives)

    def unshrunk(self, found: Iterable[Interaction], derivatives: ResidualsAfter) -> Interactions:
        """Fit a new slope in each cell of some interactions, with no shrinkage. Their curves are kept."""
        fitted, added = [], np.zeros(self.ranks.rows)
        for each in found:
            if not set(each.parts[:, COLUMN].tolist()) <= self.ranks.by_column.keys():
                continue
            coefficients, slopes, indices = (
                each.coefficients.copy(),
                slice(each.starts[1]),
                each.indices(self.ranks),
            )
            coefficients[slopes] = 1.0
            score, information = _sums_by_coefficient(indices, coefficients, 0, *derivatives(added))[slopes].T
            token_penalty = _TOKEN_PENALTY * divide(information @ information, information.sum())
            coefficients[slopes] = divide(score, information + token_penalty)
            fitted.append(each._replace(coefficients=coefficients, gain=float(score @ coefficients[slopes])))
            added = added + _effects(indices, coefficients)
        return Interactions.of(self.ranks, fitted)

    def _backfit(self, fitted: list[Interaction], added: Floats, derivatives: ResidualsAfter) -> Interactions:
        """Fit each interaction again to what all the others leave. `added` is the sum of them all."""
        refitted = []
        for each in fitted:
            indices, (gradient, variance) = each.indices(self.ranks), derivatives(added)
            own = _effects(indices, each.coefficients)
            refitted.append(_fit(each, indices, gradient - variance * own, variance, 1))
            added = added - own + _effects(indices, refitted[-1].coefficients)
        return Interactions.of(self.ranks, refitted)


def _as_tested(parts: Ints, levels: Ints, chi_squared: float) -> Interaction:
    """Start each curve at the polynomial that was tested. A stronger interaction gets finer bins."""
    is_cut = (parts[:, CELLS] > 1) & (levels[parts[:, COLUMN]] == 0)
    if is_cut.any():
        finer = _number_of_bins(chi_squared / parts[~is_cut, CELLS].prod())
        parts = parts.copy()
        parts[is_cut, CELLS] = np.maximum(parts[is_cut, CELLS], finer)
    bins = np.where(parts[:, DEGREE] > 0, _number_of_bins(chi_squared), 1)
    curves = [
        polynomial((np.arange(own) + 0.5) / own, degree)
        for own, degree in zip(bins, parts[:, DEGREE], strict=True)
    ]
    return Interaction(parts, bins, np.concatenate([np.zeros(parts[:, CELLS].prod()), *curves]))


def _number_of_bins(chi_squared: float) -> int:
    return min(max(round(math.sqrt(max(chi_squared, 0))), _FEWEST_BINS), _MOST_BINS)


def _fit(
    start: Interaction, indices: Ints, gradient: Floats, variance: Floats, alternations: int
) -> Interaction:
    """Fit the slopes, then each curve, and so on. Each is a ridge regression with the others held fixed."""
    coefficients, starts = start.coefficients.copy(), start.starts
    for table in [0, *(1 + np.flatnonzero(start.bins > 1))] * alternations + [0]:
        own = slice(starts[table], starts[table + 1])
        coefficients[own] = 1.0
        score, information = _sums_by_coefficient(indices, coefficients, table, gradient, variance)[own].T
        # The method of moments gives the coefficients' variance, whose reciprocal is the best penalty.
        excess = score @ score - information.sum()
        penalty = (information @ information) / excess if excess > 0 else np.inf
        coefficients[own] = score / (information + penalty)
    return start._replace(coefficients=coefficients, gain=float(score @ coefficients[own]))


@compiled
def _product(indices: Ints, coefficients: Floats, row: int) -> float:
    slope, first = coefficients[indices[0, row]], coefficients[indices[1, row]]
    return slope * first * coefficients[indices[2, row]] * coefficients[indices[3, row]]


@compiled
def _effects(indices: Ints, coefficients: Floats) -> Floats:
    effects = np.empty(indices.shape[1])
    for row in range(len(effects)):
        effects[row] = min(max(_product(indices, coefficients, row), -_LARGEST_EFFECT), _LARGEST_EFFECT)
    return effects


@compiled
def _sums_by_coefficient(
    indices: Ints, coefficients: Floats, table: int, gradient: Floats, variance: Floats
) -> Floats:
    """Return the score and the information of each coefficient in one row of `indices`."""
    sums = np.zeros((len(coefficients), 2))
    for row in range(len(gradient)):
        product, own = _product(indices, coefficients, row), indices[table, row]
        sums[own, 0] -= gradient[row] * product
        sums[own, 1] += variance[row] * product * product
    return sums
