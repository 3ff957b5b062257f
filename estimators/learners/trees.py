"""XGBoost: trees boosted from a given start, and random forests."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xgboost

from ..arrays import Floats, Ints, arrays_of, with_prefix
from ..data.features import MOST_LEVELS_AS_COLUMNS
from .interactions import Interactions, ResidualsAfter
from .losses import Loss
from .network import Network
from .tree_matrix import TreeMatrix

# A fit has one thread, because results repeat only at one thread count and the fits run in parallel.
_FIXED = {"nthread": 1, "base_score": 0.0, "tree_method": "hist"}
_BOOSTING = {
    "learning_rate": 1,
    "max_depth": 6,
    "max_bin": 256,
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


def _new_booster(tree_matrix: xgboost.DMatrix, parameters: Mapping[str, Any], seed: int) -> xgboost.Booster:
    settings = {name: value for name, value in parameters.items() if name != "n_estimators"}
    # XGBoost's generator belongs to the thread; seeding each round frees a fit from what ran before it.
    return xgboost.Booster({**settings, **_FIXED, "seed": seed, "seed_per_iteration": True}, [tree_matrix])


@dataclass(frozen=True)
class Trees:
    """A sum of trees, which XGBoost evaluates."""

    booster: xgboost.Booster | None = None
    count: int = 0
    # The columns of 0 and 1 whose zeros XGBoost was given as missing values.
    sparse_indicators: Ints = field(default_factory=lambda: np.zeros(0, int))

    @classmethod
    def of(cls, booster: xgboost.Booster, count: int, sparse_indicators: Ints) -> "Trees":
        """Copy the trees, without the buffers that training has left in the booster."""
        return cls.from_arrays(cls(booster, count, sparse_indicators).to_arrays(""))

    def __len__(self) -> int:
        return self.count

    def predict(self, values: Floats) -> Floats:
        if self.booster is None or not len(values):
            return np.zeros(len(values))
        # The interactions may have one more column than the trees.
        rows = np.array(values[:, : self.booster.num_features()], np.float32, order="C")
        rows[:, self.sparse_indicators] = np.where(rows[:, self.sparse_indicators] == 0, np.nan, 1)
        return np.asarray(self.booster.inplace_predict(rows, predict_type="margin"), float)

    def gains_by_column(self, count: int) -> Floats:
        """Return what the splits on each column gained in the training loss."""
        gains = {} if self.booster is None else self.booster.get_score(importance_type="total_gain")
        return np.array([gains.get(f"f{column}", 0.0) for column in range(count)])

    def to_arrays(self, prefix: str) -> dict[str, np.ndarray]:
        """Return XGBoost's own format as an array of bytes, so that a checkpoint needs no pickle."""
        saved = b"" if self.booster is None else self.booster.save_raw()
        arrays = {
            "saved": np.frombuffer(saved, np.uint8),
            "count": self.count,
            "sparse": self.sparse_indicators,
        }
        return {prefix + name: np.asarray(array) for name, array in arrays.items()}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "Trees":
        if not (saved := bytearray(arrays["saved"])):
            return cls()
        return cls(xgboost.Booster({"nthread": 1}, model_file=saved), int(arrays["count"]), arrays["sparse"])


@dataclass(frozen=True)
class Boosted:
    """What boosting adds to a model's linear predictor."""

    interactions: Interactions = field(default_factory=Interactions)
    trees: Trees = field(default_factory=Trees)
    network: Network = field(default_factory=Network)

    def predict(self, values: Floats) -> Floats:
        return self.interactions.predict(values) + self.network.predict(values) + self.trees.predict(values)

    def to_arrays(self) -> dict[str, np.ndarray]:
        return (
            arrays_of(self.interactions, "interactions.")
            | arrays_of(self.network, "network.")
            | self.trees.to_arrays("trees.")
        )

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "Boosted":
        return cls(
            Interactions(**with_prefix(arrays, "interactions.")),
            Trees.from_arrays(with_prefix(arrays, "trees.")),
            Network(**with_prefix(arrays, "network.")),
        )

    def gains_by_column(self, count: int) -> Floats:
        return self.interactions.gains_by_column(count) + self.trees.gains_by_column(count)


class Boosting:
    """Gradient boosting from a given model and its `interactions`."""

    def __init__(
        self,
        tree_matrix: TreeMatrix,
        derivatives: ResidualsAfter,
        interactions: Interactions,
        parameters: Mapping[str, Any],
        seed: int,
    ) -> None:
        self._tree_matrix, self._derivatives, self._interactions = tree_matrix, derivatives, interactions
        self.from_interactions = interactions.at(tree_matrix.candidates.ranks)
        self._trees, self.from_trees = 0, np.zeros(len(tree_matrix.values))
        information = float(derivatives(self.from_trees)[1].sum())
        parameters = {**_BOOSTING, "reg_alpha": _LASSO * information**0.25, **parameters}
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
        sparse_indicators = np.flatnonzero(self._tree_matrix.sparse_indicators)
        return Boosted(
            self._interactions,
            Trees.of(self._booster, self._trees, sparse_indicators) if self._trees else Trees(),
        )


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
    return mean, Trees.of(booster, parameters["num_parallel_tree"], np.zeros(0, int))
