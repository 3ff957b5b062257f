"""Reads the trees out of XGBoost's JSON, and evaluates them.

XGBoost's own prediction loads a model and copies a matrix for each call, which would take most of the time.
"""

import json
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xgboost

from ..arrays import Flags, Floats, Ints, sum_by
from ..compiling import compiled

# The columns of `Trees.nodes`.
TREE, DEPTH, COLUMN, THRESHOLD, LEFT, RIGHT, GAIN, FIRST_LEVEL = range(8)
_ROWS_AT_ONCE = 512


@dataclass(frozen=True)
class Trees:
    """A sum of trees as two plain arrays, which a checkpoint stores without pickle.

    `nodes` has a row for each node. A leaf's children are itself, and its threshold is its value. A split on
    a number sends a row to the right if the number reaches the threshold. A split on a category sends it to
    the right if `goes_right[FIRST_LEVEL + level]` is set. Other nodes have a FIRST_LEVEL of 0.
    """

    nodes: Floats = field(default_factory=lambda: np.zeros((0, FIRST_LEVEL + 1)))
    goes_right: Flags = field(default_factory=lambda: np.zeros(1, bool))

    def __len__(self) -> int:
        return int(self.nodes[-1, TREE]) + 1 if len(self.nodes) else 0

    def gains_by_column(self, count: int) -> Floats:
        """Return what the splits on each column gained in the training loss."""
        return sum_by(self.nodes[:, COLUMN].astype(int), self.nodes[:, GAIN], count)

    def predict(self, values: Floats) -> Floats:
        """Return the sum over the trees for each row of `values`."""
        nodes = self.nodes
        roots = np.flatnonzero(np.diff(nodes[:, TREE], prepend=-1))
        links = np.ascontiguousarray(nodes[:, [COLUMN, LEFT, RIGHT, FIRST_LEVEL]], np.uint32)
        thresholds, depths = nodes[:, THRESHOLD].astype(np.float32), nodes[roots, DEPTH].astype(np.intp)
        columns = np.ascontiguousarray(values.T, np.float32)
        return _predict(columns, links, thresholds, self.goes_right, roots, depths)


def trees_of(booster: xgboost.Booster, levels: Ints, sparse_indicators: Flags | None = None) -> Trees:
    """Read a booster's trees. `levels` has the number of levels of each column, and 0 for a number.

    The `sparse_indicators` are columns of 0 and 1 whose zeros XGBoost was given as missing values.
    """
    trees = json.loads(booster.save_raw("json"))["learner"]["gradient_booster"]["model"]["trees"]

    def joined(name: str) -> np.ndarray:
        return np.array([value for tree in trees for value in tree[name]])

    sizes = [len(tree["left_children"]) for tree in trees]
    roots = np.cumsum([0, *sizes[:-1]])
    root = np.repeat(roots, sizes)
    left, own = joined("left_children"), np.arange(len(root))
    left, right = (np.where(left < 0, own, root + children) for children in (left, joined("right_children")))
    depth, level = np.zeros(len(own)), roots
    while len(level := level[left[level] != level]):
        depth[root[level]] += 1
        level = np.append(left[level], right[level])

    # A node that was pruned has a column that no matrix has.
    splits = left != own
    column, gain = (np.where(splits, joined(name), 0) for name in ("split_indices", "loss_changes"))
    first_level, goes_right = _category_splits(trees, roots, np.where(splits, levels[column], 0))
    threshold = np.where(first_level > 0, np.inf, joined("split_conditions").astype(np.float32))
    if sparse_indicators is not None:
        of_indicator, zero_goes_left = splits & sparse_indicators[column], joined("default_left") == 1
        left, right = np.where(of_indicator & ~zero_goes_left, [right, left], [left, right])
        threshold[of_indicator] = 0.5
    tree = np.repeat(np.arange(len(trees)), sizes)
    nodes = np.column_stack([tree, depth, column, threshold, left, right, gain, first_level])
    return Trees(nodes, goes_right)


def _category_splits(trees: list[dict[str, Any]], roots: Ints, levels: Ints) -> tuple[Ints, Flags]:
    """Return FIRST_LEVEL and `goes_right`, given the number of levels that each node splits."""
    first_level = np.where(levels > 0, 1 + np.cumsum(levels) - levels, 0)
    goes_right = np.zeros(1 + levels.sum(), bool)
    for root, tree in zip(roots, trees, strict=True):
        node = root + np.repeat(np.array(tree["categories_nodes"], int), tree["categories_sizes"])
        indices = first_level[node] + np.array(tree["categories"], int)
        goes_right[indices[levels[node] > 0]] = True
    return first_level, goes_right


@compiled
def _predict(
    columns: Floats, links: Ints, thresholds: Floats, goes_right: Flags, roots: Ints, depths: Ints
) -> Floats:
    """Many rows descend a tree together, with no branch, so that no step waits for the one before."""
    total, nodes = np.zeros(columns.shape[1]), np.empty(_ROWS_AT_ONCE, np.uint32)
    for first in range(0, len(total), _ROWS_AT_ONCE):
        block, sums = columns[:, first : first + _ROWS_AT_ONCE], total[first : first + _ROWS_AT_ONCE]
        for tree, root in enumerate(roots):
            nodes[:] = root
            for _ in range(depths[tree]):
                for row in range(len(sums)):
                    node = nodes[row]
                    value, first_level = block[links[node, 0], row], links[node, 3]
                    index = np.uint32(first_level + np.int32(value if first_level else np.float32(0)))
                    right = (value >= thresholds[node]) | goes_right[index]
                    nodes[row] = links[node, np.uint32(1 + right)]
            for row in range(len(sums)):
                sums[row] += thresholds[nodes[row]]
    return total
