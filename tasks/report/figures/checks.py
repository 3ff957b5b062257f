"""The figure of overlap and of censoring support."""

from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..reading import Reading
from . import drawing


@dataclass(frozen=True)
class Histograms:
    title: str
    axis: str
    caption: str
    counts: dict[str, list[float]]


def support_histograms(reading: Reading) -> list[Histograms]:
    """Those of the main estimator. A probability that was not fitted has none."""
    main, found = reading.main, []
    if overlap := reading.diagnostics["overlap"].get(main.model_name("instrument")):
        groups = reading.arms if main.uses_instrument else reading.treatments
        found.append(
            Histograms(
                "Overlap",
                f"Chance of being {groups[1].lower()}",
                "Overlap: the two groups should cover the same range, away from 0 and 1.",
                dict(zip(groups, overlap, strict=True)),
            )
        )
    if weights := reading.diagnostics["weights"].get(main.name):
        followed = (
            "being followed to the last time" if main.censoring == "ignorable" else "the event being seen"
        )
        found.append(
            Histograms(
                "Censoring support",
                f"Chance of {followed}",
                "Censoring support: where the chance is near 0, the last estimates rest on few subjects.",
                {"All": weights["followed_histogram"]},
            )
        )
    return found


def support_figure(reading: Reading, histograms: list[Histograms]) -> Figure:
    figure, axes = drawing.panels(1.6, top=0.3, left=0.75, columns=len(histograms))
    for ax, each in zip(axes, histograms, strict=True):
        for (name, counts), colour in zip(
            reversed(each.counts.items()), (drawing.BLUE, drawing.RED), strict=False
        ):
            shares = np.array(counts) / max(sum(counts), 1)
            edges = reading.diagnostics["probability_edges"]
            ax.stairs(shares, edges, fill=True, label=name, facecolor=(colour, 0.3), edgecolor=colour, lw=0.9)
        if len(each.counts) > 1:
            ax.legend(
                loc="lower right",
                bbox_to_anchor=(1, 1),
                ncols=2,
                borderaxespad=0,
                handlelength=1,
                columnspacing=1,
            )
        ax.set(xlim=(0, 1), xlabel=each.axis)
        ax.set_title(each.title, y=1)
        drawing.as_percent(ax.yaxis)
        ax.yaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
    axes[0].set_ylabel("Subjects (%)")
    return figure
