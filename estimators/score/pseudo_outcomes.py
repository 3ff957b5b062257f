"""Step 1 of the score: the pseudo-outcome D(t), which has the mean that the outcome would have uncensored.

It is inverse probability of censoring weighting (IPCW), augmented by the outcome model. `formulas` has the
plain form, and this is the fast one.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints
from ..compiling import compiled
from ..data.records import CENSORED, EVENT
from ..nuisance.predictions import Hazards
from .curves import AREA, INCIDENCE, OUTCOMES, SURVIVAL, TimeAxis, copy_reported, fill_curves, fill_uncensored

# The one cell of these hazards holds each pattern's own instrument and treatment.
OBSERVED_CELL = 0


class OutcomeModels(NamedTuple):
    """One estimator's predictions of the outcome and of censoring."""

    event: Hazards
    competing: Hazards
    censoring: Hazards
    censoring_correction: Floats  # by pattern, to the logarithm of the hazard
    uncensored_floor: Floats  # the least that G[k - 1] may be, by interval
    observation_weight: Floats  # 1 / omega, by pattern, bounded and corrected
    ignorable: bool
    uses_regression: bool


class PseudoOutcomes(NamedTuple):
    """Every subject's D(t), stored without an array of subjects x times.

    Before the subject's exit it is `while_at_risk`, which is the same for the whole pattern. From then on
    nothing new is learnt about the subject, and it is `offset + scale * curves`.
    """

    while_at_risk: Floats  # outcomes x patterns x times
    curves: Floats  # outcomes x patterns x times
    times_before_exit: Ints  # by subject
    scale: Floats  # by subject
    offset: Floats  # outcomes x subjects
    curves_at_exit: Floats  # outcomes x subjects


def written_out(outcomes: PseudoOutcomes, outcome: int, pattern: Ints, first_subject: int) -> Floats:
    """Return D as subjects x times, for the subjects from `first_subject` on, given each one's `pattern`."""
    subjects = slice(first_subject, first_subject + len(pattern))
    curves = outcomes.curves[outcome, pattern]
    after_exit = outcomes.offset[outcome, subjects, None] + outcomes.scale[subjects, None] * curves
    is_at_risk = np.arange(curves.shape[1]) < outcomes.times_before_exit[subjects, None]
    return np.where(is_at_risk, outcomes.while_at_risk[outcome, pattern], after_exit)


@compiled
def invert_uncensored(uncensored: Floats, floor: Floats, correction: float) -> None:
    """Turn G into the weight 1 / G, which takes the `correction` of the hazard to first order.

    1 - G stands for the cumulative hazard, which would put the most noise on the largest weights.
    """
    for interval in range(len(uncensored)):
        bounded = max(uncensored[interval], floor[interval])
        uncensored[interval] = (1 + correction * (1 - bounded)) / bounded


@compiled
def _ignorable(curves: Floats, weights: Floats, competing: bool, while_at_risk: Floats) -> None:
    """Fill in D for a subject who stays at risk, so that the martingale dM[k] = dN[k] - J[k] h[k] is -h[k].

    The sums in `formulas` solve these recursions, for survival and for the cumulative incidence:

        D(k) = (1 - h[k]) D(k - 1) - dM[k] / G[k-1]
        D1(k) = D1(k - 1) + h1[k] D(k - 1) + dM1[k] / G[k-1]
    """
    last_survival, last_incidence, of_survival, of_incidence = 1.0, 0.0, 1.0, 0.0
    for interval in range(len(weights)):
        ipcw, survival = weights[interval], curves[SURVIVAL, interval]
        if competing:
            hazard_of_interest = (curves[INCIDENCE, interval] - last_incidence) / last_survival
            of_incidence += hazard_of_interest * (of_survival - ipcw)
            while_at_risk[INCIDENCE, interval], last_incidence = of_incidence, curves[INCIDENCE, interval]
        surviving = survival / last_survival
        of_survival = surviving * of_survival + (1 - surviving) * ipcw
        while_at_risk[SURVIVAL, interval], last_survival = of_survival, survival


