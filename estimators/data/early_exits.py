"""Looks for the sign that treatment began during follow-up, although it is analysed as if taken at baseline.

Whoever leaves before they could start counts as untreated. So among the encouraged, the first to leave, by an
event or by censoring, are almost all untreated.
"""

from collections.abc import Iterator

import numpy as np
from scipy import special

from ..notes import AnalysisWarning
from ..settings import Settings
from .records import CENSORED, Records

# The first to leave must be treated under a third as often as those who leave later, and significantly
# under three quarters as often. Confounding and a treatment's real effect seldom do so much.
_SEEN_BELOW, _SIGNIFICANTLY_BELOW, _BY_CHANCE = 1 / 3, 3 / 4, 0.005
_FEWEST_EARLY = 10


def unrecorded_late_start(sample: Records, settings: Settings) -> Iterator[AnalysisWarning]:
    """Warn if the earliest exits in a random `sample` of the cohort are nearly all untreated."""
    if not settings.binary_treatment:
        return
    is_encouraged = sample.instrument == 1 if settings.binary_instrument else np.ones(len(sample), bool)
    order = np.flatnonzero(is_encouraged)[np.argsort(sample.time[is_encouraged], kind="stable")]
    is_treated, is_censored = sample.treatment[order] == 1, sample.status[order] == CENSORED
    if len(order) < 4 * _FEWEST_EARLY:
        return
    # Each exit is compared with those of its own kind in the first half of all, since a treatment that works
    # makes every event, early or late, less likely to be a treated subject's.
    expected, first_half = np.zeros(len(order)), np.arange(len(order)) < len(order) / 2
    for is_of_kind in (is_censored, ~is_censored):
        if (is_of_kind & first_half).any():
            expected[is_of_kind] = min(is_treated[is_of_kind & first_half].mean(), is_treated.mean())
    early = np.unique(np.geomspace(_FEWEST_EARLY, len(order) / 4, 20).astype(int))
    seen, usual = np.cumsum(is_treated)[early - 1], np.cumsum(expected)[early - 1]
    is_significant = special.pdtr(seen, _SIGNIFICANTLY_BELOW * usual) < _BY_CHANCE
    if not (is_significant & (seen < _SEEN_BELOW * usual)).any():
        return
    whom = "Among the encouraged, those" if settings.binary_instrument else "Those"
    yield AnalysisWarning(
        "late_start",
        f"{whom} who leave follow-up first are almost all untreated. That happens when treatment begins "
        "during follow-up, since the treated must have stayed until they began. If it does, every estimate "
        "here is biased, and so is any intent-to-treat effect: name the column with the time of starting "
        "in `treatment_time`.",
    )
