"""The models of hazards: a baseline times a relative rate, fitted block by block."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from ..arrays import Flags, Floats, Ints, divide, sum_by, sum_from_end
from ..data.features import Design
from ..data.records import CENSORED, EVENT, Patterns
from ..data.subjects import Exits, Piece, Subjects
from .learners import Model, Start
from .losses import Link, RiskSet
from .models import Draw, Fit, Material, Nuisance, Residuals


@dataclass(frozen=True)
class Leaving:
    """The way of leaving that a hazard is of."""

    status: int
    # With this, only those seen to have the event count: the outcome model of `if`.
    among_observed: bool = False

    def counts(self, exits: Exits) -> Flags | bool:
        return exits.status == EVENT if self.among_observed else True

    def last_interval(self, exits: Exits) -> Ints:
        """Events precede censorings, so whoever has one is not at risk of censoring in that interval."""
        return exits.interval - (exits.status != CENSORED) if self.status == CENSORED else exits.interval

    def life_table(self, exits: Floats) -> tuple[Floats, Floats]:
        """From statuses x intervals, those who leave in this way and those at risk of it, by interval."""
        leaving = exits[..., self.status, :]
        if self.among_observed:
            return leaving, sum_from_end(leaving)
        everyone = exits.sum(axis=-2)
        return leaving, sum_from_end(everyone) - (everyone - leaving) * (self.status == CENSORED)


@dataclass(frozen=True)
class CaseCohort(Draw):
    """Those who leave within a span of intervals at one rate, and the others at risk in it at `rate`."""

    case_rate: float
    leaving: Leaving
    span: range

    def rates(self, subjects: Subjects) -> Floats:
        last = self.leaving.last_interval(subjects)
        case = (subjects.status == self.leaving.status) & (last < self.span.stop)
        return np.where(case, self.case_rate, self.rate) * (
            (last >= self.span.start) & self.leaving.counts(subjects)
        )

    def noise(self, risk_set: RiskSet, sizes: Ints) -> tuple[float, Floats]:
        """`RiskSet.sampling`, given each pattern's subjects."""
        of_a_case = self.evidence / self.case_rate
        controls = np.maximum(1 - risk_set.events_by_pattern / of_a_case / sizes, 0)
        return of_a_case, max(1 - self.rate / self.case_rate, 0) * controls / sizes


@dataclass(frozen=True)
class Hazard(Nuisance):
    """In interval k it is tables["base"][k] + tables["slope"][k] * prediction.

    With a *trunk*, step 0 is a fit over all the blocks, and each block's fit is of departures from that.
    """

    leaving: Leaving
    grid: Floats
    spans: tuple[range, ...]  # the intervals of each step
    trunks: int = 0  # 1 if the first span is that of a trunk
    link: ClassVar[Link] = "log"

    @property
    def blocks(self) -> int:
        return len(self.spans) - self.trunks

    def loss(self, patterns: Patterns, exits: Exits, step: int = 0) -> RiskSet:
        first, end, count = self.spans[step].start, self.spans[step].stop, len(patterns)
        last = self.leaving.last_interval(exits)
        start, stop = np.searchsorted(last, [first, end])
        weight = exits.weight * self.leaving.counts(exits) if self.leaving.among_observed else exits.weight
        leaving = start + np.flatnonzero(weight[start:stop])
        pattern, last_interval = exits.pattern[leaving], last[leaving] - first
        event_weight = weight[leaving] * (exits.status[leaving] == self.leaving.status)
        return RiskSet(
            pattern,
            last_interval,
            weight[leaving],
            event_weight,
            staying=sum_by(exits.pattern[stop:], weight[stop:], count),
            events_by_pattern=sum_by(pattern, event_weight, count),
            events_by_interval=sum_by(last_interval, event_weight, end - first),
            interval_lengths=np.diff(self.grid, prepend=0.0)[first:end],
        )

    def training_loss(self, material: Material, exits: Exits, step: int) -> RiskSet:
        risk_set = self.loss(material.training.patterns, exits, step)
        if isinstance(draw := self.draws[step], CaseCohort):
            return replace(risk_set, sampling=draw.noise(risk_set, material.training.sizes))
        return risk_set

    def fit(self, material: Material, exits: Exits, step: int, start: Start) -> Fit:
        risk_set = self.training_loss(material, exits, step)
        model = self.learner.fit(material.design, risk_set, start)
        if self.has_trunk and step == 0:
            return Fit(model)
        crude = risk_set.baseline()
        predicted = model.predict(material.design, start.offset)
        if self.learner.choice == "additive" and crude.any():
            slope = risk_set.interval_lengths
            base = crude - slope * divide(
                risk_set.at_risk(predicted), risk_set.at_risk(np.ones_like(predicted))
            )
        else:
            base, slope = np.zeros_like(crude), risk_set.baseline(np.maximum(predicted, 0))
        return Fit(model, {"base": base, "slope": slope, "crude": crude})

    def predict(self, fits: Sequence[Fit], design: Design) -> Floats:
        predicted = super().predict(fits, design)
        # Only an additive model's term may be negative: it is added to a baseline, and is not a rate.
        return predicted if self.learner.choice == "additive" else np.maximum(predicted, 0.0, out=predicted)

    def residuals(self, fits: Sequence[Fit], piece: Piece) -> Residuals:
        """The martingale residuals, summed over the blocks."""
        design = self.design(piece.patterns)
        exits = piece.subjects[np.argsort(self.leaving.last_interval(piece.subjects), kind="stable")]
        observed, expected = np.zeros((2, len(piece.patterns)))
        for step, predicted in enumerate(self.predict(fits, design).T, self.has_trunk):
            risk_set, tables = self.loss(piece.patterns, exits, step), fits[step].tables
            observed += risk_set.events_by_pattern
            expected += risk_set.exposure(tables["base"]) + predicted * risk_set.exposure(tables["slope"])
        return Residuals(design.for_trees(), expected - observed, np.maximum(expected, 0))

    def block_of_interval(self) -> Ints:
        return np.repeat(np.arange(self.blocks), list(map(len, self.spans[self.has_trunk :])))


@dataclass(frozen=True, kw_only=True)
class CellHazard(Hazard):
    """With no covariates: the life table of each instrument and treatment, with every interval its own block.

    The features are the treatment and, unless it is as treated, the instrument.
    """

    everyone: Floats  # the census's weights

    def fit(self, material: Material, exits: Exits, step: int, start: Start) -> Fit:
        weights = self.everyone
        if start.earlier:
            patterns = material.training.patterns
            cell = (2 * patterns.instrument + patterns.treatment).astype(int)[exits.pattern]
            row = (cell * 3 + exits.status) * len(self.grid) + exits.interval
            weights = sum_by(row, exits.weight, weights.size).reshape(weights.shape)
        if "instrument" not in self.features.terms:
            weights = weights.sum(axis=0, keepdims=True)
        crude = divide(*self.leaving.life_table(weights.sum(axis=(0, 1))))
        by_cell = divide(*self.leaving.life_table(weights))[..., : self.spans[0].stop]
        tables = {
            "base": np.zeros_like(crude),
            "slope": np.ones_like(crude),
            "crude": crude,
            "cells": by_cell,
        }
        return Fit(Model("log", np.zeros(0)), tables)

    def predict(self, fits: Sequence[Fit], design: Design) -> Floats:
        terms = design.values[:, 1:].astype(int).T
        return fits[0].tables["cells"][terms[1] if len(terms) > 1 else 0, terms[0]]

    def block_of_interval(self) -> Ints:
        return np.arange(self.spans[0].stop)
