"""A trial's times had nobody been treated, and the test between its arms, as functions of psi."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from ..arrays import Flags, Floats, Hashes, Ints, divide
from ..data.records import column_by_column
from ..notes import Note, note_where
from ..settings import Settings
from .arm_curve import ArmCurve
from .base import Curves, Parameter
from .log_rank import RiskSets
from .psi_search import Search, search

# The estimate's curves are differentiated over at most this much of psi, if its interval is very wide.
_LARGEST_SPAN = 0.5


@dataclass(frozen=True)
class Trial:
    """Each array has an entry for each subject."""

    key: Hashes
    unit: Hashes
    stratum: Hashes
    arm: Ints
    time: Floats
    is_event: Flags
    on_treatment: Floats  # the time spent on it
    closing: Floats  # the time at which the study would have closed
    weight: Floats
    propensity: Floats
    prognosis: Floats  # the logarithm of the cumulative hazard that the covariates predict

    def __getitem__(self, rows: Ints) -> "Trial":
        return column_by_column(lambda column: column[rows], self)


@dataclass(frozen=True)
class Linearised:
    """What turns a subject's row in the trial into their influence."""

    keys: Hashes  # in sorted order
    arm: Ints
    arms: tuple[ArmCurve, ArmCurve]
    balance: Floats  # the factor by which each subject's weight was multiplied to balance the arms
    of_psi: Floats
    slopes: Curves  # in psi
    separation: Floats
    spread: Floats


def curves_of(arms: tuple[ArmCurve, ArmCurve]) -> Curves:
    """This model gives no cumulative hazard difference."""
    untreated, treated = arms
    return Curves(
        treated.survival, untreated.survival, treated.area, untreated.area, np.zeros_like(treated.area)
    )


