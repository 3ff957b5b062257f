"""Losses that compare subjects only within their stratum, for the model of the instrument.

A model that does not see the stratum would learn how the instrument varies with a covariate between strata.
Taking the strata's means from its residuals afterwards does not remove that slope, and so leaves a bias.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from ..arrays import Floats, Ints, divide, sum_by
from .losses import Bernoulli, Derivatives, Gaussian, Loss, Residuals, inverse_link


@dataclass(frozen=True, kw_only=True)
class _WithinStrata(Loss):
    """The squares of the residuals about their stratum's mean. Their overall mean fixes the constant."""

    stratum: Ints  # by pattern, and -1 if it is not known

    @cached_property
    def _outcome_and_weight(self) -> tuple[Floats, Floats]:
        outcome, weight = self.totals()
        return divide(outcome, weight), weight * (self.stratum >= 0)

    def _in_own_stratum(self, values: Floats) -> Floats:
        """Return for each pattern the weighted total over its stratum."""
        return sum_by(self.stratum + 1, self._outcome_and_weight[1] * values, 0)[self.stratum + 1]

    @cached_property
    def _stratum_weight(self) -> Floats:
        return self._in_own_stratum(np.ones(len(self.stratum)))

    def _centred(self, values: Floats) -> Floats:
        return values - divide(self._in_own_stratum(values), self._stratum_weight)

    @cached_property
    def _share_of_others(self) -> Floats:
        """The share of a pattern's variance that centring leaves."""
        return 1 - divide(self._outcome_and_weight[1], self._stratum_weight)

    @cached_property
    def _variance(self) -> float:
        outcome, weight = self._outcome_and_weight
        variance = divide(weight @ self._centred(outcome) ** 2, weight @ self._share_of_others)
        return float(variance) if variance > 1e-9 else 1.0

    def at(self, eta: Floats) -> Derivatives:
        """The curvature ignores the centring. That overstates it, which only makes steps safer."""
        (outcome, weight), mean = self._outcome_and_weight, inverse_link(self.link, eta)
        slope = mean * (1 - mean) if self.link == "logit" else 1.0
        error = self._centred(mean - outcome) + divide(weight @ (mean - outcome), weight.sum())
        precision = weight / self._variance
        return Derivatives(float(precision @ error**2 / 2), precision * slope * error, precision * slope**2)

    def residuals(self, eta: Floats) -> Residuals:
        derivatives, share = self.at(eta), self._share_of_others
        return Residuals(derivatives.gradient * (share > 0), derivatives.curvature * share)

    def absorbed_information(self, values: Floats | csr_array, curvature: Floats) -> Floats:
        """That is the information between the strata, apart from that about the constant."""
        by_stratum = csr_array((curvature, (self.stratum + 1, np.arange(len(curvature)))))
        sums, sizes = csr_array(by_stratum @ values).toarray(), by_stratum.sum(axis=1)
        overall = sums.sum(axis=0)
        return sums.T @ divide(sums, sizes[:, None]) - divide(np.outer(overall, overall), sizes.sum())


@dataclass(frozen=True, kw_only=True)
class BernoulliWithinStrata(_WithinStrata, Bernoulli):
    pass


@dataclass(frozen=True, kw_only=True)
class GaussianWithinStrata(_WithinStrata, Gaussian):
    pass
