"""The stage between validation and fitting: one pass to draw the sample, one to count, and then the plan."""

from collections.abc import Iterable
from dataclasses import dataclass
from operator import getitem
from typing import Any, get_args

from dask.delayed import Delayed

from ivsurv.estimators.arrays import total
from ivsurv.estimators.data.census import Census, arms_by_stratum, in_one_arm, take_census
from ivsurv.estimators.data.grid import Timeline, make_timeline
from ivsurv.estimators.data.sample import Drawn, Rates, Sample
from ivsurv.estimators.data.subjects import Placement
from ivsurv.estimators.inference.arms import arms_curves
from ivsurv.estimators.inference.overlap import one_arm_strata, overlap_from_counts
from ivsurv.estimators.notes import Caveat
from ivsurv.estimators.nuisance.corrections import in_order_of_key, searched_rates
from ivsurv.estimators.nuisance.plan import Extremes, Plan, make_plan
from ivsurv.estimators.options.method import MethodOptions, Role
from ivsurv.estimators.settings import Grouping, Settings

from ..cohort.prepared import PreparedCohort
from ..cohort.read.layout import fold
from ..errors import InputError
from ..options import Options
from ..runtime.graph import defer, in_a_tree
from ..runtime.runner import Runner
from ..runtime.settling import given, settle
from .memory import check_memory
from .partitions import Spread, records_of
from .refusals import instrument_problems, modifier_problems, size_problems


@dataclass(frozen=True)
class Planned:
    plan: Plan
    spread: Spread
    caveats: list[Caveat]
    diagnostics: dict[str, Any]
    # These stay on the cluster.
    remote_plan: Delayed
    sample: Delayed  # the subjects whom the fits see
    searched: Delayed  # the records of those whose residuals are searched for a misfit
    records: list[Delayed]  # of each partition


def plan_analysis(prepared: PreparedCohort, options: Options, runner: Runner) -> Planned:
    settings, description = settings_from(options, prepared), prepared.description
    refuse(size_problems(settings))
    check_memory(settings, max(prepared.sizes), *runner.capacity())
    follow_up, instrument = description["follow_up"], description["instrument_range"]
    extremes = Extremes(follow_up["max"], follow_up["last_event"], (instrument["min"], instrument["max"]))
    # One task holds the settings, so that 100,000 levels do not travel with every partition's.
    shared = settle(defer(given, settings), runner)
    records = [defer(records_of, partition, shared) for partition in prepared.partitions]

    rates = Rates.of(prepared.subjects, prepared.subjects - description["censored"], settings.training_rows)
    drawn = defer(
        Drawn.join, [defer(Rates.draw, rates, each) for each in records], rates, settings.training_rows
    )
    layout = defer(_lay_out, drawn, extremes, shared)
    searched = defer(
        in_order_of_key, [defer(Rates.draw, searched_rates(prepared.subjects), each) for each in records]
    )
    drawn, searched, timeline, placement = runner.start(
        [drawn, searched, defer(getitem, layout, 0), defer(getitem, layout, 1)]
    )
    times, splits_clusters = runner.collect(
        [defer(_count_times, timeline), defer(getattr, placement, "splits_clusters")]
    )

    spread = Spread.of(settings, times, splits_clusters, len(records), options.partition_rows)
    census = in_a_tree(total, [defer(take_census, each, placement, shared) for each in records])
    if spread.together:
        records = [defer(records_of, partition, shared) for partition in spread.partitions(prepared)]
    sample = defer(Sample.of, drawn, placement)
    planning = defer(_plan, drawn, sample, census, timeline, placement, extremes, shared)
    sample, remote_plan, found = runner.start(
        [sample, defer(getitem, planning, 0), defer(getitem, planning, 1)]
    )
    plan, (caveats, arms) = runner.collect([remote_plan, found])

    alone = None
    if settings.stratified and settings.main.instrumented:
        tables = [defer(arms_by_stratum, each) for each in records]
        tables = tables if spread.whole_strata else [in_a_tree(total, tables)]
        (alone,) = runner.collect([in_a_tree(total, [defer(in_one_arm, table) for table in tables])])
        caveats += one_arm_strata(alone[0], alone[1], plan)
    refuse(caveat.text for caveat in caveats if caveat.fatal)
    one_arm = None if alone is None else {"strata": int(alone[0]), "subjects": int(alone[1])}
    return Planned(
        plan,
        spread,
        caveats,
        {"arms": arms, "one_arm_strata": one_arm},
        remote_plan,
        sample,
        searched,
        records,
    )


def refuse(problems: Iterable[str]) -> None:
    if found := list(problems):
        raise InputError(*found)


def settings_from(options: Options, prepared: PreparedCohort) -> Settings:
    place = {covariate.name: index for index, covariate in enumerate(prepared.covariates)}
    description = prepared.description
    return Settings.model_construct(
        **{name: getattr(options, name) for name in MethodOptions.model_fields},
        variables=prepared.covariates,
        adjusts_for={
            role: tuple(place[name] for name in options.covariates_of(role)) for role in get_args(Role)
        },
        by=None if options.by is None else place[options.by],
        modifying=tuple(dict.fromkeys(place[name] for name in options.modifiers)),
        in_strata=tuple(at for name, at in place.items() if fold(name) in map(fold, options.strata)),
        competing=bool(options.competing_value),
        grouping=Grouping(
            prepared.subjects, description["clusters"], description["strata"], prepared.clusters_by_stratum
        ),
    )


def _count_times(timeline: Timeline) -> int:
    return len(timeline.times)


def _lay_out(drawn: Drawn, extremes: Extremes, settings: Settings) -> tuple[Timeline, Placement]:
    refuse(modifier_problems(drawn.even, settings))
    timeline = make_timeline(drawn.even.time, drawn.records.time, extremes.last_time, settings)
    return timeline, Placement.of(drawn.records, timeline.grid, settings)


def _plan(
    drawn: Drawn,
    sample: Sample,
    census: Census,
    timeline: Timeline,
    placement: Placement,
    extremes: Extremes,
    settings: Settings,
) -> tuple[Plan, Any]:
    plan = make_plan(sample, drawn.even, census, timeline, placement, extremes, settings)
    refuse(instrument_problems(drawn.even, extremes.instrument, plan))
    return plan, (list(overlap_from_counts(drawn.even, census, plan)), arms_curves(census, plan))
