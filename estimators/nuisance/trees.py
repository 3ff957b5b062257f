"""XGBoost: trees boosted from a given start, and random forests."""

import threading
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import xgboost

from ..arrays import Floats, Ints
from ..data.features import MOST_LEVELS_AS_COLUMNS, DesignMatrix
from .interactions import Derivatives, Interactions, fit_interactions, refit_interactions
from .losses import Loss
from .xgboost_internals import Trees, trees_of

# A fit has one thread, because results repeat only at one thread count and the fits run in parallel.
_FIXED = {"nthread": 1, "base_score": 0.0, "tree_method": "hist", "verbosity": 0}
_BINS = 256
_BOOSTING = {
    "learning_rate": 1,
    "max_depth": 6,
    "max_bin": _BINS,
    "min_child_weight": 5,
    "reg_lambda": 10,
    "max_delta_step": 1,
    "max_cat_threshold": 2**16,
}
# The lasso penalty on a leaf is this times the fourth root of the information. It silences the leaves that
# hold only noise, and so takes the place of a small learning rate, which would need many more trees.
_LASSO = 1.4
# Interactions that were fitted before any tree would imitate what trees fit well. Their errors would be too
# jagged for trees to mend, and alike in two models, which makes a bias.
_TREES_BEFORE_INTERACTIONS = 6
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
_ROWS_FOR_CUTS = 8_000

_this_thread = threading.local()


@dataclass(frozen=True)
class TreeMatrix:
    """Rows x columns as boosting takes them. It holds no outcome, so many fits can share it."""

    values: Floats
    levels: Ints  # of each column; 0 for a number
    binned: xgboost.DMatrix

    @classmethod
    def of(cls, values: Floats, levels: Ints, bins: int = _BINS) -> "TreeMatrix":
        return cls(np.asfortranarray(values), levels, _binned(values, levels, bins))


def _binned(values: Floats, levels: Ints, bins: int) -> xgboost.DMatrix:
    values = np.ascontiguousarray(values, np.float32)
    types = ["c" if each else "q" for each in levels]
    bin_up = partial(
        xgboost.QuantileDMatrix, feature_types=types, enable_categorical=True, max_bin=bins, nthread=1
    )
    step = len(values) // _ROWS_FOR_CUTS
    if step <= 1:
        return bin_up(values)
    # Finding the quantiles is most of the cost, and some of the rows give them as well as all. Those rows
    # must hold every level, and both values of a rare indicator.
    some, lowest, highest = values[::step].copy(), values.min(axis=0), values.max(axis=0)
    for column in np.flatnonzero(levels):
        some[:, column] = np.arange(len(some)) % levels[column]
    return bin_up(values, ref=bin_up(np.vstack([some, lowest, highest])))


def tree_matrix_of(matrix: DesignMatrix, with_terms: bool, parameters: Mapping[str, Any]) -> TreeMatrix:
    """Return the matrix as XGBoost takes it. It is built once, and kept for as long as `matrix` is."""
    bins = parameters.get("max_bin", _BINS)
    # Each thread has its own copy: XGBoost does not promise that two boosters may read one matrix at once.
    built = vars(_this_thread).setdefault("built", WeakKeyDictionary()).setdefault(matrix, {})
    if (bins, with_terms) not in built:
        built[bins, with_terms] = TreeMatrix.of(
            matrix.for_trees(with_terms), matrix.features.tree_levels, bins
        )
    return built[bins, with_terms]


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
    """Gradient boosting from a given model, with trees and with the interactions that trees would miss."""

    def __init__(
        self, tree_matrix: TreeMatrix, derivatives: Derivatives, parameters: Mapping[str, Any], seed: int
    ) -> None:
        self._tree_matrix, self._derivatives = tree_matrix, derivatives
        self._interactions = Interactions()
        self._from_interactions: Floats = np.zeros(len(tree_matrix.values))
        self._from_trees = np.zeros(len(tree_matrix.values))
        information = float(derivatives(self._from_trees)[1].sum())
        lasso = {"reg_alpha": _LASSO * information**0.25}
        self._booster = _new_booster(tree_matrix.binned, {**_BOOSTING, **lasso, **parameters}, seed)

        # By chance alone a split among many levels gains more than the first split of an interaction does,
        # and would hide it. So every second tree does without the factors.
        others = tree_matrix.levels <= MOST_LEVELS_AS_COLUMNS
        samples_columns = any(name.startswith("colsample") for name in parameters)
        self._alternates = others.any() and not others.all() and not samples_columns
        self._share_of_others = (others.sum() + 0.5) / len(others)
        tree_matrix.binned.set_info(feature_weights=np.where(others, 1.0, 0.0 if self._alternates else 1.0))

    def add_interactions(self, original: Interactions | None = None) -> None:
        """Fit interactions to what the trees have left. A bootstrap refit keeps the `original` selection."""
        values, levels = self._tree_matrix.values, self._tree_matrix.levels

        def derivatives(added: Floats) -> tuple[Floats, Floats]:
            return self._derivatives(self._from_trees + added)

        if original is None:
            self._interactions = fit_interactions(values, levels, derivatives)
        else:
            self._interactions = refit_interactions(values, original, derivatives)
        self._from_interactions = self._interactions.predict(values)

    def add_tree(self) -> Floats:
        """Grow a tree, and return all that has been added to each row's linear predictor so far."""
        booster, binned = self._booster, self._tree_matrix.binned
        tree = booster.num_boosted_rounds()
        if self._alternates:
            booster.set_param({"colsample_bytree": self._share_of_others if tree % 2 else 1.0})
        gradient, variance = self._derivatives(self._from_interactions + self._from_trees)
        booster.boost(binned, tree, grad=gradient, hess=variance)
        self._from_trees = booster.predict(binned, output_margin=True, validate_features=False)
        return self._from_interactions + self._from_trees

    def grow(self, trees: int, original: Interactions | None = None) -> Boosted:
        """Grow a few trees, then add the interactions, and then grow the rest."""
        for tree in range(trees):
            if tree == min(_TREES_BEFORE_INTERACTIONS, trees // 2):
                self.add_interactions(original)
            self.add_tree()
        return self.so_far()

    def so_far(self) -> Boosted:
        return Boosted(self._interactions, trees_of(self._booster, self._tree_matrix.levels))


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
