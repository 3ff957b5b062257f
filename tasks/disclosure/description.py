"""The cohort's description as it may go out."""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby
from typing import Any, cast

import numpy as np

from ..cohort.describe.balance import pooled_sd
from ..cohort.describe.description import Balance, Characteristic, Description, Group, Providers, Uptake
from ..cohort.prepared import Extent, PreparedCohort
from ..cohort.read.ledger import Entry
from .rounding import Rounding, to_digits

_NOTHING = Group(mean=None, sd=None, missing=None, count=None, percent=None)
_NO_BALANCE = Balance(groups=[_NOTHING, _NOTHING], standardised_difference=None)


def released_description(cohort: PreparedCohort, rounding: Rounding) -> Description:
    """Any count or mean in it may be None, which its type does not say."""
    exact, size = cohort.description, cohort.subjects
    subjects = rounding.count(size) or rounding.min_cell
    excluded = rounding.count(sum(exact["rows_excluded"].values()))
    follow_up, instrument = exact["follow_up"], exact["instrument_range"]
    cells = np.reshape([cell["subjects"] for cell in exact["compliance"]], (2, 2))

    def mean(value: float | None, extent: Extent) -> float | None:
        return None if value is None else rounding.number(value, extent.width / size)

    def units(count: int | None) -> int | None:
        """Clusters or strata that hold few subjects each are as good as a count of subjects."""
        return count if count is None or count * rounding.min_cell <= size else rounding.count(count)

    released: dict[str, Any] = {
        "rows_read": None if excluded is None else subjects + excluded,
        "rows_excluded": {reason: rounding.count(rows) for reason, rows in exact["rows_excluded"].items()},
        "rows_analysed": subjects,
        "subjects": subjects,
        **_outcomes(exact, rounding),
        "clusters": units(exact["clusters"]),
        "strata": units(exact["strata"]),
        "assumed_untreated": rounding.count(exact["assumed_untreated"]),
        "follow_up": dict.fromkeys(follow_up)
        | {"mean": mean(follow_up["mean"], Extent(follow_up["min"], follow_up["max"]))},
        "instrument_range": instrument if exact["instrument_split"] is None else dict.fromkeys(instrument),
        "instrument_split": mean(exact["instrument_split"], Extent(instrument["min"], instrument["max"])),
        "treatment_split": mean(exact["treatment_split"], cohort.treatment_extent),
        "dose": exact["dose"] and _characteristic(exact["dose"], cells, cohort.treatment_extent, rounding),
        "providers": exact["providers"] and _providers(exact["providers"], rounding),
        "compliance": _compliance(exact["compliance"], rounding),
        "levels": exact["levels"],
        "baseline": list(_baseline(exact["baseline"], cells, cohort.extents, rounding)),
        "ledger": [_entry(each, rounding) for each in exact["ledger"]],
    }
    return cast("Description", dict.fromkeys(exact) | released)


def _outcomes(exact: Description, rounding: Rounding) -> dict[str, int | None]:
    """These add up to the subjects, so the next smallest is withheld along with a small one."""
    counts = {name: exact[name] for name in ("events", "competing_events", "censored")}
    smallest = sorted(filter(counts.get, counts), key=counts.__getitem__)[:2]
    withheld = smallest if rounding.is_small(list(counts.values())) else []
    return {name: None if name in withheld else rounding.count(count) for name, count in counts.items()}


def _compliance(cells: Sequence[Uptake], rounding: Rounding) -> list[dict[str, int | None]]:
    subjects, events = np.array([(cell["subjects"], cell["events"]) for cell in cells]).T
    few_subjects = rounding.is_small(subjects)
    few_events = few_subjects or rounding.is_small([events, subjects - events])
    return [
        {
            "instrument": cell["instrument"],
            "treatment": cell["treatment"],
            "subjects": None if few_subjects else rounding.count(cell["subjects"]),
            "events": None if few_events else rounding.count(cell["events"]),
        }
        for cell in cells
    ]


