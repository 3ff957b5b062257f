"""A shift of a continuous instrument, and two ways to estimate its density ratio f(Z - s | X) / f(Z | X)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.ndimage import gaussian_filter1d

from ..arrays import Flags, Floats, sum_by
from ..data.features import DesignMatrix, mean_and_sd
from ..data.records import Patterns
from ..data.subjects import Exits, SubjectData
from ..learners.learner import Model, StartingPoint
from ..learners.losses import Bernoulli, Gaussian, PairedBernoulli
from .models import Fit, HeldOutFit, Mean, Nuisance, TrainingData

Direction = Literal[1, -1]
UP: Direction = 1
DOWN: Direction = -1


@dataclass(frozen=True)
class Shift:
    """Moves the instrument by `size`, unless that would take it out of its range."""

    size: float
    lowest: float
    highest: float

    @property
    def tolerance(self) -> float:
        """An instrument in steps of 0.1 must not cross an end of its range by rounding error."""
        return 1e-6 * (self.highest - self.lowest)

    def _room(self, instrument: Floats, direction: int) -> Floats:
        return self.highest - instrument if direction > 0 else instrument - self.lowest

    def moves(self, instrument: Floats, direction: Direction) -> Flags:
        """Flag those who are shifted. The others keep their own value."""
        return self._room(instrument, direction) >= self.size - self.tolerance

    def moved(self, instrument: Floats, direction: Direction) -> Floats:
        """Return the instrument after the shift."""
        return np.where(self.moves(instrument, direction), instrument + direction * self.size, instrument)

    def reachable(self, instrument: Floats, direction: Direction) -> Flags:
        """Flag the values at which somebody who is shifted can arrive."""
        return self._room(instrument, -direction) >= self.size - self.tolerance


@dataclass(frozen=True)
class DensityRatioClassifier(Nuisance):
    """Tells shifted rows from observed ones. The odds that a row is shifted are the density ratio.

    The default learner takes two steps. In the initial fit, a few trees on everything give the ratio its
    shape. Splits on the instrument are noisy, above all when the shift is small, so the trees that
    remove confounding come afterwards, and see only the covariates.
    """

    shift: Shift
    direction: Direction

    @property
    def instrument_offsets(self) -> tuple[float, ...]:
        return (0.0, self.direction * self.shift.size)

    def loss(self, patterns: Patterns, exits: Exits, step: int = 0) -> Bernoulli:
        weight = sum_by(exits.pattern, exits.weight, len(patterns))
        observed = np.where(self.shift.reachable(patterns.instrument, self.direction), weight, 0.0)
        shifted = np.where(self.shift.moves(patterns.instrument, self.direction), weight, 0.0)
        kind = PairedBernoulli if step == self.steps - 1 else Bernoulli
        return kind(np.append(np.zeros_like(weight), shifted), np.append(observed, shifted))

    def held_out_fit(self, fits: Sequence[Fit], data: SubjectData) -> HeldOutFit:
        predicted = np.clip(self.predict(fits, self.matrix(data.patterns))[:, 0], 0, 1)
        return HeldOutFit.of_probabilities(self.loss(data.patterns, data.subjects), predicted, crude=0.5)


@dataclass(frozen=True)
class ConditionalDensity(Mean):
    """The instrument's density given covariates: a regression, with normal or kernel-smoothed residuals."""

    kernel: bool

    def fit(self, data: TrainingData, exits: Exits, step: int, start: StartingPoint) -> Fit:
        loss = self.loss(data.subjects.patterns, exits)
        return self._with_density(self.learner.fit(data.matrix, loss, start), data.matrix, loss)

    def calibrate(self, fit: Fit, data: TrainingData, held_out: Exits) -> Fit:
        return self._with_density(fit.model, data.matrix, self.loss(data.subjects.patterns, held_out))

    def _with_density(self, model: Model, matrix: DesignMatrix, loss: Gaussian) -> Fit:
        residual, weight = loss.response - model.predict(matrix), loss.weight
        sd = max(mean_and_sd(residual, weight)[1], 1e-6)
        tables: dict[str, Floats] = {"sd": np.array([sd])}
        if self.kernel:
            bandwidth = 1.06 * sd * weight.sum() ** -0.2  # Silverman's rule
            largest = np.abs(residual[weight > 0]).max() + 4 * bandwidth
            heights, edges = np.histogram(residual, 2048, (-largest, largest), weights=weight)
            smooth = gaussian_filter1d(heights, bandwidth / (edges[1] - edges[0]), mode="constant")
            tables |= {"residuals": (edges[1:] + edges[:-1]) / 2, "density": smooth / smooth.max()}
        return Fit(model, tables)

    def ratio(self, fit: Fit, patterns: Patterns, distance: float) -> Floats:
        """Return f(Z - distance | X) / f(Z | X) for each pattern."""
        residual = self.residual(fit, patterns)
        origin = residual - distance / self.standardise.scale
        if not self.kernel:
            return np.exp(np.minimum((residual**2 - origin**2) / (2 * fit.tables["sd"] ** 2), 30))
        there, here = np.interp([origin, residual], fit.tables["residuals"], fit.tables["density"], 0, 0)
        return there / np.maximum(here, 1e-12)

    def slope(self, fit: Fit, distance: float) -> float:
        """Return the derivative of the ratio's logarithm in the predicted mean, if the density is normal."""
        return float(-distance / self.standardise.scale / fit.tables["sd"][0] ** 2)
