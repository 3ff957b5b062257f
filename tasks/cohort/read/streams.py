"""A file's bytes as they come from its storage, whose errors are kept apart from those of a damaged file."""

import errno
import io
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import IO, Any, cast

from fsspec import AbstractFileSystem

from ...redaction import redact
from ...store.retries import StorageError, in_plain_words

# A reader causes these itself, as when a damaged file tells it to read an impossible range.
_OF_THE_READER = (ValueError, OverflowError, MemoryError, ImportError)
# The client of such a file system has one connection, and hangs if two threads use it at once.
_WITH_ONE_CONNECTION = {"sftp", "ssh", "ftp"}
_one_at_a_time = threading.RLock()


@contextmanager
def using(system: AbstractFileSystem, name: str) -> Iterator[None]:
    """Turn whatever the file system raises into a `StorageError`, which is retried if it may pass."""
    try:
        with _one_at_a_time if _WITH_ONE_CONNECTION & protocols_of(system) else nullcontext():
            yield
    except _OF_THE_READER:
        raise
    except Exception as caught:
        error = in_plain_words(caught)
        if isinstance(error, FileNotFoundError | PermissionError):
            raise
        code = getattr(error, "errno", None)
        if code == errno.EINVAL:
            raise ValueError from None
        reason = str(getattr(error, "strerror", None) or error) or type(error).__name__
        message = redact(f"The storage failed while {name} was being read ({reason.rstrip('.')}).")
        raise StorageError(code if isinstance(code, int) else errno.EIO, message) from None


def protocols_of(system: AbstractFileSystem) -> set[str]:
    return {system.protocol} if isinstance(system.protocol, str) else set(system.protocol)


@contextmanager
def watching(raw: IO[bytes], system: AbstractFileSystem, name: str) -> Iterator[IO[bytes]]:
    """If the storage fails, that is the error that leaves here, whatever the reader has made of it.

    Some readers raise an error of their own in its place, and some take it for the end of the file.
    """
    with _Watched(raw, system, name) as stream:
        try:
            yield cast("IO[bytes]", stream)
        except Exception:
            if stream.failure is None:
                raise
        if stream.failure:
            raise stream.failure


class _Watched(io.BufferedIOBase):
    def __init__(self, raw: IO[bytes], system: AbstractFileSystem, name: str) -> None:
        self._raw, self._system, self._name = raw, system, name
        self.failure: OSError | None = None

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._raw.tell()

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        with using(self._system, self._name):
            self._raw.seek(offset, whence)
        return self.tell()

    def read(self, size: Any = -1) -> bytes:
        try:
            with using(self._system, self._name):
                return self._raw.read(size)
        except OSError as error:
            self.failure = self.failure or error
            raise

    read1 = read

    def close(self) -> None:
        with using(self._system, self._name):
            self._raw.close()
        super().close()
