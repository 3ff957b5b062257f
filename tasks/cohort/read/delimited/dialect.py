"""How a text file is written, judged from its first lines: encoding, delimiter, header and row names."""

import codecs
import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice

from ....errors import InputError
from ..files import File
from ..id_names import names_an_id
from ..layout import HEADER_ROWS, Request, check_width, normalised
from ..ledger import Entry, entry
from .records import MAX_ROW_BYTES, Quoting, cells_between, find_gutters, is_comment, row_too_long
from .text import Text

_HEAD_BYTES = 2**20
_FEWEST_LINES = 5
_DELIMITERS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}
_MOST_CODES = 12
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CODE_PAGES = (
    "cp1250",
    "cp1251",
    "cp1253",
    "cp1254",
    "cp1257",
    "cp850",
    "mac-roman",
    "cp932",
    "gbk",
    "cp949",
)
_LINE = re.compile(rb"[^\r\n]*+(?:\r\n|\r|\n)|[^\r\n]++")
# JSON; and HTML or XML, which some systems export under the name of a workbook.
_MARKUP = re.compile(rb'\s*+(\[?\s*+\{\s*+"|<(\?xml|!doctype|html|table)\b)', re.IGNORECASE)
# Bytes that are not UTF-8 are decoded to these surrogates, and then taken to be Windows-1252.
_WESTERN = {0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)}

Cells = list[str]


@dataclass(frozen=True)
class Dialect:
    text: Text
    quoting: Quoting
    header: tuple[str, ...]
    # The position in `text` of the first row.
    start: int
    title_rows: int
    # Whether each row ends with a delimiter that the header lacks.
    trailing: bool = False
    inferred: tuple[Entry, ...] = ()
    # Where aligned cells are empty or hold spaces: the stretches of a line that lie between the columns.
    gutters: tuple[tuple[int, int], ...] = ()

    @property
    def name(self) -> str:
        quoting = self.quoting
        between = _DELIMITERS.get(quoting.delimiter, f"'{quoting.delimiter}'")
        traits = [
            "text in aligned columns" if quoting.aligned else f"text separated by {between}",
            *([f"in {self.text.encoding}"] if self.text.encoding else []),
            *(["with quotes escaped by a backslash"] if quoting.escaped else []),
        ]
        return ", ".join(traits)


@dataclass(frozen=True)
class _Candidate:
    dialect: Dialect
    above: list[Cells]
    below: list[Cells]

    @property
    def surplus(self) -> int | None:
        """How many more cells than the header the rows have, if they agree. The last may be cut short."""
        widths = {len(cells) - len(self.dialect.header) for cells in self.below[:-1] or self.below}
        return None if len(widths) > 1 else max(widths, default=0)


def as_western(data: bytes) -> str:
    return data.decode(errors="surrogateescape").translate(_WESTERN)


def find_dialect(file: File, request: Request) -> Dialect:
    with file.open() as stream:
        encoding = _marked_encoding(stream.read(400)) or request.encoding
    best = _best_candidate(Text(file, encoding), request)
    for other in () if encoding else _CODE_PAGES:
        header = best.dialect.header
        if "".join(header).isascii() or request.found_in(header) == len(request.normalised_names):
            break
        rival = _best_candidate(Text(file, other), request)
        best = max(best, rival, key=lambda each: request.found_in(each.dialect.header))
    request.refuse_data_above(best.dialect.header, best.above, file.name)
    return _with_full_header(best, request)


