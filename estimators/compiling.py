"""Compiles the loops in which NumPy would pass over each array many times, holding the GIL."""

import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba

Function = TypeVar("Function", bound=Callable[..., Any])
_cacheable: list[Any] = []


@cache
def _digest(folder: Path) -> int:
    sources = (path.read_bytes() for path in sorted(folder.glob("*.py")))
    return zlib.crc32(b"".join(source for source in sources if b"@compiled" in source))


def compiled(function: Function, **options: Any) -> Function:
    """Compile a function with Numba, and cache the result on disk if that is possible."""
    # Numba notices a change to a function's own file, but not to those of the functions that it calls.
    function.__qualname__ += f"_{_digest(Path(function.__code__.co_filename).parent)}"
    settings: dict[str, Any] = {"nogil": True, "error_model": "numpy", **options}
    try:
        dispatcher = numba.njit(cache=True, **settings)(function)
    except RuntimeError:  # No folder can be written, so each process compiles afresh.
        return numba.njit(**settings)(function)
    # Numba has no setting for this. A full disk should cost the next run its cache, and not end this one.
    dispatcher._cache.save_overload = _unless_it_fails(dispatcher._cache.save_overload)
    _cacheable.append(dispatcher)
    return dispatcher


def _unless_it_fails(save: Callable[..., None]) -> Callable[..., None]:
    def attempt(*arguments: Any) -> None:
        with suppress(OSError):
            save(*arguments)

    return attempt


def compiled_summing_in_any_order(function: Function) -> Function:
    """Let the processor add several terms of a sum at once, which changes its last bits."""
    return compiled(function, fastmath={"reassoc"})


def has_been_compiled() -> bool:
    """Whether an earlier run on this machine has cached most of the functions imported so far."""

    def is_cached(dispatcher: Any) -> bool:
        edited = Path(dispatcher.py_func.__code__.co_filename).stat().st_mtime
        indexes = Path(dispatcher.stats.cache_path).glob(f"*.{dispatcher.py_func.__qualname__}-*.nbi")
        return any(index.stat().st_mtime >= edited for index in indexes)

    return 2 * sum(map(is_cached, _cacheable)) > len(_cacheable)
