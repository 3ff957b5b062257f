"""The stage that makes the plan. One pass over the cohort draws the training sample, and another counts."""

from dataclasses import dataclass
from typing import get_args

import dask.dataframe as dd
from dask.delayed import Delayed

from ivsurv.estimators.arrays import total
from ivsurv.estimators.data.counts import CohortCounts, count_cohort
from ivsurv.estimators.data.delayed_entry import count_with_entries, delayed_timeline
from ivsurv.estimators.data.folds import GridAndFolds
from ivsurv.estimators.data.grid import Timeline, make_timeline
from ivsurv.estimators.data.sample import Sample, SampledRecords, SamplingRates
from ivsurv.estimators.designs.base import Findings
from ivsurv.estimators.designs.estimator_choice import estimator_problems, left_out, with_chosen_estimators
from ivsurv.estimators.inference.overlap import overlap_from_counts
from ivsurv.estimators.notes import AnalysisWarning
from ivsurv.estimators.nuisance.correction_trees import FEWEST_SUBJECTS
from ivsurv.estimators.options.method import MethodOptions, ModelRole
from ivsurv.estimators.plan import Counted, Extremes, Plan, make_plan
from ivsurv.estimators.settings import Settings, main_estimator

from ..cohort.plausibility.search import doubts_from_sample
from ..cohort.plausibility.verdict import is_accepted, settle
from ..cohort.prepared import PreparedCohort
from ..cohort.read.columns import normalised
from ..cohort.read.ledger import Entry
from ..options import Options
from ..runtime.graph import constant, defer, for_each_partition, sum_over, tree_reduce
from ..runtime.runner import Runner
from .memory import check_memory
from .partitions import ShufflePlan, as_records
from .refusals import modifier_problems, refuse, size_problems


@dataclass(frozen=True)
class Planned:
    plan: Plan
    shuffle: ShufflePlan
    warnings: list[AnalysisWarning]
    doubts: list[Entry]  # that the sample raised, and the user has accepted
    frame: dd.DataFrame  # the cohort, after any shuffle
    # The rest are tasks, whose results stay on the workers.
    shared_plan: Delayed
    sample: Delayed  # the training `Sample`
    correction_sample: Delayed  # the same, unless `training_rows` makes that too small for the corrections


def plan_analysis(cohort: PreparedCohort, options: Options, runner: Runner) -> Planned:
    """Decide all that can be decided before a model is fitted, or refuse the analysis."""
    settings, description = settings_from(options, cohort), cohort.description
    refuse(size_problems(settings))
    check_memory(settings, max(cohort.sizes), runner.capacity())
    follow_up, instrument = description["follow_up"], description["instrument_range"]
    extremes = Extremes(follow_up["max"], follow_up["last_event"], (instrument["min"], instrument["max"]))
    # One task holds the settings, so that 100,000 levels do not travel with every partition's task.
    (asked_for,) = runner.persist([constant(settings)])
    records = as_records(cohort.frame, asked_for)

    # The sample gives the estimators, the time grid and the folds.
    sampled = _draw_sample(records, cohort, settings.training_rows)
    shared_settings = defer(_with_estimators, sampled, asked_for, _for_compliers_only(options))
    timeline = defer(_timeline, sampled, extremes, shared_settings)
    layout = defer(GridAndFolds.of, sampled.records, timeline.grid, shared_settings)
    sampled, shared_settings, timeline, layout = runner.persist([sampled, shared_settings, timeline, layout])

    # The counts on that grid give the design and the models.
    counts = sum_over(records, count_cohort, layout, shared_settings)
    since_entry = on_time_scale = defer(Counted, timeline, counts)
    if settings.delayed_entry:
        scale = defer(delayed_timeline, sampled.uniform_subsample, shared_settings)
        on_time_scale = defer(
            Counted, scale, sum_over(records, count_with_entries, layout, scale, shared_settings)
        )
    sample = defer(Sample.of, sampled, layout)
    proposed = defer(
        make_plan, sampled, sample, since_entry, on_time_scale, layout, extremes, shared_settings
    )
    sample, shared_plan, counts = runner.persist([sample, defer(_unless_refused, proposed), counts])
    plan, warnings, doubts = runner.compute(
        [
            shared_plan,
            defer(_warnings, shared_plan, sampled, counts, asked_for),
            defer(doubts_from_sample, sampled, shared_plan, options.for_workers()),
        ]
    )

    # Strata are checked once each one's subjects have been brought together.
    shuffle = ShufflePlan.of(plan, cohort.frame.npartitions, options.partition_rows)
    frame = shuffle.apply(cohort.frame, runner)
    findings = _check_cohort(as_records(frame, shared_settings), plan, shuffle, runner)
    warnings += findings.warnings
    refuse(warning.text for warning in warnings if warning.fatal)
    doubts = settle(doubts, options.accept)

    plan = plan.with_findings(findings.diagnostics)
    (shared_plan,) = runner.persist([defer(Plan.with_findings, shared_plan, findings.diagnostics)])
    correction_sample = sample
    if settings.training_rows < min(cohort.subjects, FEWEST_SUBJECTS):
        correction_sample = defer(Sample.of, _draw_sample(records, cohort, FEWEST_SUBJECTS), layout)
    return Planned(plan, shuffle, warnings, doubts, frame, shared_plan, sample, correction_sample)


