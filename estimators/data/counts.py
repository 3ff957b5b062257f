"""What is counted over every subject before any model is fitted. The counts of partitions add up."""

import math
from dataclasses import dataclass

import numpy as np

from ..arrays import Flags, Floats, Ints, divide, sum_by
from ..settings import Settings
from .at_risk import at_risk
from .folds import GridAndFolds
from .grid import Timeline, is_before, place_on_grid
from .records import CENSORED, COMPETING, EVENT, STATUSES, Records
from .support import ARM_AXIS, TREATMENT_AXIS, DelayedLifeTable, LifeTable

_TREATMENTS = 2


@dataclass(frozen=True)
class InstrumentByLevel:
    """For each level of a covariate: its subjects, and the sums of their instrument and of its square."""

    subjects: Floats
    sums: Floats
    squares: Floats

    @classmethod
    def of(cls, level: Ints, instrument: Floats, levels: int) -> "InstrumentByLevel":
        return cls(*(sum_by(level, instrument**power, levels) for power in range(3)))

    @property
    def varies(self) -> Flags:
        """Flag the levels in which the instrument has more than one value."""
        return self.squares - divide(self.sums, self.subjects) * self.sums > 1e-12 * self.squares


@dataclass(frozen=True)
class CohortCounts:
    """The groups are those of `Settings.groups`.

    An instrument that is a number puts everyone in the first arm, and a dose everyone in the first treatment.
    """

    subjects: Floats  # groups x arms x treatments x statuses x intervals, by the interval of exit
    weighted: Floats  # arms x treatments x statuses x intervals, for the whole cohort and with weights
    arm_weights: Floats  # groups x arms
    last_reached: Floats  # groups x arms x treatments x the last point of the grid that a subject reaches
    event_times: Floats  # the weighted sum of the times of the events in each interval
    levels: dict[int, InstrumentByLevel]  # for each categorical covariate
    until_start: "CohortCounts | None"  # the same for `Records.until_start`, if treatment begins late
    entries: "CohortCounts | None" = None  # with delayed entry, the same for the times of entry

    @property
    def exits(self) -> Floats:
        """The number of subjects in the whole cohort, as statuses x intervals."""
        return self.subjects[0].sum(axis=(ARM_AXIS, TREATMENT_AXIS))

    @property
    def weighted_exits(self) -> Floats:
        """The weight of the subjects in the whole cohort, as statuses x intervals."""
        return self.weighted.sum(axis=(ARM_AXIS, TREATMENT_AXIS))

    @property
    def compliance_table(self) -> Floats:
        """The weight of the subjects in the whole cohort, as arms x treatments."""
        return self.weighted.sum(axis=(-2, -1))

    def life_tables(self, timeline: Timeline, groups: list[str]) -> dict[str, LifeTable]:
        """Return the life table of each group, in which events of every cause count alike."""
        events = self.subjects[..., EVENT, :] + self.subjects[..., COMPETING, :]
        censorings = self.subjects[..., CENSORED, :]
        by_point = at_risk(self.last_reached)
        if self.entries is None:
            at_times = np.where(timeline.within_follow_up, by_point[..., timeline.intervals], 0)
            return dict(zip(groups, map(LifeTable, events, censorings, at_times), strict=True))
        entries = self.entries.subjects[..., EVENT, :]
        # Whoever enters at a point is at risk only after it. The origin has those who go on from it.
        by_point = by_point - at_risk(self.entries.last_reached)
        by_point[..., 0] = entries[..., 0] - events[..., 0] - censorings[..., 0]
        at_times = np.where(timeline.within_follow_up, by_point[..., timeline.intervals], 0)
        return dict(zip(groups, map(DelayedLifeTable, events, censorings, at_times, by_point), strict=True))


def count_cohort(records: Records, layout: GridAndFolds, settings: Settings) -> CohortCounts:
    """Count the subjects of one partition."""
    grid, weight = layout.grid, records.weight / layout.weight_unit
    arms, cell = 1, np.zeros(len(records), np.intp)
    if settings.binary_treatment:
        cell = records.treatment.astype(np.intp)
    if settings.binary_instrument:
        arms, cell = 2, _TREATMENTS * records.instrument.astype(np.intp) + cell
    levels = {index: len(each.levels) for index, each in enumerate(settings.variables) if each.levels}
    codes = {index: records.covariates[index].astype(np.intp) for index in levels}

    def count_by_group(position: Ints, *last_axes: int, weight: Floats | None = None) -> Floats:
        size = arms * _TREATMENTS * math.prod(last_axes)
        tables = [np.bincount(position, weight, size)]
        for index in settings.subgroup_variables:
            tables.append(np.bincount(codes[index] * size + position, weight, levels[index] * size))
        return np.concatenate(tables, dtype=float).reshape(-1, arms, _TREATMENTS, *last_axes)

    interval = place_on_grid(grid, records.time, records.status)
    reached = np.where(is_before(records.time, grid[interval], grid[-1]), interval - 1, interval)
    exit_position = (cell * STATUSES + records.status) * len(grid) + interval
    shape = (arms, _TREATMENTS, STATUSES, len(grid))
    weighted_event_time = np.where(records.status == CENSORED, 0.0, records.time * weight)
    return CohortCounts(
        subjects=count_by_group(exit_position, STATUSES, len(grid)),
        weighted=sum_by(exit_position, weight, math.prod(shape)).reshape(shape),
        arm_weights=count_by_group(cell, weight=weight).sum(axis=-1),
        last_reached=count_by_group(cell * len(grid) + reached, len(grid)),
        event_times=sum_by(interval, weighted_event_time, len(grid)),
        levels={
            index: InstrumentByLevel.of(codes[index], records.instrument, levels[index]) for index in levels
        },
        until_start=None if records.start is None else count_cohort(records.until_start(), layout, settings),
    )
