"""The models of cause-specific hazards: a baseline times a relative rate, fitted in blocks of time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from ..arrays import Floats, Ints, divide, sum_by
from ..data.at_risk import Cause
from ..data.features import DesignMatrix
from ..data.records import CENSORED, EVENT, STATUSES, Patterns
from ..data.subjects import Exits, Subjects
from ..data.support import ARM_AXIS, TREATMENT_AXIS
from ..learners.learner import Model, StartingPoint
from ..learners.losses import Link, Residuals, RiskSet, SamplingVariance
from .models import Fit, Nuisance, Subsampling, TrainingData


@dataclass(frozen=True)
class CaseCohort(Subsampling):
    """Samples the cases of a `span` of intervals at `case_rate`, and the others at risk in it at `rate`."""

    case_rate: float
    cause: Cause
    span: range

    def rates(self, subjects: Subjects) -> Floats:
        last = self.cause.last_at_risk(subjects)
        is_case = (subjects.status == self.cause.status) & (last < self.span.stop)
        is_at_risk = (last >= self.span.start) & self.cause.is_eligible(subjects)
        return np.where(is_at_risk, np.where(is_case, self.case_rate, self.rate), 0.0)

    def sampling_variance(self, risk_set: RiskSet, pattern_sizes: Ints) -> SamplingVariance:
        """Return what the sampling adds to the variance of each pattern's gradient."""
        case_weight = self.weight_scale / self.case_rate
        share_of_controls = np.maximum(1 - risk_set.events_by_pattern / case_weight / pattern_sizes, 0)
        of_controls = max(1 - self.rate / self.case_rate, 0) * share_of_controls / pattern_sizes
        return SamplingVariance(case_weight, of_controls)


@dataclass(frozen=True)
class Hazard(Nuisance):
    """The hazard in interval k is tables["base"][k] + tables["slope"][k] * the model's prediction.

    In a Cox model the base is 0, the slope is Breslow's baseline hazard, and the prediction is the relative
    rate. An initial fit spans all the blocks, and each block then fits a departure from it.
    """

    cause: Cause
    grid: Floats
    spans: tuple[range, ...]  # the intervals of each step
    spared: Floats  # by interval, the share of the cohort that no other cause would yet have removed
    first_block: int = 0  # the step of the first block, which is 1 if there is an initial fit
    link: ClassVar[Link] = "log"

    @property
    def blocks(self) -> int:
        return len(self.spans) - self.first_block

    @property
    def is_of_censoring(self) -> bool:
        return self.cause.status == CENSORED

    def in_order(self, subjects: Subjects) -> Subjects:
        return subjects[np.argsort(self.cause.last_at_risk(subjects), kind="stable")]

    def loss(self, patterns: Patterns, exits: Exits, step: int = 0) -> RiskSet:
        """The `exits` must be in order of their last interval at risk."""
        span, last = self.spans[step], self.cause.last_at_risk(exits)
        start, stop = np.searchsorted(last, [span.start, span.stop])
        weight = exits.weight
        if self.cause.among_observed:
            weight = np.where(self.cause.is_eligible(exits), weight, 0.0)
        leaving = start + np.flatnonzero(weight[start:stop])
        pattern, last_interval = exits.pattern[leaving], last[leaving] - span.start
        event_weight = np.where(exits.status[leaving] == self.cause.status, weight[leaving], 0.0)
        return RiskSet(
            pattern,
            last_interval,
            weight[leaving],
            event_weight,
            staying=sum_by(exits.pattern[stop:], weight[stop:], len(patterns)),
            events_by_pattern=sum_by(pattern, event_weight, len(patterns)),
            events_by_interval=sum_by(last_interval, event_weight, len(span)),
            interval_lengths=np.diff(self.grid, prepend=0.0)[span.start : span.stop],
            first_interval=self._first_interval(patterns, span),
        )

    def _first_interval(self, patterns: Patterns, span: range) -> Ints | None:
        if patterns.spell is None or patterns.start is None or patterns.stop is None:
            return None
        return np.clip(
            np.choose(patterns.spell, [0, patterns.start, patterns.stop]) - span.start, 0, len(span)
        )

    def training_loss(self, data: TrainingData, exits: Exits, step: int) -> RiskSet:
        risk_set = self.loss(data.subjects.patterns, exits, step)
        if isinstance(subsampling := self.subsamplings[step], CaseCohort):
            variance = subsampling.sampling_variance(risk_set, data.subjects.pattern_sizes)
            return replace(risk_set, sampling_variance=variance)
        return risk_set

    def fit(self, data: TrainingData, exits: Exits, step: int, start: StartingPoint) -> Fit:
        risk_set = self.training_loss(data, exits, step)
        model = self.learner.fit(data.matrix, risk_set, start)
        if step < self.first_block:
            return Fit(model)
        crude, predicted = risk_set.baseline(), model.predict(data.matrix, start.offset)
        if self.learner.choice == "additive" and crude.any():
            mean_at_risk = divide(risk_set.at_risk(predicted), risk_set.at_risk(np.ones_like(predicted)))
            base, slope = crude - risk_set.interval_lengths * mean_at_risk, risk_set.interval_lengths
        else:
            base, slope = np.zeros_like(crude), risk_set.baseline(np.maximum(predicted, 0))
        return Fit(model, {"base": base, "slope": slope, "crude": crude})

    def predict(self, fits: Sequence[Fit], matrix: DesignMatrix) -> Floats:
        predicted = super().predict(fits, matrix)
        # Only an additive model's prediction may be negative: it is added to a baseline, and is not a rate.
        return predicted if self.learner.choice == "additive" else np.maximum(predicted, 0.0, out=predicted)

    def residuals(
        self, fits: Sequence[Fit], matrix: DesignMatrix, patterns: Patterns, exits: Exits
    ) -> Residuals:
        """Return the martingale residuals, summed over the blocks. The `exits` are in order, as in `loss`.

        Their curvature is the number of events that the covariates lead one to expect. With the time that
        was really spent at risk, a small group's ratio of observed to expected events would be too large.
        """
        observed, expected, curvature = np.zeros((3, len(patterns)))
        entering = sum_by(exits.pattern, exits.weight * self.cause.is_eligible(exits), len(patterns))
        for step, predicted in enumerate(self.predict(fits, matrix).T, self.first_block):
            risk_set, tables = self.loss(patterns, exits, step), fits[step].tables
            observed += risk_set.events_by_pattern
            expected += risk_set.exposure(tables["base"]) + predicted * risk_set.exposure(tables["slope"])
            cumulative = np.maximum(tables["base"].sum() + predicted * tables["slope"].sum(), 0)
            surviving, crude = np.exp(-cumulative), tables["crude"]
            events = crude * np.exp(-np.cumsum(crude))
            curvature += (
                entering * (1 - surviving) * divide(self.spared[self.spans[step]] @ events, events.sum())
            )
            entering *= surviving
        # A spell that ends or begins with treatment is not followed as the cohort is.
        return Residuals(
            expected - observed, curvature if self.spells == "whole" else np.maximum(expected, 0)
        )

    def block_of_interval(self) -> Ints:
        """Return for each interval the column of `predict` that applies in it."""
        return np.repeat(np.arange(self.blocks), [len(span) for span in self.spans[self.first_block :]])


