"""Lets a task reuse the memory that it frees, on a worker that was told to give it back at once.

`dask worker` sets MALLOC_TRIM_THRESHOLD_. glibc then takes every array of over 128 kB fresh from the system,
and a fit spends more time on page faults than on arithmetic.
"""

import ctypes
import platform
from functools import cache

import psutil

# Parameters of `mallopt`.
_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3
# The values to which glibc raises them by itself, when it is left alone.
_REUSING = {_TRIM_THRESHOLD: 64 * 2**20, _MMAP_THRESHOLD: 32 * 2**20}


def _workers_own() -> dict[int, int]:
    """The thresholds that this process was started with, if Dask fixed them."""
    if platform.libc_ver()[0] != "glibc":
        return {}
    # Not os.environ: a `LocalCluster` writes the variable there too, after glibc has read it.
    try:
        at_start = psutil.Process().environ()
    except psutil.AccessDenied:  # A process that has dropped root may no longer read its own.
        return {}
    trim = at_start.get("MALLOC_TRIM_THRESHOLD_", "")
    if not trim.isdecimal() or "MALLOC_MMAP_THRESHOLD_" in at_start:
        return {}
    return {_TRIM_THRESHOLD: int(trim), _MMAP_THRESHOLD: 128 * 2**10}


_OWN = _workers_own()


def reuse_freed_memory(reuse: bool) -> None:
    """With False, the worker has its own settings back."""
    if _OWN:
        for parameter, value in (_REUSING if reuse else _OWN).items():
            _libc().mallopt(parameter, value)


@cache
def _libc() -> ctypes.CDLL:
    return ctypes.CDLL(None)
