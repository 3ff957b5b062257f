"""The inside of an analysis, for tests of the score and of the learners."""

import numpy as np
from scipy.special import expit

from ivsurv.estimators.data.columns import columns_of
from ivsurv.estimators.data.features import Factor, Features
from ivsurv.estimators.data.records import Patterns
from ivsurv.estimators.learners.losses import Bernoulli
from ivsurv.estimators.nuisance.corrections import Correction
from ivsurv.estimators.score.held_out import HeldOut
from ivsurv.tasks.options import parse_options
from ivsurv.tasks.runtime.graph import defer
from ivsurv.tasks.runtime.runner import LocalRunner
from ivsurv.tasks.stages.analysis import prepare
from ivsurv.tasks.stages.execution import Execution
from ivsurv.tasks.stages.fitting import Fitted, fit_model, start_fitting
from ivsurv.tasks.stages.partitions import FoldSelection, ScoringBatch, records_of
from ivsurv.tasks.stages.planning import plan_analysis


def fitted_folds(data, options):
    """The plan, the cohort's records, and for each fold its held-out subjects and its fits."""
    options, runner = parse_options(options), LocalRunner(1)
    execution = Execution(runner)
    cohort = prepare(data, options, execution)
    planned = plan_analysis(cohort, options, runner)
    fitting = start_fitting(cohort, planned, options, execution)
    fitted = Fitted.of(fitting, execution.for_each_model(fit_model, fitting.models, fitting, runner))
    partition, fits = runner.compute([*planned.frame.to_delayed(), defer(list, fitted.by_repeat[0])])
    records = records_of(partition, planned.plan.settings)
    (held_out,) = ScoringBatch(
        records, planned.plan, planned.shuffle, [FoldSelection(0, 0, range(len(fits)))]
    )
    return planned.plan, records, list(zip(held_out.by_fold.values(), fits, strict=True))


class _Wave(Correction):
    def predict(self, matrix, with_terms):
        return 0.4 * np.sin(3 * matrix.for_trees(with_terms)[:, -1].astype(float) + matrix.width)


def with_corrections(fold, fits, plan):
    """The held-out subjects, with an arbitrary correction to every model that may have one."""
    names = [*plan.models.weights, *plan.models.weights_of_outcome]
    return HeldOut(fold, fits, plan.scoring, dict.fromkeys(names, _Wave()))


def matrix_of(numbers, *factors):
    covariates = [*numbers.T, *(codes.astype(float) for codes in factors)]
    columns = tuple(
        column for place, values in enumerate(numbers.T) for column in columns_of(place, values, 0)
    )
    coded = tuple(Factor(numbers.shape[1] + place, codes.max() + 1) for place, codes in enumerate(factors))
    return Features(columns, coded).matrix(
        Patterns(covariates, np.zeros(len(numbers)), np.zeros(len(numbers)))
    )


def coin_tosses(rng, logit):
    return Bernoulli(1.0 * (rng.random(len(logit)) < expit(logit)), np.ones(len(logit)))
