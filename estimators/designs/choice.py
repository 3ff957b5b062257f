"""Chooses the design that the options ask for."""

from ..data.counts import CohortCounts
from ..nuisance.density_ratio import Shift
from ..settings import Settings
from .base import Design
from .binary import BinaryInstrument
from .shifted import ShiftedInstrument
from .within_strata import WithinStrata


def choose_design(settings: Settings, counts: CohortCounts, instrument_range: tuple[float, float]) -> Design:
    """Return the design. `instrument_range` is the lowest and the highest value in the cohort."""
    if settings.shift:
        shift = Shift(settings.shift, *(settings.instrument_range or instrument_range))
        return ShiftedInstrument(shift, instrument_range, counts.compliance_table)
    binary = BinaryInstrument(counts.compliance_table)
    return WithinStrata(binary) if settings.grouping.strata else binary
