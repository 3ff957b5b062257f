"""Searches the final models' held-out residuals, and scores again if they missed something."""

from collections.abc import Mapping, Sequence

from dask.delayed import Delayed

from ivsurv.estimators.data.records import Records
from ivsurv.estimators.inference.misfit import Rescored
from ivsurv.estimators.nuisance.corrections import Correction, corrected, find_correction, searched_nuisances
from ivsurv.estimators.nuisance.plan import Plan
from ivsurv.estimators.score.scores import Scores

from ..runtime.graph import defer
from ..runtime.runner import Runner
from .planning import Planned
from .scoring import Round, Scoring


def start_search(planned: Planned, rounds: Delayed, runner: Runner) -> dict[str, Delayed]:
    """For each model that is checked, a task that gives its correction or None."""
    names = searched_nuisances(planned.plan)
    jobs = [
        defer(_search, name, planned.searched, rounds, planned.remote_plan, anywhere=True) for name in names
    ]
    return dict(zip(names, runner.start(jobs), strict=True))


def rescore(
    searches: Mapping[str, Delayed], rounds: Delayed, scoring: Scoring, runner: Runner
) -> Delayed | None:
    """A task that gives the `Rescored` cohort, or None if no model missed anything."""
    found = zip(searches, runner.collect(list(searches.values())), strict=True)
    corrections = {name: correction for name, correction in found if correction}
    if not corrections:
        return None
    improved = scoring.settle(defer(_corrected_round, rounds, corrections, scoring.remote_plan))
    return defer(_rescored, corrections, scoring.scores(improved))


def _search(name: str, records: Records, rounds: Sequence[Round], plan: Plan) -> Correction | None:
    return find_correction(name, records, rounds[0].fits, plan)


def _corrected_round(
    rounds: Sequence[Round], corrections: Mapping[str, Correction], plan: Plan
) -> list[Round]:
    return [Round(0, corrected(rounds[0].fits, corrections, plan))]


def _rescored(corrections: Mapping[str, Correction], by_round: list[list[Scores]]) -> Rescored:
    return Rescored(corrections, by_round[0])
