"""The passes over the partitions that give each subject the instrument that their provider implies."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from operator import getitem

import pandas as pd
from dask.delayed import Delayed

from ivsurv.estimators.arrays import Floats, total
from ivsurv.estimators.data.features import MOST_LEVELS_AS_COLUMNS
from ivsurv.estimators.settings import FEWEST_CLUSTERS

from ...errors import InputError
from ...options import Options
from ...runtime.graph import defer, tree_reduce
from ...runtime.runner import Runner
from ..describe.description import Providers
from ..frame import covariate_column
from ..read.layout import normalised
from ..read.ledger import Entry, entry
from ..validate.covariates import Coding
from ..validate.encode import Partition, in_order
from ..validate.survey import Survey
from .association import add_tables, cross_tabulate, differing_neighbours, is_closely_associated, with_strata
from .case_mix import adjusted_treatment, case_mix_coefficients, sum_case_mix
from .jackknife import Jackknife, add_cells, count_analysed, solve_jackknife, sum_cells, with_instrument


@dataclass(frozen=True)
class WithProviders:
    partitions: list[Partition]
    excluded: dict[str, int] = field(default_factory=dict)  # subjects by reason
    providers: Providers | None = None
    compared_within: tuple[str, ...] = ()  # the covariates that have become strata
    ledger: list[Entry] = field(default_factory=list)

    @property
    def are_units(self) -> bool:
        return bool(self.providers and self.providers["are_units"])


def with_providers(
    partitions: list[Partition],
    found: Survey,
    codings: Sequence[Coding],
    shared_codings: Delayed,
    options: Options,
    in_memory: bool,
    runner: Runner,
) -> WithProviders:
    """Add the instrument, and leave out those who have none. Any other kind of instrument is unchanged."""
    if found.rules.kinds["instrument"] != "category":
        return WithProviders(partitions)
    name, jobs = found.rules.columns["instrument"], [each.job for each in partitions]
    strata = set(map(normalised, options.strata))
    covariates = {covariate_column(index): coding.covariate for index, coding in enumerate(codings)}
    numbers = [column for column, covariate in covariates.items() if not covariate.levels]
    categories = [
        column for column, each in covariates.items() if each.levels and normalised(each.name) not in strata
    ]
    case_mix = tree_reduce(total, [defer(sum_case_mix, job, shared_codings) for job in jobs])
    tables = (
        tree_reduce(add_tables, [defer(cross_tabulate, job, column) for job in jobs]) for column in categories
    )
    coefficients, differing, *are_associated = runner.compute(
        [
            defer(case_mix_coefficients, case_mix),
            tree_reduce(total, [defer(differing_neighbours, job, numbers) for job in jobs]),
            *(defer(is_closely_associated, table) for table in tables),
        ]
    )
    within = [column for column, applies in zip(categories, are_associated, strict=True) if applies]
    compared_within = tuple(covariates[column].name for column in within)
    if within:
        jobs = [defer(with_strata, job, within) for job in jobs]

    cells = tree_reduce(add_cells, [defer(_cells_of, job, shared_codings, coefficients) for job in jobs])
    solved = defer(solve_jackknife, cells, "cluster" in found.rules.columns, options.fixed_providers)
    jackknife, remote_summary = runner.persist([defer(getitem, solved, 0), defer(getitem, solved, 1)])
    (summary,) = runner.compute([remote_summary])
    if summary.providers is None:
        raise InputError(_nobody_to_compare(name, summary.excluded, compared_within))
    sizes = [len(each.rows) for each in partitions]
    if summary.excluded:
        sizes = runner.compute([defer(count_analysed, job, jackknife) for job in jobs])
    ledger = [entry("compared_within", each) for each in compared_within]
    ledger += [entry("excluded", rows=rows, detail=reason) for reason, rows in summary.excluded.items()]
    if dropped := sum(summary.excluded.values()):
        ledger.append(entry("no_instrument", name, rows=dropped, among=dropped + sum(sizes), warning=True))
    count = summary.providers["count"]
    if count < FEWEST_CLUSTERS and not options.fixed_providers:
        ledger.append(entry("few_providers", name, warning=True))
    if not (summary.providers["are_units"] or summary.lie_within_clusters):
        ledger += _of_the_provider(numbers, differing, count, found)
    jobs = [defer(_with_instrument, job, shared_codings, coefficients, jackknife) for job in jobs]
    partitions = in_order(jobs, sizes, in_memory, runner)
    return WithProviders(partitions, summary.excluded, summary.providers, compared_within, ledger)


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
