"""Sums that are taken while scoring: how well each model predicts held-out subjects, and what was bounded."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Ints, divide, sum_by
from ..compiling import compiled
from ..data.records import EVENT
from ..nuisance.hazards import Hazard
from ..nuisance.models import LEAST_LIKELY, HeldOutFit, Probability
from ..nuisance.predictions import Hazards
from ..score.curves import changes_of, fill_uncensored, hazard_at
from ..score.held_out import HeldOut
from ..score.pseudo_outcomes import OBSERVED_CELL
from ..score.scorer import Scorer
from .consumers import Scoring

_BINS = 50
PROBABILITY_EDGES = np.linspace(0, 1, _BINS + 1)


@dataclass(frozen=True)
class WeightSums:
    """Sums over one group of the absolute weight on each subject's pseudo-outcome."""

    subjects: float
    total: float
    squares: float


@dataclass(frozen=True)
class BoundedWeights:
    """The numbers of subjects whose weights were bounded, and a histogram of the chance of being followed."""

    instrument: float
    censoring: float
    followed_histogram: Floats


@dataclass(frozen=True)
class ModelChecks:
    fits: dict[str, HeldOutFit]  # by model
    propensity_histograms: dict[str, Floats]  # by model, as arms x bins
    weights: dict[tuple[str, str], WeightSums]  # by estimator and group
    bounded: dict[str, BoundedWeights]  # by estimator


class ModelChecker:
    """Fills in the `checks` for some held-out subjects, as each estimator is scored."""

    def __init__(self, held_out: HeldOut) -> None:
        self.checks = ModelChecks({}, {}, {}, {})
        self._held_out, self._subjects = held_out, held_out.data.subjects
        self._pattern_sizes = np.bincount(self._subjects.pattern).astype(float)

    def check_models(self) -> None:
        """Check how well every model predicts."""
        held_out, patterns = self._held_out, self._held_out.data.patterns
        for name, nuisance in held_out.plan.nuisances.items():
            if isinstance(nuisance, Hazard):
                self.checks.fits[name] = self._fit_of_hazard(name, nuisance)
            elif isinstance(nuisance, Probability):
                predicted = held_out.predictions.probability(name)
                loss = nuisance.loss(patterns, self._subjects)
                crude = float(held_out.fits[name][0].tables["crude"][0])
                self.checks.fits[name] = HeldOutFit.of_probabilities(loss, predicted, crude)
                if name.endswith("instrument"):
                    position = getattr(patterns, nuisance.of).astype(int) * _BINS + _bin_of(predicted)
                    histogram = sum_by(position, self._pattern_sizes, 2 * _BINS).reshape(2, _BINS)
                    self.checks.propensity_histograms[name] = histogram
            elif fit := nuisance.held_out_fit(held_out.fits[name], held_out.data):
                self.checks.fits[name] = fit

    def check_weights(self, scoring: Scoring) -> None:
        """Check one estimator's weights."""
        scorer, estimator = scoring.scorer, scoring.scorer.estimator
        if not estimator.uses_weighting:
            return
        for group, members in scoring.members.items():
            absolute = np.abs(scoring.instrument_weight(group) * members.weight)[members.weight > 0]
            sums = WeightSums(len(absolute), absolute.sum(), np.square(absolute).sum())
            self.checks.weights[estimator.name, group] = sums
        self.checks.bounded[estimator.name] = self._bounded_weights(scorer)

    def _bounded_weights(self, scorer: Scorer) -> BoundedWeights:
        models, subjects = scorer.models, self._subjects
        if models.ignorable:
            first_bounded, followed = _follow_to_the_end(models.censoring, models.uncensored_floor)
            is_bounded = first_bounded[subjects.pattern] <= subjects.interval
        else:
            followed, plan = scorer.observation_probability, self._held_out.plan
            is_under_floor = followed < plan.floor(plan.share_observed)
            is_bounded = is_under_floor[subjects.pattern] & (subjects.status == EVENT)
        return BoundedWeights(
            instrument=self._pattern_sizes[scorer.contrast.is_bounded].sum(),
            censoring=float(np.count_nonzero(is_bounded)),
            followed_histogram=sum_by(_bin_of(followed), self._pattern_sizes, _BINS),
        )

    def _fit_of_hazard(self, name: str, nuisance: Hazard) -> HeldOutFit:
        hazards = self._held_out.predictions.observed_hazards(name)
        subjects = self._subjects.until_start() if nuisance.spells == "until start" else self._subjects
        intervals = len(hazards.crude)
        last = nuisance.cause.last_at_risk(subjects)
        weight = np.where(nuisance.cause.is_eligible(subjects) & (last >= 0), subjects.weight, 0.0)
        modelled_intervals = min(intervals, nuisance.spans[-1].stop)
        is_case = (subjects.status == nuisance.cause.status) & (last < modelled_intervals)
        last = np.clip(last, 0, intervals - 1)
        hazard, cumulative = _hazard_at_exit(hazards, self._held_out.pattern_starts, last)
        relative = np.maximum(divide(hazard, hazards.crude[last], 1.0), LEAST_LIKELY)
        gain = np.where(is_case, np.log(relative), 0.0) - cumulative + np.cumsum(hazards.crude)[last]
        return HeldOutFit(
            weight.sum(), weight[is_case].sum(), float(weight @ cumulative), float(weight @ gain)
        )


def _bin_of(probability: Floats) -> Ints:
    return np.minimum((probability * _BINS).astype(int), _BINS - 1)


@compiled
def _hazard_at_exit(hazards: Hazards, pattern_starts: Ints, last: Ints) -> tuple[Floats, Floats]:
    """Return each subject's hazard in their `last` interval, and their cumulative hazard up to it."""
    hazard, cumulative = np.empty(len(last)), np.empty(len(last))
    by_interval, so_far = np.empty(len(hazards.block)), np.empty(len(hazards.block))
    for pattern in range(len(pattern_starts) - 1):
        predicted, reached, running = hazards.predicted[OBSERVED_CELL, pattern], 0, 0.0
        start, stop = changes_of(hazards, pattern)
        for row in range(pattern_starts[pattern], pattern_starts[pattern + 1]):
            while reached <= last[row]:
                if reached in (start, stop):
                    predicted = hazards.predicted[1 + (reached == stop), pattern]
                by_interval[reached] = hazard_at(hazards, predicted, reached)
                running += by_interval[reached]
                so_far[reached], reached = running, reached + 1
            hazard[row], cumulative[row] = by_interval[last[row]], so_far[last[row]]
    return hazard, cumulative


@compiled
def _follow_to_the_end(censoring: Hazards, floor: Floats) -> tuple[Floats, Floats]:
    """Return for each pattern the first interval in which G is under its floor, and the last G."""
    patterns, uncensored = censoring.predicted.shape[1], np.empty(len(floor))
    first_bounded, followed = np.full(patterns, np.inf), np.empty(patterns)
    for pattern in range(patterns):
        fill_uncensored(censoring, pattern, uncensored)
        followed[pattern] = uncensored[-1]
        for interval in range(len(floor)):
            if uncensored[interval] < floor[interval]:
                first_bounded[pattern] = interval
                break
    return first_bounded, followed
