"""What is done with the subjects' scores. Each consumer sees every chunk once, and keeps only sums."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np

from ..arrays import Floats
from ..data.doses import DoseGrid
from ..designs.base import Adjustment, Design
from ..plan import Plan
from ..quantities import Quantity
from ..score.dropout import HAZARD_FACTORS, changes_in_pseudo_outcome
from ..score.hazard_names import HazardNames
from ..score.held_out import HeldOut
from ..score.scorer import Chunk, Scorer
from ..settings import Estimator
from .moments import BUCKETS, Membership, Moments, MomentsAccumulator, RatioSums, buckets_of_a_subgroup

ARMS = ("control", "encouraged")
# The two scores that `DropoutSums` and `DoseSums` add up.
NUMERATOR, DENOMINATOR = range(2)


class MomentsKey(NamedTuple):
    estimator: str
    purpose: Literal["group", "modifier", "dropout", "doses"]
    name: str = ""  # of the group or the modifier


@dataclass(frozen=True)
class Scoring:
    """One estimator's scoring of some held-out subjects, as the consumers need it."""

    design: Design
    scorer: Scorer
    adjustments: dict[str, Adjustment]  # by group
    members: dict[str, Membership]  # by group
    headline: Quantity

    @classmethod
    def of(cls, held_out: HeldOut, estimator: Estimator, plan: Plan, first_pass: Any) -> "Scoring":
        design = plan.design.for_estimator(estimator)
        contrast = design.contrast(held_out, estimator, first_pass)
        scorer = Scorer(held_out, estimator, contrast, plan.components(estimator))
        adjustments, members = {}, {}
        buckets = buckets_of_a_subgroup(len(held_out.group_weights) - 1, len(plan.times))
        for group, weight in held_out.group_weights.items():
            adjustment = adjustments[group] = design.adjustment(scorer, group, first_pass)
            members[group] = Membership(
                unit=scorer.subjects.unit,
                weight=weight,
                variance_weight=weight * adjustment.inflation,
                clustered=plan.settings.clustered,
                instrument_weight=contrast.instrument_weight[scorer.subjects.pattern] * adjustment.multiplier,
                large_cluster=plan.large_cluster(group),
                buckets=BUCKETS if group == "all" else buckets,
            )
        return cls(design, scorer, adjustments, members, design.headline(plan.settings))

    @cached_property
    def numerator(self) -> Floats:
        """The coefficient of each component in N, the numerator of the headline effect."""
        return self.scorer.components.coefficients(self.headline.numerator)

    @cached_property
    def denominator(self) -> Floats:
        """The coefficient of each component in Q."""
        return self.scorer.components.coefficients(self.headline.denominator)

    def instrument_weight(self, group: str = "all") -> Floats:
        """Return w, the coefficient of D in N, for each subject."""
        return self.members[group].instrument_weight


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
        scorer, self._scoring, self._variable = scoring.scorer, scoring, variable
        self._basis = scorer.held_out.modifier_bases[variable]
        name, functions = scorer.held_out.plan.settings.variables[variable].name, self._basis.shape[1]
        self.key = MomentsKey(scorer.estimator.name, "modifier", name)
        self.sums = MomentsAccumulator(
            scoring.members["all"], functions + functions**2, len(scorer.axis.reported)
        )

    def add(self, chunk: Chunk, scores: Floats) -> None:
        basis, scoring = self._basis[chunk.rows, :, None], self._scoring
        unadjusted = basis * (scoring.denominator @ chunk.scores)[:, None, :]
        by_function = scoring.adjustments["all"].denominator_by_modifier(
            chunk.rows, self._variable, unadjusted
        )
        outer = (basis[:, :, None] * by_function[:, None]).reshape(len(basis), -1, scores.shape[2])
        both = np.concatenate([basis * (scoring.numerator @ scores)[:, None, :], outer], axis=1)
        self.sums.add(chunk.rows, np.ascontiguousarray(both))


