"""The stages that score every subject with the other folds' fits, and draw conclusions from the sums."""

from dataclasses import dataclass
from functools import partial

from dask.delayed import Delayed

from ivsurv.estimators.inference.conclusion import Conclusion, conclude
from ivsurv.estimators.inference.misfit import Rescored, with_other_rounds
from ivsurv.estimators.inference.overlap import beyond_what_counts_found
from ivsurv.estimators.inference.review import FitReview, review_fits
from ivsurv.estimators.notes import AnalysisWarning

from ..cohort.read.source import KEPT_PARTITIONS
from ..runtime.graph import defer
from ..runtime.persistence import persist_and_wait, wait
from ..runtime.runner import Runner
from .correcting import Corrected
from .execution import Execution
from .fitting import Fitted
from .partitions import scoring_batches
from .passes import Passes
from .planning import Planned
from .refusals import refuse


@dataclass(frozen=True)
class Scored:
    review: FitReview
    warnings: list[AnalysisWarning]
    passes: Passes
    in_memory: bool  # whether the workers hold the batches from one pass to the next
    # These are tasks, whose results stay on the workers.
    cross_fits: Delayed  # the final models of each repeat
    sums: Delayed
    rescored: Delayed | None  # the sums with other corrections, if any model is in doubt


def score(planned: Planned, fitted: Fitted, corrected: Corrected, execution: Execution) -> Scored:
    """Review the fits and sum the scores. If a model is in doubt, sum them again with another correction."""
    runner, settings = execution.runner, planned.plan.settings
    execution.progress("score", 0, 1)
    (remote_review,) = runner.persist(
        [defer(review_fits, planned.sample, fitted.by_repeat[0], planned.remote_plan)]
    )
    # Each repeat divides the partitions among folds of its own, and so needs its own copy.
    in_memory = len(planned.records) * settings.repeats_used <= KEPT_PARTITIONS
    batches = scoring_batches(planned.records, planned.remote_plan, planned.shuffle, settings, in_memory)
    if in_memory:
        batches = runner.persist(batches)
    finish = partial(persist_and_wait, runner=runner)
    passes = Passes(planned.remote_plan, planned.shuffle, batches, defer, finish)

    cross_fits = passes.correct_levels(finish(corrected.cross_fits), corrected.level_passes)
    (sums,) = runner.persist([passes.sum_scores(cross_fits, defer(getattr, remote_review, "headline_time"))])
    (review,) = runner.compute([remote_review])
    warnings = beyond_what_counts_found(review.warnings, planned.warnings)
    refuse(warning.text for warning in warnings if warning.fatal)
    wait(sums, runner)
    rescored = None
    if rounds := corrected.rounds_to_compare:
        others = finish(defer(with_other_rounds, cross_fits, rounds))
        rescored = finish(defer(Rescored.of, others, passes.sum_scores(others), rounds, planned.remote_plan))
    execution.progress("score", 1, 1)
    return Scored(review, warnings, passes, in_memory, cross_fits, sums, rescored)


def infer(
    planned: Planned, fitted: Fitted, corrected: Corrected, scored: Scored, runner: Runner
) -> Conclusion:
    """Turn the sums into the table, the diagnostics and the warnings."""
    sizes = {
        name: size._replace(correction_trees=corrected.trees.get(name, 0))
        for name, size in fitted.sizes.items()
    }
    job = defer(conclude, scored.sums, scored.rescored, scored.review, sizes, planned.remote_plan)
    conclusion: Conclusion = runner.compute([job])[0]
    return conclusion
