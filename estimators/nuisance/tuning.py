"""Decides whether a regression needs interactions and trees, by a score test on held-out subjects.

The interactions and a few pilot trees are fitted to some subjects. If f is what they add to the linear
predictor of other subjects, less its mean, then the sum of f (y - p) over those others is a score statistic.
Over its standard deviation it is about standard normal when the regression had left nothing to find.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Floats, divide
from .interactions import Derivatives
from .tree_matrix import TreeMatrix
from .trees import Boosting

PILOT_TREES = 4
# Coarse bins are enough to see whether trees are needed, and are much quicker.
_PILOT_BINS = 64
# The score statistic that must be reached. It allows for looking after each of the pilot trees.
_SIGNIFICANT = 3.0
# The trees for each standard deviation: of what the interactions and trees find, and of the trees' own part.
_TREES_FOR_ALL_THAT_IS_FOUND, _TREES_FOR_THEIR_OWN_PART = 0.25, 2


@dataclass(frozen=True)
class ScoreTest:
    """Sums over held-out subjects, with an entry for each number of pilot trees. They add across folds."""

    score: Floats
    variance: Floats

    @property
    def statistic(self) -> float:
        return float(divide(self.score, np.sqrt(self.variance)).max())


@dataclass(frozen=True)
class PilotTest:
    of_all: ScoreTest  # the interactions and the trees, against the model that they start from
    of_trees: ScoreTest  # the trees, against that model with the interactions

    @property
    def is_significant(self) -> bool:
        return max(self.of_all.statistic, self.of_trees.statistic) > _SIGNIFICANT

    @property
    def gains(self) -> Floats:
        """The fall in held-out deviance after each number of trees."""
        return 2 * self.of_all.score - self.of_all.variance

    @property
    def best_for_prediction(self) -> int:
        return 1 + int(self.gains.argmax())

    def best_for_estimation(self, share_held_out: float) -> int:
        """Return more trees than predict best, and the more the larger the statistics: undersmoothing.

        Trees that predict best are shrunk, and what they leave in two models multiplies into a bias. Further
        trees trade that bias for noise, which averages out over the held-out subjects.
        """
        trees = _TREES_FOR_ALL_THAT_IS_FOUND * self.of_all.statistic
        trees += _TREES_FOR_THEIR_OWN_PART * max(self.of_trees.statistic, 0)
        return max(round(trees / math.sqrt(share_held_out)), PILOT_TREES)


def grow_pilot(
    tree_matrix: TreeMatrix,
    derivatives: Derivatives,
    held_out: tuple[Floats, Floats],
    parameters: Mapping[str, Any],
    seed: int,
) -> tuple[Boosting, PilotTest]:
    """`held_out` is the gradient and its variance for the held-out subjects, and 0 in the other rows."""
    interactions = tree_matrix.candidates.select(derivatives)
    boosting = Boosting(tree_matrix, derivatives, interactions, {"max_bin": _PILOT_BINS, **parameters}, seed)
    rows = np.flatnonzero(held_out[1])
    gradient, variance, from_interactions = (each[rows] for each in (*held_out, boosting.from_interactions))

    def sums(gradient: Floats, added: Floats) -> tuple[float, float]:
        centred = added - divide(variance @ added, variance.sum())
        return float(-gradient @ centred), float(variance @ centred**2)

    of_all, of_trees = np.zeros((2, 2, PILOT_TREES))
    for tree in range(PILOT_TREES):
        boosting.add_tree()
        from_trees = boosting.from_trees[rows]
        of_all[:, tree] = sums(gradient, from_interactions + from_trees)
        of_trees[:, tree] = sums(gradient + variance * from_interactions, from_trees)
    return boosting, PilotTest(ScoreTest(*of_all), ScoreTest(*of_trees))
