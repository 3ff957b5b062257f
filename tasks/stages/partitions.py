"""The cohort's partitions as the statistics take them: as records, and then as batches of folds."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, Literal, NamedTuple

import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask.delayed import Delayed
from dask.sizeof import sizeof

from ivsurv.estimators.arrays import Flags
from ivsurv.estimators.data.random_numbers import SLICES, rehash
from ivsurv.estimators.data.records import Records
from ivsurv.estimators.data.sample import Sample, SampledRecords
from ivsurv.estimators.data.subjects import SubjectData
from ivsurv.estimators.nuisance.models import TrainingData
from ivsurv.estimators.plan import Plan
from ivsurv.estimators.settings import Settings
from ivsurv.estimators.sums.batch_sums import FoldData

from ..cohort.frame import (
    analysed_columns,
    covariate_column,
    kept_frame,
    treatment_column,
    unit_column,
    weights_of,
)
from ..cohort.read.partitions import PARTITIONS_IN_MEMORY
from ..options.roles import ROLES
from ..runtime.graph import OBJECTS, map_frame
from ..runtime.runner import Runner

# A table of sums by cluster or stratum may have as many numbers as a partition of so many columns.
_COLUMNS_OF_A_TABLE = 16
_COMPONENTS = 10
# The declared columns for which `Records` has no field of their own.
_OPTIONAL = {role.stored_as for role in ROLES.values() if role.stored_as} - {
    *Records.__annotations__,
    "cluster",
    "probability",
}


def as_records(frame: dd.DataFrame, settings: Delayed) -> dd.DataFrame:
    """Return the frame with each partition as `Records`. Dask fuses this with the pass that follows."""
    return map_frame(frame, records_of, settings, meta=OBJECTS)


def records_of(partition: pd.DataFrame, settings: Settings) -> Records:
    columns = analysed_columns(partition)
    covariates = [columns[covariate_column(index)] for index in range(len(settings.variables))]
    if "probability" in columns:
        covariates.append(columns["probability"])
    if settings.delayed_entry:
        covariates.append(columns["entry"])
    key, treatment = columns["key"], columns[treatment_column(partition)]
    optional = {name: columns[name] for name in _OPTIONAL if name in columns}
    if settings.models_the_effect and "start" not in optional:
        optional["start"] = np.where(treatment != 0, 0.0, np.nan)
    if "start" in optional:  # Then nobody is treated at baseline.
        optional["received"], treatment = treatment.astype(float), np.zeros_like(treatment)
    return Records(
        covariates=covariates,
        instrument=columns["instrument"],
        treatment=treatment,
        time=columns["time"],
        status=columns["status"],
        weight=weights_of(partition),
        key=key,
        unit=columns.get(unit_column(partition), key),
        stratum=columns.get("stratum", key),
        optional=optional,
    )


@dataclass(frozen=True)
class ShufflePlan:
    """How clusters and strata are laid out in the partitions.

    If there are few, their sums are added across partitions. If there are many, a shuffle brings each one's
    subjects together, and a partition is then scored in `slices` whose sums are small enough to hold.
    """

    column: Literal["cluster", "stratum"] | None = None  # what the frame is shuffled on
    slices: int = 1
    has_whole_clusters: bool = False  # whether each cluster lies within one slice
    has_whole_strata: bool = False
    spans_folds: bool = False  # whether what is kept whole has subjects in several folds

    @classmethod
    def of(cls, plan: Plan, partitions: int, partition_rows: int) -> "ShufflePlan":
        settings, times, splits_clusters = plan.settings, len(plan.times), plan.models.layout.splits_clusters
        grouping = settings.grouping
        breakdowns = 1 + len(settings.subgroup_variables) + len(settings.modifier_variables)
        sums_of_each = _COMPONENTS * times * len(settings.estimators) * breakdowns
        # These are the sizes of the two tables of sums, relative to the largest that is allowed.
        of_clusters, of_strata = (
            (count or 0) * sums_of_each / (_COLUMNS_OF_A_TABLE * partition_rows)
            for count in (grouping.clusters, grouping.strata)
        )
        scored_together = of_clusters if splits_clusters else of_clusters / settings.folds_used
        slices = math.ceil(max(scored_together, of_strata) / partitions)
        # The correction of a factor's levels takes each stratum's mean from the residuals that it sums.
        centres_levels = any(
            model.is_within_strata and model.features.factors for model in plan.models.nuisances.values()
        )
        if (of_strata > 1 or centres_levels) and not grouping.strata_within_clusters:
            return cls(
                "stratum", slices, grouping.units_within_strata, has_whole_strata=True, spans_folds=True
            )
        # With strata, clusters are always kept whole, since a stratum's are counted as they are seen.
        if of_clusters > 1 or (grouping.clusters and grouping.strata):
            has_whole_strata = grouping.strata_within_clusters
            return cls("cluster", slices, True, has_whole_strata, has_whole_strata or splits_clusters)
        return cls()

    def apply(self, frame: dd.DataFrame, runner: Runner) -> dd.DataFrame:
        if self.column is None or frame.npartitions == 1:
            return frame
        column = unit_column(frame) if self.column == "cluster" else self.column
        shuffled = frame.shuffle(column, ignore_index=True, shuffle_method="tasks")
        return kept_frame(shuffled.to_delayed(), frame.npartitions > PARTITIONS_IN_MEMORY, runner)


class FoldSelection(NamedTuple):
    """The subjects of a partition who are scored together: one slice of some folds of one repeat."""

    repeat: int
    slice: int
    folds: Sequence[int]


@dataclass(frozen=True)
class ScoringBatch:
    """What one task scores. Iterating gives the `FoldData` of one selection at a time, which saves memory."""

    records: Records
    plan: Plan
    shuffle: ShufflePlan
    selections: Sequence[FoldSelection]

    def __iter__(self) -> Iterator[FoldData]:
        layout = self.plan.models.layout
        for selection in self.selections:
            by_fold = {
                fold: layout.discretise(self.records.where(in_fold)).sorted_by_pattern()
                for fold, in_fold in self.members(selection)
            }
            yield FoldData(selection.repeat, by_fold)

    def members(self, selection: FoldSelection) -> Iterator[tuple[int, Flags]]:
        """Yield each fold of the selection that has subjects here, and flag those subjects."""
        records = self.records
        fold_of_subject = self.plan.models.layout.fold_of(records, selection.repeat)
        if self.shuffle.slices > 1:
            kept_whole = records.unit if self.shuffle.column == "cluster" else records.stratum
            slice_of_subject = rehash(kept_whole, SLICES) % np.uint64(self.shuffle.slices)
            fold_of_subject[slice_of_subject != selection.slice] = -1
        for fold in selection.folds:
            if (in_fold := fold_of_subject == fold).any():
                yield fold, in_fold


def fold_selections(shuffle: ShufflePlan, settings: Settings, in_memory: bool) -> list[FoldSelection]:
    """Divide a partition's subjects. If the cohort stays `in_memory`, each fold is alone if it can be."""
    folds = range(settings.folds_used)
    together = [[fold] for fold in folds] if in_memory and not shuffle.spans_folds else [list(folds)]
    return [
        FoldSelection(*each)
        for each in product(range(settings.repeats_used), range(shuffle.slices), together)
    ]


def whole_batch(partition: pd.DataFrame, plan: Plan, shuffle: ShufflePlan) -> ScoringBatch:
    selections = fold_selections(shuffle, plan.settings, in_memory=False)
    return ScoringBatch(records_of(partition, plan.settings), plan, shuffle, selections)


def small_batch(
    partition: pd.DataFrame, plan: Plan, shuffle: ShufflePlan, selection: FoldSelection
) -> list[FoldData]:
    """Return a batch that is ready to be scored, for a cohort small enough to be held in that form."""
    return list(ScoringBatch(records_of(partition, plan.settings), plan, shuffle, [selection]))


def _bytes(value: Any) -> int:
    if isinstance(value, dict):
        return _bytes(list(value.values()))
    if isinstance(value, list):
        return sum(map(_bytes, value))
    return getattr(value, "nbytes", 0) or _bytes(getattr(value, "__dict__", {}))


# Dask decides what to move and what to spill by these sizes.
sizeof.register((Records, SampledRecords, Sample, SubjectData, ScoringBatch, TrainingData), _bytes)
