"""Tables that set the complier effect beside the other figures of a trial's paper."""

import math
from collections.abc import Iterator, Sequence

import pandas as pd

from ivsurv.estimators.quantities import QUANTITIES

from .. import text
from ..findings import weighting
from ..reading import Reading
from .effect import robust_sets, time_rows, weak_caution, with_intervals
from .table import Row, Style, Table


def analyses_table(reading: Reading) -> Table | None:
    whom = {
        reading.headline.itt: "Everyone, by arm, whatever they took. Non-compliance dilutes it.",
        "as_treated_difference": "The treated against the untreated. What led them to choose can bias it.",
        "per_protocol_difference": "Those who did as their arm said. They may differ between the arms.",
        reading.quantity: "Those whose treatment is decided by the instrument.",
    }
    found = {name: row for name in whom if (row := reading.at_headline_time(name)) is not None}
    if len(found) < len(whom):
        return None
    effect = found.pop(reading.quantity)
    rows = [
        Row(QUANTITIES[name].label, [reading.points_with_interval(row), whom[name]], note=row["caution"])
        for name, row in found.items()
    ]
    shown = reading.points_with_interval(effect)
    if reading.is_weak():
        (robust,) = robust_sets(reading, effect.to_frame().T)
        shown = (
            f"{reading.points(effect['estimate'])} ({f'robust set: {robust}' if robust else 'unreliable'})"
        )
    style: Style = "quoted" if reading.quotes_ordinary_interval else "plain"
    rows.append(Row("Compliers", [shown, whom[reading.quantity]], style, effect["caution"]))
    return Table(
        f"Difference in the probability of {reading.outcome} {reading.moment}, in percentage points",
        ["Analysis", f"Difference ({reading.level} interval)", "Whom it describes"],
        rows,
        " ".join(_how_analyses_are_adjusted(reading)),
        ends_in_words=True,
    )


def _how_analyses_are_adjusted(reading: Reading) -> Iterator[str]:
    given = text.listed(reading.adjusted_for)
    imbalance = f", and for any imbalance of the arms in the {given}" if given else ""
    yield f"All four allow for censoring{imbalance}."
    yield (
        "As treated and per protocol are not adjusted for what led subjects to take the treatment, "
        "whether or not it was measured."
    )
    if reading.cohort["baseline"]:
        yield "For an as-treated comparison that is adjusted for the covariates, use `naive-hazard`."
    if weighting(reading):
        yield f"Each describes its subjects{weighting(reading).removeprefix(',')}."
    if reading.diagnostics["looks"]:
        yield "The intervals do not allow for repeated looks."


def relative_table(reading: Reading, times: Sequence[float]) -> Table | None:
    def cells(name: str) -> list[pd.Series]:
        rows = reading.rows(name)
        return [] if rows.empty else [row for _, row in rows.loc[list(times)].iterrows()]

    columns = {
        QUANTITIES["risk_ratio"].label: list(map(ratio_with_limits, cells("risk_ratio"))),
        "Its robust set": [_limits(row, "robust_") for row in cells("risk_ratio")],
        **{
            QUANTITIES[name].label: list(map(ratio_with_limits, cells(name)))
            for name in ("cumulative_hazard_ratio", "average_hazard_ratio", "number_needed")
        },
    }
    explanations = {
        "cumulative_hazard_ratio": f"The ratios are for {reading.words.exposure}. Each is a first "
        "approximation from the difference and the cohort's own risk, and is rough if far from 1.",
        "average_hazard_ratio": f"Ratios are of the risk or the hazard {reading.words.treated} to that "
        f"{reading.words.untreated}. The average hazard is the risk over the restricted mean, and needs no "
        "proportional hazards.",
        "number_needed": "A negative number needed to treat means one more event, and not one fewer. Its "
        "interval is unbounded if the data are compatible with no effect.",
        "risk_ratio": "A ratio has no number where a risk is too near zero.",
    }
    if not reading.has_first_order_ratios:
        del explanations["cumulative_hazard_ratio"]
    if not (legend := [words for name, words in explanations.items() if cells(name)]):
        return None
    legend += filter(None, [weak_caution(reading)])
    measures = "Relative effects" if reading.main.uses_instrument else "Relative differences"
    if not cells("risk_ratio"):
        measures = QUANTITIES["number_needed"].label
    title = f"{measures} {reading.words.among()} ({reading.level} interval)"
    return Table.of_columns(title, reading.time_label, time_rows(reading, times), columns, " ".join(legend))


def ratio_with_limits(row: pd.Series) -> str:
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


def bounds_table(reading: Reading, times: Sequence[float]) -> Table:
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
        f"The percentages are the probability of {reading.outcome}, for always-takers "
        f"{reading.words.treated} and for never-takers {reading.words.untreated}. "
        "If the cohort has no always-takers, or no never-takers, their column is left out."
    )
    if weighting(reading):
        legend += f" Everyone means the cohort{weighting(reading)}."
    title = "Bounds on the effect in everyone, and the outcomes of those who do not comply"
    return Table.of_columns(
        title, reading.time_label, time_rows(reading, times, [least, most]), columns, legend
    )
