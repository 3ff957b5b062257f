"""Linear models: logistic, least squares and Cox by Newton's method, and additive hazards in closed form."""

import numpy as np

from ivsurv.estimators.arrays import Floats, divide
from ivsurv.estimators.features import Design
from ivsurv.estimators.losses import Loss, RiskSet

_MOST_STEPS = 200
_ROWS_AT_ONCE = 4096
_CANDIDATE_PENALTIES = np.logspace(0, 8, 33)


def weighted_gram(values: Floats, weight: Floats) -> Floats:
    """X' W X, in pieces that stay in the processor's cache."""
    gram, root = np.zeros((values.shape[1],) * 2), np.sqrt(weight)
    for start in range(0, len(values), _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        scaled = values[rows] * root[rows, None]
        gram += scaled.T @ scaled
    return gram


def null_coefficients(design: Design, loss: Loss) -> Floats:
    return np.append(loss.null_margin(), np.zeros(design.values.shape[1] - 1))


def choose_penalty(design: Design, loss: Loss, design_penalty: float) -> float:
    """The ridge penalty that makes the training data likeliest, by a normal approximation at the null.

    Covariates that predict nothing, as for a randomised instrument, are shrunk to nothing.
    """
    free = design.unpenalised
    null = loss.at(np.full(len(design.values), loss.null_margin()))
    score, information = null.gradient @ design.values, weighted_gram(design.values, null.curvature)
    explained = np.linalg.solve(
        information[:free, :free] + design_penalty * np.eye(free), information[:free, free:]
    )
    strength, directions = np.linalg.eigh(information[free:, free:] - information[free:, :free] @ explained)
    evidence = ((score[free:] - score[:free] @ explained) @ directions) ** 2
    strength, penalties = np.maximum(strength, 0), _CANDIDATE_PENALTIES[:, None]
    likelihood = (evidence / (strength + penalties) - np.log1p(strength / penalties)).sum(axis=1)
    return float(_CANDIDATE_PENALTIES[likelihood.argmax()])


def minimise(
    design: Design, loss: Loss, penalties: Floats, tolerance: float, start: Floats | None = None
) -> Floats:
    """Coefficients of a ridge fit, to within `tolerance` on the chi-squared scale."""
    values, centre = design.values, null_coefficients(design, loss)
    accepted = coefficients = centre if start is None else start
    lowest, hessian = np.inf, None
    for _ in range(_MOST_STEPS):
        here, pull = loss.at(values @ coefficients), penalties * (coefficients - centre)
        objective = here.value + pull @ (coefficients - centre) / 2
        if objective > lowest + tolerance:
            coefficients = (coefficients + accepted) / 2
            continue
        accepted, lowest = coefficients, objective
        gradient = here.gradient @ values + pull
        # The last Hessian is enough to see that little is left to gain, and a new one is most of the cost.
        if hessian is not None and gradient @ (step := np.linalg.solve(hessian, gradient)) < tolerance:
            return coefficients - step
        hessian = weighted_gram(values, here.curvature) + np.diag(penalties)
        coefficients = coefficients - np.linalg.solve(hessian, gradient)
    return accepted


def additive_coefficients(design: Design, risk_set: RiskSet) -> Floats:
    """Lin and Ying's estimate of hazard(t) = baseline(t) + x'b. Over a single interval it is Aalen's."""
    values, lengths = design.values[:, 1:], risk_set.interval_lengths
    at_risk = risk_set.at_risk(np.ones(len(values)))
    means = divide(
        np.array([risk_set.at_risk(column) for column in values.T]).reshape(-1, len(lengths)), at_risk
    )
    information = weighted_gram(values, risk_set.exposure(lengths)) - (means * at_risk * lengths) @ means.T
    score = risk_set.events_by_pattern @ values - means @ risk_set.events_by_interval
    return np.append(0.0, np.linalg.lstsq(information, score, rcond=1e-10)[0])
