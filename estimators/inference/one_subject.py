"""How far one subject can move each estimate, which tells `min_cell` how coarsely to round it.

The subject has a typical weight, is in the smaller arm, and has an event that stands for all those like them
who were censored earlier.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, divide
from ..plan import Plan
from ..quantities import Quantity
from ..settings import ESTIMATORS
from ..sums.model_checks import ModelChecks
from .effects import Key, subgroup_pairs
from .intervals import Estimate
from .rows import Rows
from .small_samples import variance_of_one_event


@dataclass(frozen=True)
class OneSubject:
    estimates: Mapping[Key, Estimate]
    checks: ModelChecks
    plan: Plan

    def moves(self, key: Key, rows: Rows) -> Floats:
        """Return the move of each row: of a ratio's logarithm, and of a test's z. It is NaN if unknown."""
        return np.broadcast_to(self._moves(key, rows), len(rows["estimate"]))

    def _moves(self, key: Key, rows: Rows) -> Floats | float:
        settings, estimator = self.plan.settings, ESTIMATORS[key.estimator]
        quantities = {each.name: each for each in self.plan.quantities(estimator)}
        if key.quantity in quantities:
            return self._of_quantity(key, quantities[key.quantity])
        if key.quantity in ("complier_mean", "cohort_mean"):
            return self._of_ratio(key)
        if key.quantity == "subgroup_difference":
            pairs = [subgroup_pairs(key.estimator, index, settings) for index in settings.subgroup_variables]
            pair = next(each[key] for each in pairs if key in each)
            return np.maximum(*(self._of_effect(each) for each in pair))
        if key.quantity == "modifier_effect":
            # A subject at the end of a modifier's range has more leverage than their share of the variance.
            by_error = self._in_errors(key._replace(group="all")) * rows["se"]
            return by_error * np.maximum(divide(by_error, self._of_effect(key._replace(group="all"))), 1)
        if key.quantity == "modifier_slope":
            return self._in_errors(key._replace(group="all")) * np.asarray(rows["se"])
        if key.quantity in ("subgroup_heterogeneity", "modifier_heterogeneity"):
            return np.fmax.reduce([self._in_errors(key._replace(group=group)) for group in self._tested()])
        if key.quantity == "instrument_validity":
            return float(np.fmin.reduce(self._in_errors(key)))
        return math.nan

    def _tested(self) -> list[str]:
        """Return the whole cohort, and the subgroups that have an estimate at some time."""
        return [
            group for group, cells in self.plan.follow_up.small_cells.items() if not cells.times.all()
        ] or ["all"]

    def _of_quantity(self, key: Key, quantity: Quantity) -> Floats:
        estimate = self.estimates[key]
        if quantity.scale == "ratio":
            risks = self.estimates[key._replace(quantity="risk_ratio")].sums
            fewer = np.minimum(np.abs(risks.numerator), np.abs(risks.denominator))
            return self._share_of(fewer, key) * self._censoring_weight(key)
        if quantity.scale == "log ratio":
            return self._in_errors(key) * divide(estimate.se, estimate.value, np.nan)
        if quantity.scale == "duration":
            return self._of_ratio(key) * self.plan.times
        if quantity.scale == "slope":
            return (
                self._of_ratio(key) * max(map(abs, quantity.numerator.coefficients.values())) * self._doses()
            )
        if not quantity.varies_with_time:
            return self._of_ratio(key)
        moves = self._of_ratio(key) * self._censoring_weight(key)
        # The second of two ratios may rest on fewer subjects than the first, which its variance shows.
        return np.fmax(moves, self._in_errors(key) * estimate.se) if quantity.minus else moves

    def _doses(self) -> float:
        """Return the range of the treatment, in steps."""
        grid, step = self.plan.design.dose_grid, self.plan.settings.treatment_step
        return max(float(np.ptp(grid.doses)) / step, 1.0) if grid and step else 1.0

    def _of_ratio(self, key: Key) -> Floats:
        return self._share_of(np.abs(self.estimates[key].sums.denominator), key)

    def _share_of(self, total: Floats, key: Key) -> Floats:
        """Return the subject's share of a sum, or NaN if a step would show the sum to be a small count."""
        share = divide(self._weight(key), total, np.nan)
        return np.where(share * (self.plan.settings.min_cell or 0) > 1, np.nan, share)

    def _of_effect(self, key: Key) -> Floats:
        return self._of_ratio(self._effect(key)) * self._censoring_weight(key)

    def _in_errors(self, key: Key) -> Floats:
        """Return the move of the group's headline effect, in standard errors."""
        return divide(self._of_effect(key), self.estimates[self._effect(key)].se, np.nan)

    def _effect(self, key: Key) -> Key:
        return key._replace(quantity=self.plan.settings.headline.difference)

    def _weight(self, key: Key) -> float:
        """Return the weight of the subject's outcome in the sum of the scores."""
        estimator = ESTIMATORS[key.estimator]
        if estimator.uses_weighting:
            return math.sqrt(variance_of_one_event(self.checks, estimator, key.group, self.plan))
        odds = self.plan.design.allocation_odds
        total_weight = self.estimates[Key(key.estimator, "itt")].sums.denominator.max()
        return float((1 + max(odds, 1 / odds)) * total_weight / self.plan.settings.grouping.subjects)

    def _censoring_weight(self, key: Key) -> Floats | float:
        if ESTIMATORS[key.estimator].censoring == "nonignorable":
            return 1 / self.plan.scoring.share_observed
        return divide(1.0, self.plan.follow_up.small_cells[key.group].uncensored, np.nan)
