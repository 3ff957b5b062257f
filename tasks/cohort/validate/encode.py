"""The graph that turns the input's portions into the cohort's partitions."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from dask.delayed import Delayed

from ...runtime.graph import defer
from ...runtime.runner import Runner
from ..read.source import Source
from ..values.hashing import combine_hashes, hash_positions
from .covariates import Coding
from .screen import Screened
from .survey import Survey


@dataclass(frozen=True)
class Partition:
    # Gives a frame; see PreparedCohort.
    job: Delayed
    # The positions of its rows among all those analysed.
    rows: range


def encode_partitions(source: Source, found: Survey, codings: Delayed, runner: Runner) -> list[Partition]:
    jobs, spans, start = [], [], 0
    for screened, size in zip(found.screened, found.profile.sizes, strict=True):
        if size:
            jobs.append(defer(_encode, screened, codings, start))
            spans.append(range(start, start := start + size))
    return list(map(Partition, runner.persist(jobs) if source.is_small else jobs, spans))


def _encode(screened: Screened, codings: Sequence[Coding], first_row: int) -> pd.DataFrame:
    covariates = {
        role: coding.encode(cells)
        for (role, cells), coding in zip(screened.covariates.items(), codings, strict=True)
    }
    keys = hash_positions(first_row, len(screened.coded["time"]))
    if screened.ids:
        hashes, known = screened.ids
        keys = np.where(known, combine_hashes([hashes]), keys)
    return pd.DataFrame(screened.coded | covariates | {"key": keys}, copy=False)
