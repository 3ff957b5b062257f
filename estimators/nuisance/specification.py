"""Specifies a nuisance model: its features, its learner, its blocks of time and the subjects it sees."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from ..data.at_risk import Cause
from ..data.columns import Column, columns_of, scaling_of, standardising
from ..data.counts import CohortCounts
from ..data.features import MOST_LEVELS_AS_COLUMNS, MOST_LEVELS_IN_TREES, Factor, Features, Term
from ..data.folds import GridAndFolds
from ..data.grid import Timeline, ends_around_ties, equal_event_ends
from ..data.independence import assigned_together, information_in_a_subject
from ..data.records import CENSORED, COMPETING, EVENT, Records
from ..data.sample import Sample
from ..data.support import TREATMENT_AXIS
from ..learners.learner import Learner
from ..options.method import ModelRole
from ..settings import LIFE_TABLE, Settings
from .hazards import CaseCohort, Hazard, LifeTableHazard
from .models import NamedModels, Nuisance, Subsampling

# With more patterns than this, the default learner fits a hazard on a case-cohort sample.
_FEW_PATTERNS = 10_000
# The shares of `training_rows` that the cases may fill. An error in the censoring model matters less.
_SHARE_FOR_CASES = {EVENT: 1 / 3, COMPETING: 1 / 3, CENSORED: 1 / 24}
# An error in the incidence of starting treatment moves the estimate only by that error times the effect. So
# its hazards are fitted as if there were this share of their events.
_IMPORTANCE_OF_STARTING = 1 / 8
_CONTROLS_FOR_A_CASE, _FEWEST_CONTROLS = 2, 4_000
_SUBJECTS_IN_A_LARGE_STRATUM = 200


def _importance(cause: Cause) -> float:
    return _IMPORTANCE_OF_STARTING if cause.spells == "until start" else 1.0


class Specification(NamedTuple):
    """The first three fields of every `Nuisance`."""

    features: Features
    learner: Learner
    subsamplings: tuple[Subsampling, ...]


@dataclass(frozen=True)
class Specifier:
    """Holds what is known before any fit. A design asks it for the models that the design needs."""

    sample: Sample
    uniform_subsample: Records
    counts: CohortCounts
    timeline: Timeline
    layout: GridAndFolds
    last_interval: int  # the last one that is scored
    settings: Settings

    @cached_property
    def instrument_information(self) -> float:
        """The independent observations of the instrument in one subject: under 1 if clusters are assigned."""
        together = assigned_together(self.uniform_subsample, self.settings, self.layout.has_copies)
        return information_in_a_subject(together)

    def within_strata(self, models: Iterable[tuple[str, Nuisance]]) -> NamedModels:
        """Have each model compare subjects within their stratum, unless it has an effect for each stratum."""
        for name, model in models:
            features, stratum = model.features, len(self.uniform_subsample.covariates)
            sees_strata = any(factor.covariate == stratum for factor in features.factors)
            applies = self.settings.grouping.strata and features.has_covariates and not sees_strata
            yield name, replace(model, is_within_strata=bool(applies))

    def regression(
        self, role: ModelRole, terms: tuple[Term, ...] = (), information: float = 1.0
    ) -> Specification:
        """Specify a model with one step. `information` is the number of observations in one subject."""
        settings, rate = self.settings, self.sample.rates.censored
        if settings.saturated:
            learner = Learner("parametric")
        else:
            learner = Learner(*settings.learner_of(role), settings.seed)
        subsampling = Subsampling(rate, rate * information)
        return Specification(self._features(role, terms, learner), learner, (subsampling,))

    def hazard(
        self, cause: Cause, terms: tuple[Term, ...], by_arm: bool, as_observed: bool = False
    ) -> Hazard:
        """Specify a hazard. `by_arm` says whether a life table in its place would have the instrument.

        A hazard that is used only at the instrument and the treatment `as_observed` scales them as it does
        the covariates, which gives each a spline.
        """
        role: ModelRole = "censoring" if cause.status == CENSORED else "outcome"
        features, learner, (subsampling,) = self.regression(role, terms)
        grid, spared = self.timeline.grid, cause.spared(self._counts_of(cause).weighted_exits)
        if self.settings.saturated:
            cells: tuple[Term, ...] = ("treatment", "instrument") if by_arm else ("treatment",)
            features = Features((), (), cells if "treatment" in terms else terms)
            everyone = (replace(subsampling, spells=cause.spells),)
            one_span, exits = (range(self.last_interval + 1),), self._exits_by_cell(cause)
            return LifeTableHazard(
                features, Learner(LIFE_TABLE), everyone, cause, grid, one_span, spared, cohort_exits=exits
            )
        if as_observed:
            records = self.uniform_subsample
            instrument, treatment = (
                scaling_of(values.astype(float), learner.is_boosted)
                for values in (records.instrument, records.treatment)
            )
            features = replace(features, instrument=instrument, treatment=treatment)
        elif "treatment" in terms and not self.settings.binary_treatment:
            features = replace(features, treatment=standardising(self.uniform_subsample.received))
        blocks, are_alike = self._blocks(cause, learner)
        initial = [range(blocks[-1].stop)] if learner.is_boosted and are_alike and len(blocks) > 1 else []
        spans = (*initial, *blocks)
        subsamplings = tuple(self._subsampling(learner, cause, span, blocks[-1].stop) for span in spans)
        return Hazard(features, learner, subsamplings, cause, grid, spans, spared, first_block=len(initial))

    def _counts_of(self, cause: Cause) -> CohortCounts:
        counts = self.counts.until_start if cause.spells == "until start" else self.counts
        assert counts is not None
        return counts

    def _exits_by_cell(self, cause: Cause) -> Floats:
        """The spells after the start are the whole follow-up, less the part until the start."""
        exits = self._counts_of(cause).weighted
        if cause.spells != "by treatment" or self.counts.until_start is None:
            return exits
        before = self.counts.until_start.weighted.sum(axis=TREATMENT_AXIS)
        return np.stack([before, exits.sum(axis=TREATMENT_AXIS) - before], axis=TREATMENT_AXIS)

    def _blocks(self, cause: Cause, learner: Learner) -> tuple[list[range], bool]:
        """Return the blocks' intervals, and whether the blocks are alike enough to share an initial fit."""
        timeline, exits, are_alike = self.timeline, self._counts_of(cause).weighted_exits, True
        if self.settings.time_blocks == "each":
            ends = np.union1d(timeline.intervals, [self.last_interval])
        else:
            count = self.settings.time_blocks or (1 if learner.is_parametric else None)
            events = exits[cause.status] * _importance(cause)
            ends = equal_event_ends(timeline.grid, timeline.internal, events, count)
            if cause.status == CENSORED and count is None:
                before, at = ends_around_ties(timeline.grid, timeline.internal, exits[CENSORED] / exits.sum())
                ends = np.unique([*ends, *before, *at])
                are_alike = all(at >= self.last_interval)
        # The censoring hazard enters the score only through G[k - 1].
        last_needed = self.last_interval - 1 if cause.status == CENSORED else self.last_interval
        stops = ends[: np.searchsorted(ends, last_needed) + 1] + 1
        return [range(start, stop) for start, stop in pairwise([0, *stops.tolist()])], are_alike

    def _subsampling(self, learner: Learner, cause: Cause, span: range, last_stop: int) -> Subsampling:
        rate = self.sample.rates.censored
        # Only those with an event are oversampled in the training sample.
        case_rate = rate if cause.status == CENSORED or cause.spells != "whole" else self.sample.rates.events
        samples_further = learner.is_boosted and len(self.sample.data.patterns) > _FEW_PATTERNS
        if not samples_further:
            if rate == case_rate:
                return Subsampling(rate, rate, spells=cause.spells)
            span = range(len(self.timeline.grid))
        cases_by_interval, at_risk = cause.life_table(self._counts_of(cause).exits)
        cases, entering = max(cases_by_interval[span].sum(), 1), max(at_risk[span.start], 1)
        if samples_further:
            share = _SHARE_FOR_CASES[cause.status] * _importance(cause)
            most_cases = max(share * self.settings.training_rows, _FEWEST_CONTROLS)
            case_rate = min(case_rate, most_cases / max(cases_by_interval[:last_stop].sum(), 1))
            controls = max(_CONTROLS_FOR_A_CASE * cases * case_rate, _FEWEST_CONTROLS)
            rate = min(rate, controls / max(entering - cases, 1))
        # The variance of the likelihood score for each case: the cases' own, and what sampling controls adds.
        variance = 1 / case_rate + cases / entering * max(1 / rate - 1 / case_rate, 0)
        return CaseCohort(rate, 1 / variance, case_rate, cause, span, spells=cause.spells)

    def _features(self, role: ModelRole, terms: tuple[Term, ...], learner: Learner) -> Features:
        settings, adjusted = self.settings, self.settings.adjusts_for[role]
        # The other learners are fitted to the covariates as they were given.
        every_column = self._robust_columns if learner.is_boosted else self._plain_columns
        wanted = (*adjusted, settings.probability_column, settings.entry_column)
        columns = tuple(column for column in every_column if column.covariate in wanted)
        factors = [
            Factor(index, len(variable.levels))
            for index, variable in enumerate(settings.variables)
            if len(variable.levels) > MOST_LEVELS_AS_COLUMNS
            and index in adjusted
            and index not in settings.stratum_variables
        ]
        factors += self._stratum_factor(role, has_covariates=bool(columns or factors))
        if settings.binary_instrument or not terms:
            return Features(columns, tuple(factors), terms)
        # The exact value of a provider's instrument gives away the provider and the subject's own treatment.
        linear: tuple[Term, ...] = (
            ("instrument", "interaction") if settings.instrument_type == "category" else ()
        )
        instrument = standardising(self.uniform_subsample.instrument)
        return Features(columns, tuple(factors), terms, instrument, linear_terms=linear)

    def _stratum_factor(self, role: ModelRole, has_covariates: bool) -> list[Factor]:
        """Return the stratum as a factor, if the cohort has strata and this model should see them.

        Comparing within a stratum removes its effect exactly, and an effect fitted to a few subjects would
        disturb that. But drop-out must be modelled by stratum, and so must what interacts with a stratum.
        """
        if self.layout.sampled_strata is None:
            return []
        count, subjects = len(self.layout.sampled_strata), len(self.sample.data.subjects)
        are_large = count < min(MOST_LEVELS_IN_TREES, subjects / _SUBJECTS_IN_A_LARGE_STRATUM)
        if role == "censoring" or (has_covariates and are_large):
            return [Factor(len(self.uniform_subsample.covariates), count + 1)]
        return []

    @cached_property
    def _plain_columns(self) -> list[Column]:
        return self._columns(robust=False)

    @cached_property
    def _robust_columns(self) -> list[Column]:
        return self._columns(robust=True)

    def _columns(self, robust: bool) -> list[Column]:
        # The known propensity and the time of entry may follow the covariates, and are numbers.
        levels = [*(len(variable.levels) for variable in self.settings.variables), 0, 0]
        return [
            column
            for index, values in enumerate(self.uniform_subsample.covariates)
            if levels[index] <= MOST_LEVELS_AS_COLUMNS
            for column in columns_of(index, values, levels[index], robust)
        ]
