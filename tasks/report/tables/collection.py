"""Chooses the tables of a result. The report, the workbook and `Result.tables` all have these."""

from .. import sections
from ..reading import Reading
from . import checks, cohort, comparison, effect, instruments, subgroups, switching
from .table import Table

MOST_TIMES, MOST_TIMES_IN_BRIEF = 12, 6


def tables_of(reading: Reading) -> dict[str, Table]:
    """Return the tables by name, in the order of the report, which numbers them."""
    time, few = reading.time, reading.shown_times(MOST_TIMES_IN_BRIEF)
    tables = {
        "effect": effect.effect_table(reading, reading.shown_times(MOST_TIMES), in_full=True),
        "instruments": instruments.resistant_table(reading),
        "left_out": instruments.left_out_table(reading),
        "relative": None if time is None else comparison.relative_table(reading, few),
        "rpsft": switching.rpsft_table(reading),
        "looks": effect.looks_table(reading),
        "changes": effect.changes_table(reading, few),
    }
    if time is not None:
        tables["analyses"] = comparison.analyses_table(reading)
        if len(reading.estimators) > 1:
            tables["estimators"] = effect.estimators_over_time(reading, few)
        if reading.subgroups:
            tables["subgroups"] = subgroups.subgroup_table(reading, time, with_contrasts=True)
            tables["heterogeneity"] = subgroups.heterogeneity_table(reading, few)
        if reading.modifiers:
            tables["modifiers"] = subgroups.modifier_table(reading)
        if reading.curves:
            tables["curves"] = effect.curve_table(reading, few)
        tables["differences"] = effect.differences_table(reading, few)
        if sections.everyone(reading):
            tables["bounds"] = comparison.bounds_table(reading, few)
    tables |= {
        "counts": cohort.counts_table(reading),
        "compliance": cohort.compliance_table(reading),
        "baseline": cohort.baseline_table(reading),
        "strength": cohort.strength_table(reading),
        "compliers": cohort.compliers_table(reading),
        "weights": checks.weights_table(reading),
        "models": checks.fit_table(reading),
    }
    return {name: table for name, table in tables.items() if table}
