"""Brings a result that an earlier release stored up to date, so that nothing else need know of releases.

Nothing that was stored is changed. Each key that has been added since is worked out from the others, or else
is empty or None.
"""

from typing import Any

import numpy as np
import pandas as pd

from ivsurv.estimators.diagnostics import NOT_REPORTED, DesignName, DesignSummary
from ivsurv.estimators.notes import WITHHELD, Note, words
from ivsurv.estimators.quantities import headline_of
from ivsurv.estimators.settings import WEAK_F, main_estimator

from .options import Options
from .store.provenance import analysis_options

Json = dict[str, Any]
_DESIGNS: dict[str, DesignName] = {
    "shift": "shifted",
    "treatment_time": "late start",
    "treatment_step": "partially linear",
    "instrument_type": "partially linear",
}


def upgraded(table: pd.DataFrame, diagnostics: Json, run: Json) -> tuple[pd.DataFrame, Any, Json]:
    """Return the three parts of a stored result as this release would have written them."""
    if "design" in diagnostics:
        return table, diagnostics, run
    # An option that a release lacked had the effect of its default.
    options = analysis_options(Options.model_construct()) | run["options"]  # type: ignore[call-arg]
    if "note_code" not in table:
        table = _with_note_codes(table)
    return table, _diagnostics(diagnostics, table, options), run | {"options": options}


def _diagnostics(stored: Json, table: pd.DataFrame, options: Json) -> Json:
    design, cohort, at_risk = _design(options), stored["cohort"], stored["at_risk"]
    is_main = table["estimator"] == main_estimator(options["estimators"]).name
    effects = table[is_main & (table["quantity"] == headline_of(design["competing"], False).difference)]
    subgroups = [group for group in effects["group"].unique() if group != "all"]
    added = {
        **NOT_REPORTED,
        **dict.fromkeys(("dose_weights", "dropout", "looks", "rounding", "psi_search", "instruments")),
        "design": design,
        "warning_codes": ["unknown"] * len(stored["warnings"]),
        "lead_time": _last_trusted_time(effects[effects["group"] == "all"]),
        "subgroups": {options["by"]: subgroups} if options["by"] else {},
        "subgroup_sizes": {},
        "folds": options["folds"],
    }
    if "at_start" not in at_risk:
        cells = [cell["subjects"] for cell in cohort["compliance"]]
        at_risk = at_risk | {"at_start": np.reshape(cells, (len(at_risk["by_arm"]), -1)).sum(axis=1)}
    unknown_of_a_fit = dict.fromkeys(("trees", "training_rows", "training_share"))
    completed = {
        "cohort": _cohort(cohort),
        "at_risk": at_risk,
        "arms": stored.get("arms") and {"is_step": True} | stored["arms"],
        "instrument_strength": {
            group: _strength(each) for group, each in stored["instrument_strength"].items()
        },
        "nuisances": {
            name: unknown_of_a_fit | {"correction_trees": 0, "left_out_of_trees": []} | fit
            for name, fit in stored["nuisances"].items()
        },
    }
    return added | stored | completed


def _design(options: Json) -> DesignSummary:
    """Up to version 0.3.0 the options alone chose the design, and censoring did not see a late start."""
    return {
        "name": next((name for option, name in _DESIGNS.items() if options[option]), "binary"),
        "competing": bool(options["competing_value"] or options["competing_date"]),
        "censoring_given": ["instrument"] if options["treatment_time"] else ["instrument", "treatment"],
        "origin": 0.0,
        "changes_timing": False,
    }


def _cohort(stored: Json) -> Json:
    added: Json = dict.fromkeys(("strata", "treatment_split", "dose", "providers"))
    cohort: Json = added | {"levels": {}, "ledger": []} | stored
    if cohort["providers"]:
        cohort["providers"] = {"are_units": False, "is_adjusted": False} | cohort["providers"]
    return cohort


def _strength(stored: Json) -> Json:
    # The statistic is None if it is infinite, as when everybody complies.
    is_weak = stored["f_statistic"] is not None and stored["f_statistic"] < WEAK_F
    return {"first_stage": stored["complier_share"], "is_weak": is_weak} | stored


def _last_trusted_time(effect: pd.DataFrame) -> float | None:
    """Version 0.1.0 quoted the last time that had an estimate, and if possible no caution."""
    estimated = effect[effect["estimate"].notna()]
    has_caution = estimated["note"].str.contains("at risk|no event")
    times = estimated["time"] if has_caution.all() else estimated["time"][~has_caution]
    return float(times.iloc[-1]) if len(times) else None


def _with_note_codes(table: pd.DataFrame) -> pd.DataFrame:
    """Version 0.1.0 stored each note in words alone."""
    notes, codes = table["note"], np.zeros(len(table), int)
    for note in Note:
        before_any_figure = words(note, has_arms=True).partition("{")[0]
        codes |= np.where(notes.str.contains(before_any_figure, regex=False), note, 0)
    gaps = notes.str.extract(r"two rays: up to (?P<gap_lower>\S+), and from (?P<gap_upper>[^\s;]+)")
    compared = notes.str.extract(r"Wald test of (\d+)")[0]
    return table.assign(
        note_code=np.where(codes & WITHHELD, np.nan, codes & ~int(Note.SPLINE_TEST)),
        **gaps.astype(float),
        compared=compared.astype(float),
        modifier_value=np.nan,
    )
