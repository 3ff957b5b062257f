"""The files of statistical packages: SAS, Stata and SPSS."""

import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ...errors import InputError
from .files import File
from .layout import Layout, code_page_entries, numbered
from .ledger import entry
from .request import Request
from .rows import RawRows, cuts, gather
from .timestamps import as_durations, as_moments, as_periods

Convert = Callable[[pd.Series], pd.Series]

_NAMES = {"sas7bdat": "SAS", "xport": "SAS transport", "dta": "Stata", "sav": "SPSS"}
_SAS_MEMBER = (b"HEADER RECORD*******MEMBER ", b"HEADER RECORD*******MEMBV8 ")
_SAS_RECORD = 80
# A row is reached only by decoding those before it. Reading more at once would cost memory, and fewer time.
_PARTITIONS_AT_ONCE, _FEWEST_ROWS_AT_ONCE = 3, 10_000
_WIDTH = r"[\d.]*"
_SAS_DATES = "DATE|(DDMMYY|MMDDYY|YYMMDD)[BCDNPS]?|(E|B|IS)8601DA|WORDDAT[EX]|WEEKDAT[EX]|NLDATE|MONYY"
# Whichever part of it they show, the value under these is a moment.
_SAS_MOMENTS = (
    "DATETIME|(DATE|MDY)AMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|(E|B|IS)8601(D[NTXZ]|LX)|NLDATM[A-Z]*|EURDFDT"
)
_SAS_FORMATS: dict[str, Convert] = {
    f"({_SAS_DATES}){_WIDTH}": partial(as_moments, unit="D", origin="1960-01-01", shown="date"),
    f"({_SAS_MOMENTS}){_WIDTH}": partial(as_moments, unit="s", origin="1960-01-01"),
    f"(TIME|HHMM|TOD|TIMEAMPM|(E|B|IS)8601TM){_WIDTH}": as_durations,
}
# Only its display format marks a number as a date. pyreadstat knows few formats, and mistakes some.
_FORMATS: dict[str, dict[str, Convert]] = {
    "sas7bdat": _SAS_FORMATS,
    "xport": _SAS_FORMATS,
    "dta": {
        "%-?t?d.*": partial(as_moments, unit="D", origin="1960-01-01", shown="date"),
        "%-?t[cC].*": partial(as_moments, unit="ms", origin="1960-01-01"),
        "%-?tm.*": partial(as_periods, months=1),
        "%-?tq.*": partial(as_periods, months=3),
        "%-?th.*": partial(as_periods, months=6),
    },
    "sav": {
        f"[AEJS]?DATE{_WIDTH}": partial(as_moments, unit="s", origin="1582-10-14", shown="date"),
        f"(DATETIME|YMDHMS){_WIDTH}": partial(as_moments, unit="s", origin="1582-10-14"),
        f"[DM]?TIME{_WIDTH}": as_durations,
    },
}


def package_format(start: bytes) -> str | None:
    """Which statistical package's file starts like this, in pyreadstat's words."""
    if start[12:16] == b"\xc2\xea\x81\x60":
        return "sas7bdat"
    if start.startswith(b"HEADER RECORD*******LIB"):
        return "xport"
    if start.startswith((b"$FL2", b"$FL3")):
        return "sav"
    old_stata = 102 <= start[0] <= 115 and start[1:3] in (b"\x01\x01", b"\x02\x01")
    return "dta" if old_stata or start.startswith(b"<stata_dta>") else None


@dataclass(frozen=True)
class _DataSet:
    file: File
    kind: str
    encoding: str | None

    def parse(self, **arguments: Any) -> tuple[pd.DataFrame, Any, bool]:
        """The rows, the metadata, and whether the text had to be taken for Windows-1252."""
        from pyreadstat import ReadstatError

        if not self.encoding:
            with suppress(UnicodeError, ReadstatError):
                return *self._parse(None, arguments), False
        return *self._parse(self.encoding or "cp1252", arguments), not self.encoding

    def _parse(self, encoding: str | None, arguments: dict[str, Any]) -> tuple[pd.DataFrame, Any]:
        import pyreadstat

        with self.file.open() as stream:
            return getattr(pyreadstat, f"read_{self.kind}")(stream, encoding=encoding, **arguments)


def inspect(file: File, request: Request) -> Layout:
    with file.open() as stream:
        data_set = _DataSet(file, str(package_format(stream.read(64))), request.encoding)
    if data_set.kind == "xport":
        _check_transport(file)
    _, metadata, guessed = data_set.parse(metadataonly=True)
    header = metadata.column_names
    read = partial(_read, data_set, header)
    most_rows = max(_PARTITIONS_AT_ONCE * request.partition_rows, _FEWEST_ROWS_AT_ONCE)
    readers = [partial(read, rows) for rows in cuts(metadata.number_rows or 0, most_rows)]
    value_labels = {name: numbered(labels) for name, labels in metadata.variable_value_labels.items()}
    labelled = {name: pd.Series(list(labels.values()), dtype="str") for name, labels in value_labels.items()}
    return Layout(
        header,
        # Not every file says how many rows it has.
        readers if len(readers) > 1 else [partial(read, None)],
        labels={name: label for name, label in metadata.column_names_to_labels.items() if label},
        value_labels=value_labels,
        entries=(
            entry("format", detail=_NAMES[data_set.kind] + (", in cp1252" if guessed else "")),
            *code_page_entries(
                {name: labelled[name] for name in labelled if guessed and request.found_in([name])}, file.name
            ),
        ),
    )


def _read(
    data_set: _DataSet, header: list[str], rows: slice | None, positions: Mapping[str, int]
) -> Iterator[RawRows]:
    span = {} if rows is None else {"row_offset": rows.start, "row_limit": rows.stop - rows.start}
    guesses = []

    def read(wanted: list[int]) -> list[pd.Series]:
        names = [header[position] for position in wanted]
        frame, metadata, guessed = data_set.parse(usecols=names, disable_datetime_conversion=True, **span)
        guesses.append(guessed)
        stored, shown = metadata.readstat_variable_types, metadata.original_variable_types
        return [_typed(frame[name], stored[name], shown[name] or "", data_set.kind) for name in names]

    found = gather(read, positions, len(header))
    name = data_set.file.name
    if span and len(found) != span["row_limit"]:
        raise InputError(f"{name} is damaged or cut short: it does not have the rows that it declares.")
    yield replace(found, entries=list(code_page_entries(found.columns, name))) if guesses[0] else found


def _typed(column: pd.Series, stored_as: str, display_format: str, kind: str) -> pd.Series:
    for pattern, convert in _FORMATS[kind].items():
        if stored_as != "string" and re.fullmatch(pattern, display_format, re.IGNORECASE):
            return convert(column.astype(float))
    return column.astype(np.float32) if stored_as == "float" and column.dtype == float else column


def _check_transport(file: File) -> None:
    """ReadStat would take a second data set's bytes for more rows of the first."""
    members = size = 0
    with file.open() as stream:
        while records := stream.read(_SAS_RECORD * 2**16):
            members += sum(map(records.count, _SAS_MEMBER))
            size += len(records)
    if members > 1:
        raise InputError(f"{file.name} holds several SAS data sets: export the cohort's alone.")
    if size % _SAS_RECORD:
        raise InputError(f"{file.name} is cut short: a SAS transport file is made of 80-byte records.")
