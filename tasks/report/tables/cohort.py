"""Tables of who was analysed, and of who complies."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import groupby

import numpy as np
import pandas as pd

from ivsurv.estimators.diagnostics import InstrumentStrength
from ivsurv.estimators.quantities import QUANTITIES

from ...cohort.describe.description import Characteristic, splits_in_words, uptake_title
from ...cohort.describe.text import group_cell
from .. import text
from ..cautions import joined_cautions
from ..findings import weighting
from ..reading import Reading
from .table import Row, Table

_MOST_LEVELS = 25
_SHARES = ("complier_share", "always_taker_share", "never_taker_share")


def counts_table(reading: Reading) -> Table:
    cohort = reading.cohort
    outcomes = {
        "had the event": cohort["events"],
        "had a competing event": cohort["competing_events"],
        "censored": cohort["censored"],
    }
    rows = [
        Row("Rows read", [text.count(cohort["rows_read"])]),
        Row("Rows excluded", [text.count(reading.rows_excluded)]),
        *(Row(reason, [text.count(count)], "indented") for reason, count in cohort["rows_excluded"].items()),
        Row("Subjects analysed", [text.count(cohort["subjects"])], "quoted"),
        *(
            Row(label, [text.count(count)], "indented")
            for label, count in outcomes.items()
            if reading.competing or "competing" not in label
        ),
    ]
    optional = {
        "Controls with no treatment recorded, taken as untreated": cohort["assumed_untreated"],
        "Providers": reading.providers,
        "Clusters": cohort["clusters"],
        "Strata": cohort["strata"],
    }
    rows += [Row(label, [f"{count:,}"]) for label, count in optional.items() if count]
    mean, longest = (cohort["follow_up"][key] for key in ("mean", "max"))
    decimals = text.decimals_for(mean / 10)
    legend = f"Follow-up averages {text.number(mean, decimals)} {reading.unit or 'units of time'}"
    legend += "." if longest is None else f", and the longest is {text.number(longest, decimals)}."
    return Table("Rows and subjects", ["", "Number"], rows, legend)


def compliance_table(reading: Reading) -> Table:
    cells, dose, rows = reading.cohort["compliance"], reading.cohort["dose"], []
    for group, arm in enumerate(reading.arms):
        untreated, treated = cells[2 * group : 2 * group + 2]
        counts = [
            text.count(cell["subjects"]) + ("" if cell["events"] is None else f" ({cell['events']:,})")
            for cell in (untreated, treated)
        ]
        size = (untreated["subjects"] or 0) + (treated["subjects"] or 0)
        share = text.percent(treated["subjects"] / size if size else None)
        rows.append(
            Row(arm, [*counts, group_cell(dose["by_instrument"]["groups"][group]) if dose else share])
        )
    header = ["Instrument", *reading.treatments, "Mean dose (SD)" if dose else "Share treated"]
    legend = splits_in_words(reading.cohort)
    if reading.options["treatment_time"]:
        legend = "The treated are those who were seen to start at any time."
    return Table(uptake_title(reading.cohort), header, rows, legend)


def _by_covariate(reading: Reading) -> Iterator[tuple[str, list[Characteristic]]]:
    for name, rows in groupby(reading.cohort["baseline"], key=lambda row: row["covariate"]):
        yield name, list(rows)


def _nested(
    reading: Reading, name: str, levels: list[Characteristic], row_of: Callable[[Characteristic], Row]
) -> Iterator[Row]:
    """A number on one row, or a category's levels under its name. `row_of` need not give a label."""
    if levels[0]["level"] is None:
        yield replace(row_of(levels[0]), label=reading.labels.column(name))
        return
    yield Row(reading.labels.column(name))
    for level in levels[:_MOST_LEVELS]:
        yield replace(row_of(level), label=str(level["level"]), style="indented")
    count = reading.cohort["levels"].get(name, len(levels))
    if (more := count - min(len(levels), _MOST_LEVELS)) > 0:
        yield Row(f"and {more:,} more level{'s' if more > 1 else ''}", style="indented")


def _baseline_row(row: Characteristic) -> Row:
    cells = [group_cell(row["overall"])]
    for contrast in (row["by_instrument"], row["by_treatment"]):
        cells += [*map(group_cell, contrast["groups"]), text.number(contrast["standardised_difference"], 2)]
    return Row("", cells)


