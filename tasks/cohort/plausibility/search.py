"""Runs the checks: those that need the survey of the cohort, and those that need a sample of it."""

from collections.abc import Iterator, Sequence

import numpy as np

from ivsurv.estimators.arrays import Hashes
from ivsurv.estimators.data.independence import hash_of_rows
from ivsurv.estimators.data.records import Records
from ivsurv.estimators.data.sample import SampledRecords
from ivsurv.estimators.plan import Plan

from ...options import Options
from ..describe.sentences import as_warning
from ..describe.sums import CohortSums
from ..read.ledger import Entry
from ..read.source import Source
from ..validate.covariates import Coding
from ..validate.survey import Survey
from .ages import age_as_time
from .codes import event_means_alive, merged_levels, unknown_codes
from .covariates import adjusted_columns, copies_of_the_design, revealing_the_outcome
from .dates import events_after_censoring, mixed_zones, swapped_dates
from .late_start import unrecorded_late_start
from .missing import sparse_covariates, unevenly_missing
from .own_mean import own_mean_instrument
from .placeholders import labelled_codes, placeholders
from .repeated import copied_rows, repeated_subjects
from .selection import biased_selection


def doubts_from_survey(
    source: Source, found: Survey, codings: Sequence[Coding], sums: CohortSums
) -> Iterator[Entry]:
    """Yield the ledger's entries for a cohort that is otherwise valid."""
    yield from unevenly_missing(found).values()
    yield from biased_selection(found)
    yield from sparse_covariates(found, codings)
    yield from placeholders(found, codings)
    yield from labelled_codes(source, found, codings)
    yield from unknown_codes(source, found)
    yield from event_means_alive(found)
    yield from merged_levels(found, codings)
    yield from swapped_dates(found)
    yield from mixed_zones(found)
    yield from events_after_censoring(found, sums.total_time)
    yield from repeated_subjects(found)
    # The rows that `count` writes out are copies by design.
    if not found.counted:
        yield from copied_rows(sums.copies, sums.copies_of_outcomes)


def doubts_from_sample(sampled: SampledRecords, plan: Plan, options: Options) -> list[Entry]:
    """Return the doubts about how the columns are related."""
    settings, records, uniform = plan.settings, sampled.records, sampled.uniform_subsample
    doubts = (
        [] if options.instruments else list(own_mean_instrument(uniform, settings, str(options.instrument)))
    )
    doubts += age_as_time(uniform, options)
    if plan.models.layout.has_copies:
        records, uniform = (_one_of_each(each, hash_of_rows(each.covariates)) for each in (records, uniform))
    doubts += unrecorded_late_start(uniform, settings)
    columns = adjusted_columns(settings, options.strata)
    doubts += revealing_the_outcome(records, columns, settings.competing)
    # A trait of an assigned cluster fixes the instrument, and is no copy of it.
    units = _one_of_each(uniform, uniform.unit) if settings.clustered else uniform
    return [*doubts, *copies_of_the_design(units, columns, settings)]


def _one_of_each(sample: Records, groups: Hashes) -> Records:
    return sample[np.sort(np.unique(groups, return_index=True)[1])]


def better_remedies(found: Survey) -> dict[tuple[str, str], str]:
    """Return what a refusal should advise, by role and fault, where leaving the rows out would mislead."""
    remedies = {(role, "missing"): as_warning(finding) for role, finding in unevenly_missing(found).items()}
    if swapped := next(swapped_dates(found), None):
        faults = ("precedes entry", "ends before entry", "after closing")
        remedies |= {(role, fault): as_warning(swapped) for role in found.rules.columns for fault in faults}
    return remedies
