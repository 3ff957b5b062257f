"""`min_cell`: takes out of a result whatever describes fewer subjects than that.

A count in a table with a total is withheld together with enough others that it cannot be had by subtraction.
A count in a series, where neighbours differ by a few, is rounded to a multiple of `min_cell`.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd

from ivsurv.estimators.data.small_cells import is_small

from .diagnostics import Diagnostics
from .result import plain

_NOTHING = dict.fromkeys(("mean", "sd", "missing", "count", "percent"))
_SPLITS = ("by_instrument", "by_treatment")


def without_small_cells(
    table: pd.DataFrame, diagnostics: Diagnostics, least: int
) -> tuple[pd.DataFrame, Diagnostics]:
    """Return the table and the diagnostics, without whatever describes fewer than `least` subjects."""
    description, unnamed, withheld = _safe_description(diagnostics["cohort"], least)
    return _safe_table(table, unnamed, withheld), _safe_diagnostics(
        {**diagnostics, "cohort": description}, unnamed, least
    )


def _safe_description(description: Any, least: int) -> tuple[Any, set[str], set[str]]:
    """The description; the labels that are too small to name; and those whose figures are withheld."""
    cohort = plain(description)
    cells = np.array([cell["subjects"] for cell in cohort["compliance"]]).reshape(2, 2)
    sizes = {"overall": [cells.sum()], "by_instrument": cells.sum(axis=1), "by_treatment": cells.sum(axis=0)}
    unnamed: set[str] = set()
    withheld: set[str] = set()
    baseline = []
    for name, group in groupby(cohort["baseline"], key=lambda row: row["covariate"]):
        rows = list(group)
        if rows[0]["level"] is None:
            withheld |= {name} if _withhold_number(rows[0], sizes, least) else set()
            baseline += rows
            continue
        unnamed |= {f"{name}={row['level']}" for row in rows if is_small(row["overall"]["count"], least)}
        shown = _shown_levels(rows, sizes, least)
        withheld |= {f"{name}={row['level']}" for row in rows if not any(row is each for each in shown)}
        baseline += shown or [
            rows[0] | {"level": "(withheld)", "overall": _NOTHING, **dict.fromkeys(_SPLITS, _no_split())}
        ]
    cohort["baseline"] = baseline
    if cohort["dose"]:
        _withhold_number(cohort["dose"], sizes, least)
    if cohort["providers"]:
        cohort["providers"]["subjects_by_uptake"] = rounded(cohort["providers"]["subjects_by_uptake"], least)
    _withhold_counts(cohort, least)
    cohort["ledger"] = list(_safe_ledger(cohort["ledger"], unnamed, least))
    return cohort, unnamed, withheld


def _hidden(counts: Any, least: int, already: Sequence[bool] | None = None, unlisted: Any = 0) -> np.ndarray:
    """Which rows of a table to withhold, so that in no column do those withheld add up to a small count."""
    counts = np.asarray(counts).reshape(len(counts), -1)
    hidden = is_small(counts, least).any(axis=1) | np.asarray(already or False)
    for row in np.argsort(counts.sum(axis=1), kind="stable"):
        if not (
            is_small(counts[hidden].sum(axis=0) + unlisted, least).any()
            or (hidden.sum() == 1 and not np.any(unlisted))
        ):
            break
        hidden[row] = True
    return hidden


def _no_split() -> dict[str, Any]:
    return {"groups": [_NOTHING, _NOTHING], "standardised_difference": None}


def _shown_levels(rows: list[Any], sizes: dict[str, Any], least: int) -> list[Any]:
    totals = [row["overall"]["count"] for row in rows]
    hidden = _hidden(totals, least, unlisted=sizes["overall"][0] - sum(totals))
    for split in _SPLITS:
        counts = np.array([[group["count"] for group in row[split]["groups"]] for row in rows])
        for row, withheld in zip(
            rows, _hidden(counts, least, hidden.tolist(), sizes[split] - counts.sum(axis=0)), strict=True
        ):
            row[split] = _no_split() if withheld else row[split]
    return [row for row, withheld in zip(rows, hidden, strict=True) if not withheld]


def _withhold_number(row: Any, sizes: dict[str, Any], least: int) -> bool:
    """Whether anything of the whole cohort's was withheld."""
    few_known, few_missing = _gives_away([row["overall"]], sizes["overall"], least)
    for split in _SPLITS:
        groups = row[split]["groups"]
        known, missing = _gives_away(groups, sizes[split], least)
        if known or few_known:
            row[split] = _no_split()
        elif missing or few_missing:
            row[split]["groups"] = [group | {"missing": None} for group in groups]
    row["overall"] = (
        _NOTHING if few_known else row["overall"] | {"missing": None} if few_missing else row["overall"]
    )
    return few_known or few_missing


