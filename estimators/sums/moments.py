"""Sums of scores and of their products over independent units.

The estimate psi = mean N / mean Q has the influence function (N - psi Q) / mean Q. So its variance needs only
the sums of N, Q, N^2, N Q and Q^2.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..arrays import Floats, Hashes, Ints, divide, sum_by, total
from ..compiling import compiled
from ..data.keyed import KeyedSums, add_by_index

# The units are pooled at random into so many *buckets*, whose totals give the correlation between times. That
# costs one addition for each subject and time, where exact cross-products would cost one for each pair.
BUCKETS = 1_024
# Many subgroups at many times share about so many sums by bucket, but each has at least a few.
_SHARED_BY_SUBGROUPS, _FEWEST_BUCKETS = 2**20, 64
_MOST_LEVERAGE = 0.95


@dataclass(frozen=True)
class ClusterSizes:
    """A cluster's *information* is the weighted sum of its subjects' squared instrument weights."""

    weight: float = 0.0
    information: float = 0.0
    squared_information: float = 0.0  # the sum over clusters of the square of theirs
    largest_leverage: float = 0.0

    @property
    def effective_clusters(self) -> float:
        """The number of equal clusters whose variance would be as well estimated. It is NaN if unknown."""
        return float(divide(self.information**2, self.squared_information, np.nan))


@dataclass(frozen=True)
class RatioSums:
    """The sums for one ratio N / Q. The last axis of each field is the times."""

    numerator: Floats
    denominator: Floats
    numerator_squares: Floats
    products: Floats
    denominator_squares: Floats
    units: Floats
    sizes: ClusterSizes
    # These have a row for each bucket if a band or a covariance is wanted, and otherwise no rows.
    bucket_numerators: Floats
    bucket_denominators: Floats

    def residual_squares(self, ratio: Floats) -> Floats:
        """Return the sum of squares of N - `ratio` Q about its mean."""
        about_zero = self.numerator_squares - 2 * ratio * self.products + ratio**2 * self.denominator_squares
        correction = (self.numerator - ratio * self.denominator) ** 2 / np.maximum(self.units, 1)
        return np.maximum(about_zero - correction, 0)


@dataclass(frozen=True)
class Moments:
    """The sums of several scores, and of their products, at each time."""

    totals: Floats  # scores x times
    upper_products: Floats  # scores x scores x times, of which only the upper triangle is filled
    buckets: Floats  # buckets x the first few scores x times
    units: float
    sizes: ClusterSizes  # of the clusters that have been closed
    # A cluster's scores are added up before they are squared, so they wait here until all have been seen.
    open_clusters: KeyedSums | None = None

    def with_small_clusters_closed(self) -> "Moments":
        """Square the totals of the small clusters, none of which may have subjects still to be added."""
        if self.open_clusters is None:
            return self
        is_large = self.open_clusters.sums["largeness"] > 1
        closed = self._closed(self.open_clusters.where(~is_large))
        return replace(closed, open_clusters=self.open_clusters.where(is_large))

    def with_clusters_closed(self, power: int) -> "Moments":
        """Square the totals of all the clusters. The leverage of a large one needs the whole cohort's sums.

        A residual is too small by its leverage, so its square is divided by a `power` of 1 - leverage.
        """
        moments = self.with_small_clusters_closed()
        if (large := moments.open_clusters) is None:
            return self
        weight, information = large.sums["weight"], large.sums["information"]
        leverage = divide(weight, weight.sum() + moments.sizes.weight)
        leverage += divide(information, information.sum() + moments.sizes.information)
        return moments._closed(large, np.minimum(leverage, _MOST_LEVERAGE), power)

    def _closed(self, clusters: KeyedSums, leverage: Floats | float = 0.0, power: int = 0) -> "Moments":
        count, products, buckets = len(clusters.keys), self.upper_products.copy(), self.buckets.copy()
        scores, factor = clusters.sums["scores"].reshape(count, *self.totals.shape), np.ones(count)
        factor /= (1 - leverage) ** (power / 2)
        add_by_index(bucket_of(clusters.keys, len(buckets)), factor, scores, buckets)
        _add_products(factor, scores, products)
        weight, information = clusters.sums["weight"], clusters.sums["information"]
        sizes = ClusterSizes(
            weight.sum(), information.sum(), information @ information, float(np.max(leverage, initial=0))
        )
        return Moments(self.totals, products, buckets, self.units + count, total([self.sizes, sizes]))

    @cached_property
    def products(self) -> Floats:
        """The sums of products, as scores x scores x times."""
        return self.upper_products + np.triu(self.upper_products.transpose(2, 0, 1), 1).transpose(2, 1, 0)

    def ratio(self, numerator: Floats, denominator: Floats, with_buckets: bool = False) -> RatioSums:
        """Return the sums for a ratio of two linear combinations, whose coefficients are scores x times.

        If the coefficients are given for fewer times than there are, the first times are used.
        """
        times, bucketed_scores = numerator.shape[1], self.buckets.shape[1]
        totals, products = self.totals[:, :times], self.products[:, :, :times]
        buckets = self.buckets[: None if with_buckets else 0, :, :times]
        with_numerator = (products * numerator).sum(axis=1)
        with_denominator = (products * denominator).sum(axis=1)
        return RatioSums(
            numerator=(numerator * totals).sum(axis=0),
            denominator=(denominator * totals).sum(axis=0),
            numerator_squares=(numerator * with_numerator).sum(axis=0),
            products=(numerator * with_denominator).sum(axis=0),
            denominator_squares=(denominator * with_denominator).sum(axis=0),
            units=np.array([self.units]),
            sizes=self.sizes,
            bucket_numerators=np.einsum("bst,st->bt", buckets, numerator[:bucketed_scores]),
            bucket_denominators=np.einsum("bst,st->bt", buckets, denominator[:bucketed_scores]),
        )


def buckets_of_a_subgroup(subgroups: int, times: int) -> int:
    return min(max(_SHARED_BY_SUBGROUPS // max(subgroups * times, 1), _FEWEST_BUCKETS), BUCKETS)


def bucket_of(unit: Hashes, buckets: int) -> Ints:
    # The highest bits decide who is in the training sample, so the lowest are used here.
    return (unit % np.uint64(buckets)).astype(np.intp)


@dataclass(frozen=True)
class Membership:
    """How some subjects count towards one group. Those outside it have no weight."""

    unit: Hashes
    weight: Floats
    variance_weight: Floats  # what a score is multiplied by before it is squared
    clustered: bool
    instrument_weight: Floats
    large_cluster: int  # A cluster with more members than this is corrected for its leverage.
    buckets: int

    @cached_property
    def clusters(self) -> Hashes:
        """The clusters that have members here, in sorted order."""
        return np.unique(self.unit[self.weight > 0])

    @cached_property
    def cluster_index(self) -> Ints:
        return np.minimum(np.searchsorted(self.clusters, self.unit), len(self.clusters) - 1)

    @cached_property
    def bucket(self) -> Ints:
        return bucket_of(self.unit, self.buckets)

    @cached_property
    def cluster_sizes(self) -> dict[str, Floats]:
        """Sums by cluster. That called "largeness" exceeds 1 in a large one."""
        by_subject = {
            "weight": self.weight,
            "information": self.weight * self.instrument_weight**2,
            "largeness": (self.weight > 0) / (self.large_cluster + 0.5),
        }
        rows = self.weight > 0
        index, count = self.cluster_index[rows], len(self.clusters)
        return {name: sum_by(index, values[rows], count) for name, values in by_subject.items()}


class MomentsAccumulator:
    """Adds up one group's `moments`, a chunk of subjects at a time.

    The first `bucketed` scores are also summed by bucket. A bootstrap replicate wants `totals_only`.
    """

    def __init__(
        self, members: Membership, scores: int, times: int, bucketed: int = 0, totals_only: bool = False
    ) -> None:
        self._members, self._totals_only = members, totals_only
        clusters = None
        if members.clustered and not totals_only:
            no_scores = np.zeros((len(members.clusters), scores * times))
            clusters = KeyedSums(members.clusters, {"scores": no_scores, **members.cluster_sizes})
        self.moments = Moments(
            totals=np.zeros((scores, times)),
            upper_products=np.zeros((scores, scores, times)),
            buckets=np.zeros((members.buckets, 0 if totals_only else bucketed, times)),
            units=0 if clusters else int(np.count_nonzero(members.weight)),
            sizes=ClusterSizes(),
            open_clusters=clusters,
        )

    def add(self, rows: slice, scores: Floats) -> None:
        """Add the `scores` of some `rows` of the subjects, given as subjects x scores x times."""
        members, moments, totals = self._members, self.moments, self.moments.totals
        totals += (members.weight[rows] @ scores.reshape(len(scores), -1)).reshape(totals.shape)
        if moments.open_clusters:
            by_cluster = moments.open_clusters.sums["scores"].reshape(-1, *totals.shape)
            add_by_index(members.cluster_index[rows], members.variance_weight[rows], scores, by_cluster)
        elif not self._totals_only:
            add_by_index(members.bucket[rows], members.variance_weight[rows], scores, moments.buckets)
            _add_products(members.variance_weight[rows], scores, moments.upper_products)


@compiled
def _add_products(weight: Floats, scores: Floats, products: Floats) -> None:
    """Add to the upper triangle. It takes four rows at a time, since a store costs more than a product."""
    rows = np.flatnonzero(weight)
    padding = -len(rows) % 4
    squared_weight = np.append(weight[rows] ** 2, np.zeros(padding))
    rows = np.append(rows, np.zeros(padding, np.intp))
    for first in range(0, len(rows), 4):
        a, b, c, d = rows[first : first + 4]
        wa, wb, wc, wd = squared_weight[first : first + 4]
        for one in range(products.shape[0]):
            for other in range(one, products.shape[0]):
                for time in range(products.shape[2]):
                    products[one, other, time] += (
                        wa * scores[a, one, time] * scores[a, other, time]
                        + wb * scores[b, one, time] * scores[b, other, time]
                        + wc * scores[c, one, time] * scores[c, other, time]
                        + wd * scores[d, one, time] * scores[d, other, time]
                    )
