"""What is done with the subjects' scores. Each consumer sees every chunk once, and keeps only sums."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np

from ..arrays import Floats
from ..designs.base import Adjustment, Design
from ..quantities import COMPLIANCE, QUANTITIES
from ..score.dropout import HAZARD_FACTORS, changes_in_pseudo_outcome
from ..score.scorer import Chunk, Scorer, TimeInvariantScores
from .moments import Membership, MomentsAccumulator

ARMS = ("control", "encouraged")
# The two scores that the sensitivity analysis for drop-out sums.
NUMERATOR, DENOMINATOR = range(2)


class MomentsKey(NamedTuple):
    estimator: str
    purpose: Literal["group", "modifier", "dropout"]
    name: str = ""  # of the group or the modifier


@dataclass(frozen=True)
class Scoring:
    """One estimator's scoring of some held-out subjects, as the consumers need it."""

    scorer: Scorer
    adjustments: dict[str, Adjustment]  # by group
    members: dict[str, Membership]  # by group

    @classmethod
    def of(cls, scorer: Scorer, design: Design, first_pass: Any) -> "Scoring":
        weights, clustered = scorer.held_out.group_weights, scorer.held_out.plan.settings.clustered
        adjustments = {group: design.adjustment(scorer, group, first_pass) for group in weights}
        members = {
            group: Membership(scorer.subjects.unit, weight, weight * adjustments[group].inflation, clustered)
            for group, weight in weights.items()
        }
        return cls(scorer, adjustments, members)

    @cached_property
    def time_invariant(self) -> TimeInvariantScores:
        return self.scorer.time_invariant_scores()

    @cached_property
    def headline_coefficients(self) -> Floats:
        """The coefficient of each component in N, the numerator of the headline effect."""
        headline = self.scorer.held_out.plan.settings.headline
        return self.scorer.components.coefficients(QUANTITIES[headline.difference].numerator)

    def instrument_weight(self, group: str = "all") -> Floats:
        """Return w, the coefficient of D in N, for each subject."""
        unadjusted = self.scorer.contrast.instrument_weight[self.scorer.subjects.pattern]
        return unadjusted * self.adjustments[group].multiplier


class Consumer(Protocol):
    key: MomentsKey
    sums: MomentsAccumulator

    def add(self, chunk: Chunk, scores: Floats) -> None:
        """Take one chunk. `scores` are its scores once the design has adjusted them for the whole cohort."""


class GroupSums:
    """Sums every component's score in the whole cohort, or in one subgroup."""

    def __init__(self, scoring: Scoring, group: str, totals_only: bool) -> None:
        scorer, self._adjustment = scoring.scorer, scoring.adjustments[group]
        self.key = MomentsKey(scorer.estimator.name, "group", group)
        components, times = scorer.components, len(scorer.axis.reported)
        self.sums = MomentsAccumulator(
            scoring.members[group], len(components), times, components.banded, totals_only
        )

    def add(self, chunk: Chunk, scores: Floats) -> None:
        self.sums.add(chunk.rows, scores if self.key.name == "all" else self._adjustment.scores(chunk))


class ModifierSums:
    """For a numeric effect modifier with the basis b, sums the scores b N and then b b' Q, row by row."""

    def __init__(self, scoring: Scoring, variable: int) -> None:
        scorer, self._headline = scoring.scorer, scoring.headline_coefficients
        self._basis = scorer.held_out.modifier_bases[variable]
        self._compliance = scoring.adjustments["all"].compliance_by_modifier(scoring.time_invariant)[variable]
        name, functions = scorer.held_out.plan.settings.variables[variable].name, self._basis.shape[1]
        self.key = MomentsKey(scorer.estimator.name, "modifier", name)
        self.sums = MomentsAccumulator(
            scoring.members["all"], functions + functions**2, len(scorer.axis.reported)
        )

    def add(self, chunk: Chunk, scores: Floats) -> None:
        basis, numerator = self._basis[chunk.rows, :, None], self._headline @ scores
        outer = (basis * self._compliance[chunk.rows, None, :]).reshape(len(basis), -1, 1)
        both = np.concatenate([basis * numerator[:, None, :], outer.repeat(scores.shape[2], axis=2)], axis=1)
        self.sums.add(chunk.rows, np.ascontiguousarray(both))


class DropoutSums:
    """Sums N and Q at one `time` as if censoring were informative.

    In the place of the times, the sums have each hazard factor in the control arm, and then in the other.
    """

    def __init__(self, scoring: Scoring, time: int) -> None:
        scorer = scoring.scorer
        self._scorer, self._time, self._headline = scorer, time, scoring.headline_coefficients
        self._weight = scoring.instrument_weight()
        self._arm = scorer.held_out.data.patterns.instrument[scorer.subjects.pattern].astype(int)
        self.key = MomentsKey(scorer.estimator.name, "dropout")
        self.sums = MomentsAccumulator(scoring.members["all"], 2, len(ARMS) * len(HAZARD_FACTORS))

    def add(self, chunk: Chunk, scores: Floats) -> None:
        changes = self._weight[chunk.rows, None] * changes_in_pseudo_outcome(self._scorer, chunk, self._time)
        changed = np.zeros((len(scores), 2, len(ARMS), len(HAZARD_FACTORS)))
        changed[np.arange(len(scores)), NUMERATOR, self._arm[chunk.rows]] = changes
        changed[:, NUMERATOR] += (scores[:, :, self._time] @ self._headline)[:, None, None]
        changed[:, DENOMINATOR] = scores[:, self._scorer.components.members.index(COMPLIANCE), :1, None]
        self.sums.add(chunk.rows, changed.reshape(len(scores), 2, -1))


def consumers_of(
    scoring: Scoring, design: Design, headline_time: int | None, totals_only: bool
) -> list[Consumer]:
    """Return what needs one estimator's scores. `headline_time` is an index into the times."""
    estimator, held_out = scoring.scorer.estimator, scoring.scorer.held_out
    consumers: list[Consumer] = [GroupSums(scoring, group, totals_only) for group in scoring.members]
    if totals_only or not estimator.has_influence_function:
        return consumers
    consumers += [ModifierSums(scoring, variable) for variable in held_out.modifier_bases]
    models_censoring = estimator.name == "if-hazard" and "censoring_hazard" in held_out.predictions
    if models_censoring and design.has_arms and headline_time is not None:
        consumers.append(DropoutSums(scoring, headline_time))
    return consumers
