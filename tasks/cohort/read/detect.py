"""Telling a file's format from its first bytes, and keeping its cells out of its reader's errors."""

from codecs import BOM_UTF8
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from gzip import BadGzipFile
from importlib import import_module

import pandas as pd

from ...errors import InputError, ServiceError
from .columns import normalised
from .files import File
from .layout import Layout, Reader, check_width, skipped_entries
from .ledger import entry
from .packages import package_format
from .request import Request
from .rows import RawRows
from .unpack import is_named, several_tables, tables_among

_READERS = {
    "arrow": (b"PAR1", b"ARROW1", b"FEA1", b"\xff\xff\xff\xff"),
    "excel": (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"),
    "rds": (
        b"X\n\0\0\0",
        b"B\n\2\0",
        b"B\n\3\0",
        b"RDX2\n",
        b"RDX3\n",
        b"A\n2\n",
        b"A\n3\n",
        b"RDA2\n",
        b"RDA3\n",
    ),
}
_TEXT = "delimited.reading"
_GLANCE = 2**10  # bytes
_WITH_SHEETS = ("excel", "rds")


def inspect_file(file: File, request: Request) -> Layout | None:
    """None for a file with nothing in it."""
    with _plain_errors(file):
        with file.unpacked(_GLANCE) as unpacked:
            start = unpacked.stream.read(64)
        if len(start) < 64 and not start.removeprefix(BOM_UTF8).strip():
            return None
        reader = _reader(start)
        if request.sheet and unpacked.member and is_named(unpacked.member, request.sheet):
            request = replace(request, sheet=None)
        elif unpacked.member:
            _check_members(file, request, unpacked.member, unpacked.passed_over, reader in _WITH_SHEETS)
        layout: Layout = import_module(f"{__package__}.{reader}").inspect(file, request)
    check_width(len(layout.header), file.name)
    entries = [*layout.entries, *skipped_entries(unpacked.passed_over)]
    if request.sheet and reader not in _WITH_SHEETS:
        entries.append(entry("unused", detail="sheet", warning=True))
    if request.delimiter and reader != _TEXT:
        entries.append(entry("unused", detail="delimiter"))
    stored = {normalised(name) for name in layout.header}
    extra = {name: value for name, value in file.folder_columns().items() if normalised(name) not in stored}
    constants = dict(enumerate(extra.values(), len(layout.header)))
    readers = [partial(_read, file, each, constants) for each in layout.readers]
    return replace(layout, header=[*layout.header, *extra], readers=readers, entries=entries)


def _reader(start: bytes) -> str:
    return next((name for name, marks in _READERS.items() if start.startswith(marks)), None) or (
        "packages" if package_format(start) else _TEXT
    )


def _check_members(
    file: File, request: Request, taken: str, others: tuple[str, ...], has_sheets: bool
) -> None:
    """For an archive whose member was not chosen by name."""
    tables = [taken, *tables_among(others)]
    if request.sheet and not has_sheets:
        raise InputError(f"`sheet` names {request.sheet}, and {file.name} holds {', '.join(tables[:10])}.")
    for name in tables[1:]:
        try:
            layout = inspect_file(replace(file, member=name), replace(request, sheet=name))
        except InputError:
            continue
        if layout and 2 * request.found_in(layout.header) > len(request.normalised_names):
            raise several_tables(file.name, tables)


def _read(
    file: File, reader: Reader, constants: Mapping[int, str], positions: Mapping[str, int]
) -> Iterator[RawRows]:
    """Add the `constants`, which are the columns that the names of the file's folders hold."""
    stored = {name: position for name, position in positions.items() if position not in constants}
    with _plain_errors(file):
        file.check_unchanged()
        try:
            for rows in reader(stored or {"": 0}):
                added = {
                    name: pd.Series(constants[position], index=range(len(rows)), dtype="str")
                    for name, position in positions.items()
                    if position in constants
                }
                yield replace(rows, columns=rows.columns | added, origins=[(file.name, len(rows))])
        except Exception:
            # A file that was replaced may well look damaged.
            file.check_unchanged()
            raise
        file.check_unchanged()


@contextmanager
def _plain_errors(file: File) -> Iterator[None]:
    """Libraries quote the cell that they failed on. A fault of the storage passes, to be retried."""
    try:
        yield
    except FileNotFoundError:
        raise InputError(f"{file.name} is not there: every worker must be able to read it.") from None
    except PermissionError:
        raise InputError(f"There is no permission to read {file.name}.") from None
    except (InputError, ServiceError, MemoryError, ImportError):
        raise
    except (NotImplementedError, OverflowError, RecursionError) as error:
        raise InputError(
            f"{file.name} holds something that ivsurv cannot read ({type(error).__name__}). Save the cohort "
            "alone as CSV or Parquet."
        ) from None
    except UnicodeError:
        raise InputError(f"The text of {file.name} cannot be decoded: name its `encoding`.") from None
    except Exception as error:
        if isinstance(error, OSError) and not _is_damage(error):
            raise
        raise InputError(
            f"{file.name} cannot be read ({type(error).__name__}). It may be damaged, cut short or protected "
            "by a password. If its own program opens it, name its `encoding`, or save it as CSV or Parquet."
        ) from None


def _is_damage(error: OSError) -> bool:
    """The decompressors and Parquet report bad bytes as an OSError with no number."""
    words = (
        "invalid data stream",
        "thrift",
        "corrupt",
        "decompress",
        "page",
        "end of stream",
        "parquet magic",
    )
    plain = type(error) is OSError and error.errno is None
    return isinstance(error, BadGzipFile) or (plain and any(word in str(error).lower() for word in words))
