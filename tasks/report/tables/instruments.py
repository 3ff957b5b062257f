"""Tables that compare several instruments."""

from .. import text
from ..instruments import each_instrument
from ..reading import Reading
from .table import Row, Table

_MOST_INSTRUMENTS = 10


def resistant_table(reading: Reading) -> Table | None:
    if (test := reading.at_headline_time("instrument_heterogeneity")) is None:
        return None
    estimates = {
        "The score of all the instruments": reading.quantity,
        "Weighted median": "weighted_median",
        "Egger's slope": "egger_slope",
        "Egger's intercept": "egger_intercept",
    }
    rows = []
    for label, quantity in estimates.items():
        row = reading.rows(quantity).loc[reading.time]
        decimals = max(text.decimals_for(200 * row["se"]), reading.decimals)
        numbers = (text.number(100 * value, decimals) for value in row[["estimate", "lower", "upper"]])
        rows.append(
            Row(label, [text.with_interval(*numbers), text.p_value(row["p_value"])], note=row["caution"])
        )
    rows.append(Row("Test of heterogeneity", ["", text.p_value(test["p_value"])], note=test["caution"]))
    return Table(
        f"Difference in the {reading.measure} {reading.moment}, in {reading.points_unit}",
        ["Estimate", f"Difference ({reading.level} interval)", "p"],
        rows,
        "The weighted median holds if valid instruments have over half of the weight. Egger's slope holds if "
        "the instruments' direct effects are unrelated to their strength, and its intercept is their mean "
        "direct "
        "effect. Both take the instruments to be independent. With weak instruments both lean towards the "
        "confounded association, which the score does not.",
    )


def left_out_table(reading: Reading) -> Table | None:
    if (each := each_instrument(reading)) is None or len(each) < 2:
        return None
    change = each["without"] - reading.effect.at[reading.time, "estimate"]
    shown = each.loc[change.abs().nlargest(_MOST_INSTRUMENTS).index]
    columns = {
        "Difference without it": list(map(reading.points, shown["without"])),
        "Standard error": list(map(reading.points, shown["without_se"])),
        "Its F statistic": [text.number(z**2, 1) for z in shown["on_treatment"] / shown["on_treatment_se"]],
    }
    legend = "The other instruments keep their weights."
    if len(shown) < len(each):
        legend += f" These {len(shown)} move the estimate most, and `instruments.csv` has all {len(each):,}."
    rows = [Row(reading.labels.column(name)) for name in shown.index]
    title = f"The difference if one instrument is left out, in {reading.points_unit}"
    return Table.of_columns(title, "Instrument", rows, columns, legend)
