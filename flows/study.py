"""The flow of a Monte Carlo study: a Prefect task for each case, and a Dask task for each replicate."""

import pandas as pd

from ivsurv.tasks.cluster.connect import Cluster
from ivsurv.tasks.options.study import StudyOptions
from ivsurv.tasks.result import plain
from ivsurv.tasks.stages.execution import Execution, Progress
from ivsurv.tasks.store.checkpoints import Checkpoints
from ivsurv.tasks.store.publish import publish
from ivsurv.tasks.store.storage import Folder
from ivsurv.tasks.study.replicates import run_case
from ivsurv.tasks.study.running import run_and_save

from .artifacts import FlowProgress, show_table
from .tracking import PrefectTracker, private_task, run_flow

TASKS = {
    run_case: private_task("replicates", "Analyses every simulated cohort of one case."),
    publish: private_task("write", "Writes the study's tables and figures."),
}


def run_study(
    study: StudyOptions, out: Folder, cluster: Cluster, checkpoints: Checkpoints, progress: Progress
) -> pd.DataFrame:
    """Write the study's folder, and return the headline rows of its summary."""

    def run() -> pd.DataFrame:
        shown = run_and_save(
            study,
            out,
            Execution(cluster.runner(), checkpoints, FlowProgress(progress), PrefectTracker(TASKS)),
        )
        show_table("ivsurv-study", plain(shown.to_dict("records")), "Integrated over time.")
        return shown

    return run_flow("ivsurv-study", study.model_dump(mode="json"), run)
