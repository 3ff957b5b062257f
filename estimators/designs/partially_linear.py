"""The partially linear IV score, for a dose or for an instrument that is a number. The residuals are

    r = Z - E[Z | X]        y = D(t) - E[D(t) | X]        a = A - E[A | X]

and the scores are N = r y and Q = r a. The regressions of D(t) and of A see the instrument, and are evaluated
at its mean given X. Without it they would share the noise of the instrument's model, and bias N and Q.

The code measures r in standard deviations of a numeric instrument, and a in steps of the dose. A provider has
already been replaced by a number when the cohort gets here.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Literal

import numpy as np

from ..arrays import Floats
from ..data.columns import Scaling
from ..data.doses import DoseGrid
from ..data.features import Term
from ..data.keyed import KeyedSums
from ..diagnostics import DesignDiagnostics, DesignSummary
from ..nuisance.models import Mean, NamedModels, Nuisance, Probability
from ..nuisance.predictions import Cell
from ..nuisance.specification import Specification, Specifier
from ..quantities import COHORT_SIZE, Component, Q, Quantity, declare_partially_linear
from ..score.contrast import Contrast, RegressionPoint, RegressionTerm, regression_terms
from ..score.held_out import HeldOut
from ..score.scorer import Components, Scorer
from ..settings import Estimator, Settings
from .base import Adjustment, CohortCheck, Design, summary_of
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

    def coefficients(self, component: Component) -> tuple[Floats, dict[int, Floats | float]]:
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
    # What each score is multiplied by for the variance, to allow for the noise in a provider's instrument.
    inflation: float = 1.0
    allows_strata = True
    first_pass_spans_folds = True
    sets_the_instrument = False
    first_stage = "first_stage"

    def summary(self, settings: Settings) -> DesignSummary:
        return summary_of("partially linear", settings)

    @property
    def has_arms(self) -> bool:
        return self.standardise_instrument is None

    @property
    def describes_compliers(self) -> bool:
        return False

    @property
    def dose_grid(self) -> DoseGrid | None:
        return self.dose.grid if self.dose and len(self.dose.grid.doses) else None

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
        specification = specify.regression("instrument", information=specify.instrument_information)
        if specify.settings.instrument_probability is None and not specification.features.is_constant:
            model = model_of(specification, "instrument", self.standardise_instrument)
            yield from specify.within_strata([("instrument", model)])

    def treatment_models(self, specify: Specifier) -> NamedModels:
        if any(not specify.regression(role).features.is_constant for role in ("treatment", "outcome")):
            specification = specify.regression("treatment", ("instrument",))
            yield (
                "treatment",
                model_of(specification, "treatment", self.dose.standardise if self.dose else None),
            )

    @property
    def hazard_terms(self) -> tuple[Term, ...]:
        return ("treatment", "instrument", "interaction")

    def quantities(self, competing: bool, group: str = "all") -> list[Quantity]:
        return list(
            declare_partially_linear(competing, self.has_arms, self.dose is not None, self.first_stage_unit)
        )

    @property
    def first_stage_unit(self) -> float:
        """What turns a first stage in steps and standard deviations into the units of the columns."""
        return (self.dose.step if self.dose else 1.0) / (self.standardise_instrument or Scaling()).scale

    @property
    def share_in_arm_1(self) -> float:
        return self._arms.share_in_arm_1

    def _knows_instrument(self, held_out: HeldOut) -> bool:
        return (
            "instrument" in held_out.predictions or held_out.plan.settings.instrument_probability is not None
        )

    def _centres(self, held_out: HeldOut) -> bool:
        return self.is_stratified or not (
            self._knows_instrument(held_out) and "treatment" in held_out.predictions
        )

    def _instrument(self, held_out: HeldOut) -> Floats:
        return (self.standardise_instrument or Scaling())(held_out.data.patterns.instrument)

    def instrument_model(self, held_out: HeldOut) -> tuple[Floats, Floats]:
        """Return E[Z | X] on the scale of `_instrument`, and the residual r with its correction."""
        instrument, predictions = self._instrument(held_out), held_out.predictions
        if not self._knows_instrument(held_out):
            mean = np.full(len(instrument), self._arms.share_in_arm_1 if self.has_arms else 0.0)
            return mean, instrument - mean
        if self.has_arms:
            return self._arms.propensity(held_out), self._arms.instrument_residual(held_out)
        mean = predictions.mean("instrument")
        residual = instrument - mean - predictions.correction("instrument")
        return mean, residual * predictions.has_comparison("instrument")

    def points_for_the_mean(self, held_out: HeldOut, mean: Floats) -> list[RegressionPoint]:
        """Return the values of Z at which a model stands for the mean given X. `up` holds their weights."""
        if "instrument" in held_out.predictions:
            mean = held_out.predictions.coarse_mean("instrument")
        if scaling := self.standardise_instrument:
            return [RegressionPoint(scaling.undo(mean), up=np.ones(len(mean)), down=0)]
        return [RegressionPoint(1.0, up=mean, down=0), RegressionPoint(0.0, up=1 - mean, down=0)]

    def _regressions(self, held_out: HeldOut, mean: Floats) -> list[RegressionTerm]:
        """Return the cells whose weighted sum stands for the mean given X. `up` holds the weights."""
        if "treatment" not in held_out.predictions:
            return []
        predictions, points = held_out.predictions, self.points_for_the_mean(held_out, mean)
        if self.dose is None:
            return regression_terms(points, partial(predictions.probability, "treatment"))
        doses = (self.dose.standardise.undo(predictions.mean("treatment", z)) for z, *_ in points)
        return [
            RegressionTerm(Cell(z, dose), up, down) for (z, up, down), dose in zip(points, doses, strict=True)
        ]

    def contrast(self, held_out: HeldOut, estimator: Estimator, first_pass: object = None) -> Contrast:
        """If the residuals are yet to be centred, it is `Centring` that multiplies them by r."""
        treatment, (mean, r) = held_out.data.patterns.treatment, self.instrument_model(held_out)
        terms, zeros = self._regressions(held_out, mean), np.zeros(len(r))
        a = treatment - sum(term.up * term.cell.treatment for term in terms)
        factor = np.ones(len(r)) if self._centres(held_out) else r
        return _Residuals(
            up=factor,
            down=zeros,
            terms=[RegressionTerm(term.cell, up=-factor * term.up, down=zeros) for term in terms],
            treatment=treatment,
            cohort_size=factor * (self._instrument(held_out) - mean),
            is_bounded=np.zeros(len(r), bool),
            instrument_residual=r,
            compliance=factor * a / (self.dose.step if self.dose else 1.0),
        )

    def first_pass(
        self, held_out: HeldOut, estimator: Estimator, components: Components
    ) -> dict[str, KeyedSums] | None:
        if not self._centres(held_out):
            return None
        scorer = Scorer(held_out, estimator, self.contrast(held_out, estimator), components)
        return sums_by_stratum(scorer, self._instrument(held_out), Q)

    def adjustment(self, scorer: Scorer, group: str, first_pass: dict[str, KeyedSums] | None) -> Adjustment:
        adjustment = Adjustment() if first_pass is None else Centring(first_pass[group], scorer)
        adjustment.inflation = adjustment.inflation * self.inflation
        return adjustment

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


def model_of(
    specification: Specification,
    of: Literal["instrument", "treatment", "received"],
    standardise: Scaling | None,
) -> Nuisance:
    """Return the model of a number's mean or, with no scaling, of a probability."""
    return Mean(*specification, of, standardise) if standardise else Probability(*specification, of)
