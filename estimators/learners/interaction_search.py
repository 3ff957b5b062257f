"""Score tests for the interactions of two or three columns.

A candidate has three *parts*, of which the last may be empty. Its categories are crossed into *cells*. Each
of its numbers enters as a polynomial of the number's rank, of the first or the second degree. The test is
whether the product of those polynomials has a slope in any of the cells. A number may also be *cut* into
bins, which then serve as the levels of a category.
"""

from collections.abc import Iterable, Iterator
from itertools import chain, combinations
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Floats, Ints, divide
from ..compiling import compiled, compiled_summing_in_any_order
from ..data.features import MOST_LEVELS_AS_COLUMNS
from .ranks import Ranks


class Part(NamedTuple):
    column: int
    cells: int = 1  # more than 1 if the column is crossed
    degree: int = 0  # of the polynomial, if it is not


COLUMN, CELLS, DEGREE = range(3)
# The most parts that are combined, and the most categories among them. They limit the cost.
_IN_PAIRS, _IN_TRIPLES = (60, 12), (24, 6)
# A number is also cut into so many bins and crossed with each factor, which gives each level its own curve.
BINS_OF_A_CUT = 16
# On its own, a number is cut ever more finely, by this factor, until each of its values has a cell.
_FINER = 4
_MOST_CELLS = 2**18
# Rare indicators are not combined if less than this share of the rows would have them all.
_RAREST = 0.002
# A score that rests on fewer events than this is too skewed for the test.
_FEWEST_EVENTS = 5
_CELLS_FOR_AN_EVENT = 2
_ROWS_AT_ONCE = 512


class CandidateTests(NamedTuple):
    """Each array has an entry for each candidate."""

    statistic: Floats  # nearly standard normal if there is no interaction
    chi_squared: Floats  # less its mean
    cells: Floats  # the effective number, in which an empty cell does not count


