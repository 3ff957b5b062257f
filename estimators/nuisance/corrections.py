"""A correction: what a fit leaves in its own subjects' residuals, estimated without shrinkage.

A model that is tuned to predict is shrunk, and two shrunk models miss the same things. The product of their
errors is the bias of a doubly robust estimate. A correction trades that bias for noise, which cross-fitting
averages out. The noise would make an inverse probability explode, so a weight takes its correction only to
first order.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from ..arrays import Flags, Floats
from ..data.features import DesignMatrix
from ..learners.trees import Boosted


@dataclass(frozen=True)
class Correction:
    """What is added to one fold's model, on the scale of its link."""

    rounds: tuple[Boosted, ...] = ()
    used_rounds: int = 0  # The later ones serve only to check the model.
    # These are by factor, with an entry for each level.
    level_effects: Mapping[int, Floats] = field(default_factory=dict)
    is_unseen: Mapping[int, Flags] = field(default_factory=dict)  # in the other folds, though levels matter

    def predict(self, matrix: DesignMatrix, with_terms: bool) -> Floats:
        added = np.zeros(len(matrix.values))
        if self.used_rounds:
            values = matrix.for_trees(with_terms)
            for boosted in self.rounds[: self.used_rounds]:
                added += boosted.predict(values)
        for factor, effects in self.level_effects.items():
            added += effects[matrix.codes[factor]]
        return added

    def has_comparison(self, matrix: DesignMatrix) -> Flags:
        """Flag the rows whose level of each factor has subjects in other folds to be compared with."""
        flags = np.ones(len(matrix.values), bool)
        for factor, is_unseen in self.is_unseen.items():
            flags &= ~is_unseen[matrix.codes[factor]]
        return flags


# One fold's corrections, by model.
FoldCorrections = Mapping[str, Correction]
