"""The default learner's penalised regression: variable selection, ridge penalties and linear splines.

Each penalty maximises the marginal likelihood (empirical Bayes). One penalty for all would shrink the few
covariates that matter as hard as the many that do not, and leave part of their confounding in.
"""

import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from ..arrays import Flags, Floats, Ints, divide, sum_by
from ..compiling import compiled
from ..data.features import DesignMatrix
from .losses import Loss, Residuals, RiskSet
from .newton import minimise, weighted_gram

_CANDIDATE_PENALTIES = np.logspace(0, 8, 33)
# This steadies the effects of the instrument and the treatment if a cell has only a few subjects.
_PENALTY_ON_TERMS = 0.2
# The deviance that a group of coefficients must gain, as Akaike's rule asks of one parameter.
_LEAST_DEVIANCE = 2.0
# Among so few columns, there is too little to gain by choosing.
FEW_COLUMNS = 8


class TunedFit(NamedTuple):
    coefficients: Floats
    penalties: Floats
    covariate_gain: float  # the fall in marginal deviance that the covariates bring


class _Quadratic:
    """A quadratic approximation to a loss, as a function of the columns that have not entered the model."""

    def __init__(self, matrix: DesignMatrix, loss: Loss, eta: Floats) -> None:
        values, derivatives = matrix.compact_values, loss.at(eta)
        self.score = derivatives.gradient @ values
        self.information = weighted_gram(values, derivatives.curvature)
        self.information -= loss.absorbed_information(values, derivatives.curvature)
        self.not_entered = np.ones(matrix.width, bool)

    def enter(self, columns: Flags, penalty: float) -> None:
        held = self.information[np.ix_(columns, columns)] + penalty * np.eye(columns.sum())
        explained = np.linalg.solve(held, self.information[columns])
        self.score = self.score - self.score[columns] @ explained
        self.information = self.information - self.information[:, columns] @ explained
        self.not_entered &= ~columns

    def empirical_bayes_penalty(self, columns: Flags) -> tuple[float, float]:
        eigenvalues, directions = np.linalg.eigh(self.information[np.ix_(columns, columns)])
        return empirical_bayes_penalty(self.score[columns] @ directions, eigenvalues)

    def forward_selection(self) -> Flags:
        """Flag the columns that gain more deviance than the best of so many would by chance."""
        score, information = self.score.copy(), self.information.copy()
        chosen, by_chance = np.zeros_like(self.not_entered), 2 * math.log(max(self.not_entered.sum(), 2))
        while True:
            variance = information.diagonal() + 1
            gain = np.where(self.not_entered & ~chosen, score**2 / variance, 0.0)
            if gain[best := gain.argmax()] <= by_chance:
                return chosen
            chosen[best], explained = True, information[best] / variance[best]
            score -= score[best] * explained
            information -= np.outer(information[best], explained)


def empirical_bayes_penalty(score: Floats, eigenvalues: Floats) -> tuple[float, float]:
    """Return the best ridge penalty for independent coefficients, and the deviance that it gains over none.

    Each coefficient has a likelihood `score`, and its information in `eigenvalues`.
    """
    eigenvalues, penalties = np.maximum(eigenvalues, 0), _CANDIDATE_PENALTIES[:, None]
    gain = (score**2 / (eigenvalues + penalties) - np.log1p(eigenvalues / penalties)).sum(axis=1)
    return float(_CANDIDATE_PENALTIES[gain.argmax()]), float(gain.max())


def _approximation_at_null(
    matrix: DesignMatrix, loss: Loss, offset: Floats | float, unselected: int
) -> _Quadratic:
    approximation = _Quadratic(
        matrix, loss, np.full(len(matrix.values), loss.null_linear_predictor()) + offset
    )
    approximation.enter(np.arange(matrix.width) < unselected, _PENALTY_ON_TERMS)
    return approximation


def select_covariates(matrix: DesignMatrix, loss: Loss) -> set[int]:
    """Return the covariates of which forward selection picks at least one column."""
    features = matrix.features
    approximation = _approximation_at_null(matrix, loss, 0.0, features.leading_columns)
    chosen = approximation.forward_selection()[features.leading_columns :]
    return {column.covariate for column, matters in zip(features.columns, chosen, strict=True) if matters}


