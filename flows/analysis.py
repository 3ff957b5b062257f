"""The flow of one analysis: a Prefect task for each stage, and for each batch of the bootstrap."""

from functools import partial
from typing import Any

from ivsurv.tasks.cluster.connect import Cluster
from ivsurv.tasks.result import Result, headline, plain
from ivsurv.tasks.stages.execution import Execution, Progress
from ivsurv.tasks.stages.request import AnalysisRequest, analyse_and_save
from ivsurv.tasks.store.checkpoints import Checkpoints
from ivsurv.tasks.store.storage import Folder

from .artifacts import FlowProgress, show_table
from .tracking import run_flow, stage

SHOWN_COLUMNS = ["estimator", "quantity", "time", "estimate", "se", "lower", "upper"]


def connect(
    data: Any, cluster: Cluster, checkpoints: Checkpoints | None, progress: Progress | None = None
) -> Execution:
    """Return an execution on the cluster, in which each stage is a task of the current flow."""
    runner = stage("connect", lambda: cluster.runner(data))
    return Execution(runner, checkpoints, FlowProgress(progress), tracker=stage)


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
