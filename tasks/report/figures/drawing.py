"""The look of the figures, and how they become files. pyplot is never used, so no backend is chosen."""

import io
import threading
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib.style
import numpy as np
import pandas as pd
from matplotlib import font_manager
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator
from PIL import Image

from ...warning_filters import ignoring_warnings
from .. import text

# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, RED, GREEN, PINK, ORANGE = "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00"
# The main estimator's look, then the others'. Dashes and markers tell them apart in black and white.
COLOURS = (BLUE, RED, GREEN, PINK, ORANGE)
DASHES = ("-", (0, (5, 1.5)), (0, (5, 1.5, 1, 1.5)), (0, (1, 1.2)), (0, (2.5, 2.5)))
MARKERS = "osD^v"
INK, GREY = "#1c2430", "#6b7480"
WIDTH, LEFT, RIGHT = 7.0, 1.0, 0.3  # inches; the width is a journal's two columns
_DPI = 300
# Between so few times a line would claim a shape that was not estimated.
_MOST_TIMES_AS_POINTS = 4

_OTHER_SCRIPTS = (
    *("Noto Sans CJK SC", "Noto Sans CJK JP", "Microsoft YaHei", "Yu Gothic", "Malgun Gothic"),
    *("Arial Unicode MS", "Nirmala UI", "Noto Sans Devanagari", "Noto Sans Thai"),
)
_STYLE: dict[str, Any] = {
    "font.sans-serif": ["Arial", "Liberation Sans", "DejaVu Sans"],
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.titleweight": "bold",
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": GREY,
    "axes.labelcolor": INK,
    "text.color": INK,
    "text.parse_math": False,
    "xtick.color": GREY,
    "ytick.color": GREY,
    "xtick.labelcolor": INK,
    "ytick.labelcolor": INK,
    "legend.frameon": False,
    "legend.fontsize": 8.5,
    # Text stays text: it can be edited, and the viewer finds a font for any script.
    "svg.fonttype": "none",
    "svg.hashsalt": "ivsurv",
}
_STYLE_LOCK = threading.RLock()


class NotebookFigure(Figure):
    """A notebook shows a plain Figure only once pyplot has been set up."""

    def _repr_png_(self) -> bytes:
        with house_style():
            return _render(self, "png", dpi=110)


@contextmanager
def house_style() -> Iterator[None]:
    """Matplotlib's settings are global, so two threads that overlapped here would leave ours in place."""
    installed = set(font_manager.get_font_names())
    fonts = ["sans-serif", "DejaVu Sans", *(name for name in _OTHER_SCRIPTS if name in installed)]
    with _STYLE_LOCK, matplotlib.style.context(["default", _STYLE | {"font.family": fonts}]):
        yield


def _render(figure: Figure, form: str, **settings: Any) -> bytes:
    content = io.BytesIO()
    # Matplotlib warns of each letter that no installed font has. The SVG keeps those letters.
    with ignoring_warnings(message="Glyph .* missing from|Matplotlib currently does not support"):
        figure.savefig(content, format=form, **settings)
    return content.getvalue()


def as_svg(figure: Figure) -> bytes:
    # With no date in it, the same result gives the same file.
    return _render(figure, "svg", metadata=dict.fromkeys(["Date", "Creator", "Format", "Type"]))


