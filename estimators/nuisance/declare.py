"""Which nuisance models each estimator needs. Estimators that need the same one share it by name."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from ..arrays import Floats
from ..data.census import Census
from ..data.columns import Column, columns_of
from ..data.features import MOST_LEVELS_AS_COLUMNS, MOST_LEVELS_IN_TREES, Factor, Features, Term
from ..data.grid import Timeline, equal_event_ends, pile_ends
from ..data.records import CENSORED, COMPETING, EVENT, Records
from ..data.sample import Sample
from ..data.shift import Shift
from ..options.method import Role
from ..settings import LIFE_TABLE, Estimator, Settings
from .hazards import CaseCohort, CellHazard, Hazard, Leaving
from .learners import Learner
from .models import ConditionalDensity, Draw, Nuisance, Probability, ShiftOdds

Declared = Iterator[tuple[str, Nuisance]]

# A hazard of more patterns than this is fitted on those who leave, and a sample of the others at risk.
_FEW_PATTERNS = 10_000
# The shares of `training_rows` that those who leave may fill. An error in the censoring model matters less.
_SHARE_FOR_CASES = {EVENT: 1 / 3, COMPETING: 1 / 3, CENSORED: 1 / 24}
_CONTROLS_FOR_A_CASE, _FEWEST_CONTROLS = 2, 4_000
_SUBJECTS_IN_A_LARGE_STRATUM = 200


@dataclass(frozen=True)
class Declarations:
    sample: Sample
    even: Records  # the part of the sample in which everyone had the same chance
    census: Census
    timeline: Timeline
    settings: Settings
    shift: Shift | None
    uptake: dict[float, float | None]
    last_scored: int
    instrument_evidence: float
    sampled_strata: int

    def needed_by(self, estimator: Estimator) -> Declared:
        if estimator.weighted:
            yield from self._instrument(estimator)
        if estimator.regressed and estimator.instrumented:
            yield from self._treatment()
        terms = self._cell_terms if estimator.instrumented else ("treatment",)
        if estimator.censoring == "ignorable":
            yield estimator.nuisance("event_hazard"), self._hazard(estimator, terms, Leaving(EVENT))
            if self.settings.competing:
                yield (
                    estimator.nuisance("competing_hazard"),
                    self._hazard(estimator, terms, Leaving(COMPETING)),
                )
            if self._exits[CENSORED, : self.last_scored].any():
                yield (
                    estimator.nuisance("censoring_hazard"),
                    self._hazard(estimator, terms, Leaving(CENSORED)),
                )
            return
        if estimator.regressed:
            yield "observed_hazard", self._hazard(estimator, terms, Leaving(EVENT, among_observed=True))
        if estimator.weighted and self._exits[CENSORED].any():
            yield "observation", Probability(*self._basics("censoring", terms), "observation")

    def decisive_for(self, estimator: Estimator) -> list[str]:
        """The models that are enough to make an estimator consistent: its weights, if it has any."""
        names = [name for name, _ in self.needed_by(estimator)]
        if not estimator.weighted:
            return names
        weights = [name for name, _ in self._instrument(estimator)]
        return weights + [
            name for name in names if name in (estimator.nuisance("censoring_hazard"), "observation")
        ]

    def _instrument(self, estimator: Estimator) -> Declared:
        settings = self.settings
        if not estimator.instrumented:
            yield estimator.nuisance("instrument"), Probability(*self._basics("treatment"), "treatment")
        elif self.shift is None:
            if settings.instrument_probability is None:
                basics = self._basics("instrument", evidence=self.instrument_evidence)
                yield "instrument", Probability(*basics, "instrument")
        elif settings.density == "classifier":
            features, learner, draws = self._basics("instrument", ("instrument",))
            steps = 2 if learner.is_boosted and features.has_covariates else 1
            yield "shift_up", ShiftOdds(features, learner, draws * steps, self.shift, 1)
            yield "shift_down", ShiftOdds(features, learner, draws * steps, self.shift, -1)
        else:
            yield "density", ConditionalDensity(*self._basics("instrument"), settings.density == "kernel")

    def _treatment(self) -> Declared:
        varying = [arm for arm, common in self.uptake.items() if common is None]
        if self.shift or len(varying) == 2:
            yield "treatment", Probability(*self._basics("treatment", ("instrument",)), "treatment")
        elif varying:
            yield "treatment", Probability(*self._basics("treatment"), "treatment", varying[0])

    def _hazard(self, estimator: Estimator, terms: tuple[Term, ...], leaving: Leaving) -> Hazard:
        role: Role = "censoring" if leaving.status == CENSORED else "outcome"
        features, learner, draws = self._basics(role, terms)
        timeline, blocks = self.timeline, self.settings.time_blocks
        if self.settings.saturated:
            features = Features(
                (), (), ("treatment", "instrument") if estimator.instrumented else ("treatment",)
            )
            spans = (range(self.last_scored + 1),)
            return CellHazard(
                features,
                Learner(LIFE_TABLE),
                draws,
                leaving,
                timeline.grid,
                spans,
                everyone=self.census.weights,
            )

        has_trunk = learner.is_boosted
        if blocks == "each":
            ends = np.union1d(timeline.intervals, [self.last_scored])
        else:
            blocks = blocks or (1 if learner.is_parametric else None)
            ends = equal_event_ends(timeline.grid, timeline.internal, self._exits[leaving.status], blocks)
            if leaving.status == CENSORED and blocks is None:
                before, after = pile_ends(
                    timeline.grid, timeline.internal, self._exits[CENSORED] / self._exits.sum()
                )
                ends = np.unique([*ends, *before, *after])
                has_trunk = has_trunk and all(after >= self.last_scored)
        # G enters only as G[k - 1].
        needed = ends[: np.searchsorted(ends, self.last_scored - (leaving.status == CENSORED)) + 1]
        stops = [0, *(needed + 1).tolist()]
        steps = [range(first, stop) for first, stop in pairwise(stops)]
        if has_trunk := has_trunk and len(steps) > 1:
            steps.insert(0, range(stops[-1]))
        draws = tuple(self._draw(learner, leaving, span, steps) for span in steps)
        return Hazard(features, learner, draws, leaving, timeline.grid, tuple(steps), int(has_trunk))

    def _draw(self, learner: Learner, leaving: Leaving, span: range, spans: list[range]) -> Draw:
        rates = self.sample.rates
        rate, case_rate = rates.censored, rates.censored if leaving.status == CENSORED else rates.events
        thinned = learner.is_boosted and len(self.sample.piece.patterns) > _FEW_PATTERNS
        if not thinned:
            if rate == case_rate:
                return Draw(rate, rate)
            span = range(len(self.timeline.grid))
        by_interval, at_risk = leaving.life_table(self.census.counts[0].sum(axis=(0, 1)))
        cases, everyone = max(by_interval[span].sum(), 1), max(at_risk[span.start], 1)
        if thinned:
            most = _SHARE_FOR_CASES[leaving.status] * self.settings.training_rows
            case_rate = min(
                case_rate, max(most, _FEWEST_CONTROLS) / max(by_interval[: spans[-1].stop].sum(), 1)
            )
            controls = max(_CONTROLS_FOR_A_CASE * cases * case_rate, _FEWEST_CONTROLS)
            rate = min(rate, controls / max(everyone - cases, 1))
        # A score's variance, for each case: the cases' own, and what sampling the others adds.
        variance = 1 / case_rate + cases / everyone * max(1 / rate - 1 / case_rate, 0)
        return CaseCohort(rate, 1 / variance, case_rate, leaving, span)

    def _basics(
        self, role: Role, terms: tuple[Term, ...] = (), evidence: float = 1.0
    ) -> tuple[Features, Learner, tuple[Draw, ...]]:
        settings, rate = self.settings, self.sample.rates.censored
        learner = (
            Learner("parametric")
            if settings.saturated
            else Learner(*settings.learner_of(role), settings.seed)
        )
        return self._features(role, terms, learner), learner, (Draw(rate, rate * evidence),)

    def _features(self, role: Role, terms: tuple[Term, ...], learner: Learner) -> Features:
        settings, adjusted = self.settings, self.settings.adjusts_for[role]
        # The other learners are fitted to the covariates as they were given.
        every_column = self._robust_columns if learner.is_boosted else self._plain_columns
        columns = tuple(
            each for each in every_column if each.covariate in (*adjusted, settings.probability_column)
        )
        factors = [
            Factor(place, len(variable.levels))
            for place, variable in enumerate(settings.variables)
            if len(variable.levels) > MOST_LEVELS_AS_COLUMNS
            and place in adjusted
            and place not in settings.in_strata
        ]
        # The comparison within a stratum removes its effect exactly, and one fitted to a few subjects would
        # disturb that. But drop-out must be modelled by stratum, and so must what interacts with a stratum.
        may_interact = bool(columns or factors) and self._strata_are_large
        if settings.stratified and (role == "censoring" or may_interact):
            factors.append(Factor(len(self.even.covariates), self.sampled_strata + 1))
        scaling = (
            (float(self.even.instrument.mean()), float(self.even.instrument.std())) if self.shift else ()
        )
        return Features(columns, tuple(factors), terms, *scaling)

    @property
    def _strata_are_large(self) -> bool:
        sampled = len(self.sample.priority)
        return self.sampled_strata < min(MOST_LEVELS_IN_TREES, sampled / _SUBJECTS_IN_A_LARGE_STRATUM)

    @property
    def _cell_terms(self) -> tuple[Term, ...]:
        """One term fewer than there are (instrument, treatment) cells with somebody in them."""
        cells = 4 if self.shift else sum(2 if common is None else 1 for common in self.uptake.values())
        terms: tuple[Term, ...] = ("treatment", "instrument", "interaction")
        return terms[: cells - 1]

    @cached_property
    def _exits(self) -> Floats:
        """By status and interval."""
        return self.census.weights.sum(axis=(0, 1))

    @cached_property
    def _plain_columns(self) -> list[Column]:
        return self._columns(robust=False)

    @cached_property
    def _robust_columns(self) -> list[Column]:
        return self._columns(robust=True)

    def _columns(self, robust: bool) -> list[Column]:
        levels = [*(len(variable.levels) for variable in self.settings.variables), 0]
        return [
            column
            for place, values in enumerate(self.even.covariates)
            if levels[place] <= MOST_LEVELS_AS_COLUMNS
            for column in columns_of(place, values, levels[place], robust)
        ]
