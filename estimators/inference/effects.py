"""The estimates of an analysis, by estimator, quantity and group."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, divide
from ..notes import Note
from ..nuisance.plan import Plan
from ..quantities import Part, Quantity, Score
from ..score.scores import Scores, coefficients, parts_of
from ..score.sums import Moments, RatioSums
from ..settings import Estimator, Settings
from .intervals import Estimate, allowing_for_few_events, solve

# For each repeat, the scores of each fold, or their total if the folds are to be pooled.
ByRepeat = Sequence[Sequence[Scores]]


class Key(NamedTuple):
    estimator: str
    quantity: str
    group: str


def _sums_of(quantity: Quantity, moments: Moments, parts: list[Part]) -> RatioSums:
    """A product or a difference of ratios becomes one ratio with the same value and influence values."""
    totals = moments.totals[:, : None if quantity.timed else 1]

    def combination(score: Score) -> tuple[Floats, Floats]:
        own = coefficients(score, parts)
        return own[:, None] * np.ones(totals.shape[1]), own @ totals

    top, top_total = combination(quantity.numerator)
    bottom, bottom_total = combination(quantity.denominator)
    if second := quantity.times or quantity.less:
        (above, above_total), (below, below_total) = map(combination, second)
        value = divide(above_total, below_total * (np.abs(below_total) > 1e-12 * moments.units), np.nan)
        influence = divide(above - value * below, below_total, np.nan)
        if quantity.times:
            top = top * value + top_total * influence
        else:
            top = top - value * bottom - bottom_total * influence
    return moments.ratio(top, bottom, quantity.banded)


def ratio_sums(scores: Scores, plan: Plan) -> dict[Key, RatioSums]:
    sums: dict[Key, RatioSums] = {}
    for estimator in plan.settings.chosen:
        quantities = plan.quantities(estimator)
        parts = parts_of(quantities)[0]
        sums |= {
            Key(estimator.name, quantity.name, group): _sums_of(
                quantity, scores.moments[estimator.name, group], parts
            )
            for quantity in quantities
            for group in plan.settings.groups
        }
    return sums | {Key(*key, "all"): each.sums for key, each in scores.profiles.items() if each.sums}


def solve_all(scores: ByRepeat, plan: Plan) -> dict[Key, Estimate]:
    sums = [[ratio_sums(fold, plan) for fold in folds] for folds in scores]
    return {
        key: solve([[fold[key] for fold in folds] for folds in sums], plan.settings) for key in sums[0][0]
    }


def one_event(checks: Mapping[str, Floats], estimator: Estimator, group: str, plan: Plan) -> float:
    """What an event adds to the sum of N^2 in a typical subject of the smaller arm, who weighs more."""
    subjects, _, squares = checks[f"weights/{estimator.name}/{group}"]
    return float(divide(squares, subjects)) * max(plan.odds(estimator), 1 / plan.odds(estimator))


def as_far_as_known(
    estimates: Mapping[Key, Estimate], checks: Mapping[str, Floats], plan: Plan
) -> dict[Key, Estimate]:
    """Wider where few events were seen, and with no share for a subgroup that is too small for one."""
    known = dict(estimates)
    for estimator in plan.settings.chosen:
        for quantity in plan.quantities(estimator):
            for group in plan.settings.groups:
                key = Key(estimator.name, quantity.name, group)
                if not quantity.timed and plan.support_of(estimator, group)[0] & (
                    Note.ONE_ARM | Note.TOO_SMALL
                ):
                    known[key] = replace(known[key], value=np.full(1, np.nan), se=np.full(1, np.nan))
                # A share with no error in the whole cohort is fixed by the design.
                varies = quantity.timed or estimates[key._replace(group="all")].se[0] > 1e-7
                if estimator.has_influence_function and varies and quantity.scale != "ratio":
                    # An event at a random time before t takes t / sqrt(3) from the area, in root mean square.
                    size = plan.times**2 / 3 if quantity.scale == "duration" else 1.0
                    known[key] = allowing_for_few_events(
                        known[key], size * one_event(checks, estimator, group, plan)
                    )
    return known


def subgroup_pairs(estimator: str, variable: int, settings: Settings) -> dict[Key, tuple[Key, Key]]:
    """The headline effect of each subgroup, set against that of the first."""
    first, *others = (
        Key(estimator, settings.headline.difference, group) for group in settings.variables[variable].labels
    )
    return {
        Key(estimator, "subgroup_difference", f"{key.group} vs {first.group}"): (key, first) for key in others
    }


def point_estimates(estimates: Mapping[Key, Estimate], settings: Settings) -> dict[Key, Floats]:
    """Everything that the bootstrap resamples, in the order in which it stores it."""
    values = {key: estimate.value for key, estimate in estimates.items()}
    for estimator in settings.chosen:
        for variable in settings.subgroup_variables:
            pairs = subgroup_pairs(estimator.name, variable, settings)
            values |= {key: values[one] - values[other] for key, (one, other) in pairs.items()}
    return values


def replicate_estimates(scores: ByRepeat, plan: Plan) -> Floats:
    if not all(scores):
        raise ArithmeticError("the resample is empty")
    values = point_estimates(solve_all(scores, plan), plan.settings)
    effects = (value for key, value in values.items() if key.quantity == plan.settings.headline.difference)
    if not any(np.isfinite(value).all() for value in effects):
        raise ArithmeticError("the resample has no compliers")
    return np.concatenate(list(values.values()))
