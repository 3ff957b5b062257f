"""A binary instrument that is compared within strata, as in a fixed-effects model. The residuals are

    r = Z - delta(X)        y = D(t) - E[m(Z) | X]        a = A - E[pi(Z) | X]

Each has its stratum's mean taken from it, and then the scores are N = r y and Q = r a.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..data.features import Term
from ..data.keyed import KeyedSums
from ..data.records import Records
from ..diagnostics import DesignDiagnostics, DesignSummary
from ..notes import AnalysisWarning
from ..nuisance.hazards import Hazard
from ..nuisance.models import NamedModels
from ..nuisance.specification import Specifier
from ..quantities import Quantity
from ..score.contrast import Contrast, RegressionPoint, regression_terms
from ..score.held_out import HeldOut
from ..score.scorer import Components, Scorer
from ..settings import Estimator, Settings
from .base import CohortCheck, Design
from .binary import AsTreated, BinaryInstrument
from .centring import Centring, sums_by_stratum
from .strata_check import StrataCheck


@dataclass(frozen=True)
class WithinStrata(Design):
    """It needs the same models, and gives the same quantities, as the `binary` design that it wraps."""

    binary: BinaryInstrument
    allows_strata = True
    first_pass_spans_folds = True

    def as_treated(self) -> "WithinStrata":
        return WithinStrata(self.binary.as_treated())

    def instrument_models(self, specify: Specifier) -> NamedModels:
        return specify.within_strata(self.binary.instrument_models(specify))

    def treatment_models(self, specify: Specifier) -> NamedModels:
        return self.binary.treatment_models(specify)

    def censoring_hazard(self, estimator: Estimator, specify: Specifier) -> Hazard:
        return self.binary.censoring_hazard(estimator, specify)

    def summary(self, settings: Settings) -> DesignSummary:
        return self.binary.summary(settings)

    @property
    def has_arms(self) -> bool:
        return True

    @property
    def hazard_terms(self) -> tuple[Term, ...]:
        return self.binary.hazard_terms

    def quantities(self, competing: bool, group: str = "all") -> list[Quantity]:
        return self.binary.quantities(competing, group)

    @property
    def allocation_odds(self) -> float:
        return self.binary.allocation_odds

    @property
    def describes_compliers(self) -> bool:
        return self.binary.describes_compliers

    def warnings_from_sample(self, sample: Records, settings: Settings) -> Iterator[AnalysisWarning]:
        return self.binary.warnings_from_sample(sample, settings)

    def problems(self, specify: Specifier) -> Iterator[str]:
        return self.binary.problems(specify)

    def diagnostics(self, specify: Specifier) -> DesignDiagnostics:
        return self.binary.diagnostics(specify)

    def cohort_check(self) -> CohortCheck | None:
        return None if isinstance(self.binary, AsTreated) else StrataCheck(has_arms=True)

    def contrast(self, held_out: HeldOut, estimator: Estimator, first_pass: object = None) -> Contrast:
        """The two halves are Z Y - E[Z Y | X] and -((1 - Z) Y - E[(1 - Z) Y | X]).

        Their difference is the residual y or a. With Y = 1, each half is the residual r.
        """
        patterns = held_out.data.patterns
        arm, delta = self.binary.arm_of(patterns), self.binary.propensity(held_out)
        points = [RegressionPoint(1.0, up=-delta, down=0), RegressionPoint(0.0, up=0, down=1 - delta)]
        terms = regression_terms(points, partial(self.binary.treatment_probability, held_out.predictions))
        is_bounded, r = np.zeros(len(arm), bool), self.binary.instrument_residual(held_out)
        return Contrast(arm, arm - 1, terms, patterns.treatment, arm - delta, is_bounded, r)

    def first_pass(
        self, held_out: HeldOut, estimator: Estimator, components: Components
    ) -> dict[str, KeyedSums]:
        scorer = Scorer(held_out, estimator, self.contrast(held_out, estimator), components)
        denominator = self.headline(held_out.plan.settings).denominator
        return sums_by_stratum(scorer, self.binary.arm_of(held_out.data.patterns), denominator)

    def adjustment(self, scorer: Scorer, group: str, first_pass: dict[str, KeyedSums]) -> Centring:
        return Centring(first_pass[group], scorer)
