"""Dates and times that a file stores as a count of days or seconds since some origin."""

from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

MICROSECONDS_IN = {"D": 86_400 * 10**6, "s": 10**6, "ms": 10**3, "us": 1}
_FIRST, _LAST = np.datetime64("0001-01-01", "us"), np.datetime64("9999-12-31T23:59:59", "us")


def as_moments(
    counts: ArrayLike,
    unit: str,
    origin: str = "1970-01-01",
    shown: Literal["date", "moment"] = "moment",
    zone: str | None = None,
) -> pd.Series:
    """Return a column of moments. One beyond the years 1 to 9999 becomes an infinite number.

    `pandas.to_datetime` cannot do this: before version 3 it ends at the year 2262, and may fail at a gap.
    """
    start = np.datetime64(origin, "us")
    with np.errstate(over="ignore"):
        elapsed = np.asarray(counts, float) * MICROSECONDS_IN[unit]
    earliest, latest = ((limit - start).astype(float) for limit in (_FIRST, _LAST))
    is_known = (elapsed >= earliest) & (elapsed <= latest)
    moments = start + np.where(is_known, elapsed, 0).round().astype("timedelta64[us]")
    moments[~is_known] = np.datetime64("NaT", "us")
    column = pd.Series(moments.astype("datetime64[D]").astype(object) if shown == "date" else moments)
    if zone:
        # No zone's clock can be worked out at the very ends of the calendar.
        is_ordinary = column.dt.year.between(2, 9998) | column.isna()
        column = column.dt.tz_localize("UTC").dt.tz_convert(zone if is_ordinary.all() else "UTC")
    is_beyond = ~is_known & ~np.isnan(elapsed)
    return column.astype(object).mask(is_beyond, np.copysign(np.inf, elapsed)) if is_beyond.any() else column


def as_periods(counts: ArrayLike, months: int) -> pd.Series:
    """Return the first days of Stata's periods of so many `months`, which it counts from 1960."""
    elapsed = np.clip(np.floor(np.asarray(counts, float)) * months, -1e6, 1e6)
    firsts = np.datetime64("1960-01") + np.nan_to_num(elapsed).astype("timedelta64[M]")
    days = firsts.astype("datetime64[D]").astype(float)
    return as_moments(np.where(np.isnan(elapsed), np.nan, days), "D", shown="date")


def as_durations(seconds: ArrayLike) -> pd.Series:
    microseconds = np.asarray(seconds, float) * MICROSECONDS_IN["s"]
    is_known = np.abs(microseconds) < 2.0**62
    durations = np.where(is_known, microseconds, 0).round().astype("timedelta64[us]")
    column = pd.Series(durations).where(is_known)
    is_beyond = ~is_known & ~np.isnan(microseconds)
    return (
        column.astype(object).mask(is_beyond, np.copysign(np.inf, microseconds))
        if is_beyond.any()
        else column
    )
