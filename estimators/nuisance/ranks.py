"""The columns of a model on a common scale from 0 to 1, on which its interactions are tested and fitted."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Ints
from ..compiling import compiled

QUANTILES = 256  # a power of two, for the binary search
_ROWS_FOR_QUANTILES = 8_000


def quantiles_of(values: Floats) -> Floats:
    """Return columns x `QUANTILES`. They include the extremes, so that a rare indicator has both values."""
    some = np.sort(values[:: max(len(values) // _ROWS_FOR_QUANTILES, 1)].T)
    quantiles = some[:, ((np.arange(QUANTILES) + 0.5) / QUANTILES * some.shape[1]).astype(int)]
    quantiles[:, 0], quantiles[:, -1] = values.min(axis=0), values.max(axis=0)
    return quantiles


@dataclass(frozen=True)
class Ranks:
    """A number becomes the mid-rank of its nearest quantile. The levels of a category are evenly spaced.

    So cutting the scale into as many equal bins as a category has levels gives each level a bin of its own.
    """

    levels: Ints  # of each column; 0 for a number, or for a category with only two levels
    quantiles: Floats
    rows: int
    by_column: dict[int, Floats]  # only the columns that interactions use

    @classmethod
    def of(cls, values: Floats, levels: Ints, quantiles: Floats, used: Ints) -> "Ranks":
        """Rank the `used` columns of `values`, which is rows x columns."""
        by_column = {}
        for column in np.unique(used).tolist():
            if levels[column]:
                by_column[column] = (values[:, column] + np.float32(0.5)) / np.float32(levels[column])
            else:
                by_column[column] = _mid_ranks(values[:, column], quantiles[column])
        return cls(levels, quantiles, len(values), by_column)

    def with_number(self, values: Floats) -> "Ranks":
        """Return the ranks with one more column."""
        quantiles = np.vstack([self.quantiles, quantiles_of(values[:, None])])
        by_column = self.by_column | {len(self.levels): _mid_ranks(values, quantiles[-1])}
        return Ranks(np.append(self.levels, 0), quantiles, self.rows, by_column)


def _mid_ranks(values: Floats, quantiles: Floats) -> Floats:
    below, up_to = np.searchsorted(quantiles, quantiles), np.searchsorted(quantiles, quantiles, "right")
    nearest = np.zeros(len(values), np.uint32)
    _count_below(np.ascontiguousarray(values), (quantiles[:-1] + quantiles[1:]) / 2, nearest)
    return ((below + up_to) / (2 * QUANTILES)).astype(np.float32)[nearest]


@compiled
def _count_below(values: Floats, midpoints: Floats, counts: Ints) -> None:
    """A binary search with no branch, which is several times quicker than NumPy's."""
    step = QUANTILES // 2
    while step:
        for row in range(len(values)):
            counts[row] += step * (values[row] > midpoints[np.uint32(counts[row] + step - 1)])
        step //= 2
