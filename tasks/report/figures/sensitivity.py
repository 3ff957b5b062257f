"""Figures of the effect at one time: if an assumption failed, and from look to look."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ivsurv.estimators.diagnostics import Limits

from .. import text
from ..reading import Reading
from . import drawing
from .drawing import BLUE, DASHES, GREY, INK, RED, extent, padded


def direct_effect_figure(reading: Reading) -> Figure:
    found = reading.diagnostics["sensitivity"]
    assert found
    figure, (ax,) = drawing.panels(2.1, top=0.35)
    tipping = reading.rows("direct_effect_to_undo").at[found["time"], "estimate"]
    drawing.legend_above(ax, _draw_supposed(ax, reading, found, found["direct_effect"], 0, tipping))
    drawing.as_percent(ax.xaxis)
    drawing.label(ax.xaxis, "Supposed direct effect of the instrument (percentage points)")
    _label_difference(ax, reading, found["time"])
    return figure


def dropout_figure(reading: Reading) -> Figure:
    found = reading.diagnostics["dropout"]
    assert found
    figure, axes = drawing.panels(2.1, top=0.35, columns=2)
    limits = padded(*extent(*(arm[end] for arm in found["arms"].values() for end in ("lower", "upper"))))
    entries: dict[str, Any] = {}
    for ax, (name, arm) in zip(axes, found["arms"].items(), strict=True):
        ax.set_xscale("log")
        entries |= _draw_supposed(ax, reading, arm, found["hazard_factor"], 1, arm["tipping_point"])
        ax.set_xticks([1 / 16, 1 / 4, 1, 4, 16], ["1/16", "1/4", "1", "4", "16"])
        ax.minorticks_off()
        ax.set_ylim(limits)
        drawing.label(ax.xaxis, f"Hazard factor after drop-out, {name} arm")
    drawing.legend_above(axes[0], entries)
    _label_difference(axes[0], reading, found["time"])
    return figure


def _draw_supposed(
    ax: Axes,
    reading: Reading,
    found: Limits,
    supposed: list[float],
    assumed: float,
    tipping: float | None,
) -> dict[str, Any]:
    rows = pd.DataFrame(
        {"estimate": found["estimate"], "lower": found["lower"], "upper": found["upper"]},
        supposed,
        dtype=float,
    )
    drawing.zero_line(ax)
    entries = {
        "Estimate": drawing.draw_estimate(ax, rows, BLUE),
        f"{reading.level} interval": drawing.draw_range(ax, rows, "", BLUE, 0.25),
        "As analysed": ax.plot(
            assumed, np.interp(assumed, supposed, rows["estimate"]), "o", color=INK, zorder=5
        )[0],
    }
    if tipping not in (None, assumed):
        entries["Enough to undo the finding"] = ax.axvline(
            tipping, color=RED, linewidth=1.1, linestyle=DASHES[1]
        )
    ax.margins(x=0)
    drawing.as_percent(ax.yaxis)
    return entries


def _label_difference(ax: Axes, reading: Reading, time: float) -> None:
    drawing.label(
        ax.yaxis, f"Difference at {text.shortened(reading.when(time), 22)}\n({reading.points_unit})"
    )


def looks_figure(reading: Reading) -> Figure:
    """An estimate beyond the boundary has a sequential interval that excludes zero."""
    looks = pd.DataFrame(reading.diagnostics["looks"], dtype=float)
    planned = reading.options["planned_events"]
    judged = looks[looks["critical_value"].notna()]
    reach = (judged["upper"] - judged["lower"]) / 2
    figure, (ax,) = drawing.panels(2.3, top=0.35)
    drawing.zero_line(ax)
    boundary = ax.plot(
        judged["events"], np.outer(reach, [1, -1]), "_", color=RED, linestyle=DASHES[1], lw=1.1
    )
    entries = {
        reading.words.label: ax.plot(looks["events"], looks["estimate"], "o-", color=BLUE, lw=1.4, ms=5)[0],
        "Boundary": boundary[0],
        "Planned events": ax.axvline(planned, color=GREY, linewidth=0.8, linestyle=":"),
    }
    # The first boundaries are so far out that they would flatten the rest.
    shown = reach.clip(upper=4 * reach.min())
    ax.set(
        xlim=(0, 1.04 * max(planned, looks["events"].max())),
        ylim=padded(*extent(looks["estimate"], shown, -shown)),
    )
    ax.xaxis.set_major_locator(MaxNLocator(8, integer=True))
    drawing.as_percent(ax.yaxis)
    drawing.label(ax.xaxis, "Events")
    _label_difference(ax, reading, reading.options["primary_time"])
    drawing.legend_above(ax, entries)
    return figure
