"""The time grid on which hazards are estimated, and the blocks of time that share a fit.

Interval k is (grid[k - 1], grid[k]], and interval 0 is time 0 alone. The grid comes from the data.
The times that a user asks for are added to it, so they never make it coarser.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..arrays import Flags, Floats, Ints, multiples, round_step
from ..settings import Settings
from .records import CENSORED, Records

# An interval loses at most this share of the cohort, and at most this share of those still at risk.
_COHORT_SHARE, _RISK_SET_SHARE = 1 / 64, 1 / 10
# Times this close, relative to their size, are tied. It is a few rounding errors of single precision.
_TIED = 2.5e-7
_EVEN_STEPS = 24
_MOST_EXACT_TIMES = 128
# The number of blocks grows as the root of the number of events, since each has its own coefficients.
_EVENTS_FOR_ONE_BLOCK, _MOST_BLOCKS = 500, 8
# Only tied times can put so large a share of the cohort in one interval.
_SHARE_OF_A_LARGE_TIE = 0.05


def _tolerance(times: Floats, last: float) -> Floats:
    return _TIED * times + 1e-12 * last


def internal_grid(sorted_times: Floats, exact: bool) -> Floats:
    """Return every distinct time if there are few or if `exact` is set, and otherwise enough of them."""
    tolerance = _tolerance(sorted_times, sorted_times[-1])
    distinct = sorted_times[
        np.append(np.diff(sorted_times) > tolerance[1:], True) & (sorted_times > tolerance)
    ]
    if exact or len(distinct) <= _MOST_EXACT_TIMES:
        return np.append(0.0, distinct)
    subjects = len(sorted_times)
    remaining = [1.0]
    while remaining[-1] > max(1 / subjects, 1e-3):
        remaining.append(remaining[-1] - min(_COHORT_SHARE, _RISK_SET_SHARE * remaining[-1]))
    by_rank = sorted_times[((1 - np.array(remaining)) * (subjects - 1)).astype(int)]
    wanted = np.concatenate([by_rank, np.linspace(0, distinct[-1], _EVEN_STEPS + 1)])
    return np.append(0.0, np.unique(distinct[first_reaching(distinct, wanted)]))


def first_reaching(grid: Floats, times: Floats) -> Ints:
    """Return for each time the index of the first point of the grid that is later or tied with it."""
    return np.searchsorted(grid, times - _tolerance(times, grid[-1]))


def last_reached(grid: Floats, times: Floats) -> Ints:
    """Return for each time the index of the last point of the grid that is earlier or tied with it."""
    return np.searchsorted(grid, times + _tolerance(np.abs(times), grid[-1]), side="right") - 1


def is_before(times: Floats, others: Floats, last: float) -> Flags:
    """Flag the times that precede the `others` by more than rounding error. `last` gives the scale."""
    return times + _tolerance(times, last) < others


def default_times(sorted_times: Floats) -> Floats:
    """Return times at round steps, for as long as a twentieth of the cohort is still followed."""
    subjects = len(sorted_times)
    horizon = sorted_times[-min(max(subjects // 20, 40), math.ceil(subjects / 2))] or sorted_times[-1]
    if horizon == 0:
        return np.zeros(1)
    horizon = float(f"{horizon:.6g}")
    step = round_step(horizon / 40)
    if step < 1 and np.allclose(sorted_times, sorted_times.round(), _TIED, 0):
        step = 1
    return multiples(step, range(1, int(horizon / step + 1e-9) + 1))


def place_on_grid(grid: Floats, time: Floats, status: Ints) -> Ints:
    """Return the interval at whose end each subject leaves.

    An event goes to the interval that holds it. A censoring goes to the nearest grid point: counting it as
    surviving the whole interval would bias survival upwards, and half of them each way cancels that.
    """
    interval = first_reaching(grid, time)
    middle = np.append(0.0, (grid[:-1] + grid[1:]) / 2)
    rounds_down = (status == CENSORED) & is_before(time, middle[interval], grid[-1])
    return np.where(rounds_down, interval - 1, interval)


def equal_event_ends(grid: Floats, allowed: Floats, events: Floats, blocks: int | None) -> Ints:
    """Return the last interval of each block. The blocks have equal `events`, and end at `allowed` times."""
    total = np.cumsum(events)
    count = blocks or int(np.clip(round(math.sqrt(total[-1] / _EVENTS_FOR_ONE_BLOCK)), 1, _MOST_BLOCKS))
    candidates = np.searchsorted(grid, allowed)
    cuts = candidates[np.searchsorted(total[candidates], total[-1] * np.arange(1, count) / count)]
    return np.union1d(cuts[total[cuts] < total[-1]], [len(grid) - 1])


def ends_around_ties(grid: Floats, allowed: Floats, shares: Floats) -> tuple[Ints, Ints]:
    """Return the intervals just before, and at, each time when a large share of the cohort leaves at once.

    A site's closing or the end of the study censors other people than ordinary drop-out does.
    """
    candidates = np.searchsorted(grid, allowed)
    ties = np.flatnonzero(shares[candidates] >= _SHARE_OF_A_LARGE_TIE)
    return candidates[ties[ties > 0] - 1], candidates[ties]


@dataclass(frozen=True)
class Timeline:
    """The grid over all of follow-up, and the times that are reported."""

    grid: Floats
    internal: Floats  # the points of the grid that owe nothing to the requested times
    times: Floats
    primary: int | None  # the index of `primary_time` among the times
    last_time: float  # the longest follow-up in the cohort

    @property
    def intervals(self) -> Ints:
        """Each time's index in the grid. A time beyond follow-up is given the last."""
        return np.minimum(first_reaching(self.grid, self.times), len(self.grid) - 1)

    @property
    def within_follow_up(self) -> Flags:
        return first_reaching(self.grid, self.times) < len(self.grid)


def make_timeline(uniform: Floats, sampled: Records, last: float, settings: Settings) -> Timeline:
    """Choose the grid from the times of the `uniform` subsample, of all the `sampled`, and the `last` one."""
    ordered = np.sort(uniform)
    # A late start has a censoring curve for each interval of starting, so the cost would be quadratic.
    is_exact = settings.saturated and sampled.start is None
    known = np.sort(sampled.time) if is_exact else ordered
    internal = internal_grid(known if known[-1] == last else np.append(known, last), is_exact)
    if settings.delayed_entry:  # The requested times are on another scale.
        return Timeline(internal, internal, default_times(ordered), None, last)
    return timeline_on(internal, default_times(ordered), settings, last)


def timeline_on(internal: Floats, default: Floats, settings: Settings, last: float | None = None) -> Timeline:
    """Add the requested times to a grid. Those before its first point add nothing."""
    times, last = (
        default if settings.times is None else np.array(settings.times, float),
        last or float(internal[-1]),
    )
    primary = None
    if settings.primary_time is not None:
        times = np.union1d(times, [settings.primary_time])
        primary = int(np.searchsorted(times, settings.primary_time))
    # A requested time that is tied with a point of the grid adds none.
    following = internal.take(first_reaching(internal, times), mode="clip")
    grid = np.union1d(internal, times[is_before(times, following, last) & (times > internal[0])])
    return Timeline(grid, internal, times, primary, last)
