"""A design matrix in the forms that boosting needs: binned for XGBoost, and ranked for the interactions."""

import threading
from dataclasses import dataclass, field, replace
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
import xgboost
from scipy.sparse import csr_matrix

from ..arrays import Flags, Floats, Ints
from ..data.features import MOST_LEVELS_IN_TREES, DesignMatrix, sparse_form
from .interactions import Candidates

_ROWS_FOR_A_BIN = 16
# XGBoost is given a sparse matrix if this share of the columns are indicators that are 0 in most rows.
_SHARE_FOR_SPARSE_FORM, _MOST_ROWS = 0.7, 0.8

_this_thread = threading.local()


@dataclass(frozen=True)
class TreeMatrix:
    """Rows x columns as boosting takes them. It holds no outcome, so many fits can share it."""

    values: Floats
    levels: Ints  # of each column; 0 for a number
    candidates: Candidates
    _by_bins: dict[int, xgboost.DMatrix] = field(default_factory=dict)

    @classmethod
    def of(cls, values: Floats, levels: Ints) -> "TreeMatrix":
        candidates, is_in_trees = Candidates.of(values, levels), levels <= MOST_LEVELS_IN_TREES
        return cls(values if is_in_trees.all() else values * is_in_trees, levels * is_in_trees, candidates)

    def with_single_index(self, single_index: Floats, for_trees: bool) -> "TreeMatrix":
        """Add a last column for the interactions. To add it `for_trees` too, every column is binned again."""
        candidates = self.candidates.with_single_index(single_index)
        if not for_trees:
            return replace(self, candidates=candidates)
        return TreeMatrix(with_column(self.values, single_index), np.append(self.levels, 0), candidates)

    @cached_property
    def sparse_indicators(self) -> Flags:
        """Flag the rare indicators, if most columns are such. Binning is far quicker without their zeros."""
        is_rare = (self.levels == 0) & ((self.values[:1_000] == 0).mean(axis=0) > _MOST_ROWS)
        if is_rare.mean() < _SHARE_FOR_SPARSE_FORM:
            return np.zeros_like(is_rare)
        return is_rare & ((self.values == 0) | (self.values == 1)).all(axis=0)

    def binned(self, bins: int) -> xgboost.DMatrix:
        if bins not in self._by_bins:
            self._by_bins[bins] = _binned(self.values, self.levels, self.sparse_indicators, bins)
        return self._by_bins[bins]


def _binned(values: Floats, levels: Ints, sparse_indicators: Flags, bins: int) -> xgboost.DMatrix:
    def bin_up(rows: Floats, reference: xgboost.DMatrix | None = None) -> xgboost.DMatrix:
        # The other columns keep their zeros, since XGBoost takes whatever is left out as missing.
        return xgboost.QuantileDMatrix(
            csr_matrix(sparse_form(rows, keeps_zeros=~sparse_indicators))
            if sparse_indicators.any()
            else np.ascontiguousarray(rows),
            ref=reference,
            feature_types=["c" if each else "q" for each in levels],
            enable_categorical=True,
            max_bin=bins,
            nthread=1,
        )

    step = len(values) // max(_ROWS_FOR_A_BIN * bins, levels.max())
    if step <= 1:
        return bin_up(values)
    # Finding the quantiles is slow, and some of the rows give them as well as all. Those rows must hold every
    # level, and both values of a rare indicator.
    some, lowest, highest = values[::step].copy(), values.min(axis=0), values.max(axis=0)
    for column in np.flatnonzero(levels):
        some[:, column] = np.arange(len(some)) % levels[column]
    return bin_up(values, bin_up(np.vstack([some, lowest, highest])))


def with_column(values: Floats, column: Floats) -> Floats:
    return np.vstack([values.T, column]).T


def tree_matrix_of(matrix: DesignMatrix, with_terms: bool) -> TreeMatrix:
    """Return the matrix as boosting takes it. It is built once, and kept for as long as `matrix` is."""
    # Each thread has its own copy: XGBoost does not promise that two boosters may read one matrix at once.
    built = vars(_this_thread).setdefault("built", WeakKeyDictionary()).setdefault(matrix, {})
    if with_terms not in built:
        built[with_terms] = TreeMatrix.of(matrix.for_trees(with_terms), matrix.features.tree_levels)
    return built[with_terms]
