"""The cohort's partitions as the statistics take them."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, Literal

import numpy as np
import pandas as pd
from dask.delayed import Delayed
from dask.sizeof import sizeof

from ivsurv.estimators.data.draws import SLICES, redraw
from ivsurv.estimators.data.records import Records
from ivsurv.estimators.data.sample import Drawn, Sample
from ivsurv.estimators.data.subjects import Piece
from ivsurv.estimators.nuisance.models import Material
from ivsurv.estimators.nuisance.plan import Plan
from ivsurv.estimators.settings import Settings

from ..cohort.prepared import PreparedCohort
from ..runtime.graph import defer

# A table of sums by cluster or stratum may have as many numbers as a partition of so many columns.
_COLUMNS_OF_A_TABLE = 16
_SCORES = 10


def records_of(partition: pd.DataFrame, settings: Settings) -> Records:
    columns = {name: column.to_numpy() for name, column in partition.items()}
    names = [f"x{index}" for index in range(len(settings.variables))] + ["probability"] * (
        "probability" in columns
    )
    key = columns["key"]
    return Records(
        [columns[name] for name in names],
        columns["instrument"],
        columns["treatment"],
        columns["time"],
        columns["status"],
        columns.get("weight", np.ones(len(key))),
        key,
        columns.get("cluster", key),
        columns.get("stratum", key),
    )


@dataclass(frozen=True)
class Spread:
    """How clusters and strata lie in the partitions.

    A few have their sums added across partitions. Many are each brought together by a shuffle, and a
    partition is then cut into `slices` whose sums are small enough to hold.
    """

    together: Literal["cluster", "stratum"] | None = None
    slices: int = 1
    whole_clusters: bool = False
    whole_strata: bool = False
    spans_folds: bool = False  # whether what is kept whole has subjects in several folds

    @classmethod
    def of(
        cls, settings: Settings, times: int, splits_clusters: bool, partitions: int, partition_rows: int
    ) -> "Spread":
        grouping = settings.grouping
        width = (
            _SCORES
            * times
            * len(settings.chosen)
            * (1 + len(settings.subgroup_variables) + len(settings.modifying))
        )
        clusters, strata = (
            (count or 0) * width / (_COLUMNS_OF_A_TABLE * partition_rows)
            for count in (grouping.clusters, grouping.strata)
        )
        slices = math.ceil(max(clusters / (1 if splits_clusters else settings.splits), strata) / partitions)
        if strata > 1 and not grouping.strata_within_clusters:
            return cls("stratum", slices, grouping.units_within_strata, True, True)
        # With strata too, since a stratum's clusters are counted as they are seen.
        if clusters > 1 or (settings.clustered and settings.stratified):
            whole_strata = grouping.strata_within_clusters
            return cls("cluster", slices, True, whole_strata, whole_strata or splits_clusters)
        return cls()

    def partitions(self, prepared: PreparedCohort) -> list[Delayed]:
        if self.together is None or len(prepared.partitions) == 1:
            return prepared.partitions
        return prepared.frame.shuffle(self.together, ignore_index=True, shuffle_method="tasks").to_delayed()


@dataclass(frozen=True)
class Cut:
    """Which of a partition's subjects are scored together: some folds of one repeat, in one slice."""

    repeat: int
    part: int
    folds: Sequence[int]


@dataclass(frozen=True)
class Share:
    """What one task scores. It gives each cut's repeat and pieces by fold, and cuts them only when asked."""

    records: Records
    plan: Plan
    spread: Spread
    cuts: Sequence[Cut]

    def __iter__(self) -> Iterator[tuple[int, dict[int, Piece]]]:
        records, placement = self.records, self.plan.placement
        for cut in self.cuts:
            fold = placement.fold_of(records, cut.repeat)
            if self.spread.slices > 1:
                together = records.unit if self.spread.together == "cluster" else records.stratum
                fold[redraw(together, SLICES) % np.uint64(self.spread.slices) != cut.part] = -1
            chosen = {each: own for each in cut.folds if (own := fold == each).any()}
            yield (
                cut.repeat,
                {each: placement.place(records.where(own)).by_pattern() for each, own in chosen.items()},
            )


def shares_of(
    records: Sequence[Delayed], plan: Delayed, spread: Spread, settings: Settings, held: bool
) -> list[Delayed]:
    """A task for each partition; or, for a cohort that is `held` on the workers, as many as there can be."""
    folds = range(settings.splits)
    together = [[fold] for fold in folds] if held and not spread.spans_folds else [list(folds)]
    cuts = [Cut(*each) for each in product(range(settings.rounds), range(spread.slices), together)]
    if not held:
        return [defer(Share, each, plan, spread, cuts) for each in records]
    return [defer(list, defer(Share, each, plan, spread, [cut])) for each in records for cut in cuts]


def _bytes(value: Any) -> int:
    if isinstance(value, list):
        return sum(map(_bytes, value))
    return getattr(value, "nbytes", 0) or sum(map(_bytes, getattr(value, "__dict__", {}).values()))


# Dask decides what to move and what to spill by these sizes.
sizeof.register((Records, Drawn, Sample, Piece, Share, Material), _bytes)
