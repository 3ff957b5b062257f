"""Chooses the estimators where the options leave that to the data."""

from collections.abc import Iterator

import numpy as np

from ..arrays import Floats, divide, sum_by
from ..data.at_risk import aalen_johansen
from ..data.columns import columns_of
from ..data.features import MOST_LEVELS_AS_COLUMNS, Factor, Features
from ..data.grid import place_on_grid
from ..data.records import CENSORED, COMPETING, EVENT, STATUSES, Patterns, Records
from ..learners.learner import Learner, StartingPoint
from ..learners.losses import Bernoulli
from ..notes import AnalysisWarning
from ..settings import MOST_FOR_RPSFT, MOST_TIMES_FOR_A_MODEL, Settings

_COMPARED_TIMES, _GRID_POINTS, _JACKKNIFE_GROUPS = 8, 64, 200
# Chance takes the largest of the 36 changes between the times this far in about one cohort in 100.
_SIGNIFICANT = 3.5
_LEAST_PROPENSITY = 0.02


def with_chosen_estimators(sample: Records, settings: Settings) -> Settings:
    """Turn to the models of the effect if the instrument changes when subjects start.

    `rpsft` goes beside `structural-hazard` only if the data allow it.
    """
    estimators = settings.estimators
    if settings.has_start_times and not settings.models_the_effect and _changes_timing(sample, settings):
        estimators, settings = (
            ("structural-hazard", "rpsft"),
            settings.model_copy(update={"changes_timing": True}),
        )
    if "structural-hazard" in estimators and any(_obstacles_to_rpsft(sample, settings)):
        estimators = ("structural-hazard",)
    return settings.model_copy(update={"estimators": estimators})


def left_out(sample: Records, asked_for: Settings) -> Iterator[AnalysisWarning]:
    if "rpsft" in asked_for.estimators and (obstacles := list(_obstacles_to_rpsft(sample, asked_for))):
        yield AnalysisWarning("left_out", f"`rpsft` was left out, since it needs {obstacles[0]}.")


def estimator_problems(sample: Records, settings: Settings) -> Iterator[str]:
    """Yield a message for each reason why the chosen estimators cannot analyse this cohort."""
    if "rpsft" in settings.estimators:
        yield from (f"The estimator `rpsft` needs {each}." for each in _obstacles_to_rpsft(sample, settings))
    if not settings.models_the_effect:
        return
    cause = "The instrument changes when subjects start, which needs `structural-hazard`. That estimator"
    subject = cause if settings.changes_timing else f"The estimator `{settings.main_estimator.name}`"
    if len(settings.times or ()) > MOST_TIMES_FOR_A_MODEL:
        yield f"{subject} takes at most {MOST_TIMES_FOR_A_MODEL} `times`."
    if settings.modifiers:
        yield f"{subject} does not support `modifiers`. For subgroups, use `by`."


def _obstacles_to_rpsft(sample: Records, settings: Settings) -> Iterator[str]:
    if settings.competing:
        yield "an outcome with no competing event"
    if not np.isfinite(sample.optional.get("closing", np.inf)).all():
        yield (
            "the time at which the study would have closed for every subject, those with the event included. "
            "Name its column in `censor_time`, or give the closing date in `censor_date`"
        )
    if settings.grouping.subjects > MOST_FOR_RPSFT:
        yield f"the whole cohort on one worker, and so takes at most {MOST_FOR_RPSFT:,} subjects"


def _changes_timing(sample: Records, settings: Settings) -> bool:
    """Say whether the arms' difference in the share who have started both rises and falls.

    It can move only one way if the instrument changes whether subjects start, and not when.
    """
    starting = sample.until_start()
    starts = starting.time[starting.status == EVENT]
    if not len(starts):
        return False
    grid = np.unique(
        [
            0.0,
            *np.quantile(starts, np.linspace(0, 1, _GRID_POINTS)),
            *np.quantile(sample.time, np.linspace(0, 1, _GRID_POINTS)),
        ]
    )
    interval = place_on_grid(grid, starting.time, starting.status)
    cell = (sample.unit % np.uint64(_JACKKNIFE_GROUPS)).astype(np.intp) * 2 + sample.instrument.astype(
        np.intp
    )
    shape = _JACKKNIFE_GROUPS, 2, STATUSES, len(grid)
    position = (cell * STATUSES + starting.status) * len(grid) + interval
    exits = sum_by(
        position, sample.weight * _balancing_weights(sample, settings), int(np.prod(shape))
    ).reshape(shape)
    exits = exits[exits.any(axis=(1, 2, 3))]
    others = exits.sum(axis=0) - exits
    events = others[:, :, EVENT]
    started = aalen_johansen(events, events + others[:, :, COMPETING], others[:, :, CENSORED])
    # Either arm's starts may be few beside the other's, so each has its own share of the times.
    compared = [
        np.quantile(own, np.linspace(0, 0.95, _COMPARED_TIMES // 2))
        for arm in (0, 1)
        if len(own := starts[sample.instrument[starting.status == EVENT] == arm])
    ]
    at = np.unique(np.searchsorted(grid, np.concatenate(compared)).clip(max=len(grid) - 1))
    difference = np.column_stack([np.zeros(len(started)), (started[:, 1] - started[:, 0])[:, at]])
    earlier, later = np.triu_indices(difference.shape[1], 1)
    changes = difference[:, later] - difference[:, earlier]
    z = divide(changes.mean(axis=0), np.sqrt((len(changes) - 1) * changes.var(axis=0)) + 1e-9)
    return bool(z.max() > _SIGNIFICANT and z.min() < -_SIGNIFICANT)


def _balancing_weights(sample: Records, settings: Settings) -> Floats:
    """Return the inverse propensity of each subject's arm, from a logistic regression."""
    levels = [len(each.levels) for each in settings.variables]
    columns = tuple(
        column
        for index, count in enumerate(levels)
        if count <= MOST_LEVELS_AS_COLUMNS
        for column in columns_of(index, sample.covariates[index], count, robust=True)
    )
    factors = tuple(
        Factor(index, count) for index, count in enumerate(levels) if count > MOST_LEVELS_AS_COLUMNS
    )
    if settings.probability_column is not None:
        propensity = sample.covariates[settings.probability_column]
    elif columns or factors:
        matrix = Features(columns, factors).matrix(
            Patterns(sample.covariates, sample.instrument, sample.instrument)
        )
        loss = Bernoulli(sample.instrument, np.ones(len(sample)))
        propensity = Learner("xgboost").fit(matrix, loss, StartingPoint()).predict(matrix)
    else:
        return np.ones(len(sample))
    return 1 / np.maximum(np.where(sample.instrument == 1, propensity, 1 - propensity), _LEAST_PROPENSITY)
