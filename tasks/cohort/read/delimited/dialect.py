"""How a text file is written, judged from its first lines: its delimiter, quotes, header and row names."""

import codecs
import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice
from typing import NamedTuple

from ....errors import InputError
from ..columns import normalised
from ..files import File
from ..id_names import names_an_id
from ..layout import check_width
from ..ledger import Entry, entry
from ..request import HEADER_ROWS, Request
from .lines import MAX_ROW_BYTES, Quoting, cells_between, find_gutters, is_comment, row_too_long
from .text import Text

_HEAD_BYTES = 2**20
_FEWEST_LINES = 5
_DELIMITERS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}
_MOST_CODES = 12
_LINE = re.compile(rb"(?<![^\r\n])([^\r\n]*+)(?:\r\n|\r|\n)")
# JSON; and HTML or XML, which some systems export under the name of a workbook.
_MARKUP = re.compile(rb'\s*+(\[?\s*+\{\s*+"|<(\?xml|!doctype|html|table)\b)', re.IGNORECASE)

Row = list[str]


class Line(NamedTuple):
    text: str
    end: int  # its position in the file, in bytes of UTF-8


@dataclass(frozen=True)
class Dialect:
    quoting: Quoting
    header: tuple[str, ...]
    # The position of the first row in the file, in bytes of UTF-8.
    start: int
    title_rows: int
    # Whether each row ends with a delimiter that the header lacks.
    trailing: bool = False
    inferred: tuple[Entry, ...] = ()
    # Where aligned cells are empty or hold spaces: the stretches of a line that lie between the columns.
    gutters: tuple[tuple[int, int], ...] = ()
    encoding: str | None = None  # as far as the first lines show

    @property
    def name(self) -> str:
        quoting = self.quoting
        between = _DELIMITERS.get(quoting.delimiter, f"'{quoting.delimiter}'")
        traits = [
            "text in aligned columns" if quoting.aligned else f"text separated by {between}",
            *([f"in {codecs.lookup(self.encoding).name}"] if self.encoding not in (None, "utf_8") else []),
            *(["with quotes escaped by a backslash"] if quoting.escaped else []),
        ]
        return ", ".join(traits)


@dataclass(frozen=True)
class _Candidate:
    dialect: Dialect
    above: list[Row]
    below: list[Row]

    @property
    def surplus(self) -> int | None:
        """How many more cells than the header the rows have, if they agree. The last may be cut short."""
        widths = {len(cells) - len(self.dialect.header) for cells in self.below[:-1] or self.below}
        return None if len(widths) > 1 else max(widths, default=0)


def find_dialect(file: File, request: Request) -> Dialect:
    with file.open() as stream:
        text = Text(stream, request.encoding, "replace")
        lines = _first_lines(text, file.name)
    best = _best_candidate(lines, request, file.name)
    request.refuse_data_above(best.dialect.header, best.above, file.name)
    return replace(_with_full_header(best, request, file.name), encoding=text.encoding)


def _first_lines(text: Text, place: str) -> list[Line]:
    head = b""
    for chunk in chain(text, [b"\n"]):
        head += chunk
        # Some exports pad a cell with a NUL, but none has one in its first line.
        is_binary = re.match(rb"[^\r\n\0]*+\0", head) or len(re.findall(b"[\x01-\x08]", head[:10_000])) > 20
        if is_binary or _MARKUP.match(head.removeprefix(codecs.BOM_UTF8)):
            raise InputError(
                f"{place} is not in a format that can be read: save it as CSV, Parquet, Excel, SAS, "
                "Stata or SPSS."
            )
        found = list(islice(_LINE.finditer(head), 2 * HEADER_ROWS))
        if len(found) >= _FEWEST_LINES or len(head) > MAX_ROW_BYTES:
            break
    if not found:
        raise row_too_long(place)
    enough = found[:_FEWEST_LINES] + [line for line in found[_FEWEST_LINES:] if line.end() < _HEAD_BYTES]
    return [Line(line[1].removeprefix(codecs.BOM_UTF8).decode() + "\n", line.end()) for line in enough]


def _best_candidate(lines: list[Line], request: Request, place: str) -> _Candidate:
    """The header is the first row, under any delimiter, with the most of the columns asked for."""
    merits = []
    for delimiter in request.delimiter or _DELIMITERS:
        if candidate := _with_delimiter(lines, delimiter, request, place):
            found = request.found_in(candidate.dialect.header)
            merits.append(((found, delimiter != " ", len(candidate.dialect.header)), candidate))
            if found == len(request.normalised_names) and (
                candidate.surplus is not None or delimiter != "\t"
            ):
                break
    if not merits:
        raise InputError(f"{place} is empty.")
    best = max(merits, key=lambda merit: merit[0])[1]
    # Tabs, too, are used to align.
    last = merits[-1][1]
    is_tidier = last.dialect.quoting.aligned and last.surplus == 0 and best.surplus is None
    return last if is_tidier and merits[-1][0][0] == len(request.normalised_names) else best


