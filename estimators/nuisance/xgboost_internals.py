"""Reads the trees out of XGBoost's JSON, and evaluates them.

XGBoost's own prediction loads a model and copies a matrix for each call, which took most of the scoring.
"""

import json

import numpy as np
import xgboost

from ..arrays import Floats, Ints
from ..compiling import compiled

# A table of trees has a row for each node. A leaf's children are itself, and its threshold is its value.
TREE, DEPTH, COLUMN, THRESHOLD, LEFT, RIGHT, GAIN = range(7)
NO_TREES = np.zeros((0, 7))
_ROWS_AT_ONCE = 512


def nodes_of(booster: xgboost.Booster) -> Floats:
    trees = json.loads(booster.save_raw("json"))["learner"]["gradient_booster"]["model"]["trees"]

    def joined(name: str) -> np.ndarray:
        return np.array([value for tree in trees for value in tree[name]])

    sizes = [len(tree["left_children"]) for tree in trees]
    root = np.repeat(np.cumsum([0, *sizes[:-1]]), sizes)
    left, own = joined("left_children"), np.arange(len(root))
    left, right = (np.where(left < 0, own, root + children) for children in (left, joined("right_children")))
    depth, level = np.zeros(len(own)), np.unique(root)
    while len(level := level[left[level] != level]):
        depth[root[level]] += 1
        level = np.append(left[level], right[level])
    # A node that was pruned has a column that no matrix has.
    column, gain = (joined(name) * (left != own) for name in ("split_indices", "loss_changes"))
    threshold = joined("split_conditions").astype(np.float32)
    return np.column_stack(
        [np.repeat(np.arange(len(trees)), sizes), depth, column, threshold, left, right, gain]
    )


def evaluate(nodes: Floats, values: Floats) -> Floats:
    """The sum over the trees for each row of `values`."""
    roots = np.flatnonzero(np.diff(nodes[:, TREE], prepend=-1))
    links = np.ascontiguousarray(nodes[:, [COLUMN, LEFT, RIGHT, DEPTH]], np.uint32)
    thresholds = nodes[:, THRESHOLD].astype(np.float32)
    return _evaluate(np.ascontiguousarray(values.T), links, thresholds, roots)


@compiled
def _evaluate(columns: Floats, links: Ints, thresholds: Floats, roots: Ints) -> Floats:
    """A level at a time over many rows, so that no step waits for the one before."""
    total, nodes = np.zeros(columns.shape[1]), np.empty(_ROWS_AT_ONCE, np.uint32)
    for first in range(0, len(total), _ROWS_AT_ONCE):
        block, sums = columns[:, first : first + _ROWS_AT_ONCE], total[first : first + _ROWS_AT_ONCE]
        for root in roots:
            nodes[:] = root
            for _ in range(links[root, 3]):
                for row in range(len(sums)):
                    node = nodes[row]
                    goes_right = np.float32(block[links[node, 0], row]) >= thresholds[node]
                    nodes[row] = links[node, np.uint32(1 + goes_right)]
            for row in range(len(sums)):
                sums[row] += thresholds[nodes[row]]
    return total
