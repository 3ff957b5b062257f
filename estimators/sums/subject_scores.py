"""Each subject's own scores and predictions, for the headline effect of the main estimator."""

import numpy as np

from ..arrays import Floats
from ..nuisance.models import Mean, Probability
from ..plan import Plan
from ..score.curves import INCIDENCE, SURVIVAL, uncensored_at
from ..score.held_out import HeldOut
from ..score.pseudo_outcomes import written_out
from ..score.scorer import Scorer
from .consumers import Scoring
from .score_sums import FirstPass


def subject_scores(held_out: HeldOut, plan: Plan, first: FirstPass) -> dict[str, Floats]:
    """Return each exported column as subjects x times, or as subjects x 1 if it is the same at all times.

    The subjects must be sorted by pattern. The two scores are multiplied by the subject's weight, so that
    their plain means give the estimate.
    """
    estimator, competing = plan.settings.main_estimator, plan.settings.competing
    scoring = Scoring.of(held_out, estimator, plan, first[estimator.name])
    weight, outcome = held_out.data.subjects.weight[:, None], INCIDENCE if competing else SURVIVAL
    numerator, denominator, pseudo_outcome, curve = np.empty((4, len(weight), len(plan.times)))
    for chunk in scoring.scorer.chunks():
        scores, outcomes = scoring.adjustments["all"].scores(chunk), chunk.pseudo_outcomes
        numerator[chunk.rows] = scoring.numerator @ scores
        denominator[chunk.rows] = scoring.denominator @ scores
        pseudo_outcome[chunk.rows] = written_out(outcomes, outcome, chunk.pattern, chunk.first_subject)
        curve[chunk.rows] = outcomes.curves[outcome, chunk.pattern]
    columns = {
        "numerator": weight * numerator,
        "denominator": weight * denominator,
        "weight": weight,
        "instrument_weight": scoring.instrument_weight()[:, None],
        "pseudo_outcome": pseudo_outcome,
    }
    if estimator.uses_regression:
        columns["predicted_incidence" if competing else "predicted_survival"] = curve
    pattern = held_out.data.subjects.pattern
    return columns | {name: values[pattern] for name, values in _by_pattern(scoring.scorer, plan).items()}


def _by_pattern(scorer: Scorer, plan: Plan) -> dict[str, Floats]:
    """Return the predictions of censoring, of the instrument and of the treatment, before any bound."""
    estimator, predictions = scorer.estimator, scorer.held_out.predictions
    patterns = scorer.held_out.data.patterns
    columns = {}
    if estimator.censoring == "ignorable":
        columns["predicted_uncensored"] = uncensored_at(scorer.models.censoring, scorer.axis.reported)
    elif estimator.uses_weighting:
        columns["predicted_observed"] = scorer.observation_probability[:, None]
    for role in ("instrument", "treatment"):
        name = estimator.model_name(role)
        nuisance = plan.models.nuisances.get(name)
        if isinstance(nuisance, Mean):
            predicted = nuisance.standardise.undo(predictions.mean(name))
        elif isinstance(nuisance, Probability):
            predicted = predictions.probability(name)
            if nuisance.only_arm is not None:
                # In the other arm, everybody takes the same treatment.
                predicted = np.where(patterns.instrument == nuisance.only_arm, predicted, patterns.treatment)
        else:
            continue
        columns[f"predicted_{role}"] = predicted[:, None]
    return columns
