"""What the counts say about follow-up: which times can be estimated, and how many subjects they rest on."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Flags, Floats, Ints, divide
from ..diagnostics import SubgroupSize
from ..notes import Note
from ..settings import Estimator, Settings
from .at_risk import kaplan_meier
from .counts import CohortCounts
from .grid import Timeline, is_before
from .records import CENSORED, COMPETING, EVENT
from .small_cells import SmallCells
from .support import ARM_AXIS, TREATMENT_AXIS, is_supported


@dataclass(frozen=True)
class FollowUp:
    """What inference needs to know of follow-up. Each array's last axis is the requested times."""

    support: dict[tuple[str, str], Ints]  # the notes, by estimator and group
    last_interval: int  # of the last time that any estimator can support in any group
    at_risk: Floats  # arms x times
    arm_sizes: Floats
    subgroup_sizes: dict[str, SubgroupSize]
    events: Floats  # of any cause, up to each time
    censored: int
    primary: int | None  # the index of `primary_time` among the times
    well_followed: Flags
    small_cells: dict[str, SmallCells]  # by group, and empty without `min_cell`
    late_censoring_excess: float

    def notes(self, estimator: Estimator, group: str) -> Ints:
        """Return the `Note` for each time, which is 0 where follow-up supports the estimate in full."""
        return self.support[estimator.name, group]


def describe_follow_up(
    counts: CohortCounts, timeline: Timeline, last_event: float, settings: Settings
) -> FollowUp:
    """Judge every requested time, for every estimator and group. `last_event` is a time."""
    intervals, tables = timeline.intervals, counts.life_tables(timeline, settings.groups)
    after_last_event = ~is_before(timeline.times, np.array(last_event), timeline.last_time)
    support, last_interval = {}, 0
    for estimator in settings.all_estimators:
        for group, table in tables.items():
            notes = (table if estimator.uses_instrument else table.as_treated()).judge(intervals)
            last_interval = int(intervals[is_supported(notes)].max(initial=last_interval))
            if estimator.censoring == "nonignorable":
                # These learn from observed events alone, and would put everyone's survival at exactly 0.
                notes = np.where(is_supported(notes) & after_last_event, Note.NO_LATER_EVENT, notes)
            support[estimator.name, group] = notes

    small_cells = {}
    if least := settings.min_cell:
        by_kind = [counts.subjects[..., EVENT, :], counts.subjects[..., COMPETING, :]]
        if counts.entries:  # What comes before the origin is in no estimate.
            by_kind = [each * (np.arange(each.shape[-1]) > 0) for each in by_kind]
        if counts.until_start:
            by_kind.append(counts.until_start.subjects[..., EVENT, :])
        for (group, table), *own in zip(tables.items(), *by_kind, strict=True):
            small_cells[group] = SmallCells.of(table, own, intervals, timeline.primary, least)
    everyone, exits = tables["all"], counts.weighted_exits
    return FollowUp(
        support=support,
        last_interval=last_interval,
        at_risk=everyone.at_risk.sum(axis=TREATMENT_AXIS),
        arm_sizes=everyone.at_start(),
        subgroup_sizes={
            group: {"subjects": int(subjects.sum()), "events": int(subjects[..., EVENT, :].sum())}
            for group, subjects in zip(settings.groups[1:], counts.subjects[1:], strict=True)
        },
        events=np.cumsum(everyone.events.sum(axis=(ARM_AXIS, TREATMENT_AXIS)))[intervals],
        censored=int(everyone.censorings.sum()),
        primary=timeline.primary,
        well_followed=everyone.well_followed(intervals),
        small_cells=small_cells,
        late_censoring_excess=_late_censoring_excess(exits[EVENT] + exits[COMPETING], exits[CENSORED]),
    )


def _late_censoring_excess(events: Floats, censorings: Floats) -> float:
    """Return the share of the censorings, less that of the events, that comes with the last tenth of events.

    If being censored said nothing of the event time, as the estimator `if` assumes, it would be 0 or less.
    """
    late = np.cumsum(events) >= 0.9 * events.sum()
    return float(divide(censorings[late].sum(), censorings.sum()) - events[late].sum() / events.sum())


@dataclass(frozen=True)
class ScoredTimes:
    """What scoring needs to know of time. The grid stops at the last time that has an estimate."""

    times: Floats
    intervals: Ints  # each time's index in `grid`; a time beyond it is given the last
    grid: Floats
    event_offsets: Floats  # how far into each interval its events fall, on average
    uncensored: Floats  # the Kaplan-Meier probability of being uncensored on entering each interval
    has_events_at_0: bool

    @classmethod
    def of(cls, counts: CohortCounts, timeline: Timeline, last_interval: int) -> "ScoredTimes":
        grid, exits, scored = timeline.grid, counts.weighted_exits, slice(last_interval + 1)
        events = exits[EVENT] + exits[COMPETING]
        mean_event_time = np.where(events > 0, divide(counts.event_times, events), grid)
        return cls(
            times=timeline.times,
            intervals=np.minimum(timeline.intervals, last_interval),
            grid=grid[scored],
            event_offsets=(mean_event_time - np.append(0.0, grid[:-1]))[scored],
            uncensored=kaplan_meier(events, exits[CENSORED]).uncensored[scored],
            has_events_at_0=bool(exits[EVENT, 0]),
        )