@compiled
def _nonignorable(curves: Floats, weight: float, while_at_risk: Floats) -> None:
    """Fill in D(t) = mu[t] + R (1{T > t} - mu[t]) / omega, for a subject whose event is seen after t."""
    for interval in range(curves.shape[1]):
        mu = curves[SURVIVAL, interval]
        while_at_risk[SURVIVAL, interval] = mu + (1 - mu) * weight


@compiled
def _fill_area(step_length: Floats, step_after: Floats, while_at_risk: Floats) -> None:
    """Fill in the area under the survival's D, which gives the restricted mean."""
    area = 0.0
    for interval in range(len(step_length)):
        area += while_at_risk[SURVIVAL, interval] * step_length[interval]
        while_at_risk[AREA, interval] = area - while_at_risk[SURVIVAL, interval] * step_after[interval]


@compiled
def pseudo_outcomes(
    models: OutcomeModels, axis: TimeAxis, first: int, starts: Ints, exit_interval: Ints, status: Ints
) -> PseudoOutcomes:
    """Return D for the patterns from `first` on. `starts` has the bounds of their subjects' rows."""
    intervals, patterns, subjects = len(axis.step_length), len(starts) - 1, starts[-1] - starts[0]
    shape = (axis.outcomes, patterns, len(axis.reported))
    result = PseudoOutcomes(
        np.empty(shape),
        np.empty(shape),
        np.empty(subjects, np.int64),
        np.ones(subjects),
        np.zeros((OUTCOMES, subjects)),
        np.ones((OUTCOMES, subjects)),
    )
    curves, at_risk = np.zeros((OUTCOMES, intervals)), np.empty((OUTCOMES, intervals))
    ipcw = np.empty(intervals)
    times_before = np.searchsorted(axis.reported, np.arange(intervals + 1))
    # Handing `models` to a helper would double the time, as Numba counts a reference to each of its arrays.
    for index in range(patterns):
        pattern = first + index
        if models.uses_regression:
            fill_curves(models.event, models.competing, OBSERVED_CELL, pattern, axis, curves)
        if models.ignorable:
            fill_uncensored(models.censoring, pattern, ipcw)
            invert_uncensored(ipcw, models.uncensored_floor, models.censoring_correction[pattern])
            _ignorable(curves, ipcw, axis.outcomes > INCIDENCE, at_risk)
        else:
            _nonignorable(curves, models.observation_weight[pattern], at_risk)
        _fill_area(axis.step_length, axis.step_after, at_risk)
        copy_reported(at_risk, axis, index, result.while_at_risk)
        copy_reported(curves, axis, index, result.curves)

        for row in range(starts[index], starts[index + 1]):
            subject, last, scale = row - starts[0], min(exit_interval[row], intervals), 1.0
            if not models.ignorable and status[row] == EVENT:
                scale = 1 - models.observation_weight[pattern]
            elif not models.ignorable:
                # D is mu throughout, as if the subject had left at once.
                last = 0
            elif last < intervals:
                jump = 0.0 if status[row] == CENSORED else ipcw[last]
                scale = (at_risk[SURVIVAL, last] - jump) / curves[SURVIVAL, last]
                result.curves_at_exit[SURVIVAL, subject] = curves[SURVIVAL, last]
                if axis.outcomes > INCIDENCE:
                    result.curves_at_exit[INCIDENCE, subject] = curves[INCIDENCE, last]
                    at_exit = at_risk[INCIDENCE, last] + (jump if status[row] == EVENT else 0.0)
                    result.offset[INCIDENCE, subject] = at_exit - scale * curves[INCIDENCE, last]
            if last > 0:
                survival_gap = at_risk[SURVIVAL, last - 1] - scale * curves[SURVIVAL, last - 1]
                area_gap = at_risk[AREA, last - 1] - scale * curves[AREA, last - 1]
                result.offset[AREA, subject] = area_gap + survival_gap * axis.step_after[last - 1]
            result.times_before_exit[subject], result.scale[subject] = times_before[last], scale
    return result
