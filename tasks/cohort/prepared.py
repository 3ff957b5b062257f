"""What the rest of the pipeline knows of a cohort once it has been validated."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import pandas as pd
from dask.delayed import Delayed

from ivsurv.estimators.settings import Variable

from .describe.description import Description

if TYPE_CHECKING:
    import dask.dataframe as dd


@dataclass(frozen=True)
class PreparedCohort:
    """A valid cohort, in partitions of at most `partition_rows` rows.

    A few partitions' worth of rows stay on the workers. For a larger cohort each computation fetches its
    partitions again, from the scratch folder or the source, and gets the same rows.

    Each partition is a pandas frame, whose arrays must not be written to. Together they hold the analysed
    rows in the input's order:

        time         float64, finite and not negative
        status       int8: 0 censored, 1 the event, 2 a competing event
        instrument   float64: 0 or 1, or any finite number with `shift`
        treatment    int8: 0 or 1
        weight       float64, positive; only with `weights`
        cluster      uint64, equal within a cluster; only with `cluster`
        stratum      uint64, equal within a stratum; only with `strata`
        probability  float64, between 0 and 1; only if `instrument_probability` names a column
        x0, x1, ...  float64, one for each of `covariates`: the number (NaN if missing) or the level's code
        key          uint64, a hash of the subject's `id`, or without one of the row's position

    A missing category is a level of its own, the last, labelled "(missing)".
    """

    partitions: list[Delayed]
    # The rows of each partition; none is empty.
    sizes: tuple[int, ...]
    dtypes: Mapping[str, str]
    # In the order of `Options.all_covariates`, and under those names. The `by` column is always a category.
    covariates: tuple[Variable, ...]
    # A hash of the analysed values, whatever the file format and the partitioning. It leaves out `key`.
    fingerprint: str
    # A hash of the keys. Other ids give other folds, so a checkpoint needs this as well as the fingerprint.
    key_hash: int
    description: Description
    # The distinct pairs of a cluster and a stratum, where there are both.
    clusters_by_stratum: int | None = None
    # As prepared, `warnings_of` the description's ledger.
    warnings: tuple[str, ...] = ()

    @property
    def subjects(self) -> int:
        return sum(self.sizes)

    @cached_property
    def frame(self) -> "dd.DataFrame":
        """The partitions as one frame. Importing and building it costs more than a small analysis."""
        import dask.dataframe as dd

        meta = pd.DataFrame({name: pd.Series(dtype=dtype) for name, dtype in self.dtypes.items()})
        return dd.from_delayed(self.partitions, meta=meta, verify_meta=False)
