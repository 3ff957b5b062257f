"""The records that make up the statistical part of `Result.diagnostics`. The manual describes each key.

They hold only the types of JSON. A number is None where it is not finite, or where `min_cell` withholds it.
"""

from typing import Literal, NotRequired, TypedDict

Number = float | None
Numbers = list[Number]
DesignName = Literal["binary", "shifted", "late start", "partially linear", "modelled effect"]


class DesignSummary(TypedDict):
    name: DesignName
    competing: bool  # whether there are competing events
    censoring_given: list[str]  # what the model of censoring sees besides the covariates
    origin: float  # the time at which the curves start, which is 0 without delayed entry
    changes_timing: bool  # whether the data called for a model of the effect


class InstrumentStrength(TypedDict):
    complier_share: Number  # None in a design that has no such share
    first_stage: Number
    se: Number
    f_statistic: Number
    is_weak: bool


class ByArm(TypedDict):
    time: list[float]
    by_arm: list[Numbers]  # The control arm comes first.


class ArmCurves(ByArm):
    is_step: bool  # whether every event is at one of the times, so that the curves are level between them


class OnTreatment(ByArm):
    """The share on treatment among those at risk, or their mean dose."""

    mean: float  # the share who are ever treated, or the mean dose while on it


class PsiSearch(TypedDict):
    """The log-rank statistic of `rpsft` at each value of psi."""

    psi: list[float]
    statistic: Numbers
    roots: int


class AtRisk(ByArm):
    at_start: Numbers


class Weights(TypedDict):
    relative_floor: Number
    instrument_bounded: int | None
    censoring_bounded: int | None
    effective_subjects: Number
    unseen_share: list[float]
    followed_histogram: list[float]


class NuisanceFit(TypedDict):
    learner: str
    blocks: int
    left_out_of_trees: list[str]
    observed: Number
    expected: Number
    gain_per_1000: Number
    trees: int | None
    correction_trees: int
    training_rows: int | None
    training_share: Number


class Limits(TypedDict):
    estimate: Numbers
    lower: Numbers
    upper: Numbers


class DirectEffectSensitivity(Limits):
    estimator: str
    time: float
    direct_effect: list[float]


class DoseWeights(Limits):
    dose: list[float]
    se: Numbers


class DropoutInOneArm(Limits):
    tipping_point: Number


class DropoutSensitivity(TypedDict):
    estimator: str
    time: float
    hazard_factor: list[float]
    arms: dict[str, DropoutInOneArm]


class SubgroupSize(TypedDict):
    subjects: int | None
    events: int | None


class OneArmStrata(TypedDict):
    strata: int | None
    subjects: int | None


class ShiftRange(TypedDict):
    size: float
    lowest: Number
    highest: Number


class DesignDiagnostics(TypedDict):
    """What only some designs report. In a result, the keys that its design does not report are None."""

    arms: NotRequired[ArmCurves | None]
    one_arm_strata: NotRequired[OneArmStrata | None]
    compares_pairs: NotRequired[bool | None]
    shift: NotRequired[ShiftRange | None]
    on_treatment: NotRequired[OnTreatment | None]


NOT_REPORTED: DesignDiagnostics = {
    "arms": None,
    "one_arm_strata": None,
    "compares_pairs": None,
    "shift": None,
    "on_treatment": None,
}


class EachInstrument(TypedDict):
    """Each list has an entry for each instrument."""

    name: list[str]
    subjects: list[int]  # who have a value of it
    mean: Numbers
    weight: Numbers  # that was given, or else that the whole cohort gives
    # The effects of one unit of it, on the treatment and at the headline time on the outcome.
    on_treatment: Numbers
    on_treatment_se: Numbers
    on_outcome: Numbers
    on_outcome_se: Numbers
    # The effect of the treatment if this instrument is left out of the score.
    without: Numbers
    without_se: Numbers


class Instruments(TypedDict):
    disagree: bool
    variance_explained: Number  # by the score, as a share of what the covariates leave of the treatment's
    mean_f_statistic: Number
    each: EachInstrument | None  # None with `min_cell`


class BootstrapSummary(TypedDict):
    replicates: int
    failed: int
    reasons: dict[str, int]


class StatisticalDiagnostics(TypedDict):
    lead_time: Number
    instrument_strength: dict[str, InstrumentStrength]  # by group
    at_risk: AtRisk
    probability_edges: list[float]
    overlap: dict[str, list[list[float]]]  # by model, a histogram of the propensity in each arm
    weights: dict[str, Weights]  # by estimator
    nuisances: dict[str, NuisanceFit]
    dose_weights: DoseWeights | None
    sensitivity: DirectEffectSensitivity | None
    dropout: DropoutSensitivity | None
    psi_search: PsiSearch | None
    instruments: Instruments | None
    subgroups: dict[str, list[str]]
    subgroup_sizes: dict[str, SubgroupSize]
    grid_intervals: int | None
    folds: int
