"""The report's tables for a manuscript: as pandas frames of text, and as a workbook."""

import io
from collections.abc import Iterator, Mapping
from datetime import datetime
from typing import Any
from zipfile import ZIP_DEFLATED, ZipFile, ZipInfo

import pandas as pd
from openpyxl import Workbook
from openpyxl.styles import Alignment, Font
from openpyxl.utils import get_column_letter
from openpyxl.writer.excel import ExcelWriter

from . import text
from .tables.table import Table

# pandas leaves out the last four, which LaTeX's default font prints as other signs or takes for an option.
_LATEX = str.maketrans(
    {sign: f"\\{sign}" for sign in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}"}
)
_MARKDOWN = str.maketrans({sign: f"\\{sign}" for sign in "\\`*_[]<>&|~$^"})
_WIDEST_COLUMN = 45  # characters
# A workbook records when it was made. With a fixed date, the same result always gives the same file.
_MADE = datetime(2000, 1, 1)


class TextFrame(pd.DataFrame):  # type: ignore[misc]
    """A frame of formatted text. `attrs` has its `title` and `legend`."""

    @property
    def _constructor(self) -> type["TextFrame"]:
        return TextFrame

    def to_latex(self, *args: Any, **options: Any) -> Any:
        """As pandas does it, except that signs such as % are escaped unless `escape` is False."""
        frame = pd.DataFrame(self).astype(str)
        if options.pop("index", True):
            frame = frame.reset_index(allow_duplicates=True)
        if options.pop("escape", True) is not False:
            frame = frame.map(lambda cell: str(cell).translate(_LATEX))
            frame.columns = pd.Index([str(name).translate(_LATEX) for name in frame.columns])
        is_prose = [
            cells.map(lambda cell: len(str(cell))).max() > _WIDEST_COLUMN for _, cells in frame.items()
        ]
        alignments = [
            r"p{0.35\linewidth}" if prose else "r" if place else "l" for place, prose in enumerate(is_prose)
        ]
        options.setdefault("column_format", None if "columns" in options else "".join(alignments))
        return frame.to_latex(*args, index=False, escape=False, **options)

    def to_markdown(self, *args: Any, **options: Any) -> Any:
        """As pandas does it, except that a number keeps its digits and no text becomes markup."""
        frame = pd.DataFrame(self).map(_as_markdown).rename(index=_as_markdown, columns=_as_markdown)
        frame = frame.rename_axis(_as_markdown(self.index.name or ""))
        return frame.to_markdown(*args, **{"disable_numparse": True} | options)


def _as_markdown(cell: Any) -> Any:
    return cell.translate(_MARKDOWN) if isinstance(cell, str) else cell


def as_frame(table: Table) -> TextFrame:
    """Return the table with its labels as the index, and with a last column for any notes."""
    label, *headings = map(text.printable, _headings(table))
    labels, rows = [], []
    parent = ""
    for row in table.rows:
        if row.style != "indented":
            parent = row.label
        # A heading is left out, since each row under it is labelled with it.
        if row.cells or row.style == "indented":
            labels.append(text.printable(f"{parent}: {row.label}" if row.style == "indented" else row.label))
            rows.append([*map(text.printable, row.cells or [""] * len(headings)), _plain(row.note)])
    frame = TextFrame(rows, pd.Index(labels, name=label), [*headings, "Note"], dtype=object)
    if not table.marks:
        del frame["Note"]
    frame.attrs = {"title": _plain(table.title), "legend": _plain(table.legend)}
    return frame


def _headings(table: Table) -> Iterator[str]:
    """The header on one line, with the spanner before any heading that is repeated."""
    above = [words for words, columns in table.spanners for _ in range(columns)] or [""] * len(table.header)
    for spanner, heading in zip(above, table.header, strict=True):
        yield f"{heading} {spanner.lower()}" if spanner and table.header.count(heading) > 1 else heading


def _plain(prose: str) -> str:
    return text.printable(prose).replace("`", "")


def workbook(tables: Mapping[str, Table]) -> bytes:
    """Return an Excel file with a sheet for each table. Every cell is text, so none is run as a formula."""
    book = Workbook()
    book.remove(book.worksheets[0])
    for number, (name, table) in enumerate(tables.items(), 1):
        frame, sheet = as_frame(table), book.create_sheet(name)
        body = [[frame.index.name, *frame.columns], *frame.itertuples()]
        lines = [[f"Table {number}. {frame.attrs['title']}"], *body, [], [frame.attrs["legend"]]]
        for line, contents in enumerate(lines, 1):
            for column, content in enumerate(contents, 1):
                if content:
                    cell = sheet.cell(line, column, content)
                    cell.data_type, cell.font = "s", Font(bold=line <= 2)
                    cell.quotePrefix = True  # It stays text even if it is edited.
                    if len(contents) > 1:
                        is_prose = column == 1 or len(content) > _WIDEST_COLUMN
                        cell.alignment = Alignment("left" if is_prose else "right", "top", wrap_text=True)
        for column, contents in enumerate(zip(*body, strict=True), 1):
            width = min(max(map(len, contents)), _WIDEST_COLUMN) + 2
            sheet.column_dimensions[get_column_letter(column)].width = width
    return _saved(book)


def _saved(book: Workbook) -> bytes:
    book.properties.creator = "ivsurv"
    book.properties.created = book.properties.modified = _MADE
    written, undated = io.BytesIO(), io.BytesIO()
    ExcelWriter(book, ZipFile(written, "w")).save()
    with ZipFile(written) as parts, ZipFile(undated, "w") as archive:
        for name in parts.namelist():
            archive.writestr(ZipInfo(name, _MADE.timetuple()[:6]), parts.read(name), ZIP_DEFLATED)
    return undated.getvalue()
