"""Turns a provider into an instrument that is a number: Kolesar's (2013) leave-one-out jackknife.

    Z = (mean treatment of the others at the subject's provider) - (that of the others in the stratum)

Where a provider serves several strata, the second mean is of the uptake of the others' providers, which is
the same thing where it serves only one. The others are those outside the subject's cluster, unless that
leaves nobody at the provider or in the stratum. Each treatment has first been adjusted for case mix.

A *cell* is the subjects who share a provider, a stratum and a cluster. All that is needed is sums by cell.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ivsurv.estimators.arrays import Flags, Floats, Hashes, Ints, divide, multiples, round_step, sum_by
from ivsurv.estimators.settings import FEWEST_CLUSTERS

from ..describe.description import Providers
from ..frame import treatment_column, weights_of
from ..values.hashing import combine_hashes

ALONE = "the only subject of a provider"
UNCOMPARED = "in a stratum with only one provider"
_KEYS = ["provider", "stratum", "cluster"]
_MOST_BINS = 25


def _keys_of(partition: pd.DataFrame) -> dict[str, Hashes]:
    absent = np.zeros(len(partition), np.uint64)
    return {name: partition[name].to_numpy() if name in partition else absent for name in _KEYS}


def sum_cells(partition: pd.DataFrame, adjusted: Floats) -> pd.DataFrame:
    """Return each cell's keys, subjects and weight, and its weighted treatment, `adjusted` and as it is."""
    keys, weight = _keys_of(partition), weights_of(partition)
    rows = {
        **keys,
        "subjects": np.ones(len(weight)),
        "weight": weight,
        "treated": weight * adjusted,
        "unadjusted": weight * partition[treatment_column(partition)].to_numpy(),
    }
    return add_cells([pd.DataFrame(rows, combine_hashes(list(keys.values())))])


