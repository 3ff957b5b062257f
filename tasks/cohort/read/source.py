"""Any input as partitions of raw rows, which tasks read on the workers."""

import os
from bisect import bisect_right
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

from dask.delayed import Delayed

from ...errors import InputError
from ...runtime.graph import defer
from ...runtime.runner import Runner
from .columns import Header, Naming
from .detect import inspect_file, is_large
from .files import find_files
from .frames import frame_blocks, open_frame
from .id_names import possible_ids, subject_ids
from .layout import Block, Fault, Layout, RawRows, Request, Rows, Segment, cuts, normalised, skipped_entries
from .ledger import distinct_entries

# So many partitions' worth of rows are kept in the workers' memory.
KEPT_PARTITIONS = 4


@dataclass(frozen=True)
class Window:
    """Which of a block's rows make a partition."""

    rows: range
    # The first of them, counted through the whole input.
    first_row: int
    # With `count`: which of the subjects that these rows stand for.
    subjects: range | None = None


@dataclass(frozen=True)
class Portion:
    # Gives RawRows, with the columns under their names in the (first) header.
    block: Delayed
    # The same, but it may lack the presumed ids, which are needed only once.
    lean_block: Delayed
    window: Window


@dataclass(frozen=True)
class Source:
    portions: list[Portion]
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
    def is_small(self) -> bool:
        rows = sum(len(portion.window.subjects or portion.window.rows) for portion in self.portions)
        return rows <= KEPT_PARTITIONS * self.partition_rows

    def point_to(self, rows: Rows) -> str:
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


def open_source(data: Any, naming: Naming, request: Request, runner: Runner) -> Source:
    named = naming.options
    frame = None
    if isinstance(data, str | os.PathLike):
        layouts = _inspect_files(data, request, runner)
    else:
        frame, layout = open_frame(data)
        layouts = {"the data": layout}

    headers = {place: Header(layout.header, place) for place, layout in layouts.items()}
    first = next(iter(headers.values()))
    problems, columns = [], {}
    for name, option in named.items():
        if problem := next(filter(None, (header.problem(name, option) for header in headers.values())), None):
            problems.append(problem)
        else:
            columns[name] = first.names[first.find(name)[0]]
    if not columns:
        raise InputError(*problems)
    used = {column for name, column in columns.items() if named[name] != "where"}
    unused = {
        name
        for name in (first.names if naming.presumes_ids else ())
        if name not in used and all(len(header.find(name)) == 1 for header in headers.values())
    }
    presumed_ids = [name for name in subject_ids(first.names) if name in unused]
    needs_none = presumed_ids or "count" in naming.roles
    unread, measurements = unused.difference(columns.values()), next(iter(layouts.values())).measurements
    possible = [] if needs_none else possible_ids(first.names, unread, measurements)
    wanted = [*columns.values(), *presumed_ids]
    positions = {
        place: {name: header.find(name)[0] for name in (*wanted, *possible)}
        for place, header in headers.items()
    }

    if frame is None:
        needed_once = {*presumed_ids, *possible}.difference(columns.values())
        blocks = [
            _file_block(part, positions[place], needed_once, place)
            for place, layout in layouts.items()
            for part in layout.parts
        ]
    else:
        blocks = frame_blocks(frame, positions["the data"], request.partition_rows)
    portions, files = _partition(_measured(blocks, runner), request.partition_rows)
    layout = _common_layout(layouts, wanted)
    return Source(portions, request.partition_rows, files, layout, columns, presumed_ids, possible, problems)


def _inspect_files(path: str | os.PathLike[str], request: Request, runner: Runner) -> dict[str, Layout]:
    files = find_files(path, request.sheet)
    largest = max(files, key=lambda file: file.size)
    if runner.scratch and runner.compute([defer(is_large, largest)])[0]:
        request = replace(request, scratch=runner.scratch.make_folder())
    layouts = runner.compute([defer(inspect_file, file, request) for file in files])
    # Writers leave an empty file for a partition with no rows.
    found = {file.name: layout for file, layout in zip(files, layouts, strict=True) if layout}
    if not found:
        raise InputError(f"{files[0].name} is empty.")
    skipped = skipped_entries(files[0].passed_over, (file.name for file in files if file.name not in found))
    name, first = next(iter(found.items()))
    return found | {name: replace(first, entries=(*first.entries, *skipped))}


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
        parts=(),
        labels=labels,
        value_labels=value_labels,
        commas_likely=any(layout.commas_likely for layout in layouts.values()),
        entries=distinct_entries(each for layout in layouts.values() for each in layout.entries),
    )


def _file_block(part: Segment, positions: dict[str, int], needed_once: set[str], place: str) -> Block:
    lean = {name: position for name, position in positions.items() if name not in needed_once}
    lean_job = defer(_read_part, part, lean) if needed_once else None
    counting_job = defer(_read_part, part, dict(islice(positions.items(), 1))) if part.rows is None else None
    return Block(defer(_read_part, part, positions), part.rows, place, lean_job, counting_job)


def _read_part(part: Segment, positions: Mapping[str, int]) -> RawRows:
    return part.read(positions)


def _measured(blocks: list[Block], runner: Runner) -> list[Block]:
    """Read the blocks whose rows only reading tells. A lone one is kept, which saves reading it again."""
    unknown = [at for at, block in enumerate(blocks) if block.rows is None]
    kept = [at for at in unknown if blocks[at].keep or len(unknown) == 1]
    blocks = blocks.copy()
    for at, job in zip(kept, runner.persist([blocks[at].job for at in kept]), strict=True):
        blocks[at] = replace(blocks[at], job=job, lean_job=None, counting_job=None)
    jobs = (blocks[at].job if (own := blocks[at].counting_job) is None else own for at in unknown)
    measures = runner.compute([defer(_measure, job) for job in jobs])
    for at, (rows, digest, fault) in zip(unknown, measures, strict=True):
        block = blocks[at]
        if fault:
            before = sum(each.rows or 0 for each in blocks[:at] if each.file == block.file)
            raise InputError(f"{block.file} {fault.message.format(row=before + fault.row + 1)}")
        blocks[at] = replace(
            block, rows=rows, job=block.job if digest is None else defer(_same, block.job, digest)
        )
    return blocks


def _measure(rows: RawRows) -> tuple[int, int | None, Fault | None]:
    return len(rows), rows.digest, rows.fault


def _same(rows: RawRows, digest: int) -> RawRows:
    if rows.digest != digest:
        raise InputError(
            "The Dask frame gives other rows, or another order, each time that it is computed, and the "
            "analysis reads it several times. Persist it, or write it to Parquet and give the path."
        )
    return rows


def _partition(blocks: list[Block], most_rows: int) -> tuple[list[Portion], list[tuple[int, str]]]:
    portions, before = [], 0
    starts: dict[str, int] = {}
    for block in blocks:
        starts.setdefault(block.file, before)
        for rows in cuts(block.rows or 0, most_rows):
            portions.append(Portion(block.job, block.lean, Window(rows, before + rows.start)))
        before += block.rows or 0
    return portions, [(start, name) for name, start in starts.items()]
