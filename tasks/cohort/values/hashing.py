"""Hashes of identifiers and of whole cohorts that do not depend on the file format or the partitioning."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from ivsurv.estimators.data.random_numbers import mix

from .cells import (
    EXACT_BELOW,
    USUAL_MARKERS,
    Cells,
    Mask,
    as_arrow,
    factorize,
    holds_text,
    read_cells,
    spell,
    tidy,
)

Hashes = NDArray[np.uint64]

_GOLDEN_GAMMA = np.uint64(0x9E3779B97F4A7C15)


def hash_cells(cells: Cells) -> Hashes:
    """Equal for cells that read as the same number or word."""
    hashes = mix(_bits(cells.numbers))
    if cells.words is not None:
        hashes = np.where(cells.is_word, cells.by_word(_hash_texts(cells.words), np.uint64(0)), hashes)
    return hashes


def hash_identifiers(column: pd.Series, cells: Cells) -> Hashes:
    """As `hash_cells`, but integers too long for a float keep all their digits."""
    hashes = hash_cells(cells)
    if np.isnan(cells.numbers).all():
        return hashes
    long = np.abs(cells.numbers) >= EXACT_BELOW
    if column.dtype.kind not in "iuf":
        # Text such as 1.10 or 12E3 is a code, and not the same one as 1.1 or 12000.
        index, distinct = factorize(column)
        spelt = distinct.array if distinct.dtype == "str" else map(spell, distinct.tolist())
        texts = pc.utf8_lower(tidy(pa.array(spelt, pa.large_string())))
        coded = np.asarray(pc.match_substring_regex(texts, r"^\d+e\d+$|\.\d*[1-9]0+$"))
        exact = long | np.append(coded, False).take(index)
        hashes[exact] = _hash_texts(texts.take(index[exact]))
    elif long.any():
        hashes[long] = _hash_texts(pa.array(column[long].astype(str).array))
    return hashes


def hash_as_written(column: pd.Series) -> tuple[Hashes, Mask]:
    """Return hashes, and which cells have a value. Text is not interpreted, which is many times faster."""
    if not holds_text(column.dtype):
        cells = read_cells(column)
        return hash_identifiers(column, cells), ~cells.is_missing
    texts = as_arrow(column).fill_null("")
    _, offsets, content = texts.buffers()
    starts = np.frombuffer(offsets, np.int64)[texts.offset : texts.offset + len(texts) + 1]
    letters, starts = np.frombuffer(content or b"", np.uint8)[starts[0] : starts[-1]], starts - starts[0]
    # Each byte is multiplied by a random number that belongs to its place in the text.
    lengths = np.diff(starts)
    places = np.arange(len(letters)) - np.repeat(starts[:-1], lengths)
    sums = np.zeros(len(letters) + 1, np.uint64)
    np.cumsum(hash_positions(0, lengths.max(initial=0))[places] * letters, out=sums[1:])
    return np.diff(sums[starts]), ~pc.is_in(texts, USUAL_MARKERS).to_numpy(zero_copy_only=False)


def combine_hashes(parts: Sequence[Hashes]) -> Hashes:
    """Equal where all the parts are."""
    state = np.zeros(len(parts[0]), np.uint64)
    for part in parts:
        state = mix((state + _GOLDEN_GAMMA) ^ part)
    return state


def hash_positions(first_row: int, rows: int) -> Hashes:
    """SplitMix64's own sequence."""
    return mix(np.arange(first_row + 1, first_row + 1 + rows, dtype=np.uint64) * _GOLDEN_GAMMA)


def hash_rows(columns: Sequence[NDArray[Any]], first_row: int) -> int:
    """A sum over rows of a hash of each one's position and values, so that partitions' hashes add up."""
    positions = mix(np.arange(first_row + 1, first_row + 1 + len(columns[0]), dtype=np.uint64))
    return int(_absorb(positions, columns).sum())


def hash_values(columns: Sequence[NDArray[Any]]) -> Hashes:
    """Equal for rows with equal values."""
    return _absorb(np.full(len(columns[0]), _GOLDEN_GAMMA), columns)


def _absorb(state: Hashes, columns: Sequence[NDArray[Any]]) -> Hashes:
    for values in columns:
        state ^= _bits(values) if values.dtype.kind == "f" else values.astype(np.uint64)
        state = mix(state)
    return state


def _hash_texts(texts: pa.Array) -> Hashes:
    return pd.util.hash_array(texts.to_numpy(zero_copy_only=False), categorize=False)


def _bits(numbers: NDArray[np.float64]) -> Hashes:
    """Zero and NaN each have several bit patterns: take one."""
    canonical = np.add(numbers, 0.0, dtype=float)
    canonical[np.isnan(canonical)] = np.nan
    return canonical.view(np.uint64)
