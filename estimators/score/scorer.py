"""Puts steps 1 and 2 together, and gives the held-out subjects' scores a chunk at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints
from ..compiling import compiled
from ..data.subjects import Subjects
from ..nuisance.predictions import Hazards
from ..quantities import Component, Quantity, Score
from ..settings import Estimator
from .contrast import Contrast
from .curves import INCIDENCE, ROW_OF_OUTCOME, TimeAxis, outcome_regressions
from .hazard_names import START_HAZARDS, HazardNames
from .held_out import HeldOut
from .pseudo_outcomes import OutcomeModels, PseudoOutcomes, pseudo_outcomes

# Rows x times in a chunk: small enough for the processor's cache, and large enough to outweigh Python.
_CHUNK_SIZE = 12_000
# In place of a row of the curves: the component's outcome is 1, or is that of another process.
_NO_OUTCOME, _OTHER_PROCESS = -1, -2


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


class Chunk(NamedTuple):
    """The scores of some consecutive subjects."""

    rows: slice
    scores: Floats  # subjects x components x times. The next chunk overwrites it.
    pseudo_outcomes: PseudoOutcomes  # of the event
    pattern: Ints  # each subject's pattern in `pseudo_outcomes`
    first_subject: int  # the index there of the first subject


class Process(NamedTuple):
    """The time to the event, or to the start of treatment, with all that its pseudo-outcome needs."""

    subjects: Subjects  # with their exits from this process
    axis: TimeAxis
    models: OutcomeModels  # at each pattern's own instrument and treatment
    regressions: tuple[Hazards, Hazards]  # of the event and of competing events, in the contrast's terms
    outcome: Ints  # for each component, its row in this process's curves


class Scorer:
    """Computes one estimator's scores. The held-out subjects must be sorted by pattern."""

    def __init__(
        self, held_out: HeldOut, estimator: Estimator, contrast: Contrast, components: Components
    ) -> None:
        self.held_out, self.estimator = held_out, estimator
        self.contrast, self.components = contrast, components
        predictions, patterns = held_out.predictions, len(held_out.data.patterns)
        self.subjects = held_out.data.subjects
        has_model = estimator.censoring == "nonignorable" and "observation" in predictions
        self.observation_probability = (
            predictions.probability("observation") if has_model else np.ones(patterns)
        )
        names, competing = HazardNames.of(estimator), held_out.plan.settings.competing
        rows = {**ROW_OF_OUTCOME, "one": _NO_OUTCOME}
        of_event = self._process(self.subjects, competing, names, rows)
        self.axis, self.models, self._processes = of_event.axis, of_event.models, [of_event]
        if any(each.outcome == "started" for each in components.members):
            until_start, rows = self.subjects.until_start(), {"started": INCIDENCE}
            self._processes.append(self._process(until_start, True, START_HAZARDS, rows))

    def _process(
        self, subjects: Subjects, competing: bool, names: HazardNames, rows: dict[str, int]
    ) -> Process:
        plan, predictions = self.held_out.plan, self.held_out.predictions
        # Without weights, nothing would average out the noise of a correction.
        hazards = predictions.corrected_hazards if self.estimator.uses_weighting else predictions.hazards
        omega = self.observation_probability
        first_order = 1 - (1 - omega) * predictions.correction("observation")
        models = OutcomeModels(
            event=hazards(names.event, [None]),
            competing=hazards(names.competing, [None]),
            censoring=predictions.observed_hazards(names.censoring),
            censoring_correction=predictions.correction(names.censoring),
            uncensored_floor=np.full(len(plan.time.grid), plan.floor(plan.time.uncensored)),
            observation_weight=first_order / np.maximum(omega, plan.floor(plan.share_observed)),
            ignorable=self.estimator.censoring == "ignorable",
            uses_regression=self.estimator.uses_regression,
        )
        cells = [term.cell for term in self.contrast.terms]
        regressions = hazards(names.event, cells), hazards(names.competing, cells)
        outcome = np.array([rows.get(each.outcome, _OTHER_PROCESS) for each in self.components.members])
        return Process(subjects, TimeAxis.of(plan.time, competing), models, regressions, outcome)

    def chunks(self) -> Iterator[Chunk]:
        """Yield the scores of every component at every requested time."""
        subjects, times, pattern_starts = self.subjects, len(self.axis.reported), self.held_out.pattern_starts
        patterns, size = len(pattern_starts) - 1, max(_CHUNK_SIZE // times, 32)
        all_coefficients = self._coefficients()
        scores = np.zeros((min(size, len(subjects)), len(self.components), times))
        for first in range(0, patterns, size):
            stop = min(first + size, patterns)
            starts, coefficients = pattern_starts[first : stop + 1], all_coefficients[first:stop]
            regression_part, by_process = np.zeros((stop - first, *scores.shape[1:])), []
            for exits, axis, models, regressions, outcome in self._processes:
                by_process.append(pseudo_outcomes(models, axis, first, starts, exits.interval, exits.status))
                for term in range(len(self.contrast.terms)):
                    curves = outcome_regressions(*regressions, term, first, stop, axis)
                    _add_regression(curves, outcome, coefficients, 1 + term, regression_part)
            for start in range(starts[0], starts[-1], size):
                rows = slice(start, min(start + size, starts[-1]))
                pattern = subjects.pattern[rows] - first
                chunk = Chunk(rows, scores[: len(pattern)], by_process[0], pattern, start - starts[0])
                for process, outcomes in zip(self._processes, by_process, strict=True):
                    _add_pseudo_outcomes(
                        regression_part,
                        process.outcome,
                        coefficients,
                        chunk.scores,
                        outcomes,
                        pattern,
                        chunk.first_subject,
                    )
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
            if coefficient != 0 and outcome[component] != _OTHER_PROCESS:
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
            if kind == _OTHER_PROCESS:
                continue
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
