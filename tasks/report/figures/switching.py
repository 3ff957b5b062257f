"""Figures of who is on treatment when, and of the test that the rank-preserving model inverts."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ..reading import Reading
from . import drawing
from .drawing import BLUE, COLOURS, DASHES, GREY


def on_treatment_figure(reading: Reading) -> Figure:
    found = reading.diagnostics["on_treatment"]
    assert found
    figure, (ax,) = drawing.panels(2.0, top=0.35)
    looks = zip(reading.arms, np.array(found["by_arm"], float), COLOURS[1::-1], DASHES[1::-1], strict=True)
    entries = {
        arm: drawing.draw_estimate(
            ax, pd.DataFrame({"estimate": shares}, found["time"]), colour, linestyle=dashes
        )
        for arm, shares, colour, dashes in looks
    }
    drawing.time_axis(ax, [reading.effect], reading.time_label, origin=reading.origin)
    if reading.options["treatment_step"]:
        drawing.label(ax.yaxis, "Mean dose of those at risk")
    else:
        drawing.as_percent(ax.yaxis)
        ax.set_ylim(-0.03, 1.03)
        drawing.label(ax.yaxis, "On treatment\n(% of those at risk)")
    drawing.legend_above(ax, entries)
    return figure


def psi_figure(reading: Reading) -> Figure:
    found = reading.diagnostics["psi_search"]
    assert found
    figure, (ax,) = drawing.panels(2.0, top=0.35)
    drawing.zero_line(ax)
    entries = {
        "Log-rank statistic": ax.plot(found["psi"], np.array(found["statistic"], float), color=BLUE, lw=1.4)[
            0
        ]
    }
    factor = reading.rows("acceleration_factor", estimator="rpsft").iloc[0]
    marks = (
        ("estimate", "Estimate", "-"),
        *((side, f"{reading.level} limits", ":") for side in ("lower", "upper")),
    )
    for column, words, style in marks:
        if 0 < factor[column] < np.inf:
            entries[words] = ax.axvline(-np.log(factor[column]), color=GREY, linestyle=style, lw=1)
    drawing.label(ax.xaxis, "psi, which is minus the logarithm of the acceleration factor")
    drawing.label(ax.yaxis, "z statistic")
    drawing.legend_above(ax, entries)
    return figure
