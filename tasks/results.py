"""The results of several analyses of one cohort, and the function that opens any saved folder."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import TYPE_CHECKING

import pandas as pd

from .errors import IncompleteSet
from .result import Result, ShownAsText, load_result
from .store.csv import table_to_csv
from .store.index import Outcomes, check_set_destination, folder_name, read_index, write_index
from .store.storage import Folder, Location
from .warning_filters import restoring_warning_filters

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from .report.overview import Overview

UNFINISHED = "The run ended before this analysis did."
_EFFECTS = "effects.csv"
_ABOVE_THE_RESULTS = (_EFFECTS, "report.html", "forest.svg", "forest.png")


class Results(Mapping[str, Result]):
    """The `Result` of each analysis that has one, by its name and in the order given.

    Attributes:
        failures: Why each of the other analyses has no result, by its name.
    """

    def __init__(self, outcomes: Mapping[str, Result | Folder | str]) -> None:
        """A result that is in a folder is opened each time that it is needed, so that thousands fit."""
        self._outcomes = dict(outcomes)
        self.failures = {name: each for name, each in outcomes.items() if isinstance(each, str)}

    def __getitem__(self, name: str) -> Result:
        found = self._outcomes[name]
        if isinstance(found, str):
            raise KeyError(f"The analysis {name} has no result. {found}")
        return found if isinstance(found, Result) else load_result(found)

    def __iter__(self) -> Iterator[str]:
        return (name for name in self._outcomes if name not in self.failures)

    def __len__(self) -> int:
        return len(self._outcomes) - len(self.failures)

    def __repr__(self) -> str:
        failed = f", and {len(self.failures):,} in .failures" if self.failures else ""
        return (
            f"<ivsurv.Results: {len(self):,} analyses{failed}; see .summary(), .effects, .table and .plot()>"
        )

    @cached_property
    def _overview(self) -> "Overview":
        from .report.overview import Overview

        return Overview.of(self.items(), self.failures)

    @property
    @restoring_warning_filters()
    def effects(self) -> pd.DataFrame:
        """A row for each analysis: the effect that its summary quotes, with Holm's adjusted p-value."""
        return self._overview.effects.copy()

    @cached_property
    @restoring_warning_filters()
    def table(self) -> pd.DataFrame:
        """Every row of every result, after the column `analysis`. The quoted rows have a `holm_p_value`."""
        tables = {name: result.table for name, result in self.items()}
        if not tables:
            return self.effects
        stacked = pd.concat(tables, names=["analysis"]).reset_index("analysis")
        keys = ["analysis", "estimator", "quantity", "group", "time"]
        return stacked.merge(self.effects.assign(group="all")[[*keys, "holm_p_value"]], "left", keys)

    @restoring_warning_filters()
    def summary(self) -> str:
        """The effect in each analysis, as text to print."""
        return ShownAsText(self._overview.summary())

    @restoring_warning_filters()
    def plot(self) -> "Figure":
        """A forest plot of the effects, on a new Matplotlib figure."""
        return self._overview.plot()

    @restoring_warning_filters()
    def save(self, folder: Location | Folder) -> None:
        """Write each result to a folder of its own in `folder`, and above them the table, plot and page."""
        out = Folder.at(folder)
        check_set_destination(out)
        start_saving(out, dict.fromkeys(self._outcomes, UNFINISHED))
        finish_saving(self, out)


def start_saving(out: Folder, outcomes: Outcomes) -> None:
    """An earlier run's overview must not stand above other results, should this run be cut short."""
    write_index(out, outcomes)
    for name in _ABOVE_THE_RESULTS:
        out.remove_file(name)


@restoring_warning_filters()
def finish_saving(results: Results, out: Folder) -> None:
    """Save each result that is not yet in its place, and then the overview."""
    for name in results:
        if results._outcomes[name] != (place := out / folder_name(name)):
            results[name].save(place)
    overview = results._overview
    write_index(out, {name: results.failures.get(name) for name in results._outcomes})
    for name, content in {_EFFECTS: table_to_csv(overview.effects), **overview.files()}.items():
        out.write(name, content)


def raise_if_incomplete(results: Results) -> None:
    if failed := len(results.failures):
        raise IncompleteSet(f"There is no result for {failed:,} of the {len(results) + failed:,} analyses.")


def load(folder: Location | Folder) -> Result | Results:
    """Open what `save` or the `ivsurv` command wrote, for one analysis or several. Nothing is unpickled."""
    source = Folder.at(folder)
    if (index := read_index(source)) is None:
        return load_result(source)
    return Results({name: problem or source / folder_name(name) for name, problem in index.items()})
