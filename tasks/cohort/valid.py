"""A cohort whose rows have been checked and coded, and which is yet to be described."""

from collections.abc import Sequence
from dataclasses import dataclass

import dask.dataframe as dd
from dask.delayed import Delayed

from .describe.description import Providers
from .read.ledger import Entry
from .read.source import Source
from .several import SeveralInstruments
from .validate.covariates import Coding
from .validate.survey import Survey


@dataclass(frozen=True)
class ValidCohort:
    frame: dd.DataFrame
    sizes: Sequence[int]  # of its partitions
    source: Source
    survey: Survey
    codings: list[Coding]
    # One task holds the codings, so that 100,000 levels do not travel with every partition's task.
    shared_codings: Delayed
    ledger: list[Entry]
    excluded: dict[str, int]  # the rows that were left out, by reason
    providers: Providers | None = None
    several: SeveralInstruments | None = None
    compared_within: tuple[str, ...] = ()  # the covariates that have become strata
