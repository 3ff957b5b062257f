"""From patterns to what every learner takes: a matrix of numbers, and a vector of codes for each factor."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

import numpy as np
from scipy import sparse

from ..arrays import Flags, Floats, Ints
from ..compiling import compiled
from .columns import KNOTS, Column, Scaling
from .records import Patterns

Term = Literal["instrument", "treatment", "interaction", "stopped"]
# A category with more levels than this is a *factor*, and has a code. With fewer, each level is a column.
MOST_LEVELS_AS_COLUMNS = 12
# A factor with more levels than this has effects and interactions, but the trees do not split on it.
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
    indices: tuple[int, ...] = ()  # the columns of the matrix that it is made from
    factor: int | None = None  # or else the factor that it is


def mean_and_sd(values: Floats, weights: Floats) -> tuple[float, float]:
    """Return the weighted mean and standard deviation."""
    mean = float((values * weights).sum() / weights.sum())
    return mean, float(np.sqrt(((values - mean) ** 2 * weights).sum() / weights.sum()))


@dataclass(frozen=True)
class Features:
    """What one model adjusts for. The *terms* are those of the instrument and of the treatment so far."""

    columns: tuple[Column, ...]
    factors: tuple[Factor, ...] = ()
    terms: tuple[Term, ...] = ()
    instrument: Scaling = field(default_factory=Scaling)
    treatment: Scaling = field(default_factory=Scaling)
    linear_terms: tuple[Term, ...] = ()  # that only the regression sees, and not the trees

    @property
    def leading_columns(self) -> int:
        """The number of columns at the start of the matrix that hold the constant and the terms."""
        return 1 + len(self.terms)

    @cached_property
    def knots(self) -> Floats:
        """The knots of each column's linear spline, as columns x knots. They are NaN if it has no spline."""
        by_term = {"instrument": self.instrument.knots, "treatment": self.treatment.knots}
        knots = [
            (),
            *(by_term.get(term, ()) for term in self.terms),
            *(each.scaling.knots for each in self.columns),
        ]
        return np.array([each or (np.nan,) * len(KNOTS) for each in knots])

    @cached_property
    def levels(self) -> list[slice]:
        """Where each factor's coefficients stand among all the coefficients."""
        ends = np.cumsum([len(self.knots) + self.knots.size, *(factor.levels for factor in self.factors)])
        return list(map(slice, ends[:-1], ends[1:]))

    @property
    def is_constant(self) -> bool:
        return not (self.columns or self.factors or self.terms)

    @property
    def has_covariates(self) -> bool:
        """Whether trees would see anything besides the instrument and the treatment."""
        return any(column.covariate is not None for column in self.tree_columns)

    @cached_property
    def tree_columns(self) -> list[TreeColumn]:
        found = [
            TreeColumn(None, 0, (index,))
            for index, term in enumerate(self.terms, 1)
            if term not in self.linear_terms
        ]
        levels_of: dict[int, list[int]] = {}
        for index, column in enumerate(self.columns, self.leading_columns):
            if column.kind == "level":
                levels_of.setdefault(column.covariate, []).append(index)
            else:
                found.append(TreeColumn(column.covariate, 0, (index,)))
        # The commonest level has no column of its own.
        found += [TreeColumn(covariate, 1 + len(own), tuple(own)) for covariate, own in levels_of.items()]
        return found + [
            TreeColumn(factor.covariate, factor.levels, factor=index)
            for index, factor in enumerate(self.factors)
        ]

    @property
    def tree_levels(self) -> Ints:
        return np.array([column.levels for column in self.tree_columns], int)

    def matrix(self, patterns: Patterns, instrument_offsets: Sequence[float] = (0.0,)) -> "DesignMatrix":
        """Return the design matrix, with one copy of the patterns for each offset of the instrument."""
        values = np.empty((self.leading_columns + len(self.columns), len(instrument_offsets), len(patterns)))
        values[0] = 1.0
        for index, column in enumerate(self.columns, self.leading_columns):
            column.write(patterns, values[index, 0])
        values[self.leading_columns :, 1:] = values[self.leading_columns :, :1]
        for copy, offset in enumerate(instrument_offsets):
            self.write_terms(
                patterns.instrument + offset, patterns.treatment, patterns.stopped, values[:, copy].T
            )
        codes = [
            np.tile(patterns.covariates[each.covariate].astype(np.intp), len(instrument_offsets))
            for each in self.factors
        ]
        return DesignMatrix(self, values.reshape(len(values), -1).T, codes)

    def write_terms(
        self, instrument: Floats | float, treatment: Floats | float, stopped: Floats | float, values: Floats
    ) -> None:
        """Set the instrument and the treatment in `values`, which is rows x columns."""
        if not self.terms:
            return
        z, a = self.instrument(instrument), self.treatment(treatment)
        by_term = {"instrument": z, "treatment": a, "interaction": z * a, "stopped": stopped}
        for index, term in enumerate(self.terms, 1):
            values[:, index] = by_term[term]


