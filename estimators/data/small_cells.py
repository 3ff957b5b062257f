"""Which estimates would describe fewer subjects than `min_cell`, judged from counts."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Flags, Floats, Ints, multiples, round_step
from .support import TREATMENT_AXIS, LifeTable, is_supported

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


def round_values_within(values: Floats, least: int, most: int) -> Floats:
    """Return up to about `most` values at round steps, none of which has under `least` subjects beyond it."""
    ordered = np.sort(values)
    lowest, highest = ordered[least - 1], ordered[-least]
    if lowest >= highest:
        return ordered[least - 1 : least if lowest == highest else 0]
    step = round_step((highest - lowest) / most)
    if (ordered == ordered.round()).all():
        step = max(step, 1.0)
    return multiples(step, range(math.ceil(lowest / step), math.floor(highest / step) + 1))


def times_to_show(so_far: Floats, is_eligible: Flags, primary: int | None, least: int) -> Flags:
    """Choose times that are at least `least` events apart. `so_far` is times x kinds of event.

    A search from the first time on would stop on the very day of every tenth event. So the times are tried in
    an order that only their number sets: the primary, the last, and then by halving.
    """
    number = np.arange(1, len(so_far) + 1)
    priority = (number & -number).astype(float)
    priority[-1], events = len(so_far) + 1, np.append(0.0, so_far[:, 0])
    if primary is not None:
        priority[primary] = np.inf
    is_shown, gaps = np.zeros(len(so_far), bool), [(-1, len(so_far))]
    while gaps:
        before, after = gaps.pop()
        between = np.arange(before + 1, after)
        is_valid = is_eligible[between] & _are_apart(so_far[before] * (before >= 0), so_far[between], least)
        if after < len(so_far):
            is_valid &= _are_apart(so_far[between], so_far[after], least)
        if not len(valid := between[is_valid]):
            continue
        time = valid[priority[valid].argmax()]
        # If only a few events' worth of times would do, the choice among them would date those events.
        leeway = max(events[valid[-1] + 1] - events[valid[0] + 1], events[time + 1] - events[time])
        if leeway >= least or priority[time] == priority[between].max():
            is_shown[time] = True
            gaps += [(before, time), (time, after)]
    return is_shown


def _are_apart(earlier: Floats, later: Floats, least: int) -> Flags:
    """Starts of treatment and competing events matter only while they are few."""
    steps = later - earlier
    others = is_small(steps, least) & (later < _MANY * least)
    are_apart: Flags = (steps[:, 0] >= least) & ~others.any(axis=1)
    return are_apart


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
        is_eligible = ~(is_small(counts.sum(axis=2), least).any(axis=(0, 1)) | small_arm)
        is_eligible &= is_supported(table.judge(intervals))
        times = ~times_to_show(events.sum(axis=(1, 2)).T, is_eligible, primary, least)
        noncompliers = bool(is_small(sizes, least).any())
        noncompliers_times = times | noncompliers | is_small(counts, least).any(axis=(0, 1, 2))
        uncensored = table.least_uncensored(intervals)
        return cls(bool(is_small(sizes.sum(), least)), noncompliers, times, noncompliers_times, uncensored)