class DropoutSums:
    """Sums N and Q at one `time` as if censoring were informative.

    In the place of the times, the sums have each hazard factor in the control arm, and then in the other.
    """

    def __init__(self, scoring: Scoring, time: int) -> None:
        scorer = scoring.scorer
        self._scoring, self._time = scoring, time
        self._weight = scoring.instrument_weight()
        self._arm = scorer.held_out.data.patterns.instrument[scorer.subjects.pattern].astype(int)
        self.key = MomentsKey(scorer.estimator.name, "dropout")
        self.sums = MomentsAccumulator(scoring.members["all"], 2, len(ARMS) * len(HAZARD_FACTORS))

    def add(self, chunk: Chunk, scores: Floats) -> None:
        scoring, at_time = self._scoring, scores[:, :, self._time]
        changes = self._weight[chunk.rows, None] * changes_in_pseudo_outcome(
            scoring.scorer, chunk, self._time
        )
        changed = np.zeros((len(scores), 2, len(ARMS), len(HAZARD_FACTORS)))
        changed[np.arange(len(scores)), NUMERATOR, self._arm[chunk.rows]] = changes
        changed[:, NUMERATOR] += (at_time @ scoring.numerator)[:, None, None]
        changed[:, DENOMINATOR] = (at_time @ scoring.denominator)[:, None, None]
        self.sums.add(chunk.rows, changed.reshape(len(scores), 2, -1))


class DoseSums:
    """Sums r 1{A >= v} and Q, whose ratio shows which doses the effect describes.

    In the place of the times, the sums have each dose v.
    """

    def __init__(self, scoring: Scoring, doses: DoseGrid) -> None:
        scorer, self._scoring, self._doses = scoring.scorer, scoring, doses
        self._residual = scoring.instrument_weight()
        self._dose = scorer.held_out.data.patterns.treatment[scorer.subjects.pattern]
        self.key = MomentsKey(scorer.estimator.name, "doses")
        self.sums = MomentsAccumulator(scoring.members["all"], 2, len(doses.doses))

    def add(self, chunk: Chunk, scores: Floats) -> None:
        both = np.empty((len(scores), 2, len(self._doses.doses)))
        # The mean of r is 0, so taking a constant from each indicator only lowers the variance.
        reaches = (self._dose[chunk.rows, None] >= self._doses.doses) - self._doses.share_reaching
        both[:, NUMERATOR] = self._residual[chunk.rows, None] * reaches
        both[:, DENOMINATOR] = (scores[:, :, 0] @ self._scoring.denominator)[:, None]
        self.sums.add(chunk.rows, both)


def ratio_of_pair(moments: Moments) -> RatioSums:
    """Return the sums for the ratio of the two scores that `DropoutSums` or `DoseSums` added up."""
    numerator, denominator = np.zeros((2, *moments.totals.shape))
    numerator[NUMERATOR] = denominator[DENOMINATOR] = 1
    return moments.ratio(numerator, denominator)


def consumers_of(scoring: Scoring, headline_time: int | None, totals_only: bool) -> list[Consumer]:
    """Return what needs one estimator's scores. `headline_time` is an index into the times."""
    estimator, held_out = scoring.scorer.estimator, scoring.scorer.held_out
    consumers: list[Consumer] = [GroupSums(scoring, group, totals_only) for group in scoring.members]
    if totals_only or not estimator.has_influence_function:
        return consumers
    consumers += [ModifierSums(scoring, variable) for variable in held_out.modifier_bases]
    if scoring.design.dose_grid is not None:
        consumers.append(DoseSums(scoring, scoring.design.dose_grid))
    models_censoring = (
        estimator.name == "if-hazard" and HazardNames.of(estimator).censoring in held_out.predictions
    )
    if models_censoring and scoring.design.has_arms and headline_time is not None:
        consumers.append(DropoutSums(scoring, headline_time))
    return consumers
