"""What every reader is asked, and what it answers."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import filterfalse, pairwise
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
from dask.delayed import Delayed
from numpy.typing import NDArray

from ...errors import InputError
from .ledger import Entry, entry

# A header is looked for among this many rows.
HEADER_ROWS = 200
MAX_COLUMNS = 200_000
ROWS_NAMED = 5
# Where rows are reached only by decoding those before them, a task reads this many partitions' worth. More
# would cost memory, and fewer time.
_PARTITIONS_IN_A_SPAN = 3
_FEWEST_ROWS_IN_A_SPAN = 10_000
_MOST_FILES_NAMED = 10
_TABLE = re.compile(
    r"\.(csv|tsv|tab|dat|parquet|feather|arrow|xlsx?|dta|sav|xpt|sas7bdat|rds)(\.\w+)?$", re.IGNORECASE
)


@dataclass(frozen=True)
class Request:
    # The columns that the options name. They show which row, delimiter and sheet are meant.
    names: tuple[str, ...]
    partition_rows: int
    encoding: str | None = None
    delimiter: str | None = None
    sheet: str | None = None
    row_names: bool | None = None
    # Those of `names` that hold only a few codes.
    flags: tuple[str, ...] = ()
    # For large files, a folder that every task can reach.
    scratch: Path | None = None

    @cached_property
    def normalised_names(self) -> frozenset[str]:
        return frozenset(map(normalised, self.names))

    def found_in(self, row: Iterable[object]) -> int:
        return len(self.normalised_names & {normalised(str(cell)) for cell in row})

    def header_among(self, rows: Sequence[Sequence[str]]) -> int:
        """The first row with the most of the names; with hardly a name to go by, the first of the widest.

        A row that starts with # loses a tie. It is usually a comment, though some headers do start so.
        """
        found = []
        for row in rows:
            found.append(self.found_in(row))
            if found[-1] == len(self.normalised_names) and not _starts_with_hash(row):
                break
        counts = found if max(found) > 1 else [sum(map(bool, row)) for row in rows]
        merit = [(count, not _starts_with_hash(row)) for count, row in zip(counts, rows, strict=False)]
        return merit.index(max(merit))

    def refuse_data_above(self, header: Sequence[str], above: Iterable[Sequence[str]], place: str) -> None:
        """What is above the header is skipped as a title, so it must not be subjects."""
        positions = [
            position for position, name in enumerate(header) if normalised(name) in self.normalised_names
        ]
        for row in filterfalse(_starts_with_hash, above):
            cells = [row[position].strip() for position in positions if position < len(row)]
            mostly_filled = sum(map(bool, cells)) > max(2, len(positions) / 2)
            if mostly_filled and sum(cell[:1].isdigit() for cell in cells) > 1:
                raise InputError(
                    f"{place} has rows of data above its header, as after sorting or joining files. "
                    "Put one header at the top."
                )

    def choose_table(
        self, heads: Mapping[str, Sequence[Sequence[str]]], place: str
    ) -> tuple[str, list[Entry]]:
        """Among a file's sheets or frames, given their first rows, the one with the most of the names."""
        names = [
            name for name in heads if not (self.sheet and name) or normalised(name) == normalised(self.sheet)
        ]
        if not names:
            raise InputError(f"`sheet` names no sheet of {place}, which has {', '.join(heads)}.")
        found = {name: max(map(self.found_in, heads[name]), default=0) for name in names}
        chosen, *rivals = [name for name in names if found[name] == max(found.values())]
        if rivals and found[chosen]:
            raise InputError(
                f"Several sheets of {place} have these columns ({', '.join([chosen, *rivals])}): "
                "name one with `sheet`."
            )
        return chosen, [
            entry(
                "skipped",
                detail=f"the sheet {name}",
                warning=2 * found.get(name, 0) > len(self.normalised_names),
            )
            for name, head in heads.items()
            if name != chosen and any(map(any, head))
        ]


@dataclass(frozen=True)
class Rows:
    """How many rows have some trait, and the first few, counted from 0 through the whole input."""

    count: int = 0
    first: tuple[int, ...] = ()

    @classmethod
    def where(cls, mask: NDArray[np.bool_], row_numbers: NDArray[np.int64]) -> Self:
        count = int(np.count_nonzero(mask))
        return cls(count, tuple(row_numbers[mask][:ROWS_NAMED].tolist())) if count else cls()

    def __add__(self, other: "Rows") -> "Rows":
        return Rows(self.count + other.count, tuple(sorted(self.first + other.first)[:ROWS_NAMED]))

    def __bool__(self) -> bool:
        return self.count > 0


@dataclass(frozen=True)
class Fault:
    """A row that cannot be read. Its number in the file is known once the rows before it are counted."""

    row: int
    # Follows the file's name, and has a place for the {row}.
    message: str

    def after(self, rows: int) -> "Fault":
        return replace(self, row=rows + self.row)


@dataclass(frozen=True)
class RawRows:
    """Some rows of the columns asked for, as they were stored."""

    columns: dict[str, pd.Series]
    # Rows with nothing in any column, asked for or not.
    empty: NDArray[np.bool_]
    entries: Sequence[Entry] = ()
    fault: Fault | None = None
    # A hash of the cells, where nothing else shows that a second reading gave the same.
    digest: int | None = None

    def __len__(self) -> int:
        return len(self.empty)

    def __sizeof__(self) -> int:
        """Dask asks, to decide where a task runs and what to spill."""
        return sum(column.nbytes for column in self.columns.values())

    def between(self, rows: range) -> "RawRows":
        if len(rows) == len(self):
            return self
        return self.take(slice(rows.start, rows.stop))

    def take(self, rows: slice | NDArray[np.intp]) -> "RawRows":
        columns = {name: column.iloc[rows] for name, column in self.columns.items()}
        return RawRows(columns, self.empty[rows], self.entries)