class Counterfactual:
    """A trial's times had nobody been treated, as a function of psi."""

    def __init__(self, trial: Trial, settings: Settings, recensors: bool) -> None:
        self.trial, self._settings = trial, settings
        self.share = float(np.average(trial.arm, weights=trial.weight))
        self._stratum = np.unique(trial.stratum, return_inverse=True)[1]
        self._unit = np.unique(trial.unit, return_inverse=True)[1]
        has_switched = np.where(
            trial.arm == 1, trial.on_treatment < trial.time * (1 - 1e-9), trial.on_treatment > 0
        )
        self._is_recensored = recensors & (np.bincount(trial.arm, has_switched, 2) > 0)[trial.arm]

    @cached_property
    def _balance(self) -> Floats:
        """The stabilised inverse propensity, which is 1 if there is nothing to adjust for."""
        settings, trial = self._settings, self.trial
        if not (settings.variables or settings.grouping.strata or settings.probability_column is not None):
            return np.ones(len(trial.arm))
        return np.where(
            trial.arm == 1, self.share / trial.propensity, (1 - self.share) / (1 - trial.propensity)
        )

    @cached_property
    def _adjusts_the_test(self) -> bool:
        return bool(self._settings.variables) or self._settings.probability_column is not None

    @cached_property
    def _imbalance(self) -> Floats:
        """An orthonormal basis of functions that have mean 0 by randomisation, and predict the residuals."""
        trial = self.trial
        excess = (
            np.sqrt(trial.weight)
            * (trial.arm - trial.propensity)
            / (trial.propensity * (1 - trial.propensity))
        )
        prognosis = trial.prognosis - trial.prognosis.mean()
        basis, sizes, _ = np.linalg.svd(excess[:, None] * np.vander(prognosis, 3), full_matrices=False)
        return np.asarray(basis[:, sizes > 1e-6 * sizes[0]])

    def untreated(self, psi: float) -> tuple[Floats, Flags]:
        """Return U(psi), recensored at the earliest time at which any history could have been censored."""
        trial = self.trial
        time = trial.time + np.expm1(psi) * trial.on_treatment
        limit = np.where(self._is_recensored, trial.closing * min(1.0, np.exp(psi)), np.inf)
        return np.minimum(time, limit), trial.is_event & (time <= limit * (1 + 1e-12))

    def _risk_sets(self, time: Floats, is_event: Flags) -> RiskSets:
        weight = self.trial.weight * (self._balance if self._adjusts_the_test else 1.0)
        return RiskSets.of(time, is_event, self.trial.arm, weight, self._stratum)

    def _residuals(self, sets: RiskSets) -> Floats:
        """With covariates, take out the part of the score that a chance imbalance in prognosis explains."""
        residuals, root = sets.residuals(), np.sqrt(self.trial.weight)
        if not self._adjusts_the_test:
            return residuals
        return residuals - root * (self._imbalance @ (self._imbalance.T @ (residuals / root)))

    def _sandwich(self, residuals: Floats) -> float:
        by_unit = np.bincount(self._unit, residuals)
        return float(np.square(by_unit - by_unit.mean()).sum() * len(by_unit) / max(len(by_unit) - 1, 1))

    def statistic(self, psi: float) -> float:
        """Return the log-rank z statistic. Weights, clusters or covariates need a sandwich variance."""
        sets = self._risk_sets(*self.untreated(psi))
        if not (self._adjusts_the_test or self._settings.clustered or np.ptp(self.trial.weight)):
            return float(divide(sets.statistic(), np.sqrt(sets.variance())))
        residuals = self._residuals(sets)
        return float(divide(residuals.sum(), np.sqrt(self._sandwich(residuals))))

    @cached_property
    def _freedom(self) -> float:
        clusters = self._unit.max() + 1.0
        return self._settings.grouping.degrees_of_freedom(clusters) if self._settings.clustered else np.inf

    @cached_property
    def _critical(self) -> float:
        return float(special.stdtrit(self._freedom, (1 + self._settings.confidence) / 2))

    def search(self) -> Search:
        return search(self.statistic, self._critical)

    def had_nobody_switched(self, psi: float) -> tuple[Floats, Flags]:
        """Return each arm's times under its own treatment throughout."""
        time, is_event = self.untreated(psi)
        return time * np.exp(-psi * self.trial.arm), is_event

    def parameters(self, found: Search) -> dict[str, Parameter]:
        """Both estimates keep the p-value of intent to treat, which is the test of psi = 0."""
        if np.isnan(found.psi):
            return dict.fromkeys(("acceleration_factor", "hazard_ratio"), Parameter(note_code=Note.NO_ROOT))
        z, factor = abs(self.statistic(0.0)), float(np.exp(-found.psi))
        p_value, se = (
            float(2 * special.stdtr(self._freedom, -z)),
            (found.upper - found.lower) / (2 * self._critical),
        )
        notes = int(
            note_where(found.roots > 1, Note.SEVERAL_ROOTS) | note_where(np.isinf(se), Note.FLAT_STATISTIC)
        )
        log_ratio = self._risk_sets(*self.had_nobody_switched(found.psi)).log_hazard_ratio()
        error = float(divide(abs(log_ratio), z, np.inf))
        ratio, *limits = np.exp(
            np.clip(log_ratio + np.array([0, -1, 1]) * self._critical * min(error, 1e3), -300, 300)
        )
        return {
            "acceleration_factor": Parameter(
                factor, factor * se, np.exp(-found.upper), np.exp(-found.lower), p_value, notes
            ),
            "hazard_ratio": Parameter(ratio, ratio * error, limits[0], limits[1], p_value, notes),
        }

    def arms(self, psi: float, times: Floats) -> tuple[ArmCurve, ArmCurve]:
        (time, is_event), weight = self.had_nobody_switched(psi), self.trial.weight * self._balance
        control, encouraged = (
            ArmCurve.of(time, is_event, weight * (self.trial.arm == arm), times) for arm in (0, 1)
        )
        return control, encouraged

    def linearised(self, found: Search, times: Floats) -> Linearised:
        """The curves are step functions of psi, so their slopes are taken over one standard error."""
        trial, psi = self.trial, found.psi
        span = min((found.upper - found.lower) / (2 * self._critical), _LARGEST_SPAN)
        below, above = (np.array(curves_of(self.arms(psi + side * span, times))) for side in (-1, 1))
        residuals = self._residuals(self._risk_sets(*self.untreated(psi)))
        residuals -= trial.weight * residuals.sum() / trial.weight.sum()
        reach = self._critical * span
        slope = (self.statistic(psi + reach) - self.statistic(psi - reach)) / (2 * reach)
        of_psi = -divide(residuals / trial.weight, slope * np.sqrt(self._sandwich(residuals)))
        r, time = trial.arm - trial.propensity, trial.time / np.average(trial.time, weights=trial.weight)
        r -= divide(trial.weight @ (r * time), trial.weight @ time)
        share_on = divide(trial.on_treatment, trial.time)
        share_on -= divide(trial.weight @ (share_on * time), trial.weight @ time)
        slopes = Curves(*(above - below) / (2 * span))
        return Linearised(
            trial.key,
            trial.arm,
            self.arms(psi, times),
            self._balance,
            of_psi,
            slopes,
            r * share_on * time,
            r**2 * time,
        )