def baseline_table(reading: Reading) -> Table | None:
    if not reading.cohort["baseline"]:
        return None

    def counts(overall: float, arms: list[float | None], treatments: list[float | None]) -> list[str]:
        return [text.count(overall), *map(text.count, arms), "", *map(text.count, treatments), ""]

    a, b, c, d = np.array([cell["subjects"] for cell in reading.cohort["compliance"]], float)
    rows = [Row("Subjects", counts(reading.cohort["subjects"], [a + b, c + d], [a + c, b + d]))]
    for name, levels in _by_covariate(reading):
        rows += _nested(reading, name, levels, _baseline_row)
        if missing := (first := levels[0])["overall"]["missing"]:
            arms, treatments = first["by_instrument"]["groups"], first["by_treatment"]["groups"]
            cells = counts(
                missing, [each["missing"] for each in arms], [each["missing"] for each in treatments]
            )
            rows.append(Row("missing", cells, "indented"))
    return Table(
        "Baseline characteristics: mean (SD) or number (%)",
        ["", "All", *reading.arms, "SMD", *reading.treatments, "SMD"],
        rows,
        "SMD is the standardised mean difference, the second group less the first; beyond 0.1 is commonly "
        "read as imbalance. A randomised instrument should be balanced. The treatment need not be."
        + (" The figures are unweighted." if reading.options["weights"] else ""),
        [("", 2), ("By instrument", 3), ("By treatment", 3)],
    )


def strength_table(reading: Reading) -> Table | None:
    strengths = reading.diagnostics["instrument_strength"]
    if not strengths:
        return None

    def row_of(quantity: str, group: str) -> pd.Series:
        # With a late start, the share of compliers has a row for each time.
        rows = reading.rows(quantity, group)
        return rows.loc[reading.time] if reading.time in rows.index else rows.iloc[-1]

    def cells(quantity: str, write: Callable[[float], str]) -> list[str]:
        found = [] if reading.rows(quantity).empty else [row_of(quantity, group) for group in strengths]
        return [text.with_interval(*map(write, row[["estimate", "lower", "upper"]])) for row in found]

    def caution(group: str) -> str:
        return joined_cautions(
            row_of(name, group)["caution"] for name in _SHARES if not reading.rows(name).empty
        )

    def percent(share: float) -> str:
        return text.number(100 * share, 1)

    def statistic(found: InstrumentStrength) -> str:
        if (value := found["f_statistic"]) is None:
            return "" if found["se"] is None else "infinite"
        return text.number(value, 1 if value < 100 else 0)

    columns = {
        **{QUANTITIES[name].label: cells(name, percent) for name in _SHARES},
        "First stage": cells("first_stage", text.ratio),
        "F statistic": list(map(statistic, strengths.values()))
        if reading.main.has_influence_function
        else [],
    }
    rows = [
        Row("Whole cohort" if group == "all" else reading.labels.group(group), note=caution(group))
        for group in strengths
    ]
    if reading.words.is_partially_linear:
        legend = f"The first stage is {reading.words.first_stage}."
        return Table.of_columns(f"The first stage ({reading.level} interval)", "", rows, columns, legend)
    title = "Share of each type"
    if reading.starts_late:
        time = reading.effect.index[-1] if reading.time is None else reading.time
        title = f"Share moved to start by {reading.when(time)}"
    legend = f"The shares are of the cohort{weighting(reading)}." if weighting(reading) else ""
    return Table.of_columns(f"{title}, % ({reading.level} interval)", "", rows, columns, legend)


def compliers_table(reading: Reading) -> Table | None:
    has_profile = reading.curves and reading.main.uses_instrument and not reading.main.effect_model
    if reading.strength is None or not (has_profile and reading.cohort["baseline"]):
        return None

    def row_of(row: Characteristic) -> Row:
        group = row["covariate"] if row["level"] is None else f"{row['covariate']}={row['level']}"
        if reading.rows("cohort_mean", group).empty:
            return Row("", [text.WITHHELD if reading.options["min_cell"] else "", "", ""])
        cohort, compliers = (reading.rows(name, group).iloc[0] for name in ("cohort_mean", "complier_mean"))
        is_share = row["overall"]["percent"] is not None
        decimals = text.decimals_for((row["overall"]["sd"] or 0) / 5)
        values = [cohort["estimate"], *compliers[["estimate", "lower", "upper"]]]
        overall, *among = (
            text.percent(value) if is_share else text.number(value, decimals) for value in values
        )
        return Row("", [overall, among[0], text.span(*among[1:])], note=compliers["caution"])

    rows = [row for name, levels in _by_covariate(reading) for row in _nested(reading, name, levels, row_of)]
    header = ["", "Whole cohort", "Compliers", f"{reading.level} interval"]
    legend = []
    if reading.strata:
        legend.append(f"The compliers' figures are those of the effect's subjects{weighting(reading)}.")
    elif reading.options["weights"]:
        legend.append("The sampling weights are applied.")
    if reading.is_weak():
        legend.append("The instrument is weak, so the compliers' figures can be far out.")
    return Table("Who the compliers are: mean or share", header, rows, " ".join(legend))
