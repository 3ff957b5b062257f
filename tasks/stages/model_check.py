"""Searches the final models' held-out residuals, and scores again if the models missed something."""

from collections.abc import Mapping, Sequence

from dask.delayed import Delayed

from ivsurv.estimators.data.records import Records
from ivsurv.estimators.inference.misfit import Rescored
from ivsurv.estimators.nuisance.corrections import Correction, corrected, find_correction, searched_nuisances
from ivsurv.estimators.nuisance.cross_fitting import CrossFit
from ivsurv.estimators.plan import Plan
from ivsurv.estimators.sums.score_sums import ScoreSums

from ..runtime.graph import defer
from ..runtime.runner import Runner
from .passes import Passes
from .planning import Planned


def start_searches(planned: Planned, cross_fits: Delayed, runner: Runner) -> dict[str, Delayed]:
    """Start a task for each model that is checked, which gives its `Correction` or None."""
    names = searched_nuisances(planned.plan.models)
    jobs = [
        defer(_search, name, planned.checked_records, cross_fits, planned.remote_plan, anywhere=True)
        for name in names
    ]
    return dict(zip(names, runner.persist(jobs), strict=True))


def rescore(
    searches: Mapping[str, Delayed], cross_fits: Delayed, passes: Passes, runner: Runner
) -> Delayed | None:
    """Return a finished task that gives the `Rescored` cohort, or None if no model missed anything."""
    found = zip(searches, runner.compute(list(searches.values())), strict=True)
    corrections = {name: correction for name, correction in found if correction}
    if not corrections:
        return None
    improved = passes.finish(defer(_corrected_first_repeat, cross_fits, corrections, passes.remote_plan))
    rescored: Delayed = passes.finish(defer(_rescored, corrections, passes.sum_scores(improved)))
    return rescored


def _search(name: str, records: Records, cross_fits: Sequence[CrossFit], plan: Plan) -> Correction | None:
    return find_correction(name, records, cross_fits[0].folds, plan.models)


def _corrected_first_repeat(
    cross_fits: Sequence[CrossFit], corrections: Mapping[str, Correction], plan: Plan
) -> list[CrossFit]:
    return [CrossFit(0, corrected(cross_fits[0].folds, corrections, plan.models))]


def _rescored(corrections: Mapping[str, Correction], by_cross_fit: list[list[ScoreSums]]) -> Rescored:
    return Rescored(corrections, by_cross_fit[0])
