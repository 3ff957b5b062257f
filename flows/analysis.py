"""The flow of one analysis, in which each stage is a Prefect task.

`ivsurv.tasks.stages.analysis` calls the stages in order. It is shared with `ivsurv.estimate`, which runs the
same stages without Prefect. A task here decides and waits, and the Dask tasks that it starts do the work.
"""

from functools import partial
from typing import Any

from ivsurv.tasks.changes import changes, last_run
from ivsurv.tasks.cluster.connect import Cluster
from ivsurv.tasks.cohort.instruments.derive import instrument_from_several
from ivsurv.tasks.cohort.prepare import validate_cohort
from ivsurv.tasks.cohort.providers.derive import instrument_from_providers
from ivsurv.tasks.cohort.summarise import summarise_cohort
from ivsurv.tasks.looks import earlier_looks
from ivsurv.tasks.options.analyses import AnalysisSet
from ivsurv.tasks.result import Result, headline, plain
from ivsurv.tasks.results import finish_saving, raise_if_incomplete
from ivsurv.tasks.runtime.runner import Runner
from ivsurv.tasks.stages.bootstrap import run_batch
from ivsurv.tasks.stages.comparing import compare_instruments
from ivsurv.tasks.stages.correcting import choose_corrections, correct_model
from ivsurv.tasks.stages.execution import Execution, Progress
from ivsurv.tasks.stages.export import export_scores
from ivsurv.tasks.stages.fan_out import read_shared, run_one
from ivsurv.tasks.stages.fitting import fit_model, start_fitting
from ivsurv.tasks.stages.planning import plan_analysis
from ivsurv.tasks.stages.request import AnalysisRequest, analyse_and_save
from ivsurv.tasks.stages.scoring import infer, score
from ivsurv.tasks.stages.sets import analyse_set
from ivsurv.tasks.store.checkpoints import Checkpoints
from ivsurv.tasks.store.storage import Folder

from .artifacts import FlowProgress, show_table
from .tracking import PrefectTracker, private_task, run_flow


def wait_for_workers(cluster: Cluster, data: Any) -> Runner:
    return cluster.runner(data)


TASKS = {
    wait_for_workers: private_task("connect", "Waits for the Dask workers."),
    validate_cohort: private_task("validate and partition", "Reads the input once, into a Dask frame."),
    instrument_from_providers: private_task("derive the instrument", "Turns each provider into a number."),
    instrument_from_several: private_task(
        "join the instruments", "Weights several instruments into a score."
    ),
    summarise_cohort: private_task("describe", "Describes the cohort, and refuses one that is in doubt."),
    plan_analysis: private_task("plan", "Draws the training sample, and chooses the grid and the models."),
    start_fitting: private_task("screen covariates", "Selects the covariates that every model must keep."),
    # One is submitted for each nuisance model, and they run side by side.
    fit_model: private_task("fit", "Fits one model in every fold and block of time."),
    choose_corrections: private_task("choose corrections", "Finds the models that may leave a bias."),
    # One is submitted for each of those models, and they run side by side.
    correct_model: private_task("correct", "Adds trees until the estimate would stop moving."),
    score: private_task("score", "Adds up the subjects' influence-function scores over the partitions."),
    infer: private_task("reduce", "Turns the sums into estimates, intervals and warnings."),
    compare_instruments: private_task("compare the instruments", "Tests whether several instruments agree."),
    export_scores: private_task("export", "Writes each subject's scores."),
    # One is submitted for each batch of replicates, and they run side by side.
    run_batch: private_task("bootstrap", "Refits and scores some resamples."),
    Result.save: private_task("write results", "Writes the tables, the figures and the report."),
    # Only several analyses have these. One is submitted for each, and has the stages above within it.
    read_shared: private_task("read", "Reads the columns of the analyses once."),
    run_one: private_task("analysis", "Runs one of several analyses."),
    finish_saving: private_task("write the overview", "Writes the table, the forest plot and the page."),
    # Only a recurring analysis has these.
    last_run: private_task("find the last result", "Opens the newest result in the folder."),
    earlier_looks: private_task("read the earlier looks", "Checks that the plan of the looks is unchanged."),
    changes: private_task("compare", "Finds what has changed since the last result."),
}
SHOWN_COLUMNS = ["estimator", "quantity", "time", "estimate", "se", "lower", "upper"]


def connect(
    data: Any, cluster: Cluster, checkpoints: Checkpoints | None, progress: Progress | None = None
) -> Execution:
    """Return an execution on the cluster, in which each stage is a task of the current flow."""
    tracker = PrefectTracker(TASKS)
    return Execution(
        tracker.run(wait_for_workers, cluster, data), checkpoints, FlowProgress(progress), tracker
    )


def show_estimates(result: Result) -> None:
    """Show the headline rows in Prefect."""
    effects, time = headline(result.table), result.diagnostics["lead_time"]
    effects = effects.sort_values("time", key=lambda times: times != time, kind="stable")
    description = "The estimated difference" + ("." if time is None else f", first at time {time:g}.")
    show_table("ivsurv-estimates", plain(effects[SHOWN_COLUMNS].to_dict("records")), description)


def analyse_in_flow(
    request: AnalysisRequest,
    out: Folder | None,
    cluster: Cluster,
    checkpoints: Checkpoints | None,
    progress: Progress | None = None,
) -> Result:
    """Run every stage inside the current flow."""
    result = analyse_and_save(request, out, connect(request.data, cluster, checkpoints, progress))
    show_estimates(result)
    return result


def run_analysis(
    request: AnalysisRequest,
    out: Folder,
    cluster: Cluster,
    checkpoints: Checkpoints | None,
    progress: Progress,
) -> Result:
    # Options can quote the data's values, as a row filter does, so they go in run.json only.
    shown = {"data": request.data if isinstance(request.data, str) else "in memory", "out": str(out)}
    return run_flow(
        "ivsurv-analysis", shown, partial(analyse_in_flow, request, out, cluster, checkpoints, progress)
    )


def run_analyses(
    data: str,
    analyses: AnalysisSet,
    out: Folder,
    cluster: Cluster,
    checkpoints: Checkpoints,
    progress: Progress,
) -> None:
    """The flow fails if an analysis has no result, but only once the others have been saved."""

    def analyse() -> None:
        raise_if_incomplete(analyse_set(data, analyses, out, connect(data, cluster, checkpoints, progress)))

    run_flow("ivsurv-analyses", {"data": data, "out": str(out)}, analyse)
