"""From sums to estimates, standard errors, confidence bands and confidence sets."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import special
from scipy.optimize import isotonic_regression

from ..arrays import Flags, Floats, divide, mean, total
from ..data.random_numbers import POISSON_QUANTILES
from ..notes import Note
from ..scales import Scale
from ..settings import Settings
from ..sums.moments import RatioSums

_BAND_DRAWS = 5_000
# A sum of scores this small, for each unit, is rounding error around zero.
_NEGLIGIBLE = 1e-12


@dataclass(frozen=True)
class Estimate:
    """One quantity's estimate and standard error at each time."""

    value: Floats
    se: Floats
    sums: RatioSums  # over all folds, averaged over the repeats
    is_widened: Flags | bool = False  # by the correction for few events
    is_pooled: Flags | bool = False  # although the mean of the folds' ratios was asked for

    def bucket_influence(self) -> Floats:
        """Return the influence function summed within buckets, as buckets x times."""
        sums = self.sums
        return divide(
            sums.bucket_numerators - ratio(sums) * sums.bucket_denominators, sums.denominator, np.nan
        )


Solver = Callable[[Sequence[Sequence[RatioSums]], Settings], Estimate]


def ratio_of_totals(numerator: Floats, denominator: Floats, units: Floats | float) -> Floats:
    """Divide two sums over so many `units`. The ratio is NaN where the denominator is zero."""
    is_zero = np.abs(denominator) <= _NEGLIGIBLE * units
    return divide(numerator, np.where(is_zero, 0.0, denominator), np.nan)


def bounded_exp(logarithm: Floats) -> Floats:
    """Return the exponential, which stays small enough to be squared unless the logarithm is infinite."""
    return np.exp(np.where(np.isinf(logarithm), logarithm, np.clip(logarithm, -300, 300)))


def ratio(sums: RatioSums) -> Floats:
    """Return the Wald ratio, mean N / mean Q."""
    return ratio_of_totals(sums.numerator, sums.denominator, sums.units)


def _cluster_correction(sums: RatioSums, settings: Settings) -> Floats | float:
    """A variance from G clusters is multiplied by G / (G - 1)."""
    return divide(sums.units, sums.units - 1, np.nan) if settings.clustered else 1.0


def variance(sums: RatioSums, settings: Settings) -> Floats:
    """Return the sandwich variance of the ratio."""
    uncorrected = divide(sums.residual_squares(ratio(sums)), sums.denominator**2, np.nan)
    return uncorrected * _cluster_correction(sums, settings)


def solve(by_repeat: Sequence[Sequence[RatioSums]], settings: Settings) -> Estimate:
    """Return the estimate, given for each repeat the sums of each fold, or their total if they are pooled."""
    values = np.array([sum(map(ratio, folds)) / len(folds) for folds in by_repeat])
    variances = np.array(
        [sum(variance(sums, settings) for sums in folds) / len(folds) ** 2 for folds in by_repeat]
    )
    pooled = mean([total(folds) for folds in by_repeat])
    if len(by_repeat) == 1:
        return Estimate(values[0], np.sqrt(variances[0]), pooled)
    # Take the median over the repeats, and add their spread to the variance (Chernozhukov et al. 2018).
    value = np.median(values, axis=0)
    return Estimate(value, np.sqrt(np.median(variances + (values - value) ** 2, axis=0)), pooled)


def solve_or_pool(by_repeat: Sequence[Sequence[RatioSums]], settings: Settings) -> Estimate:
    """Solve, but pool the folds at the times when the mean of their ratios is unusable.

    It is so if a fold has no ratio or no variance. It is also so if the whole cohort's scores reject it,
    which happens when one fold's denominator is near zero.
    """
    by_fold = solve(by_repeat, settings)
    if settings.pooling == "pooled":
        return by_fold
    pooled, sums = solve([[total(folds)] for folds in by_repeat], settings), by_fold.sums
    squares = _cluster_correction(sums, settings) * sums.residual_squares(by_fold.value)
    margin = pointwise_critical_value(sums, settings) * np.sqrt(squares) + _NEGLIGIBLE * sums.units
    is_usable = np.isfinite(by_fold.se) & (
        np.abs(sums.numerator - by_fold.value * sums.denominator) <= margin
    )
    is_pooled = ~is_usable & np.isfinite(pooled.value)
    value, se = np.where(is_pooled, [pooled.value, pooled.se], [by_fold.value, by_fold.se])
    return Estimate(value, se, sums, is_pooled=is_pooled)


def degrees_of_freedom(sums: RatioSums, settings: Settings) -> float:
    """Return those of the variance. They are infinite without clusters, and fewer for unequal clusters."""
    if not settings.clustered:
        return np.inf
    clusters = float(sums.units[0])
    share_effective = np.fmin(divide(sums.sizes.effective_clusters, clusters), 1)
    return max(float(share_effective * settings.grouping.degrees_of_freedom(clusters)), 1)


def pointwise_critical_value(sums: RatioSums, settings: Settings) -> float:
    """Return the normal quantile, or with clusters that of Student's t."""
    return float(special.stdtrit(degrees_of_freedom(sums, settings), (1 + settings.confidence) / 2))


def wald_test(values: Floats, covariance: Floats, freedom: float) -> tuple[float, float]:
    """Test that all the values are zero. Return the statistic and its p-value.

    With finite degrees of `freedom`, the statistic is taken to have Hotelling's distribution.
    """
    if np.isnan(covariance).any():
        return np.nan, np.nan
    statistic, count = float(values @ np.linalg.pinv(covariance) @ values), len(values)
    if np.isinf(freedom):
        return statistic, special.chdtrc(count, statistic)
    left = max(freedom - count + 1, 1)
    return statistic, special.fdtrc(count, left, statistic * left / (freedom * count))


