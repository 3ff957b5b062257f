"""Step 2 of the score: contrast the instrument. With m(z) = pi(z) S[t](z, 1) + (1 - pi(z)) S[t](z, 0),

    N(t) = m(up)  - m(down)  + w (D(t) - m(Z))
    Q    = pi(up) - pi(down) + w (A - pi(Z))

and w = rho(up) - rho(down). Each half of a score is so rho D plus a linear combination of regressions, whose
coefficients are worked out here once for every outcome and time.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Flags, Floats, divide
from ..data.shift import Direction, Shift
from ..nuisance.models import ConditionalDensity
from ..nuisance.predictions import Predictions
from ..quantities import WHOLE, Part
from ..settings import Estimator

# A value of the instrument that is regressed on, with its coefficient in the up and the down half.
_Point = tuple[Floats | float, Floats | float, Floats | float]


@dataclass(frozen=True)
class Cell:
    """An instrument and a treatment, and the coefficients of the regression there in the two halves."""

    instrument: Floats | float
    treatment: float
    up: Floats
    down: Floats


@dataclass(frozen=True)
class Contrast:
    """Every array has one entry for each pattern."""

    up: Floats
    down: Floats
    bounded: Flags
    cells: list[Cell]
    treatment: Floats
    whole: Floats  # the score of the whole cohort's size

    def coefficients(self, part: Part) -> tuple[Floats, dict[int, Floats]]:
        """Those of D in a part's score, and of the regression in each cell that enters it."""
        own = (part.up * self.up + part.down * self.down) * (self.treatment == part.treatment)
        cells = enumerate(self.cells)
        return own, {
            at: part.up * cell.up + part.down * cell.down
            for at, cell in cells
            if cell.treatment == part.treatment
        }

    def share(self, part: Part) -> Floats:
        """The score of a part whose outcome is 1."""
        if part == WHOLE:
            return self.whole
        own, cells = self.coefficients(part)
        return sum(cells.values(), own)


@dataclass(frozen=True)
class _Ratio:
    """What reweights the cohort to one in which the instrument was moved."""

    value: Floats
    bounded: Flags


def _ratios(predictions: Predictions, estimator: Estimator) -> tuple[_Ratio, _Ratio]:
    """Up, and down."""
    patterns, shift = predictions.patterns, predictions.plan.shift
    if not estimator.weighted:
        nothing = _Ratio(np.zeros(len(patterns)), np.zeros(len(patterns), bool))
        return nothing, nothing
    if shift and estimator.instrumented:
        return _density_ratio(predictions, shift, 1), _density_ratio(predictions, shift, -1)
    return _inverse_probabilities(predictions, estimator)


def ratio_totals(predictions: Predictions, weight: Floats) -> Floats:
    """For each estimator, the sums of the up ratio, the down ratio and 1, given each pattern's weight."""
    both = (_ratios(predictions, estimator) for estimator in predictions.plan.settings.chosen)
    return np.array([[weight @ up.value, weight @ down.value, weight.sum()] for up, down in both])


def contrast(predictions: Predictions, estimator: Estimator, totals: Floats) -> Contrast:
    """`totals` are the estimator's `ratio_totals` over the whole fold.

    A true ratio averages 1. Scaling it to do so cancels any error common to all of an outcome model's
    predictions, and gives back the weight that bounding took.
    """
    patterns, shift = predictions.patterns, predictions.plan.shift if estimator.instrumented else None
    instrument = _instrument(predictions, estimator)
    up, down = (
        _Ratio(ratio.value * divide(totals[2], total), ratio.bounded)
        for ratio, total in zip(_ratios(predictions, estimator), totals[:2], strict=True)
    )

    points: list[_Point]
    if not estimator.regressed:
        points = []
    elif shift:
        points = [
            (shift.moved(instrument, 1), 1, 0),
            (shift.moved(instrument, -1), 0, 1),
            (instrument, -up.value, -down.value),
        ]
    else:
        points = [(1.0, 1 - up.value, 0), (0.0, 0, 1 - down.value)]

    cells = _cells(predictions, estimator, points)
    return Contrast(
        up.value, down.value, up.bounded | down.bounded, cells, patterns.treatment, np.ones(len(patterns))
    )


