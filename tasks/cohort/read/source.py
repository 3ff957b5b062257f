"""Finds the named columns in any input, and reads them into partitions on the workers."""

import os
from bisect import bisect_right
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import accumulate

from dask.delayed import Delayed

from ...errors import InputError
from ...runtime.graph import defer
from ...runtime.runner import Runner
from ...store.retries import retrying
from .columns import Header, Naming, normalised
from .detect import inspect_file
from .files import File, find_files
from .frames import frame_cursors, open_frame
from .id_names import possible_ids, subject_ids
from .layout import Layout, skipped_entries
from .ledger import distinct_entries
from .partitions import PARTITIONS_IN_MEMORY, Cursor, Piece, as_partitions, read_pieces, runs
from .request import Request
from .rows import FlaggedRows

# One task reads neighbouring files of up to so many bytes in all, since a task for each would take longer.
_SMALL_FILES = 2**22
_FILES_INSPECTED_TOGETHER = 25
_FRAME = "the data"


@dataclass(frozen=True)
class Source:
    # Each gives `RawRows`, with the columns under their names in the first header.
    partitions: list[Delayed]
    rows: int
    partition_rows: int
    # The row at which each file starts, and its name.
    files: list[tuple[int, str]]
    layout: Layout
    # The column that each name in the options means, where there is one.
    columns: dict[str, str]
    # Columns that are checked for repeats because of their names alone.
    presumed_ids: list[str]
    # If there are none: columns that the data may yet show to be a subject's id.
    possible_ids: list[str]
    problems: list[str]

    @property
    def is_large(self) -> bool:
        return self.rows > PARTITIONS_IN_MEMORY * self.partition_rows

    def point_to(self, rows: FlaggedRows) -> str:
        """As in "3 rows (4, 9, 12)". Rows are counted from 1 below each file's header."""
        by_file: dict[str, list[str]] = {}
        for row in rows.first:
            start, name = self.files[bisect_right(self.files, row, key=lambda file: file[0]) - 1]
            by_file.setdefault(name, []).append(str(row - start + 1))
        listed = "; ".join(
            ", ".join(numbers) + (f" of {name}" if len(self.files) > 1 else "")
            for name, numbers in by_file.items()
        )
        if rows.count == 1:
            return f"1 row (row {listed})"
        return f"{rows.count:,} rows ({'first: ' if rows.count > len(rows.first) else ''}rows {listed})"


@dataclass(frozen=True)
class _Choice:
    """The columns that one analysis reads. `Source` says what each field holds."""

    columns: dict[str, str]
    presumed_ids: list[str]
    possible_ids: list[str]
    problems: list[str]

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys([*self.columns.values(), *self.presumed_ids, *self.possible_ids]))


@dataclass(frozen=True)
class Input:
    """An input that has been read once, in the columns of one or more analyses."""

    layouts: Mapping[str, Layout]  # by the name of the file
    pieces: Sequence[Piece]
    partition_rows: int

    @cached_property
    def _headers(self) -> list[Header]:
        return _headers_of(self.layouts)

    def has_columns_of(self, naming: Naming) -> bool:
        return not any(header.problem(*named) for header in self._headers for named in naming.options.items())

    def source(self, naming: Naming) -> Source:
        chosen = _choose(self._headers, self.layouts, naming)
        origins = [origin for piece in self.pieces for origin in piece.summary.origins]
        starts = list(accumulate((rows for _, rows in origins), initial=0))
        first_rows = {name: start for start, (name, _) in reversed(list(zip(starts, origins, strict=False)))}
        return Source(
            list(as_partitions(self.pieces, chosen.names, self.partition_rows)),
            starts[-1],
            self.partition_rows,
            sorted((start, name) for name, start in first_rows.items()),
            _common_layout(self.layouts, [*chosen.columns.values(), *chosen.presumed_ids]),
            **vars(chosen),
        )


def read_input(data: object, namings: Sequence[Naming], request: Request, runner: Runner) -> Input:
    frame = None
    if isinstance(data, str | os.PathLike):
        files = find_files(data, request.sheet)
        layouts = _inspect_files(files, request, runner)
    else:
        frame, layout = open_frame(data)
        layouts = {_FRAME: layout}
    headers = _headers_of(layouts)
    choices = [_choose(headers, layouts, naming) for naming in namings]
    if not any(choice.columns for choice in choices):
        raise InputError(*choices[0].problems)
    wanted = dict.fromkeys(name for choice in choices for name in choice.names)
    positions = {header.place: {name: header.find(name)[0] for name in wanted} for header in headers}
    if frame is None:
        cursors: Sequence[Cursor | Delayed] = _file_cursors(files, layouts, positions)
    else:
        cursors = frame_cursors(frame, positions[_FRAME], request.partition_rows)
    is_held = frame is not None and not isinstance(cursors[0], Delayed)
    pieces = read_pieces(cursors, request.partition_rows, not is_held, runner)
    # A reader may hold a whole file, as that of a workbook does.
    layouts = {place: replace(layout, readers=()) for place, layout in layouts.items()}
    return Input(layouts, pieces, request.partition_rows)


