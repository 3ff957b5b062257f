"""The stage that compares several instruments, in one more pass over the cohort."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import sparse

from ivsurv.estimators.arrays import Floats, total
from ivsurv.estimators.inference.conclusion import Conclusion
from ivsurv.estimators.instruments.comparison import Comparison, compare
from ivsurv.estimators.instruments.sums import InstrumentSums, residuals_at
from ivsurv.estimators.instruments.weighting import Weighting
from ivsurv.estimators.nuisance.cross_fitting import CrossFit
from ivsurv.estimators.plan import Plan
from ivsurv.estimators.sums.batch_sums import SumsByFold

from ..cohort.frame import weights_of
from ..cohort.several import InstrumentColumns, SeveralInstruments
from ..runtime.graph import defer, item, sum_over
from ..runtime.runner import Runner
from .partitions import ShufflePlan
from .pieces import held_out_pieces
from .planning import Planned
from .scoring import Scored

_SUBJECTS_AT_ONCE = 5_000


def compare_instruments(
    several: SeveralInstruments, planned: Planned, scored: Scored, conclusion: Conclusion, runner: Runner
) -> Comparison | None:
    """Return None if there is no effect at the headline time to compare them on."""
    settings, table, time = planned.plan.settings, conclusion.tabulated.table, scored.review.headline_time
    if time is None or not settings.main_estimator.uses_instrument:
        return None
    is_effect = (table["estimator"] == settings.main_estimator.name) & (table["group"] == "all")
    effect = table["estimate"][is_effect & (table["quantity"] == settings.headline.difference)].iloc[time]
    if not math.isfinite(effect):
        return None
    shuffle, plan, first_repeat = planned.shuffle, planned.shared_plan, item(scored.cross_fits, slice(1))
    frame = several.frame
    if several.has_small_strata or shuffle.has_whole_strata:
        frame = ShufflePlan("stratum").apply(frame, runner)
    first = scored.passes.first_pass(first_repeat)
    sums = sum_over(
        frame, _sums, several.columns, several.weighting, plan, shuffle, first_repeat, first, time
    )
    job = defer(compare, sums, several.described, several.weighting.overall, effect, time, plan)
    comparison: Comparison = runner.compute([job])[0]
    return comparison


def _sums(
    partition: pd.DataFrame,
    columns: InstrumentColumns,
    weighting: Weighting,
    plan: Plan,
    shuffle: ShufflePlan,
    cross_fits: Sequence[CrossFit],
    first: SumsByFold | None,
    time: int,
) -> InstrumentSums | None:
    if not len(partition):  # A shuffle can leave one so.
        return None
    rows, pieces = zip(*columns.in_pieces(partition), strict=True)
    residuals = np.vstack(list(map(weighting.residuals, pieces)))
    scores = [weighting.score(each, residuals[own]) for own, each in zip(rows, pieces, strict=True)]
    scored = columns.joined(partition, scores, weighting)
    outcomes: Floats = np.zeros((3, len(partition)))
    for piece in held_out_pieces(scored, plan, shuffle, cross_fits, first, _SUBJECTS_AT_ONCE):
        outcomes[:, piece.rows] = residuals_at(piece.held_out, plan, piece.first_pass, time)[:, piece.order]
    weight = weights_of(partition) / plan.models.layout.weight_unit
    if "stratum" in partition and not len(columns.large_strata):
        residuals, centred = (_within(partition["stratum"], weight, each) for each in (residuals, outcomes.T))
        outcomes = centred.T
    sums = None
    for own, subjects in zip(rows, pieces, strict=True):
        units = None if columns.unit == "key" else partition[columns.unit].to_numpy()[own]
        contributions = residuals[own] * weighting.by_fold[subjects.fold]
        sums = total(
            [sums, InstrumentSums.of(residuals[own], contributions, outcomes[:, own], weight[own], units)]
        )
    return sums


def _within(strata: pd.Series, weight: Floats, values: Floats) -> Floats:
    """Take its stratum's mean from each row of `values`."""
    stratum = strata.factorize()[0]
    members = sparse.csr_array((weight, (stratum, np.arange(len(stratum)))))
    return values - (members @ values / members.sum(axis=1)[:, None])[stratum]
