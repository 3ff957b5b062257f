"""`estimate_flow`: one analysis inside a team's own flow, under their server and their settings."""

import os
from collections.abc import Mapping
from typing import Any

from prefect import Flow
from prefect.states import Completed, Failed, State

from ivsurv.tasks.cluster.connect import Cluster
from ivsurv.tasks.errors import InputError
from ivsurv.tasks.options import parse_options
from ivsurv.tasks.redaction import redact
from ivsurv.tasks.result import Result
from ivsurv.tasks.stages.request import AnalysisRequest
from ivsurv.tasks.store.checkpoints import checkpoints_for
from ivsurv.tasks.store.publish import check_destination
from ivsurv.tasks.store.scores import check_scores_folder
from ivsurv.tasks.store.storage import Folder, Location

from .analysis import analyse_in_flow
from .outage import flow_body, outliving_outage, value_or_raise
from .privacy import showing_originals


class _PrivateFlow(Flow[..., Result]):
    """A flow whose arguments stay in this process, and whose outcome outlives the server."""

    def serialize_parameters(self, parameters: dict[str, Any]) -> dict[str, Any]:
        return {name: _shown(value) for name, value in parameters.items()}

    def with_options(self, **options: Any) -> "_PrivateFlow":
        # Prefect makes the copy a plain `Flow`, which would store the rows.
        changed: Any = super().with_options(**options)
        changed.__class__ = type(self)
        return changed

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        call = super().__call__
        instead = _as_state if named.get("return_state") else value_or_raise
        return outliving_outage(lambda: call(*arguments, **named), instead)


def _shown(value: Any) -> str | None:
    """Of the options too only the type, since they can quote the data's values, as a row filter does."""
    if isinstance(value, str | os.PathLike):
        return redact(os.fsdecode(value))
    return None if value is None else f"<{type(value).__name__}>"


def _as_state(value: Any, error: BaseException | None) -> State[Any]:
    if error and not isinstance(error, Exception):
        raise error
    return Failed(data=error, message=str(error)) if error else Completed(data=value)


def _as_flow(function: Any) -> _PrivateFlow:
    # Validation would quote a faulty argument in its message.
    return _PrivateFlow(
        function, name="ivsurv-estimate", persist_result=False, validate_parameters=False, log_prints=False
    )


@_as_flow
def estimate_flow(data: Any, options: Mapping[str, Any], out: Location | None = None) -> Result:
    """Estimate the effect of a treatment on survival among compliers, with each stage as a task.

    Prefect stores neither the rows, nor the options, nor the result.

    Args:
        data: One row for each subject: a pandas or Dask frame, or a file, folder, glob or URL.
        options: Those of `ivsurv.estimate`, as a dict.
        out: A folder or URL in which to save the result.
    """
    return flow_body(lambda: showing_originals(lambda: _estimate(data, options, out)))


def _estimate(data: Any, options: Mapping[str, Any], out: Location | None) -> Result:
    if not isinstance(options, Mapping):
        raise InputError(f"`options` must be a dict, not {type(options).__name__}.")
    parsed = parse_options(options)
    folder = None if out is None else Folder.at(out)
    if folder:
        check_destination(folder)
    check_scores_folder(parsed.scores, folder)
    checkpoints = checkpoints_for(parsed, folder)
    with Cluster(parsed, threads_by_default=True) as cluster:
        return analyse_in_flow(AnalysisRequest(data, parsed), folder, cluster, checkpoints)
