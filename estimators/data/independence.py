"""Which subjects were given their instrument together, and so count as one observation of it."""

import numpy as np
import pandas as pd

from ..arrays import Floats, Hashes
from ..settings import Settings
from .random_numbers import mix
from .records import Records

# Fewer distinct rows are the cells of a table, and each of those must be shared among the folds.
_FEWEST_DISTINCT_ROWS = 100
_ROWS_SEARCHED = 20_000


def hash_of_rows(columns: list[Floats]) -> Hashes:
    state = np.zeros(len(columns[0]), np.uint64)
    for column in columns:
        state = mix(state + pd.util.hash_array(column + 0.0, categorize=False))
    return state


def has_copies(sample: Records) -> bool:
    """Say whether subjects with the same covariates are nearly always copies of one row, as `count` makes."""
    if not sample.covariates:
        return False
    some = sample[:_ROWS_SEARCHED]
    outcomes = [some.time, some.instrument, some.treatment.astype(float)]
    patterns, rows = (len(np.unique(hash_of_rows([*some.covariates, *more]))) for more in ([], outcomes))
    return _FEWEST_DISTINCT_ROWS <= rows < 0.98 * len(some) and len(some) - rows > 9 * (rows - patterns)


def assigned_together(sample: Records, settings: Settings, are_copies: bool) -> Hashes:
    """Return a hash that is equal for the subjects of an assigned cluster, or for the copies of a row."""
    if settings.clustered:
        _, first, unit = np.unique(sample.unit, return_index=True, return_inverse=True)
        if (sample.instrument == sample.instrument[first][unit]).all():
            return sample.unit
    return hash_of_rows(sample.covariates) if are_copies else sample.key


def information_in_a_subject(together: Hashes) -> float:
    """Return Kish's effective number of independent observations, over the number of subjects."""
    sizes = np.bincount(pd.factorize(together)[0])
    return float(sizes.sum() / (sizes @ sizes))
