"""Effect modification: how the effect differs between subgroups, and along a numeric covariate."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from ..arrays import Flags, Floats, divide
from ..notes import Note
from ..sums.moments import Moments
from .effects import EstimateKey
from .intervals import Estimate, wald_test


@dataclass(frozen=True)
class Subgroups:
    """The headline effects of the subgroups, with their covariance at each time."""

    keys: list[EstimateKey]
    values: Floats  # times x subgroups
    covariance: Floats  # times x subgroups x subgroups

    @classmethod
    def of(cls, estimates: Mapping[EstimateKey, Estimate], clustered: bool) -> "Subgroups":
        errors = np.column_stack([estimate.se for estimate in estimates.values()])
        correlation = np.tile(np.eye(len(estimates)), (len(errors), 1, 1))
        # Subgroups are independent, unless a cluster spans them.
        if clustered:
            influences = [estimate.bucket_influence() for estimate in estimates.values()]
            scaled = [divide(influence, np.sqrt((influence**2).sum(axis=0))) for influence in influences]
            for one, other in combinations(range(len(scaled)), 2):
                between = (scaled[one] * scaled[other]).sum(axis=0)
                correlation[:, one, other] = correlation[:, other, one] = between
        values = np.column_stack([estimate.value for estimate in estimates.values()])
        return cls(list(estimates), values, correlation * errors[:, :, None] * errors[:, None, :])

    def difference(self, group: EstimateKey, reference: EstimateKey) -> tuple[Floats, Floats]:
        """Return the difference between two subgroups at each time, and its standard error."""
        one, other, covariance = self.keys.index(group), self.keys.index(reference), self.covariance
        variance = covariance[:, one, one] + covariance[:, other, other] - 2 * covariance[:, one, other]
        return self.values[:, one] - self.values[:, other], np.sqrt(np.maximum(variance, 0))

    def test(self, usable: Flags, freedom: float) -> dict[str, np.ndarray]:
        """Return the table's columns for Wald's test that the `usable` (times x subgroups) are equal."""
        statistic, p_value, compared = np.full((3, len(usable)), np.nan)
        variances = np.diagonal(self.covariance, axis1=1, axis2=2)
        for time, kept in enumerate(usable & np.isfinite(self.values) & (variances > 1e-20)):
            if kept.sum() > 1:
                contrasts, compared[time] = np.diff(np.eye(kept.sum()), axis=0), kept.sum()
                covariance = contrasts @ self.covariance[time][np.ix_(kept, kept)] @ contrasts.T
                statistic[time], p_value[time] = wald_test(
                    contrasts @ self.values[time, kept], covariance, freedom
                )
        notes = np.where(np.isnan(compared), Note.TOO_FEW_SUBGROUPS, Note.WALD_TEST)
        return {"estimate": statistic, "p_value": p_value, "compared": compared, "note_code": notes}


@dataclass(frozen=True)
class EffectCurve:
    """The beta that solves sum b(V) (N - Q b(V)'beta) = 0 at each time, and its sandwich covariance."""

    coefficients: Floats  # times x basis functions
    covariance: Floats  # times x basis functions x basis functions

    @classmethod
    def of(cls, moments: Moments, basis_size: int, functions: int) -> "EffectCurve":
        """Solve with the first so many `functions` of the basis, given the moments of `ModifierSums`."""
        outer = basis_size + np.arange(basis_size**2).reshape(basis_size, basis_size)[:functions, :functions]
        slopes = moments.totals[outer].transpose(2, 0, 1)
        # Until somebody has been moved to take the treatment, there is no effect to estimate.
        is_known = np.abs(slopes[:, :1, :1]) > 1e-12 * moments.units
        bread = np.where(is_known, np.linalg.pinv(slopes), np.nan)
        coefficients = (bread @ moments.totals[:functions].T[:, :, None])[:, :, 0]
        # Each estimating equation is a linear combination of the scores that were summed.
        equations = np.zeros((len(coefficients), functions, len(moments.totals)))
        for row in range(functions):
            equations[:, row, row], equations[:, row, outer[row]] = 1, -coefficients
        meat = equations @ moments.products.transpose(2, 0, 1) @ equations.transpose(0, 2, 1)
        sandwich = bread @ meat @ bread.transpose(0, 2, 1)
        return cls(coefficients, sandwich * moments.units / max(moments.units - functions, 1))

    def at(self, basis: Floats) -> tuple[Floats, Floats]:
        """Return the effect at each time for one value of the basis functions, and its standard error."""
        return self.coefficients @ basis, np.sqrt(np.maximum(basis @ self.covariance @ basis, 0))

    def test(self, freedom: float) -> dict[str, np.ndarray]:
        """Return the table's columns for Wald's test that the effect is constant."""
        by_time = zip(self.coefficients[:, 1:], self.covariance[:, 1:, 1:], strict=True)
        statistic, p_value = np.array([wald_test(*each, freedom) for each in by_time]).T
        return {
            "estimate": statistic,
            "p_value": p_value,
            "compared": np.full(len(statistic), self.coefficients.shape[1] - 1),
            "note_code": np.full(len(statistic), Note.SPLINE_TEST),
        }
