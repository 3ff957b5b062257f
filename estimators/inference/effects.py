"""The estimates of an analysis, by estimator, quantity and group."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, divide
from ..effect_models.base import Parameter
from ..nuisance.cross_fitting import CrossFit
from ..plan import Plan
from ..quantities import EVERYONE, Logarithm, Quantity, Ratio, Score
from ..score.scorer import Components
from ..settings import Settings
from ..sums.moments import Moments, RatioSums
from ..sums.score_sums import ScoreSums
from .intervals import Estimate, Solver, bounded_exp, ratio_of_totals, solve

# For each repeat, the sums of each fold, or their total if the folds are pooled.
ByRepeat = Sequence[Sequence[ScoreSums]]


class EstimateKey(NamedTuple):
    estimator: str
    quantity: str
    group: str = "all"


def _logarithm(of: Logarithm, risk: Floats) -> tuple[Floats, Floats, Floats]:
    """Return log(risk), or log(-log(1 - risk)), and its first two derivatives with respect to the risk."""
    risk = np.where((risk > 1e-9) & (risk < 1 - 1e-9), risk, np.nan)
    if of == "risk":
        return np.log(risk), 1 / risk, -1 / risk**2
    cumulative_hazard = -np.log(1 - risk)
    slope = 1 / ((1 - risk) * cumulative_hazard)
    return np.log(cumulative_hazard), slope, (cumulative_hazard - 1) * slope**2


def sums_of(quantity: Quantity, moments: Moments, components: Components, by_size: bool = False) -> RatioSums:
    """By the delta method, a product or a difference of two ratios becomes one equivalent ratio.

    If `by_size`, the spread of the scores is taken about a mean that is in proportion to each unit's size.
    Otherwise the unequal sizes of a few clusters, and their leverage, would pass for noise in Q.
    """
    totals = moments.totals if quantity.varies_with_time else moments.totals[:, :1]

    def coefficients_and_total(score: Score) -> tuple[Floats, Floats]:
        coefficients = components.coefficients(score)
        return np.repeat(coefficients[:, None], totals.shape[1], axis=1), coefficients @ totals

    def value_and_influence(ratio: Ratio) -> tuple[Floats, Floats]:
        (above, above_total), (below, below_total) = map(coefficients_and_total, ratio)
        value = ratio_of_totals(above_total, below_total, moments.units)
        influence = divide(above - value * below, below_total, np.nan)
        if quantity.logarithm_of is None:
            return value, influence
        logarithm, slope, curvature = _logarithm(quantity.logarithm_of, value)
        return (logarithm, slope * influence) if quantity.minus else (slope, curvature * influence)

    numerator, numerator_total = coefficients_and_total(quantity.numerator)
    denominator, denominator_total = coefficients_and_total(quantity.denominator)
    if quantity.multiplied_by:
        value, influence = value_and_influence(quantity.multiplied_by)
        numerator = numerator * value + numerator_total * influence
    elif quantity.minus:
        first = Ratio(quantity.numerator, quantity.denominator)
        (value, influence), (less, its_influence) = map(value_and_influence, (first, quantity.minus))
        numerator = (value - less) * denominator + denominator_total * (influence - its_influence)
    sums = moments.ratio(numerator, denominator, quantity.banded)
    if not by_size:
        return sums
    (size, size_total), n, q, units = (
        coefficients_and_total(EVERYONE),
        sums.numerator,
        sums.denominator,
        sums.units,
    )
    centred = moments.ratio(
        numerator - size * divide(n, size_total), denominator - size * divide(q, size_total)
    )
    return replace(
        sums,
        numerator_squares=centred.numerator_squares + divide(n * n, units),
        products=centred.products + divide(n * q, units),
        denominator_squares=centred.denominator_squares + divide(q * q, units),
    )


def ratio_sums(scores: ScoreSums, plan: Plan) -> dict[EstimateKey, RatioSums]:
    """Return the sums for every quantity that is a ratio of mean scores."""
    sums: dict[EstimateKey, RatioSums] = {}
    for estimator in plan.settings.all_estimators:
        components = plan.components(estimator)
        for group in plan.settings.groups:
            moments = scores.of_group(estimator.name, group)
            for quantity in plan.quantities(estimator, group):
                sums[EstimateKey(estimator.name, quantity.name, group)] = sums_of(
                    quantity, moments, components
                )
    return sums | {
        EstimateKey(*key): means.sums for key, means in scores.covariate_means.items() if means.sums
    }


def solve_all(scores: ByRepeat, plan: Plan, solver: Solver = solve) -> dict[EstimateKey, Estimate]:
    """Return every estimate, before any small-sample correction."""
    sums = [[ratio_sums(fold, plan) for fold in folds] for folds in scores]
    estimates = {
        key: solver([[fold[key] for fold in folds] for folds in sums], plan.settings) for key in sums[0][0]
    }
    for estimator in plan.settings.all_estimators:
        logarithms = (
            each.name for each in plan.quantities(estimator) if each.scale.estimated_as == "logarithm"
        )
        for name, group in product(logarithms, plan.settings.groups):
            key = EstimateKey(estimator.name, name, group)
            value = bounded_exp(estimates[key].value)
            # The sums stay those of the logarithm, which the robust set needs.
            estimates[key] = replace(estimates[key], value=value, se=value * estimates[key].se)
    return estimates


def subgroup_pairs(
    estimator: str, variable: int, settings: Settings
) -> dict[EstimateKey, tuple[EstimateKey, EstimateKey]]:
    """Pair the headline effect of each level of a covariate with that of its first level."""
    first, *others = (
        EstimateKey(estimator, settings.headline.difference, group)
        for group in settings.variables[variable].labels
    )
    return {
        EstimateKey(estimator, "subgroup_difference", f"{key.group} vs {first.group}"): (key, first)
        for key in others
    }


def parameters_of(cross_fits: Sequence[CrossFit]) -> dict[EstimateKey, Parameter]:
    """Return the estimates that a model of the effect gives besides its curves, from the first repeat."""
    return {
        EstimateKey(estimator, name, group): parameter
        for (estimator, group), progress in cross_fits[0].solved.items()
        for name, parameter in progress.solution.parameters.items()
    }


def point_estimates(
    estimates: Mapping[EstimateKey, Estimate], cross_fits: Sequence[CrossFit], settings: Settings
) -> dict[EstimateKey, Floats]:
    """Return everything that the bootstrap resamples, in the order in which a replicate stores it."""
    values = {key: estimate.value for key, estimate in estimates.items()}
    values |= {key: np.array([each.estimate]) for key, each in parameters_of(cross_fits).items()}
    for estimator in settings.all_estimators:
        for variable in settings.subgroup_variables:
            pairs = subgroup_pairs(estimator.name, variable, settings)
            values |= {key: values[one] - values[other] for key, (one, other) in pairs.items()}
    return values


def replicate_estimates(scores: ByRepeat, cross_fits: Sequence[CrossFit], plan: Plan) -> Floats:
    """Return the `point_estimates` of one bootstrap replicate, one after another."""
    if not all(scores):
        raise ArithmeticError("the resample is empty")
    values = point_estimates(solve_all(scores, plan), cross_fits, plan.settings)
    effects = (value for key, value in values.items() if key.quantity == plan.settings.headline.difference)
    if not any(np.isfinite(value).any() for value in effects):
        raise ArithmeticError("the resample has no compliers")
    return np.concatenate(list(values.values()))
