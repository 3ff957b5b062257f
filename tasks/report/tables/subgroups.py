"""Tables of for whom the treatment works."""

from collections.abc import Sequence

from .. import text
from ..reading import Reading, decimals_of
from .effect import compared, robust_sets, time_rows, weak_caution
from .table import Columns, Row, Table

_MOST_VALUES = _MOST_NAMED = 5


def subgroup_table(reading: Reading, time: float, *, with_contrasts: bool) -> Table:
    rows, (first, *others) = reading.effects_in(reading.subgroups), reading.subgroups
    more = {"Robust set": robust_sets(reading, rows) if any(map(reading.is_weak, reading.subgroups)) else []}
    contrasts = [reading.at_headline_time("subgroup_difference", f"{group} vs {first}") for group in others]
    # `min_cell` may have taken the level that the others were compared with.
    if with_contrasts and (found := [each for each in contrasts if each is not None]):
        more["Less the first subgroup"] = ["", *map(reading.points_with_interval, found)]
        more["p"] = ["", *(text.p_value(contrast["p_value"]) for contrast in found)]
    title = f"Subgroups at {reading.when(time)}, in {reading.points_unit}"
    weak = [group for group in reading.subgroups if reading.is_weak(group)]
    legend = "" if not weak else _weak_in(weak, has_robust_sets=bool(reading.effect["robust_lower"].count()))
    return compared(reading, title, "Subgroup", rows, _sizes(reading), more, legend)


def _sizes(reading: Reading) -> Columns:
    if not (sizes := reading.diagnostics["subgroup_sizes"]):
        return {}
    return {
        "Subjects": [text.count(sizes[group]["subjects"]) for group in reading.subgroups],
        "Events": [text.count(sizes[group]["events"]) for group in reading.subgroups],
    }


def _weak_in(groups: list[str], has_robust_sets: bool = False) -> str:
    where = text.listed(groups) if len(groups) <= _MOST_NAMED else f"{len(groups):,} of these groups"
    advice = ": quote the robust set" if has_robust_sets else ""
    return f"The instrument is weak in {where}, so the interval can mislead there{advice}."


def heterogeneity_table(reading: Reading, times: Sequence[float]) -> Table | None:
    tests = reading.rows("subgroup_heterogeneity")
    if tests.empty or len(times) < 2:
        return None
    tests = tests.loc[list(times)]
    columns = {
        "Wald statistic": [text.number(statistic, 2) for statistic in tests["estimate"]],
        "p": list(map(text.p_value, tests["p_value"])),
    }
    legend = "The p-values are not corrected for testing at several times."
    title = "Test that the effect is the same in each subgroup"
    return Table.of_columns(title, reading.time_label, time_rows(reading, times, [tests]), columns, legend)


def modifier_table(reading: Reading) -> Table:
    rows = []
    for name, effects in reading.modifiers.items():
        test, slope = (
            reading.at_headline_time(f"modifier_{each}", name) for each in ("heterogeneity", "slope")
        )
        assert test is not None
        rows.append(Row(name, ["", text.p_value(test["p_value"])]))
        step = 1 if slope is None else max((len(effects) - 1) // (_MOST_VALUES - 1), 1)
        for value, row in effects.iloc[::step].iterrows():
            label = str(value).removeprefix(f"{name}=") if slope is None else f"at {value:,.4g}"
            rows.append(Row(label, [reading.points_with_interval(row), ""], "indented", row["caution"]))
        if slope is not None:
            decimals = decimals_of(slope.to_frame().T.infer_objects(), 100)
            limits = (text.number(100 * each, decimals) for each in slope[["estimate", "lower", "upper"]])
            cells = [text.with_interval(*limits), text.p_value(slope["p_value"])]
            rows.append(Row("for each unit, along a straight line", cells, "indented"))
    legend = ["The p-values are not corrected for testing several modifiers.", weak_caution(reading)]
    if not reading.is_weak() and (weak := reading.weak_modifier_levels):
        legend.append(_weak_in(weak))
    return Table(
        f"The difference {reading.moment}, in {reading.points_unit}",
        ["Modifier", f"Difference ({reading.level} interval)", "p"],
        rows,
        " ".join(filter(None, legend)),
    )
