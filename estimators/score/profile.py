"""Who the compliers are: mean(X Q) / mean Q beside mean X, for each number and each level."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ..arrays import Floats, sum_by
from ..data.keyed import Keyed
from ..data.subjects import Piece
from ..settings import Variable
from .sums import Members, RatioSums


@dataclass(frozen=True)
class WhoComplies:
    """Sums with a column for each label of each variable, or the clusters' totals that they await."""

    sums: RatioSums | None
    clusters: Keyed | None = None  # the numerator of each label, then the denominator of each variable

    def closed(self, variables: tuple[Variable, ...]) -> "WhoComplies":
        if self.clusters is None:
            return self
        table, labels = self.clusters.values.tocsc(), _variable_of_label(variables)
        top, bottom = table[:, : len(labels)], table[:, len(labels) :].toarray()
        entries = top.tocoo()
        products = sum_by(entries.col, entries.data * bottom[entries.row, labels[entries.col]], len(labels))
        sums = top.sum(axis=0), bottom.sum(axis=0)[labels], (top * top).sum(axis=0), products
        return _unbucketed((*sums, (bottom**2).sum(axis=0)[labels]), len(bottom))


def _variable_of_label(variables: tuple[Variable, ...]) -> np.ndarray:
    return np.repeat(np.arange(len(variables)), [len(variable.labels) for variable in variables])


def profile_of(piece: Piece, variables: tuple[Variable, ...], members: Members, share: Floats) -> WhoComplies:
    """`share` is each subject's score for the part of the cohort that is described."""
    pattern, patterns, weighted = piece.subjects.pattern, len(piece.patterns), members.weight * share
    columns = zip(variables, piece.patterns.covariates, strict=False)
    if members.clustered:
        keys, cluster = members.numbering
        by_cluster = sparse.csr_array((weighted, (cluster, pattern)), (len(keys), patterns))
        tops, bottoms = [], []
        for variable, values in columns:
            entry, label = (
                (np.ones(patterns), values.astype(int))
                if variable.levels
                else (np.nan_to_num(values), np.zeros(patterns, int))
            )
            of_pattern = sparse.csr_array(
                (entry, label, np.arange(patterns + 1)), (patterns, len(variable.levels) or 1)
            )
            tops.append((by_cluster @ of_pattern)[:, : len(variable.labels)])
            bottoms.append(by_cluster @ ~np.isnan(values))
        table = sparse.hstack([*tops, sparse.csr_array(np.column_stack(bottoms))], format="csr")
        return WhoComplies(None, Keyed(keys, table))

    once, twice, sums = sum_by(pattern, weighted, patterns), sum_by(pattern, weighted**2, patterns), []
    for variable, values in columns:
        if variable.levels:
            first, second = (
                sum_by(values.astype(int), each, len(variable.levels))[: len(variable.labels)]
                for each in (once, twice)
            )
            sums.append(np.array(np.broadcast_arrays(first, once.sum(), second, second, twice.sum())))
            continue
        if not (known := ~np.isnan(values)).all():
            values = np.where(known, values, 0.0)
        own = once @ values, once.sum(where=known), twice @ values**2, twice @ values, twice.sum(where=known)
        sums.append(np.array(own)[:, None])
    return _unbucketed(np.hstack(sums), len(pattern))


def _unbucketed(sums: Any, units: int) -> WhoComplies:
    """From the sums of N, Q, N^2, N Q and Q^2."""
    top, bottom, top_squares, products, bottom_squares = sums
    count, none = np.array([units], float), np.zeros((0, 1))
    return WhoComplies(RatioSums(top, bottom, top_squares, products, bottom_squares, count, none, none))
