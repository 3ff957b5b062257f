"""The flow of subjects, from the file to each arm and treatment."""

import textwrap

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .. import text
from ..reading import Reading
from . import drawing
from .drawing import GREY

_LINE, _STEP = 0.15, 0.62  # inches
_BOX = {"boxstyle": "square,pad=0.5", "facecolor": "white", "edgecolor": GREY, "linewidth": 0.7}


def flow_figure(reading: Reading) -> Figure:
    cohort = reading.cohort
    excluded = [
        line
        for reason, count in cohort["rows_excluded"].items()
        for line in textwrap.wrap(f"{text.count(count)}: {text.printable(reason)}", 44, max_lines=3)
    ]
    # Depths are in inches from the top.
    read = 0.22
    analysed = read + (0.65 + _LINE * len(excluded) if excluded else 0.5)
    arms, cells = analysed + _STEP, analysed + 2 * _STEP + _LINE
    figure, (ax,) = drawing.panels(cells + 0.36, top=0, bottom=0, left=drawing.RIGHT)
    ax.set(xlim=(0, 1), ylim=(cells + 0.36, 0))
    ax.set_axis_off()

    _box(ax, 0.5, read, f"Rows read: {text.count(cohort['rows_read'])}")
    if excluded:
        middle = (read + analysed) / 2
        ax.plot([0.5, 0.58], [middle, middle], color=GREY, linewidth=0.7)
        ax.text(0.58, middle, "\n".join(["Excluded", *excluded]), va="center", bbox=_BOX, fontsize=8)
    _box(ax, 0.5, analysed, f"Subjects analysed: {text.count(cohort['subjects'])}", (0.5, read))
    sizes = np.array([cell["subjects"] for cell in cohort["compliance"]], float).reshape(2, 2).sum(axis=1)
    for arm, size, across in zip(reading.arms, sizes, (0.25, 0.75), strict=True):
        _box(ax, across, arms, f"{arm}: {text.count(size)}", (0.5, analysed))
    for place, cell in enumerate(cohort["compliance"]):
        took = reading.treatments[cell["treatment"]]
        words = f"{took}: {text.count(cell['subjects'])}\nEvents: {text.count(cell['events'])}"
        _box(ax, 0.125 + 0.25 * place, cells, words, (0.25 + 0.5 * cell["instrument"], arms))
    return figure


def _box(
    ax: Axes, across: float, depth: float, words: str, source: tuple[float, float] | None = None
) -> None:
    ax.text(across, depth, words, ha="center", va="center", bbox=_BOX)
    if source:
        turn = source[1] + _STEP / 2
        ax.plot(
            [source[0], source[0], across, across], [source[1], turn, turn, depth], color=GREY, linewidth=0.7
        )
