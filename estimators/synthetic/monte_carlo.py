"""How well replicated estimates match a known truth."""

import numpy as np

from ..arrays import Floats
from ..notes import REMARKS

# What is kept of each replicate's table.
KEPT = (
    "estimate",
    "se",
    "lower",
    "upper",
    "band_lower",
    "band_upper",
    "robust_lower",
    "robust_upper",
    "gap_lower",
    "gap_upper",
    "note_code",
)


def _mean(values: Floats, counted: np.ndarray) -> Floats:
    """Return the mean over the replicates that are `counted`, or NaN where there are none."""
    with np.errstate(invalid="ignore"):
        return np.where(counted, values, 0).sum(axis=0) / counted.sum(axis=0)


def _covers(kept: dict[str, Floats], prefix: str, truth: Floats) -> tuple[np.ndarray, np.ndarray]:
    """Flag the intervals that hold the truth, and the rows that have an interval."""
    lower, upper = kept[f"{prefix}lower"], kept[f"{prefix}upper"]
    in_the_gap = np.isinf(lower) & (kept["gap_lower"] < truth) & (truth < kept["gap_upper"])
    return (lower <= truth) & (truth <= upper) & ~in_the_gap, ~np.isnan(lower)


def by_time(kept: dict[str, Floats], truth: Floats) -> dict[str, Floats]:
    """`kept` holds arrays of replicates x times. A replicate with no estimate at a time is left out there."""
    error = kept["estimate"] - truth
    given = ~np.isnan(error)
    bias, squared = _mean(error, given), _mean(error**2, given)
    return {
        "truth": np.broadcast_to(truth, error.shape).mean(axis=0),
        "estimates": given.sum(axis=0).astype(float),
        "bias": bias,
        "bias_error": np.sqrt(np.maximum(squared - bias**2, 0) / np.maximum(given.sum(axis=0) - 1, 1)),
        "rmse": np.sqrt(squared),
        "coverage": _mean(*_covers(kept, "", truth)),
        "robust_coverage": _mean(*_covers(kept, "robust_", truth)),
        "width": _mean(kept["upper"] - kept["lower"], np.isfinite(kept["lower"])),
    }


def covered_or_warned(kept: dict[str, Floats], truth: Floats, warned: np.ndarray) -> float:
    """Return the share of the intervals that hold the truth or whose cohort was `warned`."""
    covers, has_interval = _covers(kept, "", truth)
    return float(_mean((covers | warned).ravel(), has_interval.ravel()))


def integrated(kept: dict[str, Floats], truth: Floats, subjects: int) -> dict[str, float]:
    """Return averages over time. As in the paper, bias is scaled by 100 and RMSE by the root of n.

    Each `_error` is a Monte Carlo standard error.
    """
    times, replicates = by_time(kept, truth), len(kept["estimate"])
    error = kept["estimate"] - truth
    given = ~np.isnan(error)

    def over_time(values: Floats) -> float:
        return float(_mean(values, ~np.isnan(values)))

    def standard_error(by_replicate: Floats) -> float:
        known = by_replicate[~np.isnan(by_replicate)]
        return float(known.std(ddof=1) / np.sqrt(len(known))) if len(known) > 1 else np.nan

    covers, has_interval = _covers(kept, "", truth)
    in_band, has_band = _covers(kept, "band_", truth)
    uncautioned = np.nan_to_num(kept["note_code"]).astype(int) & ~int(REMARKS) == 0

    def holds(counted: np.ndarray) -> Floats:
        return np.where(counted.any(axis=1), (in_band | ~counted).all(axis=1), np.nan)

    whole_band = holds(has_band)
    # The delta method: a replicate moves the RMSE at a time by its squared error over twice that RMSE.
    pull_on_rmse = _mean((error**2 / (2 * np.maximum(times["rmse"], 1e-300))).T, given.T)
    return {
        "replicates": replicates,
        "bias": 100 * over_time(np.abs(times["bias"])),
        "bias_error": 100 * over_time(times["bias_error"]),
        "rmse": subjects**0.5 * over_time(times["rmse"]),
        "rmse_error": subjects**0.5 * standard_error(pull_on_rmse),
        "coverage": over_time(times["coverage"]),
        "coverage_error": standard_error(_mean(covers.T, has_interval.T)),
        "band_coverage": over_time(whole_band),
        "band_coverage_error": standard_error(whole_band),
        "uncautioned_share": float(uncautioned.mean()),
        "uncautioned_coverage": float(_mean(covers.ravel(), (has_interval & uncautioned).ravel())),
        "uncautioned_band_coverage": over_time(holds(has_band & uncautioned)),
        "robust_coverage": over_time(times["robust_coverage"]),
        "width": over_time(times["width"]),
        "largest_error": float(np.abs(error[given]).max(initial=0)),
        "missing_share": float(1 - given.mean()),
    }
