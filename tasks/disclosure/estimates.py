"""The table of estimates as it may go out.

Only the estimate and its variance are rounded from their exact values. The limits and the p-value are then
placed around those two, since several exact numbers that were each rounded would narrow each other down.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from ivsurv.estimators.arrays import Floats, Ints, divide
from ivsurv.estimators.notes import Note
from ivsurv.estimators.quantities import QUANTITIES
from ivsurv.estimators.scales import Scale

from .rounding import Rounding, to_digits, to_multiple

# These columns describe no subject.
_KEPT = ("estimator", "quantity", "group", "time", "note", "note_code", "compared", "modifier_value")
# The limits, by the start of their names, and the decimals of a standard error to which they are placed.
_LIMITS = {"": 2, "band_": 1, "robust_": 1, "bootstrap_": 1}
_SIDES = {"lower": -1, "upper": 1}
_DIGITS = 6

Columns = dict[str, Floats]


@dataclass(frozen=True)
class _Precision:
    step: Floats  # for each row
    widening: Floats  # of its standard error
    rounding: Rounding
    confidence: float

    @property
    def normal_critical_value(self) -> float:
        return float(special.ndtri((1 + self.confidence) / 2))


def _linear(exact: Columns, precision: _Precision, origin: float = 0.0) -> Columns:
    """Round the distance from `origin`, and add the variance of that rounding to the standard error."""
    step, se = precision.step, exact["se"]
    released = {
        name: to_digits(origin + to_multiple(exact[name] - origin, step), 12)
        for name in ("estimate", "raw_estimate")
    }
    released["se"] = precision.rounding.standard_error(se * precision.widening, step)
    if "bootstrap_se" in exact:
        released["bootstrap_se"] = to_digits(released["se"] * divide(exact["bootstrap_se"], se).round(2), 3)
    for kind, decimals in _LIMITS.items():
        for side, sign in _SIDES.items():
            if (limit := exact.get(kind + side)) is not None:
                usual = sign * precision.normal_critical_value
                excess = to_digits((divide(limit - exact["estimate"], se) - usual).round(decimals), 2)
                errors = np.sign(limit - exact["estimate"]) * np.abs(usual + excess)
                placed = to_digits(released["estimate"] + errors * released["se"], _DIGITS)
                released[kind + side] = np.where(np.isfinite(limit), placed, limit)
    # The gap is what a robust set leaves out, so it may only shrink.
    for name, inwards in (("gap_lower", np.ceil), ("gap_upper", np.floor)):
        released[name] = to_digits(origin + step * inwards((exact[name] - origin) / step), 12)
    return released | {"p_value": np.where(np.isnan(exact["p_value"]), np.nan, _p_value(released, precision))}


def _p_value(released: Columns, precision: _Precision) -> Floats:
    """With few clusters, the width of the interval gives the degrees of freedom."""
    z = np.abs(divide(released["estimate"], released["se"]))
    critical = divide(released["upper"] - released["lower"], 2 * released["se"])
    freedom = special.stdtridf((1 + precision.confidence) / 2, critical)
    is_t = critical > precision.normal_critical_value + 0.005
    return to_digits(2 * np.where(is_t, special.stdtr(freedom, -z), special.ndtr(-z)), 3)


def _curve(exact: Columns, precision: _Precision, scale: Scale) -> Columns:
    """The step grows with time, so the rounded curve must be made monotone again."""
    released = _linear(exact, precision, scale.origin)
    for name in released.keys() & {"estimate", "lower", "upper", "bootstrap_lower", "bootstrap_upper"}:
        bounded = np.where(np.isin(exact[name], (0, 1)), exact[name], np.clip(released[name], 0, 1))
        monotone = (np.fmin if scale.trend == "falling" else np.fmax).accumulate(bounded)
        released[name] = np.where(np.isnan(bounded), np.nan, monotone)
    # That may have moved the estimate past a limit.
    for name in released.keys() - {"estimate", "raw_estimate", "se", "bootstrap_se", "p_value"}:
        side = np.where(exact[name] <= exact["estimate"], -1, 1)
        released[name] = side * np.maximum(side * released[name], side * released["estimate"])
    return released


def _ratio(exact: Columns, precision: _Precision) -> Columns:
    """Round the logarithm. A robust limit that is not positive keeps only its size beside the estimate."""
    errors, value = exact.keys() & {"se", "bootstrap_se"}, exact["estimate"]
    with np.errstate(divide="ignore", invalid="ignore"):
        logarithms = {name: each / value if name in errors else np.log(each) for name, each in exact.items()}
    on_log_scale = _linear(logarithms, precision)
    rounded = np.exp(on_log_scale["estimate"])
    released = {name: to_digits(rounded * on_log_scale[name], 3) for name in errors}
    for name in on_log_scale.keys() - errors:
        not_positive = rounded * to_digits(exact[name] / value, 1)
        released[name] = to_digits(
            np.where(exact[name] <= 0, not_positive, np.exp(on_log_scale[name])), _DIGITS
        )
    return released


def _test(exact: Columns, precision: _Precision, is_squared: bool) -> Columns:
    """Round towards no evidence, on the scale of a z statistic."""

    def shortened(z: Floats) -> Floats:
        return to_digits(np.trunc(z / precision.step) * precision.step, 12)

    statistic = shortened(np.sqrt(exact["estimate"])) ** 2 if is_squared else shortened(exact["estimate"])
    p_value = 2 * special.ndtr(shortened(special.ndtri(exact["p_value"] / 2)))
    return {"estimate": to_digits(statistic, _DIGITS), "p_value": to_digits(p_value, 3)}


def _tipping_point(exact: Columns, _: _Precision) -> Columns:
    return {"estimate": to_digits(exact["estimate"], 2)}


def _direct_effect(exact: Columns, _: _Precision) -> Columns:
    """`_share_limits` fills these rows in."""
    return {}


_Rule = Callable[[Columns, _Precision], Columns]


def _rule_of(scale: Scale) -> _Rule:
    """A number needed to treat is still a difference here."""
    if scale.interval == "logarithmic":
        return _ratio
    return partial(_curve, scale=scale) if scale.trend else partial(_linear, origin=scale.origin)


# A quantity that has no rule is withheld.
_RULES: dict[str, _Rule] = {name: _rule_of(quantity.scale) for name, quantity in QUANTITIES.items()} | {
    "acceleration_factor": _ratio,
    "hazard_ratio": _ratio,
    "acceleration_factor_without_recensoring": _ratio,
    "hazard_ratio_without_recensoring": _ratio,
    "subgroup_difference": _linear,
    "complier_mean": _linear,
    "cohort_mean": _linear,
    "modifier_effect": _linear,
    "modifier_slope": _linear,
    "subgroup_heterogeneity": partial(_test, is_squared=True),
    "modifier_heterogeneity": partial(_test, is_squared=True),
    "instrument_validity": partial(_test, is_squared=False),
    "censoring_tipping_point": _tipping_point,
    "direct_effect_to_undo": _direct_effect,
}


def released_table(
    table: pd.DataFrame, steps: Floats, widening: Floats, rounding: Rounding, confidence: float
) -> pd.DataFrame:
    """Round a table before `finish_table`. Each row has its step, and the widening of its standard error."""
    exact = {name: table[name].to_numpy(float) for name in table if name not in _KEPT}
    released = {name: np.full(len(table), np.nan) for name in exact}
    blocks = table.groupby(["estimator", "quantity", "group"]).indices
    for (_, quantity, _), rows in blocks.items():
        if rule := _RULES.get(quantity):
            precision = _Precision(steps[rows], widening[rows], rounding, confidence)
            for name, values in rule({name: each[rows] for name, each in exact.items()}, precision).items():
                released[name][rows] = values
    _share_limits(released, blocks)
    codes = _close_gaps(released, table["note_code"].to_numpy())
    is_withheld = np.isnan(released["estimate"]) & ~np.isnan(exact["estimate"])
    return table.assign(
        **{name: np.where(is_withheld, np.nan, values) for name, values in released.items()},
        note_code=np.where(is_withheld, int(Note.SMALL_CELL), codes),
    )


def _close_gaps(released: Columns, codes: Ints) -> Ints:
    """Where rounding has left no gap between two rays, the robust set is the whole line. Return the codes."""
    is_closed = released["gap_lower"] >= released["gap_upper"]
    released["gap_lower"][is_closed] = released["gap_upper"][is_closed] = np.nan
    return np.where(is_closed & (codes & Note.TWO_RAYS > 0), codes & ~Note.TWO_RAYS | Note.WHOLE_LINE, codes)


def _share_limits(released: Columns, blocks: dict[tuple[str, str, str], Ints]) -> None:
    """Fill in the numbers that are, or follow from, the limits of another row."""
    for (estimator, quantity, group), rows in blocks.items():
        if quantity == "population_lower":
            above = blocks[estimator, "population_upper", group]
            for kind in ("", "bootstrap_") if "bootstrap_se" in released else ("",):
                released[f"{kind}upper"][rows] = released[f"{kind}upper"][above]
                released[f"{kind}lower"][above] = released[f"{kind}lower"][rows]
        elif quantity == "direct_effect_to_undo":
            itt = blocks.get((estimator, "incidence_itt", group), blocks[estimator, "itt", group])
            released["estimate"][rows] = np.clip(0, released["lower"][itt], released["upper"][itt])
            released["se"][rows] = released["se"][itt]


def without_groups(
    table: pd.DataFrame, unnamed: Collection[str], undescribed: Collection[str]
) -> pd.DataFrame:
    """Leave out the levels that are too small to name, and the means of the `undescribed` covariates."""
    compared = {
        group
        for group in table.loc[table["quantity"] == "subgroup_difference", "group"].unique()
        if any(group.startswith(f"{label} vs ") or group.endswith(f" vs {label}") for label in unnamed)
    }
    is_mean = table["quantity"].isin(("complier_mean", "cohort_mean"))
    return table[~(table["group"].isin({*unnamed, *compared}) | (is_mean & table["group"].isin(undescribed)))]
