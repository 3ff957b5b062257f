"""A whole Monte Carlo study, from its options to its folder."""

import time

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
    calls = {str(case): (case, study, execution.runner, checkpoints, execution.progress) for case in cases}
    tables = combine(execution.tracker.side_by_side(run_case, calls, most=1))
    record = plain(run_record(study, "simulated", {"study": time.perf_counter() - start}))
    execution.tracker.run(publish, out, record, study_files(tables, cases[0].options.confidence))
    checkpoints.clear()
    return headline(tables.summary)[SHOWN]
