"""The stages that score every subject with the other folds' fits, and draw conclusions from the sums."""

from dataclasses import dataclass
from itertools import product

from dask.delayed import Delayed

from ivsurv.estimators.inference.conclusion import Conclusion, conclude
from ivsurv.estimators.inference.misfit import Rescored, with_other_rounds
from ivsurv.estimators.inference.overlap import beyond_what_counts_found
from ivsurv.estimators.inference.review import FitReview, review_fits
from ivsurv.estimators.notes import AnalysisWarning

from ..cohort.read.partitions import PARTITIONS_IN_MEMORY
from ..runtime.graph import defer
from ..runtime.runner import Runner
from .correcting import Corrected
from .execution import Execution
from .fitting import Fitted
from .partitions import fold_selections, small_batch
from .passes import Passes
from .planning import Planned
from .refusals import refuse


@dataclass(frozen=True)
class Scored:
    review: FitReview
    warnings: list[AnalysisWarning]
    passes: Passes
    # These are tasks, whose results stay on the workers.
    batches: list[Delayed] | None  # None if the cohort is too large to be held in this form
    cross_fits: Delayed  # the final models of each repeat
    sums: Delayed
    rescored: Delayed | None  # the sums with other corrections, if any model is in doubt


def score(planned: Planned, fitted: Fitted, corrected: Corrected, execution: Execution) -> Scored:
    """Review the fits and sum the scores. If a model is in doubt, sum them again with another correction."""
    runner, settings = execution.runner, planned.plan.settings
    execution.progress("score", 0, 1)
    plan, shuffle, jobs = planned.shared_plan, planned.shuffle, []
    # Each repeat divides the partitions among folds of its own, and so needs its own copy.
    if in_memory := planned.frame.npartitions * settings.repeats_used <= PARTITIONS_IN_MEMORY:
        selections = fold_selections(shuffle, settings, in_memory)
        jobs = [
            defer(small_batch, each, plan, shuffle, selection)
            for each, selection in product(planned.frame.to_delayed(), selections)
        ]
    reviewing = defer(review_fits, planned.sample, fitted.by_repeat[0], plan)
    shared_review, cross_fits, *batches = runner.persist([reviewing, corrected.cross_fits, *jobs])
    (review,) = runner.compute([shared_review])
    warnings = beyond_what_counts_found(review.warnings, planned.warnings)
    refuse(warning.text for warning in warnings if warning.fatal)

    passes = Passes.in_graphs(planned, batches or None, runner)
    cross_fits = passes.correct_levels(cross_fits, corrected.level_passes)
    if settings.models_the_effect:
        cross_fits = passes.solve(cross_fits)
        review = passes.fetch(defer(review.with_solutions, cross_fits, plan))
    sums, rescored = passes.sum_scores(cross_fits, review.headline_time), None
    if rounds := corrected.rounds_to_compare:
        others = passes.finish(defer(with_other_rounds, cross_fits, rounds))
        others = passes.solve(others) if settings.models_the_effect else others
        rescored = defer(Rescored.of, others, passes.sum_scores(others), rounds, plan)
    execution.progress("score", 1, 1)
    return Scored(review, warnings, passes, batches or None, cross_fits, sums, rescored)


def infer(
    planned: Planned, fitted: Fitted, corrected: Corrected, scored: Scored, runner: Runner
) -> Conclusion:
    """Turn the sums into the table, the diagnostics and the warnings."""
    sizes = {
        name: size._replace(correction_trees=corrected.trees.get(name, 0))
        for name, size in fitted.sizes.items()
    }
    job = defer(
        conclude, scored.sums, scored.cross_fits, scored.rescored, scored.review, sizes, planned.shared_plan
    )
    conclusion: Conclusion = runner.compute([job])[0]
    return conclusion
