"""Delimited text. Every cell is read as text, and its type is decided once all have been seen."""

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray
from pyarrow import csv as arrow_csv

from ....errors import InputError
from ..files import File
from ..layout import Layout, code_page_entries, title_entries
from ..ledger import entry
from ..request import Request
from ..rows import RawRows
from .dialect import Dialect, find_dialect
from .lines import cells_between, is_comment, whole_rows
from .text import WESTERN, Text

_COLUMNS_TO_A_CHUNK, _MOST_CHUNKS_JOINED = 256, 8
_ALIGNED = " Between columns that spaces divide, a cell with a space in it may need quotes."


def inspect(file: File, request: Request) -> Layout:
    dialect = find_dialect(file, request)
    return Layout(
        dialect.header,
        [partial(_read, file, dialect, request.encoding)],
        commas_likely=dialect.quoting.delimiter != ",",
        entries=(entry("format", detail=dialect.name), *title_entries(dialect.title_rows), *dialect.inferred),
    )


def _read(
    file: File, dialect: Dialect, encoding: str | None, positions: Mapping[str, int]
) -> Iterator[RawRows]:
    rows_read = 0
    with file.open() as stream:
        text = Text(stream, encoding)
        for data, quoting in whole_rows(_below_header(text, dialect, file.name), dialect.quoting, file.name):
            chunk = _Chunk(replace(dialect, quoting=quoting), data)
            table, empty = chunk.read(list(positions.values()))
            if chunk.faults:
                row, fault = min(chunk.faults)
                raise InputError(f"{file.name} {fault.format(row=rows_read + row + 1)}")
            columns = {name: cells.to_pandas() for name, cells in zip(positions, table.columns, strict=True)}
            entries = [entry("comments")] if chunk.has_comments else []
            if text.encoding == WESTERN and not encoding and not data.isascii():
                entries += code_page_entries(columns, file.name)
            rows_read += len(empty)
            yield RawRows(columns, empty, entries)


def _below_header(text: Text, dialect: Dialect, place: str) -> Iterator[bytes]:
    """A wide file has larger chunks, since each chunk costs something for every column."""
    chunks, joined = iter(text), min(1 + len(dialect.header) // _COLUMNS_TO_A_CHUNK, _MOST_CHUNKS_JOINED)
    to_skip = dialect.start
    try:
        while chunk := b"".join(islice(chunks, joined)):
            yield chunk[to_skip:]
            to_skip = max(to_skip - len(chunk), 0)
    except UnicodeError:
        encoding = str(text.encoding).replace("_", "-")
        raise InputError(
            f"{place} is not valid {encoding} text: name its encoding with `encoding`."
        ) from None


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
        # For each row that cannot be read: its number, and words that follow the file's name.
        self.faults: list[tuple[int, str]] = []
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
        self.faults.append((row, message))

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
            elif not self.faults:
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
        if self.faults:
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