def residual_contrast(predictions: Predictions, estimator: Estimator) -> Contrast:
    """For strata: the halves are Z Y - E[Z Y | X] and -((1 - Z) Y - E[(1 - Z) Y | X]).

    Their difference is y = D(t) - E[m(Z) | X], or a = A - E[pi(Z) | X]; with Y = 1, each is r = Z - delta.
    """
    instrument, delta = _instrument(predictions, estimator), _assignment(predictions, estimator)
    cells = _cells(predictions, estimator, [(1.0, -delta, 0), (0.0, 0, 1 - delta)])
    unbounded = np.zeros(len(instrument), bool)
    return Contrast(
        instrument, instrument - 1, unbounded, cells, predictions.patterns.treatment, instrument - delta
    )


def _instrument(predictions: Predictions, estimator: Estimator) -> Floats:
    return predictions.patterns.instrument if estimator.instrumented else predictions.patterns.treatment


def _assignment(predictions: Predictions, estimator: Estimator) -> Floats:
    """delta, as it is known or fitted."""
    settings = predictions.plan.settings
    if (name := estimator.nuisance("instrument")) in predictions:
        return predictions.probability(name)
    if settings.probability_column is None:
        return np.full(len(predictions.patterns), settings.instrument_probability)
    return predictions.patterns.covariates[settings.probability_column]


def _cells(predictions: Predictions, estimator: Estimator, points: list[_Point]) -> list[Cell]:
    cells = []
    for value, in_up, in_down in points:
        uptake = _uptake(predictions, estimator, value)
        shares = {1.0: uptake, 0.0: 1 - uptake}
        cells += [
            Cell(value, taken, in_up * share, in_down * share)
            for taken, share in shares.items()
            if share.any()
        ]
    return cells


def _uptake(predictions: Predictions, estimator: Estimator, instrument: Floats | float) -> Floats:
    common = None
    if isinstance(instrument, float):
        common = predictions.plan.uptake[instrument] if estimator.instrumented else instrument
    if common is None:
        return predictions.probability("treatment", instrument)
    return np.full(len(predictions.patterns), common)


def _inverse_probabilities(predictions: Predictions, estimator: Estimator) -> tuple[_Ratio, _Ratio]:
    """rho(up) = Z / delta and rho(down) = (1 - Z) / (1 - delta). A known probability is never bounded."""
    plan, name = predictions.plan, estimator.nuisance("instrument")
    instrument, delta = _instrument(predictions, estimator), _assignment(predictions, estimator)
    average = plan.averages[name]

    def inverse(in_arm: Floats, probability: Floats, share: float) -> _Ratio:
        floor = plan.floor(share) if name in predictions else 0.0
        return _Ratio(in_arm / np.maximum(probability, floor), (in_arm == 1) & (probability < floor))

    return inverse(instrument, delta, average), inverse(1 - instrument, 1 - delta, 1 - average)


def _density_ratio(predictions: Predictions, shift: Shift, direction: Direction) -> _Ratio:
    """rho(s) = f(Z - s | X) / f(Z | X) 1{Z - s is in range} + 1{Z + s is not}."""
    plan, patterns = predictions.plan, predictions.patterns
    density = plan.nuisances.get("density")
    if isinstance(density, ConditionalDensity):
        ratio = density.ratio(predictions.fits["density"][0], patterns, direction * shift.size)
    else:
        shifted = predictions.probability("shift_up" if direction > 0 else "shift_down")
        ratio = shifted / np.maximum(1 - shifted, 1e-12)
    ratio = ratio * shift.reachable(patterns.instrument, direction)
    largest = 1 / plan.floor(0.5)  # as for an evenly split binary instrument
    return _Ratio(np.minimum(ratio, largest) + ~shift.moves(patterns.instrument, direction), ratio > largest)