def _providers(exact: Providers, rounding: Rounding) -> Providers:
    """The bins at either end are left out if they are as good as empty, since they show an extreme."""
    subjects = rounding.counts(exact["subjects_by_uptake"])
    first, last = np.flatnonzero(subjects)[[0, -1]] if subjects.any() else (0, 0)
    return Providers(
        count=exact["count"],
        are_units=exact["are_units"],
        is_adjusted=exact["is_adjusted"],
        uptake_edges=exact["uptake_edges"][first : last + 2],
        subjects_by_uptake=subjects[first : last + 1].tolist(),
    )


def _entry(exact: Entry, rounding: Rounding) -> Entry:
    levels = {level: rounding.count(rows) for level, rows in exact["levels"].items()}
    released = Entry(
        kind=exact["kind"],
        column=exact["column"],
        levels={level: rows for level, rows in levels.items() if rows is not None},
        rows=rounding.count(exact["rows"]),
        among=rounding.count(exact["among"]),
        detail=exact["detail"],
        warning=exact["warning"],
    )
    return released | {"accepted": True} if exact.get("accepted") else released


def _baseline(
    exact: Sequence[Characteristic], cells: np.ndarray, extents: Mapping[str, Extent], rounding: Rounding
) -> Iterator[Characteristic]:
    for name, rows in groupby(exact, key=lambda row: row["covariate"]):
        named = [
            row for row in rows if row["level"] is None or not rounding.is_small(row["overall"]["count"] or 0)
        ]
        yield from (_characteristic(row, cells, extents[name], rounding) for row in named)
        if not named:
            yield Characteristic(
                covariate=name,
                level="(withheld)",
                overall=_NOTHING,
                by_instrument=_NO_BALANCE,
                by_treatment=_NO_BALANCE,
            )


def _characteristic(
    exact: Characteristic, cells: np.ndarray, extent: Extent, rounding: Rounding
) -> Characteristic:
    """`cells` has the subjects by instrument and treatment."""

    def group(figures: Group, size: int) -> Group:
        is_count = figures["count"] is not None
        return _count(figures, size, rounding) if is_count else _mean(figures, size, extent, rounding)

    def balance(figures: Balance, sizes: np.ndarray) -> Balance:
        groups = list(map(group, figures["groups"], sizes.tolist()))
        difference = figures["standardised_difference"]
        if difference is None or any(each["mean"] is None and each["percent"] is None for each in groups):
            return Balance(groups=groups, standardised_difference=None)
        known = min(
            size - (each["missing"] or 0) for each, size in zip(figures["groups"], sizes, strict=True)
        )
        width = extent.width if exact["level"] is None else 1
        sd = pooled_sd(figures["groups"])
        return Balance(groups=groups, standardised_difference=rounding.number(difference, width / known / sd))

    return Characteristic(
        covariate=exact["covariate"],
        level=exact["level"],
        overall=group(exact["overall"], int(cells.sum())),
        by_instrument=balance(exact["by_instrument"], cells.sum(axis=1)),
        by_treatment=balance(exact["by_treatment"], cells.sum(axis=0)),
    )


def _count(exact: Group, size: int, rounding: Rounding) -> Group:
    """A level, or a number that is always 0 or 1. Everything follows from its rounded count."""
    count, known = rounding.count(exact["count"]), rounding.count(size - (exact["missing"] or 0))
    released = _NOTHING | {"missing": rounding.count(exact["missing"])}
    if count is None or not known:
        return released
    released |= {"count": count, "percent": 100 * count / known}
    if exact["mean"] is not None:
        released |= {"mean": count / known, "sd": math.sqrt(count / known * (1 - count / known))}
    return released


def _mean(exact: Group, size: int, extent: Extent, rounding: Rounding) -> Group:
    """A mean is withheld if a few subjects could account for its whole spread."""
    mean, sd, known = exact["mean"], exact["sd"], size - (exact["missing"] or 0)
    released = _NOTHING | {"missing": rounding.count(exact["missing"])}
    if mean is None or sd is None or known < rounding.min_cell:
        return released
    reach = max(extent.highest - mean, mean - extent.lowest)
    variance = rounding.number(sd**2, reach**2 / known)
    if sd and not variance:
        return released
    rounded = rounding.number(mean, extent.width / known) if sd else mean
    return released | {"mean": rounded, "sd": float(to_digits(math.sqrt(variance), 3))}
