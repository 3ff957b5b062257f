"""The plan of an analysis: everything that is decided from the whole cohort before any fit."""

import math
from dataclasses import dataclass

import numpy as np

from ..arrays import Flags, Floats, Ints, divide
from ..data.census import Census
from ..data.grid import Timeline, is_before
from ..data.modifiers import Modifier
from ..data.records import CENSORED, COMPETING, EVENT, Records
from ..data.sample import Sample
from ..data.shift import Shift
from ..data.small_cells import SmallCells
from ..data.subjects import Placement
from ..data.support import is_supported, judge_support, kaplan_meier, well_followed
from ..notes import Note
from ..quantities import ALWAYS_TAKERS, NEVER_TAKERS, Quantity, declare
from ..settings import ESTIMATORS, Estimator, Settings
from .declare import Declarations
from .linear import FEW_COLUMNS
from .models import Nuisance

# A probability's floor is its average times this, over the root of the sample size. That tames extreme
# weights in a small cohort, and fades so that it cannot bias a large one.
FLOOR_CONSTANT, LARGEST_RELATIVE_FLOOR = 4.5, 0.2


@dataclass(frozen=True)
class Plan:
    settings: Settings
    placement: Placement
    times: Floats
    grid: Floats  # up to the last time that is scored
    time_intervals: Ints  # each time's place in `grid`; an unsupported time borrows the last
    event_offsets: Floats  # how far into each interval its events fall, on average
    nuisances: dict[str, Nuisance]
    # The models that choose the covariates which every model keeps. They are the default estimator's, so
    # that asking for another estimator changes nothing.
    screened: dict[str, Nuisance]
    decisive: list[str]  # the models that are enough to make the main estimator consistent
    sampled: bool  # whether the fits see only some of the subjects
    instrument_evidence: float  # how many independent observations of the instrument a subject is worth
    shift: Shift | None
    # By arm, the treatment that everybody in it takes, or None if it varies.
    uptake: dict[float, float | None]
    # Shares of the cohort, under the name of the nuisance whose floor they set.
    averages: dict[str, float]
    uncensored: Floats  # the life table's probability of being uncensored on entering each interval
    support: dict[tuple[bool, str], Ints]  # notes, by whether an estimator is instrumented, and by group
    at_risk: Floats  # arms x times
    at_start: Floats
    events: Floats  # of any kind, up to each time
    primary: int | None  # the place of `primary_time` among the times
    well_followed: Flags  # by time
    small_cells: dict[str, SmallCells]  # by group; empty without `min_cell`
    modifiers: list[Modifier]  # those that are numbers
    censored: int
    after_last_event: Flags  # by time
    late_censoring_excess: float

    def odds(self, estimator: Estimator) -> float:
        """Of being in the estimator's arm 1. A shifted instrument has no arms."""
        share = (
            0.5 if self.shift and estimator.instrumented else self.averages[estimator.nuisance("instrument")]
        )
        return share / (1 - share)

    def quantities(self, estimator: Estimator) -> list[Quantity]:
        """Without those of a type that the cohort does not have."""
        encouraged = None if self.shift else self.averages["instrument"]
        absent = [
            kind for kind, arm in ((ALWAYS_TAKERS, 0.0), (NEVER_TAKERS, 1.0)) if self.uptake.get(arm) == arm
        ]
        declared = declare(self.settings.competing, estimator.instrumented, encouraged)
        return [each for each in declared if each.denominator not in absent]

    @property
    def subjects(self) -> int:
        return self.settings.grouping.subjects

    @property
    def units(self) -> int:
        return self.settings.grouping.units

    def support_of(self, estimator: Estimator, group: str) -> Ints:
        support = self.support[estimator.instrumented, group]
        if estimator.censoring == "ignorable":
            return support
        # These learn from observed events alone, and would put everyone's survival at exactly 0.
        return np.where(is_supported(support) & self.after_last_event, Note.NO_LATER_EVENT, support)

    def floor(self, average: Floats | float) -> Floats | float:
        """The least that a probability with this average may be when it becomes a weight."""
        relative = min(FLOOR_CONSTANT / math.sqrt(self.subjects), LARGEST_RELATIVE_FLOOR)
        return self.settings.min_probability or np.maximum(relative * average, 1e-12)


