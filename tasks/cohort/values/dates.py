"""Dates as days. The order of day and month is never guessed."""

import re
from datetime import UTC, datetime, timedelta
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from .cells import Cells, Floats, Mask

DAY_FIRST = "day first"
MONTH_FIRST = "month first"
EITHER_FIRST = "either first"
YEAR_FIRST = "year first"
ZONED = "with a time zone"
UNZONED = "without a time zone"
TIMED = "with a time of day"
# Under a `date_format`: whether a date follows it or was stored as a date, and if its day could be a month.
WRITTEN_EARLY, WRITTEN_LATE = "written, up to the 12th", "written, after the 12th"
STORED_EARLY, STORED_LATE = "stored, up to the 12th", "stored, after the 12th"

_ZONE = r"(:\d\d(?:\.\d+)?) ?(?:Z|[+-]\d\d(?::?\d\d)?)$"
_ZONED_MIDNIGHT = r"[T ]0?0:00(?::00(?:\.0+)?)? ?[ZUGug+-]"
_UTC = r" ?(?:UTC|GMT|utc|gmt)$"
# Before version 3, pandas holds only the years from 1678 to 2261.
_FAR_YEAR = r"(?<!\d)(?:0\d|1[0-6]|2[2-9]|[3-9]\d)\d\d(?!\d)|^9999|9999$"
_LONGEST = 64
# The year 1800.
_EARLIEST = -62_091
_CLOCKS = ("", " %H:%M", " %H:%M:%S", ":%H:%M:%S", " %I:%M %p", " %I:%M:%S %p")
_UNAMBIGUOUS = ("%Y %m %d", "%d%b%Y", "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%Y %b %d")
_ORDERS = {DAY_FIRST: "%d %m %Y", MONTH_FIRST: "%m %d %Y"}


class Dates(NamedTuple):
    """A column of dates, or one date for everybody, in days since 1970."""

    days: Floats
    on_own_clock: Floats  # the same, unless they have a time zone
    is_timed: bool

    def days_since(self, earlier: "Dates") -> Floats:
        """Unless both have a time of day, it is their calendar days that are compared."""
        with np.errstate(invalid="ignore"):
            if self.is_timed and earlier.is_timed:
                return self.days - earlier.days
            return np.floor(self.on_own_clock) - np.floor(earlier.on_own_clock)

    def time_since(self, earlier: "Dates", days_in_unit: float) -> Floats:
        """In a unit shorter than a day, a date with no time of day stands for midnight."""
        days = self.days_since(earlier)
        if days_in_unit < 1 and not (self.is_timed and earlier.is_timed):
            with np.errstate(invalid="ignore"):
                days = np.where(days < 0, days, np.maximum(self.on_own_clock - earlier.on_own_clock, 0))
        return days / days_in_unit


def read_dates(
    cells: Cells, date_format: str | None, order: str, local: bool = False
) -> tuple[Floats, set[str]]:
    """Days since 1970, NaN for what is not a date, and what the cells show of how they are written.

    A moment with a time zone is taken in UTC or, if `local`, as its own clock showed it.
    """
    words = pd.Series([] if cells.spellings is None else cells.spellings.to_pylist(), dtype="str")
    words = words.where(words.str.len() <= _LONGEST)
    is_zoned = (words.str.count(_ZONE) + words.str.count(_UTC) > 0).to_numpy()
    is_zoned_midnight = (words.str.count(_ZONED_MIDNIGHT) > 0).to_numpy() if is_zoned.any() else is_zoned
    if local:
        words = words.str.replace(_ZONE, r"\1", regex=True)
    days, clues = _read_words(words, date_format, order)
    is_read, is_timed = ~np.isnan(days), np.where(is_zoned, ~is_zoned_midnight, days % 1 > 0)
    clues |= _shown({ZONED: is_zoned & is_read, UNZONED: ~is_zoned & is_read, TIMED: is_timed & is_read})
    result = np.where(np.isinf(cells.numbers), cells.numbers, cells.by_word(days, np.nan))
    whole = (cells.numbers == np.floor(cells.numbers)) & (cells.numbers > 10**4) & (cells.numbers < 10**8)
    if whole.any():
        # A date in digits alone was taken for a number, and may have lost a leading zero.
        index, distinct = pd.factorize(cells.numbers[whole].astype(np.int64))
        digits = pd.Series(distinct).astype(str).str.zfill(6 if "%y" in (date_format or "") else 8)
        compact = _days(digits, date_format or "%Y%m%d")
        result[whole] = np.where(compact > _EARLIEST, compact, np.nan)[index]
        clues |= _shown({UNZONED: compact > _EARLIEST})
    return result, clues


