"""A study's tables and figures."""

import io
from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ..result import headline
from ..store.csv import table_to_csv
from .replicates import Tables

_MEASURES = {
    "bias": "100 x integrated bias",
    "rmse": "Integrated RMSE",
    "coverage": "Pointwise coverage",
    "band_coverage": "Band coverage",
    "width": "Interval width",
}
SHOWN = [
    "design",
    "learner",
    "misspecified",
    "estimator",
    "quantity",
    "bias",
    "bias_error",
    "rmse",
    "coverage",
    "band_coverage",
    "width",
]


def combine(cases: Sequence[Tables]) -> Tables:
    return Tables(
        pd.concat([tables.summary for tables in cases], ignore_index=True),
        pd.concat([tables.by_time for tables in cases], ignore_index=True),
    )


def study_files(tables: Tables, confidence: float) -> dict[str, bytes]:
    files = {"summary.csv": table_to_csv(tables.summary), "by_time.csv": table_to_csv(tables.by_time)}
    effects = headline(tables.summary).drop_duplicates(["design", "learner", "misspecified", "estimator"])
    for design, rows in effects.groupby("design"):
        content = io.BytesIO()
        _figure(rows, confidence).savefig(content, format="png", dpi=110)
        files[f"figures/{design}.png"] = content.getvalue()
    return files


def _figure(rows: pd.DataFrame, confidence: float) -> Figure:
    """A panel for each measure and learner, with the estimators side by side."""
    learners, patterns, estimators = (
        list(rows[name].unique()) for name in ("learner", "misspecified", "estimator")
    )
    figure = Figure(figsize=(1.5 + 4.5 * len(learners), 10), layout="constrained")
    panels = figure.subplots(len(_MEASURES), len(learners), sharex=True, sharey="row", squeeze=False)
    for (learner, estimator), series in rows.groupby(["learner", "estimator"], sort=False):
        place = estimators.index(estimator)
        positions = series["misspecified"].map(patterns.index) + (place - (len(estimators) - 1) / 2) * 0.15
        for panel, measure in zip(panels[:, learners.index(learner)], _MEASURES, strict=True):
            spread = 2 * series.get(f"{measure}_error", 0)
            panel.errorbar(
                positions, series[measure], spread, fmt="osD^v"[place], color=f"C{place}", label=estimator
            )
    for row, (measure, title) in zip(panels, _MEASURES.items(), strict=True):
        row[0].set_ylabel(title)
        for panel in row:
            panel.axhline(confidence if "coverage" in measure else 0, color="0.6", linewidth=0.8)
    for top, bottom, learner in zip(panels[0], panels[-1], learners, strict=True):
        top.set_title(learner)
        bottom.set_xticks(np.arange(len(patterns)), [name.replace("+", ",\n") for name in patterns])
        bottom.set(xlabel="Misspecified models", xlim=(-0.5, len(patterns) - 0.5))
    panels[0, 0].legend()
    first = rows.iloc[0]
    figure.suptitle(
        f"{first['design']}: {first['replicates']:,} cohorts of {first['subjects']:,}\n"
        "Bars are two Monte Carlo errors"
    )
    return figure
