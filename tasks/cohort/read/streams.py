"""A file's bytes as they come from its storage: no more than are needed, and with its errors kept apart."""

import errno
import io
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any, cast

from fsspec import AbstractFileSystem
from fsspec.asyn import AsyncFileSystem
from fsspec.caching import BaseCache, register_cache

from ...redaction import redact
from ...store.retries import StorageError, in_plain_words

_LEAST_FETCHED, _MOST_READ_AHEAD = 2**10, 2**24
# A reader causes these itself, as when a damaged file tells it to read an impossible range.
_OF_THE_READER = (ValueError, OverflowError, MemoryError, ImportError)


class _GrowingReadAhead(BaseCache):  # type: ignore[misc]  # fsspec has no types.
    """Reads ahead by half of what has been read in sequence.

    An object store's default of up to 50 MB suits a text file, but a column of Parquet may be a few kB.
    """

    name = "ivsurv-growing"
    _held, _held_from, _sequence_from = b"", 0, 0

    def _fetch(self, start: int | None, stop: int | None) -> bytes:
        start, stop = start or 0, self.size if stop is None else min(stop, self.size)
        if start >= stop:
            return b""
        if not self._held_from <= start <= self._held_from + len(self._held):
            self._held, self._held_from, self._sequence_from = b"", start, start
        if stop > (held_to := self._held_from + len(self._held)):
            ahead = min((start - self._sequence_from) // 2, _MOST_READ_AHEAD)
            fetched = self.fetcher(held_to, min(max(stop + ahead, start + _LEAST_FETCHED), self.size))
            self._held, self._held_from = self._held[start - self._held_from :] + fetched, start
        return self._held[start - self._held_from : stop - self._held_from]


register_cache(_GrowingReadAhead, clobber=True)


@contextmanager
def storage_errors(name: str) -> Iterator[None]:
    """Turn whatever a file system raises into a `StorageError`, which is retried if it may pass."""
    try:
        yield
    except (FileNotFoundError, PermissionError, *_OF_THE_READER):
        raise
    except Exception as caught:
        error = in_plain_words(caught)
        code = getattr(error, "errno", None)
        if code == errno.EINVAL:
            raise ValueError from None
        reason = str(getattr(error, "strerror", None) or error) or type(error).__name__
        message = redact(f"The storage failed while {name} was being read ({reason.rstrip('.')}).")
        raise StorageError(code if isinstance(code, int) else errno.EIO, message) from None


@contextmanager
def open_stream(system: AbstractFileSystem, path: str, name: str) -> Iterator[IO[bytes]]:
    """If the storage fails, that is the error that leaves here, whatever the reader has made of it.

    Some readers raise an error of their own in its place, and some take it for the end of the file.
    """
    settings = {"cache_type": _GrowingReadAhead.name} if isinstance(system, AsyncFileSystem) else {}
    with storage_errors(name):
        raw = system.open(path, "rb", **settings)
    with raw, _Watched(raw, name) as stream:
        try:
            yield cast("IO[bytes]", stream)
        except Exception:
            if stream.failure is None:
                raise
        if stream.failure:
            raise stream.failure


class _Watched(io.BufferedIOBase):
    def __init__(self, raw: IO[bytes], name: str) -> None:
        self._raw, self._name = raw, name
        self.failure: OSError | None = None

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._raw.tell()

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        return self._raw.seek(offset, whence)

    def read(self, size: Any = -1) -> bytes:
        try:
            return self._raw.read(size)
        except Exception:
            try:
                with storage_errors(self._name):
                    raise
            except OSError as error:
                self.failure = self.failure or error
                raise

    read1 = read
