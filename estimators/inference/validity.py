"""Kitagawa's (2015) test of the instrument's validity.

Under the assumptions, mean N1 and mean N0 are the compliers' survival times their share. So each starts at
mean Q, never rises, and stays above 0. With competing events, neither cumulative incidence may fall.
"""

import math
from itertools import cycle

import numpy as np

from ..arrays import Floats, Ints
from ..quantities import F0, F1, N0, N1, Q, Score
from ..score.scorer import Components
from ..settings import Settings
from ..sums.moments import Moments
from .intervals import multipliers

_MOST_TIMES, _DRAWS = 10, 2_000


def kitagawa_test(
    moments: Moments,
    components: Components,
    times: Ints,
    one_event: float,
    odds: float,
    freedom: float,
    settings: Settings,
) -> tuple[float, float]:
    """Return the largest studentised rise between two of the `times`, and its p-value.

    `one_event` is the variance that one event adds, and `odds` are those of being in arm 1. `freedom` is the
    degrees of freedom of a variance.
    """
    times = times[np.unique(np.linspace(0, len(times) - 1, _MOST_TIMES).round().astype(int))]
    curves = _curves_that_cannot_rise(moments, components, times, settings.competing)
    rises: Floats = np.hstack(
        [
            curve[:, later:] - curve[:, later - 1 : later]
            for curve in curves
            for later in range(1, curve.shape[1])
        ]
    )
    by_bucket, in_total = rises[:-1], rises[-1]
    is_filled = np.count_nonzero(by_bucket, axis=1) > 0
    influence = np.where(is_filled[:, None], by_bucket - by_bucket.sum(axis=0) / max(is_filled.sum(), 1), 0.0)
    se = np.sqrt((influence**2).sum(axis=0) + one_event)
    # A rise is a shortfall of events in one arm: arm 1 for the treated, and arm 0 for the untreated. If that
    # arm is the smaller, the events that it lacks would have added to the variance.
    shortfall = np.concatenate(
        [
            np.full(math.comb(curve.shape[1], 2), max(1 - odds_of_arm, 0))
            for curve, odds_of_arm in zip(curves, cycle((odds, 1 / odds)))
        ]
    )
    statistics = in_total / np.sqrt(se**2 + np.maximum(in_total, 0) * np.sqrt(one_event) * shortfall)
    # This is moment selection. Where a curve plainly falls it could not reject, and would only cost power.
    is_close = statistics >= min(-np.sqrt(np.log(max(moments.units, 3))), statistics.max())
    draws = multipliers(len(influence), settings.seed, settings.clustered)[:_DRAWS]
    largest = (draws @ (influence[:, is_close] / se[is_close]).astype(np.float32)).max(axis=1)
    if np.isfinite(freedom):
        largest /= np.sqrt(np.random.default_rng(settings.seed).chisquare(freedom, _DRAWS) / freedom)
    return float(statistics.max()), float((1 + (largest >= statistics.max()).sum()) / (1 + _DRAWS))


def _curves_that_cannot_rise(
    moments: Moments, components: Components, times: Ints, competing: bool
) -> list[Floats]:
    """Return the treated's and the untreated's curves in turn. The rows are the buckets, then the total."""
    sums = np.concatenate([moments.buckets[:, :, times], moments.totals[None, : components.banded, times]])

    def curve_of(score: Score) -> Floats:
        return components.coefficients(score)[: components.banded] @ sums

    start, zero = curve_of(Q)[:, :1], np.zeros((len(sums), 1))
    curves = [np.hstack([start, curve_of(survival), zero]) for survival in (N1, N0)]
    if competing:
        curves += [np.hstack([zero, -curve_of(incidence)]) for incidence in (F1, F0)]
    return curves
