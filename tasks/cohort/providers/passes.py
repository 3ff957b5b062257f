"""The passes over the partitions that give each subject the instrument that their provider implies."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from operator import getitem

from ivsurv.estimators.arrays import Floats, total
from ivsurv.estimators.data.features import MOST_LEVELS_AS_COLUMNS

from ...errors import InputError
from ...runtime.graph import defer, tree_reduce
from ...runtime.runner import Runner
from ..describe.description import Providers
from ..read.ledger import Entry, entry
from ..validate.encode import Partition, in_order
from ..validate.survey import Survey
from .jackknife import (
    add_cells,
    count_analysed,
    differing_neighbours,
    solve_jackknife,
    sum_cells,
    with_instrument,
)


@dataclass(frozen=True)
class WithProviders:
    partitions: list[Partition]
    excluded: dict[str, int]  # subjects by reason
    providers: Providers | None
    ledger: list[Entry]


def with_providers(
    partitions: list[Partition], found: Survey, in_memory: bool, runner: Runner
) -> WithProviders:
    """Add the instrument, and leave out those who have none. Any other kind of instrument is unchanged."""
    rules, jobs = found.rules, [each.job for each in partitions]
    if rules.kinds["instrument"] != "category":
        return WithProviders(partitions, {}, None, [])
    name = rules.columns["instrument"]
    covariates = rules.roles_of("covariates")
    cells = tree_reduce(add_cells, [defer(sum_cells, job) for job in jobs])
    solved = defer(solve_jackknife, cells, "cluster" in rules.columns)
    neighbours = tree_reduce(total, [defer(differing_neighbours, job, covariates) for job in jobs])
    jackknife, *others = runner.persist([defer(getitem, solved, 0), defer(getitem, solved, 1), neighbours])
    summary, differing = runner.compute(others)
    if summary.providers is None:
        reasons = "; ".join(f"{count:,} are each {reason}" for reason, count in summary.excluded.items())
        raise InputError(
            f"The instrument `{name}` leaves no providers to compare: of the subjects, {reasons}. It needs "
            "at least two providers with two subjects each, and without `strata` the cohort is one stratum. "
            'For a score or a distance, set `instrument_type = "number"`.'
        )
    sizes = [len(each.rows) for each in partitions]
    if summary.excluded:
        sizes = runner.compute([defer(count_analysed, job, jackknife) for job in jobs])
    ledger = [entry("excluded", rows=rows, detail=reason) for reason, rows in summary.excluded.items()]
    if dropped := sum(summary.excluded.values()):
        ledger.append(entry("no_instrument", name, rows=dropped, among=dropped + sum(sizes), warning=True))
    if not summary.lie_within_clusters:
        ledger += _of_the_provider(covariates, differing, summary.providers["count"], found)
    jobs = [defer(with_instrument, job, jackknife) for job in jobs]
    return WithProviders(
        in_order(jobs, sizes, in_memory, runner), summary.excluded, summary.providers, ledger
    )


def _of_the_provider(
    covariates: Sequence[str], differing: Floats, count: int, found: Survey
) -> Iterator[Entry]:
    """Warn of each covariate that is constant within providers, and has enough values to tell them apart."""
    pairs, *by_covariate = differing
    for role, differences in zip(covariates, by_covariate, strict=True):
        values = found.profile.columns[role].counts
        has_many = values is None or len(values) > min(MOST_LEVELS_AS_COLUMNS, max(count / 2, 1))
        if pairs and not differences and has_many:
            yield entry("of_the_provider", found.rules.columns[role], warning=True)
