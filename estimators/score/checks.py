"""Counts taken while scoring: how well each nuisance predicts held-out subjects, and what was bounded."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import xlogy

from ..arrays import Floats, Ints, divide, sum_by
from ..compiling import compiled
from ..data.records import EVENT
from ..data.subjects import Subjects
from ..nuisance.hazards import Hazard
from ..nuisance.models import ConditionalDensity, Probability, ShiftOdds
from ..nuisance.predictions import Hazards, Predictions
from .curves import hazard_at, trace_uncensored
from .scorer import Scorer, hazard_names

PROBABILITY_EDGES = np.linspace(0, 1, 51)
# A prediction of exactly 0 for something that happens would make a log-likelihood infinite.
_LEAST_LIKELY = 1e-4


def _bin_of(probability: Floats) -> np.ndarray:
    return np.minimum((probability * (len(PROBABILITY_EDGES) - 1)).astype(int), len(PROBABILITY_EDGES) - 2)


class Checks:
    """Everything in `counts` adds across partitions. Under "fit/" are a nuisance's total weight, observed and
    expected outcomes, and its gain in log-likelihood over a model with no covariates.
    """

    def __init__(self, predictions: Predictions, subjects: Subjects) -> None:
        self.counts: dict[str, Floats] = {}
        self._plan, self._subjects, self._patterns = predictions.plan, subjects, predictions.patterns
        self._sizes = np.bincount(subjects.pattern).astype(float)
        for name, nuisance in self._plan.nuisances.items():
            fit = predictions.fits[name][0]
            if isinstance(nuisance, Probability):
                predicted = predictions.probability(name)
                self._binary_fit(
                    name,
                    *nuisance.loss(self._patterns, subjects).totals(),
                    predicted,
                    float(fit.tables["crude"][0]),
                )
                if name.endswith("instrument"):
                    self._overlap(name, predicted, getattr(self._patterns, nuisance.of))
            elif isinstance(nuisance, ShiftOdds):
                design = nuisance.design(self._patterns)
                predicted = np.clip(nuisance.predict(predictions.fits[name], design)[:, 0], 0, 1)
                self._binary_fit(name, *nuisance.loss(self._patterns, subjects).totals(), predicted, 0.5)
            elif isinstance(nuisance, ConditionalDensity):
                response, spread = nuisance.standardised(self._patterns.instrument), fit.tables["spread"][0]
                residual = (response - fit.model.predict(nuisance.design(self._patterns))) / spread
                gain = subjects.weight @ ((response**2 - residual**2) / 2 - np.log(spread))[subjects.pattern]
                self._add(f"fit/{name}", [subjects.weight.sum(), np.nan, np.nan, gain])

    def _add(self, name: str, counts: ArrayLike) -> None:
        self.counts[name] = self.counts.get(name, 0.0) + np.asarray(counts, float)

    def _binary_fit(
        self, name: str, successes: Floats, trials: Floats, predicted: Floats, crude: float
    ) -> None:
        bounded = np.clip(predicted, _LEAST_LIKELY, 1 - _LEAST_LIKELY)
        gain = xlogy(successes, bounded / crude) + xlogy(trials - successes, (1 - bounded) / (1 - crude))
        self._add(f"fit/{name}", [trials.sum(), successes.sum(), trials @ predicted, gain.sum()])

    def _overlap(self, name: str, predicted: Floats, arm: Floats) -> None:
        bins = len(PROBABILITY_EDGES) - 1
        self._add(
            f"overlap/{name}",
            sum_by(arm.astype(int) * bins + _bin_of(predicted), self._sizes, 2 * bins).reshape(2, -1),
        )

    def of_estimator(self, scorer: Scorer, leverage: dict[str, Floats]) -> None:
        """`leverage` has, by group, the size of the weight on each subject's D."""
        estimator, models, subjects = scorer.estimator, scorer.models, self._subjects
        for name, hazards in zip(hazard_names(estimator), models[:3], strict=True):
            if name in self._plan.nuisances and f"fit/{name}" not in self.counts:
                self._hazard(name, hazards, scorer.starts)
        if not estimator.weighted:
            return
        for group, size in leverage.items():
            self._add(f"weights/{estimator.name}/{group}", [len(size), size.sum(), np.square(size).sum()])
        self._add(f"bounded/{estimator.name}/instrument", [self._sizes @ scorer.contrast.bounded])
        if models.ignorable:
            first_low, followed = _follow(models.censoring, models.floor)
            bounded = first_low[subjects.pattern] <= subjects.interval
        else:
            followed, low = scorer.observed, scorer.observed < models.observed
            bounded = low[subjects.pattern] & (subjects.status == EVENT)
        self._add(f"bounded/{estimator.name}/censoring", [np.count_nonzero(bounded)])
        self._add(
            f"followed/{estimator.name}", sum_by(_bin_of(followed), self._sizes, len(PROBABILITY_EDGES) - 1)
        )

    def _hazard(self, name: str, hazards: Hazards, starts: Ints) -> None:
        nuisance, subjects, intervals = self._plan.nuisances[name], self._subjects, len(hazards.crude)
        assert isinstance(nuisance, Hazard)
        last = nuisance.leaving.last_interval(subjects)
        weight = subjects.weight * nuisance.leaving.counts(subjects) * (last >= 0)
        happened = (subjects.status == nuisance.leaving.status) & (
            last < min(intervals, nuisance.spans[-1].stop)
        )
        last = np.clip(last, 0, intervals - 1)
        hazard, expected = _at_exit(hazards, starts, last)
        relative = np.maximum(divide(hazard, hazards.crude[last], 1.0), _LEAST_LIKELY)
        gain = happened * np.log(relative) - expected + np.cumsum(hazards.crude)[last]
        self._add(f"fit/{name}", [weight.sum(), weight @ happened, weight @ expected, weight @ gain])


@compiled
def _at_exit(hazards: Hazards, starts: Ints, last: Ints) -> tuple[Floats, Floats]:
    """Each subject's hazard in the `last` interval, and its sum up to there."""
    hazard, expected, summed = np.empty(len(last)), np.empty(len(last)), np.empty(len(hazards.block))
    for pattern in range(len(starts) - 1):
        rate, reached, total = hazards.predicted[0, pattern], 0, 0.0
        for row in range(starts[pattern], starts[pattern + 1]):
            while reached <= last[row]:
                total += hazard_at(hazards, rate, reached)
                summed[reached], reached = total, reached + 1
            hazard[row], expected[row] = hazard_at(hazards, rate, last[row]), summed[last[row]]
    return hazard, expected


@compiled
def _follow(censoring: Hazards, floor: Floats) -> tuple[Floats, Floats]:
    """By pattern, the first interval with G under its floor, and the last G."""
    patterns, uncensored = censoring.predicted.shape[1], np.empty(len(floor))
    first_low, followed = np.full(patterns, np.inf), np.empty(patterns)
    for pattern in range(patterns):
        trace_uncensored(censoring, pattern, uncensored)
        followed[pattern] = uncensored[-1]
        for interval in range(len(floor)):
            if uncensored[interval] < floor[interval]:
                first_low[pattern] = interval
                break
    return first_low, followed
