"""Random effects for the interactions of a factor, such as a trend over time that differs by site.

Trees split on one variable at a time. If the slopes of many sites cancel, neither the site nor the year gains
anything alone, and trees seldom start on the pair. Slopes that vary by level are easy to test for, so they
are fitted first.

An interaction is a factor with one or two other columns. Its categories are crossed into *cells*, and each
cell has a slope on the product of its numbers, or an intercept if it has no number.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import combinations

import numpy as np

from ..arrays import Floats, Ints
from ..compiling import compiled
from ..data.features import MOST_LEVELS_AS_COLUMNS

# Takes what is added to each row's margin, and gives the loss's gradient there and the gradient's variance.
Derivatives = Callable[[Floats], tuple[Floats, Floats]]
# The columns of an interaction, the factor first. An interaction of two is padded with this.
_NO_COLUMN = -1

_MOST_INTERACTIONS, _MOST_COLUMNS_FOR_TRIPLES, _ROWS_IN_A_CELL = 8, 20, 2
# The score statistic that a variance component must reach. Many are tested, and its distribution is skewed.
_SIGNIFICANT = 4.5
# The penalty is this share of the one that would predict best, since shrinkage would leave confounding in.
_UNDERSMOOTHING = 1 / 3
# In standard deviations, and on the scale of the margin.
_LARGEST_NUMBER, _LARGEST_EFFECT = 2.5, 2.0


@dataclass(frozen=True)
class Interactions:
    """Fitted interactions as plain arrays, which a checkpoint stores without pickle."""

    columns: Ints = field(default_factory=lambda: np.zeros((0, 3), int))
    levels: Ints = field(default_factory=lambda: np.zeros(0, int))  # of every column; 0 for a number
    penalties: Floats = field(default_factory=lambda: np.zeros(0))
    gains: Floats = field(default_factory=lambda: np.zeros(0))  # in the training loss
    slopes: Floats = field(default_factory=lambda: np.zeros(0))  # of each cell of each interaction in turn

    def predict(self, values: Floats) -> Floats:
        """What they add to the margin of each row of `values`."""
        added, first = np.zeros(len(values)), 0
        for columns in self.columns:
            added += _effect(values, self.levels, columns, self.slopes[first:])
            first += _cells(self.levels, columns)
        return added

    def gains_by_column(self, count: int) -> Floats:
        return np.bincount(self.columns.ravel() + 1, np.repeat(self.gains, 3), count + 1)[1:]


def fit_interactions(
    values: Floats, levels: Ints, derivatives: Derivatives, earlier: Interactions | None = None
) -> Interactions:
    """Forward selection, with one Newton step for each. A bootstrap refit keeps the `earlier` choices."""
    candidates = list(_candidates(levels, len(values))) if earlier is None else []
    added, chosen, penalties, gains, slopes = np.zeros(len(values)), [], [], [], []
    for step in range(_MOST_INTERACTIONS if candidates else len(earlier.columns) if earlier else 0):
        gradient, variance = derivatives(added)
        if earlier:
            columns, penalty = earlier.columns[step], earlier.penalties[step]
        elif best := _most_significant(candidates, values, levels, gradient, variance):
            columns, penalty = best
        else:
            break
        score, information, _ = _sums(values, levels, columns, gradient, variance)
        slopes.append(score / (information + penalty))
        added += _effect(values, levels, columns, slopes[-1])
        chosen.append(columns)
        penalties.append(penalty)
        gains.append(score @ slopes[-1])
    if not chosen:
        return Interactions()
    return Interactions(
        np.array(chosen), levels, np.array(penalties), np.array(gains), np.concatenate(slopes)
    )


def _candidates(levels: Ints, rows: int) -> Iterator[Ints]:
    factors = np.flatnonzero(levels > MOST_LEVELS_AS_COLUMNS)
    for factor in factors:
        others = [column for column in range(len(levels)) if column > factor or column not in factors]
        partners = [(other, _NO_COLUMN) for other in others]
        if len(others) <= _MOST_COLUMNS_FOR_TRIPLES:
            partners += combinations(others, 2)
        for columns in (np.array([factor, *pair]) for pair in partners):
            if _cells(levels, columns) * _ROWS_IN_A_CELL <= rows:
                yield columns


def _most_significant(
    candidates: list[Ints], values: Floats, levels: Ints, gradient: Floats, variance: Floats
) -> tuple[Ints, float] | None:
    """By the score test that the cells' slopes have no variance. It gives the columns and their penalty."""
    best, largest = None, _SIGNIFICANT
    for columns in candidates:
        score, information, fourth_cumulant = _sums(values, levels, columns, gradient, variance)
        excess, squares = score @ score - information.sum(), information @ information
        spread = np.sqrt(2 * squares + fourth_cumulant.sum())
        if excess > largest * spread > 0:
            # The moment estimate of the slopes' variance is the excess over the squares.
            best, largest = (columns, _UNDERSMOOTHING * squares / excess), excess / spread
    return best


def _cells(levels: Ints, columns: Ints) -> int:
    return int(np.maximum(levels[columns[columns != _NO_COLUMN]], 1).prod())


def _sums(values: Floats, levels: Ints, columns: Ints, gradient: Floats, variance: Floats) -> Floats:
    """By cell: the score for its slope, and the score's variance and fourth cumulant."""
    cell, product = _cells_and_products(np.ascontiguousarray(values.T), levels, columns)
    return _sum_by_cell(cell, product, gradient, variance, _cells(levels, columns)).T


def _effect(values: Floats, levels: Ints, columns: Ints, slopes: Floats) -> Floats:
    cell, product = _cells_and_products(np.ascontiguousarray(values.T), levels, columns)
    return np.clip(slopes[cell] * product, -_LARGEST_EFFECT, _LARGEST_EFFECT)


@compiled
def _cells_and_products(by_column: Floats, levels: Ints, columns: Ints) -> tuple[Ints, Floats]:
    cell, product = np.zeros(by_column.shape[1], np.int32), np.ones(by_column.shape[1], np.float32)
    for column in columns[columns != _NO_COLUMN]:
        values, count = by_column[column], levels[column]
        if count:
            for row in range(len(values)):
                cell[row] = cell[row] * count + np.int32(values[row])
        else:
            for row in range(len(values)):
                product[row] *= min(max(values[row], -_LARGEST_NUMBER), _LARGEST_NUMBER)
    return cell, product


@compiled
def _sum_by_cell(cell: Ints, product: Floats, gradient: Floats, variance: Floats, cells: int) -> Floats:
    sums = np.zeros((cells, 3))
    for row in range(len(cell)):
        own, square = np.uint32(cell[row]), product[row] ** 2
        sums[own, 0] -= gradient[row] * product[row]
        sums[own, 1] += variance[row] * square
        sums[own, 2] += variance[row] * square**2
    return sums
