"""The columns of the frame that holds a validated cohort."""

from collections.abc import Iterable, Sequence
from itertools import accumulate, pairwise
from typing import Any

import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask.delayed import Delayed
from numpy.typing import NDArray

from ..options.roles import ROLES
from ..runtime.graph import defer
from ..runtime.runner import Runner, keep

_TYPES = {"numbers": "float64", "times": "float64", "codes": "uint64"}
# The columns of the frame besides the covariates. One that comes from an option is present only with it.
SCHEMA = {
    **{role.stored_as: _TYPES[role.holds] for role in ROLES.values() if role.stored_as},
    "status": "int8",  # 0 if censored, 1 for the event, and 2 for a competing event
    "instrument": "float64",  # 0 or 1 if it is binary, and otherwise any finite number
    "provider": "uint64",  # `instrument_type = "category"`: a hash that is equal within a provider
    "instruments": "uint64",  # several instruments: a hash of the subject's values of them all
    "treatment": "int8",  # 0 or 1
    "dose": "float64",  # `treatment_step`: any finite number, in place of `treatment`
    "unit": "uint64",  # if providers are the independent units: a hash of the provider, or of its cluster
    "key": "uint64",  # a hash of the subject's `id`, or without one of the row's position
    "row": "int64",  # `scores`: the row's position in the input, from 0
    "id_number": "int64",  # `scores`: the subject's id, if every id is a whole number
    "id_text": "string[pyarrow]",  # `scores`: the subject's id otherwise
}
# These only say who a subject is, for the export of the scores.
IDENTIFYING = ("row", "id_number", "id_text")
# A number, which is NaN if missing, or the code of a level. A missing category is its last level.
COVARIATE_TYPE = "float64"
INSTRUMENT_TYPE = "float32"  # of each of several instruments, which is NaN if missing


def covariate_column(index: int) -> str:
    """Return the frame's name for a covariate, given its index in `PreparedCohort.covariates`."""
    return f"covariates{index}"


def instrument_column(index: int) -> str:
    """Return the frame's name for one of several instruments. It is there until they are joined."""
    return f"instrument{index}"


def treatment_column(partition: pd.DataFrame) -> str:
    """Return the frame's name for the treatment, which is either binary or a dose."""
    return "dose" if "dose" in partition else "treatment"


def weights_of(partition: pd.DataFrame) -> NDArray[np.float64]:
    return partition["weight"].to_numpy() if "weight" in partition else np.ones(len(partition))


def unit_column(frame: pd.DataFrame | dd.DataFrame) -> str:
    """Return the frame's name for the groups of subjects that are independent, if there are any."""
    return "unit" if "unit" in frame.columns else "cluster"


def analysed_columns(partition: pd.DataFrame) -> dict[str, NDArray[Any]]:
    """Return every column that the statistics use, by name."""
    return {name: column.to_numpy() for name, column in partition.items() if name not in IDENTIFYING}


def schema_of(columns: Iterable[str]) -> pd.DataFrame:
    """Return an empty frame with these columns, which is how Dask takes their types."""
    unlisted = {False: COVARIATE_TYPE, True: INSTRUMENT_TYPE}
    types = {name: SCHEMA.get(name, unlisted[name.startswith("instrument")]) for name in columns}
    return pd.DataFrame({name: pd.Series(dtype=kind) for name, kind in types.items()})


def kept_frame(partitions: Sequence[Delayed], is_large: bool, runner: Runner) -> dd.DataFrame:
    """Compute some pandas frames once, and join them into a Dask frame for many passes."""
    kept = keep(partitions, is_large, runner)
    (columns,) = runner.compute([defer(list, kept[0])])
    return dd.from_delayed(kept, meta=schema_of(columns))


def numbered(partitions: Sequence[Delayed], sizes: Sequence[int]) -> list[Delayed]:
    """Leave out the empty partitions, and give the others an index that counts through the cohort."""
    spans = (range(*ends) for ends in pairwise(accumulate(sizes, initial=0)))
    return [defer(_with_index, each, span) for each, span in zip(partitions, spans, strict=True) if span]


def _with_index(partition: pd.DataFrame, index: range) -> pd.DataFrame:
    partition = partition.copy(deep=False)
    partition.index = pd.RangeIndex(index.start, index.stop)
    return partition
