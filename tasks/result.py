"""The result of an analysis, and the folder that holds it. Neither holds a row of the cohort."""

import io
import json
import math
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from pydantic import BaseModel

from ivsurv.estimators.quantities import EFFECTS

from .diagnostics import Diagnostics
from .errors import InputError
from .store.csv import table_to_csv
from .store.provenance import analysis_options, versions
from .store.publish import RECORD, publish, read_file, read_record, to_json
from .store.storage import Folder, Location
from .upgrade import upgraded
from .warning_filters import restoring_warning_filters

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

FORMAT_VERSION = 1
TABLE = "estimates.csv"
DIAGNOSTICS = "diagnostics.json"
TEXT_COLUMNS = ("estimator", "quantity", "group", "note")
_LINE_BREAKS = "line_breaks"


class ShownAsText(str):
    """A notebook or a prompt shows it as `print` would, with no quotes and with its line breaks."""

    __slots__ = ()

    def __repr__(self) -> str:
        return str(self)


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The estimates of one analysis, with what is needed to judge and to repeat it.

    Attributes:
        table: One row for each estimator, quantity, group and time. The headline rows have the
            quantity `survival_difference`, or with competing events `incidence_difference`, and the
            group `all`.
        diagnostics: The cohort's description, the checks of the fit and the warnings.
        run: The options, the input's hash, the packages' versions and the timings.

    `diagnostics` and `run` hold only what JSON can: a number that is not finite is None.
    """

    table: pd.DataFrame
    diagnostics: Diagnostics
    run: dict[str, Any]

    def __post_init__(self) -> None:
        # A fresh result and a loaded one must be alike.
        types = {name: "str" if name in TEXT_COLUMNS else "float64" for name in self.table}
        object.__setattr__(self, "table", self.table.astype(types).reset_index(drop=True))
        object.__setattr__(self, "diagnostics", plain(self.diagnostics))
        object.__setattr__(self, "run", plain(self.run))

    def __repr__(self) -> str:
        estimators = ", ".join(self.table["estimator"].unique())
        return (
            f"<ivsurv.Result: {estimators} at {self.table['time'].nunique():,} times, "
            f"{len(self.table):,} rows; see .summary(), .effect(), .table, .plot() and .save(folder)>"
        )

    @restoring_warning_filters()
    def _repr_html_(self) -> str:
        from .report.notebook import notebook_view

        return notebook_view(self)

    @restoring_warning_filters()
    def summary(self) -> str:
        """The main findings and the warnings, as text to print."""
        from .report.summary import summarise

        return ShownAsText(summarise(self))

    @restoring_warning_filters()
    def effect(
        self,
        time: float | None = None,
        *,
        quantity: str | None = None,
        group: str = "all",
        estimator: str | None = None,
    ) -> "pd.Series[Any]":
        """One row of the table. By default it is the effect that the summary quotes.

        Raises:
            InputError: If the table has no such row. The message lists what it does have.
        """
        from .report.lookup import find_row

        return find_row(self, time, quantity, group, estimator)

    @property
    def instruments(self) -> pd.DataFrame | None:
        """With several instruments, the effects of each, in the columns that two-sample packages read."""
        from .report.instruments import two_sample_table
        from .report.reading import Reading

        return two_sample_table(Reading(self))

    @restoring_warning_filters()
    def tables(self) -> dict[str, pd.DataFrame]:
        """The report's tables by name, as frames of formatted text for `to_latex` or `to_markdown`."""
        from .report.manuscript import as_frame
        from .report.reading import Reading
        from .report.tables.collection import tables_of

        return {name: as_frame(table) for name, table in tables_of(Reading(self)).items()}

    @restoring_warning_filters()
    def plot(self, ax: "Axes | None" = None) -> "Figure":
        """The effect over time, with its intervals and band, on a new Matplotlib figure or on `ax`."""
        from .report.figures.effect import plot_effect

        return plot_effect(self, ax)

    @restoring_warning_filters()
    def save(self, folder: Location | Folder) -> None:
        """Write the estimates, diagnostics, report and tables to a folder or fsspec URL, all or nothing.

        A result that is already there moves to `<folder>.history`. A folder that holds
        only other files is refused.
        """
        from .report.html import report_files

        files = {TABLE: table_to_csv(self.table), DIAGNOSTICS: to_json(plain(self.diagnostics))}
        record = plain(self.run)
        if cells := _cells_with_line_breaks(self.table):
            record[_LINE_BREAKS] = cells
        publish(Folder.at(folder), record, files | report_files(self))


@restoring_warning_filters()
def load_result(folder: Location | Folder) -> Result:
    source = Folder.at(folder)
    record = read_record(source)
    if record is None:
        problem = "is missing" if source.read(RECORD) is None else "is damaged, or not ivsurv's"
        raise InputError(f"{source} is not a result folder: its {RECORD} {problem}.")
    if not (isinstance(record["format_version"], int) and isinstance(record["files"], dict)):
        raise InputError(f"The result in {source} is damaged: its {RECORD} has been changed.")
    if record["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"The result in {source} has format version {record['format_version']}, and this ivsurv "
            f"reads up to version {FORMAT_VERSION}: upgrade ivsurv."
        )

    def read(name: str) -> bytes:
        content = read_file(source, record, name)
        if content is None:
            raise InputError(f"The result in {source} is damaged: {name} is missing or has been changed.")
        return content

    run = {key: value for key, value in record.items() if key not in ("files", _LINE_BREAKS)}
    table = _table_from_csv(read(TABLE))
    for column, text, rows in record.get(_LINE_BREAKS, ()):
        table.loc[rows, column] = text
    return Result(*upgraded(table, json.loads(read(DIAGNOSTICS)), run))


def run_record(options: BaseModel, fingerprint: str, timings: Mapping[str, float]) -> dict[str, Any]:
    """What `run.json` holds. Where the work ran is left out, and with it addresses and keys."""
    return {
        "format_version": FORMAT_VERSION,
        "created": datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ"),
        "options": analysis_options(options),
        "input_hash": fingerprint,
        "versions": dict(versions()),
        "timings": {stage: round(seconds, 3) for stage, seconds in timings.items()},
    }


def headline(table: pd.DataFrame) -> pd.DataFrame:
    """The rows of the effect over time in the whole cohort."""
    effects = table["quantity"].isin(EFFECTS)
    return table[effects & (table["group"] == "all")]


def plain(value: Any) -> Any:
    """`value` in the types of strict JSON."""
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _cells_with_line_breaks(table: pd.DataFrame) -> list[tuple[str, str, list[int]]]:
    """A checkout or a transfer may convert a line break in a CSV file, but not one that JSON has escaped."""
    return [
        (column, text, table.index[table[column] == text].tolist())
        for column in table.columns.intersection(TEXT_COLUMNS)
        for text in table[column].dropna().unique()
        if "\n" in text
    ]


def _table_from_csv(content: bytes) -> pd.DataFrame:
    cells = pd.read_csv(io.BytesIO(content), dtype="str", na_filter=False)
    return pd.DataFrame(
        {
            name: column.str.removeprefix("'")
            if name in TEXT_COLUMNS
            else [float(cell or "nan") for cell in column]
            for name, column in cells.items()
        }
    )