def _gives_away(groups: list[Any], sizes: Sequence[int], least: int) -> tuple[bool, bool]:
    """Whether a mean describes few subjects, and whether few are missing."""
    described = []
    for group, size in zip(groups, sizes, strict=True):
        described.append(known := size - group["missing"])
        if group["sd"] is not None:
            # The mean of a number with two neighbouring values, such as 0 and 1, counts the rarer.
            share = abs(group["mean"] - round(group["mean"]))
            if math.isclose(share * (1 - share), group["sd"] ** 2 * (known - 1) / known, rel_tol=1e-6):
                described.append(round(share * known))
    return bool(is_small(described, least).any()), bool(
        is_small([group["missing"] for group in groups], least).any()
    )


def _withhold_counts(cohort: dict[str, Any], least: int) -> None:
    statuses = ["events", "censored"]
    if cohort["competing_events"]:
        statuses.append("competing_events")
    hidden = _hidden([cohort[name] for name in statuses], least)
    subjects, events = (
        np.array([cell[name] for cell in cohort["compliance"]]) for name in ("subjects", "events")
    )
    few_subjects = is_small(subjects, least).any()
    few_events = few_subjects or hidden.any() or is_small([events, subjects - events], least).any()
    for cell in cohort["compliance"]:
        cell |= {"subjects": None} if few_subjects else {}
        cell |= {"events": None} if few_events else {}
    cohort |= {name: None for name, withheld in zip(statuses, hidden, strict=True) if withheld}

    excluded = cohort["rows_excluded"]
    if is_small(sum(excluded.values()), least):
        cohort["rows_read"] = None
    if excluded:
        hidden = _hidden(list(excluded.values()), least)
        cohort["rows_excluded"] = {
            name: None if withheld else excluded[name]
            for name, withheld in zip(excluded, hidden, strict=True)
        }
    assumed = cohort["assumed_untreated"]
    if few_subjects or (assumed and is_small([assumed, subjects[0] - assumed], least).any()):
        cohort["assumed_untreated"] = None
    cohort["follow_up"] |= dict.fromkeys(("min", "max", "last_event"))
    if cohort["instrument_split"] is not None:
        cohort["instrument_range"] = dict.fromkeys(cohort["instrument_range"])


def _safe_ledger(ledger: list[Any], unnamed: set[str], least: int) -> Iterator[Any]:
    """Its counts overlap those of the tables in many ways, so none stays exact."""
    for entry in ledger:
        levels = {
            level: int(rounded(count, least))
            for level, count in entry["levels"].items()
            if not is_small(count, least) and f"{entry['column']}={level}" not in unnamed
        }
        yield entry | {"levels": levels, "rows": None, "among": None}


def rounded(counts: Any, least: int) -> Any:
    """To a multiple of `least`, with a small count as 0."""
    return np.where(is_small(counts, least), 0.0, least * np.round(np.asarray(counts, float) / least))


def _safe_table(table: pd.DataFrame, unnamed: set[str], withheld: set[str]) -> pd.DataFrame:
    of_the_cohort = table["quantity"].isin(("complier_mean", "cohort_mean"))
    compared = {
        group
        for group in table.loc[table["quantity"] == "subgroup_difference", "group"].unique()
        if any(group.startswith(f"{label} vs ") or group.endswith(f" vs {label}") for label in unnamed)
    }
    return table[~(table["group"].isin(unnamed | compared) | (of_the_cohort & table["group"].isin(withheld)))]


def _safe_diagnostics(diagnostics: Diagnostics, unnamed: set[str], least: int) -> Diagnostics:
    """All but the cohort's description and the warnings, which were written with `min_cell` in mind."""
    found = plain(diagnostics)
    subjects, at_risk = found["cohort"]["subjects"], found["at_risk"]

    def count(value: float | None) -> int | None:
        return None if value is None or is_small(round(value), least) else int(rounded(round(value), least))

    if found["arms"]:
        step = least / np.maximum(at_risk["at_start"], 1)[:, None]
        found["arms"]["by_arm"] = np.clip(
            1 - step * np.round((1 - np.array(found["arms"]["by_arm"])) / step), 0, 1
        )
    at_risk |= {
        "by_arm": [list(map(count, arm)) for arm in at_risk["by_arm"]],
        "at_start": list(map(count, at_risk["at_start"])),
    }
    found["overlap"] = {name: rounded(counts, least) for name, counts in found["overlap"].items()}
    for weights in found["weights"].values():
        weights |= {name: count(weights[name]) for name in ("instrument_bounded", "censoring_bounded")}
        weights["followed_histogram"] = rounded(weights["followed_histogram"], least)
        weights["unseen_share"] = rounded(np.array(weights["unseen_share"]) * subjects, least) / subjects
    for fit in found["nuisances"].values():
        fit |= {name: count(fit[name]) for name in ("observed", "expected", "training_rows")}
        fit["training_share"] = round(fit["training_share"], 2)
    found["subgroups"] = {
        name: [label for label in labels if label not in unnamed]
        for name, labels in found["subgroups"].items()
    }
    found["subgroup_sizes"] = {
        label: {name: count(value) for name, value in size.items()}
        for label, size in found["subgroup_sizes"].items()
        if label not in unnamed
    }
    if found["one_arm_strata"]:
        found["one_arm_strata"]["subjects"] = count(found["one_arm_strata"]["subjects"])
    if found["shift"]:
        found["shift"] |= dict.fromkeys(("lowest", "highest"))
    return found