def candidates_among(levels: Ints, quantiles: Floats) -> Ints:
    """Return candidates x parts x fields. Those that cross the same columns stand together."""
    distinct = 1 + np.count_nonzero(np.diff(quantiles), axis=1)
    commonest = (quantiles == quantiles[:, [quantiles.shape[1] // 2]]).mean(axis=1)
    # If there are too many columns, those that hardly vary are the first to be left out.
    columns = np.argsort(np.maximum(commonest, 0.5), kind="stable").tolist()
    factors = [Part(each, levels[each]) for each in columns if levels[each] > MOST_LEVELS_AS_COLUMNS]
    others = [
        Part(each, levels[each]) if levels[each] else Part(each, degree=1)
        for each in columns
        if levels[each] <= MOST_LEVELS_AS_COLUMNS and distinct[each] > 1
    ]
    curved = [part._replace(degree=2) for part in others if part.degree and distinct[part.column] > 2]
    parts = [*factors, *others, *curved]
    found = [*_combined(parts, 2, *_IN_PAIRS), *_combined(parts, 3, *_IN_TRIPLES)]
    found += [(factor, Part(each.column, BINS_OF_A_CUT)) for factor in factors for each in curved]
    found += [(cut,) for each in curved[: _IN_PAIRS[0]] for cut in _cuts(each, distinct, quantiles.shape[1])]
    candidates = as_array(found)
    candidates = candidates[candidates[..., CELLS].prod(axis=1) <= _MOST_CELLS]
    shares = np.where(candidates[..., DEGREE] > 0, 1 - commonest[candidates[..., COLUMN]], 1.0)
    candidates = candidates[shares.prod(axis=1) >= _RAREST]
    return candidates[np.argsort(_crossing(candidates), kind="stable")]


def _cuts(number: Part, distinct: Ints, quantiles: int) -> Iterator[Part]:
    """These find what changes faster than a spline or a tree can follow, such as a weekly cycle in a date."""
    yield Part(number.column, cells := quantiles)
    while (cells := cells // _FINER) > BINS_OF_A_CUT:
        if cells < distinct[number.column]:
            yield Part(number.column, cells)


def as_array(candidates: Iterable[tuple[Part, ...]]) -> Ints:
    """Fill each candidate up to three parts. An empty part names a column that is there already."""
    filled = (part for each in candidates for part in (*each, *[Part(each[0].column)] * (3 - len(each))))
    return np.fromiter(chain.from_iterable(filled), int).reshape(-1, 3, 3)


def _combined(parts: list[Part], size: int, most: int, most_categories: int) -> Iterator[tuple[Part, ...]]:
    left_out = [part for part in parts if part.cells > 1][most_categories:]
    for chosen in combinations([part for part in parts if part not in left_out][:most], size):
        if len({part.column for part in chosen}) == size:
            yield chosen


def _crossing(candidates: Ints) -> Ints:
    """Return for each candidate a number that identifies its cells."""
    crossed = np.sort(np.where(candidates[..., CELLS] > 1, 1 + candidates[..., COLUMN], 0))
    identifier: Ints = crossed @ (2**14) ** np.arange(3) + 2**42 * candidates[..., CELLS].prod(axis=1)
    return identifier


def polynomial(rank: Floats, degree: int) -> Floats:
    """Return Legendre's polynomial of degree 0, 1 or 2. The last two have a mean of about 0."""
    return np.polynomial.Legendre.basis(degree, domain=(0, 1))(rank)


def cells_of(ranks: Ranks, parts: Ints) -> Ints:
    """Return the cell of each row."""
    cell = np.zeros(ranks.rows, np.int32)
    for column, cells in parts[parts[:, CELLS] > 1][:, [COLUMN, CELLS]].tolist():
        cell = cell * cells + (ranks.by_column[column] * cells).astype(np.int32)
    return cell


def score_tests(ranks: Ranks, candidates: Ints, gradient: Floats, variance: Floats) -> CandidateTests:
    """Test each candidate, given the gradient of the loss in each row and the gradient's variance."""
    sums: list[ArrayLike] = []
    for alike in np.split(candidates, 1 + np.flatnonzero(np.diff(_crossing(candidates)))):
        # The rows of the basis are the constant, and then both polynomials of each column that needs one.
        columns, cell = np.unique(alike[..., COLUMN][alike[..., DEGREE] > 0]), cells_of(ranks, alike[0])
        if not len(columns):
            score, information = np.bincount(cell, gradient), np.bincount(cell, variance)
            sums.append(
                [[score @ score, variance.sum(), information @ information, variance.sum()]] * len(alike)
            )
            continue
        degree = alike[..., DEGREE]
        in_basis = np.where(degree > 0, 2 * np.searchsorted(columns, alike[..., COLUMN]) + degree, 0)
        numbers = np.array([ranks.by_column[each] for each in columns], np.float32).reshape(-1, len(gradient))
        rows, starts = _rows_by_cell(cell, variance, alike[0, :, CELLS].prod())
        sums.append(_sums_over_cells(numbers, in_basis.astype(np.uint32), rows, starts, gradient, variance))
    observed, expected, squared_information, fourth_cumulant = np.concatenate(sums).T
    # The sum of squared scores is nearly chi-squared, so its cube root is nearly normal (Wilson-Hilferty).
    spread = divide(np.sqrt(2 * squared_information + fourth_cumulant), 3 * expected)
    statistic = divide(np.cbrt(divide(observed, expected)) - 1, spread) + np.minimum(spread, 0.5)
    statistic[expected**2 < _FEWEST_EVENTS * fourth_cumulant] = 0
    cells = divide(expected**2, squared_information, 1.0)
    # With many more cells than the data have information, the test would be one of overdispersion.
    statistic[cells > _CELLS_FOR_AN_EVENT * variance.sum()] = 0
    return CandidateTests(statistic, divide((observed - expected) * cells, expected), cells)


@compiled
def _rows_by_cell(cell: Ints, variance: Floats, cells: int) -> tuple[Ints, Ints]:
    """Return the rows that hold any information in order of their cell, and where each cell starts."""
    starts = np.zeros(cells + 1, np.int64)
    for row in range(len(cell)):
        starts[cell[row] + 1] += variance[row] > 0
    starts = np.cumsum(starts)
    rows, free = np.empty(starts[-1], np.uint32), starts.copy()
    for row in range(len(cell)):
        if variance[row] > 0:
            rows[free[cell[row]]] = row
            free[cell[row]] += 1
    return rows, starts


@compiled_summing_in_any_order
def _sums_over_cells(
    numbers: Floats, in_basis: Ints, rows: Ints, starts: Ints, gradient: Floats, variance: Floats
) -> Floats:
    """Return for each candidate four sums over its cells.

    They are of the squared score, the information, the squared information, and the fourth cumulant if counts
    are Poisson.
    """
    sums, of_cell = np.zeros((len(in_basis), 4)), np.zeros((len(in_basis), 2))
    basis = np.ones((1 + 2 * len(numbers), _ROWS_AT_ONCE), np.float32)
    gradients, variances = np.empty(_ROWS_AT_ONCE, np.float32), np.empty(_ROWS_AT_ONCE, np.float32)
    for cell in range(len(starts) - 1):
        for start in range(starts[cell], starts[cell + 1], _ROWS_AT_ONCE):
            block = rows[start : min(start + _ROWS_AT_ONCE, starts[cell + 1])]
            for at in range(len(block)):
                gradients[at], variances[at] = gradient[block[at]], variance[block[at]]
            for number in range(len(numbers)):
                for at in range(len(block)):
                    line = 2 * numbers[number, block[at]] - 1
                    basis[2 * number + 1, at], basis[2 * number + 2, at] = line, 1.5 * line * line - 0.5
            for index in range(len(in_basis)):
                first, second, third = in_basis[index, 0], in_basis[index, 1], in_basis[index, 2]
                score = information = cumulant = np.float32(0)
                for at in range(len(block)):
                    product = basis[first, at] * basis[second, at] * basis[third, at]
                    weighted_square = variances[at] * product * product
                    score += gradients[at] * product
                    information += weighted_square
                    cumulant += weighted_square * product * product
                of_cell[index, 0] += score
                of_cell[index, 1] += information
                sums[index, 3] += cumulant
        for index in range(len(in_basis)):
            sums[index, 0] += of_cell[index, 0] ** 2
            sums[index, 1] += of_cell[index, 1]
            sums[index, 2] += of_cell[index, 1] ** 2
            of_cell[index, 0] = of_cell[index, 1] = 0
    return sums
