"""Random effects for the interactions of a factor, such as a trend over time that differs by site.

Trees split on one variable at a time. If the slopes of many sites cancel, neither the site nor the year gains
anything alone, and trees seldom start on the pair. Slopes that vary by level are easy to test for, so they
are fitted first.

An interaction has three parts: a factor, and one or two other columns. Its categories are crossed into
*cells*, and each cell has a slope on the product of its numbers. A number enters as a line, a step or a V.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import combinations

import numpy as np

from ..arrays import Floats, Ints, divide, sum_by
from ..compiling import compiled
from ..data.features import MOST_LEVELS_AS_COLUMNS

# Takes what is added to each row's margin, and gives the loss's gradient there and the gradient's variance.
Derivatives = Callable[[Floats], tuple[Floats, Floats]]
# A part is a column, its number of cells, and its shape. An interaction of two columns has an empty part.
_Part = tuple[int, int, int]
_COLUMN, _CELLS, _SHAPE = range(3)
_EMPTY, _CATEGORY, _LINE, _STEP, _V = range(5)
_EMPTY_PART = (0, 1, _EMPTY)

_MOST_INTERACTIONS, _MOST_PARTS_FOR_TRIPLES, _ROWS_IN_A_CELL = 8, 36, 2
# The score statistic that a variance component must reach. Many are tested, and its distribution is skewed.
_SIGNIFICANT = 5.0
# The penalty is this share of the one that would predict best, since shrinkage would leave confounding in.
_UNDERSMOOTHING = 1 / 3
# In standard deviations, and on the scale of the margin.
_LARGEST_NUMBER, _LARGEST_EFFECT = 2.5, 2.0
_MEAN_OF_V = 0.8  # for a standard normal number


@dataclass(frozen=True)
class Interactions:
    """Fitted interactions as plain arrays, which a checkpoint stores without pickle."""

    parts: Ints = field(default_factory=lambda: np.zeros((0, 3, 3), int))  # interactions x parts x fields
    penalties: Floats = field(default_factory=lambda: np.zeros(0))
    gains: Floats = field(default_factory=lambda: np.zeros(0))  # in the training loss
    slopes: Floats = field(default_factory=lambda: np.zeros(0))  # of each cell of each interaction in turn

    def __len__(self) -> int:
        return len(self.parts)

    def predict(self, values: Floats) -> Floats:
        """What they add to the margin of each row of `values`."""
        added, first = np.zeros(len(values)), 0
        for parts in self.parts:
            cell, product = _cells_and_products(np.ascontiguousarray(values.T), parts)
            added += np.clip(self.slopes[first:][cell] * product, -_LARGEST_EFFECT, _LARGEST_EFFECT)
            first += parts[:, _CELLS].prod()
        return added

    def gains_by_column(self, count: int) -> Floats:
        gains = self.gains[:, None] * (self.parts[..., _SHAPE] != _EMPTY)
        return sum_by(self.parts[..., _COLUMN].ravel(), gains.ravel(), count)

    def and_then(self, other: "Interactions") -> "Interactions":
        return Interactions(*map(np.concatenate, zip(vars(self).values(), vars(other).values(), strict=True)))


def fit_interactions(values: Floats, levels: Ints, derivatives: Derivatives) -> Interactions:
    """Forward selection by the score test that the slopes of the cells have no variance.

    `levels` has the number of levels of each column of `values`, and 0 for a number.
    """
    fitted, candidates = Interactions(), _candidates(values, levels)
    while len(candidates) and len(fitted) < _MOST_INTERACTIONS:
        gradient, variance = derivatives(fitted.predict(values))
        rows = np.flatnonzero(variance)
        excess, squares, fourth_cumulant = _score_tests(
            values.T.take(rows, axis=1), candidates, gradient[rows], variance[rows]
        )
        statistic = divide(excess, np.sqrt(2 * squares + fourth_cumulant))
        best = statistic.argmax()
        if statistic[best] < _SIGNIFICANT:
            break
        # The moment estimate of the slopes' variance is the excess over the squares.
        penalty = _UNDERSMOOTHING * squares[best] / excess[best]
        fitted = fitted.and_then(_newton_step(values, candidates[best], penalty, gradient, variance))
    return fitted


def refit_interactions(values: Floats, earlier: Interactions, derivatives: Derivatives) -> Interactions:
    """The same interactions and penalties, for a bootstrap replicate."""
    fitted = Interactions()
    for parts, penalty in zip(earlier.parts, earlier.penalties, strict=True):
        fitted = fitted.and_then(_newton_step(values, parts, penalty, *derivatives(fitted.predict(values))))
    return fitted


def _newton_step(
    values: Floats, parts: Ints, penalty: float, gradient: Floats, variance: Floats
) -> Interactions:
    score, information, _ = _sums_by_cell(np.ascontiguousarray(values.T), parts, gradient, variance)
    slopes = score / (information + penalty)
    return Interactions(parts[None], np.array([penalty]), np.array([score @ slopes]), slopes)


def _candidates(values: Floats, levels: Ints) -> Ints:
    """Interactions x parts x fields."""
    factors = np.flatnonzero(levels > MOST_LEVELS_AS_COLUMNS)
    if not len(factors):
        return Interactions().parts
    plain: list[_Part] = [
        (column, count, _CATEGORY) if count else (column, 1, _LINE) for column, count in enumerate(levels)
    ]
    numbers = [column for column in np.flatnonzero(levels == 0) if len(np.unique(values[:1000, column])) > 2]
    shaped = plain + [(column, 1, shape) for column in numbers for shape in (_STEP, _V)]
    # With many columns there would be too many triples to test.
    in_triples = next((each for each in (shaped, plain) if len(each) <= _MOST_PARTS_FOR_TRIPLES), [])
    partners = [(part, _EMPTY_PART) for part in shaped] + list(combinations(in_triples, 2))
    candidates = np.array([(plain[factor], *pair) for factor in factors for pair in partners])
    columns = np.where(candidates[..., _SHAPE] == _EMPTY, -1, candidates[..., _COLUMN])
    distinct = (columns != np.roll(columns, 1, axis=1)).all(axis=1)
    return candidates[distinct & (candidates[..., _CELLS].prod(axis=1) * _ROWS_IN_A_CELL <= len(values))]


@compiled
def _score_tests(columns: Floats, candidates: Ints, gradient: Floats, variance: Floats) -> Floats:
    """For each candidate, three sums over its cells.

    They are of the squared score less its variance, of that variance squared, and of the fourth cumulant.
    """
    sums = np.zeros((3, len(candidates)))
    for place, parts in enumerate(candidates):
        score, information, fourth_cumulant = _sums_by_cell(columns, parts, gradient, variance)
        sums[0, place] = (score**2 - information).sum()
        sums[1, place] = (information**2).sum()
        sums[2, place] = fourth_cumulant
    return sums


@compiled
def _sums_by_cell(
    columns: Floats, parts: Ints, gradient: Floats, variance: Floats
) -> tuple[Floats, Floats, float]:
    """Each cell's score and information, and the scores' total fourth cumulant if counts are Poisson."""
    cell, product = _cells_and_products(columns, parts)
    sums, fourth_cumulant = np.zeros((parts[:, _CELLS].prod(), 2)), 0.0
    for row in range(len(cell)):
        own, square = np.uint32(cell[row]), product[row] * product[row]
        sums[own, 0] -= gradient[row] * product[row]
        sums[own, 1] += variance[row] * square
        fourth_cumulant += variance[row] * square * square
    return sums[:, 0], sums[:, 1], fourth_cumulant


@compiled
def _cells_and_products(columns: Floats, parts: Ints) -> tuple[Ints, Floats]:
    rows, limit = columns.shape[1], np.float32(_LARGEST_NUMBER)
    cell, product = np.zeros(rows, np.int32), np.ones(rows, np.float32)
    for part in parts:
        values, cells, shape = columns[part[_COLUMN]], np.int32(part[_CELLS]), part[_SHAPE]
        if shape == _CATEGORY:
            for row in range(rows):
                cell[row] = cell[row] * cells + np.int32(values[row])
        elif shape == _LINE:
            for row in range(rows):
                product[row] *= min(max(values[row], -limit), limit)
        elif shape == _STEP:
            for row in range(rows):
                product[row] *= np.float32(1) if values[row] > 0 else np.float32(-1)
        elif shape == _V:
            for row in range(rows):
                product[row] *= min(abs(values[row]), limit) - np.float32(_MEAN_OF_V)
    return cell, product
