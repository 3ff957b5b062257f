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
    yield wrap(f"{findings.title(reading)}: {findings.sizes(reading)}.") + wrap(coding_of(ledger))
    yield wrap(findings.main_finding(reading))
    yield [line for point in findings.points(reading) for line in wrap(f"- {point}", "  ")]
    yield lay_out(effect_tables.effect_table(reading, reading.shown_times(_MOST_TIMES), in_full=False))
    if time is not None and len(reading.estimators) > 1:
        yield lay_out(effect_tables.estimators_at(reading, time))
    if time is not None and reading.subgroups:
        subgroups = subgroup_table(reading, time, with_contrasts=False)
        yield lay_out(subgroups) + wrap(sections.subgroups(reading))
    yield wrap(sections.modifiers(reading))
    if changed := sections.changes(reading):
        yield wrap(changed)
        if changes := effect_tables.changes_table(reading, reading.shown_times(_MOST_TIMES)):
            yield lay_out(changes)
    accepted = (statement(each) for each in ledger if each.get("accepted"))
    yield [line for doubt in accepted for line in wrap(f"Note: {doubt}", "  ")]
    yield [line for warning in reading.diagnostics["warnings"] for line in wrap(f"Warning: {warning}", "  ")]


def wrap(paragraph: str, indent: str = "") -> list[str]:
    return textwrap.wrap(text.printable(paragraph), WIDTH, subsequent_indent=indent, break_on_hyphens=False)


def lay_out(table: Table, most_rows: int = _MOST_ROWS) -> list[str]:
    """The first column to the left and the others to the right, in as many pieces as the width needs."""
    marks = {note: f"[{mark}]" for note, mark in table.marks.items()}
    shown = table.rows[:most_rows]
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
        *wrap(table.title),
        *(line.rstrip() for piece in pieces for line in piece),
        *(line for note in (*notes, table.legend) for line in wrap(note, "    ")),
    ]
