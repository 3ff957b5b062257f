"""The order of the stages, for `ivsurv.estimate` and for the Prefect flows alike."""

from typing import Any

from ..cohort.instruments.derive import instrument_from_several
from ..cohort.patterns import with_columns_named
from ..cohort.prepare import validate_cohort
from ..cohort.prepared import PreparedCohort
from ..cohort.providers.derive import instrument_from_providers
from ..cohort.summarise import summarise_cohort
from ..diagnostics import Look
from ..looks import earlier_looks
from ..options import Options
from ..result import Result
from ..warning_filters import restoring_warning_filters
from .assembly import assemble
from .bootstrap import bootstrap
from .comparing import compare_instruments
from .correcting import Corrected, choose_corrections, correct_model
from .execution import Execution
from .export import check_workers_can_export, export_scores
from .fitting import Fitted, fit_model, start_fitting
from .planning import plan_analysis
from .scoring import infer, score


def analyse(data: Any, options: Options, execution: Execution) -> Result:
    """Analyse a frame, or the file, folder, glob or URL that holds one."""
    options = with_columns_named(data, options, execution.runner)
    looks = earlier_looks(options.previous, options)
    return analyse_cohort(prepare(data, options, execution), looks, options, execution)


@restoring_warning_filters()
def prepare(data: Any, options: Options, execution: Execution) -> PreparedCohort:
    """Validate the data, partition them into a Dask frame, and describe them."""
    run, runner = execution.tracker.run, execution.runner
    with execution.timing("prepare"):
        cohort = run(validate_cohort, data, options, runner)
        if options.instrument_type == "category":
            cohort = run(instrument_from_providers, cohort, options, runner)
        elif options.instruments:
            cohort = run(instrument_from_several, cohort, options, runner)
        return run(summarise_cohort, cohort, options, runner)


@restoring_warning_filters()
def analyse_cohort(
    cohort: PreparedCohort, looks: list[Look], options: Options, execution: Execution
) -> Result:
    """Analyse a prepared cohort. `looks` are the earlier ones, if this is one of a series."""
    run, runner = execution.tracker.run, execution.runner
    if options.scores:
        check_workers_can_export(options.scores, runner)
    with execution.timing("plan"):
        planned = run(plan_analysis, cohort, options, runner)
    with execution.timing("fit"):
        fitting = run(start_fitting, cohort, planned, options, execution)
        fitted = Fitted.of(fitting, execution.for_each_model(fit_model, fitting.models, fitting, runner))
        chosen = run(choose_corrections, planned, fitted, runner)
        growths = execution.for_each_model(correct_model, chosen.models, chosen, planned, fitted, runner)
        corrected = Corrected.of(chosen, growths, fitted)
    with execution.timing("score"):
        scored = run(score, planned, fitted, corrected, execution)
    with execution.timing("reduce"):
        conclusion = run(infer, planned, fitted, corrected, scored, runner)
        comparison = None
        if cohort.several:
            comparison = run(compare_instruments, cohort.several, planned, scored, conclusion, runner)
    if options.scores:
        with execution.timing("export"):
            run(export_scores, planned, scored, options.scores, runner)
    resampled = bootstrap(planned, fitted, scored, execution)
    return assemble(
        cohort, planned, fitted, scored, conclusion, comparison, resampled, looks, options, execution.timings
    )
