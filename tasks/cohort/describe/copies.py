"""Signs that rows were pasted in twice, whatever the id column is called. Those of partitions add up."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from ..values.hashing import Hashes

_BUCKETS = 256
# By chance, so many counts are all even about once in a million.
_FEWEST_BUCKETS = 20
# Even among a few patterns, chance does not repeat so long a run of rows that each differ from the last.
RUN = 32
_RUNS_KEPT = 4_096
# The rows are hashed already, so a polynomial in any odd number hashes a run of them.
_ODD = np.array([0x9E3779B97F4A7C15], np.uint64)


@dataclass(frozen=True)
class Copies:
    # Rows by a few bits of their hash. If every row is there k times, k divides every count.
    buckets: NDArray[np.int64]
    # The lowest hashes of runs of rows, in order: a sample in which a repeated run has all its repeats.
    runs: Hashes

    @classmethod
    def among(cls, rows: Hashes, time: NDArray[np.float64]) -> Self:
        """A run counts only if each `time` differs from the next, since arms may alternate by design."""
        runs, varied = rows, np.append(time[1:] != time[:-1], True)
        for step in 2 ** np.arange(RUN.bit_length() - 1):
            runs, varied = (
                runs[:-step] * _ODD ** np.uint64(step) + runs[step:],
                varied[:-step] & varied[step:],
            )
        buckets = np.bincount((rows % np.uint64(_BUCKETS)).astype(np.intp), minlength=_BUCKETS)
        lowest = np.partition(runs[varied], _RUNS_KEPT) if varied.sum() > _RUNS_KEPT else runs[varied]
        return cls(buckets, np.sort(lowest[:_RUNS_KEPT]))

    def __add__(self, later: "Copies") -> "Copies":
        return Copies(self.buckets + later.buckets, np.sort(np.append(self.runs, later.runs))[:_RUNS_KEPT])

    @property
    def of_every_row(self) -> int:
        """How many times every row is there."""
        return int(np.gcd.reduce(self.buckets)) if np.count_nonzero(self.buckets) >= _FEWEST_BUCKETS else 1

    @property
    def has_repeated_run(self) -> bool:
        return bool((self.runs[1:] == self.runs[:-1]).any())
