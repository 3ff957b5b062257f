"""A whole Monte Carlo study, from its options to its folder."""

import time
from functools import partial

import pandas as pd

from ..options.study import StudyOptions
from ..result import headline, plain, run_record
from ..stages.execution import Execution
from ..store.publish import publish
from ..store.storage import Folder
from .output import SHOWN, combine, study_files
from .replicates import cases_of, run_case


def run_and_save(study: StudyOptions, out: Folder, execution: Execution) -> pd.DataFrame:
    """Write the study's folder, and return the headline rows of its summary."""
    start, cases, checkpoints = time.perf_counter(), cases_of(study), execution.checkpoints
    assert checkpoints is not None
    run = partial(
        run_case, study=study, runner=execution.runner, checkpoints=checkpoints, progress=execution.progress
    )
    tables = combine([execution.stage("replicates", run, str(case))(case) for case in cases])
    record = plain(run_record(study, "simulated", {"study": time.perf_counter() - start}))
    execution.stage("write", publish)(out, record, study_files(tables, cases[0].options.confidence))
    checkpoints.clear()
    return headline(tables.summary)[SHOWN]
