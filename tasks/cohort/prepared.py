"""What the rest of the pipeline knows of a cohort once it has been validated."""

from collections.abc import Sequence
from dataclasses import dataclass

import dask.dataframe as dd
import pandas as pd
from dask.delayed import Delayed

from ivsurv.estimators.settings import Variable

from .describe.description import Description
from .describe.sentences import warnings_of

# The columns of the frame besides the covariates. One that names an option is present only with that option.
SCHEMA = {
    "time": "float64",  # finite, and not negative
    "status": "int8",  # 0 if censored, 1 for the event, and 2 for a competing event
    "instrument": "float64",  # 0 or 1 if it is binary, and otherwise any finite number
    "treatment": "int8",  # 0 or 1
    "weight": "float64",  # `weights`: positive
    "cluster": "uint64",  # `cluster`: a hash that is equal within a cluster
    "stratum": "uint64",  # `strata`: a hash that is equal within a stratum
    "probability": "float64",  # `instrument_probability`, if it names a column: between 0 and 1
    "key": "uint64",  # a hash of the subject's `id`, or without one of the row's position
}
# A number, which is NaN if missing, or the code of a level. A missing category is its last level.
COVARIATE_TYPE = "float64"


def covariate_column(index: int) -> str:
    """Return the frame's name for a covariate, given its index in `PreparedCohort.covariates`."""
    return f"x{index}"


def frame_of(partitions: Sequence[Delayed], columns: Sequence[str]) -> dd.DataFrame:
    """Join tasks that each give a pandas frame. `columns` are their names, in order."""
    meta = pd.DataFrame({name: pd.Series(dtype=SCHEMA.get(name, COVARIATE_TYPE)) for name in columns})
    return dd.from_delayed(partitions, meta=meta)


@dataclass(frozen=True)
class PreparedCohort:
    """A valid cohort. Its `frame` holds the analysed rows in the input's order, and must not be written to.

    A few partitions' worth of rows stay on the workers. For a larger cohort each computation fetches its
    partitions again, from the scratch folder or from the source, and gets the same rows.
    """

    frame: dd.DataFrame
    # The rows of each partition, which are at least 1 and at most `partition_rows`.
    sizes: tuple[int, ...]
    # In the order of `Options.all_covariates`, and under those names. The `by` column is always a category.
    covariates: tuple[Variable, ...]
    # A hash of the analysed values, whatever the file format and the partitioning. It leaves out `key`.
    fingerprint: str
    # A hash of the keys. Other ids give other folds, so a checkpoint needs this as well as the fingerprint.
    key_hash: int
    description: Description
    # The distinct pairs of a cluster and a stratum, where there are both.
    clusters_by_stratum: int | None = None

    @property
    def subjects(self) -> int:
        return sum(self.sizes)

    @property
    def warnings(self) -> tuple[str, ...]:
        """What the reading changed that the user should know of."""
        return tuple(warnings_of(self.description["ledger"]))
