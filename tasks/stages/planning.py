"""The stage that makes the plan: one pass draws the training sample, and another counts."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, get_args

import dask.dataframe as dd
from dask.delayed import Delayed

from ivsurv.estimators.arrays import total
from ivsurv.estimators.data.counts import CohortCounts, count_cohort
from ivsurv.estimators.data.folds import GridAndFolds
from ivsurv.estimators.data.grid import Timeline, make_timeline
from ivsurv.estimators.data.sample import Sample, SampledRecords, SamplingRates
from ivsurv.estimators.designs.base import Findings
from ivsurv.estimators.diagnostics import DesignDiagnostics
from ivsurv.estimators.inference.overlap import overlap_from_counts
from ivsurv.estimators.notes import AnalysisWarning
from ivsurv.estimators.nuisance.correction_trees import FEWEST_SUBJECTS
from ivsurv.estimators.options.method import MethodOptions, Role
from ivsurv.estimators.plan import Extremes, Plan, make_plan
from ivsurv.estimators.settings import Settings

from ..cohort.plausibility.findings import doubts_from_sample
from ..cohort.plausibility.verdict import is_accepted, settle
from ..cohort.prepared import PreparedCohort
from ..cohort.read.layout import normalised
from ..cohort.read.ledger import Entry
from ..options import Options
from ..runtime.graph import defer, identity, tree_reduce
from ..runtime.persistence import persist_and_wait, wait
from ..runtime.runner import Runner
from .memory import check_memory
from .partitions import ShufflePlan, records_by_partition
from .refusals import modifier_problems, refuse, size_problems


@dataclass(frozen=True)
class Planned:
    plan: Plan
    shuffle: ShufflePlan
    warnings: list[AnalysisWarning]
    doubts: list[Entry]  # that the sample raised, and the user has accepted
    diagnostics: DesignDiagnostics
    # The rest are tasks, whose results stay on the workers.
    remote_plan: Delayed
    sample: Delayed  # the training `Sample`
    correction_sample: Delayed  # the same, unless `training_rows` makes that too small for the corrections
    frame: dd.DataFrame  # the cohort, after any shuffle
    records: list[Delayed]  # of each of its partitions


class _Axes(NamedTuple):
    timeline: Timeline
    layout: GridAndFolds


class _Decisions(NamedTuple):
    plan: Plan
    warnings: list[AnalysisWarning]


def plan_analysis(cohort: PreparedCohort, options: Options, runner: Runner) -> Planned:
    """Decide all that can be decided before a model is fitted, or refuse the analysis."""
    settings, description = settings_from(options, cohort), cohort.description
    refuse(size_problems(settings))
    check_memory(settings, max(cohort.sizes), *runner.capacity())
    follow_up, instrument = description["follow_up"], description["instrument_range"]
    extremes = Extremes(follow_up["max"], follow_up["last_event"], (instrument["min"], instrument["max"]))
    # One task holds the settings, so that 100,000 levels do not travel with every partition's task.
    remote_settings = persist_and_wait(defer(identity, settings), runner)
    records = records_by_partition(cohort.frame, remote_settings)

    sampled = _sampled(records, cohort, settings.training_rows)
    axes = defer(_choose_axes, sampled, extremes, remote_settings)
    sampled, timeline, layout = runner.persist(
        [sampled, defer(getattr, axes, "timeline"), defer(getattr, axes, "layout")]
    )
    wait(layout, runner)

    counts = tree_reduce(
        total, [defer(count_cohort, partition, layout, remote_settings) for partition in records]
    )
    sample = defer(Sample.of, sampled, layout)
    proposed = defer(make_plan, sampled, sample, counts, timeline, layout, extremes, remote_settings)
    decisions = defer(_check_plan, proposed, sampled, counts)
    sample, remote_plan, remote_warnings = runner.persist(
        [sample, defer(getattr, decisions, "plan"), defer(getattr, decisions, "warnings")]
    )
    doubting = defer(doubts_from_sample, sampled, remote_plan, options.instrument, options.strata)
    plan, warnings, doubts = runner.compute([remote_plan, remote_warnings, doubting])

    correction_sample = sample
    if settings.training_rows < min(cohort.subjects, FEWEST_SUBJECTS):
        correction_sample = defer(Sample.of, _sampled(records, cohort, FEWEST_SUBJECTS), layout)

    shuffle = ShufflePlan.of(plan, len(records), options.partition_rows)
    frame = shuffle.apply(cohort.frame)
    if shuffle.column:
        records = records_by_partition(frame, remote_settings)
    findings = _run_cohort_check(records, plan, shuffle, runner)
    warnings += findings.warnings
    refuse(warning.text for warning in warnings if warning.fatal)
    doubts = settle(doubts, options.accept)
    remote_plan = persist_and_wait(defer(Plan.with_findings, remote_plan, findings.diagnostics), runner)
    plan = plan.with_findings(findings.diagnostics)
    return Planned(
        plan,
        shuffle,
        warnings,
        doubts,
        plan.diagnostics,
        remote_plan,
        sample,
        correction_sample,
        frame,
        records,
    )


def settings_from(options: Options, cohort: PreparedCohort) -> Settings:
    """Join the method's options to what the cohort has shown."""
    index_of = {covariate.name: index for index, covariate in enumerate(cohort.covariates)}
    strata = set(map(normalised, (*options.strata, *cohort.compared_within)))
    return Settings.model_construct(
        **{name: getattr(options, name) for name in MethodOptions.model_fields},
        variables=cohort.covariates,
        adjusts_for={
            role: tuple(index_of[name] for name in options.covariates_of(role)) for role in get_args(Role)
        },
        by_variable=None if options.by is None else index_of[options.by],
        modifier_variables=tuple(dict.fromkeys(index_of[name] for name in options.modifiers)),
        stratum_variables=tuple(index for name, index in index_of.items() if normalised(name) in strata),
        competing=options.has_competing_events,
        grouping=cohort.grouping,
        may_start_late=is_accepted("late_start", None, options.accept),
    )


