"""A table as text, for the terminal, the page or a manuscript."""

from collections.abc import Sequence
from dataclasses import dataclass
from string import ascii_lowercase
from typing import Literal

Columns = dict[str, list[str]]  # the cells, by their heading
Style = Literal["plain", "quoted", "indented"]


@dataclass(frozen=True)
class Row:
    label: str
    cells: Sequence[str] = ()
    style: Style = "plain"
    note: str = ""


@dataclass(frozen=True)
class Table:
    title: str
    header: Sequence[str]
    rows: Sequence[Row]
    legend: str = ""
    # Headings above the header, and how many columns each covers.
    spanners: Sequence[tuple[str, int]] = ()
    ends_in_words: bool = False  # the last column is prose

    @classmethod
    def of_columns(
        cls, title: str, label: str, rows: Sequence[Row], columns: Columns, legend: str = ""
    ) -> "Table":
        """Give `rows` their cells. A column with nothing in it is left out."""
        kept = {name: cells for name, cells in columns.items() if any(cells)}
        filled = [
            Row(row.label, [cells[place] for cells in kept.values()], row.style, row.note)
            for place, row in enumerate(rows)
        ]
        return cls(title, [label, *kept], filled, legend)

    @property
    def marks(self) -> dict[str, str]:
        """The letter of each distinct note."""
        notes = dict.fromkeys(row.note for row in self.rows if row.note)
        return {note: ascii_lowercase[place % 26] * (place // 26 + 1) for place, note in enumerate(notes)}
