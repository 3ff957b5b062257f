"""Figures of for whom the treatment works, at the quoted time."""

import math

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from .. import text
from ..reading import Reading
from . import drawing
from .drawing import BLUE, GREY, INK, extent, padded


def forest_figure(reading: Reading, groups: list[str]) -> Figure:
    rows = reading.effects_in(["all", *groups])

    def label(group: str, short: str, estimate: float) -> str:
        caveat = " (no estimate)" if math.isnan(estimate) else " (weak)" if reading.is_weak(group) else ""
        return short + caveat

    short = [
        "Whole cohort",
        *text.shortened_apart([text.printable(reading.labels.group(each)) for each in groups], 30),
    ]
    names = list(map(label, rows.index, short, rows["estimate"]))
    height = max(min(0.27 * len(rows), 8), 0.13 * len(rows)) + 0.2
    figure, (ax,) = drawing.panels(height, top=0.1, left=min(0.3 + 0.07 * max(map(len, names)), 4.5))
    places, colours = np.arange(len(rows)), [INK, *[BLUE] * len(groups)]
    ax.axvline(0, color=GREY, linewidth=0.7)
    ax.hlines(places, rows["lower"], rows["upper"], colors=colours, linewidth=1.4)
    ax.scatter(rows["estimate"], places, c=colours, marker="s", s=26, zorder=3)
    ax.set_yticks(places, names)
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)
    ax.set(xlim=padded(*extent(rows[["estimate", "lower", "upper"]])), ylim=(len(rows) - 0.4, -0.6))
    drawing.as_percent(ax.xaxis)
    drawing.label(ax.xaxis, f"Difference {text.shortened(reading.moment, 33)} ({reading.points_unit})")
    return figure


def trends_figure(reading: Reading, trends: dict[str, pd.DataFrame]) -> Figure:
    """A panel for each modifier that is a number, on one scale."""
    columns = min(len(trends), 2)
    figure, axes = drawing.panels(2.1, top=0.35, rows=math.ceil(len(trends) / columns), columns=columns)
    limits = padded(*extent(*(rows[["estimate", "lower", "upper"]] for rows in trends.values())))
    for place, ((name, rows), ax) in enumerate(zip(trends.items(), axes, strict=False)):
        drawing.zero_line(ax)
        entries = {
            reading.words.label: drawing.draw_estimate(ax, rows, BLUE),
            f"{reading.level} interval": drawing.draw_range(ax, rows, "", BLUE, 0.25),
            "Whole cohort": ax.axhline(reading.effect.at[reading.time, "estimate"], color=INK, lw=1, ls=":"),
        }
        ax.set_ylim(limits)
        if drawing.is_sparse(rows):
            ax.set_xticks(rows.index)
            ax.margins(x=0.3)
        drawing.as_percent(ax.yaxis)
        drawing.label(ax.xaxis, text.shortened(text.printable(reading.labels.column(name)), 40))
        if place % columns == 0:
            drawing.label(
                ax.yaxis, f"Difference {text.shortened(reading.moment, 25)}\n({reading.points_unit})"
            )
        if not place:
            drawing.legend_above(ax, entries)
    for ax in axes[len(trends) :]:
        ax.remove()
    return figure