def as_days(moment: datetime) -> float:
    """Return the days since 1970. A moment with no time zone is taken to be in UTC."""
    zoned = moment if moment.tzinfo else moment.replace(tzinfo=UTC)
    return (zoned - datetime(1970, 1, 1, tzinfo=UTC)) / timedelta(days=1)


def has_zone(text: str) -> bool:
    return any(re.search(pattern, text.strip()) for pattern in (_ZONE, _UTC))


def _shown(clues: dict[str, Mask]) -> set[str]:
    return {clue for clue, cells in clues.items() if cells.any()}


def _read_words(words: pd.Series, date_format: str | None, order: str) -> tuple[Floats, set[str]]:
    # ISO 8601 is read whatever `date_format` says, since cells stored as dates arrive in it.
    as_given, words = words, words.str.replace(_UTC, "", regex=True)
    iso = _days(words.where(words.str.match(r"\d{4}-\d\d-\d\d")), "ISO8601")
    if date_format:
        names_zone = "%Z" in date_format or re.search(_UTC, date_format)
        # Pandas would read "today" as a date.
        stated = _days((as_given if names_zone else words).where(words.str.contains(r"\d")), date_format)
        return _written_or_stored(stated, iso)
    rest = words.where(np.isnan(iso) & words.str.contains(r"\d{4}"))
    if rest.isna().all():
        return iso, set() if np.isnan(iso).all() else {YEAR_FIRST}
    rest = rest.str.replace(r"(?i)(\d)(?:st|nd|rd|th)\b", r"\1", regex=True)
    rest = rest.str.replace(r"[-/., ]+", " ", regex=True).str.replace(r"(?i)\bsept\b", "sep", regex=True)
    by_order = {name: _days_in_any(rest, (pattern,)) for name, pattern in _ORDERS.items()}
    day_first, month_first = (~np.isnan(by_order[name]) for name in (DAY_FIRST, MONTH_FIRST))
    clues = {
        YEAR_FIRST: ~np.isnan(iso),
        DAY_FIRST: day_first & ~month_first,
        MONTH_FIRST: month_first & ~day_first,
        EITHER_FIRST: day_first & month_first & (by_order[DAY_FIRST] != by_order[MONTH_FIRST]),
    }
    others = _days_in_any(rest.where(~(day_first | month_first)), _UNAMBIGUOUS)
    return np.fmax.reduce([iso, others, by_order[order]]), _shown(clues)


def _written_or_stored(written: Floats, stored: Floats) -> tuple[Floats, set[str]]:
    is_written = ~np.isnan(written)
    days = np.where(is_written, written, stored)
    dates = np.floor(np.nan_to_num(days)).astype("datetime64[D]")
    is_early = dates - dates.astype("datetime64[M]") < np.timedelta64(12, "D")
    is_stored = ~is_written & ~np.isnan(stored)
    clues = {
        WRITTEN_EARLY: is_written & is_early,
        WRITTEN_LATE: is_written & ~is_early,
        STORED_EARLY: is_stored & is_early,
        STORED_LATE: is_stored & ~is_early,
    }
    return days, _shown(clues)


def _days_in_any(words: pd.Series, patterns: tuple[str, ...]) -> Floats:
    days = np.full(len(words), np.nan)
    for clock, pattern in product(_CLOCKS if words.str.contains(":").any() else [""], patterns):
        unread = np.isnan(days) & words.notna().to_numpy()
        if unread.any():
            days[unread] = _days(words[unread], pattern + clock)
    return days


def _days(words: pd.Series, pattern: str) -> Floats:
    moments = pd.to_datetime(words, format=pattern, errors="coerce", utc=True).dt.tz_localize(None)
    days = (moments.to_numpy("datetime64[us]") - np.datetime64(0, "us")) / np.timedelta64(1, "D")
    unread = np.flatnonzero(np.isnan(days) & words.notna().to_numpy())
    far = unread[words.iloc[unread].str.contains(_FAR_YEAR).to_numpy(bool)]
    days[far] = [_far_day(word, pattern) for word in words.iloc[far]]
    return days


def _far_day(word: str, pattern: str) -> float:
    try:
        return as_days(
            datetime.fromisoformat(word) if pattern == "ISO8601" else datetime.strptime(word, pattern)
        )
    except ValueError:
        return np.nan
