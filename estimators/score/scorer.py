"""Puts steps 1 and 2 together, and gives the held-out subjects' scores a chunk at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints
from ..compiling import compiled
from ..quantities import COMPLIANCE, Component, Quantity, Score
from ..settings import Estimator
from .contrast import Contrast
from .curves import ROW_OF_OUTCOME, TimeAxis, outcome_regressions
from .plan import HeldOut
from .pseudo_outcomes import OutcomeModels, PseudoOutcomes, pseudo_outcomes

# Rows x times in a chunk: small enough for the processor's cache, and large enough to outweigh Python.
_CHUNK_SIZE = 12_000
_NO_OUTCOME = -1


@dataclass(frozen=True)
class Components:
    """The components that some quantities need, in the order in which their scores are stored."""

    members: tuple[Component, ...]
    banded: int  # So many of the first are needed for a confidence band.

    @classmethod
    def of(cls, quantities: Sequence[Quantity]) -> "Components":
        banded = [
            component for quantity in quantities if quantity.banded for component in quantity.components
        ]
        every = [component for quantity in quantities for component in quantity.components]
        return cls(tuple(dict.fromkeys(banded + every)), len(set(banded)))

    def __len__(self) -> int:
        return len(self.members)

    def coefficients(self, score: Score) -> Floats:
        """Return the coefficient of each member in a score."""
        return np.array([score.coefficients.get(component, 0.0) for component in self.members])


class HazardNames(NamedTuple):
    """The names of an estimator's hazards. An analysis lacks those that its data do not need."""

    event: str | None = None
    competing: str | None = None
    censoring: str | None = None

    @classmethod
    def of(cls, estimator: Estimator) -> "HazardNames":
        if estimator.censoring == "ignorable":
            return cls(*map(estimator.model_name, ("event_hazard", "competing_hazard", "censoring_hazard")))
        return cls("observed_hazard") if estimator.uses_regression else cls()


class Chunk(NamedTuple):
    """The scores of some consecutive subjects."""

    rows: slice
    scores: Floats  # subjects x components x times. The next chunk overwrites it.
    pseudo_outcomes: PseudoOutcomes
    pattern: Ints  # each subject's pattern in `pseudo_outcomes`
    first_subject: int  # the index there of the first subject


class TimeInvariantScores(NamedTuple):
    """The scores that involve no outcome, with a row for each subject."""

    cohort_size: Floats
    compliance: Floats  # Q
    compliance_by_modifier: dict[int, Floats]  # Q times each basis function, for each numeric modifier


