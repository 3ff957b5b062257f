"""The flow of one analysis: a Prefect task for each stage, and for each batch of the bootstrap."""

import os
from dataclasses import dataclass
from functools import partial
from typing import Any

from ivsurv.tasks.cluster.connect import Cluster
from ivsurv.tasks.options import Options
from ivsurv.tasks.redaction import redact
from ivsurv.tasks.result import Result, headline, plain
from ivsurv.tasks.stages.analysis import analyse
from ivsurv.tasks.stages.execution import Execution, Progress
from ivsurv.tasks.store.checkpoints import Checkpoints
from ivsurv.tasks.store.storage import Folder

from .artifacts import FlowProgress, show_table
from .tracking import run_flow, stage

SHOWN_COLUMNS = ["estimator", "quantity", "time", "estimate", "se", "lower", "upper"]


@dataclass(frozen=True)
class AnalysisRequest:
    data: Any
    options: Options
    truth: dict[str, list[float]] | None = None  # for a simulated cohort, the times and the true effect


def connect(
    data: Any, cluster: Cluster, checkpoints: Checkpoints | None, progress: Progress | None = None
) -> Execution:
    """Return an execution on the cluster, in which each stage is a task of the current flow."""
    runner = stage("connect", lambda: cluster.runner(data))
    return Execution(runner, checkpoints, FlowProgress(progress), tracker=stage)


def publish(result: Result, data: Any, out: Folder | None, checkpoints: Checkpoints | None) -> None:
    """Record where the data came from, save the result, and show its estimates in Prefect."""
    if isinstance(data, str | os.PathLike):
        result.run["data"] = redact(os.fsdecode(data))
    if out:
        stage("write results", lambda: result.save(out))
        if checkpoints:
            checkpoints.clear()
    effects, time = headline(result.table), result.diagnostics["lead_time"]
    effects = effects.sort_values("time", key=lambda times: times != time, kind="stable")
    description = "The effect among compliers" + ("." if time is None else f", first at time {time:g}.")
    show_table("ivsurv-estimates", plain(effects[SHOWN_COLUMNS].to_dict("records")), description)


def analyse_in_flow(
    request: AnalysisRequest,
    out: Folder | None,
    cluster: Cluster,
    checkpoints: Checkpoints | None,
    progress: Progress | None = None,
) -> Result:
    """Run every stage inside the current flow."""
    result = analyse(request.data, request.options, connect(request.data, cluster, checkpoints, progress))
    if request.truth:
        result.diagnostics["truth"] = request.truth
    publish(result, request.data, out, checkpoints)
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
