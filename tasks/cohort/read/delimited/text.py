"""A file's text, a chunk at a time from any position."""

import codecs
import re
from bisect import bisect_right
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from ....runtime.scratch import Stashed, stash
from ..files import File

CHUNK_BYTES = 2**22
_BYTEWISE = re.compile(r"utf-8.*|ascii|cp125\d|cp437|cp850|iso8859.*|mac-roman")


@dataclass(frozen=True)
class Text:
    """A file's text as bytes in which an ASCII byte is always that character."""

    file: File
    # None is UTF-8, with Windows-1252 for whatever is not.
    encoding: str | None
    # If it has been stashed: the position at which each chunk starts, and the chunk.
    copy: tuple[tuple[int, Stashed], ...] = ()

    @property
    def is_transcoded(self) -> bool:
        return not (self.encoding is None or _BYTEWISE.fullmatch(self.encoding))

    @property
    def codec(self) -> str:
        """What decodes the chunks."""
        return "utf-8" if self.is_transcoded else (self.encoding or "utf-8").removesuffix("-sig")

    def chunks(self, start: int = 0, stop: int | None = None, errors: str = "strict") -> Iterator[bytes]:
        with self._from_before(start, stop, errors) as (position, chunks):
            for chunk in chunks:
                if chunk_part := chunk[max(start - position, 0) : None if stop is None else stop - position]:
                    yield chunk_part
                position += len(chunk)
                if stop is not None and position >= stop:
                    return

    @contextmanager
    def _from_before(
        self, start: int, stop: int | None, errors: str
    ) -> Iterator[tuple[int, Iterable[bytes]]]:
        """The nearest position to `start` from which reading can begin, and the chunks from there."""
        if self.copy:
            rest = self.copy[bisect_right(self.copy, start, key=lambda each: each[0]) - 1 :]
            yield rest[0][0], (chunk.fetch() for _, chunk in rest)
            return
        with self.file.open() as stream:
            position = 0 if self.is_transcoded else stream.seek(start)
            size = CHUNK_BYTES if stop is None else min(CHUNK_BYTES, max(stop - position, 1))
            chunks: Iterable[bytes] = iter(lambda: stream.read(size), b"")
            if self.is_transcoded:
                chunks = map(str.encode, codecs.iterdecode(chunks, str(self.encoding), errors))
            yield position, chunks

    def stashed(self, folder: Path) -> "Text":
        """Unpacked and decoded once, so that a task can begin anywhere. Where there is no room, as it was."""
        copy: list[tuple[int, Stashed]] = []
        position = 0
        for chunk in self.chunks():
            if (kept := stash(chunk, folder)) is None:
                for _, earlier in copy:
                    earlier.discard()
                return self
            copy.append((position, kept))
            position += len(chunk)
        return replace(self, copy=tuple(copy))
