"""Parquet, Feather and Arrow files: only the columns needed, and a few groups of rows to a task."""

import threading
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from typing import IO

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import feather

from .files import File
from .layout import Layout, RawRows, Request, Segment, gather, spans
from .ledger import entry
from .moments import MICROSECONDS_IN, as_moments

_BATCH_ROWS = 2**16
_FOOTERS_KEPT, _FOOTERS_LOCK = 16, threading.Lock()
# By a key that is new for each inspection of a file.
_footers: dict[str, pq.FileMetaData] = {}

# Some columns, by position, of some rows of some groups.
Fetch = Callable[[IO[bytes], list[int], range, list[int]], pa.Table]


def inspect(file: File, request: Request) -> Layout:
    fetch: Fetch
    with file.open() as stream:
        start = stream.read(6)
        stream.seek(0)
        if start.startswith(b"PAR1"):
            footer = uuid.uuid4().hex
            parquet = pq.ParquetFile(stream, metadata=_footer(footer, stream))
            name, fetch, schema = "Parquet", partial(_from_parquet, footer), parquet.schema_arrow
            sizes = [parquet.metadata.row_group(group).num_rows for group in range(parquet.num_row_groups)]
        elif start == b"ARROW1":
            name, fetch, schema = "Arrow", _from_batches, pa.ipc.open_file(stream).schema
            first = _open_batches(stream, [0])
            sizes = [first.get_batch(group).num_rows for group in range(first.num_record_batches)]
        else:
            table = _whole_table(stream)
            name, fetch, schema, sizes = "Arrow", _from_whole, table.schema, [len(table)]
    parts = [
        Segment(partial(_read, file, fetch, groups, rows, len(schema)), len(rows))
        for groups in _neighbours(sizes, request.partition_rows)
        for rows in spans(sum(sizes[group] for group in groups), request)
    ]
    return layout_of(schema, parts, name)


def layout_of(schema: pa.Schema, parts: list[Segment], name: str) -> Layout:
    described = (schema.pandas_metadata or {}).get("columns", ())
    categorical = {column["name"] for column in described if column.get("pandas_type") == "categorical"}
    categorical |= {field.name for field in schema if pa.types.is_dictionary(field.type)}
    labels = {field.name: label for field in schema if (label := (field.metadata or {}).get(b"label"))}
    return Layout(
        schema.names,
        parts,
        frozenset(categorical),
        measurements=frozenset(field.name for field in schema if pa.types.is_floating(field.type)),
        labels={name: label.decode(errors="replace") for name, label in labels.items()},
        entries=(entry("format", detail=name),),
    )


def _neighbours(sizes: list[int], most_rows: int) -> Iterator[list[int]]:
    groups: list[int] = []
    rows = 0
    for group, size in enumerate(sizes):
        if groups and rows + size > most_rows:
            yield groups
            groups, rows = [], 0
        groups.append(group)
        rows += size
    if groups:
        yield groups


def _read(
    file: File, fetch: Fetch, groups: list[int], rows: range, width: int, positions: Mapping[str, int]
) -> RawRows:
    with file.open() as stream:

        def read(wanted: list[int]) -> list[pd.Series]:
            return list(map(as_series, fetch(stream, groups, rows, wanted).columns))

        return gather(read, positions, width)


def _footer(key: str, stream: IO[bytes]) -> pq.FileMetaData:
    """A wide file's footer can be larger than the columns that a task needs, so each process keeps a few."""
    with _FOOTERS_LOCK:
        if key not in _footers:
            _footers[key] = pq.read_metadata(stream)
            if len(_footers) > _FOOTERS_KEPT:
                del _footers[next(iter(_footers))]
        return _footers[key]


def _from_parquet(
    footer: str, stream: IO[bytes], groups: list[int], rows: range, wanted: list[int]
) -> pa.Table:
    parquet = pq.ParquetFile(
        stream,
        metadata=_footer(footer, stream),
        buffer_size=2**16,
        pre_buffer=False,
        page_checksum_verification=True,
        # In nanoseconds, Spark's timestamps after the year 2262 would wrap around to earlier years.
        coerce_int96_timestamp_unit="us",
    )
    header = parquet.schema_arrow.names
    names = [header[position] for position in wanted]
    if len(rows) == sum(parquet.metadata.row_group(group).num_rows for group in groups):
        return parquet.read_row_groups(groups, names, use_threads=False).select(names)
    batches, position = [], 0
    for batch in parquet.iter_batches(_BATCH_ROWS, groups, names, use_threads=False):
        if position + len(batch) > rows.start:
            batches.append(batch[max(rows.start - position, 0) : rows.stop - position])
        if (position := position + len(batch)) >= rows.stop:
            break
    return pa.Table.from_batches(batches).select(names)


def _open_batches(stream: IO[bytes], fields: list[int]) -> pa.RecordBatchFileReader:
    return pa.ipc.open_file(stream, options=pa.ipc.IpcReadOptions(included_fields=fields, use_threads=False))


def _from_batches(stream: IO[bytes], groups: list[int], rows: range, wanted: list[int]) -> pa.Table:
    order = {position: place for place, position in enumerate(sorted(wanted))}
    reader = _open_batches(stream, list(order))
    table = pa.Table.from_batches(map(reader.get_batch, groups))
    # Unlike Parquet's, these buffers are not checked as they are read.
    table.validate(full=True)
    return table.select([order[position] for position in wanted])[rows.start : rows.stop]


def _whole_table(stream: IO[bytes]) -> pa.Table:
    """The first Feather format and Arrow's stream format have no index."""
    stream.seek(0)
    content = pa.py_buffer(stream.read())
    table = feather.read_table(content) if content[:4] == b"FEA1" else pa.ipc.open_stream(content).read_all()
    table.validate(full=True)
    return table


def _from_whole(stream: IO[bytes], groups: list[int], rows: range, wanted: list[int]) -> pa.Table:
    return _whole_table(stream).select(wanted)[rows.start : rows.stop]


def as_series(column: pa.ChunkedArray) -> pd.Series:
    if pa.types.is_dictionary(column.type):
        values = (
            pa.large_string() if pa.types.is_string_view(column.type.value_type) else column.type.value_type
        )
        column = column.cast(pa.dictionary(pa.int32(), values))
        # Arrow allows a level to be null or to repeat, and pandas does not.
        with suppress(ValueError, NotImplementedError):
            return column.to_pandas()
        column = column.cast(values)
    # Databases export an infinite date as the largest integer, which pandas cannot hold.
    if pa.types.is_date32(column.type):
        return as_moments(column.cast(pa.int32()).to_numpy(), "D", shown="date")
    if pa.types.is_timestamp(column.type) and column.type.unit in MICROSECONDS_IN:
        counts = column.cast(pa.int64()).to_numpy()
        if (moments := as_moments(counts, column.type.unit, zone=column.type.tz)).dtype == object:
            return moments
    if pa.types.is_decimal(column.type) or pa.types.is_string_view(column.type):
        # Through text, a decimal becomes the nearest float.
        column = column.cast(pa.large_string())
    # An integer column with gaps would otherwise become floats, and long identifiers lose digits.
    gapped = pa.types.is_integer(column.type) and column.null_count
    return column.to_pandas(types_mapper=pd.ArrowDtype if gapped else None)
