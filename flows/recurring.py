"""An analysis that repeats on a schedule, each time into a dated folder of its own."""

import asyncio
from pathlib import Path
from typing import Any

from prefect import flow, get_run_logger
from prefect.states import Completed, State

from ivsurv.tasks.changes import changes, dated_name, last_run
from ivsurv.tasks.cluster.connect import Cluster
from ivsurv.tasks.diagnostics import Changes
from ivsurv.tasks.looks import earlier_looks
from ivsurv.tasks.options.job import Job, anchor_locations, read_job
from ivsurv.tasks.report.text import count
from ivsurv.tasks.stages.analysis import analyse_cohort, prepare
from ivsurv.tasks.stages.request import save_result
from ivsurv.tasks.store.checkpoints import checkpoints_for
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
    out = Folder.at(job.files.out)
    folder = out / dated_name()
    check_destination(folder)
    check_scores_folder(job.options.scores, out)
    checkpoints = checkpoints_for(job.options, out)
    with Cluster(job.options) as cluster:
        execution = connect(job.files.data, cluster, checkpoints)
        cohort = prepare(job.files.data, job.options, execution)
        earlier = execution.tracker.run(last_run, out)
        if earlier and not force and earlier.is_of(cohort.fingerprint, job.options):
            return Completed(name="Skipped", message=f"Data and options are unchanged since {earlier.name}.")
        previous = earlier.result if earlier and job.options.previous is None else job.options.previous
        looks = execution.tracker.run(earlier_looks, previous, job.options)
        result = analyse_cohort(cohort, looks, job.options, execution)
    if earlier:
        result.diagnostics["changes"] = execution.tracker.run(changes, earlier, result)
    save_result(result, job.files.data, folder, execution)
    show_estimates(result)
    if earlier:
        _show_changes(result.diagnostics["changes"])
    return Completed(message=f"Wrote {folder}.")


def _show_changes(found: Changes) -> None:
    counts = [
        f"{name} {count(change['before'])} to {count(change['after'])}"
        for name, change in (("subjects", found["subjects"]), ("events", found["events"]))
    ]
    options = ", ".join(found["options"]) or "none"
    text = f"Since {found['previous']}: {', '.join(counts)}. Options changed: {options}."
    get_run_logger().info(text)
    show_table("ivsurv-changes", found["estimates"], text)
