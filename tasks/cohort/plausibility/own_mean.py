"""An instrument that is the mean treatment of a provider's subjects, with each subject's own left in."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from ivsurv.estimators.data.records import Records
from ivsurv.estimators.settings import Settings

from ..read.ledger import Entry, entry

# The groups' means must lie so much closer to a line than chance would put them, and significantly so.
_SHARE_OF_CHANCE, _BY_CHANCE = 0.1, 1e-4


def own_mean_instrument(sample: Records, settings: Settings, name: str) -> Iterator[Entry]:
    """Group the subjects by the instrument. On any scale, such a mean fits their treatment without error."""
    if settings.binary_instrument or settings.instrument_type == "category":
        return
    values, group, sizes = np.unique(sample.instrument, return_inverse=True, return_counts=True)
    if not 2 < len(values) < len(sample):
        return
    instrument, treatment = (each - each.mean() for each in (sample.instrument, sample.received))
    residuals = treatment - instrument * (instrument @ treatment) / (instrument @ instrument)
    between, freedom = np.sum(np.bincount(group, residuals) ** 2 / sizes), len(values) - 2
    if between < _SHARE_OF_CHANCE * freedom * residuals.var() and (
        special.chdtr(freedom, between / residuals.var()) < _BY_CHANCE
    ):
        yield entry("own_mean_instrument", name)
