"""The small aggregates from which each column's fate is decided. Those of partitions add up."""

from collections import Counter
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from ivsurv.estimators.arrays import total

from ..read.ledger import Entry, distinct_entries
from ..read.rows import FlaggedRows
from ..values.cells import Cells, CellValue, Mask, factorize, spell, split
from ..values.tails import Tails
from ..values.tally import NOTHING, Tally

MAX_LEVELS = 100_000
_MOST_SPELLINGS = 4 * MAX_LEVELS
# So few distinct values are never taken for identifiers or measurements.
FEW_LEVELS = 20


@dataclass(frozen=True)
class ColumnProfile:
    """One column's cells in the analysed rows."""

    numbers: int
    total: float
    missing: int
    words: FlaggedRows
    # Rows for each distinct number, and each spelling of a word; None where there are too many.
    number_counts: Tally | None
    word_counts: Tally | None
    most_numbers: int
    # Whether words are spellings, in their own letter case.
    verbatim: bool

    def __add__(self, later: "ColumnProfile") -> "ColumnProfile":
        return ColumnProfile(
            self.numbers + later.numbers,
            self.total + later.total,
            self.missing + later.missing,
            self.words + later.words,
            _add_counts(self.number_counts, later.number_counts, self.most_numbers),
            _add_counts(self.word_counts, later.word_counts, _MOST_SPELLINGS),
            self.most_numbers,
            self.verbatim,
        )

    @cached_property
    def spelt_words(self) -> list[str]:
        """The word that each spelling in `word_counts` reads as."""
        if not self.word_counts:
            return []
        return (
            self.word_counts.values if self.verbatim else pc.utf8_lower(self.word_counts.values)
        ).to_pylist()

    @cached_property
    def spellings(self) -> dict[CellValue, str]:
        """The commonest spelling of each word, or of equally common ones the first in order."""
        tally = self.word_counts or NOTHING
        ranked = sorted(zip((-tally.counts).tolist(), tally.by_value, self.spelt_words, strict=True))
        return {word: spelling for _, spelling, word in reversed(ranked)}

    @cached_property
    def counts(self) -> dict[CellValue, int] | None:
        """The rows of each distinct value, in the canonical order: numbers, then words."""
        if self.number_counts is None or self.word_counts is None:
            return None
        counts = dict(sorted(self.number_counts.by_value.items())) | dict.fromkeys(
            sorted(self.spelt_words), 0
        )
        for word, count in zip(self.spelt_words, self.word_counts.counts.tolist(), strict=True):
            counts[word] += count
        return counts


@dataclass
class Profile:
    """What screening found in some partitions."""

    # Rows analysed in each partition.
    sizes: list[int] = field(default_factory=list)
    # With `count`, the rows that each partition has when written out.
    subjects: list[int] = field(default_factory=list)
    excluded: Counter[str] = field(default_factory=Counter)
    columns: dict[str, ColumnProfile] = field(default_factory=dict)
    # Rows by (role or column, trait).
    flagged: dict[tuple[str, str], FlaggedRows] = field(default_factory=dict)
    # (column, clue) for decimal marks and date orders.
    clues: set[tuple[str, str]] = field(default_factory=set)
    # Rows by the position of a value in `Rules.named`.
    named_rows: Counter[int] = field(default_factory=Counter)
    # By column: rows for each text as it was written, or None if there are too many; and declared levels.
    written: dict[str, Tally | None] = field(default_factory=dict)
    declared: dict[str, Tally] = field(default_factory=dict)
    # By role, for the times, the dates, a dose, a numeric instrument and the covariates.
    tails: dict[str, Tails] = field(default_factory=dict)
    # Rows by (role, group) that lack a value for the role; see `completeness`.
    completeness: Counter[tuple[str, str]] = field(default_factory=Counter)
    # Rows by what `where` did with them; see `selection_counts`.
    selection: Counter[tuple[str, ...]] = field(default_factory=Counter)
    # For each of several instruments, by role: the count of its values, and their sum.
    instruments: dict[str, NDArray[np.float64]] = field(default_factory=dict)
    entries: list[Entry] = field(default_factory=list)

    def rows(self, subject: str, trait: str) -> FlaggedRows:
        return self.flagged.get((subject, trait), FlaggedRows())