class Scorer:
    """Computes one estimator's scores. The held-out subjects must be sorted by pattern."""

    def __init__(
        self, held_out: HeldOut, estimator: Estimator, contrast: Contrast, components: Components
    ) -> None:
        self.held_out, self.estimator = held_out, estimator
        self.contrast, self.components = contrast, components
        plan, predictions, patterns = held_out.plan, held_out.predictions, len(held_out.data.patterns)
        self.subjects = held_out.data.subjects
        self.axis = TimeAxis.of(plan.time, plan.settings.competing)
        self.pattern_starts = np.searchsorted(self.subjects.pattern, np.arange(patterns + 1))
        ignorable, names = estimator.censoring == "ignorable", HazardNames.of(estimator)
        has_model = not ignorable and "observation" in predictions
        self.observation_probability = (
            predictions.probability("observation") if has_model else np.ones(patterns)
        )
        cells = [predictions.observed_cell, *(term.cell for term in contrast.terms)]
        self.models = OutcomeModels(
            event=predictions.hazards(names.event, cells),
            competing=predictions.hazards(names.competing, cells),
            censoring=predictions.hazards(names.censoring, [predictions.observed_cell]),
            uncensored_floor=np.full(len(plan.time.grid), plan.floor(plan.time.uncensored)),
            observation_probability=np.maximum(self.observation_probability, plan.floor(plan.share_observed)),
            ignorable=ignorable,
            uses_regression=estimator.uses_regression,
        )

    def time_invariant_scores(self) -> TimeInvariantScores:
        pattern = self.subjects.pattern
        compliance = self.contrast.share_score(COMPLIANCE)[pattern]
        by_modifier: dict[int, Floats] = {
            key: compliance[:, None] * basis for key, basis in self.held_out.modifier_bases.items()
        }
        return TimeInvariantScores(self.contrast.cohort_size[pattern], compliance, by_modifier)

    def chunks(self) -> Iterator[Chunk]:
        """Yield the scores of every component at every requested time."""
        models, axis, subjects = self.models, self.axis, self.subjects
        patterns, size = len(self.pattern_starts) - 1, max(_CHUNK_SIZE // len(axis.reported), 32)
        outcome = np.array(
            [ROW_OF_OUTCOME.get(each.outcome, _NO_OUTCOME) for each in self.components.members]
        )
        all_coefficients = self._coefficients()
        scores = np.empty((min(size, len(subjects)), len(self.components), len(axis.reported)))
        for first in range(0, patterns, size):
            stop = min(first + size, patterns)
            starts, coefficients = self.pattern_starts[first : stop + 1], all_coefficients[first:stop]
            outcomes = pseudo_outcomes(models, axis, first, starts, subjects.interval, subjects.status)
            regression_part = np.zeros((stop - first, *scores.shape[1:]))
            for cell in range(1, coefficients.shape[2]):
                curves = outcome_regressions(models.event, models.competing, cell, first, stop, axis)
                _add_regression(curves, outcome, coefficients, cell, regression_part)
            for start in range(starts[0], starts[-1], size):
                rows = slice(start, min(start + size, starts[-1]))
                pattern = subjects.pattern[rows] - first
                chunk = Chunk(rows, scores[: len(pattern)], outcomes, pattern, start - starts[0])
                _add_pseudo_outcomes(regression_part, outcome, coefficients, *chunk[1:])
                yield chunk

    def _coefficients(self) -> Floats:
        """Return patterns x components x cells. The first cell holds the coefficient of D."""
        contrast = self.contrast
        coefficients = np.zeros((len(contrast.up), len(self.components), 1 + len(contrast.terms)))
        for index, component in enumerate(self.components.members):
            if component.outcome == "one":
                coefficients[:, index, 0] = contrast.share_score(component)
                continue
            coefficients[:, index, 0], of_terms = contrast.coefficients(component)
            for term, coefficient in of_terms.items():
                coefficients[:, index, 1 + term] = coefficient
        return coefficients


@compiled
def _add_regression(
    curves: Floats, outcome: Ints, coefficients: Floats, cell: int, regression_part: Floats
) -> None:
    patterns, components, times = regression_part.shape
    for pattern in range(patterns):
        for component in range(components):
            coefficient = coefficients[pattern, component, cell]
            if coefficient != 0:
                for time in range(times):
                    regression_part[pattern, component, time] += (
                        coefficient * curves[outcome[component], pattern, time]
                    )


@compiled
def _add_pseudo_outcomes(
    regression_part: Floats,
    outcome: Ints,
    coefficients: Floats,
    scores: Floats,
    outcomes: PseudoOutcomes,
    patterns: Ints,
    first_subject: int,
) -> None:
    """Fill `scores` with the regression part plus the coefficient times D. With no outcome, D is 1."""
    while_at_risk, curves, times_before_exit, scales, offsets, _ = outcomes
    for row in range(len(patterns)):
        subject, pattern = first_subject + row, patterns[row]
        exit_time, scale = times_before_exit[subject], scales[subject]
        for component in range(len(outcome)):
            kind, coefficient = outcome[component], coefficients[pattern, component, 0]
            if kind == _NO_OUTCOME or coefficient == 0:
                for time in range(scores.shape[2]):
                    scores[row, component, time] = regression_part[pattern, component, time] + coefficient
                continue
            offset = offsets[kind, subject]
            for time in range(scores.shape[2]):
                before = while_at_risk[kind, pattern, time]
                after = offset + scale * curves[kind, pattern, time]
                weighted = coefficient * (before if time < exit_time else after)
                scores[row, component, time] = regression_part[pattern, component, time] + weighted
