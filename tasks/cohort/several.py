"""How the columns of several instruments are read from a partition, and replaced by their score."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask.delayed import Delayed

from ivsurv.estimators.arrays import Floats, Hashes
from ivsurv.estimators.instruments.comparison import Described
from ivsurv.estimators.instruments.weighting import Subjects, Weighting, folds_of

from .frame import instrument_column, treatment_column, weights_of
from .regressors import with_regressors
from .validate.covariates import Coding
from .values.hashing import hash_values

_CELLS_AT_ONCE, _FEWEST_ROWS_AT_ONCE = 100_000, 1_000


@dataclass(frozen=True)
class SeveralInstruments:
    frame: dd.DataFrame  # the cohort, with a column for each instrument and no score
    # These are tasks, whose results stay on the workers.
    columns: Delayed  # the `InstrumentColumns`
    weighting: Delayed
    described: Described
    has_small_strata: bool


@dataclass(frozen=True)
class InstrumentColumns:
    codings: Sequence[Coding]
    means: Floats
    unit: str  # the column of the largest groups whose subjects are related. Each lies in one fold.
    large_strata: Hashes  # They are among the regressors. Many small ones are not.
    seed: int

    @property
    def names(self) -> list[str]:
        return list(map(instrument_column, range(len(self.means))))

    def in_pieces(self, partition: pd.DataFrame) -> Iterator[tuple[slice, Subjects]]:
        """Yield the positions of some rows, and those subjects."""
        instruments, start = partition[self.names].to_numpy(), 0
        at_once = max(_CELLS_AT_ONCE // len(self.means), _FEWEST_ROWS_AT_ONCE)
        for rows, regressors in with_regressors(partition.drop(columns=self.names), self.codings, at_once):
            own, start = slice(start, start + len(rows)), start + len(rows)
            if len(self.large_strata):
                regressors = np.hstack([regressors, rows[["stratum"]].to_numpy() == self.large_strata[1:]])
            treatment = rows[treatment_column(rows)].to_numpy(float)
            folds = folds_of(rows[self.unit].to_numpy(), self.seed)
            yield own, Subjects(regressors, instruments[own] - self.means, treatment, weights_of(rows), folds)

    def joined(self, partition: pd.DataFrame, scores: Sequence[Floats], weighting: Weighting) -> pd.DataFrame:
        """Return the partition with the pieces' `scores` in the place of the instruments."""
        score = np.concatenate(scores) + self.means @ weighting.overall
        # Rounding error must not tell apart subjects whose instruments are equal.
        score = score.round(9 - math.floor(math.log10(np.abs(weighting.overall).max())))
        # The copy lets go of the instruments, with which the other columns may share their memory.
        return partition.drop(columns=self.names).assign(instrument=score).copy()


def with_score(partition: pd.DataFrame, columns: InstrumentColumns, weighting: Weighting) -> pd.DataFrame:
    scores = [weighting.score(each, weighting.residuals(each)) for _, each in columns.in_pieces(partition)]
    # The cohort's fingerprint needs the instruments, since the score's last digits depend on the partitions.
    hashes = hash_values([partition[name].to_numpy() for name in columns.names])
    return columns.joined(partition, scores, weighting).assign(instruments=hashes)
