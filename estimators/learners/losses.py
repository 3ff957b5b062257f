"""What the learners minimise. A loss holds the training data of one fit, with one row for each pattern."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Literal, NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.special import logit

from ..arrays import Floats, Ints, divide, sum_by
from ..data.at_risk import at_risk

Link = Literal["logit", "log", "identity"]
# Keeps exp() finite when a held-out covariate is far outside the training range.
_LARGEST_LINEAR_PREDICTOR = 30.0
_LEAST_DISPERSION = 1e-6


def inverse_link(link: Link, eta: Floats) -> Floats:
    """Turn a linear predictor into a probability, a relative rate or a mean."""
    if link == "identity":
        return eta
    value = np.clip(eta, -_LARGEST_LINEAR_PREDICTOR, _LARGEST_LINEAR_PREDICTOR)
    np.exp(value, out=value)
    return np.divide(value, value + 1, out=value) if link == "logit" else value


def apply_link(link: Link, predicted: Floats) -> Floats:
    """Turn a probability or a mean into a linear predictor. A learner may predict exactly 0 or 1."""
    return logit(np.clip(predicted, 1e-6, 1 - 1e-6)) if link == "logit" else predicted


@dataclass(frozen=True)
class Derivatives:
    """A loss, and its first two derivatives with respect to each row's linear predictor."""

    value: float
    gradient: Floats
    curvature: Floats


class Residuals(NamedTuple):
    """What a model leaves unexplained in each row."""

    gradient: Floats  # the expected outcome less the observed one
    curvature: Floats
    dispersion: float = 1.0  # the variance of the summed gradient, over the summed curvature

    @classmethod
    def of(cls, derivatives: Derivatives, variance: float) -> "Residuals":
        """`variance` is the one that the summed gradient really has."""
        dispersion = float(divide(variance, derivatives.curvature.sum()))
        return cls(derivatives.gradient, derivatives.curvature, max(dispersion, _LEAST_DISPERSION))

    def for_trees(self) -> tuple[Floats, Floats]:
        """Return the quasi-likelihood's gradient for each row, and its variance."""
        return self.gradient / self.dispersion, self.curvature / self.dispersion


class Loss(ABC):
    """A negative log-likelihood, so that its gains are on the chi-squared scale."""

    link: ClassVar[Link]
    trees_see_terms: ClassVar[bool] = True  # the instrument and the treatment, besides the covariates

    @abstractmethod
    def is_informative(self) -> bool:
        """Say whether there is anything to learn from."""

    def null_linear_predictor(self) -> float:
        return 0.0

    @abstractmethod
    def at(self, eta: Floats) -> Derivatives:
        """Return the loss and its derivatives, given each row's linear predictor."""

    def residuals(self, eta: Floats) -> Residuals:
        derivatives = self.at(eta)
        return Residuals(derivatives.gradient, derivatives.curvature)

    def for_trees(self, eta: Floats) -> tuple[Floats, Floats]:
        """Return the gradient for each row, and its variance."""
        return self.residuals(eta).for_trees()

    def absorbed_information(self, values: Floats | csr_array, curvature: Floats) -> Floats | float:
        """Return how far the `curvature` overstates the information about the columns of `values`."""
        return 0.0

    @abstractmethod
    def totals(self) -> tuple[Floats, Floats]:
        """Return each pattern's summed outcome and its exposure, whose ratio a regression would predict."""


@dataclass(frozen=True)
class Bernoulli(Loss):
    successes: Floats
    trials: Floats
    link: ClassVar[Link] = "logit"

    def is_informative(self) -> bool:
        return bool(self.trials.any())

    def null_linear_predictor(self) -> float:
        return float(logit((self.successes.sum() + 0.5) / (self.trials.sum() + 1)))

    def at(self, eta: Floats) -> Derivatives:
        probability = inverse_link("logit", eta)
        expected, rest = self.trials * probability, 1 - probability
        value = -(self.trials @ np.log(rest)) - self.successes @ eta
        return Derivatives(float(value), expected - self.successes, expected * rest)

    def residuals(self, eta: Floats) -> Residuals:
        """This skips the value of the loss, whose logarithms would be most of the cost."""
        probability = inverse_link("logit", eta)
        expected = self.trials * probability
        return Residuals(expected - self.successes, expected * (1 - probability))

    def totals(self) -> tuple[Floats, Floats]:
        return self.successes, self.trials


