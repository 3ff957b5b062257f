"""The time scale of a cohort with delayed entry, such as age.

The nuisance models work on the time since entry, and take the time of entry as a covariate. Only the effect,
and the counts that say which times it can be given for, are on this scale.
"""

from dataclasses import replace

import numpy as np

from ..arrays import Floats, multiples, round_step
from ..settings import Settings
from .counts import CohortCounts, count_cohort
from .folds import GridAndFolds
from .grid import Timeline, internal_grid, timeline_on
from .records import EVENT, Records

# The curves start once the risk set has this share of its largest size, and so many subjects.
_SOUND_SHARE, _SOUND_SUBJECTS = 0.02, 100
_STEPS_TO_THE_ORIGIN, _DEFAULT_TIMES, _LAST_SHARE = 200, 40, 0.05


def delayed_timeline(sample: Records, settings: Settings) -> Timeline:
    """Return the timeline, whose first point is the origin of the curves. `sample` is a random one."""
    entries, exits = np.sort(sample.entry), np.sort(sample.entry + sample.time)

    def at_risk_after(times: Floats) -> Floats:
        return 1.0 * (
            np.searchsorted(entries, times * (1 + 1e-9), "right") - np.searchsorted(exits, times, "right")
        )

    def round_times(first: float, count: int) -> Floats:
        step = round_step((exits[-1] - first) / count)
        return multiples(step, range(int(first // step), int(exits[-1] // step) + 1))

    # A round origin is no subject's own time of entry.
    candidates = round_times(entries[0], _STEPS_TO_THE_ORIGIN)
    sizes = at_risk_after(candidates)
    sound = max(_SOUND_SHARE * sizes.max(), min(_SOUND_SUBJECTS, sizes.max() / 2))
    origin = candidates[np.flatnonzero(sizes[: sizes.argmax()] < sound).max(initial=-1) + 1]
    internal = origin + internal_grid(exits[exits > origin] - origin, exact=False)
    times = round_times(origin, _DEFAULT_TIMES)
    last = candidates[sizes >= _LAST_SHARE * sizes.max()][-1]
    return timeline_on(
        internal, times[(times > origin) & (times <= max(last, times[times > origin][0]))], settings
    )


def count_with_entries(
    records: Records, layout: GridAndFolds, timeline: Timeline, settings: Settings
) -> CohortCounts:
    """Count one partition's exits and entries on the time scale."""
    layout, last = replace(layout, grid=timeline.grid), timeline.grid[-1]
    exits, entries = (
        replace(records, time=np.minimum(time, last), status=status, optional={})
        for time, status in (
            (np.maximum(records.entry + records.time, timeline.grid[0]), records.status),
            (np.maximum(records.entry, timeline.grid[0]), np.full_like(records.status, EVENT)),
        )
    )
    return replace(count_cohort(exits, layout, settings), entries=count_cohort(entries, layout, settings))
