"""The stage that gives each subject the instrument that their provider implies."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import pandas as pd

from ivsurv.estimators.arrays import Floats
from ivsurv.estimators.data.features import MOST_LEVELS_AS_COLUMNS
from ivsurv.estimators.settings import FEWEST_CLUSTERS

from ...errors import InputError
from ...options import Options
from ...runtime.graph import defer, for_each_partition, item, map_frame, sum_over
from ...runtime.runner import Runner
from ..frame import covariate_column, kept_frame, numbered, schema_of
from ..read.columns import normalised
from ..read.ledger import Entry, entry
from ..valid import ValidCohort
from ..validate.covariates import Coding
from ..validate.survey import Survey
from .association import add_tables, cross_tabulate, differing_neighbours, is_closely_associated, with_strata
from .case_mix import adjusted_treatment, case_mix_coefficients, sum_case_mix
from .jackknife import Jackknife, add_cells, count_analysed, solve_jackknife, sum_cells, with_instrument


def instrument_from_providers(cohort: ValidCohort, options: Options, runner: Runner) -> ValidCohort:
    """Add the instrument to the frame, and leave out the subjects who have none."""
    frame, codings, name = cohort.frame, cohort.shared_codings, cohort.survey.rules.columns["instrument"]
    strata = set(map(normalised, options.strata))
    covariates = {covariate_column(index): coding.covariate for index, coding in enumerate(cohort.codings)}
    numbers = [column for column, covariate in covariates.items() if not covariate.levels]
    categories = [
        column for column, each in covariates.items() if each.levels and normalised(each.name) not in strata
    ]
    tables = (sum_over(frame, cross_tabulate, column, merge=add_tables) for column in categories)
    coefficients, differing, *are_associated = runner.compute(
        [
            defer(case_mix_coefficients, sum_over(frame, sum_case_mix, codings)),
            sum_over(frame, differing_neighbours, numbers),
            *(defer(is_closely_associated, table) for table in tables),
        ]
    )
    within = [column for column, applies in zip(categories, are_associated, strict=True) if applies]
    compared_within = tuple(covariates[column].name for column in within)
    if within:
        frame = map_frame(frame, with_strata, within, meta=schema_of([*frame.columns, "stratum"]))

    cells = sum_over(frame, _cells_of, codings, coefficients, merge=add_cells)
    solved = defer(solve_jackknife, cells, "cluster" in frame.columns, options.fixed_providers)
    jackknife, summary = runner.persist([item(solved, 0), item(solved, 1)])
    (summary,) = runner.compute([summary])
    if summary.providers is None:
        raise InputError(_nobody_to_compare(name, summary.excluded, compared_within))
    sizes = cohort.sizes
    if summary.excluded:
        sizes = runner.compute(for_each_partition(frame, count_analysed, jackknife))

    ledger = [entry("compared_within", each) for each in compared_within]
    ledger += [entry("excluded", rows=rows, detail=reason) for reason, rows in summary.excluded.items()]
    if dropped := sum(summary.excluded.values()):
        ledger.append(entry("no_instrument", name, rows=dropped, among=dropped + sum(sizes), warning=True))
    count = summary.providers["count"]
    if count < FEWEST_CLUSTERS and not options.fixed_providers:
        ledger.append(entry("few_providers", name, warning=True))
    if not (summary.providers["are_units"] or summary.lie_within_clusters):
        ledger += _of_the_provider(numbers, differing, count, cohort.survey)
    partitions = for_each_partition(frame, _with_instrument, codings, coefficients, jackknife)
    return replace(
        cohort,
        frame=kept_frame(numbered(partitions, sizes), cohort.source.is_large, runner),
        sizes=list(filter(None, sizes)),
        ledger=[*cohort.ledger, *ledger],
        excluded=cohort.excluded | summary.excluded,
        providers=summary.providers,
        compared_within=compared_within,
    )


def _cells_of(partition: pd.DataFrame, codings: Sequence[Coding], coefficients: Floats) -> pd.DataFrame:
    return sum_cells(partition, adjusted_treatment(partition, codings, coefficients))


def _with_instrument(
    partition: pd.DataFrame, codings: Sequence[Coding], coefficients: Floats, jackknife: Jackknife
) -> pd.DataFrame:
    return with_instrument(partition, adjusted_treatment(partition, codings, coefficients), jackknife)


def _nobody_to_compare(name: str, excluded: dict[str, int], compared_within: Sequence[str]) -> str:
    if compared_within:
        covariates = " and ".join(f"`{each}`" for each in compared_within)
        return (
            f"The instrument `{name}` leaves no providers to compare: subjects with the same {covariates} "
            f"always have the same provider. If providers are as good as random without it, leave "
            f"{covariates} out of `covariates`. Otherwise the data cannot tell its effect from that of the "
            "treatment."
        )
    reasons = "; ".join(f"{count:,} are each {reason}" for reason, count in excluded.items())
    return (
        f"The instrument `{name}` leaves no providers to compare: of the subjects, {reasons}. It needs "
        "at least two providers with two subjects each, and without `strata` the cohort is one stratum. "
        'For a score or a distance, set `instrument_type = "number"`.'
    )


def _of_the_provider(numbers: Sequence[str], differing: Floats, count: int, found: Survey) -> Iterator[Entry]:
    """Warn of each number that is constant within providers, and has enough values to tell them apart."""
    pairs, *by_covariate = differing
    for role, differences in zip(numbers, by_covariate, strict=True):
        values = found.profile.columns[role].counts
        has_many = values is None or len(values) > min(MOST_LEVELS_AS_COLUMNS, max(count / 2, 1))
        if pairs and not differences and has_many:
            yield entry("of_the_provider", found.rules.columns[role], warning=True)
