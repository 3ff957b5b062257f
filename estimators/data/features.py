"""From patterns to what every learner takes: a matrix of numbers, and a vector of codes for each factor."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from scipy import sparse

from ..arrays import Floats, Ints
from ..compiling import compiled
from .columns import KNOTS, Column
from .records import Patterns

Term = Literal["instrument", "treatment", "interaction"]
# A category with more levels than this is a *factor*, and has a code. With fewer, each level is a column.
MOST_LEVELS_AS_COLUMNS = 12
# A factor with more levels than this has only an effect for each level, and no part in the trees.
MOST_LEVELS_IN_TREES = 1_000
# A matrix with fewer non-zero entries than this share is quicker to fit in sparse form.
_SPARSE = 0.2


@dataclass(frozen=True)
class Factor:
    covariate: int
    levels: int


@dataclass(frozen=True)
class TreeColumn:
    """One variable as boosted trees see it: a number, or a whole category."""

    covariate: int | None  # None for the instrument, the treatment or their product
    levels: int  # 0 for a number
    places: tuple[int, ...] = ()  # the columns of the matrix that it is made from
    factor: int | None = None  # or else the factor that it is


def mean_and_spread(values: Floats, weights: Floats) -> tuple[float, float]:
    mean = float((values * weights).sum() / weights.sum())
    return mean, float(np.sqrt(((values - mean) ** 2 * weights).sum() / weights.sum()))


@dataclass(frozen=True)
class Features:
    columns: tuple[Column, ...]
    factors: tuple[Factor, ...] = ()
    terms: tuple[Term, ...] = ()
    instrument_centre: float = 0.0
    instrument_scale: float = 1.0

    @property
    def free(self) -> int:
        """The matrix starts with this many columns for the constant and the terms."""
        return 1 + len(self.terms)

    @cached_property
    def knots(self) -> Floats:
        """For each column of the matrix; NaN where it cannot bend."""
        none = (np.nan,) * len(KNOTS)
        return np.array([none] * self.free + [column.knots or none for column in self.columns])

    @cached_property
    def levels(self) -> list[slice]:
        """Each factor's coefficients."""
        ends = np.cumsum([len(self.knots) + self.knots.size, *(factor.levels for factor in self.factors)])
        return list(map(slice, ends[:-1], ends[1:]))

    @property
    def has_covariates(self) -> bool:
        """Whether trees would see anything besides the instrument and the treatment."""
        return any(column.covariate is not None for column in self.tree_columns)

    @cached_property
    def tree_columns(self) -> list[TreeColumn]:
        found = [TreeColumn(None, 0, (place,)) for place in range(1, self.free)]
        levels_of: dict[int, list[int]] = {}
        for place, column in enumerate(self.columns, self.free):
            if column.kind == "level":
                levels_of.setdefault(column.covariate, []).append(place)
            else:
                found.append(TreeColumn(column.covariate, 0, (place,)))
        # The commonest level has no column of its own.
        found += [TreeColumn(covariate, 1 + len(own), tuple(own)) for covariate, own in levels_of.items()]
        return found + [
            TreeColumn(factor.covariate, factor.levels, factor=place)
            for place, factor in enumerate(self.factors)
            if factor.levels <= MOST_LEVELS_IN_TREES
        ]

    @property
    def tree_levels(self) -> Ints:
        return np.array([column.levels for column in self.tree_columns], int)

    def design(self, patterns: Patterns, shifts: Sequence[float] = (0.0,)) -> "Design":
        """The patterns once for each shift of the instrument, one copy under another."""
        values = np.empty((self.free + len(self.columns), len(shifts), len(patterns)))
        values[0] = 1.0
        for place, column in enumerate(self.columns, self.free):
            column.write(patterns, values[place, 0])
        values[self.free :, 1:] = values[self.free :, :1]
        for copy, shift in enumerate(shifts):
            self.write_terms(patterns.instrument + shift, patterns.treatment, values[:, copy].T)
        codes = [
            np.tile(patterns.covariates[each.covariate].astype(np.intp), len(shifts)) for each in self.factors
        ]
        return Design(self, values.reshape(len(values), -1).T, codes)

    def write_terms(self, instrument: Floats | float, treatment: Floats | float, values: Floats) -> None:
        scaled = (instrument - self.instrument_centre) / self.instrument_scale
        by_term = {"instrument": scaled, "treatment": treatment, "interaction": scaled * treatment}
        for place, term in enumerate(self.terms, 1):
            values[:, place] = by_term[term]