def _with_delimiter(lines: list[Line], delimiter: str, request: Request, place: str) -> _Candidate | None:
    """The plainest way of quoting and spacing that gives the rows one width."""
    has_escapes = any('\\"' in line for line, _ in lines)
    ways = [
        Quoting(delimiter, aligned, escaped)
        for aligned in ([False, True] if delimiter == " " else [False])
        for escaped in ([False, True] if has_escapes else [False])
    ]
    candidates = [each for way in ways if (each := _candidate(lines, way, request, place))]

    def flaws(candidate: _Candidate) -> tuple[bool, ...]:
        header = candidate.dialect.header
        padded = delimiter == " " and not all(header[1:-1])
        return padded, candidate.surplus not in (-1, 0, 1), candidate.surplus != 0

    best = min(candidates, key=flaws, default=None)
    if (
        best
        and best.surplus != 0
        and (aligned := next((each for each in candidates if each.dialect.quoting.aligned), None))
    ):
        return _by_position(aligned, lines) or best
    return best


def _by_position(candidate: _Candidate, lines: list[Line]) -> _Candidate | None:
    """Columns as the gutters that run down all the lines divide them, if each but the first has a name."""
    table = [line.rstrip() for line, end in lines if end >= candidate.dialect.start and line.strip()]
    width = max(map(len, table))
    if any('"' in line or "\t" in line for line in table) or width * len(table) > MAX_ROW_BYTES:
        return None
    gutters = find_gutters(table)
    header, *rows = (cells_between(line, gutters) for line in table)
    # Names that run together show that the columns are not aligned.
    if not all(header[1:]) or any(" " in name for name in header):
        return None
    return _Candidate(
        replace(candidate.dialect, header=tuple(header), gutters=gutters), candidate.above, rows
    )


def _candidate(lines: list[Line], quoting: Quoting, request: Request, place: str) -> _Candidate | None:
    records = list(_records([line.text for line in lines], quoting, place))
    if not records:
        return None
    rows = [cells for cells, _ in records]
    at = request.header_among(rows[:HEADER_ROWS])
    dialect = Dialect(quoting, tuple(rows[at]), lines[records[at][1] - 1].end, at)
    below = [row for row in rows[at + 1 :] if not is_comment(quoting.delimiter.join(row), quoting.delimiter)]
    return _Candidate(dialect, rows[:at], below)


def _records(lines: list[str], quoting: Quoting, place: str) -> Iterator[tuple[Row, int]]:
    """Each row that is not empty, and the line on which it ends."""
    if quoting.aligned:
        lines = [line.replace("\t", " ").strip() + "\n" for line in lines]
    else:
        check_width(max((line.count(quoting.delimiter) for line in lines[:1]), default=0), place)
    reader = csv.reader(
        lines,
        delimiter=quoting.delimiter,
        skipinitialspace=quoting.aligned or quoting.delimiter != " ",
        escapechar="\\" if quoting.escaped else None,
    )
    try:
        for cells in reader:
            if "".join(cells).strip():
                yield cells, reader.line_num
    except csv.Error:
        return


def _with_full_header(candidate: _Candidate, request: Request, place: str) -> Dialect:
    """Allow for a delimiter at the end of only the header or only the rows, and for R's row names."""
    dialect, header = candidate.dialect, candidate.dialect.header
    if candidate.surplus == -1 and not header[-1].strip():
        return replace(dialect, header=header[:-1])
    if candidate.surplus != 1:
        return dialect
    rows = [cells for cells in candidate.below if len(cells) == len(header) + 1]
    could_trail = not any(cells[-1].strip() for cells in rows)
    named = request.row_names
    if named is None:
        named = _has_row_names(header, rows, could_trail, request, place)
    if not named:
        return replace(dialect, header=(*header, ""), trailing=could_trail)
    doubtful = request.row_names is None and (could_trail or not _count_up(rows))
    return replace(dialect, header=("", *header), inferred=(entry("row_names", warning=doubtful),))


def _has_row_names(
    header: Sequence[str], rows: list[Row], could_trail: bool, request: Request, place: str
) -> bool:
    """A wrong answer would move every column to its neighbour's name."""

    def distinct(position: int) -> int:
        return len({cells[position].strip() for cells in rows})

    def flags_fit(offset: int) -> bool:
        flags = [
            at + offset
            for at, name in enumerate(header)
            if normalised(name) in map(normalised, request.flags)
        ]
        return all(distinct(at) <= _MOST_CODES and any(cells[at] for cells in rows) for at in flags)

    measured = any(re.fullmatch(r"-?\d+[.,]\d{2,}", cells[0].strip()) for cells in rows)
    first_is_id = names_an_id(header[0])
    could_be_named = distinct(0) == len(rows) and not measured
    could_be_named &= not first_is_id or distinct(1) == len(rows)
    if could_trail and not (could_be_named and flags_fit(1)):
        return False
    if could_be_named and (not (could_trail and flags_fit(0)) or (_count_up(rows) and not first_is_id)):
        return True
    raise InputError(
        f"The header of {place} is one cell short of its rows. Set `row_names` to true if each row starts "
        "with its name, as R writes them, or to false if the last cell is the one without a name."
    )


def _count_up(rows: list[Row]) -> bool:
    """As the names that R and pandas give rows do, with gaps where some were removed."""
    names = [cells[0].strip() for cells in rows]
    if not all(name.isdecimal() and len(name) < 10 for name in names):
        return False
    return (numbers := list(map(int, names))) == sorted(numbers)