def as_png(figure: Figure) -> bytes:
    """Encoded here: journals want no alpha channel, and run-length coding takes half the time."""
    pixels, width = _render(figure, "rgba", dpi=_DPI), round(WIDTH * _DPI)
    image = Image.frombytes("RGB", (width, len(pixels) // (4 * width)), pixels, "raw", "RGBX")
    content = io.BytesIO()
    image.save(content, "png", dpi=(_DPI, _DPI), compress_type=zlib.Z_RLE)
    return content.getvalue()


def panels(
    height: float, *, top: float, bottom: float = 0.5, left: float = LEFT, rows: int = 1, columns: int = 1
) -> tuple[Figure, list[Axes]]:
    """Sizes are in inches, and `height` is a panel's. Fixed margins halve the cost of drawing."""
    across, down = 0.65, 0.6
    total = top + rows * height + (rows - 1) * down + bottom
    width = (WIDTH - left - RIGHT - (columns - 1) * across) / columns
    figure = NotebookFigure((WIDTH, total))
    grid = figure.add_gridspec(
        rows,
        columns,
        left=left / WIDTH,
        right=1 - RIGHT / WIDTH,
        top=1 - top / total,
        bottom=bottom / total,
        wspace=across / width,
        hspace=down / height,
    )
    return figure, [figure.add_subplot(grid[place]) for place in range(rows * columns)]


def label(axis: Axis, words: str) -> None:
    """The words may be the user's, on axes that were made in the user's style."""
    axis.set_label_text(words, parse_math=False, usetex=False)


def as_percent(axis: Axis) -> None:
    """The data stay probabilities, as in the table, so that a user can draw over them."""
    axis.set_major_locator(MaxNLocator(7, steps=[1, 2, 5, 10]))
    axis.set_major_formatter(
        FuncFormatter(lambda value, _: f"{round(100 * value, 8):z,g}".replace("-", "\N{MINUS SIGN}"))
    )


def time_axis(ax: Axes, curves: Iterable[pd.DataFrame], words: str, ticks: int = 8, *, origin: float) -> None:
    """From the `origin` to the last time at which one of the curves has an estimate."""
    estimates = pd.concat([rows["estimate"] for rows in curves], axis=1)
    known = estimates.dropna(how="all").index
    last = (known if len(known) else estimates.index).max()
    ax.set_xlim(
        origin,
        origin + (max(last - origin, 0) * (1.15 if len(known) <= _MOST_TIMES_AS_POINTS else 1.03) or 1),
    )
    ax.xaxis.set_major_locator(MaxNLocator(ticks, steps=[1, 2, 5, 10]))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: text.exact(value)))
    label(ax.xaxis, words)


def extent(*values: Any) -> tuple[float, float]:
    """The range of the values and zero, within what a difference of probabilities can be."""
    joined = np.concatenate([[0.0], *(np.ravel(each) for each in values)])
    finite = joined[np.isfinite(joined)].clip(-1, 1)
    return finite.min(), finite.max()


def padded(low: float, high: float) -> tuple[float, float]:
    margin = 0.05 * (high - low) or 0.01
    return low - margin, high + margin


def zero_line(ax: Axes) -> None:
    ax.axhline(0, color=GREY, linewidth=0.7, zorder=1)


def legend_above(ax: Axes, entries: dict[str, Any], columns: int = 4) -> None:
    """An entry with nothing drawn is left out."""
    drawn = {name: artist for name, artist in entries.items() if artist}
    ax.legend(
        drawn.values(),
        drawn.keys(),
        loc="lower left",
        bbox_to_anchor=(0, 1.01),
        ncols=columns,
        borderaxespad=0,
        columnspacing=1.4,
        frameon=False,
    )


def is_sparse(rows: pd.DataFrame) -> bool:
    return rows["estimate"].count() <= _MOST_TIMES_AS_POINTS


def draw_estimate(ax: Axes, rows: pd.DataFrame, colour: str, **style: Any) -> Artist:
    """A line, or points if the times are few. `rows` are indexed by time."""
    values = rows["estimate"]
    alone = values.notna() & values.shift(1).isna() & values.shift(-1).isna()
    defaults: dict[str, Any] = {"linewidth": 1.7, "markersize": 5.5, "zorder": 4}
    if is_sparse(rows):
        style |= {"linestyle": "none", "marker": style.get("marker", "o")}
    else:
        style |= {"marker": "o" if alone.any() else "", "markevery": alone.to_list()}
    return ax.plot(rows.index, values, color=colour, **defaults | style)[0]


def draw_range(ax: Axes, rows: pd.DataFrame, prefix: str, colour: str, alpha: float) -> Artist | None:
    """A ribbon between the limits whose columns start with `prefix`, or bars if the times are few."""
    lower, upper = (rows[f"{prefix}{side}"].replace([-np.inf, np.inf], np.nan) for side in ("lower", "upper"))
    if lower.isna().all():
        return None
    if is_sparse(rows):
        return ax.vlines(rows.index, lower, upper, color=colour, alpha=alpha, linewidth=9, capstyle="butt")
    return ax.fill_between(rows.index, lower, upper, color=colour, alpha=alpha, linewidth=0)
