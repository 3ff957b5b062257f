"""Divides time into blocks, in each of which the instrument separates the treatment well.

The *separation* is the regression of the treatment on the instrument among those at risk.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Hashes, Ints, divide
from ..data.keyed import add_by_index
from ..settings import WEAK_F

# The units are pooled at random into so many buckets, whose totals give the variance of any block.
_BUCKETS = 256
# An effect that rested on less than this share of the best separation would be mostly noise in any cohort.
_LEAST_SEPARATION = 0.1
_F_OF_A_SIGN = 4


def sum_separation(unit: Hashes, weight: Floats, r: Floats, exposure: Floats, treatment: Floats) -> Floats:
    """Return buckets x 5 x intervals: the sums of the exposure x, and of r x, r^2 x, A x and r A x."""
    sums, bucket = np.zeros((5, _BUCKETS, 1, exposure.shape[1])), (unit % np.uint64(_BUCKETS)).astype(np.intp)
    terms = ((0, exposure), (1, exposure), (2, exposure), (0, treatment), (1, treatment))
    for own, (power, values) in zip(sums, terms, strict=True):
        add_by_index(bucket, weight * r**power, values[:, None], own)
    return sums[:, :, 0].transpose(1, 0, 2)


@dataclass(frozen=True)
class Separation:
    """Sums as buckets x intervals, with r and A each centred among those at risk."""

    covariance: Floats
    variance: Floats

    @classmethod
    def of(cls, sums: Floats, lengths: Floats) -> "Separation":
        x, rx, rrx, a, ra = sums.transpose(1, 0, 2)
        mean_r, mean_a = divide(rx.sum(axis=0), x.sum(axis=0)), divide(a.sum(axis=0), x.sum(axis=0))
        covariance = ra - mean_r * a - mean_a * rx + mean_r * mean_a * x
        return cls(covariance * lengths, (rrx - 2 * mean_r * rx + mean_r**2 * x) * lengths)

    def within(self, first: int, stop: int) -> tuple[float, float]:
        """Return the size of the separation over some intervals, and its F statistic."""
        covariance, variance = (each[:, first:stop].sum(axis=1) for each in (self.covariance, self.variance))
        slope = float(divide(covariance.sum(), variance.sum()))
        if abs(slope) < 1e-9:
            return 0.0, 0.0
        return abs(slope), float(
            divide(covariance.sum() ** 2, np.square(covariance - slope * variance).sum(), np.inf)
        )


def choose_blocks(separation: Separation, allowed_stops: Ints) -> Ints:
    """Return the interval before which each block stops. No effect is estimated after the last.

    A block grows until the instrument is strong in it. What is left over at the end joins the block before.
    """
    intervals = separation.variance.shape[1]
    size, statistic = np.array([separation.within(each, each + 1) for each in range(intervals)]).T
    least = _LEAST_SEPARATION * size[statistic >= WEAK_F].max(initial=0)
    is_separated = (size >= least) & (statistic >= _F_OF_A_SIGN)
    end = np.flatnonzero(is_separated)[-1] + 1 if (statistic >= WEAK_F).any() else intervals
    stops = [0]
    for stop in np.union1d(allowed_stops[allowed_stops < end], [end]):
        own_size, own_statistic = separation.within(stops[-1], stop)
        if own_size >= least and own_statistic >= WEAK_F:
            stops.append(stop)
    return np.array([*stops[1:-1], end])
