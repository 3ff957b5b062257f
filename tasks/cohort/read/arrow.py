"""Parquet, Feather and Arrow files. Only the columns that are needed are read."""

import threading
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from itertools import islice
from typing import IO

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import feather

from .files import File
from .layout import Layout, Reader
from .ledger import entry
from .partitions import runs
from .request import Request
from .rows import RawRows, gather
from .timestamps import MICROSECONDS_IN, as_moments

# In bytes. A column of a row group may be this small, and an object store would read 50 MB ahead of it.
_READ_AHEAD = 2**10
_FOOTERS_KEPT, _FOOTERS_LOCK = 16, threading.Lock()
# By a key that is new for each inspection of a file.
_footers: dict[str, pq.FileMetaData] = {}

# Given the numbers of some row groups and the positions of some columns, it yields their rows in tables.
Fetch = Callable[[IO[bytes], list[int], list[int]], Iterator[pa.Table]]


def inspect(file: File, request: Request) -> Layout:
    fetch: Fetch
    with file.unpacked(_READ_AHEAD) as unpacked:
        stream, name = unpacked.stream, "Arrow"
        start = stream.read(6)
        stream.seek(0)
        if start.startswith(b"PAR1"):
            footer = uuid.uuid4().hex
            parquet = pq.ParquetFile(stream, metadata=_footer(footer, stream))
            name, schema = "Parquet", parquet.schema_arrow
            fetch = partial(_from_parquet, footer, request.partition_rows)
            sizes = [parquet.metadata.row_group(group).num_rows for group in range(parquet.num_row_groups)]
        elif start == b"ARROW1":
            fetch, schema, first = _from_batches, pa.ipc.open_file(stream).schema, _open_batches(stream, [0])
            sizes = [first.get_batch(group).num_rows for group in range(first.num_record_batches)]
        else:
            fetch, schema, sizes = _from_whole, _whole_table(stream).schema, [1]
    # Several readers would each have to unpack or download all that comes before their own row groups.
    most_rows = request.partition_rows if file.serves_ranges and not unpacked.packed else sum(sizes)
    groups = runs(range(len(sizes)), sizes.__getitem__, most_rows)
    return layout_of(schema, [partial(_read, file, fetch, each, len(schema)) for each in groups], name)


def layout_of(schema: pa.Schema, readers: list[Reader], name: str) -> Layout:
    described = (schema.pandas_metadata or {}).get("columns", ())
    categorical = {column["name"] for column in described if column.get("pandas_type") == "categorical"}
    categorical |= {field.name for field in schema if pa.types.is_dictionary(field.type)}
    labels = {field.name: label for field in schema if (label := (field.metadata or {}).get(b"label"))}
    return Layout(
        schema.names,
        readers,
        frozenset(categorical),
        measurements=frozenset(field.name for field in schema if pa.types.is_floating(field.type)),
        labels={name: label.decode(errors="replace") for name, label in labels.items()},
        entries=(entry("format", detail=name),),
    )


def _read(
    file: File, fetch: Fetch, groups: list[int], width: int, positions: Mapping[str, int]
) -> Iterator[RawRows]:
    needed = list(positions.values())

    def columns_of(number: int, table: pa.Table, wanted: list[int]) -> list[pd.Series]:
        if wanted != needed:
            with file.open(_READ_AHEAD) as again:
                table = next(islice(fetch(again, groups, wanted), number, None))
        return list(map(as_series, table.columns))

    with file.open(_READ_AHEAD) as stream:
        for number, table in enumerate(fetch(stream, groups, needed)):
            yield gather(partial(columns_of, number, table), positions, width)


def _footer(key: str, stream: IO[bytes]) -> pq.FileMetaData:
    """A wide file's footer can be larger than the columns that a task needs, so each process keeps a few."""
    with _FOOTERS_LOCK:
        if key not in _footers:
            _footers[key] = pq.read_metadata(stream)
            if len(_footers) > _FOOTERS_KEPT:
                del _footers[next(iter(_footers))]
        return _footers[key]


def _from_parquet(
    footer: str, most_rows: int, stream: IO[bytes], groups: list[int], wanted: list[int]
) -> Iterator[pa.Table]:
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
    for run in runs(groups, lambda group: parquet.metadata.row_group(group).num_rows, most_rows):
        if len(run) > 1 or parquet.metadata.row_group(run[0]).num_rows <= most_rows:
            yield parquet.read_row_groups(run, names, use_threads=False).select(names)
        else:
            for batch in parquet.iter_batches(most_rows, run, names, use_threads=False):
                yield pa.Table.from_batches([batch]).select(names)


def _open_batches(stream: IO[bytes], fields: list[int]) -> pa.RecordBatchFileReader:
    return pa.ipc.open_file(stream, options=pa.ipc.IpcReadOptions(included_fields=fields, use_threads=False))


def _from_batches(stream: IO[bytes], groups: list[int], wanted: list[int]) -> Iterator[pa.Table]:
    order = {position: place for place, position in enumerate(sorted(wanted))}
    reader = _open_batches(stream, list(order))
    for batch in map(reader.get_batch, groups):
        # Unlike Parquet's, these buffers are not checked as they are read.
        batch.validate(full=True)
        yield pa.Table.from_batches([batch]).select([order[position] for position in wanted])


def _whole_table(stream: IO[bytes]) -> pa.Table:
    """The first Feather format and Arrow's stream format have no index."""
    stream.seek(0)
    content = pa.py_buffer(stream.read())
    table = feather.read_table(content) if content[:4] == b"FEA1" else pa.ipc.open_stream(content).read_all()
    table.validate(full=True)
    return table


def _from_whole(stream: IO[bytes], groups: list[int], wanted: list[int]) -> Iterator[pa.Table]:
    yield _whole_table(stream).select(wanted)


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
