"""Finds a sheet's merged cells and hidden rows, which openpyxl omits when it reads a row at a time."""

import re
from typing import Any

from openpyxl.utils import range_boundaries

_MERGED = re.compile(rb"""mergeCell\s[^>]*?\bref=["']([A-Z]+\d+:[A-Z]+\d+)""")
_HIDDEN = re.compile(rb"""hidden=["'](?:1|true)["'][^>]*>""")
_ROW = re.compile(rb"""<(?:\w+:)?row\s[^>]*?\br=["'](\d+)""")
_CHUNK_BYTES = 2**22


def merged_and_hidden(sheet: Any) -> tuple[list[tuple[int, range]], set[int]]:
    """Return the first column and the rows of each merged range, and the hidden rows. All count from 0."""
    merged, hidden, rest = [], set(), b""
    with sheet._get_source() as source:
        while chunk := source.read(_CHUNK_BYTES):
            xml, end_of_tag, rest = (rest + chunk).rpartition(b">")
            xml += end_of_tag
            for reference in _MERGED.findall(xml):
                column, first, _, last = range_boundaries(reference.decode())
                merged.append((column - 1, range(first - 1, last)))
            for found in _HIDDEN.finditer(xml):
                if row := _ROW.match(xml, xml.rfind(b"<", 0, found.start()), found.end()):
                    hidden.add(int(row[1]) - 1)
    return merged, hidden
