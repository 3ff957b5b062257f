"""What is common to the designs that reweight the cohort to one in which the instrument was set or moved."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ..arrays import Flags, Floats, divide
from ..nuisance.predictions import Predictions
from ..score.contrast import Contrast, RegressionPoint, regression_terms
from ..score.held_out import HeldOut
from ..score.scorer import Components
from ..settings import Estimator
from .base import Design


class InstrumentWeight(NamedTuple):
    """The weight rho for one half of the contrast, for each pattern."""

    value: Floats
    is_bounded: Flags


@dataclass(frozen=True)
class WeightTotals:
    """Weighted sums over subjects of rho(up), of rho(down) and of 1."""

    up: float
    down: float
    subjects: float


class WeightingDesign(Design):
    """A design whose score is augmented inverse probability weighting (AIPW) on the instrument."""

    @abstractmethod
    def instrument_weights(self, held_out: HeldOut) -> tuple[InstrumentWeight, InstrumentWeight]:
        """Return rho(up) and rho(down), bounded but not yet normalised."""

    @abstractmethod
    def regression_points(self, instrument: Floats, up: Floats, down: Floats) -> list[RegressionPoint]:
        """Return the terms in m(z) of both halves of the score, given rho(up) and rho(down)."""

    @abstractmethod
    def treatment_probability(self, predictions: Predictions, instrument: Floats | float) -> Floats:
        """Return pi(z) for each pattern."""

    def weight_totals(self, held_out: HeldOut) -> WeightTotals:
        weight, (up, down) = held_out.data.pattern_weights, self.instrument_weights(held_out)
        return WeightTotals(float(weight @ up.value), float(weight @ down.value), weight.sum())

    def first_pass(
        self, held_out: HeldOut, estimator: Estimator, components: Components
    ) -> WeightTotals | None:
        return self.weight_totals(held_out) if estimator.uses_weighting else None

    def contrast(self, held_out: HeldOut, estimator: Estimator, first_pass: WeightTotals) -> Contrast:
        """The weights are normalised to average 1 in each fold, as Hajek's are.

        That cancels any constant error in the outcome model, and gives back the weight that bounding took.
        """
        patterns = held_out.data.patterns
        up = down = np.zeros(len(patterns))
        is_bounded = np.zeros(len(patterns), bool)
        if estimator.uses_weighting:
            raw_up, raw_down = self.instrument_weights(held_out)
            up = raw_up.value * divide(first_pass.subjects, first_pass.up)
            down = raw_down.value * divide(first_pass.subjects, first_pass.down)
            is_bounded = raw_up.is_bounded | raw_down.is_bounded
        points = self.regression_points(patterns.instrument, up, down) if estimator.uses_regression else []
        terms = regression_terms(points, partial(self.treatment_probability, held_out.predictions))
        return Contrast(up, down, terms, patterns.treatment, np.ones(len(patterns)), is_bounded)
