"""Decides how many trees to grow, by a score test on held-out subjects.

A few pilot trees are boosted on some subjects. If f is what they add to the linear predictor of other
subjects, less its mean, then the sum of f (y - p) over those others is a score statistic. Over its standard
deviation it is about standard normal when the model had left nothing to find.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, divide
from .trees import Boosting

PILOT_TREES = 12
# The score statistic that trees must reach. It allows for looking after each of the pilot trees.
_SIGNIFICANT = 3.0
_TREES_FOR_A_STANDARD_DEVIATION = 2


@dataclass(frozen=True)
class PilotTest:
    """Sums over held-out subjects, with an entry for each number of pilot trees. They add across folds."""

    score: Floats
    variance: Floats

    @property
    def statistic(self) -> float:
        return float(divide(self.score, np.sqrt(self.variance)).max())

    @property
    def is_significant(self) -> bool:
        return self.statistic > _SIGNIFICANT

    @property
    def gains(self) -> Floats:
        """The fall in held-out deviance after each number of trees."""
        return 2 * self.score - self.variance

    @property
    def best_for_prediction(self) -> int:
        return 1 + int(self.gains.argmax())

    def best_for_estimation(self, share_held_out: float) -> int:
        """Return more trees than predict best, and the more the larger the statistic. This is undersmoothing.

        Trees that predict best are shrunk, and what they leave in two models multiplies into a bias. Further
        trees trade that bias for noise, which averages out over the held-out subjects.
        """
        in_all_folds = self.statistic / math.sqrt(share_held_out)
        return round(_TREES_FOR_A_STANDARD_DEVIATION * in_all_folds)


def grow_pilot_trees(boosting: Boosting, gradient: Floats, variance: Floats) -> PilotTest:
    """Grow the pilot trees. `gradient` and `variance` are the held-out subjects', and 0 in the other rows."""
    rows = np.flatnonzero(variance)
    gradient, variance = gradient[rows], variance[rows]
    sums = np.zeros((2, PILOT_TREES))
    # The interactions come first here, so that the pilot can end as soon as the trees find nothing.
    boosting.add_interactions()
    for tree in range(PILOT_TREES):
        added = boosting.add_tree()[rows]
        centred = added - divide(variance @ added, variance.sum())
        sums[:, tree:] = [[-gradient @ centred], [variance @ centred**2]]
        # Once two trees in a row have found no split, no later one will.
        if tree >= 2 and sums[1, tree] == sums[1, tree - 2]:
            break
    return PilotTest(*sums)
