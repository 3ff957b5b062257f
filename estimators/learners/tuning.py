"""Decides whether a regression needs interactions and trees, by a score test on held-out subjects.

The interactions and a few pilot trees are fitted to some subjects, and tested on the others.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..arrays import Floats
from .interactions import Interactions, ResidualsAfter
from .score_test import ScoreTest
from .tree_matrix import TreeMatrix
from .trees import Boosting

# A model that needs trees keeps only these few, so that its weights stay tame. Its correction does the rest.
PILOT_TREES = 4
# Coarse bins are enough to see whether trees are needed, and are much quicker.
_PILOT_BINS = 64


def grow_pilot(
    tree_matrix: TreeMatrix,
    derivatives: ResidualsAfter,
    held_out: tuple[Floats, Floats],
    parameters: Mapping[str, Any],
    seed: int,
) -> tuple[Interactions, ScoreTest]:
    """`held_out` is the gradient and its variance for the held-out subjects, and 0 in the other rows."""
    interactions = tree_matrix.candidates.select(derivatives)
    boosting = Boosting(tree_matrix, derivatives, interactions, {"max_bin": _PILOT_BINS, **parameters}, seed)
    rows = np.flatnonzero(held_out[1])
    added = np.zeros((PILOT_TREES, len(rows)))
    for so_far in added:
        boosting.add_tree()
        so_far[:] = boosting.from_interactions[rows] + boosting.from_trees[rows]
    return interactions, ScoreTest.of(added, *(each[rows] for each in held_out))
