"""Who the compliers are: mean(X Q) / mean Q beside mean X, for each numeric covariate and each level."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..arrays import Floats, sum_by
from ..data.keyed import KeyedSums
from ..data.subjects import SubjectData
from ..settings import Variable
from .moments import ClusterSizes, Membership, RatioSums


@dataclass(frozen=True)
class CovariateMeans:
    """Sums with a column for each label of each covariate, or the clusters' totals that will give them."""

    sums: RatioSums | None
    open_clusters: KeyedSums | None = None

    def with_clusters_closed(self, variables: tuple[Variable, ...]) -> "CovariateMeans":
        """Square the clusters' totals. Call this once no cluster has subjects who have not been added."""
        if self.open_clusters is None:
            return self
        # Clusters x labels, which is sparse, and clusters x covariates.
        numerators = self.open_clusters.sums["numerators"]
        denominators = self.open_clusters.sums["denominators"]
        variable = np.repeat(np.arange(len(variables)), [len(each.labels) for each in variables])
        entries = numerators.tocoo()
        products = entries.data * denominators[entries.row, variable[entries.col]]
        sums = [
            numerators.sum(axis=0),
            denominators.sum(axis=0)[variable],
            (numerators * numerators).sum(axis=0),
            sum_by(entries.col, products, len(variable)),
            (denominators**2).sum(axis=0)[variable],
        ]
        return _from_sums(np.array(sums), len(denominators))


def covariate_means(
    data: SubjectData, variables: tuple[Variable, ...], members: Membership, share: Floats
) -> CovariateMeans:
    """Sum over some subjects. `share` is each one's score for the part of the cohort that is described."""
    pattern, patterns, weighted = data.subjects.pattern, len(data.patterns), members.weight * share
    columns = list(zip(variables, data.patterns.covariates, strict=False))
    if members.clustered:
        shape = (len(members.clusters), patterns)
        by_cluster = sparse.csr_array((weighted, (members.cluster_index, pattern)), shape)
        numerators = [(by_cluster @ _by_label(*column))[:, : len(column[0].labels)] for column in columns]
        denominators = np.column_stack([by_cluster @ ~np.isnan(values) for _, values in columns])
        sums = {"numerators": sparse.hstack(numerators, format="csr"), "denominators": denominators}
        return CovariateMeans(None, KeyedSums(members.clusters, sums))
    totals, squares = sum_by(pattern, weighted, patterns), sum_by(pattern, weighted**2, patterns)
    return _from_sums(np.hstack([_sums_of(*column, totals, squares) for column in columns]), len(pattern))


def _by_label(variable: Variable, values: Floats) -> sparse.csr_array:
    """Return patterns x labels: the indicators of a category's levels, or a number that is 0 if missing."""
    rows = np.arange(len(values) + 1)
    if variable.levels:
        return sparse.csr_array(
            (np.ones(len(values)), values.astype(int), rows), (len(values), len(variable.levels))
        )
    return sparse.csr_array((np.nan_to_num(values), np.zeros(len(values), int), rows), (len(values), 1))


def _sums_of(variable: Variable, values: Floats, totals: Floats, squares: Floats) -> Floats:
    """Return the five sums for each label, given each pattern's total of the share and of its square."""
    if variable.levels:
        level_totals, level_squares = (
            sum_by(values.astype(int), each, len(variable.levels))[: len(variable.labels)]
            for each in (totals, squares)
        )
        sums = level_totals, totals.sum(), level_squares, level_squares, squares.sum()
        return np.array(np.broadcast_arrays(*sums))
    if not (known := ~np.isnan(values)).all():
        values = np.where(known, values, 0.0)
    return np.vstack(
        [
            totals @ values,
            totals.sum(where=known),
            squares @ values**2,
            squares @ values,
            squares.sum(where=known),
        ]
    )


def _from_sums(sums: Floats, units: int) -> CovariateMeans:
    """The rows of `sums` are the sums of N, Q, N^2, N Q and Q^2."""
    numerator, denominator, numerator_squares, products, denominator_squares = sums
    count, no_buckets = np.array([units], float), np.zeros((0, 1))
    return CovariateMeans(
        RatioSums(
            numerator,
            denominator,
            numerator_squares,
            products,
            denominator_squares,
            count,
            ClusterSizes(information=denominator[0], squared_information=denominator_squares[0]),
            no_buckets,
            no_buckets,
        )
    )
