"""What the bootstrap replicates add to a result: columns of the table, a summary and warnings."""

import warnings
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from ..arrays import Floats
from ..diagnostics import BootstrapSummary
from ..notes import AnalysisWarning, Note, note_where
from ..quantities import QUANTITIES
from ..settings import ESTIMATORS
from .intervals import imbens_manski_critical_value, monotone
from .table import Tabulated


@dataclass(frozen=True)
class Replicates:
    """The replicates that succeeded, as replicates x estimates, and the reasons why the others failed."""

    values: Floats
    failures: list[str]

    @classmethod
    def of(cls, outcomes: Sequence[Floats | str]) -> "Replicates":
        """Each outcome is a replicate's estimates, or the reason why it failed."""
        succeeded = [outcome for outcome in outcomes if not isinstance(outcome, str)]
        return cls(np.array(succeeded), [outcome for outcome in outcomes if isinstance(outcome, str)])

    @classmethod
    def join(cls, batches: Sequence["Replicates"]) -> "Replicates":
        return cls.of([outcome for batch in batches for outcome in (*batch.values, *batch.failures)])

    def to_arrays(self) -> dict[str, np.ndarray]:
        return {"values": self.values, "failures": np.array(self.failures, dtype=str)}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "Replicates":
        return cls(arrays["values"], arrays["failures"].tolist())

    def summary(self) -> BootstrapSummary:
        failed = len(self.failures)
        return {
            "replicates": len(self.values) + failed,
            "failed": failed,
            "reasons": dict(Counter(self.failures)),
        }


def with_bootstrap(tabulated: Tabulated, replicates: Floats, confidence: float) -> pd.DataFrame:
    """Add percentile intervals. They also fill the rows that have no analytic standard error."""
    table = tabulated.table.copy()
    is_resampled = (tabulated.positions >= 0) & table["estimate"].notna().to_numpy()
    se, lower, upper = np.full((3, len(table)), np.nan)
    if len(replicates) > 1:
        draws = replicates[:, tabulated.positions[is_resampled]]
        # A small subgroup can be absent from some resamples, or even from all of them.
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            quantile = np.nanquantile if np.isnan(draws).any() else np.quantile
            levels = [(1 - confidence) / 2, (1 + confidence) / 2]
            lower[is_resampled], upper[is_resampled] = quantile(draws, levels, axis=0)
            se[is_resampled] = np.nanstd(draws, axis=0, ddof=1)
    # A few replicates, or skewed ones, may all fall on one side of the estimate.
    estimate = table["estimate"].to_numpy()
    lower, upper = np.minimum(lower, estimate), np.maximum(upper, estimate)
    least, most = (np.flatnonzero(table["quantity"] == f"population_{end}") for end in ("lower", "upper"))
    for pair in np.column_stack([least, most])[np.isfinite(se[least] + se[most])]:
        draws = replicates[:, tabulated.positions[pair]]
        lower[pair], upper[pair] = _between_bounds(estimate[pair], se[pair], draws, confidence)

    # Where no resample differs, as when there is no event, the bootstrap knows nothing either.
    has_no_formula = table["note_code"].to_numpy() & Note.NO_ANALYTIC_ERROR > 0
    is_filled = is_resampled & (se > 1e-12) & has_no_formula
    for (_, name, _), rows in table.groupby(["estimator", "quantity", "group"]).indices.items():
        if (quantity := QUANTITIES.get(name)) is None:
            continue
        lower[rows], upper[rows] = (monotone(each[rows], quantity.scale) for each in (lower, upper))
        if quantity.banded and len(filled := rows[is_filled[rows]]):
            critical = _band_critical_value(
                replicates[:, tabulated.positions[filled]], se[filled], confidence
            )
            table.loc[filled, "band_lower"] = np.minimum(estimate - critical * se, lower)[filled]
            table.loc[filled, "band_upper"] = np.maximum(estimate + critical * se, upper)[filled]

    for name, values in {"se": se, "lower": lower, "upper": upper}.items():
        table[f"bootstrap_{name}"] = values
        table[name] = np.where(is_filled, values, table[name])
    table["note_code"] &= ~note_where(is_resampled, Note.NO_ANALYTIC_ERROR)
    table["note_code"] |= note_where(is_filled, Note.FROM_BOOTSTRAP)
    table["note_code"] |= note_where(is_resampled & has_no_formula & ~is_filled, Note.NO_VARIATION)
    return table


def _between_bounds(bounds: Floats, se: Floats, draws: Floats, confidence: float) -> tuple[float, float]:
    """Return Imbens and Manski's interval from percentiles. `draws` is replicates x the two `bounds`."""
    normal = ndtri((1 + confidence) / 2)
    (critical,) = imbens_manski_critical_value(np.diff(bounds), se.max(keepdims=True), normal, confidence)
    lower, upper = np.nanquantile(draws, [ndtr(-critical), ndtr(critical)], axis=0)
    return min(*lower, *bounds), max(*upper, *bounds)


def _band_critical_value(draws: Floats, se: Floats, confidence: float) -> float:
    standardised = np.abs(draws - np.nanmean(draws, axis=0)) / se
    return float(np.quantile(np.nan_to_num(standardised).max(axis=1), confidence))


def bootstrap_warnings(
    estimators: Sequence[str], summary: BootstrapSummary | None
) -> Iterator[AnalysisWarning]:
    """Warn of an estimator that needs the bootstrap if none was run, or else of replicates that failed."""
    if summary is None:
        for name in estimators:
            if not ESTIMATORS[name].has_influence_function:
                yield AnalysisWarning(
                    "no_interval",
                    f"`{name}` has no valid analytic standard error, so it has no interval. "
                    "Set `bootstrap = 500` for one.",
                )
    elif summary["failed"]:
        yield AnalysisWarning(
            "failed_replicates",
            f"{summary['failed']} of {summary['replicates']} bootstrap replicates failed "
            f"({', '.join(summary['reasons'])}) and were left out, so the bootstrap intervals may be too "
            "narrow.",
        )
