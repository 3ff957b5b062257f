"""Repeated looks. Each result carries the looks so far, so the last is all that the next one needs."""

import os
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ivsurv.estimators.inference.spending import critical_value, spent_by
from ivsurv.estimators.notes import AnalysisWarning
from ivsurv.estimators.quantities import headline_of
from ivsurv.estimators.settings import main_estimator

from .diagnostics import Look, is_rounded_to
from .disclosure.rounding import Rounding, to_digits
from .errors import InputError
from .options import Options
from .result import Result, load_result, plain
from .store.provenance import analysis_options

# What defines the effect, how it is estimated, and how its error is spent.
_PLAN = (
    "planned_events", "primary_time", "confidence", "time", "entry_date", "exit_date", "time_unit", "where",
    "event", "event_value", "competing_value", "instrument", "instrument_value", "shift", "treatment",
    "treatment_value", "treatment_step", "treatment_time", "instrument_type", "covariates", "strata",
    "cluster", "weights", "learner", "nuisances", "seed", "event_date", "competing_date",
    "fixed_providers", "stop_time", "censor_time", "entry_time", "birth_date", "instrument_weights",
)  # fmt: skip


def _as_text(option: Any) -> Any:
    """A code is text when a flag gives it, and may be a number in Python or in an analysis file."""
    return [str(each) for each in option] if isinstance(option, list) else option


def earlier_looks(previous: Any, options: Options) -> list[Look]:
    """Return the looks so far, from the last one's `Result` or folder. A change of the plan is refused."""
    if previous is None:
        return []
    if not isinstance(previous, Result | str | os.PathLike):
        raise InputError(f"`previous` must be a `Result` or its folder, not {type(previous).__name__}.")
    result = previous if isinstance(previous, Result) else load_result(previous)
    before, now = result.run["options"], analysis_options(options)
    if not (before["planned_events"] or options.planned_events):
        return []
    changed = [name for name in _PLAN if _as_text(before[name]) != _as_text(now[name])]
    if not before["planned_events"]:
        changed = ["planned_events"]
    elif main_estimator(before["estimators"]) != main_estimator(options.estimators):
        changed.append("estimators")
    if changed:
        raise InputError(
            f"The plan has changed since the last look, in {', '.join(f'`{name}`' for name in changed)}, "
            "so the limits would not hold over all looks. Restore it, or start a new series: without "
            "`previous`, and on a schedule in a new `out`."
        )
    looks = list(result.diagnostics["looks"] or [])
    return (
        looks
        if is_rounded_to(result.diagnostics, options.min_cell)
        else _without_exact_figures(looks, options)
    )


def _without_exact_figures(looks: list[Look], options: Options) -> list[Look]:
    """Work out again, from rounded figures, the error that exact looks spent. Withhold their estimates."""
    rounded: list[Look] = []
    for look in looks:
        se = float(to_digits(look["se"] or np.nan, 2))
        rounded.append(_next_look(look["events"], (np.nan, se, np.nan), rounded, options))
    return plain(rounded)


def with_this_look(
    table: pd.DataFrame, events: int, earlier: list[Look], options: Options
) -> tuple[pd.DataFrame, list[Look]]:
    """Return the table with the sequential limits in its headline row, and all the looks."""
    main = main_estimator(options.estimators)
    labels = (
        main.name,
        headline_of(options.has_competing_events, main.effect_model is not None).difference,
        "all",
        options.primary_time,
    )
    is_headline = (table[["estimator", "quantity", "group", "time"]] == list(labels)).all(axis=1)
    estimate, se, upper = table.loc[is_headline, ["estimate", "se", "upper"]].iloc[0]
    look = _next_look(events, (estimate, se, upper), earlier, options)
    lower, upper = np.array([look["lower"], look["upper"]], float)
    if np.isnan(lower) and not np.isnan(se):  # So early that there is nothing to spend.
        lower, upper = -np.inf, np.inf
    limited = table.assign(
        sequential_lower=np.where(is_headline, lower, np.nan),
        sequential_upper=np.where(is_headline, upper, np.nan),
    )
    return limited, [*earlier, look]


def _next_look(
    events: int, effect: tuple[float, float, float], earlier: list[Look], options: Options
) -> Look:
    """`effect` is the estimate, its standard error and its upper limit."""
    assert options.planned_events
    estimate, se, upper = effect
    if options.min_cell:
        # The error spent would give an exact count away.
        events = int(Rounding(options.min_cell).counts(events))
    counted = [look for look in earlier if look["critical_value"]]
    errors = [look["se"] or 0.0 for look in counted]
    limits = [look["critical_value"] or 0.0 for look in counted]

    so_far = counted[-1]["spent"] if counted else 0.0
    spent = spent_by(max(events, 1) / options.planned_events, 1 - options.confidence)
    look = Look(
        events=events, estimate=estimate, se=se, critical_value=None, spent=so_far, lower=None, upper=None
    )
    if spent > so_far and se < min(errors, default=np.inf):
        critical = critical_value([*errors, se], limits, spent - so_far)
        # With few clusters it widens by as much as the t interval does.
        margin = critical * (upper - estimate) / special.ndtri((1 + options.confidence) / 2)
        look |= {
            "critical_value": critical,
            "spent": spent,
            "lower": estimate - margin,
            "upper": estimate + margin,
        }
    elif counted:
        look |= {"lower": counted[-1]["lower"], "upper": counted[-1]["upper"]}
    return look


def look_warnings(looks: list[Look], options: Options) -> Iterator[AnalysisWarning]:
    """Warn if the last look spent none of the error."""
    *earlier, last = looks
    if last["critical_value"] is None and last["lower"] is not None:
        ended = any(
            look["critical_value"] and look["events"] >= (options.planned_events or 0) for look in earlier
        )
        reason = (
            "the planned events were reached at an earlier look"
            if ended
            else "it adds no information to the last"
        )
        yield AnalysisWarning(
            "spent_nothing",
            f"This look spends nothing, since {reason}. Its sequential limits are those of that look.",
        )
