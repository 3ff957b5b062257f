"""Tables of the estimates."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence

import pandas as pd

from ivsurv.estimators.quantities import QUANTITIES
from ivsurv.estimators.scales import COMPLIER_SHARE, DIFFERENCE, DURATION, HAZARD
from ivsurv.estimators.settings import ESTIMATORS

from .. import text
from ..cautions import joined_cautions
from ..findings import weighting
from ..reading import Reading, decimals_of
from .table import Columns, Row, Table


def estimator_label(name: str) -> str:
    return name if ESTIMATORS[name].uses_instrument else f"{name} (as treated)"


def time_rows(reading: Reading, times: Sequence[float], shown: Iterable[pd.DataFrame] = ()) -> list[Row]:
    """Each row has the cautions of the estimates that are `shown` in it, or else those of the effect."""
    cautions = [rows["caution"] for rows in shown if not rows.empty] or [reading.effect["caution"]]
    return [
        Row(
            text.exact(time),
            style="quoted" if time == reading.time and reading.quotes_ordinary_interval else "plain",
            note=joined_cautions(each[time] for each in cautions),
        )
        for time in times
    ]


def _spans(reading: Reading, rows: pd.DataFrame, prefix: str = "") -> list[str]:
    if f"{prefix}lower" not in rows:
        return []
    limits = zip(rows[f"{prefix}lower"], rows[f"{prefix}upper"], strict=True)
    return [text.span(reading.points(lower), reading.points(upper)) for lower, upper in limits]


def robust_sets(reading: Reading, rows: pd.DataFrame) -> list[str]:
    def describe(lower: float, upper: float, *gap: float) -> str:
        if text.is_known(gap[0]):
            return f"outside {text.span(*map(reading.points, gap))}"
        return "any value" if math.isinf(lower) else text.span(reading.points(lower), reading.points(upper))

    return list(
        map(describe, rows["robust_lower"], rows["robust_upper"], rows["gap_lower"], rows["gap_upper"])
    )


def with_intervals(reading: Reading, rows: pd.DataFrame) -> list[str]:
    return [reading.points_with_interval(row) for _, row in rows.iterrows()]


def _what_is_not_shown(reading: Reading, times: Sequence[float]) -> str:
    hidden = reading.effect.drop(list(times))
    if hidden.empty:
        return ""
    shown = f"{len(times)} of {len(reading.effect):,} times are shown; the table of estimates has them all."
    sentences = [shown]
    for note, rows in hidden.groupby("caution", sort=False):
        if note:
            first, last = rows.index[[0, -1]]
            several = f"{len(rows):,} times from {text.exact(first)} to {text.exact(last)}"
            verdict = "Caution" if rows["estimate"].count() else "No estimate"
            sentences.append(f"{verdict} at {reading.when(last) if first == last else several} ({note}).")
    return " ".join(sentences)


def effect_table(reading: Reading, times: Sequence[float], *, in_full: bool) -> Table:
    """The effect over time. The summary has no room for it `in_full`, with robust sets and p-values."""
    rows, level = reading.effect.loc[list(times)], reading.level
    itt = reading.rows(reading.headline.itt)
    has_itt = in_full and reading.words.has_arms and not (itt.empty or reading.is_of_hazards)
    robust = {"Robust set": robust_sets(reading, rows)}
    columns = {
        "At risk": list(map(text.number, reading.at_risk.loc[list(times)].sum(axis=1, skipna=False))),
        "Difference": list(map(reading.points, rows["estimate"])),
        # What is to be quoted comes first.
        **(robust if reading.is_weak() else {}),
        f"{level} interval": _spans(reading, rows),
        "p": list(map(text.p_value, rows["p_value"])) if in_full and reading.quotes_ordinary_interval else [],
        f"{level} band": _spans(reading, rows, "band_") if len(reading.estimated) > 1 else [],
        **(robust if in_full else {}),
        "Bootstrap": _spans(reading, rows, "bootstrap_") if reading.main.has_influence_function else [],
        "Intent to treat": with_intervals(reading, itt.loc[list(times)]) if has_itt else [],
        "Truth": [] if reading.truth is None else list(map(reading.points, reading.truth.reindex(times))),
    }
    step = f" with {reading.words.exposure}" if reading.options["treatment_step"] else ""
    title = f"Difference in the {reading.measure}{step}, in {reading.points_unit}"
    title += f" ({reading.main.name})"
    legend = [_what_is_not_shown(reading, times)]
    if in_full and rows["robust_lower"].count():
        legend.append(f"The robust set is a {level} confidence set that holds however weak the instrument.")
        if reading.is_weak():
            legend.append("This instrument is weak, so quote that set, and not the interval or the band.")
    return Table.of_columns(
        title, reading.time_label, time_rows(reading, times), columns, " ".join(filter(None, legend))
    )


def weak_caution(reading: Reading) -> str:
    """A table travels without its report, so its legend says what would make it misleading."""
    return "The instrument is weak, so the intervals in parentheses can mislead." if reading.is_weak() else ""


def estimators_over_time(reading: Reading, times: Sequence[float]) -> Table:
    shown = {
        estimator_label(name): reading.rows(reading.quantity, estimator=name) for name in reading.estimators
    }
    if reading.main.effect_model:
        shown["Intent to treat"] = reading.rows(reading.headline.itt)
    title = f"The difference by each estimator, in {reading.points_unit} ({reading.level} interval)"
    return _side_by_side(reading, title, times, shown)


def _side_by_side(
    reading: Reading, title: str, times: Sequence[float], shown: Mapping[str, pd.DataFrame]
) -> Table:
    columns = {label: with_intervals(reading, rows.loc[list(times)]) for label, rows in shown.items()}
    labels = time_rows(reading, times, shown.values())
    return Table.of_columns(title, reading.time_label, labels, columns, weak_caution(reading))


def compared(
    reading: Reading,
    title: str,
    label: str,
    rows: pd.DataFrame,
    before: Columns,
    after: Columns,
    legend: str = "",
) -> Table:
    """A table of effects at one time, from rows that are indexed by their labels."""
    columns = {
        **before,
        "Difference": list(map(reading.points, rows["estimate"])),
        f"{reading.level} interval": _spans(reading, rows),
        **after,
    }
    labels = [Row(reading.labels.group(str(name)), note=note) for name, note in rows["caution"].items()]
    return Table.of_columns(title, label, labels, columns, legend)


def estimators_at(reading: Reading, time: float) -> Table:
    rows = pd.DataFrame(
        [reading.rows(reading.quantity, estimator=name).loc[time] for name in reading.estimators],
        index=list(map(estimator_label, reading.estimators)),
    )
    if reading.main.effect_model:
        rows.loc["Intent to treat"] = reading.rows(reading.headline.itt).loc[time]
    return compared(
        reading,
        f"Each estimator at {reading.when(time)}, in {reading.points_unit}",
        "Estimator",
        rows,
        {},
        {},
    )


def curve_labels(reading: Reading) -> dict[str, str]:
    """The names of the two curves, by their quantity."""
    labels = map(text.capitalised, (reading.words.treated, reading.words.untreated))
    return dict(zip(reading.curves, labels, strict=True))


def curve_table(reading: Reading, times: Sequence[float]) -> Table:
    shown = {label: reading.rows(name) for name, label in curve_labels(reading).items()}
    title = f"Probability of {reading.outcome} {reading.words.among()}, % ({reading.level} interval)"
    return _side_by_side(reading, title, times, shown)


def differences_table(reading: Reading, times: Sequence[float]) -> Table | None:
    """Every difference but the main one and those that have a table of their own."""
    columns, shown = {}, []
    for name in dict.fromkeys([reading.headline.itt, *QUANTITIES]):
        quantity, rows = QUANTITIES[name], reading.rows(name)
        if rows.empty or quantity.minus or name == reading.quantity or (name == "itt" and reading.competing):
            continue
        if quantity.scale == DIFFERENCE:
            columns[f"{quantity.label}, points"] = with_intervals(reading, rows.loc[list(times)])
        elif quantity.scale == COMPLIER_SHARE and rows.index.notna().all():
            columns["Moved to start, %"] = with_intervals(reading, rows.loc[list(times)])
        elif quantity.scale == HAZARD:
            columns[f"{quantity.label}, events per 100"] = with_intervals(reading, rows.loc[list(times)])
        elif quantity.scale == DURATION:
            rows = rows.loc[list(times)]
            columns[f"{quantity.label}, {reading.unit or 'units of time'}"] = [
                text.with_interval(*(text.number(value, decimals_of(rows)) for value in row))
                for row in rows[["estimate", "lower", "upper"]].to_numpy()
            ]
        else:
            continue
        shown.append(rows)
    if not columns:
        return None
    title = f"Further differences over time ({reading.level} interval)"
    legend = " ".join(_meanings_of_differences(reading))
    return Table.of_columns(title, reading.time_label, time_rows(reading, times, shown), columns, legend)


def _meanings_of_differences(reading: Reading) -> Iterator[str]:
    words = reading.words
    if not reading.rows(reading.headline.itt).empty:
        cause = "shifting the instrument" if reading.options["shift"] else "the instrument"
        yield (
            f"Intent to treat is the effect of {cause} "
            f"on the probability of {reading.outcome}, whatever treatment was taken. It is for the whole "
            f"cohort{weighting(reading)}."
        )
    if reading.is_of_hazards:
        return
    yield (
        "The restricted mean is the average time spent free of "
        f"{'every event' if reading.competing else reading.event} "
        f"up to that time. Its difference is how much longer that is {words.comparison}, "
        f"{words.among()}."
    )
    if reading.competing:
        yield "Every event includes the competing ones."
    if reading.is_weak():
        yield "The instrument is weak, so the intervals for the effects of treatment can mislead."


def changes_table(reading: Reading, times: Sequence[float]) -> Table | None:
    by_time = {
        change["time"]: change
        for change in reading.diagnostics.get("changes", {}).get("estimates", ())
        if (change["estimator"], change["quantity"]) == (reading.main.name, reading.quantity)
    }
    if not (times := [time for time in times if time in by_time]):
        return None
    columns = {
        "Before": [reading.points(by_time[time]["before"]) for time in times],
        "Now": [reading.points(by_time[time]["after"]) for time in times],
        "Change": [reading.points(by_time[time]["change"]) for time in times],
    }
    title = f"The difference before and now, in {reading.points_unit}"
    return Table.of_columns(title, reading.time_label, time_rows(reading, times), columns)


def looks_table(reading: Reading) -> Table | None:
    if not (looks := reading.diagnostics["looks"]):
        return None
    columns = {
        "Events": [text.number(look["events"]) for look in looks],
        "Difference": [reading.points(look["estimate"]) for look in looks],
        "Sequential interval": [
            text.span(reading.points(look["lower"]), reading.points(look["upper"])) for look in looks
        ],
        "Critical value": [text.number(look["critical_value"], 2) for look in looks],
        "Error spent": [text.percent(look["spent"], 2) for look in looks],
    }
    rows = [Row(str(number)) for number in range(1, len(looks) + 1)]
    title = f"The difference at {reading.when(reading.options['primary_time'])}, in {reading.points_unit}"
    return Table.of_columns(title, "Look", rows, columns)
