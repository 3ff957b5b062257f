"""The score of docs/method.md, written plainly for one subject.

The other modules of this package compute the same numbers for many subjects and times at once, and
tests/estimators/score/test_twin.py holds them to these functions. Every array has an entry for each interval
of the time grid, and every result has an entry for the end t of each interval.
"""

from collections.abc import Callable

import numpy as np

from ..arrays import Floats


def survival_pseudo_outcome(event: Floats, at_risk: Floats, hazard: Floats, uncensored: Floats) -> Floats:
    """Return D(t) under ignorable censoring: the augmented IPCW pseudo-outcome for 1{T > t}.

    `event` is dN[k], `at_risk` is J[k], `hazard` is h[k], and `uncensored` is G[k - 1].
    """
    survival = np.cumprod(1 - hazard)
    martingale = event - at_risk * hazard
    return survival * (1 - np.cumsum(martingale / (survival * uncensored)))


def incidence_pseudo_outcome(
    event: Floats, any_event: Floats, at_risk: Floats, hazard: Floats, any_hazard: Floats, uncensored: Floats
) -> Floats:
    """Return D(t) under competing risks: the pseudo-outcome for having had the event of interest by t.

    `event` and `hazard` are of the event of interest, and `any_event` and `any_hazard` are of all causes.
    """
    survival = np.cumprod(1 - any_hazard)
    incidence = np.cumsum(np.append(1.0, survival[:-1]) * hazard)
    martingale, any_martingale = event - at_risk * hazard, any_event - at_risk * any_hazard
    corrections = [
        ((martingale - any_martingale * (at_t - incidence) / survival) / uncensored)[: t + 1].sum()
        for t, at_t in enumerate(incidence)
    ]
    return incidence + corrections


def nonignorable_pseudo_outcome(is_observed: bool, survives: Floats, mu: Floats, omega: float) -> Floats:
    """Return D(t) under nonignorable censoring. `is_observed` is R, and `survives` is 1{T > t}."""
    return mu + (survives - mu) / omega if is_observed else mu


def numerator(
    pseudo_outcome: Floats, m: Callable[[float], Floats], up: float, down: float, z: float, w: float
) -> Floats:
    """Return N(t), whose mean is the instrument's effect on the outcome.

    `m` is the outcome regression as a function of the instrument, `z` is the subject's own instrument, and
    `w` is the instrument weight.
    """
    return m(up) - m(down) + w * (pseudo_outcome - m(z))


def denominator(a: float, pi: Callable[[float], float], up: float, down: float, z: float, w: float) -> float:
    """Return Q, whose mean is the share of compliers. `a` is the treatment, and `pi` its probability."""
    return pi(up) - pi(down) + w * (a - pi(z))
