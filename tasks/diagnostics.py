"""The whole of `Result.diagnostics`, as a typed record. The manual describes each key."""

from typing import NotRequired, TypedDict

from ivsurv.estimators.diagnostics import (
    BootstrapSummary,
    DesignDiagnostics,
    DesignSummary,
    Number,
    StatisticalDiagnostics,
)

from .cohort.describe.description import Description


class Look(TypedDict):
    events: int
    estimate: Number
    se: Number
    # It is None where the look added no information, and the limits are then those of the look before.
    critical_value: Number
    spent: float  # the error spent by this look and all before it
    lower: Number
    upper: Number


class BeforeAndAfter(TypedDict):
    before: Number
    after: Number


class ChangedEstimate(BeforeAndAfter):
    estimator: str
    quantity: str
    time: float
    change: Number


class Changes(TypedDict):
    """What differs from the last result of a recurring analysis."""

    previous: str
    options: list[str]
    subjects: BeforeAndAfter
    events: BeforeAndAfter
    estimates: list[ChangedEstimate]


class Rounded(TypedDict):
    """What `min_cell` did."""

    min_cell: int
    step: Number  # of the effect at the headline time


class Diagnostics(StatisticalDiagnostics, DesignDiagnostics):
    warnings: list[str]
    warning_codes: list[str]
    design: DesignSummary
    cohort: Description
    bootstrap: BootstrapSummary | None
    looks: list[Look] | None
    rounding: Rounded | None
    truth: NotRequired[dict[str, list[float]]]  # only in a simulated cohort's result
    changes: NotRequired[Changes]


def is_rounded_to(diagnostics: Diagnostics, min_cell: int | None) -> bool:
    """Whether a result's figures may be repeated in one that has this `min_cell`."""
    rounding = diagnostics["rounding"]
    return not min_cell or bool(rounding and rounding["min_cell"] >= min_cell)
