"""Whether the instruments agree, and the estimates that resist some that are invalid."""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, stats

from ..arrays import Floats, divide
from .sums import Products

FEWEST_TO_RESIST = 3
_DRAWS, _ANGLES = 1000, 16


class Effects(NamedTuple):
    """Each instrument's effect on the outcome, and then on the treatment."""

    values: Floats  # 2 x instruments
    covariances: Floats  # 2 x 2 x instruments


class Tested(NamedTuple):
    estimate: float = math.nan
    se: float = math.nan
    degrees_of_freedom: float = math.inf


class Heterogeneity(NamedTuple):
    statistic: float = math.nan
    degrees_of_freedom: float = math.nan
    p_value: float = math.nan


def heterogeneity(products: Products) -> Heterogeneity:
    """Return Hansen's J at the effect where it is least, so that weak instruments cannot inflate it."""
    instruments = products.of_instruments.shape[1]
    # An instrument that is constant, or a copy of others, adds no degree of freedom.
    scale = divide(1.0, np.sqrt(products.of_each[1, 1, :instruments]))
    sizes, directions = linalg.eigh(scale[:, None] * products.of_instruments[1, :, 1] * scale)
    basis = scale[:, None] * directions[:, sizes > 1e-6]
    freedom, spare = basis.shape[1] - 1, products.units - basis.shape[1]
    squares = products.of_each[[0, 1], [0, 1], :instruments].sum(axis=1)
    if freedom < 1 or spare < 2 or not squares.all():
        return Heterogeneity()
    totals = products.totals[:2, :instruments] @ basis
    variances = basis.T @ products.of_instruments.transpose(0, 2, 1, 3) @ basis

    def statistic(angle: float) -> float:
        mixture = np.array([math.cos(angle), math.sin(angle)]) / np.sqrt(squares)
        variance = np.tensordot(np.outer(mixture, mixture), variances)
        variance += 1e-12 * variance.diagonal().mean() * np.eye(len(variance))
        return float(mixture @ totals @ linalg.cho_solve(linalg.cho_factor(variance), mixture @ totals))

    step = math.pi / _ANGLES
    start = min(step * np.arange(_ANGLES), key=statistic)
    least = optimize.minimize_scalar(statistic, bounds=(start - step, start + step)).fun
    # This is Hotelling's distribution, which tends to the chi-squared as the units grow many.
    return Heterogeneity(least, freedom, stats.beta.sf(least / products.units, freedom / 2, (spare + 1) / 2))


def weighted_median(effects: Effects, seed: int) -> Tested:
    """Return the estimate of Bowden et al. (2016), with a standard error from a parametric bootstrap."""
    (of_outcome, both), (_, of_treatment) = effects.covariances
    weights = effects.values[1] ** 2 / of_outcome

    def median(outcome: Floats, treatment: Floats) -> float:
        order = np.argsort(outcome / treatment)
        shares = (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum()
        return float(np.interp(0.5, shares, (outcome / treatment)[order]))

    first, second = np.random.default_rng(seed).standard_normal((2, _DRAWS, len(weights)))
    slope = both / np.sqrt(of_outcome)
    outcomes = effects.values[0] + np.sqrt(of_outcome) * first
    treatments = effects.values[1] + slope * first + np.sqrt(np.maximum(of_treatment - slope**2, 0)) * second
    return Tested(median(*effects.values), float(np.std(list(map(median, outcomes, treatments)), ddof=1)))


def egger(effects: Effects) -> tuple[Tested, Tested]:
    """Return the intercept and the slope of Bowden et al. (2015). Each instrument raises the treatment."""
    outcome, treatment = effects.values * np.sign(effects.values[1])
    precision = effects.covariances[0, 0] ** -0.5
    design, freedom = (
        precision[:, None] * np.column_stack([np.ones(len(outcome)), treatment]),
        len(outcome) - 2,
    )
    inverse = np.linalg.pinv(design)
    coefficients = inverse @ (precision * outcome)
    dispersion = np.sum((precision * outcome - design @ coefficients) ** 2) / freedom
    errors = np.sqrt(max(dispersion, 1.0) * (inverse**2).sum(axis=1))
    intercept, slope = (Tested(*each, freedom) for each in zip(coefficients, errors, strict=True))
    return intercept, slope