def merge_profiles(profiles: list[Profile]) -> Profile:
    merged = Profile()
    for profile in profiles:
        merged.sizes += profile.sizes
        merged.excluded += profile.excluded
        merged.clues |= profile.clues
        merged.subjects += profile.subjects
        merged.entries = distinct_entries(merged.entries + profile.entries)
        merged.named_rows += profile.named_rows
        merged.completeness += profile.completeness
        merged.selection += profile.selection
        merged.instruments = total([merged.instruments, profile.instruments])
        for role, tails in profile.tails.items():
            merged.tails[role] = merged.tails[role] + tails if role in merged.tails else tails
        for name, written in profile.written.items():
            merged.written[name] = _add_counts(merged.written.get(name, NOTHING), written, _MOST_SPELLINGS)
        for name, levels in profile.declared.items():
            merged.declared[name] = merged.declared.get(name, NOTHING) + levels
        for name, column in profile.columns.items():
            merged.columns[name] = merged.columns[name] + column if name in merged.columns else column
        for trait, rows in profile.flagged.items():
            merged.flagged[trait] = merged.rows(*trait) + rows
    return merged


def profile_column(
    cells: Cells, row_numbers: NDArray[np.int64], most_numbers: int, verbatim: bool
) -> ColumnProfile:
    """Distinct numbers are counted as long as there are at most `most_numbers`."""
    absent = np.isnan(cells.numbers)
    numbers = cells.numbers[~absent] if absent.any() else cells.numbers
    words = FlaggedRows.where(cells.is_word, row_numbers)
    with np.errstate(over="ignore", invalid="ignore"):
        summed = float(numbers.sum())
    missing = len(absent) - len(numbers) - words.count
    counts = _count_numbers(numbers, most_numbers), _count_words(cells)
    return ColumnProfile(len(numbers), summed, missing, words, *counts, most_numbers, verbatim)


def count_written(column: pd.Series, cells: Cells, rows: Mask, most_numbers: int) -> Tally | None:
    """The text of some rows. How numbers were spelt matters only if they are few enough to be codes."""
    is_number = ~np.isnan(cells.numbers)
    if _count_numbers(cells.numbers[rows & is_number], most_numbers) is None:
        rows = rows & ~is_number
    index, distinct = factorize(column if rows.all() else column[rows])
    if len(distinct) > _MOST_SPELLINGS:
        return None
    return Tally.of(split(distinct)[1], np.bincount(index + 1, minlength=len(distinct) + 1)[1:])


def declared_levels(column: pd.Series) -> Tally:
    """In their declared order."""
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return NOTHING
    levels = column.dtype.categories
    return Tally.of(
        split(levels)[1] if levels.dtype == "str" else pa.array(map(spell, levels), pa.large_string())
    )


def _count_numbers(numbers: NDArray[np.float64], most: int) -> Tally | None:
    # The first few show a measurement for what it is.
    if len(numbers) > 2 * most and len(np.unique(numbers[: 2 * most])) > most:
        return None
    tally = Tally.of(pa.array(numbers + 0.0))
    return tally if len(tally) <= most else None


def _count_words(cells: Cells) -> Tally | None:
    if cells.word_index is None or cells.spellings is None:
        return NOTHING
    counts = np.bincount(cells.word_index + 1)[1:]
    used = np.flatnonzero(counts)
    return Tally.of(cells.spellings.take(used), counts[used]) if len(used) <= _MOST_SPELLINGS else None


def _add_counts(one: Tally | None, other: Tally | None, most: int) -> Tally | None:
    if one is None or other is None:
        return None
    both = one + other
    return both if len(both) <= most else None
