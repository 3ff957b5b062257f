"""What the rest of the pipeline knows of a cohort once it has been validated."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import dask.dataframe as dd

from ivsurv.estimators.settings import Grouping, Variable

from .describe.description import Description
from .describe.sentences import warnings_of
from .read.ledger import Entry
from .several import SeveralInstruments


class Extent(NamedTuple):
    """A column's lowest and highest value. Each is a subject's own, so neither goes into a result."""

    lowest: float
    highest: float

    @property
    def width(self) -> float:
        return self.highest - self.lowest


@dataclass(frozen=True)
class PreparedCohort:
    """A valid cohort. Its `frame` holds the analysed rows in the input's order, and must not be written to.

    The partitions have been computed, and are kept in memory or on disk. No pass reads the input again.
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
    # Of each covariate by name, and of the treatment.
    extents: Mapping[str, Extent]
    treatment_extent: Extent
    grouping: Grouping
    # The covariates that have become strata, because they say so much about the provider.
    compared_within: tuple[str, ...]
    several: SeveralInstruments | None

    @property
    def subjects(self) -> int:
        return sum(self.sizes)

    def with_entries(self, entries: list[Entry]) -> "PreparedCohort":
        """Add to the ledger."""
        return replace(self, description=self.description | {"ledger": self.description["ledger"] + entries})

    @property
    def warnings(self) -> tuple[str, ...]:
        """What the reading changed that the user should know of."""
        return tuple(warnings_of(self.description["ledger"]))
