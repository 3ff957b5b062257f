"""The warnings that an interval cannot be trusted because of the nuisance models."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import divide
from ..data.features import MOST_LEVELS_AS_COLUMNS, MOST_LEVELS_IN_TREES
from ..notes import AnalysisWarning
from ..nuisance.correction_trees import most_used_covariates
from ..nuisance.cross_fitting import CrossFit
from ..nuisance.models import Nuisance
from ..plan import Plan
from ..sums.score_sums import ScoreSums
from .effects import EstimateKey, solve_all
from .rows import Rows

# A move counts from this many standard errors of the estimate, if it is this many of its own.
_LARGE_MOVE, _SIGNIFICANT_MOVE = 0.5, 2.5


def with_other_rounds(cross_fits: Sequence[CrossFit], rounds: Mapping[str, int]) -> list[CrossFit]:
    """Return the first repeat, with so many `rounds` in the corrections of the models that are in doubt."""
    corrections = [
        {name: replace(own, used_rounds=rounds.get(name, own.used_rounds)) for name, own in of_fold.items()}
        for of_fold in cross_fits[0].corrections
    ]
    return [replace(cross_fits[0], corrections=corrections)]


@dataclass(frozen=True)
class Rescored:
    """The first repeat, scored again.

    A model of the user's choosing now has a correction. A default model whose correction was still growing
    when it had to end now lacks the last round.
    """

    covariates: dict[str, list[int]]  # by model in doubt, those that its correction relies on most
    scores: list[ScoreSums]

    @classmethod
    def of(
        cls, cross_fits: Sequence[CrossFit], sums: Sequence[list[ScoreSums]], names: Iterable[str], plan: Plan
    ) -> "Rescored":
        covariates = {
            name: most_used_covariates(
                [of_fold[name].rounds[0] for of_fold in cross_fits[0].corrections],
                plan.models.nuisances[name].features,
            )
            for name in names
        }
        return cls(covariates, sums[0])


def misfit(
    scores: Sequence[ScoreSums], rescored: Rescored, effect: Rows, plan: Plan
) -> Iterator[AnalysisWarning]:
    """Warn if the estimate depends on how far the models that are in doubt are corrected.

    `scores` are those of the first repeat, and `effect` is the main estimator's rows of the table.
    """
    key = EstimateKey(plan.settings.main_estimator.name, plan.settings.headline.difference)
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
    chosen = {
        name: covariates
        for name, covariates in rescored.covariates.items()
        if not plan.models.nuisances[name].has_pilots
    }
    if chosen:
        missed = (
            f"the model `{name}` misses a pattern in {_listed(own, plan)}" for name, own in chosen.items()
        )
        cause = f"Held-out residuals show that {'; '.join(missed)}. Correcting for that moves"
    else:
        cause, move = (
            "The fitting had to end while the estimate was still moving. Its last round moved",
            -move,
        )
    yield AnalysisWarning(
        "misfit",
        f"{cause} the estimate at time {plan.times[worst]:g} by {move[worst]:+.2g}, or {size[worst]:.1f} "
        "standard errors, so the estimates are probably biased and the intervals may miss. "
        + " ".join(_remedies(chosen, plan)),
    )


def _listed(covariates: list[int], plan: Plan) -> str:
    settings = plan.settings
    names = [f"`{variable.name}`" for variable in settings.variables]
    # The records may hold three more columns after the covariates.
    if settings.probability_column is not None:
        names.append(f"`{settings.instrument_probability}`")
    if settings.delayed_entry:
        names.append("the time of entry")
    names.append("the strata")
    *others, last = (names[index] for index in covariates)
    return f"{', '.join(others)} and {last}" if others else last


def _remedies(chosen: Mapping[str, list[int]], plan: Plan) -> Iterator[str]:
    """`chosen` has the models of the user's choosing that missed something, and the covariates concerned."""
    settings = plan.settings
    if not chosen:
        yield "If you know a score or a rule that sums up the confounding, add it to `covariates`."
    elif all(plan.models.nuisances[name].learner.is_boosted for name in chosen):
        yield "Leave `n_estimators` out of `learner_params`, so that the fitting goes on as far as is needed."
    else:
        yield "Use the default `learner`, which fits curves and interactions."
    concerned = sorted({index for covariates in chosen.values() for index in covariates})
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
