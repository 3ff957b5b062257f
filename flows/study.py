"""The flow of a Monte Carlo study: a Prefect task for each cell, and a Dask task for each replicate."""

import time
from functools import partial
from typing import TYPE_CHECKING

from ivsurv.flows.services import checkpoints_for, services
from ivsurv.tasks.options.execution import ExecutionOptions
from ivsurv.tasks.options.study import StudyOptions
from ivsurv.tasks.publish import check_destination, publish
from ivsurv.tasks.storage import Folder

if TYPE_CHECKING:
    import pandas as pd

    from ivsurv.tasks.analysis import Progress


def run_study(
    study: StudyOptions, execution: ExecutionOptions, out: str, terminal: "Progress | None" = None
) -> "pd.DataFrame":
    """Write the study's folder, and return the headline rows of its summary."""
    folder = Folder.at(out)
    check_destination(folder)
    checkpoints = checkpoints_for(execution, folder)

    with services(execution, "ivsurv.flows.tracking") as cluster:
        # Imported while the services start.
        from ivsurv.flows.tracking import FlowProgress, run_flow, show_table, stage
        from ivsurv.tasks.result import headline, plain, run_record
        from ivsurv.tasks.study import cells_of, run_cell
        from ivsurv.tasks.study_output import SHOWN, combine, study_files

        def run() -> "pd.DataFrame":
            start, progress, cells, runner = (
                time.perf_counter(),
                FlowProgress(terminal),
                cells_of(study),
                cluster.runner(),
            )
            tables = combine(
                [
                    stage(
                        "replicates", partial(run_cell, cell, study, runner, checkpoints, progress), str(cell)
                    )
                    for cell in cells
                ]
            )
            record = run_record(study, "simulated", {"study": time.perf_counter() - start})
            stage(
                "write",
                lambda: publish(folder, plain(record), study_files(tables, cells[0].options.confidence)),
            )
            shown = headline(tables.summary)[SHOWN]
            show_table("ivsurv-study", plain(shown.to_dict("records")), "Integrated over time.")
            return shown

        shown = run_flow("ivsurv-study", study.model_dump(mode="json"), run)
    checkpoints.clear()
    return shown
