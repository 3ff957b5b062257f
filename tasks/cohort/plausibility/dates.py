"""Dates that can each be read, but do not belong together."""

from collections.abc import Iterator

from ...options.roles import DATES, TIMES
from ..read.ledger import Entry, entry
from ..validate.dated import DAYS_AFTER_CENSORING
from ..validate.survey import Survey
from ..values.dates import STORED_EARLY, STORED_LATE, TIMED, UNZONED, WRITTEN_EARLY, WRITTEN_LATE, ZONED

# Late events are doubted if they exceed so many times their expected number, by a share of all the events.
_TIMES_EXPECTED, _SHARE_OF_EVENTS, _FEWEST_LATE = 3, 0.02, 8


def swapped_dates(found: Survey) -> Iterator[Entry]:
    """A spreadsheet that expects the other order converts the dates up to the 12th, and leaves the rest."""
    for name in sorted({column for column, _ in found.profile.clues}):
        clues = {clue for column, clue in found.profile.clues if column == name}
        if {STORED_EARLY, WRITTEN_LATE} <= clues and not {STORED_LATE, WRITTEN_EARLY} <= clues:
            yield entry("swapped_dates", name)


def mixed_zones(found: Survey) -> Iterator[Entry]:
    """A date with no time of day needs no zone, since it is compared by the calendar."""
    columns = sorted(found.rules.columns_of(*DATES, *TIMES))
    dates = [name for name in columns if (name, TIMED) in found.profile.clues]
    zoned, unzoned = (
        [name for name in dates if (name, clue) in found.profile.clues] for clue in (ZONED, UNZONED)
    )
    if zoned and unzoned:
        yield entry("mixed_zones", zoned[0], detail=unzoned[-1])


def events_after_censoring(found: Survey, total_time: float) -> Iterator[Entry]:
    """If censoring is at the last contact, many of those who die were censored shortly before."""
    profile, total_days = found.profile, total_time * (found.rules.days_in_unit or 1)
    for role in found.rules.roles_of("event_date", "competing_date"):
        counted = profile.rows(role, "yes").count
        for days in DAYS_AFTER_CENSORING:
            late = profile.rows(role, f"within {days} days").count
            expected = counted / max(total_days, 1) * days * (sum(profile.sizes) - counted)
            if late >= _TIMES_EXPECTED * expected + max(_SHARE_OF_EVENTS * counted, _FEWEST_LATE):
                yield entry("events_after_censoring", found.rules.columns[role], rows=late, detail=str(days))
                break
