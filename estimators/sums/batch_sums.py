"""What each pass over the cohort computes from one batch of subjects, and how its totals are used.

One pass can serve several cross-fits, such as the repeats of an analysis or some bootstrap replicates.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

from ..arrays import total
from ..data.subjects import SubjectData
from ..nuisance.corrections import Correction
from ..nuisance.cross_fitting import CrossFit
from ..nuisance.levels import level_sums, with_level_effects
from ..plan import Plan
from ..score.held_out import HeldOut
from .score_sums import ScoreSums, first_pass, sum_scores


class FoldData(NamedTuple):
    """Some of the cohort's subjects, divided among the folds of one repeat and sorted by pattern."""

    repeat: int
    by_fold: dict[int, SubjectData]


class SumKey(NamedTuple):
    cross_fit: int  # an index into the cross-fits of the pass
    fold: int | None  # None if the folds are added together


SumsByFold = dict[SumKey, Any]


def scored_by(
    batch: Iterable[FoldData], cross_fits: Sequence[CrossFit], plan: Plan
) -> Iterator[tuple[int, dict[int, SubjectData]]]:
    """Yield the index of each cross-fit, with the subjects that it scores in each fold."""
    for repeat, by_fold in batch:
        for index, cross_fit in enumerate(cross_fits):
            if cross_fit.repeat == repeat:
                replicate = cross_fit.replicate
                yield index, by_fold if replicate is None else _resampled(by_fold, replicate, plan)


def _resampled(by_fold: dict[int, SubjectData], replicate: int, plan: Plan) -> dict[int, SubjectData]:
    resampled = {}
    for fold, data in by_fold.items():
        copies = data.subjects.bootstrap_counts(replicate, plan.settings)
        if (is_drawn := copies > 0).any():
            resampled[fold] = data.where(is_drawn, copies[is_drawn])
    return resampled


def _add(sums: SumsByFold, key: SumKey, value: Any) -> None:
    sums[key] = total([sums.get(key), value])


def sum_levels(
    batch: Iterable[FoldData], cross_fits: Sequence[CrossFit], plan: Plan, factors: Mapping[str, int]
) -> SumsByFold:
    """Return for each fold the `LevelSums` of some models, each over the levels of one of its `factors`."""
    sums: SumsByFold = {}
    for index, by_fold in scored_by(batch, cross_fits, plan):
        for (own_fold, data), (name, factor) in product(by_fold.items(), factors.items()):
            nuisance = plan.models.nuisances[name]
            for fold, added in enumerate(
                level_sums(nuisance, name, factor, data, own_fold, cross_fits[index])
            ):
                _add(sums, SumKey(index, fold), {name: added})
    return sums


def correct_levels(
    cross_fits: Sequence[CrossFit], sums: SumsByFold, plan: Plan, factors: Mapping[str, int]
) -> list[CrossFit]:
    """Add the levels of the `factors` to the corrections, given the total of `sum_levels`."""
    corrected = []
    for index, cross_fit in enumerate(cross_fits):
        corrections = [dict(own) for own in cross_fit.corrections]
        for (fold, own), (name, factor) in product(enumerate(corrections), factors.items()):
            fits, of_levels = cross_fit.folds[fold][name], sums[SumKey(index, fold)][name]
            own[name] = with_level_effects(
                own.get(name, Correction()), name, factor, fits, of_levels, plan.models
            )
        corrected.append(replace(cross_fit, corrections=corrections))
    return corrected


def first_pass_key(index: int, fold: int, plan: Plan) -> SumKey:
    """Return the key of the first pass's sums that serve one fold of one cross-fit."""
    return SumKey(index, None if plan.first_pass_spans_folds else fold)


def _first_pass(index: int, cross_fit: CrossFit, by_fold: dict[int, SubjectData], plan: Plan) -> SumsByFold:
    sums: SumsByFold = {}
    for fold, data in by_fold.items():
        held_out = HeldOut.of(data, cross_fit, fold, plan.scoring)
        _add(sums, first_pass_key(index, fold, plan), first_pass(held_out, plan))
    return sums


def sum_first_pass(batch: Iterable[FoldData], cross_fits: Sequence[CrossFit], plan: Plan) -> SumsByFold:
    """Return what the design must know about all the subjects before it can score any of them."""
    sums: SumsByFold = {}
    for index, by_fold in scored_by(batch, cross_fits, plan):
        for key, value in _first_pass(index, cross_fits[index], by_fold, plan).items():
            _add(sums, key, value)
    return sums


def sum_second_pass(
    batch: Iterable[FoldData],
    cross_fits: Sequence[CrossFit],
    plan: Plan,
    first: SumsByFold | None,
    headline_time: int | None,
    has_whole_clusters: bool,
) -> SumsByFold:
    """Return the `ScoreSums`. With no `first` pass, each part of the batch makes its own."""
    sums: SumsByFold = {}
    for index, by_fold in scored_by(batch, cross_fits, plan):
        cross_fit, totals_only = cross_fits[index], cross_fits[index].replicate is not None
        first_sums = _first_pass(index, cross_fit, by_fold, plan) if first is None else first
        # A cluster's scores are added up over all the folds that it has subjects in, before they are squared.
        together = [list(by_fold)] if plan.models.layout.splits_clusters else [[fold] for fold in by_fold]
        for folds in filter(None, together):
            of_folds = []
            for fold in folds:
                held_out = HeldOut.of(by_fold[fold], cross_fit, fold, plan.scoring)
                of_first_pass = first_sums[first_pass_key(index, fold, plan)]
                of_folds.append(sum_scores(held_out, plan, of_first_pass, headline_time, totals_only))
            scores: ScoreSums = total(of_folds)
            key = SumKey(index, None if plan.settings.pooling == "pooled" else folds[0])
            if has_whole_clusters:
                scores = scores.with_small_clusters_closed(plan)
            _add(sums, key, scores)
    return sums


def by_cross_fit(sums: SumsByFold, cross_fits: Sequence[CrossFit], plan: Plan) -> list[list[ScoreSums]]:
    """Return for each cross-fit the sums of each fold, or their one total if the folds are pooled."""
    folds = (None, *range(plan.settings.folds_used))
    # A resample of a few clusters can leave a fold empty.
    keys = [
        [SumKey(index, fold) for fold in folds if (index, fold) in sums] for index in range(len(cross_fits))
    ]
    return [[sums[key].with_clusters_closed(plan) for key in of_one] for of_one in keys]
