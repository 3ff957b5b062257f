"""The forest plot of several analyses."""

import textwrap

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator
from matplotlib.transforms import blended_transform_factory

from .. import text
from . import drawing
from .drawing import BLUE, GREY, extent, padded

_SIGNIFICANT = 0.05


def analyses_figure(rows: pd.DataFrame) -> Figure:
    """The differences, under a heading for each measure, and beside them the risk ratios if most have one."""
    measures = list(dict.fromkeys(rows["measure"]))
    rows = rows.sort_values("measure", key=lambda column: column.map(measures.index), kind="stable")
    places = np.arange(len(rows)) + 2.0 * (rows["measure"].map(measures.index).to_numpy(float) + 1)
    short = text.shortened_apart(list(map(text.printable, rows["analysis"])), 32)
    names = [name + " *" * bool(note) for name, note in zip(short, rows["note"], strict=True)]
    has_ratios, bottom = 2 * rows["risk_ratio"].count() > len(rows), places.max(initial=1) + 0.6
    left = min(0.3 + 0.07 * max(map(len, names), default=0), 3.0)
    figure, axes = drawing.panels(0.2 * bottom + 0.2, top=0.1, bottom=0.7, left=left, columns=1 + has_ratios)
    colours = np.where(rows["holm_p_value"].to_numpy(float) < _SIGNIFICANT, BLUE, "white")

    limits = rows[["lower", "upper"]].to_numpy(float)
    axes[0].set_xlim(
        padded(*extent(limits[~rows["is_weak"].to_numpy(bool)]) if not rows["is_weak"].all() else (-1, 1))
    )
    robust = rows[["robust_lower", "robust_upper"]].to_numpy(float).clip(-100, 100)
    limits = np.where(rows["is_weak"].to_numpy(bool)[:, None], robust, limits)
    _draw(axes[0], places, rows["estimate"], limits, colours, 0)
    drawing.as_percent(axes[0].xaxis)
    axes[0].xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    drawing.label(axes[0].xaxis, "Difference")
    axes[0].set_yticks(places, names)
    if has_ratios:
        ratios = rows[["risk_ratio_lower", "risk_ratio_upper"]].to_numpy(float)
        _draw(axes[1], places, rows["risk_ratio"], ratios.clip(1e-9, 1e9), colours, 1)
        _as_ratio_axis(axes[1], ratios)
    for ax in axes:
        ax.set_ylim(bottom, -0.4)
    for measure in measures:
        place, heading = places[rows["measure"] == measure].min() - 1.5, textwrap.fill(measure, 112)
        across = blended_transform_factory(figure.transFigure, axes[0].transData)
        figure.text(
            0.01,
            place,
            heading,
            transform=across,
            va="center",
            size=8,
            weight="bold",
            backgroundcolor="white",
        )
    if any(rows["note"]):
        figure.text(
            0.01, 0.01, "* The table of effects has a caution about this estimate.", size=8, color=GREY
        )
    return figure


def _draw(
    ax: Axes, places: np.ndarray, estimates: pd.Series, limits: np.ndarray, colours: np.ndarray, null: int
) -> None:
    ax.axvline(null, color=GREY, linewidth=0.7)
    ax.hlines(places, limits[:, 0], limits[:, 1], colors=BLUE, linewidth=1.3)
    ax.scatter(estimates.to_numpy(float), places, c=colours, edgecolors=BLUE, marker="s", s=24, zorder=3)
    ax.set_yticks([])
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)


def _as_ratio_axis(ax: Axes, limits: np.ndarray) -> None:
    known = np.append(limits[np.isfinite(limits)].clip(0.02, 50), 1)
    low, high = np.exp(padded(np.log(known.min()), np.log(known.max())))
    ax.set(xscale="log", xlim=(low, high))
    ax.minorticks_off()
    ax.xaxis.set_major_locator(
        LogLocator(subs=(1, 2, 5) if high / low < 100 else (1,))
        if high / low > 6
        else MaxNLocator(5, steps=[1, 2, 5, 10])
    )
    ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    drawing.label(ax.xaxis, "Risk ratio")
