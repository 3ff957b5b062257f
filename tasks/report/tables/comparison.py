"""Tables that set the complier effect beside the other figures of a trial's paper."""

import math
from collections.abc import Sequence

import pandas as pd

from ivsurv.estimators.quantities import QUANTITIES

from .. import text
from ..reading import Reading
from .effect import time_rows, with_intervals
from .table import Row, Table


def reviewers_table(reading: Reading) -> Table | None:
    whom = {
        reading.headline.itt: "Everyone, by arm, whatever they took. Non-compliance dilutes it.",
        "as_treated_difference": "The treated against the untreated. Whatever led them to choose biases it.",
        "per_protocol_difference": "Those who did as their arm said. They are not alike in the two arms.",
        reading.quantity: "Those whose treatment the instrument decides, with it against without.",
    }
    found = {name: row for name in whom if (row := reading.at_headline_time(name)) is not None}
    if len(found) < len(whom):
        return None
    rows = [
        Row(
            "Compliers" if name == reading.quantity else QUANTITIES[name].label,
            [reading.points_with_interval(row), whom[name]],
            "quoted" if name == reading.quantity else "plain",
            row["caution"],
        )
        for name, row in found.items()
    ]
    return Table(
        f"Difference in the probability of {reading.outcome} {reading.moment}, in percentage points",
        ["Analysis", f"Difference ({reading.level} interval)", "Whom it describes"],
        rows,
        "All four are adjusted in the same way, for the covariates and for censoring.",
        ends_in_words=True,
    )


def relative_table(reading: Reading, times: Sequence[float]) -> Table | None:
    def cells(name: str) -> list[pd.Series]:
        rows = reading.rows(name)
        return [] if rows.empty else [row for _, row in rows.loc[list(times)].iterrows()]

    robust = "Robust set" if reading.words.is_partially_linear else "Fieller's limits"
    columns = {
        QUANTITIES["risk_ratio"].label: list(map(_ratio, cells("risk_ratio"))),
        robust: [_limits(row, "robust_") for row in cells("risk_ratio")],
        **{
            QUANTITIES[name].label: list(map(_ratio, cells(name)))
            for name in ("cumulative_hazard_ratio", "average_hazard_ratio", "number_needed")
        },
    }
    explanations = {
        "cumulative_hazard_ratio": f"The ratios are for {reading.words.exposure}. Each is a first "
        "approximation from the difference and the cohort's own risk, and is rough if far from 1.",
        "average_hazard_ratio": "Ratios are of the event with treatment to that without. The average hazard "
        "is the risk over the restricted mean, and needs no proportional hazards.",
        "number_needed": "A negative number needed is one event more, not fewer, and is unbounded where the "
        "data allow no effect.",
        "risk_ratio": "A ratio has no number where a risk is too near zero.",
    }
    if not (legend := [words for name, words in explanations.items() if cells(name)]):
        return None
    if reading.is_weak():
        legend.append("The instrument is weak, so the intervals in parentheses can mislead.")
    title = f"Relative effects {reading.words.among} ({reading.level} interval)"
    return Table.of_columns(title, reading.time_label, time_rows(reading, times), columns, " ".join(legend))


def _ratio(row: pd.Series) -> str:
    if not text.is_known(row["estimate"]):
        return "no number" if text.is_known(row["note_code"]) else ""
    limits = _limits(row)
    return text.ratio(row["estimate"]) + (limits and f" ({limits})")


def _limits(row: pd.Series, prefix: str = "") -> str:
    lower, upper = row[f"{prefix}lower"], row[f"{prefix}upper"]
    return (
        "unbounded"
        if math.isinf(lower) or math.isinf(upper)
        else text.span(text.ratio(lower), text.ratio(upper))
    )


def everyone_table(reading: Reading, times: Sequence[float]) -> Table | None:
    if reading.rows("population_lower").empty:
        return None
    least, most = (reading.rows(f"population_{end}").loc[list(times)] for end in ("lower", "upper"))
    outcome = "incidence" if reading.competing else "survival"

    def spans(lower: pd.Series, upper: pd.Series) -> list[str]:
        return list(map(text.span, map(reading.points, lower), map(reading.points, upper)))

    columns = {
        "Effect on everyone, points": spans(least["estimate"], most["estimate"]),
        f"{reading.level} interval": spans(least["lower"], least["upper"]),
        **{
            f"{QUANTITIES[name].label}, %": with_intervals(reading, reading.rows(name).loc[list(times)])
            for name in (f"never_taker_{outcome}", f"always_taker_{outcome}")
            if not reading.rows(name).empty
        },
    }
    legend = (
        f"The percentages are the probability of {reading.outcome}: never-takers' without treatment, and "
        "always-takers' with it. A kind that the cohort lacks is left out."
    )
    return Table.of_columns(
        "Beyond compliers", reading.time_label, time_rows(reading, times), columns, legend
    )
