"""The log-rank test between two arms, and Cox's hazard ratio, with weights and strata."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from ..arrays import Flags, Floats, Ints, divide, sum_by
from ..data.at_risk import at_risk

_LARGEST_LOG_RATIO = 20.0


@dataclass(frozen=True)
class RiskSets:
    """There is one for each distinct time in each stratum. The sums have a row for each arm."""

    time: Floats
    events: Floats
    at_risk: Floats
    first_of_stratum: Ints  # for each risk set
    last: Ints  # for each subject, the last risk set that holds them
    arm: Ints
    is_event: Flags
    weight: Floats

    @classmethod
    def of(cls, time: Floats, is_event: Flags, arm: Ints, weight: Floats, stratum: Ints) -> "RiskSets":
        """The strata are numbered from 0, with none left out."""
        distinct, rank = np.unique(time, return_inverse=True)
        keys, last = np.arange(len(distinct)), rank
        if stratum.any():
            keys, last = np.unique(stratum * len(distinct) + rank, return_inverse=True)
        exits, events = (
            sum_by(arm * len(keys) + last, each, 2 * len(keys)).reshape(2, -1)
            for each in (weight, weight * is_event)
        )
        of_set = keys // len(distinct)
        bounds = np.searchsorted(of_set, np.arange(of_set[-1] + 2))
        with_later_strata = at_risk(np.column_stack([exits, np.zeros(2)]))
        own = np.maximum(with_later_strata[:, :-1] - with_later_strata[:, bounds[of_set + 1]], 0)
        return cls(distinct[keys % len(distinct)], events, own, bounds[of_set], last, arm, is_event, weight)

    def _share_in_arm_1(self) -> Floats:
        return divide(self.at_risk[1], self.at_risk.sum(axis=0))

    def statistic(self) -> float:
        """Return the observed events in arm 1, less those expected."""
        return float(self.events[1].sum() - self.events.sum(axis=0) @ self._share_in_arm_1())

    def variance(self) -> float:
        """Return the hypergeometric variance, which holds for independent subjects with no weights."""
        share, events, size = self._share_in_arm_1(), self.events.sum(axis=0), self.at_risk.sum(axis=0)
        return float(
            events @ (share * (1 - share) * divide(size - events, np.where(size > 1.5, size - 1, 0)))
        )

    def residuals(self) -> Floats:
        """Return each subject's weighted score residual. They add up to the `statistic`."""
        share, hazard = self._share_in_arm_1(), divide(self.events.sum(axis=0), self.at_risk.sum(axis=0))

        def so_far(values: Floats) -> Floats:
            running = np.append(0.0, np.cumsum(values))
            return (running[1:] - running[self.first_of_stratum])[self.last]

        expected = self.arm * so_far(hazard) - so_far(hazard * share)
        return self.weight * (self.is_event * (self.arm - share[self.last]) - expected)

    def log_hazard_ratio(self) -> float:
        """Return Cox's estimate for arm 1 against arm 0, with Breslow's ties. It is NaN if it is infinite."""
        compared = (self.at_risk > 1e-9).all(axis=0)
        log_odds, events = (
            np.log(self.at_risk[1, compared] / self.at_risk[0, compared]),
            self.events[:, compared],
        )

        def score(log_ratio: float) -> float:
            return float(events[1].sum() - events.sum(axis=0) @ expit(log_odds + log_ratio))

        if not events.any(axis=1).all():
            return np.nan
        return float(brentq(score, -_LARGEST_LOG_RATIO, _LARGEST_LOG_RATIO))
