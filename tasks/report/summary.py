"""The summary for a terminal."""

import textwrap
from collections.abc import Iterator
from itertools import zip_longest

from ..cohort.describe.sentences import coding_of, statement
from . import findings, sections, text
from .reading import Reading, Reported
from .tables import effect as effect_tables
from .tables.subgroups import subgroup_table
from .tables.table import Table

WIDTH = 100
_MOST_TIMES, _MOST_ROWS, _LONGEST_LABEL = 10, 12, 56


def summarise(result: Reported) -> str:
    """The main finding, a few times of the effect, and every warning."""
    return "\n\n".join("\n".join(lines) for lines in _sections(Reading(result)) if lines)


def _sections(reading: Reading) -> Iterator[list[str]]:
    time, ledger = reading.time, reading.cohort["ledger"]
    yield _wrap(f"{findings.title(reading)}: {findings.sizes(reading)}.") + _wrap(coding_of(ledger))
    yield _wrap(findings.main_finding(reading))
    yield [line for point in findings.points(reading) for line in _wrap(f"- {point}", "  ")]
    yield _lay_out(effect_tables.effect_table(reading, reading.shown_times(_MOST_TIMES), in_full=False))
    if time is not None and len(reading.estimators) > 1:
        yield _lay_out(effect_tables.estimators_at(reading, time))
    if time is not None and reading.subgroups:
        subgroups = subgroup_table(reading, time, with_contrasts=False)
        yield _lay_out(subgroups) + _wrap(sections.subgroups(reading))
    yield _wrap(sections.modifiers(reading))
    if changed := sections.changes(reading):
        yield _wrap(changed)
        if changes := effect_tables.changes_table(reading, reading.shown_times(_MOST_TIMES)):
            yield _lay_out(changes)
    accepted = (statement(each) for each in ledger if each.get("accepted"))
    yield [line for doubt in accepted for line in _wrap(f"Note: {doubt}", "  ")]
    yield [line for warning in reading.diagnostics["warnings"] for line in _wrap(f"Warning: {warning}", "  ")]


def _wrap(paragraph: str, indent: str = "") -> list[str]:
    return textwrap.wrap(text.printable(paragraph), WIDTH, subsequent_indent=indent, break_on_hyphens=False)


def _lay_out(table: Table) -> list[str]:
    """The first column to the left and the others to the right, in as many pieces as the width needs."""
    marks = {note: f"[{mark}]" for note, mark in table.marks.items()}
    shown = table.rows[:_MOST_ROWS]
    labels = text.shortened_apart(
        [text.printable(label) for label in (table.header[0], *(row.label for row in shown))], _LONGEST_LABEL
    )
    labels[1:] = [
        f"{label} {marks.get(row.note, '')}".rstrip() for label, row in zip(labels[1:], shown, strict=True)
    ]
    labels = [label.ljust(max(map(len, labels))) for label in labels]
    pieces = [labels]
    for column in zip_longest(table.header[1:], *(row.cells for row in shown), fillvalue=""):
        width = max(map(len, column)) + 3
        if len(pieces[-1][0]) + width > WIDTH:
            pieces.append(labels)
        pieces[-1] = [line + cell.rjust(width) for line, cell in zip(pieces[-1], column, strict=True)]
    notes = [f"{mark} {note}" for note, mark in marks.items() if any(row.note == note for row in shown)]
    if hidden := len(table.rows) - len(shown):
        notes.append(f"{hidden:,} more are in the table of estimates.")
    return [
        *_wrap(table.title),
        *(line.rstrip() for piece in pieces for line in piece),
        *(line for note in (*notes, table.legend) for line in _wrap(note, "    ")),
    ]
