"""From the sums of an analysis to its table, and to what a reader needs in order to judge it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Floats, divide, total
from ..data.support import is_supported
from ..notes import Caveat
from ..nuisance.plan import Plan
from ..score.checks import PROBABILITY_EDGES
from ..score.scores import DROPOUT, Scores
from ..settings import ESTIMATORS, Estimator
from .caveats import caveats_of
from .effects import ByRepeat, Key, as_far_as_known, point_estimates, solve_all
from .intervals import Estimate
from .misfit import Rescored, influential, left_out_of_trees, many_levels, misfit
from .review import Review
from .rows import Tabulator
from .sensitivity import direct_effects, informative_dropout
from .table import Tabulated, tabulate


@dataclass(frozen=True)
class Conclusion:
    tabulated: Tabulated
    diagnostics: dict[str, Any]  # the statistical part of diagnostics.json
    caveats: list[Caveat]


def conclude(by_repeat: ByRepeat, rescored: Rescored | None, review: Review, plan: Plan) -> Conclusion:
    settings, main, lead = plan.settings, plan.settings.main, review.lead
    scores: Scores = total(fold for folds in by_repeat for fold in folds).averaged(len(by_repeat))
    checks, estimates = scores.checks, as_far_as_known(solve_all(by_repeat, plan), scores.checks, plan)

    def effect_at_lead(estimator: str) -> Estimate | None:
        effect = estimates[Key(estimator, settings.headline.difference, "all")]
        supported = lead is not None and is_supported(review.notes(plan, ESTIMATORS[estimator], "all"))[lead]
        return effect if supported and np.isfinite(effect.value[lead]) else None

    sensitivity = dropout = None
    if lead is not None and main.instrumented and main.has_influence_function and effect_at_lead(main.name):
        sensitivity = direct_effects(main, estimates, lead, plan)
    for (name, key), moments in scores.moments.items():
        if key == DROPOUT and lead is not None and (effect := effect_at_lead(name)):
            dropout = {"estimator": name, **informative_dropout(moments, effect, lead, plan)}
    tabulators = (
        Tabulator(estimator, estimates, scores, review, dropout, plan) for estimator in settings.chosen
    )
    blocks = [block for tabulator in tabulators for block in tabulator.blocks()]

    # Failing that `ipw`, whose standard error ignores that its weights were fitted, and so is too large.
    judge = next((each for each in (main, *settings.chosen) if each.instrumented and each.weighted), None)
    strength = {
        group: _strength(estimates[Key(judge.name, "complier_share", group)])
        for group in settings.groups
        if judge and not (plan.small_cells and plan.small_cells[group].whole)
    }
    weights = {each.name: _weights(each, checks, review, plan) for each in settings.chosen if each.weighted}
    diagnostics = {
        "lead_time": None if lead is None else plan.times[lead],
        "instrument_strength": strength,
        "at_risk": {"time": plan.times, "by_arm": plan.at_risk, "at_start": plan.at_start},
        "probability_edges": PROBABILITY_EDGES,
        "overlap": {
            name.removeprefix("overlap/"): counts
            for name, counts in checks.items()
            if name.startswith("overlap/")
        },
        "weights": weights,
        "nuisances": {name: _held_out_fit(name, checks, plan) for name in plan.nuisances},
        "sensitivity": sensitivity,
        "dropout": dropout,
        "subgroups": {
            settings.variables[at].name: settings.variables[at].labels for at in settings.subgroup_variables
        },
        "shift": vars(plan.shift) if plan.shift else None,
        "grid_intervals": len(plan.grid),
        "folds": settings.splits,
    }
    headline = Key(main.name, settings.headline.difference, "all")
    effect_rows = dict(blocks)[headline]
    caveats = [
        *(misfit(by_repeat[0], rescored, effect_rows, plan) if rescored else ()),
        *caveats_of(strength, weights, dict(blocks), plan),
        *influential(estimates[headline], effect_rows, plan),
        *many_levels(plan),
    ]
    return Conclusion(tabulate(blocks, point_estimates(estimates, settings)), diagnostics, caveats)


def _strength(share: Estimate) -> dict[str, float]:
    value, se = float(share.value[0]), float(share.se[0])
    # With full compliance the standard error is rounding error, and the statistic is infinite.
    return {
        "complier_share": value,
        "se": se,
        "f_statistic": (value / se) ** 2 if not se <= 1e-7 else math.inf if value else 0.0,
    }


def _weights(
    estimator: Estimator, checks: Mapping[str, Floats], review: Review, plan: Plan
) -> dict[str, Any]:
    _, size, squares = checks[f"weights/{estimator.name}/all"]
    return {
        "relative_floor": None if plan.settings.min_probability else plan.floor(1.0),
        "instrument_bounded": round(checks[f"bounded/{estimator.name}/instrument"][0]),
        "censoring_bounded": round(checks[f"bounded/{estimator.name}/censoring"][0]),
        "effective_subjects": float(divide(size**2, squares)),
        "unseen_share": review.unseen[estimator.name] * is_supported(plan.support_of(estimator, "all")),
        "followed_histogram": checks[f"followed/{estimator.name}"],
    }


def _held_out_fit(name: str, checks: Mapping[str, Floats], plan: Plan) -> dict[str, Any]:
    nuisance, (weight, observed, expected, gain) = plan.nuisances[name], checks[f"fit/{name}"]
    learner = nuisance.learner.choice
    return {
        "learner": learner if isinstance(learner, str) else type(learner).__name__,
        "blocks": nuisance.blocks,
        "left_out_of_trees": left_out_of_trees(nuisance, plan),
        "observed": observed,
        "expected": expected,
        "gain_per_1000": float(1000 * divide(gain, weight)),
    }
