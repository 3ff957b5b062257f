"""The partially linear IV score, for a dose or for an instrument that is a number. The residuals are

    r = Z - E[Z | X]        y = D(t) - E[D(t) | X]        a = A - E[A | X]

and the scores are N = r y and Q = r a. The code measures r in standard deviations of a numeric instrument,
and a in steps of the dose. A provider has already been replaced by a number when the cohort gets here.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from ..arrays import Floats
from ..data.columns import Scaling
from ..data.doses import DoseGrid
from ..data.features import Term
from ..data.keyed import KeyedSums
from ..data.records import COMPETING, EVENT
from ..diagnostics import DesignDiagnostics
from ..nuisance.hazards import Cause
from ..nuisance.models import Mean, NamedModels, Probability
from ..nuisance.predictions import Cell
from ..nuisance.specification import Specifier
from ..quantities import COHORT_SIZE, Component, Q, Quantity, declare_partially_linear
from ..score.contrast import Contrast, RegressionTerm
from ..score.hazard_names import MARGINAL_HAZARDS
from ..score.plan import HeldOut
from ..score.scorer import Components, Scorer
from ..settings import Estimator
from .base import Adjustment, CohortCheck, Design
from .binary import AsTreated, BinaryInstrument
from .centring import Centring, sums_by_stratum
from .strata_check import StrataCheck
from .within_strata import WithinStrata


@dataclass(frozen=True)
class Dose:
    step: float
    standardise: Scaling
    grid: DoseGrid


@dataclass(frozen=True)
class _Residuals(Contrast):
    """The coefficients of y, times `up`. The scores without an outcome are given outright."""

    compliance: Floats = field(kw_only=True)

    def coefficients(self, component: Component) -> tuple[Floats, dict[int, Floats]]:
        return (np.ones(len(self.up)), {}) if component.is_plain_mean else super().coefficients(component)

    def share_score(self, component: Component) -> Floats:
        if component.is_plain_mean:
            return np.ones(len(self.up))
        return self.cohort_size if component == COHORT_SIZE else self.compliance


@dataclass(frozen=True)
class PartiallyLinear(Design):
    """A regression with no covariates is not fitted. Its exact mean is taken, as a stratum's is."""

    compliance_table: Floats  # the cohort's weight, as arms x treatments
    standardise_instrument: Scaling | None  # None if it is binary
    dose: Dose | None  # None if the treatment is binary
    is_provider: bool
    is_stratified: bool
    allows_strata = True
    first_pass_spans_folds = True
    sets_the_instrument = False
    first_stage = "first_stage"

    @property
    def has_arms(self) -> bool:
        return self.standardise_instrument is None

    @property
    def describes_compliers(self) -> bool:
        return False

    @property
    def dose_grid(self) -> DoseGrid | None:
        return self.dose.grid if self.dose else None

    @property
    def _arms(self) -> BinaryInstrument:
        return BinaryInstrument(self.compliance_table)

    @property
    def allocation_odds(self) -> float:
        return self._arms.allocation_odds if self.has_arms else 1.0

    def as_treated(self) -> Design:
        as_treated = AsTreated.of(self.compliance_table)
        return WithinStrata(as_treated) if self.is_stratified else as_treated

    def instrument_models(self, specify: Specifier) -> NamedModels:
        if specify.settings.instrument_probability is None:
            information = specify.instrument_information
            yield from _regression(specify, "instrument", self.standardise_instrument, information)

    def treatment_models(self, specify: Specifier) -> NamedModels:
        return _regression(specify, "treatment", self.dose.standardise if self.dose else None)

    def outcome_models(self, estimator: Estimator, specify: Specifier) -> NamedModels:
        """The hazards for D(t) see the instrument and the treatment. Those for E[D(t) | X] do not."""
        yield from super().outcome_models(estimator, specify)
        statuses = (EVENT, COMPETING) if specify.settings.competing else (EVENT,)
        for name, status in zip(MARGINAL_HAZARDS, statuses, strict=False):
            hazard = specify.hazard(Cause(status), (), by_arm=False)
            if name and not hazard.features.is_constant:
                yield name, hazard

    @property
    def hazard_terms(self) -> tuple[Term, ...]:
        return ("treatment", "instrument", "interaction")

    def quantities(self, competing: bool, group: str = "all") -> list[Quantity]:
        step = self.dose.step if self.dose else 1.0
        unit = step / (self.standardise_instrument or Scaling()).scale
        return list(declare_partially_linear(competing, self.has_arms, self.dose is not None, unit))

    def _centres(self, held_out: HeldOut) -> bool:
        fitted, is_known = held_out.predictions, held_out.plan.settings.instrument_probability is not None
        has_models = (is_known or "instrument" in fitted) and "treatment" in fitted
        return self.is_stratified or not (has_models and MARGINAL_HAZARDS.event in fitted)

    def _instrument(self, held_out: HeldOut) -> Floats:
        return (self.standardise_instrument or Scaling())(held_out.data.patterns.instrument)

    def _instrument_residual(self, held_out: HeldOut) -> Floats:
        if held_out.plan.settings.instrument_probability is not None:
            return self._instrument(held_out) - self._arms.propensity(held_out)
        return self._instrument(held_out) - _predicted(held_out, "instrument")

    def _treatment_residual(self, held_out: HeldOut) -> Floats:
        treatment, predicted = held_out.data.patterns.treatment, _predicted(held_out, "treatment")
        if self.dose is None:
            return treatment - predicted
        return (self.dose.standardise(treatment) - predicted) * self.dose.standardise.scale / self.dose.step

    def contrast(self, held_out: HeldOut, estimator: Estimator, first_pass: object = None) -> Contrast:
        """If the residuals are yet to be centred, it is `Centring` that multiplies them by r."""
        r, a = self._instrument_residual(held_out), self._treatment_residual(held_out)
        factor, zeros = np.ones(len(r)) if self._centres(held_out) else r, np.zeros(len(r))
        return _Residuals(
            up=factor,
            down=zeros,
            terms=[RegressionTerm(Cell(0.0, 0.0), up=-factor, down=zeros)],
            treatment=held_out.data.patterns.treatment,
            cohort_size=factor * r,
            is_bounded=np.zeros(len(r), bool),
            regressions=MARGINAL_HAZARDS,
            compliance=factor * a,
        )

    def first_pass(
        self, held_out: HeldOut, estimator: Estimator, components: Components
    ) -> dict[str, KeyedSums] | None:
        if not self._centres(held_out):
            return None
        scorer = Scorer(held_out, estimator, self.contrast(held_out, estimator), components)
        return sums_by_stratum(scorer, self._instrument(held_out), Q)

    def adjustment(self, scorer: Scorer, group: str, first_pass: dict[str, KeyedSums] | None) -> Adjustment:
        return Adjustment() if first_pass is None else Centring(first_pass[group], scorer)

    def cohort_check(self) -> CohortCheck | None:
        return StrataCheck(self.has_arms) if self.is_stratified else None

    def problems(self, specify: Specifier) -> Iterator[str]:
        return self._arms.problems(specify)

    def first_stage_in_words(self, first_stage: float) -> str:
        return f"the first stage is {first_stage:.3g}"

    def wrong_way(self, where: str) -> str | None:
        """A score or a distance may as well lower the treatment as raise it. A provider's uptake may not."""
        if not self.is_provider:
            return None
        return (
            f"The treatment of a provider's other subjects predicts a subject's own the wrong way{where}. "
            "Either the providers differ no more than by chance, or the covariates identify the provider. "
            "Do not quote the estimate."
        )

    def diagnostics(self, specify: Specifier) -> DesignDiagnostics:
        return self._arms.diagnostics(specify) if self.has_arms else {}


def _regression(
    specify: Specifier,
    of: Literal["instrument", "treatment"],
    standardise: Scaling | None,
    information: float = 1.0,
) -> NamedModels:
    """Yield the model of a number's mean or, with no scaling, of a probability."""
    specification = specify.regression(of, information=information)
    if not specification.features.is_constant:
        yield of, Mean(*specification, of, standardise) if standardise else Probability(*specification, of)


def _predicted(held_out: HeldOut, name: str) -> Floats | float:
    return held_out.predictions.mean(name) if name in held_out.predictions else 0.0
