"""A binary instrument, such as a trial's randomisation. The contrast is of arm 1 (up) with arm 0 (down)."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from ..arrays import Floats
from ..data.at_risk import aalen_johansen, kaplan_meier
from ..data.features import Term
from ..data.records import CENSORED, COMPETING, EVENT, Patterns
from ..data.support import ARM_AXIS, TREATMENT_AXIS
from ..diagnostics import DesignDiagnostics, DesignSummary
from ..nuisance.models import NamedModels, Probability
from ..nuisance.predictions import Predictions
from ..nuisance.specification import Specifier
from ..quantities import ALWAYS_TAKERS, NEVER_TAKERS, Quantity, declare
from ..score.contrast import RegressionPoint
from ..score.held_out import HeldOut
from ..settings import Settings
from .base import summary_of
from .weighting import InstrumentWeight, WeightingDesign

_MOST_POINTS_OF_A_CURVE = 200


@dataclass(frozen=True)
class BinaryInstrument(WeightingDesign):
    compliance_table: Floats  # the cohort's weight, as arms x treatments
    subgroup_allocation: Mapping[str, float] = field(default_factory=dict, kw_only=True)  # shares in arm 1
    allows_strata = True
    propensity_model: ClassVar[str] = "instrument"

    def summary(self, settings: Settings) -> DesignSummary:
        return summary_of("binary", settings)

    @property
    def has_arms(self) -> bool:
        return True

    @property
    def share_in_arm_1(self) -> float:
        return float(self.compliance_table[1].sum() / self.compliance_table.sum())

    @property
    def allocation_odds(self) -> float:
        return self.share_in_arm_1 / (1 - self.share_in_arm_1)

    def only_treatment(self, arm: float) -> float | None:
        """Return the treatment that everybody in an arm takes, or None if it varies."""
        by_treatment = self.compliance_table[int(arm)]
        return None if by_treatment.all() else float(by_treatment.argmax())

    def as_treated(self) -> "BinaryInstrument":
        return AsTreated.of(self.compliance_table)

    def instrument_models(self, specify: Specifier) -> NamedModels:
        if specify.settings.instrument_probability is None:
            specification = specify.regression("instrument", information=specify.instrument_information)
            yield self.propensity_model, Probability(*specification, "instrument")

    def treatment_models(self, specify: Specifier) -> NamedModels:
        varying = [arm for arm in (0.0, 1.0) if self.only_treatment(arm) is None]
        if len(varying) == 2:
            yield "treatment", Probability(*specify.regression("treatment", ("instrument",)), "treatment")
        elif varying:
            yield "treatment", Probability(*specify.regression("treatment"), "treatment", only_arm=varying[0])

    @property
    def hazard_terms(self) -> tuple[Term, ...]:
        """There is one term fewer than there are cells with somebody in them."""
        terms: tuple[Term, ...] = ("treatment", "instrument", "interaction")
        return terms[: np.count_nonzero(self.compliance_table) - 1]

    def quantities(self, competing: bool, group: str = "all") -> list[Quantity]:
        """The curves of always-takers or never-takers are left out if the cohort has none."""
        absent = [
            kind for kind, arm in ((ALWAYS_TAKERS, 0), (NEVER_TAKERS, 1)) if self.only_treatment(arm) == arm
        ]
        encouraged = self.share_in_arm_1 if group == "all" else self.subgroup_allocation[group]
        return [each for each in declare(competing, True, encouraged) if each.denominator not in absent]

    def arm_of(self, patterns: Patterns) -> Floats:
        return patterns.instrument

    def propensity(self, held_out: HeldOut) -> Floats:
        """Return each pattern's propensity score delta = P(Z = 1 | X), whether it is known or fitted."""
        settings, patterns = held_out.plan.settings, held_out.data.patterns
        if self.propensity_model in held_out.predictions:
            return held_out.predictions.probability(self.propensity_model)
        if settings.probability_column is None:
            return np.full(len(patterns), settings.instrument_probability)
        return patterns.covariates[settings.probability_column]

    def instrument_weights(self, held_out: HeldOut) -> tuple[InstrumentWeight, InstrumentWeight]:
        """Return Z / delta and (1 - Z) / (1 - delta). A known propensity is never bounded."""
        predictions, model, share = held_out.predictions, self.propensity_model, self.share_in_arm_1
        arm, delta = self.arm_of(held_out.data.patterns), self.propensity(held_out)
        first_order = (1 - (arm - delta) * predictions.correction(model)) * predictions.has_comparison(model)

        def inverse(in_arm: Floats, probability: Floats, average: float) -> InstrumentWeight:
            floor = held_out.plan.floor(average) if model in predictions else 0.0
            weight = in_arm * first_order / np.maximum(probability, floor)
            return InstrumentWeight(weight, (in_arm == 1) & (probability < floor))

        return inverse(arm, delta, share), inverse(1 - arm, 1 - delta, 1 - share)

    def instrument_residual(self, held_out: HeldOut) -> Floats:
        """Return r = Z - delta, with the correction of delta."""
        predictions, model, delta = held_out.predictions, self.propensity_model, self.propensity(held_out)
        corrected = delta + delta * (1 - delta) * predictions.correction(model)
        return (self.arm_of(held_out.data.patterns) - corrected) * predictions.has_comparison(model)

    def regression_points(self, instrument: Floats, up: Floats, down: Floats) -> list[RegressionPoint]:
        """In the half m(1) + rho (D - m(Z)), rho is 0 unless Z is 1. So m(1) has the coefficient 1 - rho."""
        return [RegressionPoint(1.0, up=1 - up, down=0), RegressionPoint(0.0, up=0, down=1 - down)]

    def treatment_probability(self, predictions: Predictions, instrument: Floats | float) -> Floats:
        if (treatment := self.only_treatment(float(instrument))) is not None:
            return np.full(len(predictions.patterns), treatment)
        return predictions.probability("treatment", instrument)

    def problems(self, specify: Specifier) -> Iterator[str]:
        """A known propensity is refused if the arms contradict it, as they do if it is the other arm's."""
        records, settings = specify.uniform_subsample, specify.settings
        if not settings.instrument_probability:
            return
        column = settings.probability_column
        stated = (
            np.full(len(records), settings.instrument_probability)
            if column is None
            else records.covariates[column]
        )
        # Each half is tested on its own, since a column that is the wrong way round may have the right mean.
        for half in filter(np.any, (stated <= 0.5, stated > 0.5)):
            weight, probability = records.weight[half] / records.weight.max(), stated[half]
            given, seen = np.average([probability, records.instrument[half]], axis=1, weights=weight)
            variance = weight**2 @ (probability * (1 - probability)) / specify.instrument_information
            if abs(seen - given) > 5 * np.sqrt(variance) / weight.sum() + 0.01:
                whom = "the cohort" if column is None else "part of the cohort"
                yield (
                    f"`instrument_probability` is {given:.3g} for {whom}, but {seen:.1%} of it is assigned "
                    "to treatment. Correct it, or leave it out."
                )
                return

    def diagnostics(self, specify: Specifier) -> DesignDiagnostics:
        """Return each arm's unadjusted curve: Kaplan-Meier survival, or Aalen-Johansen incidence."""
        grid = specify.timeline.grid[: specify.last_interval + 1]
        if not grid[-1]:
            return {}
        exits = specify.counts.weighted.sum(axis=TREATMENT_AXIS)
        events, censorings = exits[:, EVENT] + exits[:, COMPETING], exits[:, CENSORED]
        if specify.settings.competing:
            curves = aalen_johansen(exits[:, EVENT], events, censorings)
        else:
            curves = kaplan_meier(events, censorings).survival
        # The curves are known only at the points of the grid.
        shown = np.arange(len(grid))
        if len(grid) > _MOST_POINTS_OF_A_CURVE:
            shown = np.unique(np.searchsorted(grid, np.linspace(0, grid[-1], _MOST_POINTS_OF_A_CURVE)))
        if_at_the_points = events.sum(axis=ARM_AXIS)[: len(grid)] * grid
        is_step = len(shown) == len(grid) and np.allclose(
            specify.counts.event_times[: len(grid)], if_at_the_points, rtol=1e-6, atol=0
        )
        times, by_arm = grid[shown].tolist(), curves[:, shown].tolist()
        return {"arms": {"time": times, "by_arm": by_arm, "is_step": is_step}}


class AsTreated(BinaryInstrument):
    """Compares the treated with the untreated, as if the treatment were a perfect instrument."""

    propensity_model = "as_treated_instrument"

    @classmethod
    def of(cls, compliance_table: Floats) -> "AsTreated":
        return cls(np.diag(compliance_table.sum(axis=ARM_AXIS)))

    def instrument_models(self, specify: Specifier) -> NamedModels:
        yield self.propensity_model, Probability(*specify.regression("treatment"), "treatment")

    def quantities(self, competing: bool, group: str = "all") -> list[Quantity]:
        return list(declare(competing, False, None))

    def arm_of(self, patterns: Patterns) -> Floats:
        return patterns.treatment
