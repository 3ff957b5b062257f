"""Chooses the design that the options ask for."""

import math

from ..arrays import Floats, divide
from ..data.columns import standardising
from ..data.counts import CohortCounts
from ..data.doses import DoseGrid
from ..data.follow_up import ScoredTimes
from ..data.grid import Timeline
from ..data.records import EVENT, Records
from ..nuisance.density_ratio import Shift
from ..settings import Settings
from .base import Design
from .binary import BinaryInstrument
from .effect_setup import modelled_effect
from .late_start import LateStart
from .partially_linear import Dose, PartiallyLinear
from .shifted import ShiftedInstrument
from .within_strata import WithinStrata


def _for_noise_in_preferences(sample: Records, settings: Settings) -> float:
    """Return the factor by which a standard error grows if the instrument has the variance of one more mean.

    If a few providers happen to treat alike, all that is left of the instrument is the subject's own
    treatment, which was taken out of it. The scores would then show a confounded effect with little variance.
    """
    noise = sample.received.var() / settings.grouping.subjects
    return math.sqrt(1 + float(divide(noise, sample.instrument.var())))


def _partially_linear(settings: Settings, table: Floats, sample: Records) -> PartiallyLinear:
    dose, doses = None, sample.received
    if settings.treatment_step:
        dose = Dose(settings.treatment_step, standardising(doses), DoseGrid.of(doses, settings.min_cell))
    standardise = None if settings.binary_instrument else standardising(sample.instrument)
    is_provider = settings.instrument_type == "category"
    inflation = _for_noise_in_preferences(sample, settings) if is_provider else 1.0
    return PartiallyLinear(table, standardise, dose, is_provider, bool(settings.grouping.strata), inflation)


def choose_modelled_effect(
    settings: Settings,
    counts: CohortCounts,
    sample: Records,
    timeline: Timeline,
    last_interval: int,
    scored: ScoredTimes,
) -> Design:
    """Return the design of the estimators that model the effect."""
    arms: Design | None = None
    if settings.binary_instrument and not settings.delayed_entry:
        binary = BinaryInstrument(counts.compliance_table)
        arms = WithinStrata(binary) if settings.grouping.strata else binary
    instrument = _partially_linear(settings, counts.compliance_table, sample)
    return modelled_effect(instrument, arms, sample, timeline, last_interval, scored, settings)


def choose_design(
    settings: Settings, counts: CohortCounts, sample: Records, instrument_range: tuple[float, float]
) -> Design:
    """Return the design. `instrument_range` is the lowest and the highest value in the cohort."""
    table, is_stratified = counts.compliance_table, bool(settings.grouping.strata)
    if settings.shift:
        shift = Shift(settings.shift, *(settings.instrument_range or instrument_range))
        return ShiftedInstrument(shift, instrument_range, table)
    if settings.treatment_step or settings.instrument_type:
        return _partially_linear(settings, table, sample)
    shares = divide(counts.arm_weights[:, 1], counts.arm_weights.sum(axis=1)).tolist()
    binary = BinaryInstrument(table, subgroup_allocation=dict(zip(settings.groups, shares, strict=True)))
    if counts.until_start:
        binary = LateStart(table, starters=counts.until_start.subjects[0, :, :, EVENT].sum(axis=(1, 2)))
    return WithinStrata(binary) if is_stratified else binary
