"""The graph that turns the input's portions into the cohort's partitions."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np
import pandas as pd
from dask.delayed import Delayed

from ...runtime.graph import defer
from ...runtime.runner import Runner
from ..read.source import Source
from ..values.hashing import combine_hashes, hash_positions
from .covariates import Coding
from .identities import has_whole_ids
from .screen import Screened
from .survey import Survey


@dataclass(frozen=True)
class Partition:
    # Gives a frame; see PreparedCohort.
    job: Delayed
    # The positions of its rows among all those analysed.
    rows: range


def encode_partitions(source: Source, found: Survey, codings: Delayed, runner: Runner) -> list[Partition]:
    sizes = found.profile.sizes
    starts, whole_ids = accumulate(sizes, initial=0), has_whole_ids(found.profile)
    jobs = [
        defer(_encode, each, codings, start, whole_ids)
        for each, start in zip(found.screened, starts, strict=False)
    ]
    return in_order(jobs, sizes, source.is_small, runner)


def in_order(
    jobs: Sequence[Delayed], sizes: Sequence[int], in_memory: bool, runner: Runner
) -> list[Partition]:
    """Number the rows of the `jobs`, and leave out those that have none."""
    spans = [range(start, stop) for start, stop in pairwise(accumulate(sizes, initial=0))]
    kept = [job for job, size in zip(jobs, sizes, strict=True) if size]
    return list(map(Partition, runner.persist(kept) if in_memory else kept, filter(None, spans)))


def _encode(screened: Screened, codings: Sequence[Coding], first_row: int, whole_ids: bool) -> pd.DataFrame:
    covariates = {
        role: coding.encode(cells)
        for (role, cells), coding in zip(screened.covariates.items(), codings, strict=True)
    }
    keys = hash_positions(first_row, len(screened.coded["time"]))
    if screened.ids:
        hashes, known = screened.ids
        keys = np.where(known, combine_hashes([hashes]), keys)
    identities = screened.identities.columns(whole_ids) if screened.identities else {}
    return pd.DataFrame(screened.coded | covariates | {"key": keys} | identities, copy=False)
