"""What a column's cells mean, however they were stored or spelt: a number, a word or nothing."""

import datetime
import math
import numbers
import unicodedata
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from .numerals import read_numerals, read_plain

# A value as it is compared: a number, or a word, in lower case unless its column is read verbatim.
CellValue = float | str
Mask = NDArray[np.bool_]
Floats = NDArray[np.float64]

MISSING_LEVEL = "(missing)"
# Clues: the column was stored as lengths of time, or in single precision.
DURATION = "duration"
SINGLE = "single precision"
_DAY = datetime.timedelta(days=1)
# A float holds every whole number below this.
EXACT_BELOW = 2.0**53

# "None" is not among them: it is a level of many a covariate.
_MISSING_MARKERS = pa.array(
    [
        *("", "na", "n/a", "n.a.", "nan", "-nan", "nat", "null", "missing", MISSING_LEVEL, "<na>", "\\n"),
        *("#n/a", "#na", "#null!", "#value!", "#div/0!", "#num!", ".", "._"),
        *(f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz"),
    ],
    pa.large_string(),
)
USUAL_MARKERS = pa.array(["", "NA", ".", "NaN"], pa.large_string())
_BLANKS = pa.array(["", MISSING_LEVEL], pa.large_string())


@dataclass(frozen=True)
class Cells:
    # NaN where the cell is a word or is missing.
    numbers: Floats
    # Each cell's position in `words`, or -1; None if no cell is a word.
    word_index: NDArray[np.int32] | None = None
    # The distinct spellings, trimmed, and the same as keys.
    spellings: pa.Array | None = None
    words: pa.Array | None = None
    # What the numerals show of their decimal mark; see `read_numerals`.
    clues: frozenset[str] = field(default_factory=frozenset)

    @cached_property
    def is_word(self) -> Mask:
        return np.zeros(len(self.numbers), bool) if self.word_index is None else self.word_index >= 0

    @cached_property
    def is_missing(self) -> Mask:
        return np.isnan(self.numbers) & ~self.is_word

    def by_word(self, values: NDArray[Any], otherwise: Any) -> NDArray[Any]:
        """Spread one value for each of `words` over the cells."""
        if self.word_index is None:
            return np.full(len(self.numbers), otherwise)
        return np.append(values, otherwise).take(self.word_index)

    def as_stored(self, number: float) -> float:
        return as_stored(number, SINGLE in self.clues)

    def matches(self, keys: Collection[CellValue]) -> Mask:
        found = np.isin(self.numbers, [self.as_stored(key) for key in keys if not isinstance(key, str)])
        words = [key for key in keys if isinstance(key, str)]
        if words and self.words is not None:
            named = pc.is_in(self.words, pa.array(words, pa.large_string()))
            found |= self.by_word(named.to_numpy(zero_copy_only=False), False)
        return found

    def select(self, rows: Mask | slice) -> "Cells":
        index = None if self.word_index is None else self.word_index[rows]
        return replace(self, numbers=self.numbers[rows], word_index=index)

    def blank(self, rows: Mask) -> "Cells":
        index = None if self.word_index is None else np.where(rows, -1, self.word_index)
        return replace(self, numbers=np.where(rows, np.nan, self.numbers), word_index=index)


def read_cells(
    column: pd.Series, decimal: str = ".", unit: datetime.timedelta = _DAY, verbatim: bool = False
) -> Cells:
    """A duration becomes a number of `unit`s. If `verbatim`, any text but a blank is a word."""
    if column.dtype.kind == "m":
        lengths = column.astype("timedelta64[us]") if isinstance(column.dtype, pd.ArrowDtype) else column
        return Cells(lengths.to_numpy() / np.timedelta64(unit), clues=frozenset({DURATION}))
    if column.dtype.kind in "iuf":
        return Cells(column.to_numpy(np.float64, na_value=np.nan), clues=_precision(column.dtype))
    if decimal == "." and not verbatim and holds_text(column.dtype):
        texts = as_arrow(column)
        if plain := read_plain(pc.if_else(pc.is_in(texts, USUAL_MARKERS), None, texts)):
            return Cells(plain[0], clues=plain[1])
    index, distinct = factorize(column)
    stored, texts = split(distinct, unit)
    spellings = tidy(texts)
    words = spellings if verbatim else pc.utf8_lower(spellings)
    absent = pc.is_in(words, _BLANKS if verbatim else _MISSING_MARKERS)
    values, clues = stored, _precision(distinct.dtype)
    if not verbatim:
        written, shown = read_numerals(pc.if_else(absent, None, words), decimal)
        values, clues = np.where(np.isnan(stored), written, stored), clues | shown
    if not holds_text(distinct.dtype) and any(isinstance(value, datetime.timedelta) for value in distinct):
        clues |= {DURATION}
    is_word = np.isnan(values) & ~absent.to_numpy(zero_copy_only=False)
    cell_numbers = np.append(values, np.nan).take(index)
    if not is_word.any():
        return Cells(cell_numbers, clues=clues)
    positions = np.append(np.where(is_word, np.cumsum(is_word) - 1, -1), -1).astype(np.int32)
    return Cells(cell_numbers, positions.take(index), spellings.filter(is_word), words.filter(is_word), clues)


def with_long_codes(cells: Cells, column: pd.Series) -> Cells:
    """Make words of the codes that have too many digits for a float to tell them apart."""
    is_long = np.isfinite(cells.numbers) & (np.abs(cells.numbers) >= EXACT_BELOW)
    if column.dtype.kind == "f" or not is_long.any():
        return cells
    index, distinct = factorize(column)
    spellings = tidy(pa.array(map(spell, distinct.tolist()), pa.large_string()))
    positions = np.where(is_long | cells.is_word, index, -1).astype(np.int32)
    numbers = np.where(is_long, np.nan, cells.numbers)
    return Cells(numbers, positions, spellings, pc.utf8_lower(spellings), cells.clues)


def keys_of(values: Sequence[Any], decimal: str = ".", verbatim: bool = False) -> list[CellValue | None]:
    """Values from the options, read as cells are; None for one that means missing."""
    if not values:
        return []
    cells = read_cells(pd.Series(list(map(spell, values)), dtype="str"), decimal, verbatim=verbatim)
    words = cells.by_word(np.array([] if cells.words is None else cells.words.to_pylist(), object), None)
    return [
        word if math.isnan(number) else number
        for number, word in zip(cells.numbers.tolist(), words, strict=True)
    ]


def as_stored(number: float, single: bool) -> float:
    """A typed number, rounded as a column's were: in single precision, 27.1 is 27.10000038."""
    with np.errstate(over="ignore"):
        return float(np.float32(number)) if single else number


def show(key: CellValue, single: bool = False) -> str:
    if isinstance(key, str):
        return key
    return repr((float(str(np.float32(key))) if single else key) + 0.0).removesuffix(".0")


def factorize(column: pd.Series) -> tuple[NDArray[np.intp], pd.Index]:
    """Each cell's position among the distinct values, -1 where it is null."""
    try:
        index, distinct = column.factorize()
    except (TypeError, UnicodeError, pa.ArrowNotImplementedError):
        index, distinct = column.astype(object).map(spell, na_action="ignore").factorize()
    if isinstance(distinct, pd.CategoricalIndex):
        distinct = distinct.categories.take(distinct.codes)
    return index, distinct


def _composed(texts: pa.Array) -> pa.Array:
    """Asked for NFC, older versions of Arrow take accents apart and do not put them together again."""
    composed = [text and unicodedata.normalize("NFC", text) for text in texts.to_pylist()]
    return pa.array(composed, texts.type)


def tidy(texts: pa.Array) -> pa.Array:
    """One spelling for what looks the same: no stray or invisible spaces, and composed accents."""
    if not pc.all(pc.string_is_ascii(texts), min_count=0).as_py():
        texts = pc.replace_substring_regex(texts, "[\u200b-\u200f\ufeff]", "")
        texts = pc.replace_substring_regex(_composed(texts), r"\p{Z}", " ")
    texts = pc.utf8_trim(texts, " \t\n\r\v\f\0")
    if pc.any(pc.match_substring(texts, "  ")).as_py():
        texts = pc.replace_substring_regex(texts, " +", " ")
    return texts


def _precision(dtype: Any) -> frozenset[str]:
    return frozenset({SINGLE} if dtype.kind == "f" and dtype.itemsize == 4 else ())


def holds_text(dtype: Any) -> bool:
    return isinstance(dtype, pd.ArrowDtype | pd.StringDtype) and pd.api.types.is_string_dtype(dtype)


def as_arrow(texts: pd.Series | pd.Index) -> pa.Array:
    array = pa.array(texts.array).cast(pa.large_string())
    return array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array


def split(distinct: pd.Index, unit: datetime.timedelta = _DAY) -> tuple[Floats, pa.Array]:
    """The values that were stored as numbers (else NaN), and the text of the rest (else "")."""
    stored = np.full(len(distinct), np.nan)
    if holds_text(distinct.dtype):
        return stored, as_arrow(distinct)
    spelt = [""] * len(distinct)
    for position, value in enumerate(distinct.tolist()):
        if isinstance(value, datetime.timedelta):
            stored[position] = value / unit
        # An integer, of any length, reads back from its text.
        elif isinstance(value, numbers.Real | Decimal) and not isinstance(value, int):
            stored[position] = value
        else:
            spelt[position] = spell(value)
    return stored, pa.array(spelt, pa.large_string())


def spell(value: object) -> str:
    """Any cell as valid Unicode."""
    encoded = value if isinstance(value, bytes) else str(value).encode(errors="backslashreplace")
    return encoded.decode(errors="backslashreplace")