def add_cells(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Add tables of cells. The index is a hash of the keys, in sorted order."""
    cells, first, row = np.unique(np.concatenate([each.index for each in tables]), True, True)

    def column(name: str) -> np.ndarray:
        values = np.concatenate([each[name] for each in tables])
        return values[first] if name in _KEYS else sum_by(row, values, len(cells))

    return pd.DataFrame({name: column(str(name)) for name in tables[0]}, cells, copy=False)


class _Grouping:
    """Groups the cells by some of their keys."""

    def __init__(self, cells: pd.DataFrame, *keys: str) -> None:
        self.group: Ints = pd.factorize(combine_hashes([cells[key].to_numpy() for key in keys]))[0]
        self.first: Ints = np.unique(self.group, return_index=True)[1]

    def total(self, values: "Floats | pd.Series[float]") -> Floats:
        """Return for each cell the total over its group."""
        return sum_by(self.group, np.asarray(values), len(self.first))[self.group]


@dataclass(frozen=True)
class Jackknife:
    """For each cell that is analysed, the sums from which its subjects' instrument follows."""

    cells: Hashes  # in sorted order
    provider_weight: Floats
    provider_treated: Floats
    stratum_weight: Floats
    others_weight: Floats  # of the stratum's subjects at other providers
    others_uptake: Floats  # the mean uptake of their providers
    without_cluster: Floats  # the instrument if the whole cluster is left out, or NaN if only the subject is
    unit: Hashes | None  # the independent unit, unless the providers are taken as fixed

    def instrument(self, cell: Ints, weight: Floats, treatment: Floats) -> Floats:
        own = divide(self.provider_treated[cell] - weight * treatment, self.provider_weight[cell] - weight)
        share_elsewhere = self.others_weight[cell] / (self.stratum_weight[cell] - weight)
        without_subject = share_elsewhere * (own - self.others_uptake[cell])
        return np.where(np.isnan(self.without_cluster[cell]), without_subject, self.without_cluster[cell])

    def find(self, partition: pd.DataFrame) -> tuple[Ints, Flags]:
        """Return each subject's cell, and whether it is analysed."""
        hashes = combine_hashes(list(_keys_of(partition).values()))
        cell = np.searchsorted(self.cells, hashes)
        return cell, self.cells.take(cell, mode="clip") == hashes


@dataclass(frozen=True)
class ProviderSummary:
    excluded: dict[str, int]  # subjects by reason
    providers: Providers | None  # None if no provider is left
    lie_within_clusters: bool


def solve_jackknife(cells: pd.DataFrame, clustered: bool, fixed: bool) -> tuple[Jackknife, ProviderSummary]:
    """Return what gives every subject's instrument, from the `cells` of the whole cohort."""
    cells, excluded = _comparable(cells)
    provider, stratum = _Grouping(cells, "provider"), _Grouping(cells, "stratum")
    weight, provider_weight = cells["weight"].to_numpy(), provider.total(cells["weight"])
    provider_treated, stratum_weight = provider.total(cells["treated"]), stratum.total(weight)
    uptake = provider_treated / provider_weight
    own_weight = _Grouping(cells, "provider", "stratum").total(weight)
    others_weight = stratum_weight - own_weight
    others_uptake = (stratum.total(weight * uptake) - own_weight * uptake) / others_weight
    without_cluster, lie_within_clusters = np.full(len(cells), np.nan), False
    if clustered:
        without_cluster = _without_cluster(cells, provider, stratum, own_weight)
        lie_within_clusters = len(_Grouping(cells, "provider", "cluster").first) == len(provider.first)
    sums = provider_weight, provider_treated, stratum_weight, others_weight, others_uptake, without_cluster
    sizes = provider.total(cells["subjects"])[provider.first]
    unit = None if fixed or len(sizes) < FEWEST_CLUSTERS else _units(cells, provider, clustered)
    unadjusted = (provider.total(cells["unadjusted"]) / provider_weight)[provider.first]
    described = _describe(sizes, unadjusted, unit is not None) if len(cells) else None
    summary = ProviderSummary(excluded, described, lie_within_clusters)
    return Jackknife(cells.index.to_numpy(), *sums, unit), summary


def _units(cells: pd.DataFrame, provider: _Grouping, clustered: bool) -> Hashes:
    """A provider is a unit, but those who have most of their subjects in the same cluster are one together.

    A cluster that is spread thinly over providers adds nothing to the variance, since their preferences are
    independent of each other.
    """
    unit = cells["provider"].to_numpy()[provider.first]
    if clustered:
        subjects = cells["subjects"]
        is_main = 2 * _Grouping(cells, "provider", "cluster").total(subjects) > provider.total(subjects)
        unit[provider.group[is_main]] = combine_hashes([cells["cluster"].to_numpy()[is_main]])
    return unit[provider.group]


def _comparable(cells: pd.DataFrame) -> tuple[pd.DataFrame, dict[str, int]]:
    """Leave out the subjects who have no instrument. Doing so may leave others without one."""
    excluded = dict.fromkeys((ALONE, UNCOMPARED), 0)
    while len(cells):
        subjects = cells["subjects"].to_numpy()
        reason, lacks = ALONE, _Grouping(cells, "provider").total(subjects) == 1
        if not lacks.any():
            at_provider = _Grouping(cells, "provider", "stratum").total(subjects)
            reason, lacks = UNCOMPARED, at_provider == _Grouping(cells, "stratum").total(subjects)
        if not lacks.any():
            break
        excluded[reason] += round(subjects[lacks].sum())
        cells = cells[~lacks]
    return cells, {reason: count for reason, count in excluded.items() if count}


def _without_cluster(
    cells: pd.DataFrame, provider: _Grouping, stratum: _Grouping, own_weight: Floats
) -> Floats:
    subjects, weight, treated = (cells[name].to_numpy() for name in ("subjects", "weight", "treated"))
    at_provider, in_stratum = _Grouping(cells, "provider", "cluster"), _Grouping(cells, "stratum", "cluster")

    def outside(whole: _Grouping, cluster: _Grouping, values: Floats) -> Floats:
        return whole.total(values) - cluster.total(values)

    has_others = outside(provider, at_provider, subjects) > 0
    uptake = provider.total(treated) / provider.total(weight)
    own = divide(outside(provider, at_provider, treated), has_others * outside(provider, at_provider, weight))
    # Each provider that the cluster touches has fewer subjects in the stratum without it, and another uptake.
    lost = in_stratum.total(own_weight * uptake - (own_weight - weight) * own)
    of_stratum = divide(stratum.total(weight * uptake) - lost, outside(stratum, in_stratum, weight))
    return np.where(has_others & (outside(stratum, in_stratum, subjects) > 0), own - of_stratum, np.nan)


def _describe(sizes: Floats, uptake: Floats, are_units: bool) -> Providers:
    """The histogram has round edges, so that it gives no provider's own uptake."""
    step = round_step((float(np.ptp(uptake)) or 1.0) / _MOST_BINS)
    # The small addition keeps an uptake that is on an edge from falling to either side by rounding error.
    position = np.floor(uptake / step + 1e-9).astype(int)
    # The last bin holds its upper edge, so that no bin lies above 100%.
    last = max(math.ceil(uptake.max() / step - 1e-9) - 1, position.min())
    position = np.minimum(position, last)
    return Providers(
        count=len(sizes),
        are_units=are_units,
        is_adjusted=True,
        uptake_edges=multiples(step, range(position.min(), position.max() + 2)).tolist(),
        subjects_by_uptake=np.bincount(position - position.min(), sizes).tolist(),
    )


def with_instrument(partition: pd.DataFrame, adjusted: Floats, jackknife: Jackknife) -> pd.DataFrame:
    """Return the subjects who are analysed, with their instrument."""
    cell, is_analysed = jackknife.find(partition)
    if not is_analysed.all():
        partition, cell = partition[is_analysed].reset_index(drop=True), cell[is_analysed]
    instrument = jackknife.instrument(cell, weights_of(partition), adjusted[is_analysed])
    partition = partition.assign(instrument=instrument)
    return partition if jackknife.unit is None else partition.assign(unit=jackknife.unit[cell])


def count_analysed(partition: pd.DataFrame, jackknife: Jackknife) -> int:
    return int(jackknife.find(partition)[1].sum())
