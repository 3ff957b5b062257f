"""Who is at risk when. Every risk set, in a model or in a life table, is counted here.

A subject is at risk from the interval of entry to the interval of exit, both included. In an interval, events
come before censorings. The last axis of every array of counts is the intervals.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..arrays import Flags, Floats, Ints, divide
from .records import CENSORED, EVENT
from .subjects import Exits, Spells


def at_risk(exits: Floats, entries: Floats | None = None) -> Floats:
    """Return the number at risk in each interval. With no `entries`, everybody enters in the first.

    `entries` has one more interval than `exits`, for those who enter after the last.
    """
    yet_to_leave = _sum_from_end(exits)
    return yet_to_leave if entries is None else yet_to_leave - _sum_from_end(entries)[..., 1:]


def _sum_from_end(values: Floats) -> Floats:
    return np.cumsum(values[..., ::-1], axis=-1)[..., ::-1]


@dataclass(frozen=True)
class Cause:
    """The cause of exit that a hazard describes: the event, a competing event or censoring."""

    status: int
    # The outcome model of the estimator `if` is fitted only to those whose event was seen.
    among_observed: bool = False
    spells: Spells = "whole"  # the follow-up whose exits have the `status`

    def is_eligible(self, exits: Exits) -> Flags:
        """Flag those who are ever in this hazard's risk set."""
        return exits.status == EVENT if self.among_observed else np.ones(len(exits.status), bool)

    def last_at_risk(self, exits: Exits) -> Ints:
        """Return the last interval at risk. Whoever has an event in an interval cannot be censored in it."""
        if self.status == CENSORED:
            return np.where(exits.status == CENSORED, exits.interval, exits.interval - 1)
        return exits.interval

    def life_table(self, exits: Floats) -> tuple[Floats, Floats]:
        """From statuses x intervals, return the exits by this cause and the number at risk, by interval."""
        cases = exits[..., self.status, :]
        if self.among_observed:
            return cases, at_risk(cases)
        by_any_cause = exits.sum(axis=-2)
        entering = at_risk(by_any_cause)
        if self.status == CENSORED:
            return cases, entering - (by_any_cause - cases)
        return cases, entering

    def spared(self, exits: Floats) -> Floats:
        """Return by interval the share at risk, had there been no exits by this cause."""
        cases, risk_set = self.life_table(exits)
        surviving = np.cumprod(np.append(1.0, 1 - divide(cases, risk_set)[:-1]))
        return divide(risk_set, surviving * (cases if self.among_observed else exits).sum())


class KaplanMeier(NamedTuple):
    survival: Floats  # after each interval
    uncensored: Floats  # the probability of being uncensored on entering each interval


def kaplan_meier(events: Floats, censorings: Floats) -> KaplanMeier:
    """Estimate both curves from counts whose last axis is the intervals."""
    entering = at_risk(events + censorings)
    survival = np.cumprod(1 - divide(events, entering), axis=-1)
    uncensored_after = np.cumprod(1 - divide(censorings, entering - events), axis=-1)
    uncensored = np.concatenate([np.ones_like(survival[..., :1]), uncensored_after[..., :-1]], axis=-1)
    return KaplanMeier(survival, uncensored)


def aalen_johansen(of_interest: Floats, events: Floats, censorings: Floats) -> Floats:
    """Return the cumulative incidence of the events `of_interest`, which are among the `events`."""
    survival = kaplan_meier(events, censorings).survival
    entering = np.concatenate([np.ones_like(survival[..., :1]), survival[..., :-1]], axis=-1)
    return np.cumsum(entering * divide(of_interest, at_risk(events + censorings)), axis=-1)
