"""Which estimates would describe fewer subjects than `min_cell`, judged from counts."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Flags, Floats, Ints
from .support import TREATMENT_AXIS, LifeTable, kaplan_meier

_MANY = 10


def is_small(counts: Any, least: int) -> Any:
    """Flag the counts from 1 to `least` - 1. A count of zero describes nobody."""
    return (np.asarray(counts) > 0) & (np.asarray(counts) < least)


def subjects_in_words(count: float, least: int | None, estimated: bool = False) -> str:
    """Write a count for a warning, rounded to a multiple of `least` if `min_cell` has set that."""
    if least and count < least:
        return f"fewer than {least} subjects"
    if least:
        return f"about {least * round(count / least):,} subjects"
    return f"about {count:,.0f} subjects" if estimated else f"{count:,.0f} subjects"


@dataclass(frozen=True)
class SmallCells:
    """What must be withheld for one group. The noncompliers are its always-takers and its never-takers."""

    group: bool  # The group itself is too small, so that even its name is withheld.
    noncompliers: bool
    times: Flags
    noncompliers_times: Flags
    uncensored: Floats  # the probability of that at each time, in the arm where it is lower

    @classmethod
    def of(
        cls, table: LifeTable, by_kind: list[Floats], intervals: Ints, primary: int | None, least: int
    ) -> "SmallCells":
        """`by_kind` is like `table.events`, for each kind of event with a curve. `primary` is an index."""
        sizes = table.cell_sizes
        # Kinds x arms x treatments x times. The counts have the numbers at risk as a last row.
        events = np.cumsum(by_kind, axis=-1)[..., intervals]
        counts = np.array([*events, table.at_risk])
        small_arm = is_small(sizes.sum(axis=TREATMENT_AXIS), least).any()
        times = is_small(counts.sum(axis=2), least).any(axis=(0, 1)) | small_arm
        # Times that are a few events apart would show when single events occur, however they were rounded.
        so_far, last_shown = events.sum(axis=(1, 2)).T, np.zeros(len(by_kind))
        for time in np.flatnonzero(~times):
            steps = [so_far[time] - last_shown]
            if primary is not None and time < primary:
                steps.append(so_far[primary] - so_far[time])
            # Starts of treatment and competing events matter only while they are few.
            matters = (np.arange(len(by_kind)) == 0) | (so_far[time] < _MANY * least)
            if (is_small(steps, least) & matters).any():
                times[time] = True
            else:
                last_shown = so_far[time]
        noncompliers = bool(is_small(sizes, least).any())
        noncompliers_times = times | noncompliers | is_small(counts, least).any(axis=(0, 1, 2))
        arms = table.summed_over(TREATMENT_AXIS)
        uncensored = kaplan_meier(arms.events, arms.censorings).uncensored[:, intervals].min(axis=0)
        return cls(bool(is_small(sizes.sum(), least)), noncompliers, times, noncompliers_times, uncensored)
