"""The columns of a model on a common scale from 0 to 1, on which its interactions are tested and fitted."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Ints
from ..compiling import compiled

# There are enough to tell apart the days of forty years. The binary search needs a power of two.
_MOST_QUANTILES = 2**14


def quantiles_of(values: Floats) -> Floats:
    """Return columns x quantiles. They include the extremes, so that a rare indicator has both values."""
    ordered, count = np.sort(values.T), min(2 ** len(values).bit_length(), _MOST_QUANTILES)
    return ordered[:, np.linspace(0, len(values) - 1, count).round().astype(int)]


@dataclass(frozen=True)
class Ranks:
    """A number becomes the mid-rank of its nearest quantile. The levels of a category are evenly spaced.

    So cutting the scale into as many equal bins as a category has levels gives each level a bin of its own.
    """

    levels: Ints  # of each column; 0 for a number, or for a category with only two levels
    rows: int
    # These have only the columns that interactions use.
    quantiles: dict[int, Floats]
    by_column: dict[int, Floats]

    @classmethod
    def of(cls, values: Floats, levels: Ints, quantiles: dict[int, Floats]) -> "Ranks":
        """Rank the columns that have `quantiles`. The `values` are rows x columns."""
        by_column = {}
        for column, own in quantiles.items():
            if levels[column]:
                by_column[column] = (values[:, column] + np.float32(0.5)) / np.float32(levels[column])
            else:
                by_column[column] = _mid_ranks(values[:, column], own)
        return cls(levels, len(values), quantiles, by_column)

    def with_number(self, values: Floats) -> "Ranks":
        """Return the ranks with one more column."""
        column, (quantiles,) = len(self.levels), quantiles_of(values[:, None])
        by_column = self.by_column | {column: _mid_ranks(values, quantiles)}
        return Ranks(np.append(self.levels, 0), self.rows, self.quantiles | {column: quantiles}, by_column)


def _mid_ranks(values: Floats, quantiles: Floats) -> Floats:
    below, up_to = np.searchsorted(quantiles, quantiles), np.searchsorted(quantiles, quantiles, "right")
    nearest = np.zeros(len(values), np.uint32)
    _count_below(np.ascontiguousarray(values), (quantiles[:-1] + quantiles[1:]) / 2, nearest)
    return ((below + up_to) / (2 * len(quantiles))).astype(np.float32)[nearest]


@compiled
def _count_below(values: Floats, midpoints: Floats, counts: Ints) -> None:
    """A binary search with no branch, which is several times quicker than NumPy's."""
    step = (len(midpoints) + 1) // 2
    while step:
        for row in range(len(values)):
            counts[row] += step * (values[row] > midpoints[np.uint32(counts[row] + step - 1)])
        step //= 2
