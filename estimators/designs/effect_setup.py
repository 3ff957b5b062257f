"""Sets up the models of the effect from the training sample, which shows who is on treatment when."""

import numpy as np

from ..arrays import Floats, Ints, divide, sum_by
from ..data.follow_up import ScoredTimes
from ..data.grid import Timeline, default_times, equal_event_ends, first_reaching
from ..data.records import EVENT, Records
from ..diagnostics import OnTreatment
from ..effect_models.base import EffectModel
from ..effect_models.intervals_at_risk import FollowUpGrid, TimeScale
from ..effect_models.rpsft import Rpsft
from ..effect_models.structural_hazard import StructuralHazard
from ..score.held_out import probability_floor
from ..settings import Settings
from .base import Design
from .modelled_effect import ModelledEffect
from .partially_linear import PartiallyLinear

_FEWEST_SHOWN = 10  # at risk, for a share on treatment to be drawn


def modelled_effect(
    instrument: PartiallyLinear,
    arms: Design | None,
    sample: Records,
    timeline: Timeline,
    last_interval: int,
    scored: ScoredTimes,
    settings: Settings,
) -> ModelledEffect:
    """`timeline` and `last_interval` are on the time scale, and `scored` is on the time since entry."""
    grid = timeline.grid[: max(last_interval, 1) + 1]
    models: dict[str, EffectModel] = {
        each.name: _structural_hazard(sample, grid, timeline, scored, settings)
        if each.effect_model == "additive"
        else Rpsft(timeline.times, settings)
        for each in settings.all_estimators
    }
    shown = _on_treatment(sample, float(grid[0]), settings)
    return ModelledEffect(models, instrument, arms, float(grid[0]), shown, settings.main_estimator)


def _structural_hazard(
    sample: Records, grid: Floats, timeline: Timeline, scored: ScoredTimes, settings: Settings
) -> StructuralHazard:
    lengths = np.diff(scored.grid, prepend=-(scored.grid[1] if len(scored.grid) > 1 else 1.0))
    has_events_at_0 = not settings.delayed_entry and scored.has_events_at_0
    edges = np.append(-lengths[0], grid) if has_events_at_0 else grid
    floor = np.full(len(scored.grid), probability_floor(scored.uncensored, settings))
    reference = float(np.average(sample.received, weights=sample.weight)) if settings.treatment_step else 0.0
    follow_up = FollowUpGrid(scored.grid, lengths, scored.uncensored, floor)
    scale, intervals = TimeScale(edges, follow_up, reference, settings.treatment_step or 1.0), len(edges) - 1

    event_time = (sample.entry + sample.time)[sample.status == EVENT]
    event_time = event_time[(event_time > edges[0]) & (event_time <= edges[-1])]
    interval = np.maximum(first_reaching(edges, event_time) - 1, 0)
    events = sum_by(interval, np.ones(len(interval)), intervals)
    position = divide(
        sum_by(interval, (event_time - edges[interval]) / np.diff(edges)[interval], intervals), events, 0.5
    )

    reported = np.minimum(first_reaching(edges, timeline.times), intervals)
    stops: Ints = np.arange(1, intervals + 1)
    if settings.time_blocks == "each":
        stops = np.unique(reported[reported > 0])
    elif settings.time_blocks:
        stops = equal_event_ends(edges[1:], edges[1:], events, settings.time_blocks) + 1
    ever_treated = sample.where(sample.received != 0)
    on, at_risk = _count_on_treatment(
        ever_treated, np.maximum(edges[:-1] + edges[1:], 0) / 2, np.ones(len(ever_treated))
    )
    return StructuralHazard(
        scale, reported, stops, divide(on, at_risk), position, bool(settings.grouping.strata)
    )


def _count_on_treatment(sample: Records, times: Floats, amount: Floats) -> tuple[Floats, Floats]:
    """Return the total `amount` among those on treatment just after each time, and the number at risk."""

    def between(begin: Floats, end: Floats, values: Floats) -> Floats:
        first, stop = (np.searchsorted(times, each) for each in (begin, end))
        return np.cumsum(sum_by(first, values, len(times) + 1) - sum_by(stop, values, len(times) + 1))[:-1]

    entry, exit_time = sample.entry, sample.entry + sample.time
    start, stop = (np.fmin(entry + each, exit_time) for each in sample.spell)
    return between(start, stop, amount), between(entry, exit_time, np.ones(len(sample)))


def _on_treatment(sample: Records, origin: float, settings: Settings) -> OnTreatment:
    """An instrument that is a number is split at its mean, as in the tables of the cohort."""
    exits = np.sort(sample.entry + sample.time)
    times = origin + np.append(0.0, default_times(exits[exits >= origin] - origin))
    is_higher = sample.instrument > (
        0.0 if settings.instrument_type == "category" else sample.instrument.mean()
    )
    by_arm = []
    for members in (sample.where(~is_higher), sample.where(is_higher)):
        on, at_risk = _count_on_treatment(members, times, members.received)
        by_arm.append(np.where(at_risk >= _FEWEST_SHOWN, divide(on, at_risk), np.nan).tolist())
    return {
        "time": times.tolist(),
        "by_arm": by_arm,
        "mean": float(np.average(sample.received, weights=sample.weight)),
    }