def first_header(data: object, request: Request, runner: Runner) -> Header:
    if isinstance(data, str | os.PathLike):
        files = find_files(data, request.sheet)[:_FILES_INSPECTED_TOGETHER]
        return _headers_of(_inspect_files(files, request, runner))[0]
    return Header(open_frame(data)[1].header, _FRAME)


def _headers_of(layouts: Mapping[str, Layout]) -> list[Header]:
    return [Header(layout.header, place) for place, layout in layouts.items()]


def _choose(headers: Sequence[Header], layouts: Mapping[str, Layout], naming: Naming) -> _Choice:
    named, first = naming.options, headers[0]
    problems, columns = [], {}
    for name, option in named.items():
        if problem := next(filter(None, (header.problem(name, option) for header in headers)), None):
            problems.append(problem)
        else:
            columns[name] = first.names[first.find(name)[0]]
    used = {column for name, column in columns.items() if named[name] != "where"}
    unused = {
        name
        for name in (first.names if naming.presumes_ids else ())
        if name not in used and all(len(header.find(name)) == 1 for header in headers)
    }
    presumed_ids = [name for name in subject_ids(first.names) if name in unused]
    needs_none = presumed_ids or "count" in naming.roles
    unread, measurements = unused.difference(columns.values()), layouts[first.place].measurements
    possible = [] if needs_none else possible_ids(first.names, unread, measurements)
    return _Choice(columns, presumed_ids, possible, problems)


def _inspect_files(files: Sequence[File], request: Request, runner: Runner) -> dict[str, Layout]:
    batches = runs(files, lambda _: 1, _FILES_INSPECTED_TOGETHER)
    by_batch = runner.compute([defer(_inspect, batch, request) for batch in batches])
    layouts = [layout for batch in by_batch for layout in batch]
    # Writers leave an empty file for a partition with no rows.
    found = {file.name: layout for file, layout in zip(files, layouts, strict=True) if layout}
    if not found:
        raise InputError(f"{files[0].name} is empty.")
    skipped = skipped_entries(files[0].passed_over, (file.name for file in files if file.name not in found))
    name, first = next(iter(found.items()))
    return found | {name: replace(first, entries=(*first.entries, *skipped))}


def _inspect(files: Sequence[File], request: Request) -> list[Layout | None]:
    return [retrying(partial(inspect_file, file, request)) for file in files]


def _file_cursors(
    files: Sequence[File], layouts: Mapping[str, Layout], positions: Mapping[str, Mapping[str, int]]
) -> list[Cursor]:
    """Return a cursor for each reader of a large file, and one for each run of small files."""
    sizes, readers = {file.name: file.size for file in files}, []
    for name, layout in layouts.items():
        size = sizes[name] if len(layout.readers) == 1 else _SMALL_FILES
        readers += [(size, partial(read, positions[name])) for read in layout.readers]
    return [Cursor([read for _, read in run]) for run in runs(readers, lambda each: each[0], _SMALL_FILES)]


def _common_layout(layouts: Mapping[str, Layout], wanted: list[str]) -> Layout:
    """What the files say of their columns. They must not give one code different meanings."""
    names = {normalised(name): name for name in wanted}
    value_labels: dict[str, dict[float, str]] = {}
    labels: dict[str, str] = {}
    for place, layout in layouts.items():
        labels |= {
            names[normalised(name)]: text for name, text in layout.labels.items() if normalised(name) in names
        }
        for name, own in layout.value_labels.items():
            if normalised(name) not in names:
                continue
            known = value_labels.setdefault(names[normalised(name)], {})
            # Letter case counts where it tells codes apart.
            same = normalised if len(set(map(normalised, own.values()))) == len(own) else str.strip
            if any(same(known.setdefault(code, label)) != same(label) for code, label in own.items()):
                raise InputError(
                    f"{place} labels the codes of `{name}` differently from the files before it."
                )
    return replace(
        next(iter(layouts.values())),
        labels=labels,
        value_labels=value_labels,
        commas_likely=any(layout.commas_likely for layout in layouts.values()),
        entries=distinct_entries(each for layout in layouts.values() for each in layout.entries),
    )
