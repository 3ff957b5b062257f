"""Delimited text, in blocks. Every cell is read as text: its type is decided once all have been seen."""

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from itertools import islice, pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray
from pyarrow import csv as arrow_csv

from ....errors import InputError
from ..files import File
from ..layout import Fault, Layout, RawRows, Request, Segment, code_page_entries, title_entries
from ..ledger import entry
from .dialect import Dialect, as_western, find_dialect
from .records import block_bounds, cells_between, is_comment, whole_rows

# A block of packed text is reached by unpacking all that comes before it, so there are fewer.
_PARTITIONS_IN_A_PACKED_BLOCK = 2
_COLUMNS_TO_A_CHUNK, _MOST_CHUNKS_JOINED = 256, 8
_ALIGNED = " Between columns that spaces divide, a cell with a space in it may need quotes."


def inspect(file: File, request: Request) -> Layout:
    dialect = find_dialect(file, request)
    with file.unpacked() as unpacked:
        in_sequence = unpacked.packed or dialect.text.is_transcoded
    try:
        if in_sequence and request.scratch:
            dialect = replace(dialect, text=dialect.text.stashed(request.scratch))
            in_sequence = not dialect.text.copy
        rows = request.partition_rows * (_PARTITIONS_IN_A_PACKED_BLOCK if in_sequence else 1)
        while (bounds := block_bounds(dialect.text, dialect.start, dialect.quoting, rows)) is None:
            dialect = replace(dialect, quoting=replace(dialect.quoting, escaped=True))
    except UnicodeError:
        raise _misencoded(dialect) from None
    return Layout(
        dialect.header,
        [Segment(partial(_read, dialect, start, stop)) for start, stop in pairwise(bounds)],
        commas_likely=dialect.quoting.delimiter != ",",
        entries=(entry("format", detail=dialect.name), *title_entries(dialect.title_rows), *dialect.inferred),
    )


def _misencoded(dialect: Dialect) -> InputError:
    text = dialect.text
    return InputError(
        f"{text.file.name} is not valid {text.encoding} text: name its encoding with `encoding`."
    )


