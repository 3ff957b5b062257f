"""The plan of an analysis: everything that is decided from the whole cohort before any model is fitted."""

from dataclasses import dataclass, replace
from typing import NamedTuple

from .arrays import Floats
from .data.counts import CohortCounts
from .data.folds import GridAndFolds
from .data.follow_up import FollowUp, ScoredTimes, describe_follow_up
from .data.grid import Timeline
from .data.modifiers import Modifier
from .data.records import EVENT
from .data.sample import Sample, SampledRecords
from .designs.base import Design
from .designs.choice import choose_design, choose_modelled_effect
from .designs.weighting import WeightingDesign
from .diagnostics import NOT_REPORTED, DesignDiagnostics
from .learners.linear import FEW_COLUMNS
from .nuisance.model_plan import ModelPlan
from .nuisance.models import Nuisance
from .nuisance.specification import Specifier
from .quantities import Quantity
from .score.held_out import ScoringPlan
from .score.scorer import Components
from .settings import ESTIMATORS, Estimator, Settings


@dataclass(frozen=True)
class Plan:
    """Fitting needs only `models`, a subject's score only `scoring`, and inference adds `follow_up`."""

    settings: Settings
    design: Design
    models: ModelPlan
    scoring: ScoringPlan
    follow_up: FollowUp
    diagnostics: DesignDiagnostics

    @property
    def times(self) -> Floats:
        return self.scoring.time.times

    @property
    def durations(self) -> Floats:
        """The time from the start of the curves to each requested time."""
        return self.times - self.design.summary(self.settings)["origin"]

    @property
    def first_pass_spans_folds(self) -> bool:
        """A fold of a few clusters may lack an arm, so with clusters the weights are normalised overall."""
        settings = self.settings
        return self.design.first_pass_spans_folds or (settings.clustered and settings.pooling == "pooled")

    @property
    def leverage_power(self) -> int:
        """2 gives the jackknife's variance (CR3). Held-out residuals need only 1 (CR2)."""
        are_held_out = self.settings.folds_used > 1 and not self.models.layout.splits_clusters
        return 1 if are_held_out and isinstance(self.design, WeightingDesign) else 2

    def large_cluster(self, group: str) -> int:
        """Return the subjects above which a cluster may have a leverage of 1% in a group."""
        sizes, odds = self.follow_up.subgroup_sizes, self.design.allocation_odds
        subjects = (sizes[group]["subjects"] or 0) if group in sizes else self.settings.grouping.subjects
        return int(round(subjects / (1 + max(odds, 1 / odds))) // 100)

    def with_findings(self, found: DesignDiagnostics) -> "Plan":
        """Add what the design's own check of the cohort found."""
        scoring = replace(self.scoring, compares_pairs=bool(found.get("compares_pairs")))
        return replace(self, scoring=scoring, diagnostics=self.diagnostics | found)

    def quantities(self, estimator: Estimator, group: str = "all") -> list[Quantity]:
        return self.design.for_estimator(estimator).quantities(self.settings.competing, group)

    def components(self, estimator: Estimator) -> Components:
        return Components.of(self.quantities(estimator))


@dataclass(frozen=True)
class Extremes:
    """The extreme values in the whole cohort."""

    last_time: float
    last_event: float
    instrument: tuple[float, float]


class Counted(NamedTuple):
    """The cohort on one time scale. The scale of the results is time since entry, unless entry is delayed."""

    timeline: Timeline
    counts: CohortCounts


def make_plan(
    sampled: SampledRecords,
    sample: Sample,
    since_entry: Counted,
    on_time_scale: Counted,
    layout: GridAndFolds,
    extremes: Extremes,
    settings: Settings,
) -> tuple[Plan, list[str]]:
    """Return the plan, and a message for each reason why the design cannot analyse this cohort."""
    uniform = sampled.uniform_subsample
    (timeline, counts), reported = since_entry, on_time_scale.timeline
    follow_up = describe_follow_up(on_time_scale.counts, reported, extremes.last_event, settings)
    if settings.delayed_entry:
        last_interval = len(timeline.grid) - 1
        # No requested time is a time since entry, so each is scored as time 0, which asks nothing of a model.
        scored = replace(
            ScoredTimes.of(counts, timeline, last_interval),
            times=reported.times,
            intervals=0 * reported.intervals,
        )
    else:
        last_interval = follow_up.last_interval
        scored = ScoredTimes.of(counts, timeline, last_interval)
    if settings.models_the_effect:
        design = choose_modelled_effect(settings, counts, uniform, reported, follow_up.last_interval, scored)
    else:
        design = choose_design(settings, counts, uniform, extremes.instrument)
    specify = Specifier(sample, uniform, counts, timeline, layout, last_interval, settings)
    models, exits = _plan_models(design, specify), counts.weighted_exits
    numeric_modifiers = [
        index for index in settings.modifier_variables if not settings.variables[index].levels
    ]
    scoring = ScoringPlan(
        settings=settings,
        nuisances=models.nuisances,
        time=scored,
        share_observed=float(exits[EVENT].sum() / exits.sum()),
        modifiers=[
            Modifier.of(index, uniform.covariates[index], settings.min_cell) for index in numeric_modifiers
        ],
    )
    plan = Plan(settings, design, models, scoring, follow_up, NOT_REPORTED | design.diagnostics(specify))
    return plan, list(design.problems(specify))


def _plan_models(design: Design, specify: Specifier) -> ModelPlan:
    settings = specify.settings
    nuisances: dict[str, Nuisance] = {}
    weights: dict[str, list[str]] = {}
    weights_of_outcome: dict[str, list[str]] = {}
    for estimator in settings.all_estimators:
        own = design.for_estimator(estimator)
        nuisances.update(own.nuisances(estimator, specify))
        if estimator.uses_weighting:
            weights[estimator.name] = list(dict(own.weight_models(estimator, specify)))
            weights_of_outcome |= dict.fromkeys(
                dict(own.outcome_models(estimator, specify)), weights[estimator.name]
            )
    selects_covariates = any(
        each.learner.is_boosted and len(each.features.columns) > FEW_COLUMNS for each in nuisances.values()
    )
    return ModelPlan(
        settings=settings,
        layout=specify.layout,
        nuisances=nuisances,
        screening=dict(design.nuisances(ESTIMATORS["if-hazard"], specify)) if selects_covariates else {},
        weights=[name for name in nuisances if any(name in own for own in weights.values())],
        main_weights=weights.get(settings.main_estimator.name, []),
        weights_of_outcome=weights_of_outcome,
        is_sampled=specify.sample.rates.censored < 1,
        instrument_information=specify.instrument_information,
    )
