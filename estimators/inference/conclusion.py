"""From the sums of an analysis to its table, its diagnostics and its warnings."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..arrays import divide, mean, total
from ..data.support import is_supported
from ..diagnostics import (
    DirectEffectSensitivity,
    DropoutSensitivity,
    InstrumentStrength,
    NuisanceFit,
    StatisticalDiagnostics,
    Weights,
)
from ..notes import AnalysisWarning
from ..nuisance.cross_fitting import CrossFit
from ..plan import Plan
from ..settings import ESTIMATORS, WEAK_F, Estimator
from ..sums.model_checks import PROBABILITY_EDGES, ModelChecks
from ..sums.score_sums import ScoreSums
from .doses import dose_weights, negative_dose_weights
from .effects import ByRepeat, EstimateKey, parameters_of, point_estimates, solve_all
from .influence import few_clusters, influential
from .intervals import Estimate, solve_or_pool
from .misfit import Rescored, left_out_of_trees, misfit
from .one_subject import Coarsening, OneSubject
from .review import FitReview
from .rows import Tabulator
from .sensitivity import direct_effects, informative_dropout
from .small_samples import f_statistic, small_sample_corrected
from .table import Tabulated, tabulate
from .warnings import warnings_from_results


class ModelSize(NamedTuple):
    """The most subjects that any fit of a model saw, and the most trees that any kept."""

    training_rows: int
    trees: int
    correction_trees: int = 0


@dataclass(frozen=True)
class Conclusion:
    tabulated: Tabulated
    diagnostics: StatisticalDiagnostics
    warnings: list[AnalysisWarning]
    coarsening: Coarsening | None  # only with `min_cell`


def conclude(
    by_repeat: ByRepeat,
    cross_fits: Sequence[CrossFit],
    rescored: Rescored | None,
    review: FitReview,
    sizes: Mapping[str, ModelSize],
    plan: Plan,
) -> Conclusion:
    """Draw every conclusion that needs no bootstrap."""
    settings = plan.settings
    scores: ScoreSums = mean([total(folds) for folds in by_repeat])
    estimates = small_sample_corrected(solve_all(by_repeat, plan, solve_or_pool), scores.checks, plan)
    diagnostics = _diagnostics(estimates, scores, review, sizes, plan)
    if of_rpsft := cross_fits[0].solved.get(("rpsft", "all")):
        diagnostics["psi_search"] = of_rpsft.solution.search
    rows = [
        keyed_rows
        for estimator in settings.all_estimators
        for keyed_rows in Tabulator(
            estimator, estimates, scores, review, diagnostics["dropout"], parameters_of(cross_fits), plan
        ).all_rows()
    ]
    by_key, headline = dict(rows), EstimateKey(settings.main_estimator.name, settings.headline.difference)
    warnings = [
        *(misfit(by_repeat[0], rescored, by_key[headline], plan) if rescored else ()),
        *warnings_from_results(diagnostics, by_key, plan),
        *few_clusters(scores.of_group(headline.estimator), plan),
        *influential(estimates[headline], by_key[headline], plan),
        *negative_dose_weights(diagnostics["dose_weights"]),
    ]
    coarsening = OneSubject(estimates, scores.checks, plan).coarsening(rows) if settings.min_cell else None
    return Conclusion(
        tabulate(rows, point_estimates(estimates, cross_fits, settings)), diagnostics, warnings, coarsening
    )


def _diagnostics(
    estimates: Mapping[EstimateKey, Estimate],
    scores: ScoreSums,
    review: FitReview,
    sizes: Mapping[str, ModelSize],
    plan: Plan,
) -> StatisticalDiagnostics:
    settings, follow_up, checks, time = plan.settings, plan.follow_up, scores.checks, review.headline_time
    return {
        "lead_time": None if time is None else float(plan.times[time]),
        "instrument_strength": _instrument_strength(estimates, review, plan),
        "at_risk": {
            "time": plan.times.tolist(),
            "by_arm": follow_up.at_risk.tolist(),
            "at_start": follow_up.arm_sizes.tolist(),
        },
        "probability_edges": PROBABILITY_EDGES.tolist(),
        "overlap": {name: counts.tolist() for name, counts in checks.propensity_histograms.items()},
        "weights": {
            each.name: _weights(each, checks, review, plan)
            for each in settings.all_estimators
            if each.uses_weighting
        },
        "nuisances": {name: _nuisance_fit(name, checks, sizes[name], plan) for name in plan.models.nuisances},
        "dose_weights": dose_weights(scores, plan),
        "sensitivity": _direct_effects(estimates, scores, review, plan),
        "dropout": _dropout(estimates, scores, review, plan),
        "psi_search": None,
        "instruments": None,
        "subgroups": {
            settings.variables[index].name: settings.variables[index].labels
            for index in settings.subgroup_variables
        },
        "subgroup_sizes": follow_up.subgroup_sizes,
        "grid_intervals": len(plan.scoring.time.grid),
        "folds": settings.folds_used,
    }


def _effect_at_headline_time(
    estimator: Estimator, estimates: Mapping[EstimateKey, Estimate], review: FitReview, plan: Plan
) -> tuple[Estimate, int] | None:
    """Return the headline effect and the index of the headline time, if it has a number there."""
    effect, time = (
        estimates[EstimateKey(estimator.name, plan.settings.headline.difference)],
        review.headline_time,
    )
    if time is None or not is_supported(review.notes(plan, estimator, "all"))[time]:
        return None
    return (effect, time) if np.isfinite(effect.value[time]) else None


def _direct_effects(
    estimates: Mapping[EstimateKey, Estimate], scores: ScoreSums, review: FitReview, plan: Plan
) -> DirectEffectSensitivity | None:
    main = plan.settings.main_estimator
    found = _effect_at_headline_time(main, estimates, review, plan)
    if (
        found
        and main.has_influence_function
        and not main.effect_model
        and EstimateKey(main.name, plan.settings.headline.itt) in estimates
    ):
        return direct_effects(main, estimates, scores.of_group(main.name), found[1], plan)
    return None


def _dropout(
    estimates: Mapping[EstimateKey, Estimate], scores: ScoreSums, review: FitReview, plan: Plan
) -> DropoutSensitivity | None:
    for key, moments in scores.moments.items():
        if key.purpose == "dropout":
            found = _effect_at_headline_time(ESTIMATORS[key.estimator], estimates, review, plan)
            return informative_dropout(key.estimator, moments, *found, plan) if found else None
    return None


def _instrument_strength(
    estimates: Mapping[EstimateKey, Estimate], review: FitReview, plan: Plan
) -> dict[str, InstrumentStrength]:
    """Return the first stage in each group. One that changes with time is taken at the headline time."""
    settings, small_cells, name = plan.settings, plan.follow_up.small_cells, plan.design.first_stage
    # If only `ipw` is at hand, its standard error is too large, since it ignores that weights were fitted.
    candidates = (settings.main_estimator, *settings.all_estimators)
    estimator = next((each for each in candidates if each.uses_instrument and each.uses_weighting), None)
    strength: dict[str, InstrumentStrength] = {}
    for group in settings.groups:
        if estimator is None or (small_cells and small_cells[group].group):
            continue
        first_stage = estimates[EstimateKey(estimator.name, name, group)]
        time = -1 if review.headline_time is None or len(first_stage.value) == 1 else review.headline_time
        value, statistic = float(first_stage.value[time]), float(f_statistic(first_stage)[time])
        strength[group] = {
            "complier_share": value if name == "complier_share" else None,
            "first_stage": value,
            "se": float(first_stage.se[time]),
            "f_statistic": statistic,
            "is_weak": statistic < WEAK_F,
        }
    return strength


def _weights(estimator: Estimator, checks: ModelChecks, review: FitReview, plan: Plan) -> Weights:
    sums, bounded = checks.weights[estimator.name, "all"], checks.bounded[estimator.name]
    has_estimate = is_supported(plan.follow_up.notes(estimator, "all"))
    return {
        "relative_floor": None if plan.settings.min_probability else float(plan.scoring.floor(1.0)),
        "instrument_bounded": round(bounded.instrument),
        "censoring_bounded": round(bounded.censoring),
        "effective_subjects": float(divide(sums.total**2, sums.squares)),
        "unseen_share": np.where(has_estimate, review.unfollowed_share[estimator.name], 0.0).tolist(),
        "followed_histogram": bounded.followed_histogram.tolist(),
    }


def _nuisance_fit(name: str, checks: ModelChecks, size: ModelSize, plan: Plan) -> NuisanceFit:
    nuisance, fit = plan.models.nuisances[name], checks.fits[name]
    learner = nuisance.learner.choice
    return {
        "learner": learner if isinstance(learner, str) else type(learner).__name__,
        "blocks": nuisance.blocks,
        "left_out_of_trees": left_out_of_trees(nuisance, plan),
        "observed": float(fit.observed),
        "expected": float(fit.expected),
        "gain_per_1000": float(1000 * divide(fit.log_likelihood_gain, fit.weight)),
        "trees": size.trees + size.correction_trees,
        "correction_trees": size.correction_trees,
        "training_rows": size.training_rows,
        "training_share": size.training_rows / plan.settings.grouping.subjects,
    }
