"""A look at the fits before anyone is scored, on held-out subjects of the sample. It sees no effect."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Ints, sum_by
from ..data.sample import Sample
from ..data.small_cells import subjects_in_words
from ..data.support import is_supported
from ..notes import Caveat, Note
from ..nuisance.fitting import Fits
from ..nuisance.plan import Plan
from ..nuisance.predictions import Predictions
from ..score.contrast import ratio_totals
from ..score.curves import uncensored_at
from ..settings import Estimator
from .overlap import overlap_from_model

_ROWS_REVIEWED = 20_000
# Whoever has less than this share of the average chance of being followed is as good as never followed.
_LEAST_FOLLOWED = 0.05
MANY_UNSEEN = 0.05


@dataclass(frozen=True)
class Review:
    # By estimator and time, the share of subjects who have almost no chance of being followed. Nobody's
    # weight is then bounded, yet the estimate rests on a model.
    unseen: dict[str, Floats]
    caveats: list[Caveat]
    lead: int | None  # the place among the times of the one that leads every summary

    def notes(self, plan: Plan, estimator: Estimator, group: str) -> Ints:
        return _notes(plan, estimator, group, self.unseen)


def _notes(plan: Plan, estimator: Estimator, group: str, unseen: dict[str, Floats]) -> Ints:
    support = plan.support_of(estimator, group)
    if plan.small_cells:
        support = np.where(plan.small_cells[group].times, Note.SMALL_CELL, support)
    return support | (is_supported(support) & (unseen[estimator.name] > MANY_UNSEEN)) * Note.UNFOLLOWED


def review(sample: Sample, fits: Sequence[Fits], plan: Plan) -> Review:
    """`fits` are those of each fold of the first repeat."""
    settings, reviewed = plan.settings, sample.priority < sample.rates.censored
    reviewed[_ROWS_REVIEWED:] = False
    unseen: dict[str, Floats] = {estimator.name: np.zeros(len(plan.times)) for estimator in settings.chosen}
    chance, totals = np.zeros(len(reviewed)), np.zeros((len(settings.chosen), 3))
    for fold, fitted in enumerate(fits):
        if not (held_out := reviewed & (sample.folds[0] == fold)).any():
            continue
        piece = sample.piece.where(held_out)
        predictions, pattern = Predictions(plan, fitted, piece.patterns), piece.subjects.pattern
        for estimator in settings.chosen:
            unseen[estimator.name] += (
                np.bincount(pattern) @ _is_unseen(predictions, estimator) / reviewed.sum()
            )
        if "instrument" in predictions:
            chance[held_out] = predictions.probability("instrument")[pattern]
        elif plan.shift:
            totals += ratio_totals(predictions, sum_by(pattern, piece.subjects.weight, len(piece.patterns)))

    caveats = list(_shifted_out_of_sight(totals, plan))
    if "instrument" in plan.nuisances and settings.variables:
        rows = sample.piece.patterns[sample.piece.subjects.pattern[reviewed]]
        caveats += overlap_from_model(rows, chance[reviewed], plan)
    return Review(unseen, caveats, _lead(plan, _notes(plan, settings.main, "all", unseen)))


def _is_unseen(predictions: Predictions, estimator: Estimator) -> np.ndarray:
    """Patterns x times."""
    plan = predictions.plan
    if estimator.censoring == "ignorable":
        censoring = predictions.hazards(estimator.nuisance("censoring_hazard"), [predictions.own])
        followed = uncensored_at(censoring, plan.time_intervals)
        average = plan.uncensored[plan.time_intervals]
    elif estimator.weighted and "observation" in predictions:
        followed = predictions.probability("observation")[:, None]
        average = np.array(plan.averages["observation"])
    else:
        return np.zeros((len(predictions.patterns), 1), bool)
    return followed < np.maximum(plan.floor(average), _LEAST_FOLLOWED * average)


def _shifted_out_of_sight(totals: Floats, plan: Plan) -> list[Caveat]:
    """A density ratio averages the share of shifted values that like subjects are seen to have."""
    chosen = zip(plan.settings.chosen, totals, strict=True)
    seen = min(
        (
            min(up, down) / size
            for each, (up, down, size) in chosen
            if size and each.weighted and each.instrumented
        ),
        default=1,
    )
    if seen > 0.5:
        return []
    whom = subjects_in_words((1 - seen) * plan.subjects, plan.settings.min_cell, estimated=True)
    text = (
        f"The covariates leave the instrument too little overlap for this `shift`: {whom} ({1 - seen:.0%}) "
        "would be shifted to values that nobody like them has, so the estimate rests on a model. Lower "
        "`shift`, keep a part of the cohort with `where`, or move a covariate that sets the instrument to "
        "`cluster`."
    )
    return [Caveat("overlap", text, subjects=(1 - seen) * plan.subjects)]


def _lead(plan: Plan, notes: Ints) -> int | None:
    """The time named in advance, or else one chosen from follow-up alone."""
    if plan.primary is not None:
        return plan.primary
    sound, supported = np.flatnonzero(notes == 0), np.flatnonzero(is_supported(notes))
    if len(sound):
        return int(sound[plan.well_followed[sound]].max(initial=sound[0]))
    with_events = supported[notes[supported] & Note.NO_EVENT == 0]
    return int(with_events[0] if len(with_events) else supported[-1]) if len(supported) else None
