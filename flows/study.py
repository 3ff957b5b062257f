"""The flow of a Monte Carlo study: a Prefect task for each case, and a Dask task for each replicate."""

import time
from functools import partial
from typing import TYPE_CHECKING

from ivsurv.tasks.options.execution import ExecutionOptions
from ivsurv.tasks.options.study import StudyOptions
from ivsurv.tasks.store.checkpoints import checkpoints_for
from ivsurv.tasks.store.publish import check_destination, publish
from ivsurv.tasks.store.storage import Folder

from .services import services

if TYPE_CHECKING:
    import pandas as pd

    from ivsurv.tasks.stages.execution import Progress


def run_study(
    study: StudyOptions, execution: ExecutionOptions, out: str, terminal: "Progress | None" = None
) -> "pd.DataFrame":
    """Write the study's folder, and return the headline rows of its summary."""
    folder = Folder.at(out)
    check_destination(folder)
    checkpoints = checkpoints_for(execution, folder)

    with services(execution, "ivsurv.flows.tracking") as cluster:
        # Imported while the services start.
        from ivsurv.tasks.result import headline, plain, run_record
        from ivsurv.tasks.study.output import SHOWN, combine, study_files
        from ivsurv.tasks.study.replicates import cases_of, run_case

        from .artifacts import FlowProgress, show_table
        from .tracking import run_flow, stage

        def run() -> "pd.DataFrame":
            start, progress = time.perf_counter(), FlowProgress(terminal)
            cases, runner = cases_of(study), cluster.runner()
            run_one = partial(
                run_case, study=study, runner=runner, checkpoints=checkpoints, progress=progress
            )
            tables = combine([stage("replicates", partial(run_one, case), str(case)) for case in cases])
            record = run_record(study, "simulated", {"study": time.perf_counter() - start})
            stage(
                "write",
                lambda: publish(folder, plain(record), study_files(tables, cases[0].options.confidence)),
            )
            shown = headline(tables.summary)[SHOWN]
            show_table("ivsurv-study", plain(shown.to_dict("records")), "Integrated over time.")
            return shown

        shown = run_flow("ivsurv-study", study.model_dump(mode="json"), run)
    checkpoints.clear()
    return shown
