"""Random effects for the interactions that trees are slow to find, such as a trend that differs by site.

Trees split on one variable at a time. If the slopes of many sites cancel, neither the site nor the year gains
anything alone, and trees seldom start on the pair. Nor do they start on two discrete columns, whose own
effects the regression has fitted exactly. But such interactions are easy to test for directly.

An interaction has two or three parts, each of which is a column. Its categories are crossed into *cells*, and
each cell has a slope on the product of its numbers. A number enters as a line, a step or a V, or is cut into
bins that count as categories.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import combinations

import numpy as np

from ..arrays import Floats, Ints, divide, sum_by
from ..compiling import compiled
from ..data.features import MOST_LEVELS_AS_COLUMNS

# Given what is added to each row's linear predictor, it returns the gradient and the gradient's variance.
Derivatives = Callable[[Floats], tuple[Floats, Floats]]
# A part is a column, its number of cells, and its shape. An interaction of two columns has an empty part.
_Part = tuple[int, int, int]
_COLUMN, _CELLS, _SHAPE = range(3)
_EMPTY, _CATEGORY, _LINE, _STEP, _V, _BINNED = range(6)
_EMPTY_PART = (0, 1, _EMPTY)

_MOST_INTERACTIONS, _MOST_PARTS_FOR_TRIPLES = 8, 36
# So many discrete columns are crossed with each other, taking first those that vary most.
_DISCRETE_IN_PAIRS, _DISCRETE_IN_TRIPLES = 20, 9
_ROWS_FOR_COUNTING_VALUES = 1_000
# In standard deviations. The first allows for testing some hundreds of interactions.
_SIGNIFICANT, _WORTH_RETESTING = 3.75, 1.0
# The penalty is this share of the one that would predict best, since shrinkage would leave confounding in.
_UNDERSMOOTHING = 0.1
# In standard deviations, and on the scale of the linear predictor.
_LARGEST_NUMBER, _LARGEST_EFFECT = 2.5, 2.0
_MEAN_OF_V = 0.8  # for a standard normal number
# The bins divide so many standard deviations on either side of the mean into equal parts.
_NUMBERS_OF_BINS, _REACH_OF_BINS = (6, 16), 1.8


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
        """Return what they add to the linear predictor of each row of `values`."""
        added, first = np.zeros(len(values)), 0
        for parts in self.parts:
            cell, product = _cells_and_products(np.ascontiguousarray(values.T), parts)
            added += np.clip(self.slopes[first:][cell] * product, -_LARGEST_EFFECT, _LARGEST_EFFECT)
            first += parts[:, _CELLS].prod()
        return added

    def gains_by_column(self, count: int) -> Floats:
        gains = np.where(self.parts[..., _SHAPE] == _EMPTY, 0.0, self.gains[:, None])
        return sum_by(self.parts[..., _COLUMN].ravel(), gains.ravel(), count)

    def and_then(self, other: "Interactions") -> "Interactions":
        return Interactions(*map(np.concatenate, zip(vars(self).values(), vars(other).values(), strict=True)))


def fit_interactions(values: Floats, levels: Ints, derivatives: Derivatives) -> Interactions:
    """Select interactions one at a time, by the score test that the slopes of the cells have no variance.

    `levels` has the number of levels of each column of `values`, and 0 for a number.
    """
    fitted, candidates = Interactions(), _candidates(values, levels)
    while len(candidates) and len(fitted) < _MOST_INTERACTIONS:
        gradient, variance = derivatives(fitted.predict(values))
        # More cells than the data have information would test for overdispersion and not for an interaction.
        candidates = candidates[candidates[..., _CELLS].prod(axis=1) <= variance.sum()]
        statistic, variance_of_slopes = _test(values, candidates, gradient, variance)
        if statistic.max(initial=0) < _SIGNIFICANT:
            break
        best = statistic.argmax()
        penalty = _UNDERSMOOTHING / variance_of_slopes[best]
        fitted = fitted.and_then(_newton_step(values, candidates[best], penalty, gradient, variance))
        candidates = candidates[statistic > _WORTH_RETESTING]
    return fitted


def _test(values: Floats, candidates: Ints, gradient: Floats, variance: Floats) -> tuple[Floats, Floats]:
    """Return for each candidate a nearly standard normal statistic, and the slopes' variance."""
    rows, renumbered = np.flatnonzero(variance), candidates.copy()
    used, indices = np.unique(candidates[..., _COLUMN], return_inverse=True)
    renumbered[..., _COLUMN] = indices.reshape(candidates.shape[:2])
    observed, expected, squared_information, fourth_cumulant = _score_tests(
        values.T[used].take(rows, axis=1), renumbered, gradient[rows], variance[rows]
    )
    # The sum of squared scores is nearly chi-squared, so its cube root is nearly normal.
    spread = divide(np.sqrt(2 * squared_information + fourth_cumulant), 3 * expected)
    statistic = divide(np.cbrt(divide(observed, expected)) - 1, spread)
    return statistic, divide(observed - expected, squared_information)