@dataclass(frozen=True, kw_only=True)
class LifeTableHazard(Hazard):
    """With no covariates, the hazard is the life table of each cell, and every interval is its own block.

    The features are the treatment, the instrument or both.
    """

    cohort_exits: Floats  # arms x treatments x statuses x intervals

    def fit(self, data: TrainingData, exits: Exits, step: int, start: StartingPoint) -> Fit:
        # The analysis itself counts the whole cohort, and a bootstrap replicate its resample.
        table = self._tabulate(data.subjects.patterns, exits) if start.original else self.cohort_exits
        for term, axis in (("instrument", ARM_AXIS), ("treatment", TREATMENT_AXIS)):
            if term not in self.features.terms:
                table = table.sum(axis=axis, keepdims=True)
        crude = divide(*self.cause.life_table(table.sum(axis=(ARM_AXIS, TREATMENT_AXIS))))
        by_cell = divide(*self.cause.life_table(table))[..., : self.spans[0].stop]
        tables = {
            "base": np.zeros_like(crude),
            "slope": np.ones_like(crude),
            "crude": crude,
            "cells": by_cell,
        }
        return Fit(Model("log", np.zeros(0)), tables)

    def _tabulate(self, patterns: Patterns, exits: Exits) -> Floats:
        cell = (2 * patterns.instrument + patterns.treatment).astype(int)[exits.pattern]
        position = (cell * STATUSES + exits.status) * len(self.grid) + exits.interval
        table = sum_by(position, exits.weight, self.cohort_exits.size)
        if (first := self._first_interval(patterns, range(len(self.grid)))) is not None:
            # An entry undoes what a subject with an event in that interval would add to the risk sets.
            entry = (cell * STATUSES + EVENT) * len(self.grid) + first[exits.pattern]
            table -= sum_by(entry, exits.weight * (cell % 2), len(table))
        return table.reshape(self.cohort_exits.shape)

    def predict(self, fits: Sequence[Fit], matrix: DesignMatrix) -> Floats:
        terms = dict(zip(self.features.terms, matrix.values[:, 1:].astype(int).T, strict=True))
        return fits[0].tables["cells"][terms.get("instrument", 0), terms.get("treatment", 0)]

    def block_of_interval(self) -> Ints:
        return np.arange(self.spans[0].stop)
