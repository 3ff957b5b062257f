"""A continuous instrument. The contrast is of Z + `shift` (up) with Z - `shift` (down)."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, total
from ..data.columns import standardising
from ..data.features import Term
from ..data.small_cells import subjects_in_words
from ..diagnostics import DesignDiagnostics, DesignSummary
from ..notes import AnalysisWarning
from ..nuisance.density_ratio import DOWN, UP, ConditionalDensity, DensityRatioClassifier, Direction, Shift
from ..nuisance.models import NamedModels, Probability
from ..nuisance.predictions import Predictions
from ..nuisance.specification import Specifier
from ..quantities import Quantity, declare
from ..score.contrast import RegressionPoint
from ..score.held_out import HeldOut
from ..settings import Settings
from .base import summary_of
from .binary import AsTreated
from .weighting import InstrumentWeight, WeightingDesign, WeightTotals

_CLASSIFIERS = {UP: "shift_up", DOWN: "shift_down"}
# An instrument with no more values than this is discrete, and a shift must land on its values.
_MOST_VALUES_IF_DISCRETE = 30


@dataclass(frozen=True)
class ShiftedInstrument(WeightingDesign):
    shift: Shift
    observed_range: tuple[float, float]
    compliance_table: Floats  # the cohort's weight, as one arm x treatments
    allows_strata = False

    def summary(self, settings: Settings) -> DesignSummary:
        return summary_of("shifted", settings)

    @property
    def has_arms(self) -> bool:
        return False

    @property
    def allocation_odds(self) -> float:
        return 1.0

    def as_treated(self) -> AsTreated:
        return AsTreated.of(self.compliance_table)

    def instrument_models(self, specify: Specifier) -> NamedModels:
        density, information = specify.settings.density, specify.instrument_information
        if density != "classifier":
            standardise = standardising(specify.uniform_subsample.instrument)
            specification = specify.regression("instrument", information=information)
            yield (
                "density",
                ConditionalDensity(*specification, "instrument", standardise, density == "kernel"),
            )
            return
        features, learner, subsamplings = specify.regression("instrument", ("instrument",), information)
        steps = 2 if learner.is_boosted and features.has_covariates else 1
        for direction, name in _CLASSIFIERS.items():
            yield name, DensityRatioClassifier(features, learner, subsamplings * steps, self.shift, direction)

    def treatment_models(self, specify: Specifier) -> NamedModels:
        yield "treatment", Probability(*specify.regression("treatment", ("instrument",)), "treatment")

    @property
    def hazard_terms(self) -> tuple[Term, ...]:
        return ("treatment", "instrument", "interaction")

    def quantities(self, competing: bool, group: str = "all") -> list[Quantity]:
        return list(declare(competing, True, None))

    def instrument_weights(self, held_out: HeldOut) -> tuple[InstrumentWeight, InstrumentWeight]:
        return self._density_ratio(held_out, UP), self._density_ratio(held_out, DOWN)

    def _density_ratio(self, held_out: HeldOut, direction: Direction) -> InstrumentWeight:
        """Return rho(s) = f(Z - s | X) / f(Z | X) 1{Z - s is in range} + 1{Z + s is not}."""
        shift, patterns, density = self.shift, held_out.data.patterns, held_out.plan.nuisances.get("density")
        predictions = held_out.predictions
        # The `slope` is that of the ratio's logarithm in the model's linear predictor.
        if isinstance(density, ConditionalDensity):
            model, fit, distance = "density", held_out.fits["density"][0], direction * shift.size
            ratio, slope = density.ratio(fit, patterns, distance), density.slope(fit, distance)
        else:
            is_shifted = predictions.probability(model := _CLASSIFIERS[direction])
            ratio, slope = is_shifted / np.maximum(1 - is_shifted, 1e-12), 1.0
        ratio = np.where(shift.reachable(patterns.instrument, direction), ratio, 0.0)
        largest = 1 / held_out.plan.floor(0.5)  # as for a binary instrument with equal arms
        of_those_who_stay = np.where(shift.moves(patterns.instrument, direction), 0.0, 1.0)
        weight = np.minimum(ratio, largest) * (1 + slope * predictions.correction(model)) + of_those_who_stay
        return InstrumentWeight(weight * predictions.has_comparison(model), ratio > largest)

    def regression_points(self, instrument: Floats, up: Floats, down: Floats) -> list[RegressionPoint]:
        return [
            RegressionPoint(self.shift.moved(instrument, UP), up=1, down=0),
            RegressionPoint(self.shift.moved(instrument, DOWN), up=0, down=1),
            RegressionPoint(instrument, up=-up, down=-down),
        ]

    def treatment_probability(self, predictions: Predictions, instrument: Floats | float) -> Floats:
        return predictions.probability("treatment", instrument)

    def problems(self, specify: Specifier) -> Iterator[str]:
        shift, (lowest, highest) = self.shift, self.observed_range
        values = np.unique(specify.uniform_subsample.instrument)
        if lowest < shift.lowest - shift.tolerance or highest > shift.highest + shift.tolerance:
            yield "The instrument has values outside `instrument_range`: widen it, or leave it out."
        elif shift.size > shift.highest - shift.lowest + shift.tolerance:
            yield (
                f"`shift` is {shift.size:g}, more than the instrument's whole range: nobody would be shifted."
            )
        elif len(values) <= min(_MOST_VALUES_IF_DISCRETE, len(specify.uniform_subsample) // 2 + 2):
            moved = np.concatenate(
                [values[shift.moves(values, way)] + way * shift.size for way in (UP, DOWN)]
            )
            lands_on_a_value = np.abs(moved[:, None] - values).min(axis=1) <= shift.tolerance
            if len(moved) and lands_on_a_value.mean() < 0.6:
                yield (
                    f"The instrument takes only {len(values)} values, and a `shift` of {shift.size:g} lands "
                    "between them, where there are no data. Shift by a whole number of its steps."
                )

    def warnings_from_fits(self, folds: Sequence[HeldOut], settings: Settings) -> Iterator[AnalysisWarning]:
        """The mean density ratio is the share of the shifted values that similar subjects have."""
        if not any(each.uses_weighting and each.uses_instrument for each in settings.all_estimators):
            return
        totals: WeightTotals = total(map(self.weight_totals, folds))
        unseen = 1 - min(totals.up, totals.down) / totals.subjects
        if unseen < 0.5:
            return
        subjects = unseen * settings.grouping.subjects
        whom = subjects_in_words(subjects, settings.min_cell, estimated=True)
        yield AnalysisWarning(
            "overlap",
            f"The covariates leave the instrument too little overlap for this `shift`: {whom} ({unseen:.0%}) "
            "would be shifted to values that nobody like them has, so the estimate rests on a model. Lower "
            "`shift`, keep a part of the cohort with `where`, or move a covariate that sets the instrument "
            "to `cluster`.",
            subjects=subjects,
        )

    def diagnostics(self, specify: Specifier) -> DesignDiagnostics:
        return {
            "shift": {"size": self.shift.size, "lowest": self.shift.lowest, "highest": self.shift.highest}
        }
