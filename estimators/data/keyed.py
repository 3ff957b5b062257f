"""Sums by cluster or by stratum, which add across partitions however a key's rows are divided among them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ..arrays import Flags, Floats, Hashes, Ints
from ..compiling import compiled


@dataclass(frozen=True)
class KeyedSums:
    """Named vectors or matrices, dense or sparse, each with a row for each of the sorted `keys`."""

    keys: Hashes
    sums: dict[str, Any]

    def __add__(self, other: "KeyedSums") -> "KeyedSums":
        keys = np.union1d(self.keys, other.keys)
        ours, theirs = self._aligned_to(keys), other._aligned_to(keys)
        return KeyedSums(keys, {name: ours[name] + theirs[name] for name in ours})

    def where(self, chosen: Flags) -> "KeyedSums":
        return KeyedSums(self.keys[chosen], {name: values[chosen] for name, values in self.sums.items()})

    def _aligned_to(self, keys: Hashes) -> dict[str, Any]:
        if len(keys) == len(self.keys):
            return self.sums
        positions = np.searchsorted(keys, self.keys), np.arange(len(self.keys))
        align = sparse.csr_array((np.ones(len(self.keys)), positions), (len(keys), len(self.keys)))
        return {name: align @ values for name, values in self.sums.items()}


@compiled
def add_by_index(index: Ints, weight: Floats, scores: Floats, sums: Floats) -> None:
    """Add each row of `scores`, times its weight, to the row of `sums` that its index names.

    Both arrays have three axes. Only the scores that `sums` has room for on its second axis are added.
    """
    for row in range(len(index)):
        factor, target = weight[row], index[row]
        if factor != 0:
            for score in range(sums.shape[1]):
                for time in range(sums.shape[2]):
                    sums[target, score, time] += factor * scores[row, score, time]
