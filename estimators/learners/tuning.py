"""Decides whether a regression needs interactions and trees, by a score test on held-out subjects.

The interactions and a few pilot trees are fitted to some subjects. If f is what they add to the linear
predictor of other subjects, less its mean, then the sum of f (y - p) over those others is a score statistic.
Over its standard deviation it is about standard normal when the regression had left nothing to find.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Floats, divide
from .interactions import Interactions, ResidualsAfter
from .tree_matrix import TreeMatrix
from .trees import Boosting

# A model that needs trees keeps only these few, so that its weights stay tame. Its correction does the rest.
PILOT_TREES = 4
# Coarse bins are enough to see whether trees are needed, and are much quicker.
_PILOT_BINS = 64
# The score statistic that must be reached. It allows for looking after each of the pilot trees.
_SIGNIFICANT = 3.0


@dataclass(frozen=True)
class ScoreTest:
    """Sums over held-out subjects, which add across folds. A pilot's have an entry for each of its trees."""

    score: Floats
    variance: Floats

    @classmethod
    def of(cls, added: Floats, gradient: Floats, variance: Floats) -> "ScoreTest":
        """Test what is `added` to the linear predictor, whose last axis is over the rows."""
        centred = added - divide(added @ variance, variance.sum())[..., None]
        return cls(-centred @ gradient, centred**2 @ variance)

    @property
    def is_significant(self) -> bool:
        return self.statistic > _SIGNIFICANT

    @property
    def statistic(self) -> float:
        return float(divide(self.score, np.sqrt(self.variance)).max())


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
