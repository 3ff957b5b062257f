"""The figures."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ivsurv.tasks.result import Result, headline


def plot_effect(result: Result, ax: Axes | None = None) -> Figure:
    ax = ax or Figure().subplots()
    for name, rows in headline(result.table).groupby("estimator"):
        ax.plot(rows["time"], rows["estimate"], label=name)
        ax.fill_between(rows["time"], rows["lower"], rows["upper"], alpha=0.2)
    figure = ax.get_figure(root=True)
    assert figure is not None
    return figure
