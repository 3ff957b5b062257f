"""Tests whether what a model adds to the linear predictor is related to the residuals.

If f is what it adds, less its mean, then the sum of f (y - p) is a score statistic. In held-out subjects, and
over its standard deviation, it is about standard normal when there was nothing left to find.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, divide

# The score statistic that must be reached. It allows for looking after each of the pilot trees.
_SIGNIFICANT = 3.0


@dataclass(frozen=True)
class ScoreTest:
    """Sums over subjects, which add across folds. A pilot's have an entry for each of its trees."""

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
