"""Turns a text file's bytes into UTF-8, a chunk at a time."""

import codecs
from collections.abc import Iterator
from itertools import chain
from typing import IO

from charset_normalizer import from_bytes

CHUNK_BYTES = 2**22
WESTERN = "cp1252"
# Given a free choice, the library takes many Western files for those of another code page.
_USUAL_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", WESTERN]


class Text:
    """Iterating gives the chunks. `encoding` is the user's, or is found at the first that is not ASCII."""

    def __init__(self, stream: IO[bytes], encoding: str | None, errors: str = "strict") -> None:
        self._stream, self.encoding, self._errors = stream, encoding, errors

    def __iter__(self) -> Iterator[bytes]:
        chunks = iter(self._whole_characters, b"")
        for chunk in chunks:
            if self.encoding is None and chunk.isascii() and b"\0" not in chunk:
                yield chunk
                continue
            if self.encoding is None:
                match = from_bytes(
                    chunk, threshold=9, cp_isolation=_USUAL_ENCODINGS, preemptive_behaviour=False
                )
                self.encoding = best.encoding if (best := match.best()) else "utf_8"
            texts = codecs.iterdecode(chain([chunk], chunks), self.encoding, self._errors)
            yield from map(str.encode, texts)

    def _whole_characters(self) -> bytes:
        """Read a chunk, which in neither UTF-8 nor UTF-16 ends in the middle of a character."""
        parts = [self._stream.read(CHUNK_BYTES)]
        while self.encoding is None and not parts[-1][-2:].isascii() and len(parts) < 1_000:
            parts.append(self._stream.read(2))
        return b"".join(parts)