def _chunks(dialect: Dialect, start: int, stop: int) -> Iterator[bytes]:
    """Larger for a wide file: each costs something for every column, and would hold only a few rows."""
    chunks = dialect.text.chunks(start, stop)
    joined = min(1 + len(dialect.header) // _COLUMNS_TO_A_CHUNK, _MOST_CHUNKS_JOINED)
    return iter(lambda: b"".join(islice(chunks, joined)), b"")


def _read(dialect: Dialect, start: int, stop: int, positions: Mapping[str, int]) -> RawRows:
    tables: list[pa.Table] = []
    empty, guessed, has_comments = [], False, False
    for data, _ in whole_rows(_chunks(dialect, start, stop), dialect.quoting, dialect.text.file.name):
        if not data.isascii():
            try:
                data = data.decode(dialect.text.codec).encode()
            except UnicodeError:
                if dialect.text.encoding:
                    raise _misencoded(dialect) from None
                data, guessed = as_western(data).encode(), True
        chunk = _Chunk(dialect, data)
        table, blank = chunk.read(list(positions.values()))
        if chunk.fault:
            return RawRows({}, blank, fault=chunk.fault.after(sum(map(len, tables))))
        tables.append(table)
        empty.append(blank)
        has_comments |= chunk.has_comments
    columns = {
        name: cells.to_pandas()
        for name, cells in zip(positions, pa.concat_tables(tables).columns, strict=True)
    }
    entries = code_page_entries(columns) if guessed else []
    return RawRows(columns, np.concatenate(empty), [*entries, entry("comments")] if has_comments else entries)


def _blank_rows(table: pa.Table) -> NDArray[np.bool_]:
    blank = np.ones(len(table), bool)
    for column in table.itercolumns():
        blank &= np.asarray(pc.equal(pc.utf8_trim_whitespace(column), ""), bool)
        if not blank.any():
            break
    return blank


class _Chunk:
    """Whole rows, in UTF-8."""

    def __init__(self, dialect: Dialect, data: bytes) -> None:
        self._dialect = dialect
        self._delimiter = dialect.quoting.delimiter
        self._width = len(dialect.header)
        self._bytes = self._standardised(data)
        self.fault: Fault | None = None
        self.has_comments = False

    def read(self, wanted: list[int]) -> tuple[pa.Table, NDArray[np.bool_]]:
        """Some columns, and the rows that have nothing in any."""
        table = self._parse(wanted)
        if (empty := _blank_rows(table)).any():
            empty = _blank_rows(self._parse(range(self._width)))
        if self._dialect.trailing:
            self._check_last_cells()
        if b'"' in self._bytes and self._bytes.rstrip(b"\n").count(b"\n") + self._ends_open() >= len(table):
            self._check_quotes()
        return table, empty

    def _standardised(self, data: bytes) -> bytes:
        """As Arrow reads it: doubled quotes, one delimiter between cells, and no space before a quote."""
        quoting = self._dialect.quoting
        # DOS ends a file with this character.
        data = data.removesuffix(b"\x1a") + b"\n"
        if b"\r" in data:
            data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        if gutters := self._dialect.gutters:
            rows = (cells_between(line, gutters) for line in data.decode().split("\n") if line.strip())
            quoted_rows = (" ".join('"' + cell.replace('"', '""') + '"' for cell in row) for row in rows)
            return "\n".join(quoted_rows).encode() + b"\n"
        if quoting.escaped:
            data = re.sub(rb'\\(["\\])', lambda found: b'""' if found[1] == b'"' else b"\\", data)
        quoted = quoting.opening + rb'((?:[^"]++|"")*+")'
        if quoting.aligned:
            between_quotes = re.split(quoted, data)
            between_quotes[::2] = [_single_spaced(text) for text in between_quotes[::2]]
            between_quotes[1::2] = [b'"' + text for text in between_quotes[1::2]]
            return b"".join(between_quotes).lstrip(b" ")
        if self._delimiter != " " and b' "' in data:
            return re.sub(quoted, rb'"\1', data)
        return data

    def _ends_open(self) -> bool:
        return self._bytes.count(b'"') % 2 == 1

    def _refuse(self, row: int, message: str) -> None:
        if self.fault is None or row < self.fault.row:
            self.fault = Fault(row, message)

    def _parse(self, wanted: Iterable[int]) -> pa.Table:
        names = [str(position) for position in wanted]
        skipped = 0

        def on_ragged(row: arrow_csv.InvalidRow) -> str:
            nonlocal skipped
            if not row.text.replace(self._delimiter, "").strip():
                skipped += 1
            elif is_comment(row.text, self._delimiter):
                skipped += 1
                self.has_comments = True
            elif self.fault is None:
                self._refuse(
                    row.number - skipped - 1,
                    f"has rows without the header's {self._width} cells (first: row {{row}}). Look there for "
                    "a note below the table, a row cut short, a stray quote, or a delimiter in a cell that "
                    "is not quoted; or set `delimiter`." + (_ALIGNED if self._delimiter == " " else ""),
                )
            return "skip"

        return arrow_csv.read_csv(
            # Arrow would drop a byte-order mark at the start of a chunk, but not elsewhere.
            pa.BufferReader(b"\n" + self._bytes),
            arrow_csv.ReadOptions(
                use_threads=False,
                block_size=len(self._bytes) + 2,
                column_names=[str(position) for position in range(self._width)],
            ),
            arrow_csv.ParseOptions(
                delimiter=self._delimiter, newlines_in_values=True, invalid_row_handler=on_ragged
            ),
            arrow_csv.ConvertOptions(
                include_columns=names, column_types=dict.fromkeys(names, pa.large_string())
            ),
        )

    def _check_last_cells(self) -> None:
        if len(filled := np.flatnonzero(~_blank_rows(self._parse([self._width - 1])))):
            self._refuse(
                int(filled[0]),
                "has a value in row {row} beyond the end of its header. Set `row_names` to true if each row "
                "starts with its name, as R writes them, or name the last column.",
            )

    def _check_quotes(self) -> None:
        """A quote that is never closed turns the following rows into one cell, which can be valid CSV."""
        if self.fault:
            return
        for position, column in enumerate(self._parse(range(self._width)).columns):
            for row in np.flatnonzero(pc.match_substring(column, "\n")):
                first, *middle, last = (
                    line.count(self._delimiter) for line in column[row].as_py().split("\n")
                )
                if middle.count(self._width - 1) or (first, last) == (self._width - 1 - position, position):
                    self._refuse(
                        int(row),
                        "has a quote in row {row} that is not closed, and takes in the rows below: remove it "
                        "or close it.",
                    )
                    break


def _single_spaced(text: bytes) -> bytes:
    return re.sub(rb"[ \t]+", b" ", text).replace(b" \n", b"\n").replace(b"\n ", b"\n")
