"""The default learner's linear stage: which covariates matter, how far to shrink them, and where they bend.

Each penalty is the one that makes the data likeliest. One penalty for all would shrink the few covariates
that matter as hard as the many that do not, and leave part of their confounding in.
"""

import math
from collections.abc import Collection

import numpy as np

from ..arrays import Flags, Floats, Ints, divide, sum_by
from ..compiling import compiled
from ..data.features import Design
from .losses import Derivatives, Loss, RiskSet
from .newton import minimise, weighted_gram

_CANDIDATE_PENALTIES = np.logspace(0, 8, 33)
# On the instrument and treatment: enough to hold a cell of a few subjects, too little to matter for others.
_DESIGN_PENALTY = 0.2
# The deviance that a group of coefficients must gain, as Akaike's rule asks of one parameter.
_WORTH_FITTING = 2.0
# Among so few columns, there is too little to gain by choosing.
FEW_COLUMNS = 8


class _Quadratic:
    """A loss near one point, as a function of the columns that have not yet been let into the model."""

    def __init__(self, design: Design, here: Derivatives) -> None:
        self.score = here.gradient @ design.matrix
        self.information = weighted_gram(design.matrix, here.curvature)
        self.waiting = np.ones(design.width, bool)

    def admit(self, columns: Flags, penalty: float) -> None:
        held = self.information[np.ix_(columns, columns)] + penalty * np.eye(columns.sum())
        explained = np.linalg.solve(held, self.information[columns])
        self.score = self.score - self.score[columns] @ explained
        self.information = self.information - self.information[:, columns] @ explained
        self.waiting &= ~columns

    def likeliest_penalty(self, columns: Flags) -> tuple[float, float]:
        strength, directions = np.linalg.eigh(self.information[np.ix_(columns, columns)])
        return likeliest_penalty(self.score[columns] @ directions, strength)

    def standing_out(self) -> Flags:
        """Forward selection of the columns that gain more than the best of so many would by chance."""
        score, information = self.score.copy(), self.information.copy()
        chosen, by_chance = np.zeros_like(self.waiting), 2 * math.log(max(self.waiting.sum(), 2))
        while True:
            spread = information.diagonal() + 1
            gain = score**2 / spread * (self.waiting & ~chosen)
            if gain[best := gain.argmax()] <= by_chance:
                return chosen
            chosen[best], explained = True, information[best] / spread[best]
            score -= score[best] * explained
            information -= np.outer(information[best], explained)


def likeliest_penalty(score: Floats, strength: Floats) -> tuple[float, float]:
    """For independent coefficients: the ridge penalty, and the deviance that it gains over no effect."""
    strength, penalties = np.maximum(strength, 0), _CANDIDATE_PENALTIES[:, None]
    gain = (score**2 / (strength + penalties) - np.log1p(strength / penalties)).sum(axis=1)
    return float(_CANDIDATE_PENALTIES[gain.argmax()]), float(gain.max())


def _at_the_start(design: Design, loss: Loss, offset: Floats | float, free: int) -> _Quadratic:
    near = _Quadratic(design, loss.at(np.full(len(design.values), loss.null_margin()) + offset))
    near.admit(np.arange(design.width) < free, _DESIGN_PENALTY)
    return near


def covariates_that_matter(design: Design, loss: Loss) -> set[int]:
    features = design.features
    chosen = _at_the_start(design, loss, 0.0, features.free).standing_out()[features.free :]
    return {column.covariate for column, matters in zip(features.columns, chosen, strict=True) if matters}