@dataclass(frozen=True)
class PairedBernoulli(Bernoulli):
    """A pattern has a row in each half: a failure as it is, and a success with its instrument shifted.

    Trees on the covariates alone keep the two together. Their gradients then nearly cancel, and the sum
    varies much less than the curvature says.
    """

    trees_see_terms: ClassVar[bool] = False

    def residuals(self, eta: Floats) -> Residuals:
        derivatives = self.at(eta)
        of_pairs = derivatives.gradient.reshape(2, -1).sum(axis=0)
        subjects = self.trials.reshape(2, -1).max(axis=0)
        return Residuals.of(derivatives, divide(of_pairs**2, subjects).sum())


@dataclass(frozen=True)
class Gaussian(Loss):
    """Squared error of a response that has been scaled to unit variance."""

    response: Floats
    weight: Floats
    link: ClassVar[Link] = "identity"

    def is_informative(self) -> bool:
        return bool(self.weight.any())

    def at(self, eta: Floats) -> Derivatives:
        error = eta - self.response
        return Derivatives(float(self.weight @ error**2 / 2), self.weight * error, self.weight)

    def residuals(self, eta: Floats) -> Residuals:
        derivatives = self.at(eta)
        return Residuals.of(derivatives, 2 * derivatives.value)

    def totals(self) -> tuple[Floats, Floats]:
        return self.weight * self.response, self.weight


class SamplingVariance(NamedTuple):
    """If E events are expected in a sampled risk set, a gradient's variance is linear E + quadratic E^2."""

    linear: float = 1.0
    quadratic: Floats | float = 0.0


_NOT_SAMPLED = SamplingVariance()


@dataclass(frozen=True)
class RiskSet(Loss):
    """Cox's partial likelihood over one block of time, with Breslow's baseline.

    The hazard in interval k is baseline[k] times the pattern's relative rate. A pattern is one row however
    many intervals the block has, so a finer grid costs nothing.
    """

    # Those who leave the risk set within the block, and the last of its intervals in which they are at risk.
    pattern: Ints
    last_interval: Ints
    weight: Floats
    event_weight: Floats  # their weight if they leave by the event, and otherwise 0
    # By pattern, those who outlast the block.
    staying: Floats
    events_by_pattern: Floats
    events_by_interval: Floats
    interval_lengths: Floats
    sampling_variance: SamplingVariance = _NOT_SAMPLED
    # With delayed entry, each pattern's first interval at risk. It may be one past the last of the block.
    first_interval: Ints | None = None
    link: ClassVar[Link] = "log"

    def at_risk(self, values: Floats) -> Floats:
        """Return for each interval the sum of a pattern's value over the subjects at risk."""
        leaving = sum_by(self.last_interval, self.weight * values[self.pattern], len(self.interval_lengths))
        if self.first_interval is None:
            return at_risk(leaving) + self.staying @ values
        entering = sum_by(self.first_interval, self._ever_at_risk * values, len(leaving) + 1)
        # The subtraction of those yet to enter may leave a rounding error below zero.
        return np.maximum(at_risk(leaving, entering) + self.staying @ values, 0)

    @cached_property
    def _ever_at_risk(self) -> Floats:
        return sum_by(self.pattern, self.weight, len(self.staying)) + self.staying

    def exposure(self, values: Floats) -> Floats:
        """Return for each pattern the sum of an interval's value over its subjects' intervals at risk."""
        total = np.cumsum(values)
        leaving = sum_by(self.pattern, self.weight * total[self.last_interval], len(self.staying))
        exposure: Floats = leaving + self.staying * total[-1]
        if self.first_interval is None:
            return exposure
        return exposure - self._ever_at_risk * np.append(0.0, total)[self.first_interval]

    def baseline(self, rate: Floats | None = None) -> Floats:
        """Return Breslow's baseline hazard in each interval. With no `rate`, it is the crude hazard."""
        return divide(
            self.events_by_interval, self.at_risk(np.ones_like(self.staying) if rate is None else rate)
        )

    def is_informative(self) -> bool:
        return bool(self.events_by_interval.any())

    def at(self, eta: Floats) -> Derivatives:
        rate = inverse_link("log", eta)
        baseline = self.baseline(rate)
        expected = rate * self.exposure(baseline)
        seen = baseline > 0
        value = -self.events_by_pattern @ eta - self.events_by_interval[seen] @ np.log(baseline[seen])
        # The curvature holds the baseline fixed. That overstates it, which only makes steps safer.
        return Derivatives(float(value), expected - self.events_by_pattern, expected)

    def for_trees(self, eta: Floats) -> tuple[Floats, Floats]:
        """A sampled control at high risk has a large gradient, which must not be taken for signal."""
        gradient, expected = super().for_trees(eta)
        linear, quadratic = self.sampling_variance
        return gradient, expected * (linear + quadratic * expected)

    def totals(self) -> tuple[Floats, Floats]:
        return self.events_by_pattern, self.exposure(self.baseline())
