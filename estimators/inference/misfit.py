"""The warnings that an interval cannot be trusted because of the nuisance models."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import divide
from ..data.features import MOST_LEVELS_AS_COLUMNS, MOST_LEVELS_IN_TREES
from ..notes import AnalysisWarning
from ..nuisance.corrections import Correction
from ..nuisance.models import Nuisance
from ..plan import Plan
from ..sums.score_sums import ScoreSums
from .effects import Key, solve_all
from .intervals import Estimate
from .rows import Rows

# A move counts from this many standard errors of the estimate, if it is this many of its own.
_LARGE_MOVE, _SIGNIFICANT_MOVE = 0.5, 2.5
# With fewer units, events or subjects at risk than `_MANY`, a handful carry much of any variance.
_HANDFUL, _MANY = 5, 100


@dataclass(frozen=True)
class Rescored:
    """The first repeat, scored again after correcting some nuisance models for what they missed."""

    corrections: Mapping[str, Correction]
    scores: list[ScoreSums]


def misfit(
    scores: Sequence[ScoreSums], rescored: Rescored, effect: Rows, plan: Plan
) -> Iterator[AnalysisWarning]:
    """Warn if correcting the models moves the estimate.

    `scores` are those of the first repeat, and `effect` is the main estimator's rows of the table.
    """
    key = Key(plan.settings.main_estimator.name, plan.settings.headline.difference)
    before, after = (solve_all([each], plan)[key] for each in (scores, rescored.scores))
    move = after.value - before.value
    noise = np.sqrt(np.square(after.bucket_influence() - before.bucket_influence()).sum(axis=0))
    # An estimator without a standard error of its own is judged by the spread of its scores.
    se = effect.get("se", before.se)
    size = np.abs(divide(move, se))
    is_large = (
        np.isfinite(effect["estimate"]) & (size >= _LARGE_MOVE) & (np.abs(move) > _SIGNIFICANT_MOVE * noise)
    )
    if not is_large.any():
        return
    worst = int(np.argmax(np.where(is_large, size, 0)))
    missed = "; ".join(
        f"the model `{name}` misses a pattern in {_listed(correction.covariates, plan)}"
        for name, correction in rescored.corrections.items()
    )
    remedies = " ".join(_remedies(rescored.corrections, plan))
    yield AnalysisWarning(
        "misfit",
        f"Held-out residuals show that {missed}. Correcting for that moves the estimate at time "
        f"{plan.times[worst]:g} by {move[worst]:+.2g}, or {size[worst]:.1f} standard errors, so the "
        f"estimates are probably biased and the intervals may miss. {remedies}",
    )


def _listed(covariates: list[int], plan: Plan) -> str:
    settings = plan.settings
    names = [f"`{variable.name}`" for variable in settings.variables]
    # The records may hold two more columns after the covariates.
    if settings.probability_column is not None:
        names.append(f"`{settings.instrument_probability}`")
    names.append("the strata")
    *others, last = (names[index] for index in covariates)
    return f"{', '.join(others)} and {last}" if others else last


def _remedies(corrections: Mapping[str, Correction], plan: Plan) -> Iterator[str]:
    settings = plan.settings
    if all(plan.models.nuisances[name].learner.is_boosted for name in corrections):
        yield "Set a larger `n_estimators` in `learner_params`, or try another `learner`."
    else:
        yield "Use the default `learner`, which fits curves and interactions."
    concerned = sorted({index for each in corrections.values() for index in each.covariates})
    factors = [
        index
        for index in concerned
        if index < len(settings.variables) and len(settings.variables[index].levels) > MOST_LEVELS_AS_COLUMNS
    ]
    if factors and plan.design.allows_strata:
        yield f"Naming {_listed(factors, plan)} in `strata` removes the effect of each level exactly."
    if plan.models.is_sampled:
        yield f"The models saw at most {settings.training_rows:,} subjects: raise `training_rows`."


def left_out_of_trees(nuisance: Nuisance, plan: Plan) -> list[str]:
    """Name the covariates that have too many levels for this model's boosted trees."""
    variables = plan.settings.variables
    return [
        variables[factor.covariate].name
        for factor in nuisance.features.factors
        if nuisance.learner.is_boosted
        and factor.levels > MOST_LEVELS_IN_TREES
        and factor.covariate < len(variables)
    ]


def many_levels(plan: Plan) -> Iterator[AnalysisWarning]:
    """Warn of each factor whose interactions with the other covariates could not be fitted."""
    if len(plan.settings.variables) < 2:
        return
    names = (
        name for nuisance in plan.models.nuisances.values() for name in left_out_of_trees(nuisance, plan)
    )
    for name in dict.fromkeys(names):
        yield AnalysisWarning(
            "many_levels",
            f"`{name}` has more than {MOST_LEVELS_IN_TREES:,} levels, which is too many for the trees. Each "
            "level has an effect of its own, but no interaction with another covariate is adjusted for or "
            "checked. If you expect one, add a coarser grouping of the levels to `covariates`.",
        )


def influential(estimate: Estimate, effect: Rows, plan: Plan) -> Iterator[AnalysisWarning]:
    """Warn if a few units dominate the variance. Each then dominates the bucket that it was pooled into."""
    if "se" not in effect:
        return
    squares = np.sort(np.square(estimate.bucket_influence()), axis=0)
    share = divide(squares[-_HANDFUL:].sum(axis=0), squares.sum(axis=0))
    events, at_risk = plan.follow_up.events, plan.follow_up.at_risk.sum(axis=0)
    has_many = (events >= _MANY) & (at_risk >= _MANY) & (plan.settings.grouping.units >= _MANY)
    concerned = np.flatnonzero(np.isfinite(effect["se"]) & has_many & (share > 0.5))
    if not len(concerned):
        return
    first = plan.times[concerned[0]]
    when = f"time {first:g}" if len(concerned) == 1 else f"{len(concerned):,} times from {first:g}"
    units = "clusters" if plan.settings.clustered else "subjects"
    yield AnalysisWarning(
        "influential",
        f"A handful of {units} carry most of the variance of the estimate at {when}, so the estimate and its "
        "standard error are both unstable. Look for extreme covariates or `weights`, and at the overlap. A "
        "larger `min_probability` limits the weight of any one subject.",
    )
