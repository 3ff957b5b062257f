"""A treatment that starts, stops or switches, or delayed entry. These need a model of the effect.

No group of compliers stays the same, so the model's own equations give the curves. Each subject's score is
then the estimate plus their influence on it, so that bands, clusters and subgroups work as for any score.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..arrays import Floats, divide
from ..data.at_risk import Cause
from ..data.features import Term
from ..data.records import CENSORED, EVENT
from ..diagnostics import DesignDiagnostics, DesignSummary, OnTreatment
from ..effect_models.base import EffectModel, Histories, Progress
from ..nuisance.hazards import Hazard
from ..nuisance.models import NamedModels
from ..nuisance.predictions import Cell
from ..nuisance.specification import Specifier
from ..quantities import MODELLED, Quantity, declare_modelled
from ..score.contrast import Contrast
from ..score.held_out import HeldOut
from ..score.scorer import Chunk, Components, Scorer
from ..settings import Estimator, Settings
from .base import Adjustment, CohortCheck, Design
from .partially_linear import PartiallyLinear, model_of
from .weighting import WeightingDesign


@dataclass(frozen=True)
class ModelledEffect(Design):
    models: Mapping[str, EffectModel]  # by estimator
    instrument: PartiallyLinear  # which gives the instrument's model and its residual
    # The design that scores intent to treat. There is none without two arms, or with delayed entry.
    arms: Design | None
    origin: float  # the time at which the curves start
    on_treatment: OnTreatment
    estimator: Estimator  # whose quantities these are
    allows_strata = True
    first_stage = "first_stage"
    first_pass_spans_folds = True

    def summary(self, settings: Settings) -> DesignSummary:
        return {
            "name": "modelled effect",
            "competing": settings.competing,
            "censoring_given": ["instrument", "treatment so far"],
            "origin": self.origin,
            "changes_timing": settings.changes_timing,
        }

    @property
    def has_arms(self) -> bool:
        return self.instrument.has_arms

    @property
    def describes_compliers(self) -> bool:
        return False

    @property
    def allocation_odds(self) -> float:
        return self.instrument.allocation_odds

    def as_treated(self) -> Design:
        raise AssertionError("the options refuse an as-treated estimator beside a model of the effect")

    def for_estimator(self, estimator: Estimator) -> Design:
        return replace(self, estimator=estimator)

    def instrument_models(self, specify: Specifier) -> NamedModels:
        return (self.arms or self.instrument).instrument_models(specify)

    def treatment_models(self, specify: Specifier) -> NamedModels:
        specification, dose = specify.regression("treatment", ("instrument",)), self.instrument.dose
        if specification.features.has_covariates:
            yield "treatment", model_of(specification, "received", dose.standardise if dose else None)

    @property
    def hazard_terms(self) -> tuple[Term, ...]:
        return ("instrument",)

    def censoring_hazard(self, estimator: Estimator, specify: Specifier) -> Hazard:
        """Drop-out may differ before, on and after treatment. A term that others fix is left out."""
        sample, terms = specify.uniform_subsample, list[Term](["treatment", "instrument"])
        if not self.has_arms or all(sample.received[sample.instrument == arm].any() for arm in (0, 1)):
            terms.append("interaction")
        if not np.isnan(sample.stop).all():
            terms.append("stopped")
        return specify.hazard(Cause(CENSORED, spells="by treatment"), tuple(terms), by_arm=True)

    def outcome_models(self, estimator: Estimator, specify: Specifier) -> NamedModels:
        if self.arms:
            yield from super().outcome_models(estimator, specify)
        else:
            yield "event_hazard", specify.hazard(Cause(EVENT), self.hazard_terms, by_arm=True)

    def quantities(self, competing: bool, group: str = "all") -> list[Quantity]:
        is_additive = self.estimator.effect_model == "additive"
        return list(
            declare_modelled(competing, is_additive, self.arms is not None, self.instrument.first_stage_unit)
        )

    def histories(self, held_out: HeldOut) -> Histories:
        predictions, subjects, dose = held_out.predictions, held_out.data.subjects, self.instrument.dose
        assert subjects.records is not None
        mean, residual = self.instrument.instrument_model(held_out)
        # The other models see the instrument, and stand for the mean given X at the instrument's own mean.
        points = self.instrument.points_for_the_mean(held_out, mean)
        event = predictions.corrected_hazards("event_hazard", [Cell(z, 0.0) for z, _, _ in points])
        shares = np.array([point.up for point in points])
        predicted = (shares[:, :, None] * event.predicted).sum(axis=0)
        treatment: Floats = np.full(len(mean), self.on_treatment["mean"])
        if "treatment" in predictions:
            treatment = (shares * [predictions.mean("treatment", z) for z, _, _ in points]).sum(axis=0)
            treatment = dose.standardise.undo(treatment) if dose else treatment
        if self.has_arms:
            floor = held_out.plan.floor(self.instrument.share_in_arm_1) if "instrument" in predictions else 0
            mean = np.clip(mean, floor, 1 - floor)
        return Histories(
            subjects.records,
            subjects.pattern,
            mean[subjects.pattern],
            residual[subjects.pattern],
            treatment[subjects.pattern],
            event._replace(predicted=predicted[None]),
            predictions.observed_hazards("censoring_hazard"),
            predictions.correction("censoring_hazard"),
        )

    def first_pass(self, held_out: HeldOut, estimator: Estimator, components: Components) -> Any:
        return self.arms and self.arms.first_pass(held_out, estimator, components)

    def contrast(self, held_out: HeldOut, estimator: Estimator, first_pass: Any) -> Contrast:
        if self.arms:
            return self.arms.contrast(held_out, estimator, first_pass)
        _, r = self.instrument.instrument_model(held_out)
        zeros = np.zeros(len(r))
        return Contrast(r, zeros, [], zeros, zeros, np.zeros(len(r), bool))

    def adjustment(self, scorer: Scorer, group: str, first_pass: Any) -> Adjustment:
        of_arms = self.arms.adjustment(scorer, group, first_pass) if self.arms else Adjustment()
        # The small-sample corrections compare a denominator with the weight of one subject's outcome.
        odds = self.allocation_odds
        unit = (1 + odds) ** 2 / odds if isinstance(self.arms, WeightingDesign) else 1.0
        model, progress = (
            self.models[scorer.estimator.name],
            scorer.held_out.solved[scorer.estimator.name, group],
        )
        scores = _ModelScores(scorer, group, model, self.histories(scorer.held_out), progress, of_arms, unit)
        scores.inflation = scores.inflation * self.instrument.inflation
        return scores

    def cohort_check(self) -> CohortCheck | None:
        return self.instrument.cohort_check()

    def problems(self, specify: Specifier) -> Iterator[str]:
        return self.instrument.problems(specify)

    def first_stage_in_words(self, first_stage: float) -> str:
        return self.instrument.first_stage_in_words(first_stage)

    def wrong_way(self, where: str) -> str | None:
        return self.instrument.wrong_way(where)

    def diagnostics(self, specify: Specifier) -> DesignDiagnostics:
        changes = specify.settings.has_start_times or specify.settings.has_stop_times
        of_arms = self.arms.diagnostics(specify) if self.arms else {}
        return of_arms | {"on_treatment": self.on_treatment if changes else None}


class _ModelScores(Adjustment):
    """Fills in the components that the model gives. Those of intent to treat are left to its own design."""

    def __init__(
        self,
        scorer: Scorer,
        group: str,
        model: EffectModel,
        histories: Histories,
        progress: Progress,
        of_arms: Adjustment,
        unit: float,
    ) -> None:
        assert progress.solution is not None
        self._solution, self._influence = progress.solution, model.influence(histories, progress)
        self._is_member, self._components = (
            scorer.held_out.group_weights[group] > 0,
            scorer.components.members,
        )
        self._of_arms, self._unit, self.multiplier = of_arms, unit, of_arms.multiplier

    def scores(self, chunk: Chunk) -> Floats:
        solution, scores = self._solution, self._of_arms.scores(chunk).copy()
        members = np.flatnonzero(self._is_member[chunk.rows])
        curves, separation, spread = self._influence(chunk.rows.start + members)
        # A denominator is the number of subjects that the estimate rests on, shared out among them all.
        of_hazard = (solution.notes == 0) * divide(self._unit * solution.information, solution.weight)
        of_curves = divide(
            of_hazard, np.clip(np.maximum(solution.curves.treated, solution.curves.untreated), 0.01, 1)
        )
        own = {
            MODELLED["at risk"]: of_hazard,
            MODELLED["followed"]: of_curves,
            MODELLED["separation"]: self._unit * separation[:, None],
            MODELLED["spread"]: self._unit * spread[:, None],
        }
        for name, value, influence in zip(curves._fields, solution.curves, curves, strict=True):
            denominator = of_hazard if name == "hazard_difference" else of_curves
            own[MODELLED[name]] = denominator * (value + solution.weight * influence)
        for index, component in enumerate(self._components):
            if component in own:
                scores[members, index] = own[component]
        return scores
