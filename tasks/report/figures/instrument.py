"""Figures of what the instrument moves: the doses, the providers' uptake, and each of several instruments."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from .. import text
from ..reading import Reading
from . import drawing
from .drawing import BLUE, DASHES, GREEN, GREY, INK, RED

_MOST_NAMED, _OUTLYING_Z = 5, 3


def doses_figure(reading: Reading) -> Figure:
    found = reading.diagnostics["dose_weights"]
    assert found
    limits = {"estimate": found["estimate"], "lower": found["lower"], "upper": found["upper"]}
    rows = pd.DataFrame(limits, found["dose"], dtype=float)
    figure, (ax,) = drawing.panels(2.0, top=0.35)
    drawing.zero_line(ax)
    entries = {
        "Weight": drawing.draw_estimate(ax, rows, BLUE),
        f"{reading.level} interval": drawing.draw_range(ax, rows, "", BLUE, 0.25),
    }
    drawing.legend_above(ax, entries)
    drawing.label(
        ax.xaxis,
        f"Dose ({text.shortened(text.printable(reading.labels.column(reading.options['treatment'])), 40)})",
    )
    drawing.label(ax.yaxis, "Weight in the effect,\nfor each unit of dose")
    return figure


def providers_figure(reading: Reading) -> Figure:
    found = reading.cohort["providers"]
    assert found
    subjects = np.array(found["subjects_by_uptake"])
    figure, (ax,) = drawing.panels(1.7, top=0.15)
    shares = subjects / max(subjects.sum(), 1)
    ax.stairs(shares, found["uptake_edges"], fill=True, facecolor=(BLUE, 0.3), edgecolor=BLUE, lw=0.9)
    drawing.as_percent(ax.yaxis)
    drawing.label(ax.yaxis, "Subjects (%)")
    if reading.options["treatment_step"]:
        drawing.label(ax.xaxis, "Mean dose at the subject's provider")
    else:
        drawing.as_percent(ax.xaxis)
        drawing.label(ax.xaxis, "Share treated at the subject's provider (%)")
    return figure


def instruments_figure(reading: Reading, each: pd.DataFrame) -> Figure:
    """Each instrument is turned so that it raises the treatment, as in Egger's regression."""
    each = each.dropna(subset=["on_treatment", "on_outcome"])
    x, y = each["on_treatment"].abs(), each["on_outcome"] * np.sign(each["on_treatment"])
    figure, (ax,) = drawing.panels(2.9, top=0.35)
    drawing.zero_line(ax)
    ax.errorbar(x, y, each["on_outcome_se"], each["on_treatment_se"], "none", ecolor=GREY, lw=0.5, alpha=0.6)
    ax.scatter(x, y, s=12, color=INK, zorder=3)
    ends, step = np.array([0, 1.1 * x.max()]), reading.options["treatment_step"] or 1
    effect, median, slope, intercept = (
        reading.rows(name).at[reading.time, "estimate"]
        for name in (reading.quantity, "weighted_median", "egger_slope", "egger_intercept")
    )
    lines = {"Score": (0, effect), "Weighted median": (0, median), "Egger's regression": (intercept, slope)}
    entries = {
        name: ax.plot(ends, start + rise * ends / step, color=colour, linestyle=dashes, lw=1.4)[0]
        for (name, (start, rise)), colour, dashes in zip(
            lines.items(), (BLUE, RED, GREEN), DASHES, strict=False
        )
        if text.is_known(rise)
    }
    distance = ((y - (median if text.is_known(median) else effect) * x / step) / each["on_outcome_se"]).abs()
    for name in distance[distance > _OUTLYING_Z].nlargest(_MOST_NAMED).index:
        words = text.shortened(text.printable(reading.labels.column(name)), 24)
        ax.annotate(words, (x[name], y[name]), (4, 3), textcoords="offset points", fontsize=8)
    ax.set_xlim(*ends)
    drawing.as_percent(ax.yaxis)
    drawing.legend_above(ax, entries)
    treatment = reading.labels.treatment or text.printable(reading.options["treatment"])
    drawing.label(ax.xaxis, f"Effect of one unit of the instrument on {text.shortened(treatment, 40)}")
    drawing.label(ax.yaxis, f"Its effect on the outcome\n({reading.points_unit})")
    return figure
