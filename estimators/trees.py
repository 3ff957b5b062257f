"""XGBoost: trees boosted from a linear start, and random forests."""

import math
import re
import threading
from collections.abc import Mapping
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import xgboost

from ivsurv.estimators.arrays import Floats
from ivsurv.estimators.features import Design
from ivsurv.estimators.losses import Loss

# One thread, because results repeat only at one thread count and the fits themselves run in parallel.
_FIXED = {"nthread": 1, "base_score": 0.0, "tree_method": "hist", "verbosity": 0}
_BOOSTING = {
    "learning_rate": 0.4,
    "max_depth": 3,
    "max_bin": 64,
    "min_child_weight": 5,
    "reg_lambda": 10,
    "max_delta_step": 1,
}
_FOREST = {
    "learning_rate": 1,
    "max_depth": 10,
    "max_bin": 64,
    "reg_lambda": 0,
    "subsample": 0.632,
    "colsample_bynode": 0.6,
}
_FOREST_TREES, _EVENTS_IN_LEAF = 100, 5
_PATIENCE, _MOST_ROUNDS = 3, 150
_GAIN = re.compile(r"gain=([^,]+)")

_this_thread = threading.local()


def _binned(design: Design, bins: int) -> xgboost.DMatrix:
    """The design in XGBoost's form. It holds no labels, so every fold, block and replicate shares it."""
    # A copy for each thread: XGBoost does not promise that two boosters may read one matrix at once.
    built = vars(_this_thread).setdefault("built", WeakKeyDictionary()).setdefault(design, {})
    if bins not in built:
        built[bins] = xgboost.QuantileDMatrix(design.values, max_bin=bins, nthread=1)
    return built[bins]


def _new_booster(
    design: Design, parameters: Mapping[str, Any], seed: int
) -> tuple[xgboost.Booster, xgboost.DMatrix]:
    settings = {name: value for name, value in parameters.items() if name != "n_estimators"}
    matrix = _binned(design, settings["max_bin"])
    # XGBoost's generator belongs to the thread; seeding each round frees a fit from what ran before it.
    return xgboost.Booster({**settings, **_FIXED, "seed": seed, "seed_per_iteration": True}, [matrix]), matrix


def boost(
    design: Design, loss: Loss, margin: Floats, parameters: Mapping[str, Any], seed: int, rounds: int | None
) -> tuple[bytes, int]:
    """Trees on top of `margin`, and their number.

    With no `rounds`, it stops when several trees in a row hold no split that beats chance, and drops them.
    A split's gain is a chi-squared statistic, so this needs no validation rows, and more data buys more trees.
    """
    if rounds == 0 or design.values.shape[1] == 1:
        return b"", 0
    parameters = {**_BOOSTING, **parameters}
    booster, matrix = _new_booster(design, parameters, seed)
    # About the largest gain that noise gives among the splits tried, at ten effective cuts for a feature.
    splits_tried = (
        _PATIENCE * (2 ** min(int(parameters["max_depth"]) or 10, 10) - 1) * design.values.shape[1] * 10
    )
    by_chance = 2 * math.log(splits_tried) + 2

    grown = kept = 0
    while grown < (target := rounds or min(kept + _PATIENCE, _MOST_ROUNDS)):
        for tree in range(grown, target):
            so_far = booster.predict(matrix, output_margin=True, validate_features=False) if tree else 0.0
            here = loss.at(margin + so_far)
            booster.boost(matrix, tree, grad=here.gradient, hess=here.curvature)
        dumps = [] if rounds else booster.get_dump(with_stats=True)
        for tree in range(grown, len(dumps)):
            if any(float(gain) > by_chance for gain in _GAIN.findall(dumps[tree])):
                kept = tree + 1
        grown = target
    kept = rounds or kept
    return (bytes(booster[:kept].save_raw()) if kept else b""), kept


def grow_forest(design: Design, loss: Loss, parameters: Mapping[str, Any], seed: int) -> tuple[float, bytes]:
    """The overall mean of outcome over exposure, and a forest of departures from it."""
    outcome, exposure = loss.totals()
    mean = float(outcome.sum() / exposure.sum())
    rarer = {"logit": min(mean, 1 - mean), "log": mean, "identity": 0.5}[loss.link]
    if rarer <= 0 or design.values.shape[1] == 1:
        return mean, b""
    size = {
        "num_parallel_tree": parameters.get("n_estimators", _FOREST_TREES),
        "min_child_weight": _EVENTS_IN_LEAF / rarer,
    }
    booster, matrix = _new_booster(design, {**_FOREST, **size, **parameters}, seed)
    booster.boost(matrix, 0, grad=mean * exposure - outcome, hess=exposure)
    return mean, bytes(booster.save_raw())


def predict_trees(trees: bytes, values: Floats) -> Floats:
    booster = xgboost.Booster(_FIXED, model_file=bytearray(trees))
    return np.asarray(booster.inplace_predict(values, predict_type="margin", validate_features=False), float)