def settings_from(options: Options, cohort: PreparedCohort) -> Settings:
    """Join the method's options to what the cohort has shown."""
    index_of = {covariate.name: index for index, covariate in enumerate(cohort.covariates)}
    strata = set(map(normalised, (*options.strata, *cohort.compared_within)))
    return Settings.model_construct(
        **{name: getattr(options, name) for name in MethodOptions.model_fields},
        variables=cohort.covariates,
        adjusts_for={
            role: tuple(index_of[name] for name in options.covariates_of(role))
            for role in get_args(ModelRole)
        },
        by_variable=None if options.by is None else index_of[options.by],
        modifier_variables=tuple(dict.fromkeys(index_of[name] for name in options.modifiers)),
        stratum_variables=tuple(index for name, index in index_of.items() if normalised(name) in strata),
        competing=options.has_competing_events,
        grouping=cohort.grouping,
        may_start_late=is_accepted("late_start", None, options.accept),
        has_start_times=options.treatment_time is not None,
        has_stop_times=options.stop_time is not None,
        delayed_entry=options.has_delayed_entry,
    )


def _for_compliers_only(options: Options) -> list[str]:
    """Return why these options cannot be honoured, should the run need a model of the effect."""
    problems = ["`scores` is not supported by `structural-hazard` or `rpsft`."] if options.scores else []
    if options.planned_events and not main_estimator(options.estimators).effect_model:
        problems.append(
            "The instrument changes when subjects start, which needs `structural-hazard`. Repeated looks "
            "need "
            'one estimator throughout, so start a new series with `estimators = ["structural-hazard"]`.'
        )
    return problems


def _with_estimators(sampled: SampledRecords, settings: Settings, if_modelled: list[str]) -> Settings:
    chosen = with_chosen_estimators(sampled.uniform_subsample, settings)
    refuse(
        [
            *estimator_problems(sampled.uniform_subsample, chosen),
            *(if_modelled if chosen.models_the_effect else ()),
        ]
    )
    return chosen


def _draw_sample(records: dd.DataFrame, cohort: PreparedCohort, most: int) -> Delayed:
    rates = SamplingRates.of(cohort.subjects, cohort.subjects - cohort.description["censored"], most)
    return defer(SampledRecords.join, for_each_partition(records, rates.sample), rates, most)


def _timeline(sampled: SampledRecords, extremes: Extremes, settings: Settings) -> Timeline:
    refuse(modifier_problems(sampled.uniform_subsample, settings))
    return make_timeline(sampled.uniform_subsample.time, sampled.records, extremes.last_time, settings)


def _unless_refused(proposed: tuple[Plan, list[str]]) -> Plan:
    plan, problems = proposed
    refuse(problems)
    return plan


def _warnings(
    plan: Plan, sampled: SampledRecords, counts: CohortCounts, asked_for: Settings
) -> list[AnalysisWarning]:
    uniform = sampled.uniform_subsample
    return [
        *left_out(uniform, asked_for),
        *overlap_from_counts(uniform, counts, plan),
        *plan.design.warnings_from_sample(uniform, plan.settings),
    ]


def _check_cohort(records: dd.DataFrame, plan: Plan, shuffle: ShufflePlan, runner: Runner) -> Findings:
    check = plan.design.for_estimator(plan.settings.main_estimator).cohort_check()
    if check is None:
        return Findings([], {})
    tables = for_each_partition(records, check.tabulate)
    if not shuffle.has_whole_strata:
        tables = [tree_reduce(total, tables)]
    (summary,) = runner.compute([tree_reduce(total, [defer(check.summarise, table) for table in tables])])
    return check.report(summary, plan.settings)
