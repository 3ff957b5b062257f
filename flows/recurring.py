"""An analysis that repeats on a schedule, each time into a dated folder of its own."""

import asyncio
from pathlib import Path
from typing import Any

from prefect import flow, get_run_logger
from prefect.states import Completed, State

from ivsurv.tasks.changes import EarlierRun, changes, dated_folders, dated_name, last_run
from ivsurv.tasks.cluster.connect import Cluster
from ivsurv.tasks.cohort.patterns import with_columns_named
from ivsurv.tasks.diagnostics import Changes
from ivsurv.tasks.looks import earlier_looks
from ivsurv.tasks.options import Options
from ivsurv.tasks.options.analyses import AnalysisSet
from ivsurv.tasks.options.job import Job, anchor_locations, read_job
from ivsurv.tasks.report.text import count
from ivsurv.tasks.result import Result
from ivsurv.tasks.results import finish_saving, raise_if_incomplete
from ivsurv.tasks.stages.analysis import analyse_cohort, prepare
from ivsurv.tasks.stages.execution import Execution
from ivsurv.tasks.stages.fan_out import for_each_analysis
from ivsurv.tasks.stages.request import save_result
from ivsurv.tasks.stages.sets import gather
from ivsurv.tasks.store.checkpoints import checkpoints_for
from ivsurv.tasks.store.index import folder_name, read_index
from ivsurv.tasks.store.publish import check_destination
from ivsurv.tasks.store.scores import check_scores_folder
from ivsurv.tasks.store.storage import Folder

from .analysis import connect, show_estimates
from .artifacts import show_table
from .outage import flow_body
from .privacy import showing_originals


@flow(name="ivsurv-recurring", persist_result=False, log_prints=False)
def recurring_analysis(
    analysis_file: str, overrides: dict[str, Any] | None = None, force: bool = False
) -> State[Any]:
    """Analyse the cohort of an analysis file, unless data and options are as they were last time.

    Args:
        analysis_file: The analysis file (.toml), as the machine that runs it sees it.
        overrides: Options that replace the file's for this run, such as {"bootstrap": 500}.
        force: Analyse even if data and options are unchanged.
    """

    def analyse() -> State[Any]:
        # A run's working folder may be a temporary one.
        anchored = anchor_locations(overrides or {}, Path(analysis_file).expanduser().absolute().parent)
        job = read_job(analysis_file, anchored)
        try:
            return _analyse(job, force)
        except asyncio.CancelledError:
            # Prefect cancels a run, once, if a server that has been down no longer knows the lease on its
            # slot. The analysis then resumes from its checkpoints. A user's cancelling arrives as a signal.
            return _analyse(job, force)

    return flow_body(lambda: showing_originals(analyse))


def _analyse(job: Job, force: bool) -> State[Any]:
    data, options, out = job.files.data, job.options, Folder.at(job.files.out)
    folder = out / dated_name()
    check_destination(folder)
    where = options if isinstance(options, Options) else options.execution
    if isinstance(options, Options):
        check_scores_folder(options.scores, out)
    checkpoints = checkpoints_for(where, out)
    with Cluster(where) as cluster:
        execution = connect(data, cluster, checkpoints)
        if isinstance(options, AnalysisSet):
            return _analyse_set(data, options, out, folder, force, execution)
        options = with_columns_named(data, options, execution.runner)
        result = _unless_unchanged(None, data, options, out, force, execution)
    if isinstance(result, EarlierRun):
        return _skipped(result.name)
    save_result(result, data, folder, execution)
    show_estimates(result)
    if "changes" in result.diagnostics:
        _show_changes(result.diagnostics["changes"])
    return Completed(message=f"Wrote {folder}.")


def _unless_unchanged(
    name: str | None, data: Any, options: Options, out: Folder, force: bool, execution: Execution
) -> Result | EarlierRun:
    """Return a new result, or the last run if it had the same data and options."""
    cohort = prepare(data, options, execution)
    earlier = execution.tracker.run(last_run, out, name)
    if earlier and not force and earlier.is_of(cohort.fingerprint, options):
        return earlier
    previous = earlier.result if earlier and options.previous is None else options.previous
    result = analyse_cohort(
        cohort, execution.tracker.run(earlier_looks, previous, options), options, execution
    )
    if earlier:
        result.diagnostics["changes"] = execution.tracker.run(changes, earlier, result)
    return result


def _analyse_set(
    data: str, analyses: AnalysisSet, out: Folder, folder: Folder, force: bool, execution: Execution
) -> State[Any]:
    """An analysis that is unchanged is copied from the last run, so that each dated folder is whole."""

    def analyse_one(name: str, read: Any, options: Options, own: Execution) -> Folder:
        check_scores_folder(options.scores, out)
        result = _unless_unchanged(name, read, options, out, force, own)
        if isinstance(result, EarlierRun):
            return out / result.name / folder_name(name)
        save_result(result, data, folder / folder_name(name), own)
        return folder / folder_name(name)

    outcomes = for_each_analysis(data, analyses, analyse_one, execution)
    newest = dated_folders(out)[0]
    is_unchanged = outcomes == {name: out / newest / folder_name(name) for name in outcomes}
    if is_unchanged and read_index(out / newest) == dict.fromkeys(outcomes):
        return _skipped(newest)
    results = gather(outcomes, analyses)
    execution.tracker.run(finish_saving, results, folder)
    raise_if_incomplete(results)
    return Completed(message=f"Wrote {folder}.")


def _skipped(since: str) -> State[Any]:
    return Completed(name="Skipped", message=f"Data and options are unchanged since {since}.")


def _show_changes(found: Changes) -> None:
    counts = [
        f"{name} {count(change['before'])} to {count(change['after'])}"
        for name, change in (("subjects", found["subjects"]), ("events", found["events"]))
    ]
    options = ", ".join(found["options"]) or "none"
    text = f"Since {found['previous']}: {', '.join(counts)}. Options changed: {options}."
    get_run_logger().info(text)
    show_table("ivsurv-changes", found["estimates"], text)
