"""The rows of the table for one estimator: each quantity with its limits and its notes."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Flags, Floats, divide
from ..data.modifiers import Modifier, modifier_label
from ..data.support import is_supported
from ..diagnostics import DropoutSensitivity
from ..effect_models.base import Parameter
from ..notes import TOO_FEW_SUBJECTS, Note, note_where
from ..plan import Plan
from ..quantities import Q_STARTED, Quantity
from ..scales import DIFFERENCE
from ..settings import WEAK_F, Estimator
from ..sums.consumers import MomentsKey
from ..sums.moments import RatioSums
from ..sums.score_sums import ScoreSums
from .effects import EstimateKey, subgroup_pairs, sums_of
from .heterogeneity import EffectCurve, Subgroups
from .intervals import (
    Estimate,
    anderson_rubin_set,
    band_critical_value,
    bounded_exp,
    degrees_of_freedom,
    imbens_manski_critical_value,
    monotone,
    pointwise_critical_value,
    two_sided_p,
    widened_to_hold,
)
from .review import FitReview
from .small_samples import NO_ERROR, f_statistic, variance_of_one_event
from .validity import kitagawa_test

# Some rows of the table, by the name of the column. A column is an array, or one value for all the rows.
Rows = dict[str, Any]
KeyedRows = Iterator[tuple[EstimateKey, Rows]]
# A ratio needs about three events in its numerator, and as many in its denominator.
_LEAST_Z_OF_A_RISK = 1.4


def _on_the_log_scale(rows: Rows, is_known: Flags, critical: float) -> Rows:
    """Return a ratio's limits, and remove its numbers where it is not known."""
    value = np.where(is_known, rows["estimate"], np.nan)
    kept = rows["note_code"] & (Note.NO_ANALYTIC_ERROR | Note.ONE_CLUSTER | Note.POOLED)
    notes = kept | note_where(~is_known, Note.RISK_NEAR_ZERO)
    if "se" not in rows:
        return {"estimate": value, "note_code": notes}
    se = np.where(is_known, rows["se"], np.nan)
    factor = bounded_exp(critical * rows["se"] / value)
    return {"estimate": value, "se": se, "lower": value / factor, "upper": value * factor, "note_code": notes}


def _agreeing_with_the_difference(rows: Rows, strength: Floats) -> Rows:
    """Return a ratio's limits, which must exclude 1 just when those of the difference exclude 0.

    Where they would not, they are Miettinen's test-based limits. `strength` is the difference's z over the
    critical value.
    """
    disagrees = ((rows["lower"] > 1) | (rows["upper"] < 1)) != (strength > 1)
    factor = bounded_exp(divide(np.abs(np.log(rows["estimate"])), strength, np.inf))
    replaced = disagrees & np.isfinite(strength)
    return {
        "lower": np.where(replaced, rows["estimate"] / factor, rows["lower"]),
        "upper": np.where(replaced, rows["estimate"] * factor, rows["upper"]),
    }


def _with_range_checked(rows: Rows, lowest: Floats | float, highest: Floats | float) -> Rows:
    """Add a note to each estimate that no true value could equal."""
    is_outside = (rows["estimate"] < lowest - NO_ERROR) | (rows["estimate"] > highest + NO_ERROR)
    return rows | {"note_code": rows["note_code"] | note_where(is_outside, Note.OUT_OF_RANGE)}


