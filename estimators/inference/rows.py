"""The rows of the table for one estimator."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import isotonic_regression

from ..arrays import Flags, Floats, divide
from ..data.modifiers import Modifier
from ..data.support import is_supported
from ..notes import Note
from ..nuisance.plan import Plan
from ..quantities import Quantity
from ..score.scores import DROPOUT, Scores, parts_of
from ..settings import Estimator
from .effects import Key, one_event, subgroup_pairs
from .heterogeneity import Subgroups, Trend
from .intervals import (
    Estimate,
    band_critical_value,
    bounds_critical_value,
    pointwise_critical_value,
    robust_set,
    two_sided_p,
)
from .review import Review
from .validity import validity_test

# Columns of some rows: an array, or one value for them all.
Rows = dict[str, Any]
Blocks = Iterator[tuple[Key, Rows]]
# A ratio needs about three events above and below.
_LEAST_Z_OF_A_RISK = 1.4


def as_shown(values: Floats, quantity: Quantity | None) -> Floats:
    """For a curve, the nearest that is monotone and between 0 and 1. Gaps stay gaps."""
    shown, known = values.copy(), np.isfinite(values)
    if quantity and quantity.scale in ("falling", "rising") and known.any():
        shown[known] = np.clip(
            isotonic_regression(values[known], increasing=quantity.scale == "rising").x, 0, 1
        )
    return shown


@dataclass(frozen=True)
class Tabulator:
    estimator: Estimator
    estimates: Mapping[Key, Estimate]
    scores: Scores  # averaged over the repeats
    review: Review
    dropout: dict[str, Any] | None
    plan: Plan

    def blocks(self) -> Blocks:
        settings, estimator = self.plan.settings, self.estimator
        quantities = sorted(
            self.plan.quantities(estimator), key=lambda each: each.name != settings.headline.difference
        )
        for quantity in quantities:
            for group in settings.groups:
                key = self._key(quantity.name, group)
                rows = self._over_time(key, quantity) if quantity.timed else self._timeless(key)
                yield key, self._without_small_kinds(rows, quantity, group)
        labels = [label for variable in settings.variables for label in variable.labels]
        for key in (Key(*name, "all") for name in self.scores.profiles if name[0] == estimator.name):
            yield key, self._timeless(key) | {"group": labels}
        if estimator.instrumented and estimator.has_influence_function:
            for group in settings.groups:
                yield self._key("direct_effect_to_undo", group), self._direct_effect_to_undo(group)
            yield from self._validity()
        if self.dropout and (estimator.name, DROPOUT) in self.scores.moments:
            for arm, found in self.dropout["arms"].items():
                factor = np.array([found["tipping_point"]])
                rows = {
                    "estimate": factor,
                    "time": self.dropout["time"],
                    "note_code": np.isnan(factor) * Note.NOT_UNDONE,
                }
                yield self._key("censoring_tipping_point", arm), rows
        for variable in settings.subgroup_variables:
            yield from self._subgroups(variable)
        for place, modifier in enumerate(self.plan.modifiers * estimator.has_influence_function):
            yield from self._along(place, modifier)

    def _key(self, quantity: str, group: str = "all") -> Key:
        return Key(self.estimator.name, quantity, group)

    def _supported(self, group: str) -> Flags:
        return is_supported(self.plan.support_of(self.estimator, group))

    def _one_event(self, group: str) -> float:
        return (
            one_event(self.scores.checks, self.estimator, group, self.plan)
            if self.estimator.weighted
            else 0.0
        )

    def _critical(self, estimate: Estimate | None = None) -> float:
        estimate = estimate or self.estimates[self._key(self.plan.settings.headline.difference)]
        return pointwise_critical_value(estimate.sums, self.plan.settings)

    def _timed(self, rows: Rows, *groups: str) -> Rows:
        """Give the rows their times, and take away the numbers at those that follow-up cannot support."""
        notes = np.bitwise_or.reduce(
            [self.review.notes(self.plan, self.estimator, group) for group in groups]
        )
        supported = is_supported(notes)
        notes |= rows.pop("note_code", 0) * supported
        notes &= ~((notes & Note.NO_EVENT > 0) * Note.FEW_EVENTS)
        numbers = {name: np.where(supported, values, np.nan) for name, values in rows.items()}
        return {**numbers, "time": self.plan.times, "note_code": notes}

    def _without_small_kinds(self, rows: Rows, quantity: Quantity, group: str) -> Rows:
        """Always-takers and never-takers are each one cell of the compliance table."""
        small = self.plan.small_cells.get(group)
        if not (small and quantity.is_of_one_cell):
            return rows
        withheld = small.times_of_kinds if quantity.timed else np.array([small.kinds])
        kept = {
            "note_code": np.where(withheld, Note.SMALL_CELL, rows["note_code"]),
            "time": rows.get("time", np.nan),
        }
        return {name: np.where(withheld, np.nan, values) for name, values in rows.items()} | kept

    def _interval(self, value: Floats, se: Floats, critical: float) -> Rows:
        notes = np.isnan(value) * Note.NO_COMPLIERS
        if not self.estimator.has_influence_function:
            return {"estimate": value, "note_code": notes | Note.NO_ANALYTIC_ERROR}
        return {
            "estimate": value,
            "se": se,
            "lower": value - critical * se,
            "upper": value + critical * se,
            "note_code": notes,
        }

    def _timeless(self, key: Key) -> Rows:
        estimate = self.estimates[key]
        rows = self._interval(estimate.value, estimate.se, self._critical(estimate))
        if reason := self.plan.support_of(self.estimator, key.group)[0] & (Note.ONE_ARM | Note.TOO_SMALL):
            return {"estimate": np.full(len(estimate.value), np.nan), "note_code": reason}
        return rows

    def _over_time(self, key: Key, quantity: Quantity) -> Rows:
        estimate, settings = self.estimates[key], self.plan.settings
        critical = self._critical(estimate)
        rows = self._interval(estimate.value, estimate.se, critical)
        rows["note_code"] |= estimate.widened * Note.FEW_EVENTS
        if not quantity.is_of_compliers:
            rows["note_code"] = np.where(
                rows["note_code"] & Note.NO_COMPLIERS, Note.NOBODY, rows["note_code"]
            )
        if quantity.scale == "ratio":
            rows |= self._ratio(key, rows, critical)
        if self.estimator.has_influence_function:
            if quantity.banded:
                rows |= self._band(estimate, key.group, critical)
            if quantity.robust:
                robust = robust_set(estimate.sums, critical, settings)
                known = rows["note_code"] & Note.RISK_NEAR_ZERO == 0
                rows |= {name: np.where(known, values, np.nan) for name, values in robust.items()} | {
                    "note_code": rows["note_code"] | robust["note_code"] * known
                }
            if quantity.scale == "bound":
                rows |= self._between_bounds(key.group, critical)
        rows = self._timed(rows, key.group)
        if quantity.scale in ("falling", "rising"):
            shown: Rows = {
                name: as_shown(rows[name], quantity)
                for name in ("estimate", "lower", "upper")
                if name in rows
            }
            rows |= {"raw_estimate": rows["estimate"], **shown}
        return rows

    def _ratio(self, key: Key, rows: Rows, critical: float) -> Rows:
        """Limits on the log scale, and no number where either risk cannot be told from nothing."""
        risks, least = self.estimates[self._key("risk_ratio", key.group)].sums, self._one_event(key.group)
        direction = np.sign(
            self.estimates[self._key(self.plan.settings.headline.difference, key.group)].sums.denominator
        )
        known = rows["estimate"] > 0
        for events, squares in (
            (risks.numerator, risks.numerator_squares),
            (risks.denominator, risks.denominator_squares),
        ):
            known &= direction * events > _LEAST_Z_OF_A_RISK * np.sqrt(np.abs(squares) + least)
        value = np.where(known, rows["estimate"], np.nan)
        found = {
            "estimate": value,
            "note_code": rows["note_code"] & Note.NO_ANALYTIC_ERROR | ~known * Note.RISK_NEAR_ZERO,
        }
        if "se" in rows:
            factor = np.exp(np.minimum(critical * rows["se"] / value, 700))
            found |= {
                "se": np.where(known, rows["se"], np.nan),
                "lower": value / factor,
                "upper": value * factor,
            }
        return found

    def _between_bounds(self, group: str, pointwise: float) -> Rows:
        """The interval for the effect itself, which both bounds' rows carry."""
        least, most = (
            self.estimates[self._key(name, group)] for name in ("population_lower", "population_upper")
        )
        critical = bounds_critical_value(
            most.value - least.value, np.maximum(least.se, most.se), pointwise, self.plan.settings.confidence
        )
        ends = np.array(
            [
                least.value - critical * least.se,
                most.value - critical * most.se,
                least.value + critical * least.se,
                most.value + critical * most.se,
            ]
        )
        return {"lower": ends.min(axis=0), "upper": ends.max(axis=0)}

    def _band(self, estimate: Estimate, group: str, pointwise: float) -> Rows:
        # A band must hold at the first few events too, so it always allows for one more.
        allowance = float(divide(self._one_event(group), estimate.sums.denominator[0] ** 2, np.nan))
        critical = band_critical_value(
            estimate.bucket_influence()[:, self._supported(group)], allowance, pointwise, self.plan.settings
        )
        reach = critical * np.sqrt(estimate.se**2 + allowance)
        return {"band_lower": estimate.value - reach, "band_upper": estimate.value + reach}

    def _direct_effect_to_undo(self, group: str) -> Rows:
        """The least direct effect of the instrument that would put zero in the robust set."""
        itt = self.estimates[self._key(self.plan.settings.headline.itt, group)]
        margin = np.maximum(np.abs(itt.value) - self._critical(itt) * itt.se, 0)
        return self._timed(
            {"estimate": np.where(margin > 0, np.sign(itt.value) * margin, 0.0), "se": itt.se}, group
        )

    def _validity(self) -> Blocks:
        notes = self.review.notes(self.plan, self.estimator, "all")
        if len(times := np.flatnonzero(notes & ~int(Note.NO_EVENT) == 0)):
            moments = self.scores.moments[self.estimator.name, "all"]
            parts = parts_of(self.plan.quantities(self.estimator))[0]
            statistic, p_value = validity_test(
                moments,
                parts,
                times,
                self._one_event("all"),
                self.plan.odds(self.estimator),
                self.plan.settings,
            )
            yield (
                self._key("instrument_validity"),
                {"estimate": np.array([statistic]), "p_value": p_value, "note_code": 0},
            )

    def _subgroups(self, place: int) -> Blocks:
        settings, variable = self.plan.settings, self.plan.settings.variables[place]
        keys = [self._key(settings.headline.difference, group) for group in variable.labels]
        subgroups = Subgroups.of({key: self.estimates[key] for key in keys}, settings.clustered)
        for key, (one, other) in subgroup_pairs(self.estimator.name, place, settings).items():
            yield key, self._timed(self._tested(*subgroups.difference(one, other)), one.group, other.group)
        if self.estimator.has_influence_function and len(keys) > 1:
            test = subgroups.test(np.column_stack([self._supported(key.group) for key in keys]), settings)
            if place == settings.by:
                yield self._key("subgroup_heterogeneity"), self._timed(dict(test), "all")
            if place in settings.modifying:
                yield self._key("modifier_heterogeneity", variable.name), self._timed(dict(test), "all")

    def _tested(self, value: Floats, se: Floats) -> Rows:
        rows = self._interval(value, se, self._critical())
        return (
            rows | {"p_value": two_sided_p(value, se, self.plan.units, self.plan.settings)}
            if "se" in rows
            else rows
        )

    def _along(self, place: int, modifier: Modifier) -> Blocks:
        settings, moments = self.plan.settings, self.scores.moments[self.estimator.name, place]
        name, bases = settings.variables[modifier.variable].name, modifier.basis(modifier.shown)
        curve, line = (Trend.of(moments, bases.shape[1], functions) for functions in (bases.shape[1], 2))
        for value, basis in zip(modifier.shown, bases, strict=True):
            rows = self._interval(*curve.at(basis), self._critical())
            yield (
                self._key("modifier_effect", f"{name}={value:.12g}"),
                self._timed(rows | {"modifier_value": value}, "all"),
            )
        yield (
            self._key("modifier_slope", name),
            self._timed(self._tested(*line.at(np.array([0, 1 / modifier.scale]))), "all"),
        )
        yield self._key("modifier_heterogeneity", name), self._timed(curve.test(settings), "all")