@dataclass(frozen=True)
class Extremes:
    """Of the whole cohort."""

    last_time: float
    last_event: float
    instrument: tuple[float, float]


def make_plan(
    sample: Sample,
    even: Records,
    census: Census,
    timeline: Timeline,
    placement: Placement,
    extremes: Extremes,
    settings: Settings,
) -> Plan:
    grid, intervals, tables = timeline.grid, timeline.intervals, census.life_tables(timeline, settings.groups)
    support = {
        (instrumented, group): judge_support(table if instrumented else table.as_treated(), intervals)
        for instrumented in {estimator.instrumented for estimator in settings.chosen}
        for group, table in tables.items()
    }
    last = int(intervals[np.any(list(map(is_supported, support.values())), axis=0)].max(initial=0))

    shift = (
        Shift(settings.shift, *(settings.instrument_range or extremes.instrument)) if settings.shift else None
    )
    cells, exits = census.weights.sum(axis=(2, 3)), census.weights.sum(axis=(0, 1))
    uptake = (
        {}
        if shift
        else {float(arm): None if row.all() else float(row.argmax()) for arm, row in enumerate(cells)}
    )
    events, evidence = exits[EVENT] + exits[COMPETING], _instrument_evidence(even, settings)
    strata = 0 if placement.strata is None else len(placement.strata)
    declarations = Declarations(
        sample, even, census, timeline, settings, shift, uptake, last, evidence, strata
    )
    nuisances = dict(pair for estimator in settings.chosen for pair in declarations.needed_by(estimator))
    selects = any(
        each.learner.is_boosted and len(each.features.columns) > FEW_COLUMNS for each in nuisances.values()
    )

    return Plan(
        settings=settings,
        placement=placement,
        times=timeline.times,
        grid=grid[: last + 1],
        time_intervals=np.minimum(intervals, last),
        event_offsets=(
            np.where(events > 0, divide(census.event_times, events), grid) - np.append(0.0, grid[:-1])
        )[: last + 1],
        nuisances=nuisances,
        screened=dict(declarations.needed_by(ESTIMATORS["if-hazard"])) if selects else {},
        decisive=declarations.decisive_for(settings.main),
        sampled=sample.rates.censored < 1,
        instrument_evidence=evidence,
        shift=shift,
        uptake=uptake,
        averages={
            "instrument": float(cells[-1].sum() / cells.sum()),
            "as_treated_instrument": float(cells[:, 1].sum() / cells.sum()),
            "observation": float(exits[EVENT].sum() / exits.sum()),
        },
        uncensored=kaplan_meier(events, exits[CENSORED])[1][: last + 1],
        support=support,
        at_risk=tables["all"].at_risk.sum(axis=1),
        events=np.cumsum(tables["all"].events.sum(axis=(0, 1)))[intervals],
        at_start=census.counts[0].sum(axis=(1, 2, 3)),
        small_cells={
            group: SmallCells.of(table, counts[:, :, EVENT], intervals, timeline.primary, settings.min_cell)
            for (group, table), counts in zip(tables.items(), census.counts, strict=True)
            if settings.min_cell
        },
        primary=timeline.primary,
        well_followed=well_followed(tables["all"], intervals),
        modifiers=[
            Modifier.of(at, even.covariates[at])
            for at in settings.modifying
            if not settings.variables[at].levels
        ],
        censored=int(tables["all"].censorings.sum()),
        after_last_event=~is_before(timeline.times, np.array(extremes.last_event), extremes.last_time),
        late_censoring_excess=_late_censoring_excess(events, exits[CENSORED]),
    )


def _instrument_evidence(even: Records, settings: Settings) -> float:
    """Where whole clusters are assigned, each is one observation of the instrument."""
    if not settings.clustered:
        return 1.0
    units, first, unit = np.unique(even.unit, return_index=True, return_inverse=True)
    return len(units) / len(even) if (even.instrument == even.instrument[first][unit]).all() else 1.0


def _late_censoring_excess(events: Floats, censorings: Floats) -> float:
    """How much larger a share of the censorings than of the events comes with the last tenth of the events.

    If being censored said nothing of the event time, as `if` assumes, it would be nothing or less.
    """
    late = np.cumsum(events) >= 0.9 * events.sum()
    return float(divide(censorings[late].sum(), censorings.sum()) - events[late].sum() / events.sum())