@dataclass(frozen=True)
class Tabulator:
    estimator: Estimator
    estimates: Mapping[EstimateKey, Estimate]
    scores: ScoreSums  # averaged over the repeats
    review: FitReview
    dropout: DropoutSensitivity | None
    parameters: Mapping[EstimateKey, Parameter]
    plan: Plan

    def all_rows(self) -> KeyedRows:
        """Yield the estimator's rows in the table's order."""
        settings, estimator = self.plan.settings, self.estimator
        headline_first = sorted(self.plan.quantities(estimator), key=lambda each: each.name != self._headline)
        for quantity in headline_first:
            for group in settings.groups:
                key = self._key(quantity.name, group)
                rows = (
                    self._over_time(key, quantity) if quantity.varies_with_time else self._without_time(key)
                )
                rows = _with_range_checked(rows, *quantity.scale.possible_range(self.plan.durations))
                yield key, self._without_few_noncompliers(rows, quantity, group)
        yield from self._parameters()
        yield from self._covariate_means()
        if (
            estimator.has_influence_function
            and not estimator.effect_model
            and self._key(settings.headline.itt) in self.estimates
        ):
            for group in settings.groups:
                yield self._key("direct_effect_to_undo", group), self._direct_effect_to_undo(group)
        # The test is of the two curves of one group of compliers.
        if (
            estimator.has_influence_function
            and estimator.uses_instrument
            and self.plan.design.describes_compliers
        ):
            yield from self._validity()
        yield from self._tipping_points()
        for variable in settings.subgroup_variables:
            yield from self._subgroups(variable)
        if estimator.has_influence_function:
            for modifier in self.plan.scoring.modifiers:
                yield from self._effect_curve(modifier)

    @property
    def _headline(self) -> str:
        return self.plan.settings.headline.difference

    def _key(self, quantity: str, group: str = "all") -> EstimateKey:
        return EstimateKey(self.estimator.name, quantity, group)

    def _is_supported(self, group: str) -> Flags:
        return is_supported(self.plan.follow_up.notes(self.estimator, group))

    def _one_event(self, group: str) -> float:
        return variance_of_one_event(self.scores.checks, self.estimator, group, self.plan)

    def _sums(self, estimate: Estimate | None) -> RatioSums:
        """Return the sums whose clusters give the degrees of freedom: by default, the whole cohort's."""
        return (estimate or self.estimates[self._key(self._headline)]).sums

    def _freedom(self, estimate: Estimate | None = None) -> float:
        return degrees_of_freedom(self._sums(estimate), self.plan.settings)

    def _critical_value(self, estimate: Estimate | None = None) -> float:
        return pointwise_critical_value(self._sums(estimate), self.plan.settings)

    def _with_times(self, rows: Rows, *groups: str) -> Rows:
        """Give the rows their times, and remove the numbers at the times that follow-up cannot support."""
        notes = np.bitwise_or.reduce(
            [self.review.notes(self.plan, self.estimator, group) for group in groups]
        )
        supported = is_supported(notes)
        notes |= np.where(supported, rows.get("note_code", 0), 0)
        # A row that says that there was no event need not also say that there were few.
        notes &= ~note_where(notes & Note.NO_EVENT > 0, Note.FEW_EVENTS)
        numbers = {name: np.where(supported, values, np.nan) for name, values in rows.items()}
        return {**numbers, "time": self.plan.times, "note_code": notes}

    def _without_few_noncompliers(self, rows: Rows, quantity: Quantity, group: str) -> Rows:
        """Always-takers and never-takers are each one cell of the compliance table, which may be small."""
        small = self.plan.follow_up.small_cells.get(group)
        if not (small and quantity.is_of_noncompliers):
            return rows
        withheld = small.noncompliers_times if quantity.varies_with_time else np.array([small.noncompliers])
        numbers = {name: np.where(withheld, np.nan, values) for name, values in rows.items()}
        notes = np.where(withheld, Note.SMALL_CELL, rows["note_code"])
        return numbers | {"note_code": notes, "time": rows.get("time", np.nan)}

    def _interval(self, value: Floats, se: Floats, critical: float) -> Rows:
        notes = note_where(np.isnan(value), Note.NO_COMPLIERS)
        if not self.estimator.has_influence_function:
            return {"estimate": value, "note_code": notes | Note.NO_ANALYTIC_ERROR}
        margin = critical * se
        return {
            "estimate": value,
            "se": se,
            "lower": value - margin,
            "upper": value + margin,
            "note_code": notes | note_where(np.isnan(se) & ~np.isnan(value), Note.ONE_CLUSTER),
        }

    def _rows_of(self, estimate: Estimate, with_p_value: bool = False) -> Rows:
        value, se = estimate.value, estimate.se
        if with_p_value:
            rows = self._with_p_value(value, se, estimate)
        else:
            rows = self._interval(value, se, self._critical_value(estimate))
        return rows | {"note_code": rows["note_code"] | note_where(estimate.is_pooled, Note.POOLED)}

    def _parameters(self) -> KeyedRows:
        for key, parameter in self.parameters.items():
            if key.estimator == self.estimator.name:
                rows = {name: np.array([value]) for name, value in parameter._asdict().items()}
                if reason := self.plan.follow_up.notes(self.estimator, key.group)[0] & TOO_FEW_SUBJECTS:
                    rows = {"estimate": np.array([np.nan]), "note_code": reason}
                yield key, rows

    def _covariate_means(self) -> KeyedRows:
        variables = self.plan.settings.variables
        labels = [label for variable in variables for label in variable.labels]
        is_share = np.array([variable.is_share for variable in variables for _ in variable.labels])
        for key in (EstimateKey(*each) for each in self.scores.covariate_means):
            if key.estimator == self.estimator.name:
                possible = np.where(is_share, 0, -np.inf), np.where(is_share, 1, np.inf)
                yield key, _with_range_checked(self._without_time(key), *possible) | {"group": labels}

    def _without_time(self, key: EstimateKey) -> Rows:
        estimate = self.estimates[key]
        if reason := self.plan.follow_up.notes(self.estimator, key.group)[0] & TOO_FEW_SUBJECTS:
            return {"estimate": np.full(len(estimate.value), np.nan), "note_code": reason}
        return self._rows_of(estimate)

    def _over_time(self, key: EstimateKey, quantity: Quantity) -> Rows:
        estimate, scale = self.estimates[key], quantity.scale
        critical = self._critical_value(estimate)
        rows = self._rows_of(estimate, with_p_value=scale.has_p_value)
        rows["note_code"] |= note_where(estimate.is_widened, Note.FEW_EVENTS)
        if not quantity.is_of_compliers:
            # This replaces the one note by the other.
            rows["note_code"] ^= note_where(np.isnan(estimate.value), Note.NO_COMPLIERS | Note.NOBODY)
        if quantity.denominator == Q_STARTED:
            is_weak = f_statistic(self.estimates[self._key("complier_share", key.group)]) < WEAK_F
            rows["note_code"] |= note_where(is_weak & ~np.isnan(estimate.value), Note.FEW_STARTED)
        if scale.interval == "logarithmic":
            rows |= _on_the_log_scale(rows, self._has_a_ratio(key), critical)
            if quantity.is_one_without_effect and "se" in rows:
                effect = self.estimates[self._key(self._headline, key.group)]
                z = np.abs(divide(effect.value, effect.se, np.nan))
                rows |= _agreeing_with_the_difference(rows, z / self._critical_value(effect))
        if self.estimator.has_influence_function:
            if quantity.banded:
                rows |= self._band(estimate, key.group, critical)
            if quantity.robust:
                rows |= self._robust_set(key, quantity, rows, critical)
            if scale.interval == "bounds":
                rows |= self._between_bounds(key.group, critical)
        rows = self._with_times(rows, key.group)
        if scale.trend:
            rows["raw_estimate"] = rows["estimate"]
            rows |= {
                name: monotone(rows[name], scale) for name in ("estimate", "lower", "upper") if name in rows
            }
        return widened_to_hold(rows, rows["estimate"]) if "robust_lower" in rows else rows

    def _has_a_ratio(self, key: EstimateKey) -> Flags:
        """Flag the times at which no risk in a ratio is too near zero."""
        effect, is_known = self.estimates[self._key(self._headline, key.group)], self.estimates[key].value > 0
        if not self.plan.settings.binary_treatment:
            return is_known & ~np.asarray(effect.is_widened)
        risks, one_event = self.estimates[self._key("risk_ratio", key.group)].sums, self._one_event(key.group)
        sign_of_first_stage = np.sign(effect.sums.denominator)
        for risk, squares in (
            (risks.numerator, risks.numerator_squares),
            (risks.denominator, risks.denominator_squares),
        ):
            is_known &= sign_of_first_stage * risk > _LEAST_Z_OF_A_RISK * np.sqrt(np.abs(squares) + one_event)
        return is_known

    def _robust_set(self, key: EstimateKey, quantity: Quantity, rows: Rows, critical: float) -> Rows:
        sums = self.estimates[key].sums
        if self.plan.settings.clustered:
            moments = self.scores.of_group(key.estimator, key.group)
            sums = sums_of(quantity, moments, self.plan.components(self.estimator), by_size=True)
        robust = anderson_rubin_set(sums, critical, self.plan.settings)
        if quantity.scale.estimated_as == "logarithm":
            robust |= {name: bounded_exp(limit) for name, limit in robust.items() if name != "note_code"}
        has_number = rows["note_code"] & (Note.RISK_NEAR_ZERO | Note.ONE_CLUSTER) == 0
        notes = rows["note_code"] | np.where(has_number, robust["note_code"], 0)
        return {name: np.where(has_number, values, np.nan) for name, values in robust.items()} | {
            "note_code": notes
        }

    def _between_bounds(self, group: str, pointwise: float) -> Rows:
        """Return Imbens and Manski's interval for the effect itself, which the rows of both bounds carry."""
        least, most = (
            self.estimates[self._key(name, group)] for name in ("population_lower", "population_upper")
        )
        critical = imbens_manski_critical_value(
            most.value - least.value, np.maximum(least.se, most.se), pointwise, self.plan.settings.confidence
        )
        return {
            "lower": np.minimum(least.value - critical * least.se, most.value - critical * most.se),
            "upper": np.maximum(least.value + critical * least.se, most.value + critical * most.se),
        }

    def _band(self, estimate: Estimate, group: str, pointwise: float) -> Rows:
        # A band must hold at the first few events too, so it always has the variance of one more event.
        added_variance = divide(self._one_event(group), estimate.sums.denominator**2, np.nan)
        times = self._is_supported(group)
        influence = estimate.bucket_influence()[:, times]
        critical = band_critical_value(influence, added_variance[times], pointwise, self.plan.settings)
        margin = critical * np.sqrt(estimate.se**2 + added_variance)
        return {"band_lower": estimate.value - margin, "band_upper": estimate.value + margin}

    def _direct_effect_to_undo(self, group: str) -> Rows:
        """Return the least direct effect of the instrument that would put zero in the robust set."""
        itt = self.estimates[self._key(self.plan.settings.headline.itt, group)]
        size = np.maximum(np.abs(itt.value) - self._critical_value(itt) * itt.se, 0)
        notes = note_where(np.isnan(size), Note.ONE_CLUSTER)
        signed = np.where(size == 0, 0.0, np.sign(itt.value) * size)
        return self._with_times({"estimate": signed, "se": itt.se, "note_code": notes}, group)

    def _validity(self) -> KeyedRows:
        plan, estimator = self.plan, self.estimator
        notes = self.review.notes(plan, estimator, "all")
        if len(times := np.flatnonzero(notes & ~int(Note.NO_EVENT) == 0)):
            moments, odds = self.scores.of_group(estimator.name), plan.design.allocation_odds
            statistic, p_value = kitagawa_test(
                moments,
                plan.components(estimator),
                times,
                self._one_event("all"),
                odds,
                self._freedom(),
                plan.settings,
            )
            rows = {"estimate": np.array([statistic]), "p_value": p_value, "note_code": 0}
            yield self._key("instrument_validity"), rows

    def _tipping_points(self) -> KeyedRows:
        if not self.dropout or self.dropout["estimator"] != self.estimator.name:
            return
        for arm, sensitivity in self.dropout["arms"].items():
            factor = np.array([sensitivity["tipping_point"]])
            notes = note_where(np.isnan(factor), Note.NOT_UNDONE)
            rows = {"estimate": factor, "time": self.dropout["time"], "note_code": notes}
            yield self._key("censoring_tipping_point", arm), rows

    def _subgroups(self, index: int) -> KeyedRows:
        settings, variable = self.plan.settings, self.plan.settings.variables[index]
        keys = [self._key(self._headline, group) for group in variable.labels]
        subgroups = Subgroups.of({key: self.estimates[key] for key in keys}, settings.clustered)
        for key, (one, other) in subgroup_pairs(self.estimator.name, index, settings).items():
            # A comparison has the degrees of freedom of the subgroup with the fewest.
            scarcer = min(self.estimates[one], self.estimates[other], key=self._freedom)
            rows = self._with_p_value(*subgroups.difference(one, other), scarcer)
            yield key, self._with_times(rows, one.group, other.group)
        if self.estimator.has_influence_function and len(keys) > 1:
            usable = np.column_stack([self._is_supported(key.group) for key in keys])
            test = subgroups.test(usable, self._freedom())
            if index == settings.by_variable:
                yield self._key("subgroup_heterogeneity"), self._with_times(test, "all")
            if index in settings.modifier_variables:
                yield self._key("modifier_heterogeneity", variable.name), self._with_times(test, "all")

    def _with_p_value(self, value: Floats, se: Floats, estimate: Estimate | None = None) -> Rows:
        rows = self._interval(value, se, self._critical_value(estimate))
        if "se" in rows:
            rows["p_value"] = two_sided_p(value, se, self._sums(estimate), self.plan.settings)
        return rows

    def _effect_curve(self, modifier: Modifier) -> KeyedRows:
        settings = self.plan.settings
        name, bases = settings.variables[modifier.variable].name, modifier.basis(modifier.shown)
        moments, size = self.scores.moments[MomentsKey(self.estimator.name, "modifier", name)], bases.shape[1]
        curve = EffectCurve.of(moments, size, functions=size)
        line = EffectCurve.of(moments, size, functions=2)
        for value, basis in zip(modifier.shown, bases, strict=True):
            rows = self._interval(*curve.at(basis), self._critical_value()) | {"modifier_value": value}
            rows = _with_range_checked(rows, *DIFFERENCE.possible)
            yield self._key("modifier_effect", modifier_label(name, value)), self._with_times(rows, "all")
        slope = self._with_p_value(*line.at(np.array([0, 1 / modifier.scale])))
        yield self._key("modifier_slope", name), self._with_times(slope, "all")
        yield self._key("modifier_heterogeneity", name), self._with_times(curve.test(self._freedom()), "all")
