"""Several analyses at a glance: one row for each, as a table, a forest plot and a page."""

from base64 import b64encode
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any
from urllib.parse import quote

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ivsurv.estimators.arrays import Floats

from ..store.index import folder_name
from . import text
from .figures import drawing
from .figures.forest import analyses_figure
from .markup import template
from .reading import Reading, Reported
from .summary import lay_out, wrap
from .tables.effect import robust_sets
from .tables.table import Row, Table

_MOST_SHOWN = 60
_FROM_THE_TABLE = ["estimate", "se", "lower", "upper", "robust_lower", "robust_upper"]
_COLUMNS = [
    *("analysis", "estimator", "quantity", "time", "subjects", "events", *_FROM_THE_TABLE, "p_value"),
    *("holm_p_value", "risk_ratio", "risk_ratio_lower", "risk_ratio_upper", "warnings", "note"),
]


def holm(p_values: Floats) -> Floats:
    """Return Holm's adjusted p-values. One that is missing stays so, and still counts as a test."""
    order, adjusted = np.argsort(p_values), np.empty(len(p_values))
    adjusted[order] = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1)


@dataclass(frozen=True)
class Overview:
    rows: pd.DataFrame  # with the columns of `effects`, and the words to show them in
    failures: Mapping[str, str]

    @classmethod
    def of(cls, results: Iterable[tuple[str, Reported]], failures: Mapping[str, str]) -> "Overview":
        rows = pd.DataFrame([_row(name, Reading(result)) for name, result in results])
        rows = rows.reindex(columns=[*dict.fromkeys([*_COLUMNS, *rows, "measure", "is_weak"])])
        return cls(rows.assign(holm_p_value=holm(rows["p_value"].to_numpy(float))), failures)

    @property
    def effects(self) -> pd.DataFrame:
        return self.rows[_COLUMNS]

    @property
    def _shown(self) -> pd.DataFrame:
        """A scan of many outcomes shows those with the smallest p-values."""
        return self.rows if len(self.rows) <= _MOST_SHOWN else self.rows.sort_values("p_value")[:_MOST_SHOWN]

    def _table(self, rows: pd.DataFrame, *, in_full: bool) -> Table:
        """The summary has no room for the table `in_full`."""
        columns: dict[str, tuple[str, Callable[[Any], str]]] = {
            "At": ("when", str),
            "Events": ("events", text.count),
            "Difference": ("difference", str),
            "Risk ratio": ("ratio", str),
            "p": ("p_value", text.p_value),
            "Holm's p": ("holm_p_value", text.p_value),
        }
        if not (in_full and any(rows["ratio"])):
            del columns["Risk ratio"]
        measures = list(dict.fromkeys(rows["measure"]))
        lines = []
        for measure in measures:
            lines += [Row(measure)] if len(measures) > 1 else []
            for row in rows[rows["measure"] == measure].to_dict("records"):
                cells = [write(row[column]) for column, write in columns.values()]
                lines.append(Row(row["analysis"], cells, note=row["note"]))
        return Table(
            measures[0] if len(measures) == 1 else "The effect in each analysis",
            ["Analysis", *columns],
            lines,
            f"Holm's p-values allow for all {len(self.rows):,} analyses, and the intervals do not.",
        )

    def summary(self) -> str:
        tables = [self._table(rows, in_full=False) for _, rows in self._shown.groupby("measure", sort=False)]
        parts = [lay_out(replace(table, legend=""), _MOST_SHOWN) for table in tables]
        parts += [wrap(table.legend) for table in tables[:1]]
        if len(self.rows) > _MOST_SHOWN:
            parts.append(
                wrap(f"These are the {_MOST_SHOWN} with the smallest p-values. The table has them all.")
            )
        parts.append(
            [
                line
                for name, why in self.failures.items()
                for line in wrap(f"No result for {name}: {why}", "  ")
            ]
        )
        return "\n\n".join("\n".join(lines) for lines in parts if lines)

    def plot(self) -> Figure:
        with drawing.house_style():
            return analyses_figure(self._shown)

    def files(self) -> dict[str, bytes]:
        with drawing.house_style():
            figure = analyses_figure(self._shown)
            vector, bitmap = drawing.as_svg(figure), drawing.as_png(figure)
        page = template("overview.html").render(
            table=self._table(self.rows, in_full=True),
            links={name: f"{quote(folder_name(name))}/report.html" for name in self.rows["analysis"]},
            failures=self.failures,
            shown=len(self._shown),
            forest=b64encode(vector).decode(),
        )
        return {"report.html": page.encode(), "forest.svg": vector, "forest.png": bitmap}


def _row(name: str, reading: Reading) -> dict[str, Any]:
    measure = reading.measure.replace(reading.event, "the event")
    comparison = reading.words.comparison if reading.options["treatment_step"] else ""
    row: dict[str, Any] = {
        "analysis": name,
        "estimator": reading.main.name,
        "quantity": reading.quantity,
        "subjects": reading.cohort["subjects"],
        "events": reading.cohort["events"],
        "warnings": " ".join(dict.fromkeys(reading.diagnostics["warning_codes"])),
        "note": "; ".join(_cautions(reading)),
        "measure": f"Difference in the {measure}{comparison and ' '}{comparison}, in {reading.points_unit} "
        f"({reading.level} interval)",
        "is_weak": reading.is_weak(),
        **dict.fromkeys(("when", "difference", "ratio"), ""),
    }
    if reading.time is None:
        return row
    effect, ratio = reading.effect.loc[reading.time], reading.at_headline_time("risk_ratio")
    row |= {"time": reading.time, "when": reading.when(reading.time), **effect[_FROM_THE_TABLE]}
    if reading.is_weak():
        (robust,) = robust_sets(reading, effect.to_frame().T)
        return row | {"difference": f"robust set: {robust}" if robust else "unreliable"}
    row["difference"] = reading.points_with_interval(effect)
    if reading.quotes_ordinary_interval:
        row["p_value"] = effect["p_value"]
    if ratio is not None and not reading.is_impossible:
        limits = ratio[["estimate", "lower", "upper"]]
        row |= zip(("risk_ratio", "risk_ratio_lower", "risk_ratio_upper"), limits, strict=True)
        row["ratio"] = text.with_interval(*map(text.ratio, limits))
    return row


def _cautions(reading: Reading) -> list[str]:
    codes = set(reading.diagnostics["warning_codes"]) - {"weak", "instruments_disagree"}
    cautions = {
        "there is no estimate at any time": reading.time is None,
        "the instruments disagree, so the estimate may be biased": reading.instruments_disagree,
        "the instrument is weak, so only the robust set may be quoted": reading.is_weak(),
        "this comparison ignores the instrument": not reading.main.uses_instrument,
        "this is one of several looks, so quote the sequential interval in its report": reading.diagnostics[
            "looks"
        ],
        "its report has warnings that should be read": codes,
    }
    of_row = [] if reading.time is None else [reading.effect.at[reading.time, "caution"]]
    return list(filter(None, [*(words for words, applies in cautions.items() if applies), *of_row]))
