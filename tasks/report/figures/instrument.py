"""Figures of what the instrument moves: the doses that the effect describes, and the providers' uptake."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from .. import text
from ..reading import Reading
from . import drawing
from .drawing import BLUE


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
    drawing.label(ax.xaxis, f"Dose ({text.shortened(text.printable(reading.options['treatment']), 40)})")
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
