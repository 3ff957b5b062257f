"""Finding the hashes that repeat, in such a way that no task sees more than a few partitions' worth."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from operator import getitem

import numpy as np
import pandas as pd
from dask.delayed import Delayed
from numpy.typing import NDArray

from ...runtime.graph import FAN_IN, defer, neighbours, tree_reduce
from ..read.rows import FlaggedRows
from ..values.hashing import Hashes, combine_hashes


@dataclass(frozen=True)
class Occurrences:
    """Hashes in the order of their rows, and the rows already set aside as repeats."""

    hashes: Hashes
    rows: NDArray[np.int64]
    repeats: FlaggedRows = field(default_factory=FlaggedRows)

    def __sizeof__(self) -> int:
        return self.hashes.nbytes + self.rows.nbytes


@dataclass(frozen=True)
class Distinct:
    distinct: int
    # The rows whose hash an earlier row has.
    repeats: FlaggedRows


def distinct_in(partition: pd.DataFrame, names: Sequence[str]) -> Occurrences:
    """Return the combinations of some columns of hashes that occur in a partition."""
    hashes = pd.unique(combine_hashes([partition[name].to_numpy() for name in names]))
    return Occurrences(hashes, np.arange(len(hashes)))


def count_distinct(parts: Sequence[Delayed]) -> Delayed:
    """The Distinct of the partitions' Occurrences."""
    return tree_reduce(_add_counts, _shard_counts(parts, 1))


def _first_occurrences(parts: Sequence[Occurrences]) -> Occurrences:
    hashes = np.concatenate([part.hashes for part in parts])
    rows = np.concatenate([part.rows for part in parts])
    repeated = pd.Index(hashes, copy=False).duplicated()
    repeats = sum((part.repeats for part in parts), FlaggedRows.where(repeated, rows))
    return Occurrences(hashes[~repeated], rows[~repeated], repeats)


def _shard_counts(parts: Sequence[Delayed], shards: int) -> list[Delayed]:
    """Each round deals one of the `shards` out by its hashes' next digit, so equal ones stay together."""
    if len(parts) <= FAN_IN:
        return [defer(_count, list(parts))]
    dealt = [defer(_deal, group, shards) for group in neighbours(parts)]
    finer = ([defer(getitem, hands, shard) for hands in dealt] for shard in range(FAN_IN))
    return [job for shard in finer for job in _shard_counts(shard, shards * FAN_IN)]


def _deal(parts: Sequence[Occurrences], shards: int) -> list[Occurrences]:
    first = _first_occurrences(parts)
    digits = first.hashes // np.uint64(shards) % np.uint64(FAN_IN)
    return [
        Occurrences(first.hashes[own], first.rows[own], FlaggedRows() if digit else first.repeats)
        for digit, own in enumerate(digits == digit for digit in range(FAN_IN))
    ]


def _count(parts: Sequence[Occurrences]) -> Distinct:
    first = _first_occurrences(parts)
    return Distinct(len(first.hashes), first.repeats)


def _add_counts(parts: Sequence[Distinct]) -> Distinct:
    return Distinct(
        sum(part.distinct for part in parts), sum((part.repeats for part in parts), FlaggedRows())
    )
