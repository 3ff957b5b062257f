"""Codes the covariates of the screened partitions, which makes them the cohort's frame."""

from collections.abc import Sequence
from itertools import accumulate

import numpy as np
import pandas as pd
from dask.delayed import Delayed

from ...runtime.graph import defer
from ..values.hashing import combine_hashes, hash_positions
from .covariates import Coding
from .identities import has_whole_ids
from .screen import Screened
from .survey import Survey


def encode_partitions(found: Survey, codings: Delayed) -> list[Delayed]:
    starts, whole_ids = accumulate(found.profile.sizes, initial=0), has_whole_ids(found.profile)
    return [
        defer(_encode, each, codings, start, whole_ids)
        for each, start in zip(found.screened, starts, strict=False)
    ]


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