def _sampled(records: Sequence[Delayed], cohort: PreparedCohort, most: int) -> Delayed:
    rates = SamplingRates.of(cohort.subjects, cohort.subjects - cohort.description["censored"], most)
    parts = [defer(SamplingRates.sample, rates, partition) for partition in records]
    return defer(SampledRecords.join, parts, rates, most)


def _choose_axes(sampled: SampledRecords, extremes: Extremes, settings: Settings) -> _Axes:
    uniform = sampled.uniform_subsample
    refuse(modifier_problems(uniform, settings))
    timeline = make_timeline(uniform.time, sampled.records, extremes.last_time, settings)
    return _Axes(timeline, GridAndFolds.of(sampled.records, timeline.grid, settings))


def _check_plan(
    proposed: tuple[Plan, list[str]], sampled: SampledRecords, counts: CohortCounts
) -> _Decisions:
    plan, problems = proposed
    refuse(problems)
    uniform = sampled.uniform_subsample
    warnings = [
        *overlap_from_counts(uniform, counts, plan),
        *plan.design.warnings_from_sample(uniform, plan.settings),
    ]
    return _Decisions(plan, warnings)


def _run_cohort_check(
    records: Sequence[Delayed], plan: Plan, shuffle: ShufflePlan, runner: Runner
) -> Findings:
    check = plan.design.for_estimator(plan.settings.main_estimator).cohort_check()
    if check is None:
        return Findings([], {})
    tables = [defer(check.tabulate, partition) for partition in records]
    if not shuffle.has_whole_strata:
        tables = [tree_reduce(total, tables)]
    (summary,) = runner.compute([tree_reduce(total, [defer(check.summarise, table) for table in tables])])
    return check.report(summary, plan.settings)
