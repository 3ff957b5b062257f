"""A review of the fits before anyone is scored, on held-out subjects of the sample. It sees no effect.

It checks positivity, of the instrument and of censoring, and chooses the headline time.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..arrays import Flags, Floats, Ints
from ..data.sample import Sample
from ..data.support import is_supported
from ..notes import AnalysisWarning, Note, note_where
from ..nuisance.cross_fitting import CrossFit, FoldFits
from ..nuisance.models import Probability
from ..plan import Plan
from ..score.curves import uncensored_at
from ..score.hazard_names import HazardNames
from ..score.held_out import HeldOut
from ..settings import Estimator
from .overlap import overlap_from_propensity

_ROWS_REVIEWED = 20_000
# Whoever has less than this share of the average chance of being followed is as good as never followed.
_LEAST_FOLLOWED = 0.05
_MANY_UNFOLLOWED = 0.05


@dataclass(frozen=True)
class FitReview:
    # By estimator and time, the share of subjects who have almost no chance of being followed so long.
    # No weight need have been bounded for them, and yet the estimate rests on the outcome model.
    unfollowed_share: dict[str, Floats]
    warnings: list[AnalysisWarning]
    headline_time: int | None  # the index of the time that every summary quotes
    # By estimator and group, the notes on the times for which a model of the effect has no solution.
    unsolved: Mapping[tuple[str, str], Ints] = field(default_factory=dict)

    def notes(self, plan: Plan, estimator: Estimator, group: str) -> Ints:
        """Return the `Note` for each time, from follow-up, from `min_cell` and from the censoring model."""
        notes = _notes(plan, estimator, group, self.unfollowed_share)
        unsolved = self.unsolved.get((estimator.name, group), 0)
        return np.where(is_supported(notes) & (unsolved > 0), unsolved, notes)

    def with_solutions(self, cross_fits: Sequence[CrossFit], plan: Plan) -> "FitReview":
        """Withhold each time at which a repeat has no solution, and choose the headline time again."""
        unsolved = {
            key: np.bitwise_or.reduce([each.solved[key].solution.notes for each in cross_fits])
            for key in cross_fits[0].solved
        }
        review = replace(self, unsolved=unsolved)
        return replace(
            review,
            headline_time=_headline_time(plan, review.notes(plan, plan.settings.main_estimator, "all")),
        )


def _notes(plan: Plan, estimator: Estimator, group: str, unfollowed_share: dict[str, Floats]) -> Ints:
    notes = plan.follow_up.notes(estimator, group)
    if plan.follow_up.small_cells:
        notes = np.where(plan.follow_up.small_cells[group].times, Note.SMALL_CELL, notes)
    has_many = is_supported(notes) & (unfollowed_share[estimator.name] > _MANY_UNFOLLOWED)
    return notes | note_where(has_many, Note.UNFOLLOWED)


def review_fits(sample: Sample, fits: Sequence[FoldFits], plan: Plan) -> FitReview:
    """`fits` are those of each fold of the first repeat."""
    settings, is_reviewed = plan.settings, sample.uniform_draw < sample.rates.censored
    is_reviewed[_ROWS_REVIEWED:] = False
    unfollowed: dict[str, Floats] = {name: np.zeros(len(plan.times)) for name in settings.estimators}
    propensity, folds = np.zeros(len(is_reviewed)), []
    has_propensity = isinstance(plan.models.nuisances.get("instrument"), Probability)
    for fold, fold_fits in enumerate(fits):
        if not (in_fold := is_reviewed & (sample.folds[0] == fold)).any():
            continue
        held_out = HeldOut(sample.data.where(in_fold), fold_fits, plan.scoring)
        folds.append(held_out)
        pattern = held_out.data.subjects.pattern
        for estimator in settings.all_estimators:
            unfollowed[estimator.name] += (
                np.bincount(pattern) @ _is_unfollowed(held_out, estimator) / is_reviewed.sum()
            )
        if has_propensity:
            propensity[in_fold] = held_out.predictions.probability("instrument")[pattern]

    warnings = list(plan.design.warnings_from_fits(folds, settings))
    if has_propensity and settings.variables:
        rows = sample.data.patterns[sample.data.subjects.pattern[is_reviewed]]
        warnings += overlap_from_propensity(rows, propensity[is_reviewed], plan)
    notes = _notes(plan, settings.main_estimator, "all", unfollowed)
    return FitReview(unfollowed, warnings, _headline_time(plan, notes))


def _is_unfollowed(held_out: HeldOut, estimator: Estimator) -> Flags:
    """Return patterns x times, or a single column if it is the same at all times."""
    plan, predictions = held_out.plan, held_out.predictions
    if estimator.censoring == "ignorable":
        censoring = predictions.observed_hazards(HazardNames.of(estimator).censoring)
        followed = uncensored_at(censoring, plan.time.intervals)
        average = plan.time.uncensored[plan.time.intervals]
    elif estimator.uses_weighting and "observation" in predictions:
        followed, average = predictions.probability("observation")[:, None], np.array(plan.share_observed)
    else:
        return np.zeros((len(predictions.patterns), 1), bool)
    return followed < np.maximum(plan.floor(average), _LEAST_FOLLOWED * average)


def _headline_time(plan: Plan, notes: Ints) -> int | None:
    """Return the time that was named in advance, or else one that is chosen from follow-up alone."""
    if plan.follow_up.primary is not None:
        return plan.follow_up.primary
    without_notes, supported = np.flatnonzero(notes == 0), np.flatnonzero(is_supported(notes))
    if len(without_notes):
        return int(without_notes[plan.follow_up.well_followed[without_notes]].max(initial=without_notes[0]))
    if not len(supported):
        return None
    with_events = supported[notes[supported] & Note.NO_EVENT == 0]
    return int(with_events[0] if len(with_events) else supported[-1])
