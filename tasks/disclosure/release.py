"""Applies `min_cell` to each part of a result."""

from collections.abc import Iterable
from typing import cast

import numpy as np
import pandas as pd

from ivsurv.estimators.inference.one_subject import Coarsening
from ivsurv.estimators.instruments.comparison import Comparison
from ivsurv.estimators.notes import AnalysisWarning, Note

from ..cohort.prepared import PreparedCohort
from ..diagnostics import Diagnostics
from ..options import Options
from .description import released_description
from .diagnostics import DiagnosticsRelease
from .estimates import released_table, without_groups
from .rounding import Rounding, to_digits

# The warnings whose text is known to hold no exact figure about the subjects when `min_cell` is set.
VETTED_WARNINGS = frozenset(
    (
        *("overlap", "thin_levels", "one_arm_strata", "weak", "wrong_way", "invalid"),
        *("not_monotone", "bounded", "unfollowed", "misfit"),
        *("influential", "administrative", "few_clusters", "as_treated", "no_estimate"),
        *("impossible", "no_interval", "failed_replicates", "left_out"),
    )
)


def release(
    table: pd.DataFrame,
    coarsening: Coarsening,
    diagnostics: Diagnostics,
    cohort: PreparedCohort,
    options: Options,
) -> tuple[pd.DataFrame, Diagnostics]:
    """Return the table, which is not yet finished, and the diagnostics as they may go out."""
    assert options.min_cell
    rounding = Rounding(options.min_cell)
    description = released_description(cohort, rounding)
    overall = {
        row["covariate"] if row["level"] is None else f"{row['covariate']}={row['level']}": row["overall"]
        for row in description["baseline"]
    }
    unnamed = {label for variable in cohort.covariates for label in variable.labels} - overall.keys()
    undescribed = {
        label for label, group in overall.items() if group["mean"] is None and group["count"] is None
    }
    widths = {
        each.name: cohort.extents[each.name].width or 1.0 for each in cohort.covariates if not each.levels
    }
    is_mean = table["quantity"].isin(("complier_mean", "cohort_mean"))
    units = table["group"].map(widths).where(is_mean).fillna(1.0).to_numpy(float)
    steps = rounding.step(coarsening.move * units)
    table = released_table(table, steps, coarsening.widening, rounding, options.confidence)
    with_steps = table.assign(step=steps, widening=coarsening.widening)
    released = DiagnosticsRelease(diagnostics, with_steps, unnamed, options, rounding).build()
    return without_groups(table, unnamed, undescribed), cast(
        "Diagnostics", released | {"cohort": description}
    )


def released_comparison(comparison: Comparison) -> Comparison:
    """A rare variant's effects are those of a few subjects, so only rough figures about them all go out."""
    table, found = comparison.table, comparison.diagnostics
    is_test = table["quantity"] == "instrument_heterogeneity"
    released = table.assign(
        **dict.fromkeys(("estimate", "se", "lower", "upper"), np.nan),
        p_value=np.where(is_test, to_digits(table["p_value"].to_numpy(), 1), np.nan),
        note_code=np.where(is_test, table["note_code"], int(Note.SMALL_CELL)),
    )
    return Comparison(
        released,
        {
            "disagree": found["disagree"],
            "variance_explained": float(to_digits(found["variance_explained"] or np.nan, 1)),
            "mean_f_statistic": float(to_digits(found["mean_f_statistic"] or np.nan, 1)),
            "each": None,
        },
    )


def released_warnings(warnings: Iterable[AnalysisWarning]) -> list[AnalysisWarning]:
    """A warning of another kind goes out by its code alone."""
    return [
        each
        if each.code in VETTED_WARNINGS
        else AnalysisWarning(each.code, f"The text of a warning (`{each.code}`) was withheld by `min_cell`.")
        for each in warnings
    ]
