"""Figures of the estimates over time."""

import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .. import text
from ..reading import Reading, Reported, spread_out
from ..tables.effect import curve_labels, estimator_label
from . import drawing
from .drawing import BLUE, COLOURS, DASHES, GREY, INK, MARKERS, extent, padded

_LIMITS = ["estimate", "lower", "upper", "band_lower", "band_upper"]
# Another estimator may stretch the main one's scale by this factor, and no more.
_LARGEST_STRETCH = 2.5
_LINE = 0.17  # inches
_DIGIT = 0.012  # of the time axis


def plot_effect(result: Reported, ax: Axes | None = None) -> Figure:
    """The effect over time. On a figure of its own, the numbers at risk go under it."""
    reading = Reading(result)
    if ax is None:
        with drawing.house_style():
            return effect_figure(reading)
    _draw_effect(ax, reading, legend_columns=2)
    figure = ax.get_figure(root=True)
    assert figure is not None
    return figure


def effect_figure(reading: Reading) -> Figure:
    entries = len(reading.estimators) + 2 + reading.is_weak() + (reading.truth is not None)
    # Other estimators and a weak instrument have long labels.
    columns = 3 if len(reading.estimators) > 1 or reading.is_weak() else 4
    top, bottom = 0.2 + _LINE * math.ceil(entries / columns), 0.72 + _LINE * len(reading.at_risk.columns)
    figure, (ax,) = drawing.panels(2.9, top=top, bottom=bottom)
    _draw_effect(ax, reading, columns)
    _draw_at_risk(ax, reading)
    return figure


def _by_estimator(reading: Reading) -> dict[str, pd.DataFrame]:
    """The main estimator first."""
    names = sorted(reading.estimators, key=lambda name: name != reading.main.name)
    return {name: reading.rows(reading.quantity, estimator=name) for name in names}


def _effect_label(reading: Reading) -> str:
    name = "cumulative incidence" if reading.competing else "event-free probability"
    name = "cumulative hazard" if reading.is_of_hazards else name
    return f"Difference in {name}\n({reading.points_unit})"


def _effect_limits(reading: Reading, others: list[pd.DataFrame]) -> tuple[float, float]:
    """All of the main estimator, and those others that would not flatten it."""
    columns = [*_LIMITS, *(["robust_lower", "robust_upper"] if reading.is_weak() else [])]
    truth = [] if reading.truth is None else reading.truth.reindex(reading.estimated.index)
    limits = own = extent(reading.effect[columns], truth)
    for rows in others:
        wider = extent(limits, rows["estimate"])
        if np.ptp(wider) <= _LARGEST_STRETCH * np.ptp(own) or not np.ptp(own):
            limits = wider
    return padded(*limits)


def _draw_effect(ax: Axes, reading: Reading, legend_columns: int) -> None:
    curves, main = _by_estimator(reading), reading.effect
    drawing.zero_line(ax)
    drawing.time_axis(ax, curves.values(), reading.time_label, origin=reading.origin)
    drawing.as_percent(ax.yaxis)
    drawing.label(ax.yaxis, _effect_label(reading))
    ax.set_ylim(_effect_limits(reading, list(curves.values())[1:]))
    _draw_caveat(ax, reading)
    if reading.time is None:
        return

    lines = []
    for place, (name, rows) in enumerate(curves.items()):
        words = (
            reading.words.label
            if len(curves) == 1 and reading.main.uses_instrument
            else estimator_label(name)
        )
        look = {"linewidth": 1.2, "linestyle": DASHES[place], "marker": MARKERS[place], "zorder": 3}
        line = drawing.draw_estimate(ax, rows, COLOURS[place], **(look if place else {}))
        lines.append((words + _off_scale(rows, *ax.get_ylim()), line))
    band = drawing.draw_range(ax, main, "band_", BLUE, 0.13) if len(reading.estimated) > 1 else None
    entries = {
        **dict(lines[:1]),
        f"{reading.level} interval": drawing.draw_range(ax, main, "", BLUE, 0.28),
        f"{reading.level} simultaneous band": band,
        "Robust set, where bounded": _draw_robust_set(ax, main) if reading.is_weak() else None,
        **dict(lines[1:]),
    }
    if reading.truth is not None:
        truth = reading.truth.reindex(reading.estimated.index).to_frame("estimate")
        entries["Truth"] = drawing.draw_estimate(ax, truth, INK, linewidth=1.1, linestyle="--", marker="x")
    drawing.legend_above(ax, entries, legend_columns)


def _off_scale(rows: pd.DataFrame, low: float, high: float) -> str:
    inside = rows["estimate"].dropna().between(low, high)
    return "" if inside.all() else ", partly off scale" if inside.any() else ", off scale"


def _draw_robust_set(ax: Axes, rows: pd.DataFrame) -> Any:
    limits = rows[["robust_lower", "robust_upper"]]
    if not np.isfinite(limits).any(axis=None):
        return None
    style: dict[str, Any] = (
        {"linestyle": "none", "marker": "_", "markersize": 12}
        if drawing.is_sparse(rows)
        else {"linestyle": ":"}
    )
    return ax.plot(rows.index, limits, color=INK, linewidth=1.1, **style)[0]


