"""Dates that can each be read, but do not belong together."""

from collections.abc import Iterator

from ..read.ledger import Entry, entry
from ..validate.rules import DATES
from ..validate.survey import Survey
from ..values.dates import STORED_EARLY, STORED_LATE, UNZONED, WRITTEN_EARLY, WRITTEN_LATE, ZONED


def swapped_dates(found: Survey) -> Iterator[Entry]:
    """A spreadsheet that expects the other order converts the dates up to the 12th, and leaves the rest."""
    for name in sorted({column for column, _ in found.profile.clues}):
        clues = {clue for column, clue in found.profile.clues if column == name}
        if {STORED_EARLY, WRITTEN_LATE} <= clues and not {STORED_LATE, WRITTEN_EARLY} <= clues:
            yield entry("swapped_dates", name, warning=True)


def mixed_zones(found: Survey) -> Iterator[Entry]:
    dates = sorted(found.rules.columns_of(*DATES, "treatment_time"))
    zoned, unzoned = (
        [name for name in dates if (name, clue) in found.profile.clues] for clue in (ZONED, UNZONED)
    )
    if zoned and unzoned:
        yield entry("mixed_zones", zoned[0], detail=unzoned[-1], warning=True)
