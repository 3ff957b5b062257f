"""A row of totals below the table, or of units below the header, as the cause of a cohort's problems."""

from ..read.source import Source
from ..validate.checks import is_fault
from ..validate.survey import Survey

_SMALLEST_TOTAL = 10


def row_of_totals(found: Survey) -> str | None:
    """A binary role's total would pass for one more code."""
    for role in found.rules.roles_read_as("binary"):
        column = found.profile.columns[role]
        half = column.total / 2
        if half >= _SMALLEST_TOTAL and (column.counts or {}).get(half) == 1:
            return (
                f"In one row, `{found.rules.columns[role]}` is the sum of all the other rows. That is a row "
                "of totals below the table, and not a subject: delete it, or leave it out with `where`."
            )
    return None


def stray_row(source: Source, found: Survey) -> str | None:
    """Name the first or the last row, if it is the only faulty one in several columns."""
    last = source.rows - 1
    for row, what in (
        (0, "The first row below the header seems to hold units or labels"),
        (last, "The last row seems to hold totals or a note"),
    ):
        faulty = {
            role
            for (role, trait), rows in found.profile.flagged.items()
            if is_fault(trait) and rows.first == (row,)
        }
        faulty |= {role for role, column in found.profile.columns.items() if column.words.first == (row,)}
        if len(faulty) > 1:
            return f"{what}. If it is not a subject, delete it, and the problems in that row will go."
    return None
