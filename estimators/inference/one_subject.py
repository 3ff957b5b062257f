"""How far one subject can move each estimate, which tells `min_cell` how coarsely to round it.

The subject has a typical weight, is in the smaller arm, and has an event that stands for all those like them
who were censored earlier. An estimate's denominator counts subjects, usually the compliers, so it is first
lowered to the smallest count that `min_cell` would round in the same way.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, divide
from ..plan import Plan
from ..quantities import Quantity
from ..scales import DURATION, LOG_RATIO, RATIO, SLOPE
from ..settings import ESTIMATORS
from ..sums.model_checks import ModelChecks
from .effects import EstimateKey, subgroup_pairs
from .intervals import Estimate
from .rows import Rows
from .small_samples import variance_of_one_event


class Coarsening(NamedTuple):
    """What `min_cell` needs to know of each row of the table. It is NaN where that is unknown."""

    # How far one subject moves the estimate: a ratio's logarithm, a test's z, and a covariate's mean in units
    # of its range.
    move: Floats
    # The factor by which lowering the denominator raises the standard error. Without it, the standard
    # error of the intent-to-treat effect over that of the compliers' effect would count the compliers.
    widening: Floats


@dataclass(frozen=True)
class OneSubject:
    estimates: Mapping[EstimateKey, Estimate]
    checks: ModelChecks
    plan: Plan

    def coarsening(self, blocks: Sequence[tuple[EstimateKey, Rows]]) -> Coarsening:
        """`blocks` are the rows of the table, in order."""
        moves, widenings = [], []
        for key, rows in blocks:
            moves.append(np.broadcast_to(self._moves(key, rows), len(rows["estimate"])))
            widenings.append(np.broadcast_to(self._widening(key), len(rows["estimate"])))
        return Coarsening(np.concatenate(moves), np.concatenate(widenings))

    def _widening(self, key: EstimateKey) -> Floats | float:
        if key.quantity == "subgroup_difference":
            # Subgroups that have no analytic standard error count equally.
            errors = np.nan_to_num([self.estimates[each].se for each in self._compared(key)], nan=1.0)
            widened = [
                error * self._widening(each) for error, each in zip(errors, self._compared(key), strict=True)
            ]
            return divide(np.hypot(*widened), np.hypot(*errors), 1.0)
        if key.quantity in ("modifier_effect", "modifier_slope"):
            return self._widening(self._effect(key._replace(group="all")))
        if (quantity := self._quantity(key)) and quantity.scale == LOG_RATIO:
            return self._widening(self._effect(key))
        if key not in self.estimates:
            return 1.0
        return self._subjects_in_denominator(key) * self._share(key)

    def _moves(self, key: EstimateKey, rows: Rows) -> Floats | float:
        if quantity := self._quantity(key):
            return self._of_quantity(key, quantity)
        if key.quantity in ("complier_mean", "cohort_mean"):
            return self._share(key)
        if key.quantity == "subgroup_difference":
            return np.maximum(*map(self._of_effect, self._compared(key)))
        if key.quantity == "modifier_effect":
            # A subject at the end of a modifier's range has more leverage than their share of the variance.
            by_error = self._in_errors(key._replace(group="all")) * rows["se"]
            return by_error * np.maximum(divide(by_error, self._of_effect(key._replace(group="all"))), 1)
        if key.quantity == "modifier_slope":
            return self._in_errors(key._replace(group="all")) * np.asarray(rows["se"])
        if key.quantity in ("subgroup_heterogeneity", "modifier_heterogeneity"):
            return np.fmax.reduce([self._in_errors(key._replace(group=group)) for group in self._tested()])
        if key.quantity.startswith(("acceleration_factor", "hazard_ratio")):
            # These rest on all the events, as the effect does at the time when it has the most.
            return float(np.fmin.reduce(self._in_errors(key))) * divide(
                rows.get("se", np.nan), rows["estimate"], np.nan
            )
        if key.quantity == "instrument_validity":
            return float(np.fmin.reduce(self._in_errors(key)))
        return math.nan

    def _quantity(self, key: EstimateKey) -> Quantity | None:
        declared = self.plan.quantities(ESTIMATORS[key.estimator])
        return next((each for each in declared if each.name == key.quantity), None)

    def _compared(self, key: EstimateKey) -> tuple[EstimateKey, EstimateKey]:
        settings = self.plan.settings
        pairs = (subgroup_pairs(key.estimator, index, settings) for index in settings.subgroup_variables)
        return next(each[key] for each in pairs if key in each)

    def _tested(self) -> list[str]:
        """Return the whole cohort, and the subgroups that have an estimate at some time."""
        return [
            group for group, cells in self.plan.follow_up.small_cells.items() if not cells.times.all()
        ] or ["all"]

    def _of_quantity(self, key: EstimateKey, quantity: Quantity) -> Floats:
        estimate = self.estimates[key]
        if quantity.scale == RATIO:
            return self._share(key) * self._censoring_weight(key)
        if quantity.scale == LOG_RATIO:
            return self._in_errors(key) * divide(estimate.se, estimate.value, np.nan)
        if quantity.scale == DURATION:
            return self._share(key) * self.plan.durations
        if quantity.scale == SLOPE:
            return self._share(key) * max(map(abs, quantity.numerator.coefficients.values())) * self._doses()
        if not quantity.varies_with_time:
            return self._share(key)
        moves = self._share(key) * self._censoring_weight(key)
        # The second of two ratios may rest on fewer subjects than the first, which its variance shows.
        return np.fmax(moves, self._in_errors(key) * estimate.se) if quantity.minus else moves

    def _doses(self) -> float:
        """Return the range of the treatment, in steps."""
        grid, step = self.plan.design.dose_grid, self.plan.settings.treatment_step
        return max(float(np.ptp(grid.doses)) / step, 1.0) if grid and step else 1.0

    def _share(self, key: EstimateKey) -> Floats:
        """Return the subject's share of the lowered denominator, or NaN if that is a small count."""
        least = self.plan.settings.min_cell or 1
        multiples = self._subjects_in_denominator(key) / least
        lowered = least * np.maximum(np.round(multiples) - 0.5, 1)
        return np.where(multiples < 1, np.nan, 1 / lowered)

    def _subjects_in_denominator(self, key: EstimateKey) -> Floats:
        """A ratio of two risks has the smaller of them in its place."""
        total = np.abs(self.estimates[key].sums.denominator)
        if (quantity := self._quantity(key)) and quantity.scale == RATIO:
            risks = self.estimates[key._replace(quantity="risk_ratio")].sums
            total = np.minimum(np.abs(risks.numerator), np.abs(risks.denominator))
        return divide(total, self._weight(key), np.nan)

    def _of_effect(self, key: EstimateKey) -> Floats:
        return self._share(self._effect(key)) * self._censoring_weight(key)

    def _in_errors(self, key: EstimateKey) -> Floats:
        """Return the move of the group's headline effect, in standard errors."""
        return divide(self._of_effect(key), self.estimates[self._effect(key)].se, np.nan)

    def _effect(self, key: EstimateKey) -> EstimateKey:
        return key._replace(quantity=self.plan.settings.headline.difference)

    def _weight(self, key: EstimateKey) -> float:
        """Return the weight of the subject's outcome in the sum of the scores."""
        estimator = ESTIMATORS[key.estimator]
        if estimator.uses_weighting:
            return math.sqrt(variance_of_one_event(self.checks, estimator, key.group, self.plan))
        odds = self.plan.design.allocation_odds
        total_weight = self.estimates[EstimateKey(key.estimator, "itt")].sums.denominator.max()
        return float((1 + max(odds, 1 / odds)) * total_weight / self.plan.settings.grouping.subjects)

    def _censoring_weight(self, key: EstimateKey) -> Floats | float:
        if ESTIMATORS[key.estimator].censoring == "nonignorable":
            return 1 / self.plan.scoring.share_observed
        return divide(1.0, self.plan.follow_up.small_cells[key.group].uncensored, np.nan)
