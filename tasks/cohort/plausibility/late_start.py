"""Looks for the sign that treatment began during follow-up, although it is analysed as if taken at baseline.

Whoever leaves before they could start counts as untreated. So the first to leave an arm, by an event or by
censoring, are almost all untreated.
"""

from collections.abc import Iterator

import numpy as np
from scipy import special

from ivsurv.estimators.arrays import Flags
from ivsurv.estimators.data.records import CENSORED, Records
from ivsurv.estimators.settings import Settings

from ..read.ledger import Entry, entry

# The first to leave must be treated under a third as often as those who leave later, and significantly
# under three quarters as often. Confounding and a treatment's real effect seldom do so much.
_SEEN_BELOW, _SIGNIFICANTLY_BELOW, _BY_CHANCE = 1 / 3, 3 / 4, 0.002
_FEWEST_EARLY = 10


def unrecorded_late_start(sample: Records, settings: Settings) -> Iterator[Entry]:
    """`sample` is a random sample of the cohort."""
    if not settings.binary_treatment or settings.has_start_times:
        return
    groups = {"Those": np.ones(len(sample), bool)}
    if settings.binary_instrument:
        is_encouraged = sample.instrument == 1
        groups = {"In the encouraged arm, those": is_encouraged, "In the control arm, those": ~is_encouraged}
    for whom, members in groups.items():
        if _first_to_leave_are_untreated(sample, members):
            yield entry("late_start", detail=whom)
            return


def _first_to_leave_are_untreated(sample: Records, members: Flags) -> bool:
    order = np.flatnonzero(members)[np.argsort(sample.time[members], kind="stable")]
    is_treated, is_censored = sample.received[order] == 1, sample.status[order] == CENSORED
    if len(order) < 4 * _FEWEST_EARLY:
        return False
    # Each exit is compared with those of its own kind in the first half of all, since a treatment that works
    # makes every event, early or late, less likely to be a treated subject's.
    expected, first_half = np.zeros(len(order)), np.arange(len(order)) < len(order) / 2
    for is_of_kind in (is_censored, ~is_censored):
        if (is_of_kind & first_half).any():
            expected[is_of_kind] = min(is_treated[is_of_kind & first_half].mean(), is_treated.mean())
    early = np.unique(np.geomspace(_FEWEST_EARLY, len(order) / 4, 20).astype(int))
    seen, usual = np.cumsum(is_treated)[early - 1], np.cumsum(expected)[early - 1]
    is_significant = special.pdtr(seen, _SIGNIFICANTLY_BELOW * usual) < _BY_CHANCE
    return bool((is_significant & (seen < _SEEN_BELOW * usual)).any())
