"""Checks of overlap (positivity). Where the covariates fix the instrument, the data hold no comparison."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from ..arrays import Flags, Floats, Ints, divide, sum_by
from ..data.counts import CohortCounts, InstrumentByLevel
from ..data.folds import nested_in_clusters
from ..data.independence import assigned_together
from ..data.records import Patterns, Records
from ..data.small_cells import subjects_in_words
from ..notes import AnalysisWarning
from ..nuisance.correction_plan import corrects_levels, is_thin
from ..plan import Plan
from ..settings import Variable

# This is the probability, for each covariate, that chance alone is taken for a lack of overlap.
_BY_CHANCE = 1e-4
_SMALLEST_LEVEL, _MOST_NAMED = 10, 3
_ROWS_SEARCHED = 10_000
# Beside subjects whose instrument a rule sets, the other arm has at least this much of its usual share.
_NEXT_TO_A_RULE = 0.3
_REMEDY = (
    "Leave them out with `where`, or compare within levels by naming the column in `strata`. If whole "
    "sites were assigned, name the column in `cluster` and not in `covariates`."
)


@dataclass(frozen=True)
class _Levels:
    """A covariate's levels, or a number's distinct values in order."""

    size: Floats
    mean: Floats  # of the instrument
    is_fixed: Flags  # whether everyone there has the same instrument

    @classmethod
    def of(cls, counts: InstrumentByLevel) -> "_Levels":
        mean = divide(counts.sums, counts.subjects)
        return cls(counts.subjects, mean, (counts.subjects > 0) & ~counts.varies)

    @property
    def is_as_before(self) -> Flags:
        """Flag each level but the first if its mean is that of the level before."""
        return np.isclose(self.mean[1:], self.mean[:-1], rtol=1e-9, atol=0)


class _Search:
    """Searches one covariate at a time for levels or ranges in which the instrument does not vary."""

    def __init__(self, sample: Records, plan: Plan) -> None:
        self._sample, self._plan = sample, plan
        together = assigned_together(sample, plan.settings, plan.models.layout.has_copies)
        _, first, self._draw = np.unique(together, return_index=True, return_inverse=True)
        self._are_independent = len(first) == len(sample)
        self._values, counts = np.unique(sample.instrument[first], return_counts=True)
        self._shares = counts / len(first)

    def trials(self, level: Ints, size: Floats) -> Floats:
        """Return how often the instrument was drawn in each level. `level` is that of the first rows."""
        if self._are_independent:
            return np.maximum(size, 1)
        pairs = np.unique(self._draw[: len(level)] * len(size) + level)
        return np.maximum(np.bincount(pairs % len(size), minlength=len(size)), 1.0)

    def _share_of(self, instrument: Floats) -> Floats:
        return self._shares[np.searchsorted((self._values[1:] + self._values[:-1]) / 2, instrument)]

    def fixed_levels(self, levels: _Levels, level: Ints) -> Flags:
        """Flag the levels too large to be in one arm by chance, or all such if there are far too many."""
        trials = self.trials(level, levels.size)
        sizes, of_level = np.unique(trials, return_inverse=True)
        commonest = np.sort(self._shares)[-30:]
        chance = np.where(sizes == 1, 1, (commonest ** sizes[:, None]).sum(axis=1))[of_level]
        excess = levels.size @ (levels.is_fixed - chance)
        error = math.sqrt(levels.size**2 @ (chance * (1 - chance)))
        everywhere = levels.is_fixed[levels.size > 0].all() and chance.prod() < _BY_CHANCE
        if everywhere or excess > max(5 * error, 0.05 * levels.size.sum()):
            return levels.is_fixed
        unlikely = self._share_of(levels.mean) ** trials < _BY_CHANCE / len(trials)
        found: Flags = levels.is_fixed & unlikely & (levels.size >= _SMALLEST_LEVEL)
        # Fewer subjects than the root of the cohort's size cannot move an estimate by its standard error.
        return found & (levels.size @ found >= math.sqrt(levels.size.sum()))

    def fixed_ranges(self, levels: _Levels, level: Ints) -> Flags:
        """Flag the runs of a number's values in one arm that are twice as long as chance makes them.

        A steep propensity makes long runs too. So the chance is that among as many subjects on either side.
        """
        goes_on = levels.is_fixed[1:] & levels.is_fixed[:-1] & levels.is_as_before
        run, subjects = np.append(0, np.cumsum(~goes_on)), len(level)
        lengths = sum_by(run, levels.size, run[-1] + 1)
        is_long = (lengths >= 0.005 * subjects) & levels.is_fixed[np.append(True, ~goes_on)]
        if not is_long.any():
            return is_long[run]
        in_order = self._sample.instrument[np.argsort(level, kind="stable")]
        trials, ends = self.trials(run[level], lengths), np.cumsum(lengths).astype(int)
        for index in np.flatnonzero(is_long):
            stop, length = ends[index], int(lengths[index])
            around = in_order[max(stop - 2 * length, 0) : stop + length] == in_order[stop - 1]
            share_nearby = divide(around.sum() - length, len(around) - length)
            share = np.maximum(self._share_of(in_order[stop - 1]), share_nearby)
            is_long[index] = -trials[index] * np.log(share) > 2 * math.log(subjects / _BY_CHANCE)
        return is_long[run]

    def of_number(self, variable: Variable, index: int, rows: int) -> AnalysisWarning | None:
        """Search the first so many `rows`, and all of them only if that finds something."""
        values, instrument = self._sample.covariates[index][:rows], self._sample.instrument[:rows]
        distinct, level = np.unique(values, return_inverse=True)
        levels = _Levels.of(InstrumentByLevel.of(level, instrument, len(distinct)))
        found = self.fixed_ranges(levels, level)
        # A number whose values repeat may be the code of a site.
        if len(distinct) < len(values) / 2:
            found |= self.fixed_levels(levels, level)
        if not found.any():
            return None
        if len(values) < len(self._sample):
            return self.of_number(variable, index, len(self._sample))
        goes_on = found[1:] & found[:-1] & levels.is_as_before
        firsts, lasts = (
            np.flatnonzero(found & edge) for edge in (np.append(True, ~goes_on), np.append(~goes_on, True))
        )
        sizes = np.array(
            [levels.size[first : last + 1].sum() for first, last in zip(firsts, lasts, strict=True)]
        )
        names = [
            _range(distinct[first], distinct[last], self._plan)
            for first, last in zip(firsts, lasts, strict=True)
        ]
        return self.warning(
            variable,
            names,
            sizes * self._plan.settings.grouping.subjects / len(values),
            estimated=self._plan.models.is_sampled,
        )

    def warning(
        self, variable: Variable, names: list[str], sizes: Floats, estimated: bool = False
    ) -> AnalysisWarning:
        largest = [
            names[index]
            for index in np.argsort(-sizes, kind="stable")[:_MOST_NAMED]
            if _may_name(sizes[index], self._plan)
        ]
        others = len(names) - len(largest)
        if not largest:
            where = f"any of {others:,} values"
        else:
            where = " or ".join([*largest, f"{others:,} more"] if others else largest)
        found = f"where `{variable.name}` is {where}, everyone has the same value of the instrument"
        return _no_overlap(found, sizes.sum(), self._plan, estimated)


def _may_name(subjects: float, plan: Plan) -> bool:
    return subjects >= max(_SMALLEST_LEVEL, plan.settings.min_cell or 0)


def _range(lowest: float, highest: float, plan: Plan) -> str:
    if plan.settings.min_cell and lowest != highest:  # Each end is one subject's value.
        return "in one range"
    if math.isnan(lowest):
        return "missing"
    if math.isnan(highest):
        return f"{lowest:.4g} and over"
    return f"{lowest:.6g}" if lowest == highest else f"{lowest:.4g} to {highest:.4g}"


def _no_overlap(
    found: str, subjects: float, plan: Plan, estimated: bool, fatal_share: float = 0.99
) -> AnalysisWarning:
    share = subjects / plan.settings.grouping.subjects
    count = subjects_in_words(subjects, plan.settings.min_cell, estimated)
    if share >= 0.01 and not plan.settings.min_cell:
        count += f" ({share:.0%})"
    if share >= fatal_share:
        return AnalysisWarning(
            "overlap",
            f"There is no overlap: {found}. That concerns {count}, so nothing is left to compare. If whole "
            "sites were assigned, name the column in `cluster`, and not in `covariates` or `strata`. If a "
            "rule set the instrument, use `where` to keep a part in which it is as good as random.",
            fatal=True,
            subjects=subjects,
        )
    return AnalysisWarning(
        "overlap",
        f"Part of the cohort has no overlap: {found}. For those {count} the data hold no comparison, so the "
        f"estimate rests on a model and its interval may miss. {_REMEDY}",
        subjects=subjects,
    )


def overlap_from_counts(sample: Records, counts: CohortCounts, plan: Plan) -> Iterator[AnalysisWarning]:
    """Warn of each covariate that fixes the instrument, or whose levels are too small to adjust for."""
    settings, search = plan.settings, _Search(sample, plan)
    # A column of known propensities says that each subject could have been in either arm.
    if settings.probability_column is not None or not any(
        each.uses_instrument for each in settings.all_estimators
    ):
        return
    for name in nested_in_clusters(sample, settings) if settings.pooling == "per-fold" else ():
        yield AnalysisWarning(
            "thin_levels",
            f"With `pooling` per fold, each cluster stays in one fold, so no model can adjust for `{name}`, "
            "whose levels lie within clusters. Pool the folds, or name it in `strata`.",
        )
    for index, variable in enumerate(settings.variables):
        if index in settings.stratum_variables:
            continue
        if not variable.levels:
            yield from filter(None, [search.of_number(variable, index, _ROWS_SEARCHED)])
            continue
        levels = _Levels.of(counts.levels[index])
        if (found := search.fixed_levels(levels, sample.covariates[index].astype(int))).any():
            names = [variable.levels[level] for level in np.flatnonzero(found)]
            warning = search.warning(variable, names, levels.size[found])
            yield warning
            if warning.fatal:
                continue
        if index in _thin_and_uncorrected(plan):
            yield from _thin_levels(variable, levels, float(sample.instrument.var()), plan)


def _thin_and_uncorrected(plan: Plan) -> set[int]:
    """Return the covariates whose thin levels are left to a model of the instrument that the user chose."""
    models = (plan.models.nuisances[name] for name in plan.models.main_weights)
    return {
        factor.covariate
        for model in models
        if not (model.is_of_censoring or corrects_levels(model, plan.models))
        for factor in model.features.factors
        if is_thin(factor, plan.models)
    }


def _thin_levels(
    variable: Variable, levels: _Levels, variance: float, plan: Plan
) -> Iterator[AnalysisWarning]:
    size, mean = levels.size[levels.size > 0], levels.mean[levels.size > 0]
    trials = np.maximum(size * plan.models.instrument_information, 1)
    statistic = trials @ (mean - np.average(mean, weights=size)) ** 2 / variance
    if special.chdtrc(len(size) - 1, statistic) < 1e-3:
        yield AnalysisWarning(
            "thin_levels",
            f"`{variable.name}` has {len(size):,} levels, of about {size.mean():,.0f} subjects each, and "
            "they predict the instrument. The chosen model cannot learn so many from so few, so confounding "
            "remains and the intervals may miss. The default `learner` and `folds` adjust for them.",
        )


def overlap_from_propensity(patterns: Patterns, propensity: Floats, plan: Plan) -> Iterator[AnalysisWarning]:
    """Warn if an end of the range of propensity scores holds only one arm, as when a rule sets it.

    The arguments have a row for each subject of a random sample, and the propensity scores are held out.
    """
    order, subjects = np.argsort(propensity, kind="stable"), len(propensity)
    ends, is_abrupt = [], []
    for arm, rows in ((0, order), (1, order[::-1])):
        exceptions = np.cumsum(patterns.instrument[rows] != arm)
        one_arm = np.flatnonzero(exceptions <= 0.003 * np.arange(1, subjects + 1))
        length = one_arm.max(initial=-1) + 1
        ends.append((rows[:length], exceptions[-1] / subjects))
        nearby = patterns.instrument[rows[length : 2 * length]] != arm
        is_abrupt.append(divide(nearby.sum(), len(nearby)) > _NEXT_TO_A_RULE * exceptions[-1] / subjects)
    # A strong predictor also leaves an end with one arm, but the other arm then appears only gradually.
    least = max(120, 3 * math.sqrt(subjects), 0.01 * subjects) / plan.models.instrument_information
    found = [
        rows
        for (rows, share_of_other_arm), abrupt in zip(ends, is_abrupt, strict=True)
        if abrupt and len(rows) * share_of_other_arm / 0.5 >= least and share_of_other_arm > 0
    ]
    both = sum(len(rows) for rows, _ in ends)
    if (
        both >= 0.9 * subjects
        and subjects * plan.models.instrument_information * min(share for _, share in ends) >= 20
    ):
        found = [rows for rows, _ in ends if len(rows)]
    if found:
        concerned = sum(map(len, found)) * plan.settings.grouping.subjects / subjects
        where = _describe(patterns, max(found, key=len), plan)
        yield _no_overlap(
            f"the covariates all but fix the instrument, most of all {where}", concerned, plan, True, 0.9
        )


def _describe(patterns: Patterns, rows: np.ndarray, plan: Plan) -> str:
    """Name the two covariates in which these rows differ most from the others."""
    traits = []
    for variable, values in zip(plan.settings.variables, patterns.covariates, strict=False):
        own = values[rows][~np.isnan(values[rows])]
        if variable.levels:
            here, overall = (
                np.bincount(each.astype(int), minlength=len(variable.levels)) / len(each)
                for each in (own, values)
            )
            level = int((here - overall).argmax())
            gap = (here[level] - overall[level]) / max(math.sqrt(overall[level] * (1 - overall[level])), 1e-9)
            named = _may_name(here[level] * len(own), plan)
            traits.append(
                (gap, f"`{variable.name}` is {variable.levels[level] if named else 'at some levels'}")
            )
        elif len(own) and (sd := np.nanstd(values)):
            gap = max(abs(own.mean() - np.nanmean(values)), abs(own.std() - sd)) / sd
            traits.append(
                (gap, f"`{variable.name}` is {_range(np.quantile(own, 0.05), np.quantile(own, 0.95), plan)}")
            )
    return "where " + " and ".join(words for _, words in sorted(traits, reverse=True)[:2])


def beyond_what_counts_found(
    from_models: Sequence[AnalysisWarning], from_counts: Sequence[AnalysisWarning]
) -> list[AnalysisWarning]:
    """Keep the warnings that concern many more subjects than the counts have already been warned of."""
    counted = sum(warning.subjects or 0 for warning in from_counts if warning.code == "overlap")
    return [warning for warning in from_models if (warning.subjects or 0) > 1.5 * counted]