def two_sided_p(value: Floats, se: Floats, sums: RatioSums, settings: Settings) -> Floats:
    """Return the p-value of the test that each value is zero, which agrees with the pointwise interval."""
    tail = -np.abs(divide(value, np.where(se > _NEGLIGIBLE, se, 0.0), np.nan))
    return 2 * special.stdtr(degrees_of_freedom(sums, settings), tail)


def imbens_manski_critical_value(width: Floats, se: Floats, pointwise: float, confidence: float) -> Floats:
    """Return the critical value for an effect between bounds. Wide bounds can miss it on only one side."""
    normal, gap = special.ndtri((1 + confidence) / 2), np.maximum(divide(width, se), 0)
    critical = np.full(len(width), special.ndtri(confidence))
    for _ in range(8):  # Newton's method, from below on a concave function
        slope = (np.exp(-(critical**2) / 2) + np.exp(-((critical + gap) ** 2) / 2)) / np.sqrt(2 * np.pi)
        critical += (confidence - special.ndtr(critical + gap) + special.ndtr(-critical)) / slope
    return critical * pointwise / normal


@lru_cache(maxsize=1)
def multipliers(buckets: int, seed: int, clustered: bool) -> Floats:
    """Return draws x buckets for the multiplier bootstrap. Each is a Poisson count less 1.

    A few clusters would have too few distinct resamples, so clusters get normal multipliers.
    """
    generator, shape = np.random.default_rng(seed), (_BAND_DRAWS, buckets)
    if clustered:
        return generator.standard_normal(shape, np.float32)
    return (POISSON_QUANTILES - 1).astype(np.float32)[generator.integers(2**16, size=shape, dtype=np.uint16)]


def band_critical_value(
    influence: Floats, added_variance: Floats, pointwise: float, settings: Settings
) -> float:
    """Return the sup-t critical value of a simultaneous confidence band. `influence` is buckets x times.

    Each resample is studentised by its own variance. With skewed scores, the samples that lack the large ones
    are both off centre and too sure.
    """
    squares = (influence**2).sum(axis=0)
    varies = squares > _NEGLIGIBLE**2
    if varies.sum() < 2:
        return pointwise
    scaled = (influence[:, varies] / np.sqrt((squares + added_variance)[varies])).astype(np.float32)
    draws = multipliers(len(scaled), settings.seed, settings.clustered)
    statistics = np.abs(draws @ scaled)
    if not settings.clustered:
        statistics /= np.sqrt(np.maximum(1 + draws @ scaled**2, _NEGLIGIBLE))
    quantile = round(float(np.quantile(statistics.max(axis=1), settings.confidence)), 3)
    # With few clusters, the band widens by as much as the t interval does.
    return max(pointwise, quantile * pointwise / special.ndtri((1 + settings.confidence) / 2))


def anderson_rubin_set(sums: RatioSums, critical: float, settings: Settings) -> dict[str, np.ndarray]:
    """Return the table's columns for every psi at which the mean of N - psi Q does not differ from zero.

    This is the manual's *robust set*, and for a risk ratio it is Fieller's interval. It never divides by Q,
    so it holds however weak the instrument is. The condition is a psi^2 - 2 b psi + c <= 0, so the set is an
    interval, two rays with a gap between them, or the whole line.
    """
    squared = critical**2 * _cluster_correction(sums, settings)
    inflation = 1 + squared / np.maximum(sums.units, 1)
    a = inflation * sums.denominator**2 - squared * sums.denominator_squares
    b = inflation * sums.numerator * sums.denominator - squared * sums.products
    c = inflation * sums.numerator**2 - squared * sums.numerator_squares
    root = np.sqrt(np.maximum(b**2 - a * c, 0))
    first, second = np.sort([divide(b - root, a), divide(b + root, a)], axis=0)
    is_interval, is_two_rays = a > 0, (a <= 0) & (second > first)
    return {
        "robust_lower": np.where(is_interval, first, -np.inf),
        "robust_upper": np.where(is_interval, second, np.inf),
        "gap_lower": np.where(is_two_rays, first, np.nan),
        "gap_upper": np.where(is_two_rays, second, np.nan),
        "note_code": np.select([is_interval, is_two_rays], [0, Note.TWO_RAYS], Note.WHOLE_LINE),
    }


def widened_to_hold(robust: Mapping[str, np.ndarray], value: Floats) -> dict[str, np.ndarray]:
    """Widen a robust set to hold the estimate.

    The set holds the ratio of the sums. A median over `repeats` differs from that, as does a curve that has
    been made monotone.
    """
    in_gap = (robust["gap_lower"] < value) & (value < robust["gap_upper"])
    is_nearer_lower = value - robust["gap_lower"] < robust["gap_upper"] - value
    return {
        **robust,
        "robust_lower": np.where(value < robust["robust_lower"], value, robust["robust_lower"]),
        "robust_upper": np.where(value > robust["robust_upper"], value, robust["robust_upper"]),
        "gap_lower": np.where(in_gap & is_nearer_lower, value, robust["gap_lower"]),
        "gap_upper": np.where(in_gap & ~is_nearer_lower, value, robust["gap_upper"]),
    }


def monotone(values: Floats, scale: Scale) -> Floats:
    """Make a curve monotone and keep it between 0 and 1. Other quantities, and gaps, are unchanged."""
    projected, known = values.copy(), np.isfinite(values)
    if scale.trend and known.any():
        fitted = isotonic_regression(values[known], increasing=scale.trend == "rising").x
        projected[known] = np.clip(fitted, 0, 1)
    return projected