@dataclass(frozen=True, eq=False)
class Design:
    """A linear model of it has a coefficient for each column, each knot of each column, and each level."""

    features: Features
    values: Floats
    codes: Sequence[Ints]

    @property
    def width(self) -> int:
        return self.values.shape[1]

    @property
    def levels(self) -> list[slice]:
        return self.features.levels

    @property
    def first_level(self) -> int:
        return self.width * (1 + len(KNOTS))

    @property
    def size(self) -> int:
        return self.levels[-1].stop if self.levels else self.first_level

    def hinges(self, column: int) -> slice:
        return slice(self.width + column * len(KNOTS), self.width + (column + 1) * len(KNOTS))

    def margin(self, coefficients: Floats) -> Floats:
        margin = _margin(self.values.T, self.features.knots, coefficients)
        for levels, codes in zip(self.levels, self.codes, strict=True):
            if coefficients[levels].any():
                margin += coefficients[levels][codes]
        return margin

    @cached_property
    def matrix(self) -> Floats | sparse.csr_array:
        """`values`, in sparse form if they are mostly rare indicators."""
        some = self.values[:1_000]
        return _sparse(self.values) if np.count_nonzero(some) < _SPARSE * some.size else self.values

    def basis(self, used: Ints) -> Floats | sparse.csr_array:
        """The columns and the hinges that these coefficients multiply."""
        if len(used) == self.width == used[-1] + 1:
            return self.matrix
        if not isinstance(self.matrix, sparse.csr_array):
            return self._dense_basis(used)
        hinges = _sparse(self._dense_basis(used[used >= self.width]))
        return sparse.hstack([self.matrix[:, used[used < self.width]], hinges], format="csr")

    def _dense_basis(self, used: Ints) -> Floats:
        basis = np.empty((len(used), len(self.values)))
        for row, place in zip(basis, used, strict=True):
            if place < self.width:
                row[:] = self.values[:, place]
            else:
                column, knot = divmod(place - self.width, len(KNOTS))
                np.maximum(self.values[:, column] - self.features.knots[column, knot], 0, out=row)
        return basis.T

    @cached_property
    def membership(self) -> sparse.csr_array:
        """Levels x rows."""
        level = np.concatenate(
            [codes + at.start - self.first_level for at, codes in zip(self.levels, self.codes, strict=True)]
        )
        places = level, np.tile(np.arange(len(self.values)), len(self.codes))
        return sparse.csr_array(
            (np.ones(len(level)), places), (self.size - self.first_level, len(self.values))
        )

    def for_trees(self, with_terms: bool = True) -> Floats:
        """Rows x `Features.tree_columns`. A category is the code of its level, and a term left out is 0."""
        columns = self.features.tree_columns
        matrix = np.zeros((len(columns), len(self.values)), np.float32)
        for values, column in zip(matrix, columns, strict=True):
            if column.factor is not None:
                values[:] = self.codes[column.factor]
            elif column.levels:
                for code, place in enumerate(column.places, 1):
                    values[self.values[:, place] > 0] = code
            elif with_terms or column.covariate is not None:
                values[:] = self.values[:, column.places[0]]
        return matrix.T

    def with_effects(self, effects: Floats) -> Floats:
        """The matrix, and each factor as one more column: the `effects` of its levels in a linear model."""
        if not len(effects):
            return self.values
        columns = [
            effects[at.start - self.first_level :][codes]
            for at, codes in zip(self.levels, self.codes, strict=True)
        ]
        return np.column_stack([self.values, *columns])


def _sparse(values: Floats) -> sparse.csr_array:
    """Several times quicker than SciPy's own conversion, for a matrix that is stored by column."""
    places = np.flatnonzero(values.T != 0)
    column, row = np.divmod(places, len(values))
    return sparse.csr_array((values.T.ravel()[places], (row, column)), values.shape)


@compiled
def _margin(columns: Floats, knots: Floats, coefficients: Floats) -> Floats:
    """Unlike a BLAS product, it skips zeros and gives a row the same bits wherever the row stands."""
    width, rows = columns.shape
    margin = np.zeros(rows)
    for column in range(width):
        values, slope = columns[column], coefficients[column]
        if slope != 0:
            for row in range(rows):
                margin[row] += slope * values[row]
        for place in range(knots.shape[1]):
            knot, slope = knots[column, place], coefficients[width + column * knots.shape[1] + place]
            if slope != 0:
                for row in range(rows):
                    margin[row] += slope * max(values[row] - knot, 0.0)
    return margin
