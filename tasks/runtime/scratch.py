"""Values set aside on this machine's disk, for a cohort that is too large to hold in memory.

They are patients' rows, so each is encrypted with a key that is never written down.
"""

import os
import pickle
import shutil
import threading
import uuid
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from ..errors import ServiceError
from .processes import Helper, Parent

# Left free for checkpoints, results and whatever else runs here.
SPARE_BYTES = 2**31


class Scratch:
    """A temporary folder, made when first asked for. A helper removes it, however this process ends."""

    def __init__(self) -> None:
        self._helper: Helper | None = None
        self.is_usable: Callable[[Path], bool] = lambda folder: True

    def make_folder(self) -> Path | None:
        """Return the folder, which is made the first time. It is None if the tasks cannot write there."""
        with suppress(OSError):
            self._helper = self._helper or Helper(__name__, {}, os.environ)
            return self._helper.folder if self.is_usable(self._helper.folder) else None
        return None

    def close(self) -> None:
        if self._helper:
            self._helper.stop()


@dataclass(frozen=True)
class Stashed:
    path: Path
    key: bytes = field(repr=False)
    # Of the pickle, and then of each array's memory: in pieces, they stay in the processor's cache.
    sizes: tuple[int, ...]

    def fetch(self) -> Any:
        cipher = AESGCM(self.key)
        try:
            with self.path.open("rb") as file:
                pickled, *buffers = (
                    cipher.decrypt(_nonce(at), file.read(size), None) for at, size in enumerate(self.sizes)
                )
        except (FileNotFoundError, InvalidTag):
            raise ServiceError(
                f"A temporary file in {self.path.parent} was removed or damaged: run the analysis again."
            ) from None
        return pickle.loads(pickled, buffers=buffers)


def stash(value: Any, folder: Path) -> Stashed | None:
    """None if the disk has no room for it."""
    buffers: list[pickle.PickleBuffer] = []
    pickled = pickle.dumps(value, 5, buffer_callback=buffers.append)
    pieces = [memoryview(pickled), *(buffer.raw() for buffer in buffers)]
    path, key = folder / uuid.uuid4().hex, AESGCM.generate_key(128)
    cipher = AESGCM(key)
    try:
        if shutil.disk_usage(folder).free < sum(map(len, pieces)) + SPARE_BYTES:
            return None
        with path.open("wb") as file:
            sizes = [file.write(cipher.encrypt(_nonce(at), piece, None)) for at, piece in enumerate(pieces)]
    except OSError:
        with suppress(OSError):
            path.unlink()
        return None
    return Stashed(path, key, tuple(sizes))


def _nonce(piece: int) -> bytes:
    return piece.to_bytes(12)


if __name__ == "__main__":
    Parent()
    threading.Event().wait()
