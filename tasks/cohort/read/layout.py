"""What a reader finds out about a file before it reads any row."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ...errors import InputError
from .ledger import Entry, entry
from .rows import RawRows

MAX_COLUMNS = 200_000
_MOST_FILES_NAMED = 10
_TABLE = re.compile(
    r"\.(csv|tsv|tab|dat|parquet|feather|arrow|xlsx?|dta|sav|xpt|sas7bdat|rds)(\.\w+)?$", re.IGNORECASE
)
# This is how an accented letter of UTF-8 looks when it is read as Windows-1252.
_UTF_8_MISREAD = "[\xc2\xc3][\xa0-\xbf]"

# Given the position of each column by its name, it yields the rows of some part of a file, a few at a time.
Reader = Callable[[Mapping[str, int]], Iterator[RawRows]]


@dataclass(frozen=True)
class Layout:
    header: Sequence[str]
    # These can run at the same time. In order, they give all the rows.
    readers: Sequence[Reader] = ()
    # Columns that the format itself marks as categories, and the labels that it gives to columns and codes.
    categorical: frozenset[str] = frozenset()
    labels: Mapping[str, str] = field(default_factory=dict)
    value_labels: Mapping[str, Mapping[float, str]] = field(default_factory=dict)
    # Columns that the format stores as floating-point numbers, though it has integers too.
    measurements: frozenset[str] = frozenset()
    # Whether this is a kind of file that is often written with decimal commas.
    commas_likely: bool = False
    entries: Sequence[Entry] = ()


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


def code_page_entries(columns: Mapping[str, pd.Series], place: str) -> Iterator[Entry]:
    """Name the columns in which it matters that the text was taken for Windows-1252."""
    for name, column in columns.items():
        # This goes by the values, since pandas 2 holds text as objects.
        texts = pd.Series(column.dropna().unique() if pd.api.types.infer_dtype(column) == "string" else [""])
        if texts.str.contains(_UTF_8_MISREAD).any():
            raise InputError(
                f"`{name}` has some text in UTF-8, and other text of {place} is in another encoding, as "
                "after joining files. Save it all in one encoding."
            )
        if not texts.str.replace("\xa0", "").map(str.isascii).all():
            yield entry("code_page", name, warning=True)
