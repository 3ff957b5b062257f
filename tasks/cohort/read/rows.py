"""Rows as they were stored, in the columns that the analysis needs."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api.types import union_categoricals

from .ledger import Entry, distinct_entries

ROWS_NAMED = 5


@dataclass(frozen=True)
class RawRows:
    columns: dict[str, pd.Series]
    # Flags the rows that have nothing in any column, whether or not it is needed.
    empty: NDArray[np.bool_]
    entries: Sequence[Entry] = ()
    # The name of each file that the rows came from, and how many came from it.
    origins: Sequence[tuple[str, int]] = ()
    # A hash of the cells, where nothing else shows that a second reading gave the same.
    digest: int | None = None
    # Once they are a partition: each row's position in the whole input, from 0.
    numbers: NDArray[np.int64] = field(default_factory=lambda: np.zeros(0, np.int64))

    def __len__(self) -> int:
        return len(self.empty)

    def __sizeof__(self) -> int:
        """Dask asks, to decide where a task runs and what to spill."""
        return sum(column.nbytes for column in self.columns.values())

    @property
    def kinds(self) -> dict[str, str]:
        """How each column is stored. Rows can be joined without changing a cell only if these agree."""
        return {name: _kind_of(column) for name, column in self.columns.items()}

    def only(self, names: Sequence[str]) -> "RawRows":
        entries = [each for each in self.entries if each["column"] in (None, *names)]
        return replace(self, columns={name: self.columns[name] for name in names}, entries=entries)

    def take(self, rows: slice | NDArray[np.intp]) -> "RawRows":
        columns = {name: column.iloc[rows] for name, column in self.columns.items()}
        return RawRows(columns, self.empty[rows], self.entries, numbers=self.numbers[rows])


def _kind_of(column: pd.Series) -> str:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return f"levels of {column.dtype.categories.dtype}"
    # Integers become floats in those files of a folder that have a gap in the column.
    return "number" if column.dtype.kind == "i" or column.dtype == np.float64 else str(column.dtype)


def join(parts: Sequence[RawRows]) -> RawRows:
    """Put together some rows whose `kinds` agree."""
    if len(parts) == 1:
        return parts[0]

    def joined(columns: list[pd.Series]) -> pd.Series:
        if isinstance(columns[0].dtype, pd.CategoricalDtype):
            return pd.Series(union_categoricals(columns, ignore_order=True))
        return pd.concat(columns, ignore_index=True)

    return RawRows(
        {name: joined([part.columns[name] for part in parts]) for name in parts[0].columns},
        np.concatenate([part.empty for part in parts]),
        distinct_entries(each for part in parts for each in part.entries),
        [origin for part in parts for origin in part.origins],
    )


def cuts(rows: int, most_rows: int) -> list[slice]:
    """Divide some rows into as few equal stretches as will do."""
    count = -(-rows // most_rows)
    return [slice(*ends) for ends in pairwise(rows * at // count for at in range(count + 1))] if rows else []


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


@dataclass(frozen=True)
class FlaggedRows:
    """How many rows have some trait, and the first few, counted from 0 through the whole input."""

    count: int = 0
    first: tuple[int, ...] = ()

    @classmethod
    def where(cls, mask: NDArray[np.bool_], row_numbers: NDArray[np.int64]) -> Self:
        count = int(np.count_nonzero(mask))
        return cls(count, tuple(row_numbers[mask][:ROWS_NAMED].tolist())) if count else cls()

    def __add__(self, other: "FlaggedRows") -> "FlaggedRows":
        return FlaggedRows(self.count + other.count, tuple(sorted(self.first + other.first)[:ROWS_NAMED]))

    def __bool__(self) -> bool:
        return self.count > 0