def _marked_encoding(head: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return encoding
    even, odd = (head[start::2].count(0) / len(head) for start in (0, 1))
    if max(even, odd) > 0.35 and min(even, odd) < 0.05:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _first_lines(text: Text) -> list[tuple[str, int]]:
    """Each line, and the position at which it ends."""
    for size in (_HEAD_BYTES, MAX_ROW_BYTES):
        head = b"".join(text.chunks(0, size, "replace"))
        # Some exports pad a cell with a NUL, but none has one in its first line.
        is_binary = re.match(rb"[^\r\n\0]*+\0", head) or len(re.findall(b"[\x01-\x08]", head[:10_000])) > 20
        if is_binary or _MARKUP.match(head.removeprefix(codecs.BOM_UTF8)):
            raise InputError(
                f"{text.file.name} is not in a format that can be read: save it as CSV, Parquet, Excel, SAS, "
                "Stata or SPSS."
            )
        found = islice(_LINE.finditer(head), 2 * HEADER_ROWS)
        lines = [line for line in found if line.end() < size]
        if len(head) < size or len(lines) >= _FEWEST_LINES:
            break
    if head and not lines:
        raise row_too_long(text.file.name)
    contents = (line[0].removeprefix(codecs.BOM_UTF8).rstrip(b"\r\n") + b"\n" for line in lines)
    decoded = (each.decode(text.codec, "replace") if text.encoding else as_western(each) for each in contents)
    return [(content, line.end()) for content, line in zip(decoded, lines, strict=True)]


def _best_candidate(text: Text, request: Request) -> _Candidate:
    """The header is the first row, under any delimiter, with the most of the columns asked for."""
    lines = _first_lines(text)
    merits = []
    for delimiter in request.delimiter or _DELIMITERS:
        if candidate := _with_delimiter(text, lines, delimiter, request):
            found = request.found_in(candidate.dialect.header)
            merits.append(((found, delimiter != " ", len(candidate.dialect.header)), candidate))
            if found == len(request.normalised_names) and (
                candidate.surplus is not None or delimiter != "\t"
            ):
                break
    if not merits:
        raise InputError(f"{text.file.name} is empty.")
    best = max(merits, key=lambda merit: merit[0])[1]
    # Tabs, too, are used to align.
    last = merits[-1][1]
    is_tidier = last.dialect.quoting.aligned and last.surplus == 0 and best.surplus is None
    return last if is_tidier and merits[-1][0][0] == len(request.normalised_names) else best


def _with_delimiter(
    text: Text, lines: list[tuple[str, int]], delimiter: str, request: Request
) -> _Candidate | None:
    """The plainest way of quoting and spacing that gives the rows one width."""
    has_escapes = any('\\"' in line for line, _ in lines)
    ways = [
        Quoting(delimiter, aligned, escaped)
        for aligned in (False, True)[: 1 + (delimiter == " ")]
        for escaped in (False, True)[: 1 + has_escapes]
    ]
    candidates = [each for way in ways if (each := _candidate(text, lines, way, request))]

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


def _by_position(candidate: _Candidate, lines: list[tuple[str, int]]) -> _Candidate | None:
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


def _candidate(
    text: Text, lines: list[tuple[str, int]], quoting: Quoting, request: Request
) -> _Candidate | None:
    records = list(_records([line for line, _ in lines], quoting, text.file.name))
    if not records:
        return None
    rows = [cells for cells, _ in records]
    at = request.header_among(rows[:HEADER_ROWS])
    dialect = Dialect(text, quoting, tuple(rows[at]), lines[records[at][1] - 1][1], at)
    below = [row for row in rows[at + 1 :] if not is_comment(quoting.delimiter.join(row), quoting.delimiter)]
    return _Candidate(dialect, rows[:at], below)


def _records(lines: list[str], quoting: Quoting, place: str) -> Iterator[tuple[Cells, int]]:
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


def _with_full_header(candidate: _Candidate, request: Request) -> Dialect:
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
        named = _has_row_names(header, rows, could_trail, request, dialect.text.file.name)
    if not named:
        return replace(dialect, header=(*header, ""), trailing=could_trail)
    doubtful = request.row_names is None and (could_trail or not _count_up(rows))
    return replace(dialect, header=("", *header), inferred=(entry("row_names", warning=doubtful),))


def _has_row_names(
    header: Sequence[str], rows: list[Cells], could_trail: bool, request: Request, place: str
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


def _count_up(rows: list[Cells]) -> bool:
    """As the names that R and pandas give rows do, with gaps where some were removed."""
    names = [cells[0].strip() for cells in rows]
    if not all(name.isdecimal() and len(name) < 10 for name in names):
        return False
    return (numbers := list(map(int, names))) == sorted(numbers)
