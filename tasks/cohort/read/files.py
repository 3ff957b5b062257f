"""Finding the files that a path means."""

import io
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from glob import escape, has_magic
from itertools import product
from pathlib import PurePosixPath
from typing import IO, Any
from urllib.parse import unquote

import fsspec

from ...errors import InputError
from ...redaction import redact
from ...store.retries import retrying
from .streams import protocols_of, using, watching
from .unpack import Unpacked, tables_among, unpack, worth_a_mention

# In bytes. This suits a file that is read from start to end.
_READ_AHEAD = 2**22
_COMPRESSED = (".gz", ".bz2", ".xz", ".zip")
# Such a table's folder keeps the files that later versions replaced. Only its log tells which are current.
_LOGS = {"Delta": "_delta_log", "Hudi": ".hoodie", "Iceberg": "metadata/*.metadata.json"}


@dataclass(frozen=True)
class File:
    system: fsspec.AbstractFileSystem
    path: str
    # For messages: the path below the folder that was given.
    name: str
    size: int
    # Changes when the file does.
    stamp: str
    # The file to take, if this is a zip archive of several.
    member: str | None = None
    # On a folder's first file: the names of those that were not taken for data.
    passed_over: tuple[str, ...] = ()
    # Some web servers send only whole files.
    serves_ranges: bool = True

    @contextmanager
    def unpacked(self, read_ahead: int = _READ_AHEAD) -> Iterator[Unpacked]:
        with using(self.system, self.name):
            if self.serves_ranges:
                raw = self.system.open(self.path, "rb", block_size=read_ahead)
            else:
                raw = io.BytesIO(self.system.cat_file(self.path))
        with (
            watching(raw, self.system, self.name) as stream,
            unpack(stream, self.name, self.member) as unpacked,
        ):
            yield unpacked

    @contextmanager
    def open(self, read_ahead: int = _READ_AHEAD) -> Iterator[IO[bytes]]:
        with self.unpacked(read_ahead) as unpacked:
            yield unpacked.stream

    def check_unchanged(self) -> None:
        """All the rows must come from one version of the file, even those that a lost worker had read."""
        self.system.invalidate_cache(self.path)
        with using(self.system, self.name):
            details = self.system.info(self.path)
        if _stamp(details) != self.stamp:
            raise InputError(f"{self.name} changed while it was being read: run the analysis again.")

    def folder_columns(self) -> dict[str, str]:
        """The columns that a partitioned data set keeps in its folders' names, as in arm=1/part.parquet."""
        pairs = (folder.split("=", 1) for folder in self.name.split("/")[:-1] if "=" in folder)
        return {
            unquote(name): unquote(value).replace("__HIVE_DEFAULT_PARTITION__", "") for name, value in pairs
        }


def find_files(location: str | os.PathLike[str], member: str | None) -> list[File]:
    """The file, or a folder's or a glob's files, in natural order: part-2 comes before part-10."""
    shown = redact(os.fspath(location))
    if not shown or "\0" in shown:
        raise InputError(f"{shown!r} is not a path.")
    try:
        system, path = fsspec.url_to_fs(os.fspath(location))
    except (ImportError, ValueError) as error:
        raise InputError(f"{shown} cannot be opened: {redact(str(error))}.") from None
    system.invalidate_cache()
    try:
        found, others = retrying(lambda: _list(system, path))
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{shown} does not exist.") from None
    except PermissionError:
        raise InputError(f"There is no permission to read {shown}.") from None
    if not found:
        raise InputError(f"{shown} has no file in a format that can be read.")
    stems: dict[PurePosixPath, str] = {}
    for name in sorted(found):
        if (twin := stems.setdefault(_stem(name), name)) != name:
            raise InputError(
                f"{shown} has both {twin} and {name}, which may be copies of each other: give one file, or a "
                f"glob such as *{PurePosixPath(name).suffix}."
            )
    first, *rest = (_file(system, name, found[name], member) for name in sorted(found, key=_natural_order))
    return [replace(first, passed_over=others), *rest]


def _file(system: fsspec.AbstractFileSystem, name: str, details: dict[str, Any], member: str | None) -> File:
    file = File(system, details["name"], name, details["size"] or 0, _stamp(details), member)
    if "http" not in protocols_of(system):
        return file
    serves_ranges = bool(file.size) and len(retrying(lambda: system.cat_file(file.path, 0, 1))) == 1
    return replace(file, serves_ranges=serves_ranges)


def _list(system: fsspec.AbstractFileSystem, path: str) -> tuple[dict[str, dict[str, Any]], tuple[str, ...]]:
    """Each table's details, by its name for messages, and the names of the other files."""
    if has_magic(path) and not _is_visible(system, path):
        root = re.split(r"[*?\[]", path)[0].rpartition("/")[0]
        found: dict[str, Any] = {}
        for match, details in system.glob(path, detail=True).items():
            found |= system.find(match, detail=True) if details["type"] == "directory" else {match: details}
    elif (details := _info(system, path))["type"] == "directory":
        root, found = path.rstrip("/"), system.find(path, detail=True)
    else:
        return {PurePosixPath(path.partition("?")[0]).name: {**details, "name": path}}, ()
    paths = {name.removeprefix(f"{root}/"): name for name in found}
    # A listing describes a link, and `info` what it points to.
    tables = {name: {**system.info(paths[name]), "name": paths[name]} for name in tables_among(paths)}
    _refuse_versioned(system, [paths[name] for name in tables if name.endswith(".parquet")])
    return tables, worth_a_mention(sorted(paths.keys() - tables.keys()))


def _is_visible(system: fsspec.AbstractFileSystem, path: str) -> bool:
    try:
        return system.exists(path)
    except PermissionError:
        return False


def _info(system: fsspec.AbstractFileSystem, path: str) -> dict[str, Any]:
    """To a role that is limited to a prefix, S3 reports a folder's own key as forbidden."""
    try:
        return system.info(path)
    except PermissionError:
        if system.isdir(path):
            return {"type": "directory"}
        raise


def _refuse_versioned(system: fsspec.AbstractFileSystem, paths: Iterable[str]) -> None:
    """A table's files lie in its own folder, or below it in data/, in arm=1/ or under a random prefix."""
    roots = set()
    for path in paths:
        folder = path.rpartition("/")[0]
        while re.fullmatch(r".+/([^/]*=[^/]*|data|\w\w)", folder):
            folder = folder.rpartition("/")[0]
            roots.add(f"{folder}/data" if path.startswith(f"{folder}/data/") else folder)
        roots.add(folder)
    for root, (kind, log) in product(sorted(roots), _LOGS.items()):
        # A role may be allowed to read the files and nothing above them.
        with suppress(PermissionError):
            if system.glob(f"{escape(root)}/{log}") if has_magic(log) else system.exists(f"{root}/{log}"):
                raise InputError(
                    f"These files belong to a table in the {kind} format, whose folder also holds rows that "
                    f"were replaced or deleted. Read the current version with a {kind} library, and pass the "
                    "frame or save it as plain Parquet."
                )


def _stem(name: str) -> PurePosixPath:
    path = PurePosixPath(name)
    path = path.with_suffix("") if path.suffix.lower() in _COMPRESSED else path
    return path.with_suffix("") if path.suffix[1:2].isalpha() else path


def _stamp(details: dict[str, Any]) -> str:
    return repr([details.get(key) for key in ("size", "mtime", "ETag", "etag", "generation")])


def _natural_order(name: str) -> list[str | int]:
    return [int(run) if index % 2 else run for index, run in enumerate(re.split(r"([0-9]+)", name))]
