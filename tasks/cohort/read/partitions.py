"""Reads every row of the input once, and divides the rows into partitions of even size."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, groupby, islice
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
from dask.delayed import Delayed

from ...errors import InputError
from ...runtime.graph import defer, item
from ...runtime.runner import Runner
from ...runtime.scratch import Stashed, stash
from ...store.retries import retrying
from .rows import RawRows, cuts, join

T = TypeVar("T")

# A cohort of up to so many partitions stays in the workers' memory.
PARTITIONS_IN_MEMORY = 4


@dataclass
class Cursor:
    """A place in some rows that can be read only in order, such as those of a compressed file.

    Each task reads one partition's worth and hands the open file on to the next, which Dask runs on the same
    worker. If the cursor has to move, or a task is repeated, the file is read again up to the place.
    """

    readers: Sequence[Callable[[], Iterator[RawRows]]]
    chunks_read: int = 0
    # While the file is open, this has the next chunk and the iterator of the rest.
    _open: list[tuple[RawRows, Iterator[RawRows]]] = field(default_factory=list)

    def __reduce__(self) -> tuple[Any, ...]:
        return Cursor, (self.readers, self.chunks_read)

    def advance(self, most_rows: int) -> tuple[RawRows, "Cursor | None"]:
        """Return the next rows, and the cursor after them unless they are the last."""
        if self._open:
            first, rest = self._open.pop()
        else:
            rest = islice(chain.from_iterable(read() for read in self.readers), self.chunks_read, None)
            first = next(rest, RawRows({}, np.zeros(0, bool)))
        taken, rows, kinds = [first], len(first), first.kinds
        for chunk in rest:
            if (rows := rows + len(chunk)) > most_rows or chunk.kinds != kinds:
                return join(taken), Cursor(self.readers, self.chunks_read + len(taken), [(chunk, rest)])
            taken.append(chunk)
        return join(taken), None


class _Summary(NamedTuple):
    """All that the client learns of the rows that one task has read."""

    rows: int
    kinds: dict[str, str]
    origins: Sequence[tuple[str, int]]
    digest: int | None
    stashed: Stashed | None
    is_last: bool


class Piece(NamedTuple):
    summary: _Summary
    task: Delayed  # which gives its `RawRows`


def read_pieces(
    cursors: Sequence[Cursor | Delayed], most_rows: int, may_stash: bool, runner: Runner
) -> list[Piece]:
    """Return the rows that each task has read, in order."""
    found: list[list[Piece]] = [[] for _ in cursors]
    unfinished = dict(enumerate(cursors))
    while unfinished:
        is_large = may_stash and len(unfinished) + sum(map(len, found)) > PARTITIONS_IN_MEMORY
        folder = runner.scratch.make_folder() if is_large and runner.scratch else None
        steps = runner.persist(
            [defer(read_rows, cursor, most_rows, folder) for cursor in unfinished.values()]
        )
        summaries = runner.compute([item(step, 0) for step in steps])
        for index, step, summary in zip(list(unfinished), steps, summaries, strict=True):
            found[index].append(
                Piece(summary, defer(summary.stashed.fetch) if summary.stashed else item(step, 1))
            )
            unfinished[index] = item(step, 2)
            if summary.is_last:
                del unfinished[index]
    return [piece for piece in chain.from_iterable(found) if piece.summary.rows]


def read_rows(
    cursor: Cursor, most_rows: int, folder: Path | None
) -> tuple[_Summary, RawRows | None, Cursor | None]:
    rows, following = retrying(lambda: cursor.advance(most_rows))
    stashed = stash(rows, folder) if folder else None
    summary = _Summary(len(rows), rows.kinds, rows.origins, rows.digest, stashed, following is None)
    return summary, None if stashed else rows, following


def as_partitions(pieces: Sequence[Piece], columns: Sequence[str], most_rows: int) -> Iterator[Delayed]:
    """Join the rows of neighbouring tasks that read few, and divide those of a task that read many."""
    first_row = 0
    for _, alike in groupby(pieces, lambda piece: [piece.summary.kinds[name] for name in columns]):
        for run in runs(alike, lambda piece: piece.summary.rows, most_rows):
            summaries, tasks = zip(*run, strict=True)
            digests = [each.digest for each in summaries]
            for rows in cuts(sum(each.rows for each in summaries), most_rows):
                yield defer(_partition, list(tasks), digests, columns, rows, first_row)
                first_row += rows.stop - rows.start


def _partition(
    parts: list[RawRows], digests: list[int | None], columns: Sequence[str], rows: slice, first_row: int
) -> RawRows:
    if [part.digest for part in parts] != digests:
        raise InputError(
            "A worker was lost, and the Dask frame gave other rows, or another order, when it was computed "
            "again. Write it to Parquet and give the path."
        )
    whole = join([part.only(columns) for part in parts])
    own = whole if rows.stop - rows.start == len(whole) else whole.take(rows)
    return replace(own, numbers=np.arange(first_row, first_row + len(own)))


def runs(items: Iterable[T], size_of: Callable[[T], float], most: float) -> Iterator[list[T]]:
    """Group neighbours for as long as their sizes add up to at `most`. A larger item stands alone."""
    run: list[T] = []
    size = 0.0
    for each in items:
        if run and size + size_of(each) > most:
            yield run
            run, size = [], 0.0
        run.append(each)
        size += size_of(each)
    if run:
        yield run
