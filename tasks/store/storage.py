"""Folders on a disk or behind an fsspec URL."""

import errno
import os
import uuid
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self, TypeVar

from fsspec import AbstractFileSystem
from fsspec.core import url_to_fs
from fsspec.implementations.local import LocalFileSystem

from ..errors import InputError
from ..redaction import redact
from .retries import StorageError, is_transient, retrying

T = TypeVar("T")
Location = str | os.PathLike[str]

# Stores with no folders. There `makedirs` would create a missing bucket, or ask for rights to all of it.
_BUCKET_PROTOCOLS = {"s3", "s3a", "gs", "gcs", "abfs", "az"}


@dataclass(frozen=True)
class Folder:
    """A folder, which need not exist yet. It prints without the credentials of its URL."""

    fs: AbstractFileSystem
    path: str
    # On a disk, what is made at this path or below it is the owner's alone.
    private_from: str | None = None

    @classmethod
    def at(cls, location: "Location | Folder") -> "Folder":
        if isinstance(location, Folder):
            return location
        try:
            fs, path = url_to_fs(os.fspath(location))
        except (ImportError, ValueError, OSError) as error:
            raise InputError(redact(f"Cannot open {location}: {error}")) from None
        if isinstance(fs, LocalFileSystem):
            # A link to a folder must still point at it after the folder has been replaced.
            return cls(fs, Path(path).resolve().as_posix())
        return cls(fs, path.rstrip("/"))

    def private(self) -> Self:
        return replace(self, private_from=self.path)

    def __str__(self) -> str:
        return self.path if self.is_local else redact(self.fs.unstrip_protocol(self.path))

    def __truediv__(self, name: str) -> Self:
        return replace(self, path=f"{self.path}/{name}")

    @property
    def is_local(self) -> bool:
        return isinstance(self.fs, LocalFileSystem)

    @property
    def _is_in_bucket(self) -> bool:
        protocol = getattr(self.fs, "fs", self.fs).protocol  # A cache wraps the store's own file system.
        return not _BUCKET_PROTOCOLS.isdisjoint([protocol] if isinstance(protocol, str) else protocol)

    def lies_within(self, other: "Folder") -> bool:
        """Whether this is the other folder, or is inside it."""
        return f"{self}/".startswith(f"{other}/")

    def beside(self, suffix: str) -> Self:
        if "/" not in self.path:
            raise InputError(f"{self} is a whole bucket or share: name a folder inside it.")
        return type(self)(self.fs, f"{self.path}.{suffix}")

    def names(self) -> list[str]:
        """What the folder holds, in order; nothing if it does not exist."""
        self.fs.invalidate_cache()
        try:
            paths = self._trying("list", lambda: self.fs.ls(self.path, detail=False))
        except (FileNotFoundError, NotADirectoryError):
            return []
        inside = (path.rstrip("/") for path in paths)
        return sorted(path.rpartition("/")[2] for path in inside if path != self.path)

    def read(self, name: str) -> bytes | None:
        try:
            return self._trying(f"read {name} in", lambda: self.fs.cat_file(f"{self.path}/{name}"))
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            return None
        except StorageError as error:
            # To a role that may not list the whole bucket, S3 reports a missing file as forbidden.
            parent, _, file = f"{self.path}/{name}".rpartition("/")
            if error.errno == errno.EACCES and file not in type(self)(self.fs, parent).names():
                return None
            raise

    def write(self, name: str, content: bytes) -> None:
        """Write a file, so that a reader sees all of it or none."""
        path = f"{self.path}/{name}"

        def attempt() -> None:
            if self.is_local and self.private_from:
                for folder in (self.private_from, self.path):
                    Path(folder).mkdir(0o700, parents=True, exist_ok=True)
            elif not self._is_in_bucket:
                self.fs.makedirs(path.rpartition("/")[0], exist_ok=True)
            if self.is_local:
                _replace_file(Path(path), content, 0o600 if self.private_from else 0o666)
            else:
                self.fs.pipe_file(path, content)

        self._trying("write in", attempt)

    def remove_file(self, name: str) -> None:
        with suppress(FileNotFoundError):
            self._trying("delete in", lambda: self.fs.rm_file(f"{self.path}/{name}"))

    def remove(self) -> None:
        """Remove a folder that holds only files."""
        for name in self.names():
            self.remove_file(name)
        if not self._is_in_bucket:
            with suppress(FileNotFoundError):
                self._trying("delete", lambda: self.fs.rmdir(self.path))

    def remove_if_empty(self) -> None:
        if self.is_local:
            with suppress(OSError):
                Path(self.path).rmdir()

    def check_writable(self, option: str) -> None:
        """Find out now, not after the work, that the place which `option` names takes no files."""
        probe, is_new = f".ivsurv-probe-{uuid.uuid4().hex}", self.is_local and not self.fs.exists(self.path)
        try:
            self.write(probe, b"probe")
            self.remove_file(probe)
        except (OSError, NotImplementedError) as error:
            if isinstance(error, StorageError) and is_transient(error):
                raise
            problem = error if isinstance(error, StorageError) else self._cannot("write in", error)
            raise InputError(f"{problem}: choose another `{option}`.") from None
        if is_new:
            self.remove_if_empty()

    def _trying(self, verb: str, action: Callable[[], T]) -> T:
        """A disk's errors name their file. A remote store's often say no more than "Forbidden"."""
        try:
            return retrying(action)
        except OSError as error:
            if self.is_local or isinstance(error, FileNotFoundError | NotADirectoryError | IsADirectoryError):
                raise
            code = error.errno or (errno.EACCES if isinstance(error, PermissionError) else errno.EIO)
            raise StorageError(code, self._cannot(verb, error)) from None

    def _cannot(self, verb: str, error: Exception) -> str:
        reason = getattr(error, "strerror", None) or str(error) or type(error).__name__
        return redact(f"Cannot {verb} {self} ({reason.rstrip('.')})")


def _replace_file(path: Path, content: bytes, mode: int) -> None:
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        partial.touch(mode)
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
