"""A column's lowest and highest values, which is where placeholders lie. Those of partitions add up."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from .cells import Floats, Mask
from .codes import looks_like_a_code

_VALUES_IN_A_TAIL, _SAMPLED_ONE_IN = 64, 50


@dataclass(frozen=True)
class Tails:
    # Distinct and in order. If there are many, those in the middle are left out.
    values: Floats
    # For each value, the rows that have it, and how many of those are censored.
    rows: NDArray[np.int64]
    censored: NDArray[np.int64]
    # The censored rows, whatever their value.
    all_censored: int

    @classmethod
    def of(cls, values: Floats, is_censored: Mask) -> Self:
        """Ignore the values that are not finite."""
        is_finite = np.isfinite(values)
        all_censored = int(np.count_nonzero(is_censored & is_finite))
        # Whatever lies between the tails of a sample is in neither tail, and need not be sorted.
        sample = np.unique(values[::_SAMPLED_ONE_IN][is_finite[::_SAMPLED_ONE_IN]])
        if len(sample) > 2 * _VALUES_IN_A_TAIL:
            is_finite &= (values <= sample[_VALUES_IN_A_TAIL]) | (values >= sample[-_VALUES_IN_A_TAIL])
        values, is_censored = values[is_finite], is_censored[is_finite]
        in_order = np.sort(values)
        kept = _both_ends(in_order[np.diff(in_order, prepend=-np.inf) > 0])
        censored = np.sort(values[is_censored])
        return cls(kept, _count(kept, in_order), _count(kept, censored), all_censored)

    @classmethod
    def if_coded(cls, values: Floats) -> Self:
        """Sort the values only if an extreme one could be a code. Otherwise keep just those two."""
        ends = np.array([np.fmin.reduce(values, initial=np.nan), np.fmax.reduce(values, initial=np.nan)])
        may_be_codes = any(map(looks_like_a_code, ends.tolist())) or (
            ends[0] < 0 and ends[0] == np.floor(ends[0])
        )
        kept = values if may_be_codes else ends
        return cls.of(kept, np.zeros(len(kept), bool))

    @property
    def gaps(self) -> Floats:
        """From each value to the next. Where values may have been left out, no gap is known."""
        gaps = np.diff(self.values)
        if len(self.values) == 2 * _VALUES_IN_A_TAIL:
            gaps[_VALUES_IN_A_TAIL - 1] = 0
        return gaps

    def __add__(self, later: "Tails") -> "Tails":
        kept = _both_ends(np.union1d(self.values, later.values))
        counts = np.zeros((2, len(kept)), np.int64)
        for part in (self, later):
            _, places, own = np.intersect1d(kept, part.values, assume_unique=True, return_indices=True)
            counts[:, places] += part.rows[own], part.censored[own]
        return Tails(kept, counts[0], counts[1], self.all_censored + later.all_censored)


def _both_ends(distinct: Floats) -> Floats:
    return np.delete(distinct, slice(_VALUES_IN_A_TAIL, -_VALUES_IN_A_TAIL))


def _count(wanted: Floats, in_order: Floats) -> NDArray[np.int64]:
    return np.searchsorted(in_order, wanted, "right") - np.searchsorted(in_order, wanted, "left")
