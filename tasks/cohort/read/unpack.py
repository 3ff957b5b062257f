"""Opening what is inside compression and archives, and refusing what unpacks beyond all reason."""

import io
import re
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import PurePosixPath
from typing import IO, Any

from fsspec.compression import compr

from ...errors import InputError
from .columns import normalised

# Cohorts pack 3 to 50 times. Past the first bytes, which cost little whatever they are, this is the limit.
# It is under the 229 that gzip's fastest level makes of one repeated byte.
MAX_RATIO = 150
FREE_BYTES = 2**27
MAX_LAYERS = 3

_ZIP = b"PK\x03\x04"
# fsspec goes by the extension, which a file may lack.
_COMPRESSIONS = {b"\x1f\x8b": "gzip", b"BZh": "bz2", b"\xfd7zXZ": "xz"}
# What operating systems and writers leave beside data: hidden and lock files, and markers such as _SUCCESS.
_LITTER = re.compile(r"(^|/)(\._|~\$|__MACOSX/|\.DS_Store|_SUCCESS|_(common_)?metadata$)|\.crc$")
_NOT_DATA = re.compile(
    r"(^|/)(\.|_|~\$|readme|licen[cs]e)"
    r"|\.(md|pdf|docx?|rtf|html?|png|log|json|toml|ya?ml|xml|py|r|sas|do|sas7bcat)$",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Unpacked:
    stream: IO[bytes]
    # Whether reaching a position means unpacking all that comes before it.
    packed: bool
    # Of an archive: the member taken, and the others.
    member: str | None
    passed_over: tuple[str, ...]


def tables_among(names: Iterable[str]) -> list[str]:
    return [name for name in names if not _NOT_DATA.search(name)]


def worth_a_mention(names: Iterable[str]) -> tuple[str, ...]:
    return tuple(name for name in names if not _LITTER.search(name))


def is_named(member: str, name: str) -> bool:
    return normalised(name) in (normalised(member), normalised(PurePosixPath(member).name))


@contextmanager
def unpack(raw: IO[bytes], place: str, wanted: str | None) -> Iterator[Unpacked]:
    """`wanted` names the member of an archive, or else a sheet of the workbook that is its only one."""
    stream, member = raw, None
    others: tuple[str, ...] = ()
    with ExitStack() as stack:
        for _ in range(MAX_LAYERS + 1):
            start = stream.read(8)
            stream.seek(0)
            compression = next((name for mark, name in _COMPRESSIONS.items() if start.startswith(mark)), None)
            if start.startswith(_ZIP):
                archive = stack.enter_context(zipfile.ZipFile(stream))
                if "[Content_Types].xml" in archive.namelist():
                    _check_ratio(sum(item.file_size for item in archive.infolist()), raw.seek(0, 2), place)
                    stream.seek(0)
                    break
                member, rest = _choose_member(archive, place, wanted)
                others += rest
                inner = archive.open(member)
            elif compression:
                inner = compr[compression](stream, mode="rb")
            else:
                break
            stream = io.BufferedReader(_Bounded(stack.enter_context(inner), raw, place))
        else:
            raise InputError(f"{place} is packed more than {MAX_LAYERS} times over: unpack it first.")
        yield Unpacked(stream, stream is not raw, member, others)


def _choose_member(archive: zipfile.ZipFile, place: str, wanted: str | None) -> tuple[str, tuple[str, ...]]:
    everything = [item.filename for item in archive.infolist() if not item.is_dir()]
    if "META-INF/manifest.xml" in everything:
        raise InputError(f"{place} is an OpenDocument file: save it as Excel or CSV.")
    tables = tables_among(everything)
    chosen = [name for name in everything if wanted and is_named(name, wanted)]
    chosen = [name for name in chosen if name == wanted] or chosen
    # A .txt beside another table is usually its notes. Whoever opens the archive looks into that.
    chosen = chosen or [name for name in tables if not name.lower().endswith(".txt")] or tables
    if not chosen:
        raise InputError(f"{place} holds no table in a format that can be read.")
    if len(chosen) > 1:
        raise several_tables(place, tables)
    if archive.getinfo(chosen[0]).flag_bits & 1:
        raise InputError(f"{place} is protected by a password: unpack it first.")
    return chosen[0], worth_a_mention(name for name in everything if name != chosen[0])


def several_tables(place: str, names: list[str]) -> InputError:
    return InputError(
        f"{place} holds {len(names)} tables ({', '.join(names[:10])}): name one with `sheet`, or unpack "
        "them into a folder to analyse them together."
    )


def _check_ratio(unpacked: int, packed: int, place: str) -> None:
    if unpacked > max(FREE_BYTES, MAX_RATIO * packed):
        raise InputError(
            f"{place} unpacks to more than {MAX_RATIO} times its size, which is the limit. If it really is a "
            "cohort, unpack it first, or save it as plain CSV or Parquet."
        )


class _Bounded(io.RawIOBase):
    """A decompressor, checked against the packed bytes that it has used so far."""

    def __init__(self, inner: IO[bytes], raw: IO[bytes], place: str) -> None:
        self._inner, self._raw, self._place = inner, raw, place

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._inner.tell()

    def readinto(self, buffer: Any) -> int:
        data = self._read(len(buffer))
        buffer[: len(data)] = data
        return len(data)

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        if whence == io.SEEK_END:
            while self._read(FREE_BYTES):
                pass
        return self._inner.seek(offset + (0 if whence == io.SEEK_SET else self.tell()))

    def _read(self, size: int) -> bytes:
        data = self._inner.read(min(size, 2**22))
        _check_ratio(self.tell(), self._raw.tell(), self._place)
        return data
