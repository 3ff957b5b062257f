"""Goes through a partition in pieces, for the stages that need each subject's own scores."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ivsurv.estimators.arrays import Ints
from ivsurv.estimators.nuisance.cross_fitting import CrossFit
from ivsurv.estimators.plan import Plan
from ivsurv.estimators.score.held_out import HeldOut
from ivsurv.estimators.sums.batch_sums import SumsByFold, first_pass_key, sum_first_pass
from ivsurv.estimators.sums.score_sums import FirstPass

from .partitions import ScoringBatch, ShufflePlan, fold_selections, records_of


class Piece(NamedTuple):
    """Some subjects of one fold."""

    repeat: int
    fold: int
    rows: Ints  # their positions in the partition
    held_out: HeldOut  # in which they are sorted by pattern
    order: Ints  # It puts their scores back in the order of the `rows`.
    first_pass: FirstPass


def held_out_pieces(
    partition: pd.DataFrame,
    plan: Plan,
    shuffle: ShufflePlan,
    cross_fits: Sequence[CrossFit],
    first: SumsByFold | None,
    most_subjects: int,
) -> Iterator[Piece]:
    """Yield every subject once for each of the `cross_fits`."""
    records = records_of(partition, plan.settings)
    for selection in fold_selections(shuffle, plan.settings, in_memory=False):
        if (repeat := selection.repeat) >= len(cross_fits):
            break
        batch = ScoringBatch(records, plan, shuffle, [selection])
        first_sums = sum_first_pass(batch, cross_fits, plan) if first is None else first
        for fold, in_fold in batch.members(selection):
            members = np.flatnonzero(in_fold)
            for rows in np.split(members, range(most_subjects, len(members), most_subjects)):
                data = plan.models.layout.discretise(records[rows])
                held_out = HeldOut.of(data.sorted_by_pattern(), cross_fits[repeat], fold, plan.scoring)
                order = np.argsort(np.argsort(data.subjects.pattern, kind="stable"))
                yield Piece(
                    repeat, fold, rows, held_out, order, first_sums[first_pass_key(repeat, fold, plan)]
                )
