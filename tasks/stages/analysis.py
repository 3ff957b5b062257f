"""The order of the stages. `ivsurv.estimate` and the Prefect flows all use these functions."""

from typing import Any

from ..cohort.prepare import prepare_cohort
from ..cohort.prepared import PreparedCohort
from ..diagnostics import Look
from ..looks import earlier_looks
from ..options import Options
from ..result import Result
from ..warning_filters import restoring_warning_filters
from .assembly import assemble
from .bootstrap import bootstrap
from .correcting import correct
from .execution import Execution
from .export import check_workers_can_export, export_scores
from .fitting import fit
from .planning import plan_analysis
from .scoring import infer, score


def analyse(data: Any, options: Options, execution: Execution) -> Result:
    """Analyse a frame, or the file, folder, glob or URL that holds one."""
    looks = earlier_looks(options.previous, options)
    return analyse_cohort(prepare(data, options, execution), looks, options, execution)


@restoring_warning_filters()
def prepare(data: Any, options: Options, execution: Execution) -> PreparedCohort:
    """Validate the data, and partition them into a Dask frame."""
    stage = execution.stage("prepare", prepare_cohort, "validate and partition")
    return stage(data, options, execution.runner)


@restoring_warning_filters()
def analyse_cohort(
    cohort: PreparedCohort, looks: list[Look], options: Options, execution: Execution
) -> Result:
    """Analyse a prepared cohort. `looks` are the earlier ones, if this is one of a series."""
    stage = execution.stage
    if options.scores:
        check_workers_can_export(options.scores, execution.runner)
    planned = stage("plan", plan_analysis)(cohort, options, execution.runner)
    fitted = stage("fit", fit)(cohort, planned, options, execution)
    corrected = stage("fit", correct, "correct")(planned, fitted, execution.runner)
    scored = stage("score", score)(planned, fitted, corrected, execution)
    conclusion = stage("reduce", infer)(planned, fitted, corrected, scored, execution.runner)
    if options.scores:
        stage("export", export_scores)(planned, scored, options.scores, execution.runner)
    resampled = bootstrap(planned, fitted, scored, execution)
    return assemble(cohort, planned, fitted, scored, conclusion, resampled, looks, options, execution.timings)