def tuned_fit(
    matrix: DesignMatrix,
    loss: Loss,
    tolerance: float,
    selected: Collection[int] = (),
    initial: Floats | None = None,
) -> TunedFit:
    """Choose the penalties and fit the coefficients. The covariates that another model `selected` are kept.

    Given the linear predictor of an `initial` fit, it fits only the departures from it that the data support.
    """
    features, offset = matrix.features, 0.0 if initial is None else initial
    unselected = features.leading_columns if initial is None else 1
    approximation = _approximation_at_null(matrix, loss, offset, unselected)
    penalties = np.full(matrix.size, np.inf)
    penalties[:unselected] = _PENALTY_ON_TERMS

    def consider(columns: Flags, least_gain: float) -> float:
        if not columns.any():
            return 0.0
        penalty, gain = approximation.empirical_bayes_penalty(columns)
        if gain > least_gain:
            penalties[: matrix.width][columns] = penalty
            approximation.enter(columns, penalty)
        approximation.not_entered &= ~columns
        return gain

    consider(approximation.not_entered & (np.arange(matrix.width) < features.leading_columns), 0.0)
    kept = approximation.not_entered.copy()
    if len(features.columns) > FEW_COLUMNS:
        kept[features.leading_columns :] = [column.covariate in selected for column in features.columns]
        kept |= approximation.forward_selection()
    gains = consider(kept, 0.0 if initial is None else _LEAST_DEVIANCE)
    gains += consider(approximation.not_entered.copy(), _LEAST_DEVIANCE)
    coefficients = minimise(matrix, loss, penalties, tolerance, offset=offset)

    without_splines = np.count_nonzero(np.isfinite(penalties))
    residuals = loss.residuals(matrix.linear_predictor(coefficients) + offset)
    gains += _add_splines(matrix, residuals, kept, penalties)
    for levels, codes in zip(matrix.levels, matrix.codes, strict=True):
        score, eigenvalues = (
            sum_by(codes, each, levels.stop - levels.start) for each in residuals.for_trees()
        )
        penalty, gain = empirical_bayes_penalty(score[eigenvalues > 0], eigenvalues[eigenvalues > 0])
        if gain > _LEAST_DEVIANCE:
            penalties[levels] = penalty * residuals.dispersion
            gains += gain
    if np.count_nonzero(np.isfinite(penalties)) > without_splines:
        coefficients = minimise(matrix, loss, penalties, tolerance, coefficients, offset)
    return TunedFit(coefficients, penalties, gains)


def _add_splines(matrix: DesignMatrix, residuals: Residuals, kept: Flags, penalties: Floats) -> float:
    """Give a penalty to the hinges of each number that gains from them, and return the sum of the gains."""
    knots, gains = matrix.features.knots, 0.0
    numbers = np.flatnonzero(~np.isnan(knots[:, 0]))
    if not len(numbers):
        return gains
    score, information = _hinge_sums(matrix.values.T, numbers, knots, residuals.gradient, residuals.curvature)
    explained = np.linalg.solve(information[:, :2, :2] + 1e-6 * np.eye(2), information[:, :2, 2:])
    score = score[:, 2:] - (score[:, None, :2] @ explained)[:, 0]
    eigenvalues, directions = np.linalg.eigh(information[:, 2:, 2:] - information[:, 2:, :2] @ explained)
    score = (score[:, None] @ directions)[:, 0]
    # A number that was not selected must also beat the best of so many by chance.
    least_gain = _LEAST_DEVIANCE + np.where(kept[numbers], 0.0, 2 * math.log(len(numbers)))
    # No penalty gains more than the hinges would with none.
    for index in np.flatnonzero((score**2 / (np.maximum(eigenvalues, 0) + 1)).sum(axis=1) > least_gain):
        penalty, gain = empirical_bayes_penalty(score[index], eigenvalues[index])
        if gain > least_gain[index]:
            column = numbers[index]
            penalties[matrix.hinges(column)] = penalty
            penalties[column] = min(penalties[column], penalty)
            gains += gain
    return gains


@compiled
def _hinge_sums(
    columns: Floats, numbers: Ints, knots: Floats, gradient: Floats, curvature: Floats
) -> tuple[Floats, Floats]:
    """Return for each number the score and information of a constant, the number and its hinges."""
    size = 2 + knots.shape[1]
    score, information = np.zeros((len(numbers), size)), np.zeros((len(numbers), size, size))
    for index, column in enumerate(numbers):
        values, sums = columns[column], np.zeros((size - 1, 5))
        low, middle, high = knots[column]
        for row in range(len(values)):
            value = values[row]
            span, weighted = (value > low) + (value > middle) + (value > high), curvature[row] * value
            sums[span, 0] += gradient[row]
            sums[span, 1] += gradient[row] * value
            sums[span, 2] += curvature[row]
            sums[span, 3] += weighted
            sums[span, 4] += weighted * value
        # Within a span, each function is level + slope * value.
        level, slope = np.array([1.0, 0.0, -low, -middle, -high]), np.array([0.0, 1.0, 1.0, 1.0, 1.0])
        for span in range(size - 1):
            gradient_sum, moment, weight, first, second = sums[span]
            for one in range(span + 2):
                score[index, one] += level[one] * gradient_sum + slope[one] * moment
                for other in range(span + 2):
                    mixed = level[one] * slope[other] + slope[one] * level[other]
                    information[index, one, other] += (
                        level[one] * level[other] * weight
                        + mixed * first
                        + slope[one] * slope[other] * second
                    )
    return score, information


def additive_coefficients(values: Floats, risk_set: RiskSet) -> Floats:
    """Return Lin and Ying's b in hazard(t) = baseline(t) + x'b. Over a single interval it is Aalen's."""
    values, lengths = values[:, 1:], risk_set.interval_lengths
    at_risk = risk_set.at_risk(np.ones(len(values)))
    means = divide(
        np.array([risk_set.at_risk(column) for column in values.T]).reshape(-1, len(lengths)), at_risk
    )
    information = weighted_gram(values, risk_set.exposure(lengths)) - (means * at_risk * lengths) @ means.T
    score = risk_set.events_by_pattern @ values - means @ risk_set.events_by_interval
    return np.append(0.0, np.linalg.lstsq(information, score, rcond=1e-10)[0])
