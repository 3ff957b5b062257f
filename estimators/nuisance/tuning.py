"""How many trees to grow, as held-out subjects decide it.

A few trial trees are boosted on some subjects. If f is what they add to the margin of other subjects, less
its mean, then the sum of f (y - p) over those others is a score statistic. Over its standard deviation it is
about standard normal when the model had left nothing to find.
"""

import math
from dataclasses import dataclass
from itertools import islice

import numpy as np

from ..arrays import Floats, divide
from .trees import Boosting

TRIAL_TREES = 12
# The score statistic that trees must reach. It allows for looking after each of the trial trees.
_SIGNIFICANT = 3.0
_TREES_FOR_A_STANDARD_DEVIATION, _MOST_TREES = 2, 50


@dataclass(frozen=True)
class Evidence:
    """Sums over held-out subjects, with an entry for each number of trial trees. It adds across folds."""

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
        """In held-out deviance."""
        return 2 * self.score - self.variance

    @property
    def best_for_prediction(self) -> int:
        return 1 + int(self.gains.argmax())

    def best_for_estimation(self, share_held_out: float) -> int:
        """More trees than predict best, and the more the stronger the evidence.

        Trees that predict best are shrunk, and what they leave in two models multiplies into a bias. Further
        trees trade that bias for noise, which averages out over the held-out subjects.
        """
        in_all_folds = self.statistic / math.sqrt(share_held_out)
        return min(round(_TREES_FOR_A_STANDARD_DEVIATION * in_all_folds), _MOST_TREES)


def try_trees(boosting: Boosting, gradient: Floats, variance: Floats) -> Evidence:
    """`gradient` and `variance` are those of the held-out subjects' loss, and are 0 in the other rows."""
    rows = np.flatnonzero(variance)
    gradient, variance = gradient[rows], variance[rows]
    sums = np.zeros((2, TRIAL_TREES))
    for tree, added in enumerate(islice(boosting.rounds(), TRIAL_TREES)):
        centred = added[rows] - divide(variance @ added[rows], variance.sum())
        sums[:, tree:] = [[-gradient @ centred], [variance @ centred**2]]
        # Once two trees in a row have found no split, no later one will.
        if tree >= 2 and sums[1, tree] == sums[1, tree - 2]:
            break
    return Evidence(*sums)
