"""What reading does to a column's text: which spellings it merges, and which it takes for missing."""

from dataclasses import dataclass
from itertools import groupby
from operator import itemgetter

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from ..values.cells import read_cells, tidy, with_long_codes
from ..values.hashing import hash_cells, hash_identifiers
from ..values.tally import Tally


@dataclass(frozen=True)
class Respelling:
    # Rows by spelling, with the commonest first, for each value that has several.
    merged_groups: list[dict[str, int]]
    missing: dict[str, int]
    # Rows that had stray spaces, or accents as separate characters.
    trimmed: int
    has_words: bool

    @property
    def merged(self) -> dict[str, int]:
        return {spelling: rows for group in self.merged_groups for spelling, rows in group.items()}


def respelling(written: Tally, decimal: str, verbatim: bool = False, identifiers: bool = False) -> Respelling:
    if not written:
        return Respelling([], {}, 0, False)
    tidied = tidy(written.values)
    changed = np.asarray(pc.not_equal(tidied, written.values))
    spelt = Tally.of(tidied, written.counts)
    column = spelt.values.to_pandas()
    cells = with_long_codes(read_cells(column, decimal, verbatim=verbatim), column)
    hashes = hash_identifiers(column, cells) if identifiers else hash_cells(cells)
    merged = np.flatnonzero(pd.Index(hashes).duplicated(keep=False) & ~cells.is_missing)
    missing = np.flatnonzero(cells.is_missing & (column != "").to_numpy())

    def by_spelling(chosen: np.ndarray, groups: np.ndarray) -> list[dict[str, int]]:
        rows = zip(groups.tolist(), (-spelt.counts[chosen]).tolist(), column.iloc[chosen], strict=True)
        return [
            {text: -count for _, count, text in group} for _, group in groupby(sorted(rows), itemgetter(0))
        ]

    return Respelling(
        by_spelling(merged, hashes[merged]),
        next(iter(by_spelling(missing, np.zeros(len(missing)))), {}),
        int(written.counts[changed].sum()),
        cells.words is not None,
    )