@dataclass(frozen=True)
class Segment:
    """Rows that one task reads. `read` takes the position of each column by name."""

    read: Callable[[Mapping[str, int]], RawRows]
    # None if only reading tells.
    rows: int | None = None


@dataclass(frozen=True)
class Block:
    """The task that reads a Segment, or some rows of a frame."""

    job: Delayed
    rows: int | None
    file: str = ""
    # The same rows with fewer columns, if some are needed only once.
    lean_job: Delayed | None = None
    # The same rows with one column, which is enough to count them.
    counting_job: Delayed | None = None
    # Whether it is too costly to compute more than once.
    keep: bool = False

    @property
    def lean(self) -> Delayed:
        return self.job if self.lean_job is None else self.lean_job


@dataclass(frozen=True)
class Layout:
    header: Sequence[str]
    parts: Sequence[Segment] = ()
    # Columns that the format itself marks as categories, and the labels that it gives to columns and codes.
    categorical: frozenset[str] = frozenset()
    labels: Mapping[str, str] = field(default_factory=dict)
    value_labels: Mapping[str, Mapping[float, str]] = field(default_factory=dict)
    # Columns that the format stores as floating-point numbers, though it has integers too.
    measurements: frozenset[str] = frozenset()
    # Whether this is a kind of file that is often written with decimal commas.
    commas_likely: bool = False
    entries: Sequence[Entry] = ()


def _starts_with_hash(row: Sequence[str]) -> bool:
    return bool(row) and row[0].lstrip().startswith("#")


def cuts(rows: int, most_rows: int) -> list[range]:
    """As few equal stretches as will do."""
    count = -(-rows // most_rows)
    return [range(*ends) for ends in pairwise(rows * at // count for at in range(count + 1))] if rows else []


def spans(rows: int, request: Request) -> list[range]:
    return cuts(rows, max(_PARTITIONS_IN_A_SPAN * request.partition_rows, _FEWEST_ROWS_IN_A_SPAN))


def check_width(columns: int, place: str) -> None:
    if columns > MAX_COLUMNS:
        raise InputError(f"{place} has more than {MAX_COLUMNS:,} columns, which is the limit: export fewer.")


def numbered(labels: Mapping[Any, Any]) -> dict[float, str]:
    """The labels of those codes that are numbers, even if they are stored as text."""
    numbers = {}
    for code, label in labels.items():
        with suppress(TypeError, ValueError):
            numbers[float(code)] = str(label)
    return {code: label for code, label in numbers.items() if not np.isnan(code)}


def title_entries(rows: int) -> list[Entry]:
    return [entry("title", detail="1 row" if rows == 1 else f"{rows} rows")] if rows else []


def skipped_entries(names: Sequence[str], empty: Iterable[str] = ()) -> list[Entry]:
    """A file that is passed over earns a warning if its name says that it is a table."""
    tables = [name for name in names if _TABLE.search(name)]
    others = [*(name for name in names if not _TABLE.search(name)), *(f"{name} (empty)" for name in empty)]
    return [
        entry(
            "skipped",
            detail=", ".join(group[:_MOST_FILES_NAMED])
            + (f" and {len(group) - _MOST_FILES_NAMED:,} more" if len(group) > _MOST_FILES_NAMED else ""),
            warning=group is tables,
        )
        for group in (tables, others)
        if group
    ]


def code_page_entries(columns: Mapping[str, pd.Series]) -> list[Entry]:
    """For the columns in which it matters that the text was taken for Windows-1252."""
    return [
        entry("code_page", name, warning=True)
        for name, column in columns.items()
        # By the values, since pandas 2 holds text as objects.
        if pd.api.types.infer_dtype(column) == "string"
        and not column.dropna().str.replace("\xa0", "").map(str.isascii).all()
    ]


def normalised(name: str) -> str:
    """Return a name without its letter case and stray spaces."""
    if not name.isascii():
        name = unicodedata.normalize("NFKC", name).replace("\ufeff", "").replace("\u200b", "")
    return " ".join(name.split()).casefold()


def gather(read: Callable[[list[int]], list[pd.Series]], positions: Mapping[str, int], width: int) -> RawRows:
    """Read the named columns, and the others only if they must show whether a row is wholly empty."""
    columns = read(list(positions.values()))
    empty = _blank_in_all(columns, np.ones(len(columns[0]), bool))
    if empty.any() and (others := sorted(set(range(width)) - set(positions.values()))):
        empty = _blank_in_all(read(others), empty)
    return RawRows(dict(zip(positions, columns, strict=True)), empty)


def _blank_in_all(columns: list[pd.Series], candidates: NDArray[np.bool_]) -> NDArray[np.bool_]:
    for column in sorted(columns, key=lambda column: column.dtype.kind not in "iuf"):
        if not candidates.any():
            break
        cells = column if candidates.all() else column[candidates]
        blank = cells.isna().to_numpy()
        if column.dtype.kind in "OU":
            blank = blank | (cells.astype(str).str.strip() == "").to_numpy()
        candidates[candidates] = blank
    return candidates
