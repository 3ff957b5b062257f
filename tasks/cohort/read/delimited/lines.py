"""Where text divides: between rows, outside quotes, and between aligned columns."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise, zip_longest

import numpy as np
from numpy.typing import NDArray

from ....errors import InputError

MAX_ROW_BYTES = 2**24


@dataclass(frozen=True)
class Quoting:
    # A space stands for tabs too if `aligned`.
    delimiter: str
    aligned: bool = False
    # Whether a quote within quotes is written \" and not "".
    escaped: bool = False

    @cached_property
    def opening(self) -> bytes:
        """A quote opens a cell only after a delimiter and any spaces; elsewhere it is an inch mark."""
        before = re.escape(self.delimiter.encode()) + (b"\t" if self.aligned else b"")
        return rb"(?<![^\r\n" + before + rb"])" + (b'"' if self.delimiter == " " else rb' *+"')

    @cached_property
    def _to_broken_cell(self) -> re.Pattern[bytes]:
        """Runs on to the next quoted cell with a line break in it, which is the group."""
        plain, special = (rb'[^"\\', rb'|\\.|""') if self.escaped else (rb'[^"', rb'|""')
        within = b"(?:" + plain + b"]++" + special + b")*+"
        on_one_line = b"(?:" + plain + rb"\r\n]++" + special + b")*+"
        other = rb'[^" ]++|' + self.opening + on_one_line + b'"|(?!' + self.opening + b")."
        return re.compile(b"(?:" + other + b")*+(" + self.opening + within + b'"?)?', re.DOTALL)

    def end_of_last_row(self, data: bytes) -> int:
        """Return where the last whole row of `data` ends, or 0 if it has none."""
        if b'"' not in data:
            return max(data.rfind(b"\n"), data.rfind(b"\r")) + 1
        return int(self.row_ends(data).max(initial=0))

    def row_ends(self, data: bytes) -> NDArray[np.intp]:
        """The position after each line break that is outside quotes. `data` starts with a row."""
        codes = np.frombuffer(data, np.uint8)
        breaks = codes == ord("\n")
        if b"\r" in data:
            breaks[:-1] |= (codes[:-1] == ord("\r")) & ~breaks[1:]
        ends = np.flatnonzero(breaks)
        if b'"' in data and len(ends):
            ends = ends[np.searchsorted(self._edges(data), ends, "right") % 2 == 0]
        return ends + 1

    def _edges(self, data: bytes) -> NDArray[np.intp]:
        """Where quoted cells start and end, or at least those with line breaks."""
        codes = np.frombuffer(data, np.uint8)
        quotes = np.flatnonzero(codes == ord('"'))
        # Unless some quote is out of place, they simply pair up.
        before = codes[quotes[::2][quotes[::2] > 0] - 1]
        if not self.escaped and np.isin(before, list(f'{self.delimiter}"\r\n'.encode())).all():
            return quotes
        cells = self._to_broken_cell.finditer(data)
        return np.array([edge for cell in cells if cell[1] for edge in cell.span(1)], np.intp)

    def shows_escapes(self, data: bytes) -> bool:
        r"""Where quotes are doubled, \" can only end a cell or start a pair."""
        return b'\\"' in data and bool(
            re.search(rb'\\"(?!"| *(?:[\r\n' + re.escape(self.delimiter.encode()) + rb"]|\Z))", data)
        )


def whole_rows(chunks: Iterable[bytes], quoting: Quoting, place: str) -> Iterator[tuple[bytes, Quoting]]:
    """Yield the same bytes, cut between rows, with their quoting. Escapes may first be seen far down."""
    rest = b""
    for chunk in chunks:
        data = rest + chunk
        if not quoting.escaped and quoting.shows_escapes(data):
            quoting = replace(quoting, escaped=True)
        cut = quoting.end_of_last_row(data)
        if len(data) - cut > MAX_ROW_BYTES:
            raise row_too_long(place)
        if cut:
            yield data[:cut], quoting
        rest = data[cut:]
    if rest:
        yield rest, quoting


def is_comment(line: str, delimiter: str) -> bool:
    """Judge a line that lacks the header's number of cells. One such as `#12,3` is a broken row of data."""
    return line.startswith(("# ", "##")) or (line.startswith("#") and delimiter not in line)


def row_too_long(place: str) -> InputError:
    return InputError(
        f"{place} has a row of more than {MAX_ROW_BYTES // 2**20} MB, which is the limit: look for a quote "
        "that is not closed, or for missing line ends."
    )


def find_gutters(table: list[str]) -> tuple[tuple[int, int], ...]:
    """The blank stretches between aligned columns, given a header and some rows."""
    inked = "".join(" " if set(letters) == {" "} else "x" for letters in zip_longest(*table, fillvalue=" "))
    gaps = [found.span() for found in re.finditer("(?<=x) +", inked)]
    # A word of a column's longest label may stand clear of all else. It belongs with the text beside it.
    columns = list(zip(*(cells_between(line, gaps) for line in table), strict=True))
    is_text = [
        any(re.search(r"[^\W\d]{2}", cell) for cell in cells[1:] if cell not in ("NaN", "NA"))
        for cells in columns
    ]
    within = set()
    for at, (name, *cells) in enumerate(columns):
        if name or (at == 0 and all(cells)):
            continue
        # The gaps to its left and right, and the column beyond each.
        sides = [(gap, beyond) for gap, beyond in ((at - 1, at - 1), (at, at + 1)) if 0 <= gap < len(gaps)]
        joins = [gap for gap, beyond in sides if is_text[beyond] and gaps[gap][1] - gaps[gap][0] == 1]
        unnamed = [gap for gap, beyond in sides if gap in joins and not columns[beyond][0]]
        within |= set(joins if len(joins) == 1 or unnamed else ())
    return tuple(gap for at, gap in enumerate(gaps) if at not in within)


def cells_between(line: str, gutters: Sequence[tuple[int, int]]) -> list[str]:
    """A cell may reach into a gutter. A line with no clear gap in one stays whole, to be refused."""
    cuts = [0]
    for start, stop in gutters:
        if not (gap := re.fullmatch(r"(\S*) +\S*", line[start:stop].ljust(stop - start))):
            return [line.strip()]
        cuts.append(start + gap.end(1))
    return [line[start:stop].strip() for start, stop in pairwise([*cuts, len(line)])]
