"""An analysis that ends in a result folder, as a command or a flow asks for it."""

import os
from dataclasses import dataclass
from typing import Any

from ..options import Options
from ..redaction import redact
from ..result import Result
from ..store.storage import Folder
from .analysis import analyse
from .execution import Execution


@dataclass(frozen=True)
class AnalysisRequest:
    data: Any
    options: Options
    truth: dict[str, list[float]] | None = None  # for a simulated cohort, the times and the true effect


def analyse_and_save(request: AnalysisRequest, out: Folder | None, execution: Execution) -> Result:
    result = analyse(request.data, request.options, execution)
    if request.truth:
        result.diagnostics["truth"] = request.truth
    save_result(result, request.data, out, execution)
    return result


def save_result(result: Result, data: Any, out: Folder | None, execution: Execution) -> None:
    """Record where the data came from. With a folder, save the result and remove the checkpoints."""
    if isinstance(data, str | os.PathLike):
        result.run["data"] = redact(os.fsdecode(data))
    if out:
        execution.tracker.run(Result.save, result, out)
        if execution.checkpoints:
            execution.checkpoints.clear()
