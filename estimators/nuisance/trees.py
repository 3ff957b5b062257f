"""XGBoost: trees boosted from a given start, and random forests."""

import threading
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import xgboost
from scipy.sparse import csr_matrix

from ..arrays import Flags, Floats, Ints
from ..data.features import MOST_LEVELS_AS_COLUMNS, DesignMatrix
from .interactions import Candidates, Derivatives, Interactions
from .losses import Loss
from .ranks import QUANTILES
from .xgboost_internals import Trees, trees_of

# A fit has one thread, because results repeat only at one thread count and the fits run in parallel.
_FIXED = {"nthread": 1, "base_score": 0.0, "tree_method": "hist", "verbosity": 0}
# Coarser bins are enough to see whether trees are needed, and are much quicker.
BINS, PILOT_BINS = 256, 64
_BOOSTING = {
    "learning_rate": 1,
    "max_depth": 6,
    "min_child_weight": 5,
    "reg_lambda": 10,
    "max_delta_step": 1,
    "max_cat_threshold": 2**16,
}
# The lasso penalty on a leaf is this times the fourth root of the information. It silences the leaves that
# hold only noise, and so takes the place of a small learning rate, which would need many more trees.
_LASSO = 1.4
_FOREST = {
    "learning_rate": 1,
    "max_depth": 10,
    "max_bin": 64,
    "reg_lambda": 0,
    "subsample": 0.632,
}
_FOREST_TREES, _EVENTS_IN_LEAF = 100, 5
# A node whose sampled columns cannot split it becomes a leaf, so sampling from a few would bias the forest.
_SHARE_OF_COLUMNS, _FEWEST_COLUMNS = 0.6, 6
_ROWS_FOR_A_BIN, _SHARE_FOR_SPARSE_FORM = 16, 0.7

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
        return cls(values, levels, Candidates.of(values, levels))

    def with_single_index(self, single_index: Floats, for_trees: bool) -> "TreeMatrix":
        """Add a last column for the interactions. To add it `for_trees` too, every column is binned again."""
        candidates = self.candidates.with_single_index(single_index)
        if not for_trees:
            return replace(self, candidates=candidates)
        return TreeMatrix(with_column(self.values, single_index), np.append(self.levels, 0), candidates)

    @cached_property
    def sparse_indicators(self) -> Flags:
        """Flag the rare indicators, if most columns are such. Binning is far quicker without their zeros."""
        quantiles = self.candidates.ranks.quantiles[: len(self.levels)]
        is_rare = (self.levels == 0) & (quantiles[:, -1] == 1) & (quantiles[:, -QUANTILES // 5] == 0)
        if is_rare.mean() < _SHARE_FOR_SPARSE_FORM:
            return np.zeros_like(is_rare)
        return is_rare & ((self.values == 0) | (self.values == 1)).all(axis=0)

    def binned(self, bins: int) -> xgboost.DMatrix:
        if bins not in self._by_bins:
            self._by_bins[bins] = _binned(self.values, self.levels, self.sparse_indicators, bins)
        return self._by_bins[bins]


def _binned(values: Floats, levels: Ints, sparse_indicators: Flags, bins: int) -> xgboost.DMatrix:
    def bin_up(rows: Floats, reference: xgboost.DMatrix | None = None) -> xgboost.DMatrix:
        return xgboost.QuantileDMatrix(
            _without_zeros(rows, sparse_indicators)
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


def _without_zeros(values: Floats, indicators: Flags) -> csr_matrix:
    """The other columns keep their zeros, since XGBoost takes whatever is left out as missing."""
    column, row = np.divmod(np.flatnonzero((values.T != 0) | ~indicators[:, None]), len(values))
    return csr_matrix((values[row, column], (row, column)), values.shape)


def with_column(values: Floats, column: Floats) -> Floats:
    return np.vstack([values.T, column]).T


def tree_matrix_of(matrix: DesignMatrix, with_terms: bool) -> TreeMatrix:
    """Return the matrix as boosting takes it. It is built once, and kept for as long as `matrix` is."""
    # Each thread has its own copy: XGBoost does not promise that two boosters may read one matrix at once.
    built = vars(_this_thread).setdefault("built", WeakKeyDictionary()).setdefault(matrix, {})
    if with_terms not in built:
        built[with_terms] = TreeMatrix.of(matrix.for_trees(with_terms), matrix.features.tree_levels)
    return built[with_terms]


def _new_booster(tree_matrix: xgboost.DMatrix, parameters: Mapping[str, Any], seed: int) -> xgboost.Booster:
    settings = {name: value for name, value in parameters.items() if name != "n_estimators"}
    # XGBoost's generator belongs to the thread; seeding each round frees a fit from what ran before it.
    return xgboost.Booster({**settings, **_FIXED, "seed": seed, "seed_per_iteration": True}, [tree_matrix])


@dataclass(frozen=True)
class Boosted:
    """What boosting adds to a model's linear predictor."""

    interactions: Interactions = field(default_factory=Interactions)
    trees: Trees = field(default_factory=Trees)

    def predict(self, values: Floats) -> Floats:
        return self.interactions.predict(values) + self.trees.predict(values)

    def first(self, trees: int) -> "Boosted":
        return replace(self, trees=self.trees.first(trees))

    def gains_by_column(self, count: int) -> Floats:
        return self.interactions.gains_by_column(count) + self.trees.gains_by_column(count)


class Boosting:
    """Gradient boosting from a given model and its `interactions`."""

    def __init__(
        self,
        tree_matrix: TreeMatrix,
        derivatives: Derivatives,
        interactions: Interactions,
        parameters: Mapping[str, Any],
        seed: int,
    ) -> None:
        self._tree_matrix, self._derivatives, self.interactions = tree_matrix, derivatives, interactions
        self.from_interactions = interactions.at(tree_matrix.candidates.ranks)
        self._trees, self.from_trees = 0, np.zeros(len(tree_matrix.values))
        information = float(derivatives(self.from_trees)[1].sum())
        parameters = {**_BOOSTING, "max_bin": BINS, "reg_alpha": _LASSO * information**0.25, **parameters}
        self._binned = tree_matrix.binned(parameters["max_bin"])
        self._booster = _new_booster(self._binned, parameters, seed)
        # Once XGBoost holds a prediction for the rows, it updates that as each tree grows.
        self._predict()

        # By chance alone a split among many levels gains more than the first split of an interaction does,
        # and would hide it. So every second tree does without the factors.
        others = tree_matrix.levels <= MOST_LEVELS_AS_COLUMNS
        samples_columns = any(name.startswith("colsample") for name in parameters)
        self._alternates = others.any() and not others.all() and not samples_columns
        self._share_of_others = (others.sum() + 0.5) / len(others)
        self._binned.set_info(feature_weights=np.where(others, 1.0, 0.0 if self._alternates else 1.0))

    def add_tree(self) -> None:
        if self._alternates:
            self._booster.set_param({"colsample_bytree": self._share_of_others if self._trees % 2 else 1.0})
        gradient, variance = self._derivatives(self.from_interactions + self.from_trees)
        self._booster.boost(self._binned, self._trees, grad=gradient, hess=variance)
        self._trees += 1
        self._predict()

    def _predict(self) -> None:
        self.from_trees = self._booster.predict(self._binned, output_margin=True, validate_features=False)

    def so_far(self) -> Boosted:
        trees = trees_of(self._booster, self._tree_matrix.levels, self._tree_matrix.sparse_indicators)
        return Boosted(self.interactions, trees)


def grow_forest(values: Floats, loss: Loss, parameters: Mapping[str, Any], seed: int) -> tuple[float, Trees]:
    """Return the overall mean of outcome over exposure, and a random forest of departures from it."""
    outcome, exposure = loss.totals()
    mean = float(outcome.sum() / exposure.sum())
    rarer = {"logit": min(mean, 1 - mean), "log": mean, "identity": 0.5}[loss.link]
    if rarer <= 0 or values.shape[1] == 1:
        return mean, Trees()
    size = {
        "num_parallel_tree": parameters.get("n_estimators", _FOREST_TREES),
        "min_child_weight": _EVENTS_IN_LEAF / rarer,
        "colsample_bynode": min(max(_SHARE_OF_COLUMNS, _FEWEST_COLUMNS / values.shape[1]), 1),
    }
    parameters = {**_FOREST, **size, **parameters}
    tree_matrix = xgboost.QuantileDMatrix(values, max_bin=parameters["max_bin"], nthread=1)
    booster = _new_booster(tree_matrix, parameters, seed)
    booster.boost(tree_matrix, 0, grad=mean * exposure - outcome, hess=exposure)
    return mean, trees_of(booster, np.zeros(values.shape[1], int))