def tuned_fit(
    design: Design, loss: Loss, tolerance: float, matter: Collection[int] = (), trunk: Floats | None = None
) -> tuple[Floats, Floats]:
    """Coefficients and their penalties. Covariates that `matter` to another model are kept in this one.

    Given a `trunk`, the margin of a fit over all of follow-up, it fits only departures that the data ask for.
    """
    features, offset = design.features, 0.0 if trunk is None else trunk
    free = features.free if trunk is None else 1
    near, penalties = _at_the_start(design, loss, offset, free), np.full(design.size, np.inf)
    penalties[:free] = _DESIGN_PENALTY

    def consider(columns: Flags, least_gain: float) -> None:
        if columns.any():
            penalty, gain = near.likeliest_penalty(columns)
            if gain > least_gain:
                penalties[: design.width][columns] = penalty
                near.admit(columns, penalty)
            near.waiting &= ~columns

    consider(near.waiting & (np.arange(design.width) < features.free), 0.0)
    kept = near.waiting.copy()
    if len(features.columns) > FEW_COLUMNS:
        kept[features.free :] = [column.covariate in matter for column in features.columns]
        kept |= near.standing_out()
    consider(kept, 0.0 if trunk is None else _WORTH_FITTING)
    consider(near.waiting.copy(), _WORTH_FITTING)
    coefficients = minimise(design, loss, penalties, tolerance, offset=offset)

    straight = np.count_nonzero(np.isfinite(penalties))
    here = loss.at(design.margin(coefficients) + offset)
    _let_bend(design, here, kept, penalties)
    for levels, codes in zip(design.levels, design.codes, strict=True):
        score, strength = (
            sum_by(codes, each, levels.stop - levels.start) for each in (here.gradient, here.curvature)
        )
        penalty, gain = likeliest_penalty(score[strength > 0], strength[strength > 0])
        if gain > _WORTH_FITTING:
            penalties[levels] = penalty
    if np.count_nonzero(np.isfinite(penalties)) > straight:
        coefficients = minimise(design, loss, penalties, tolerance, coefficients, offset)
    return coefficients, penalties


def _let_bend(design: Design, here: Derivatives, kept: Flags, penalties: Floats) -> None:
    """Give a penalty to the hinges of each number that gains from them, over and above its line."""
    knots = design.features.knots
    bendable = np.flatnonzero(~np.isnan(knots[:, 0]))
    if not len(bendable):
        return
    score, information = _hinge_sums(design.values.T, bendable, knots, here.gradient, here.curvature)
    explained = np.linalg.solve(information[:, :2, :2] + 1e-6 * np.eye(2), information[:, :2, 2:])
    score = score[:, 2:] - (score[:, None, :2] @ explained)[:, 0]
    strength, directions = np.linalg.eigh(information[:, 2:, 2:] - information[:, 2:, :2] @ explained)
    score = (score[:, None] @ directions)[:, 0]
    least_gain = _WORTH_FITTING + ~kept[bendable] * 2 * math.log(len(bendable))
    # No penalty gains more than the hinges would with none.
    for place in np.flatnonzero((score**2 / (np.maximum(strength, 0) + 1)).sum(axis=1) > least_gain):
        penalty, gain = likeliest_penalty(score[place], strength[place])
        if gain > least_gain[place]:
            column = bendable[place]
            penalties[design.hinges(column)] = penalty
            penalties[column] = min(penalties[column], penalty)


@compiled
def _hinge_sums(
    columns: Floats, bendable: Ints, knots: Floats, gradient: Floats, curvature: Floats
) -> tuple[Floats, Floats]:
    """For each number, the score and information of 1, the number and its hinges, from sums between knots."""
    size = 2 + knots.shape[1]
    score, information = np.zeros((len(bendable), size)), np.zeros((len(bendable), size, size))
    for place, column in enumerate(bendable):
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
            pull, moment, weight, first, second = sums[span]
            for one in range(span + 2):
                score[place, one] += level[one] * pull + slope[one] * moment
                for other in range(span + 2):
                    mixed = level[one] * slope[other] + slope[one] * level[other]
                    information[place, one, other] += (
                        level[one] * level[other] * weight
                        + mixed * first
                        + slope[one] * slope[other] * second
                    )
    return score, information


def additive_coefficients(values: Floats, risk_set: RiskSet) -> Floats:
    """Lin and Ying's estimate of hazard(t) = baseline(t) + x'b. Over a single interval it is Aalen's."""
    values, lengths = values[:, 1:], risk_set.interval_lengths
    at_risk = risk_set.at_risk(np.ones(len(values)))
    means = divide(
        np.array([risk_set.at_risk(column) for column in values.T]).reshape(-1, len(lengths)), at_risk
    )
    information = weighted_gram(values, risk_set.exposure(lengths)) - (means * at_risk * lengths) @ means.T
    score = risk_set.events_by_pattern @ values - means @ risk_set.events_by_interval
    return np.append(0.0, np.linalg.lstsq(information, score, rcond=1e-10)[0])
