"""Excel workbooks, new and old."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from functools import partial
from io import BytesIO, StringIO
from itertools import islice
from typing import Any, NamedTuple

import pandas as pd

from ...warning_filters import ignoring_warnings
from .files import File
from .layout import Layout, title_entries
from .ledger import Entry, entry
from .request import HEADER_ROWS, Request
from .rows import RawRows


class _Sheet(NamedTuple):
    rows: Callable[[], Iterator[Sequence[Any]]]
    # Gives the first column and the rows of each merged range, and the hidden rows.
    merged_and_hidden: Callable[[], tuple[list[tuple[int, range]], set[int]]]


def inspect(file: File, request: Request) -> Layout:
    with _open_sheets(file) as sheets:
        heads = {
            name: list(map(_as_text, islice(sheet.rows(), HEADER_ROWS))) or [[]]
            for name, sheet in sheets.items()
        }
    sheet, skipped = request.choose_table(heads, file.name)
    rows = heads[sheet]
    at = request.header_among(rows)
    request.refuse_data_above(rows[at], rows[:at], file.name)
    return Layout(
        rows[at],
        [partial(_read, file, sheet, at + 1)],
        commas_likely=True,
        entries=(
            entry("format", detail=f"Excel, the sheet {sheet}"),
            *title_entries(sum(map(any, rows[:at]))),
            *skipped,
        ),
    )


def _as_text(row: Sequence[Any]) -> list[str]:
    cells = ["" if cell is None else str(cell) for cell in row]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _read(file: File, name: str, skipped: int, positions: Mapping[str, int]) -> Iterator[RawRows]:
    """Formatting can stretch a sheet far beyond its values, so only rows with something in them are held."""
    filled: dict[int, list[Any]] = {}
    with _open_sheets(file) as sheets:
        for number, row in islice(enumerate(sheets[name].rows()), skipped, None):
            if row.count(None) < len(row) and any(cell is not None and str(cell).strip() for cell in row):
                filled[number] = [row[at] if at < len(row) else None for at in positions.values()]
        merged, hidden = sheets[name].merged_and_hidden()
    entries = list(_fill_merged(filled, merged, positions))
    if hidden_rows := len(hidden & filled.keys()):
        entries.append(entry("hidden_rows", rows=hidden_rows, detail=file.name))
    numbers = [number - skipped for number in filled]
    rows = pd.RangeIndex(max(numbers, default=-1) + 1)
    frame = pd.DataFrame(list(filled.values()), numbers, list(positions), object).reindex(rows)
    yield RawRows({name: frame[name] for name in positions}, ~rows.isin(numbers), entries)


def _fill_merged(
    rows: dict[int, list[Any]], merged: list[tuple[int, range]], positions: Mapping[str, int]
) -> Iterator[Entry]:
    """Give a merged range's value, which only its first cell holds, to each of its `rows`."""
    for place, (name, position) in enumerate(positions.items()):
        count = 0
        for column, span in merged:
            if column == position and span[0] in rows and (value := rows[span[0]][place]) is not None:
                for number in filter(rows.__contains__, span[1:]):
                    rows[number][place] = value
                    count += 1
        if count:
            yield entry("merged_cells", name, rows=count)


@contextmanager
def _open_sheets(file: File) -> Iterator[dict[str, _Sheet]]:
    with file.open() as stream:
        content = stream.read()
    if not content.startswith(b"PK"):
        import xlrd

        old = xlrd.open_workbook(file_contents=content, logfile=StringIO(), formatting_info=True)
        yield {
            sheet.name: _Sheet(partial(_old_rows, sheet, old.datemode), partial(_old_formatting, sheet))
            for sheet in old.sheets()
        }
        return
    import openpyxl

    from .openpyxl_internals import merged_and_hidden

    # Its warnings are about styles and extensions, or quote a cell.
    with (
        ignoring_warnings(module="openpyxl"),
        closing(openpyxl.load_workbook(BytesIO(content), read_only=True, data_only=True)) as book,
    ):
        for sheet in book.worksheets:
            # Some programs record too small an extent, which would cut rows off.
            sheet.reset_dimensions()
        yield {
            sheet.title: _Sheet(partial(sheet.iter_rows, values_only=True), partial(merged_and_hidden, sheet))
            for sheet in book.worksheets
        }


def _old_formatting(sheet: Any) -> tuple[list[tuple[int, range]], set[int]]:
    merged = [(column, range(start, stop)) for start, stop, column, _ in sheet.merged_cells]
    return merged, {number for number, row in sheet.rowinfo_map.items() if row.hidden}


def _old_rows(sheet: Any, date_mode: int) -> Iterator[list[Any]]:
    import xlrd

    convert: dict[int, Callable[[Any], Any]] = {
        xlrd.XL_CELL_NUMBER: float,
        xlrd.XL_CELL_TEXT: str,
        xlrd.XL_CELL_BOOLEAN: bool,
        xlrd.XL_CELL_DATE: partial(xlrd.xldate_as_datetime, datemode=date_mode),
        xlrd.XL_CELL_ERROR: xlrd.error_text_from_code.get,
    }
    for row in sheet.get_rows():
        yield [convert[cell.ctype](cell.value) if cell.ctype in convert else None for cell in row]