@dataclass(frozen=True, eq=False)
class DesignMatrix:
    """The `values` are rows x columns, and the `codes` give each row's level of each factor.

    A linear model has a coefficient for each column, then for each knot of each column, then for each level.
    """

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
        """Say where the coefficients of a column's spline stand. A *hinge* is max(value - knot, 0)."""
        return slice(self.width + column * len(KNOTS), self.width + (column + 1) * len(KNOTS))

    def linear_predictor(self, coefficients: Floats) -> Floats:
        """Return the linear predictor of each row."""
        eta = _linear_predictor(self.values.T, self.features.knots, coefficients)
        for levels, codes in zip(self.levels, self.codes, strict=True):
            if coefficients[levels].any():
                eta += coefficients[levels][codes]
        return eta

    @cached_property
    def compact_values(self) -> Floats | sparse.csr_array:
        """`values`, in sparse form if they are mostly rare indicators."""
        some = self.values[:1_000]
        return sparse_form(self.values) if np.count_nonzero(some) < _SPARSE * some.size else self.values

    def basis(self, used: Ints) -> Floats | sparse.csr_array:
        """Return the columns and the hinges that the `used` coefficients multiply, as rows x used."""
        if len(used) == self.width == used[-1] + 1:
            return self.compact_values
        if not isinstance(self.compact_values, sparse.csr_array):
            return self._dense_basis(used)
        hinges = sparse_form(self._dense_basis(used[used >= self.width]))
        return sparse.hstack([self.compact_values[:, used[used < self.width]], hinges], format="csr")

    def _dense_basis(self, used: Ints) -> Floats:
        basis = np.empty((len(used), len(self.values)))
        for row, index in zip(basis, used, strict=True):
            if index < self.width:
                row[:] = self.values[:, index]
            else:
                column, knot = divmod(index - self.width, len(KNOTS))
                np.maximum(self.values[:, column] - self.features.knots[column, knot], 0, out=row)
        return basis.T

    @cached_property
    def membership(self) -> sparse.csr_array:
        """The indicators of the factors' levels, as levels x rows."""
        level = np.concatenate(
            [
                codes + span.start - self.first_level
                for span, codes in zip(self.levels, self.codes, strict=True)
            ]
        )
        indices = level, np.tile(np.arange(len(self.values)), len(self.codes))
        return sparse.csr_array(
            (np.ones(len(level)), indices), (self.size - self.first_level, len(self.values))
        )

    def for_trees(self, with_terms: bool = True) -> Floats:
        """Return rows x `Features.tree_columns`. A category is its level's code, and a term left out is 0."""
        columns = self.features.tree_columns
        by_column = np.zeros((len(columns), len(self.values)), np.float32)
        for values, column in zip(by_column, columns, strict=True):
            if column.factor is not None:
                values[:] = self.codes[column.factor]
            elif column.levels:
                for code, index in enumerate(column.indices, 1):
                    values[self.values[:, index] > 0] = code
            elif with_terms or column.covariate is not None:
                values[:] = self.values[:, column.indices[0]]
        return by_column.T

    def single_index(self, coefficients: Floats) -> Floats:
        """Return the sum of the covariates' effects, apart from the factors', as a column for trees.

        A threshold on a risk score is one split on it. On the covariates themselves, trees could follow
        that slanting boundary only by a staircase.
        """
        leading, own = self.features.leading_columns, coefficients.copy()
        own[:leading] = own[self.width : self.hinges(leading).start] = 0
        return _linear_predictor(self.values.T, self.features.knots, own).astype(np.float32)

    def with_effects(self, effects: Floats) -> Floats:
        """Return the values, with one more column for each factor that holds the `effects` of its levels."""
        if not len(effects):
            return self.values
        columns = [
            effects[span.start - self.first_level :][codes]
            for span, codes in zip(self.levels, self.codes, strict=True)
        ]
        return np.column_stack([self.values, *columns])


def sparse_form(values: Floats, keeps_zeros: Flags | bool = False) -> sparse.csr_array:
    """Return the matrix without its zeros, apart from those of the columns that `keeps_zeros` flags.

    This is several times quicker than SciPy's own conversion, for a matrix that is stored by column.
    """
    indices = np.flatnonzero(((values != 0) | keeps_zeros).T)
    column, row = np.divmod(indices, len(values))
    return sparse.csr_array((values.T.ravel()[indices], (row, column)), values.shape)


@compiled
def _linear_predictor(columns: Floats, knots: Floats, coefficients: Floats) -> Floats:
    """Unlike a BLAS product, it skips zeros and gives a row the same bits wherever the row stands."""
    width, rows = columns.shape
    eta = np.zeros(rows)
    for column in range(width):
        values, slope = columns[column], coefficients[column]
        if slope != 0:
            for row in range(rows):
                eta[row] += slope * values[row]
        for index in range(knots.shape[1]):
            knot, slope = knots[column, index], coefficients[width + column * knots.shape[1] + index]
            if slope != 0:
                for row in range(rows):
                    eta[row] += slope * max(values[row] - knot, 0.0)
    return eta