def refit_interactions(values: Floats, original: Interactions, derivatives: Derivatives) -> Interactions:
    """Fit the same interactions with the same penalties, for a bootstrap replicate."""
    fitted = Interactions()
    for parts, penalty in zip(original.parts, original.penalties, strict=True):
        fitted = fitted.and_then(_newton_step(values, parts, penalty, *derivatives(fitted.predict(values))))
    return fitted


def _newton_step(
    values: Floats, parts: Ints, penalty: float, gradient: Floats, variance: Floats
) -> Interactions:
    score, information, _ = _sums_by_cell(np.ascontiguousarray(values.T), parts, gradient, variance)
    slopes = score / (information + penalty)
    return Interactions(parts[None], np.array([penalty]), np.array([score @ slopes]), slopes)


def _candidates(values: Floats, levels: Ints) -> Ints:
    """Return the interactions to test, as interactions x parts x fields."""
    some = values[:: max(len(values) // _ROWS_FOR_COUNTING_VALUES, 1)]
    counts = [np.unique(column, return_counts=True)[1] for column in some.T]
    plain: list[_Part] = [
        (column, count, _CATEGORY) if count else (column, 1, _LINE) for column, count in enumerate(levels)
    ]
    candidates = [*_with_a_factor(plain, counts), *_among_discrete_columns(plain, counts)]
    return np.array(candidates, int).reshape(-1, 3, 3)


def _with_a_factor(plain: list[_Part], counts: Sequence[Ints]) -> Iterator[tuple[_Part, ...]]:
    """`plain` has a part for each column, and `counts` the frequencies of that column's values."""
    numbers = [column for column, _, shape in plain if shape == _LINE and len(counts[column]) > 2]
    shaped = plain + [(column, 1, shape) for column in numbers for shape in (_STEP, _V)]
    # With many columns there would be too many triples to test.
    in_triples = next((each for each in (shaped, plain) if len(each) <= _MOST_PARTS_FOR_TRIPLES), [])
    binned = [(column, bins, _BINNED) for column in numbers for bins in _NUMBERS_OF_BINS]
    for factor in (part for part in plain if part[_CELLS] > MOST_LEVELS_AS_COLUMNS):
        for part in shaped + binned:
            if part[_COLUMN] != factor[_COLUMN]:
                yield factor, part, _EMPTY_PART
        for first, second in combinations(in_triples, 2):
            if len({factor[_COLUMN], first[_COLUMN], second[_COLUMN]}) == 3:
                yield factor, first, second


def _among_discrete_columns(plain: list[_Part], counts: Sequence[Ints]) -> Iterator[tuple[_Part, ...]]:
    discrete = [part for part in plain if 1 < len(counts[part[_COLUMN]]) <= MOST_LEVELS_AS_COLUMNS]
    discrete.sort(key=lambda part: counts[part[_COLUMN]].max())
    for first, second in combinations(discrete[:_DISCRETE_IN_PAIRS], 2):
        yield first, second, _EMPTY_PART
    yield from combinations(discrete[:_DISCRETE_IN_TRIPLES], 3)


@compiled
def _score_tests(columns: Floats, candidates: Ints, gradient: Floats, variance: Floats) -> Floats:
    """Return for each candidate four sums over its cells.

    They are of the squared score, the information, the squared information and the fourth cumulant.
    """
    sums = np.zeros((4, len(candidates)))
    for index, parts in enumerate(candidates):
        score, information, fourth_cumulant = _sums_by_cell(columns, parts, gradient, variance)
        sums[0, index] = (score**2).sum()
        sums[1, index] = information.sum()
        sums[2, index] = (information**2).sum()
        sums[3, index] = fourth_cumulant
    return sums


@compiled
def _sums_by_cell(
    columns: Floats, parts: Ints, gradient: Floats, variance: Floats
) -> tuple[Floats, Floats, float]:
    """Return each cell's score and information, and the total fourth cumulant if counts are Poisson."""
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
        elif shape == _BINNED:
            middle, bins_in_a_unit = np.float32(cells / 2), np.float32(cells / 2 / _REACH_OF_BINS)
            for row in range(rows):
                index = min(max(middle + bins_in_a_unit * values[row], 0), cells - 1)
                cell[row] = cell[row] * cells + np.int32(index)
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
