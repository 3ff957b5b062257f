"""Runs the checks that need only the survey of the cohort."""

from collections.abc import Iterator, Sequence

from ..describe.sentences import as_warning
from ..read.ledger import Entry
from ..read.source import Source
from ..validate.covariates import Coding
from ..validate.survey import Survey
from .dates import mixed_zones, swapped_dates
from .missing import mostly_missing, unevenly_missing
from .placeholders import labelled_codes, placeholders
from .repeated import repeated_subjects


def implausible(source: Source, found: Survey, codings: Sequence[Coding]) -> Iterator[Entry]:
    """Return the ledger's entries for a cohort that has been accepted."""
    yield from unevenly_missing(found).values()
    yield from mostly_missing(found, codings)
    yield from placeholders(found)
    yield from labelled_codes(source, found)
    yield from swapped_dates(found)
    yield from mixed_zones(found)
    yield from repeated_subjects(found)


def better_remedies(found: Survey) -> dict[tuple[str, str], str]:
    """Return what a refusal should advise, by role and fault, where leaving the rows out would mislead."""
    remedies = {(role, "missing"): as_warning(finding) for role, finding in unevenly_missing(found).items()}
    if swapped := next(swapped_dates(found), None):
        faults = ("precedes entry", "ends before entry", "after closing")
        remedies |= {(role, fault): as_warning(swapped) for role in found.rules.columns for fault in faults}
    return remedies
