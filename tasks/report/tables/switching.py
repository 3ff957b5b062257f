"""The table of the rank-preserving model."""

from .. import text
from ..reading import Reading
from .comparison import ratio_with_limits
from .table import Row, Table


def rpsft_table(reading: Reading) -> Table | None:
    if "rpsft" not in reading.estimators:
        return None
    rows = []
    for label, suffix in (("With recensoring", ""), ("Without recensoring", "_without_recensoring")):
        factor, ratio = (
            reading.rows(name + suffix, estimator="rpsft").iloc[0]
            for name in ("acceleration_factor", "hazard_ratio")
        )
        cells = [ratio_with_limits(factor), ratio_with_limits(ratio), text.p_value(factor["p_value"])]
        rows.append(Row(label, cells, note=factor["caution"]))
    return Table(
        f"The rank-preserving structural failure time model ({reading.level} interval)",
        ["", "Acceleration factor", "Hazard ratio had nobody switched", "Intent-to-treat p"],
        rows,
        "A factor above 1 means that treatment delays the event. Recensoring discards the late follow-up "
        "that "
        "only some histories of treatment could have reached. Without it, censoring depends on prognosis and "
        "can bias the estimate.",
    )
