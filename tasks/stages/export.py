"""The stage in which the workers write each subject's scores and predictions."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from ivsurv.estimators.arrays import Ints
from ivsurv.estimators.data.support import is_supported
from ivsurv.estimators.nuisance.cross_fitting import CrossFit
from ivsurv.estimators.plan import Plan
from ivsurv.estimators.sums.batch_sums import SumsByFold
from ivsurv.estimators.sums.subject_scores import subject_scores

from ..cohort.frame import IDENTIFYING
from ..runtime.graph import defer
from ..runtime.runner import Runner
from ..store.scores import file_name, mark_complete, remove_earlier_scores
from ..store.storage import Folder
from .partitions import ShufflePlan
from .pieces import held_out_pieces
from .planning import Planned
from .scoring import Scored

# A worker holds one file at a time, so this bounds the memory that exporting takes.
_ROWS_IN_A_FILE = 250_000


def check_workers_can_export(location: str, runner: Runner) -> None:
    """A worker may see the folder mounted read-only, which is better known before the fits than after."""
    runner.compute([defer(_check_writable, _for_workers(location))])


def _check_writable(location: str) -> None:
    Folder.at(location).private().check_writable("scores")


def _for_workers(location: str) -> str:
    """The folder is given by name, so that a worker opens it with its own credentials."""
    folder = Folder.at(location)
    return folder.path if folder.is_local else location


def export_scores(planned: Planned, scored: Scored, location: str, runner: Runner) -> None:
    """Score the cohort once more, and write a row for each subject and each time that has an estimate."""
    folder = Folder.at(location).private()
    remove_earlier_scores(folder)
    shared = (
        planned.shared_plan,
        planned.shuffle,
        scored.cross_fits,
        scored.passes.first_pass(scored.cross_fits),
    )
    partitions = planned.frame.to_delayed()
    where = _for_workers(location)
    jobs = [defer(_export, partition, number, where, *shared) for number, partition in enumerate(partitions)]
    mark_complete(folder, [name for names in runner.compute(jobs) for name in names])


def _export(
    partition: pd.DataFrame,
    number: int,
    location: str,
    plan: Plan,
    shuffle: ShufflePlan,
    cross_fits: Sequence[CrossFit],
    first: SumsByFold | None,
) -> list[str]:
    """Write the files of one partition, and return their names."""
    folder, names = Folder.at(location).private(), []
    for piece, table in enumerate(_tables(partition, plan, shuffle, cross_fits, first)):
        content = pa.BufferOutputStream()
        pq.write_table(table, content, use_dictionary=["row", "fold", "repeat", "time", "weight"])
        names.append(file_name(number, piece))
        folder.write(names[-1], content.getvalue().to_pybytes())
    return names


def _tables(
    partition: pd.DataFrame,
    plan: Plan,
    shuffle: ShufflePlan,
    cross_fits: Sequence[CrossFit],
    first: SumsByFold | None,
) -> Iterator[pa.Table]:
    times = np.flatnonzero(is_supported(plan.follow_up.notes(plan.settings.main_estimator, "all")))
    most_subjects = max(_ROWS_IN_A_FILE // len(plan.times), 1)
    for piece in held_out_pieces(partition, plan, shuffle, cross_fits, first, most_subjects):
        columns = {"fold": np.array(piece.fold), "time": plan.times}
        if plan.settings.repeats_used > 1:
            columns = {"repeat": np.array(piece.repeat), **columns}
        scores = subject_scores(piece.held_out, plan, piece.first_pass)
        columns |= {name: values[piece.order] for name, values in scores.items()}
        yield _long_table(partition.iloc[piece.rows], columns, times, len(plan.times))


def _long_table(subjects: pd.DataFrame, columns: dict[str, np.ndarray], kept: Ints, times: int) -> pa.Table:
    """Return a row for each subject and `kept` time. The `columns` broadcast to subjects x `times`."""
    subject = np.repeat(np.arange(len(subjects)), len(kept))
    identifying = {
        name.partition("_")[0]: pa.array(subjects[name]).take(subject)
        for name in IDENTIFYING
        if name in subjects
    }
    shape = (len(subjects), times)
    return pa.table(
        identifying | {name: np.broadcast_to(each, shape)[:, kept].ravel() for name, each in columns.items()}
    )