def _draw_caveat(ax: Axes, reading: Reading) -> None:
    """A figure travels without its report, so it carries what would make it misleading."""
    if reading.time is None:
        words = "No estimate at the times asked for"
    elif reading.is_weak():
        words = "Weak instrument: estimates and intervals can mislead"
    elif reading.wrong_way and reading.providers:
        words = "The first stage is negative: the estimates cannot be trusted"
    elif reading.wrong_way:
        words = "The instrument lowers the uptake of treatment: check the coding"
    else:
        return
    low, high = ax.get_ylim()
    ax.set_yticks([tick for tick in ax.get_yticks() if low <= tick <= high and reading.time is not None])
    ax.set_ylim(low, high + 0.16 * (high - low))
    box = {"facecolor": "white", "edgecolor": GREY, "linewidth": 0.5, "pad": 4}
    ax.text(0.5, 0.96, words, transform=ax.transAxes, ha="center", va="top", bbox=box, zorder=5)


def _draw_at_risk(ax: Axes, reading: Reading) -> None:
    """The counts exist only at the times asked for, so those become the ticks."""
    last, counts, at_start = ax.get_xlim()[1], reading.at_risk, reading.at_start
    candidates = spread_out(counts.loc[:last].index.to_numpy(), 10)
    widest = max(map(len, (text.number(at_start.max()), *map(text.exact, candidates))))
    origin = reading.origin
    ticks = [origin]
    for time in candidates:
        if time - ticks[-1] >= _DIGIT * (widest + 1) * (last - origin):
            ticks.append(time)
    ax.set_xticks(ticks)

    def write(words: str, time: float, line: int, across: float = 0, **style: Any) -> None:
        offset = (across, -72 * (0.58 + _LINE * line))
        place: dict[str, Any] = {"xycoords": ax.get_xaxis_transform(), "textcoords": "offset points"}
        ax.annotate(words, (time, 0), offset, fontsize=8, annotation_clip=False, **place, **style)

    margin = -72 * (drawing.LEFT - 0.08)
    write("Number at risk", origin, 0, margin, fontweight="bold")
    for line, (arm, first) in enumerate(zip(counts, at_start, strict=True), 1):
        write(arm, origin, line, margin)
        write(text.number(first), origin, line, 5 if first > 99_999 else 0, ha="center")
        for time in ticks[1:]:
            write(text.number(counts.at[time, arm]), time, line, ha="center")


def estimators_figure(reading: Reading) -> Figure:
    """A panel for each estimator, on one scale unless that would flatten the main one."""
    curves = _by_estimator(reading)
    columns = 2 if len(curves) in (2, 4) else 3
    rows_of_panels = math.ceil(len(curves) / columns)
    figure, axes = drawing.panels(1.9, top=0.3, left=0.75, rows=rows_of_panels, columns=columns)
    extents = [extent(rows[["estimate", "lower", "upper"]]) for rows in curves.values()]
    near = [np.ptp(extent(extents[0], each)) <= _LARGEST_STRETCH * np.ptp(extents[0]) for each in extents]
    shared = extent(np.array(extents)[near])
    for place, ((name, rows), ax) in enumerate(zip(curves.items(), axes, strict=False)):
        drawing.zero_line(ax)
        if place:
            drawing.draw_estimate(ax, reading.effect, GREY, linewidth=0.8, markersize=3, zorder=3)
        drawing.draw_range(ax, rows, "", COLOURS[place], 0.25)
        drawing.draw_estimate(ax, rows, COLOURS[place], linewidth=1.3)
        lowest = place + columns >= len(curves)
        drawing.time_axis(ax, curves.values(), reading.time_label if lowest else "", 5, origin=reading.origin)
        drawing.as_percent(ax.yaxis)
        ax.set_ylim(padded(*(shared if near[place] else extent(extents[0], extents[place]))))
        ax.set_title(estimator_label(name) + ("" if near[place] else ", own scale"), y=1)
        if place % columns == 0:
            drawing.label(ax.yaxis, f"Difference ({reading.points_unit})")
    for ax in axes[len(curves) :]:
        ax.remove()
    return figure


def curves_figure(reading: Reading) -> Figure:
    figure, (ax,) = drawing.panels(2.4, top=0.35)
    entries = {}
    for place, (name, label) in enumerate(curve_labels(reading).items()):
        rows = reading.rows(name)
        words = (
            f"Compliers, {label.lower()}"
            if reading.main.uses_instrument and not reading.main.effect_model
            else label
        )
        drawing.draw_range(ax, rows, "", COLOURS[place], 0.2)
        entries[words] = drawing.draw_estimate(
            ax, rows, COLOURS[place], linestyle=DASHES[place], marker=MARKERS[place], linewidth=1.4
        )
    _frame_curves(ax, reading, entries)
    _draw_caveat(ax, reading)
    return figure


def arms_figure(reading: Reading) -> Figure:
    found = reading.diagnostics["arms"]
    assert found
    figure, (ax,) = drawing.panels(2.4, top=0.35, bottom=0.72 + 2 * _LINE)
    steps = "steps-post" if found["is_step"] else "default"
    entries = {
        arm: ax.plot(found["time"], curve, drawstyle=steps, color=colour, linestyle=dashes, lw=1.4)[0]
        for arm, curve, colour, dashes in zip(
            reading.arms, np.array(found["by_arm"], float), COLOURS[1::-1], DASHES[1::-1], strict=True
        )
    }
    _frame_curves(ax, reading, entries)
    _draw_at_risk(ax, reading)
    return figure


def _frame_curves(ax: Axes, reading: Reading, entries: dict[str, Any]) -> None:
    drawing.time_axis(ax, [reading.effect], reading.time_label, origin=reading.origin)
    drawing.as_percent(ax.yaxis)
    drawing.label(ax.yaxis, "Cumulative incidence (%)" if reading.competing else "Free of the event (%)")
    low, high = ax.get_ylim()
    ax.set_ylim((0, min(high, 1.01)) if reading.competing else (max(low, -0.01), 1 + 0.02 * (1 - low)))
    drawing.legend_above(ax, entries)
