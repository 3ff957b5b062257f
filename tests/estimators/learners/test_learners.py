"""Single fits, against other libraries and closed forms."""

import numpy as np
import pandas as pd
import pytest
from lifelines import AalenAdditiveFitter, CoxPHFitter
from sklearn.linear_model import LogisticRegression
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.util import Surv
from support.fitted import coin_tosses, matrix_of

from ivsurv.estimators.data.at_risk import Cause
from ivsurv.estimators.data.columns import Column, Scaling
from ivsurv.estimators.data.features import Features
from ivsurv.estimators.data.records import CENSORED, COMPETING, EVENT, Patterns
from ivsurv.estimators.data.sample import Sample, SamplingRates
from ivsurv.estimators.data.subjects import Exits, SubjectData, Subjects
from ivsurv.estimators.learners.learner import Learner, StartingPoint
from ivsurv.estimators.learners.linear import tuned_fit
from ivsurv.estimators.learners.newton import minimise
from ivsurv.estimators.nuisance.hazards import Hazard
from ivsurv.estimators.nuisance.models import Probability, Subsampling


@pytest.fixture(scope="module")
def survival_data():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(300, 2))
    lifetime, leaves = rng.exponential(np.exp(-x @ [0.7, -0.4])), rng.exponential(2, 300)
    return pd.DataFrame(
        {"x0": x[:, 0], "x1": x[:, 1], "time": np.minimum(lifetime, leaves), "event": 1 * (lifetime < leaves)}
    )


def fit_all_blocks(data, make_nuisance):
    """On a grid of every time, where grouping loses nothing."""
    patterns = Patterns(
        [data[name].to_numpy() for name in ("x0", "x1")], data["event"].to_numpy(float), np.zeros(len(data))
    )
    grid, keys = np.union1d(data["time"], [0]), np.arange(len(data))
    subjects = Subjects(
        keys, np.searchsorted(grid, data["time"]), data["event"].to_numpy(), np.ones(len(data)), keys, keys
    )
    sample = Sample(
        SubjectData(patterns, subjects), np.zeros(len(data)), np.zeros((1, len(data))), SamplingRates(1, 1)
    )
    nuisance = make_nuisance(Features((Column(0, "value", Scaling()), Column(1, "value", Scaling()))), grid)
    training_data = nuisance.training_data(sample, nuisance.subsamplings[0])
    exits = training_data.subjects.split(0, None).training
    return (
        grid,
        training_data.matrix,
        [nuisance.fit(training_data, exits, step, StartingPoint()) for step in range(nuisance.steps)],
    )


def hazard(learner, features, grid, spans):
    return Hazard(
        features,
        Learner(learner),
        (Subsampling(1, 1),) * len(spans),
        Cause(EVENT),
        grid,
        spans,
        spared=np.ones(len(grid)),
    )


def one_block(learner):
    return lambda features, grid: hazard(learner, features, grid, (range(len(grid)),))


def test_cox_agrees_with_lifelines(survival_data):
    grid, matrix, (fit,) = fit_all_blocks(survival_data, one_block("parametric"))
    theirs = CoxPHFitter().fit(survival_data, "time", "event")
    np.testing.assert_allclose(fit.model.coefficients[1:3], theirs.params_, atol=2e-4)
    cumulative = np.outer(np.cumsum(fit.tables["slope"]), fit.model.predict(matrix)[:5])
    np.testing.assert_allclose(
        cumulative[1:], theirs.predict_cumulative_hazard(survival_data[:5], grid[1:]), rtol=1e-3
    )


def test_cox_with_ties_agrees_with_scikit_survival(survival_data):
    tied = survival_data.assign(time=survival_data["time"].round(1))
    _, _, (fit,) = fit_all_blocks(tied, one_block("parametric"))
    theirs = CoxPHSurvivalAnalysis(ties="breslow").fit(
        tied[["x0", "x1"]], Surv.from_arrays(tied["event"], tied["time"])
    )
    np.testing.assert_allclose(fit.model.coefficients[1:3], theirs.coef_, atol=2e-4)


def test_additive_hazards_agree_with_lifelines_aalen_model(survival_data):
    # lifelines leaves a censored subject in the risk set unless it shares a time with an event.
    data = survival_data.assign(event=1)
    grid, _, fits = fit_all_blocks(
        data,
        lambda features, grid: hazard(
            "additive", features, grid, [range(k, k + 1) for k in range(len(grid))]
        ),
    )
    steps = [[*(fit.model.coefficients[1:3] * fit.tables["slope"]), *fit.tables["base"]] for fit in fits]
    theirs = AalenAdditiveFitter().fit(data, "time", "event").cumulative_hazards_[["x0", "x1", "Intercept"]]
    np.testing.assert_allclose(theirs.index[:250], grid[1:251])
    np.testing.assert_allclose(np.cumsum(steps, axis=0)[1:251], theirs.iloc[:250], atol=1e-8)


def test_constant_additive_effects_equal_lin_and_yings_formula(survival_data):
    x, time, event = (survival_data[columns].to_numpy() for columns in (["x0", "x1"], "time", "event"))
    information, score, previous = np.zeros((2, 2)), np.zeros(2), 0.0
    for subject in np.argsort(time):
        at_risk = x[time >= time[subject]]
        centred = at_risk - at_risk.mean(axis=0)
        information += centred.T @ centred * (time[subject] - previous)
        score += event[subject] * (x[subject] - at_risk.mean(axis=0))
        previous = time[subject]
    _, _, (fit,) = fit_all_blocks(survival_data, one_block("additive"))
    np.testing.assert_allclose(fit.model.coefficients[1:3], np.linalg.solve(information, score), atol=1e-10)


def test_logistic_regression_agrees_with_scikit_learn(survival_data):
    _, _, (fit,) = fit_all_blocks(
        survival_data,
        lambda features, _: Probability(features, Learner("parametric"), (Subsampling(1, 1),), "instrument"),
    )
    theirs = LogisticRegression(C=1e9, tol=1e-10).fit(survival_data[["x0", "x1"]], survival_data["event"])
    np.testing.assert_allclose(fit.model.coefficients[:3], [*theirs.intercept_, *theirs.coef_[0]], atol=1e-4)


@pytest.mark.parametrize("levels", [(30,), (30, 17)], ids=str)
def test_factors_as_codes_give_the_ridge_fit_of_their_indicators(levels):
    rng = np.random.default_rng(0)
    x, factors = rng.normal(size=(2_000, 2)), [rng.integers(count, size=2_000) for count in levels]
    matrix, loss = matrix_of(x, *factors), coin_tosses(rng, x[:, 0] + np.sin(factors[0]))
    penalties = np.full(matrix.size, 2.0)
    penalties[0], penalties[matrix.width : matrix.first_level] = 1e-9, np.inf
    dense = np.hstack(
        [matrix.values[:, 1:], *(np.eye(count)[codes] for count, codes in zip(levels, factors, strict=True))]
    )
    theirs = LogisticRegression(C=0.5, tol=1e-12, max_iter=5_000).fit(dense, loss.successes)
    np.testing.assert_allclose(
        matrix.linear_predictor(minimise(matrix, loss, penalties, 1e-9)),
        theirs.decision_function(dense),
        atol=1e-4,
    )


def test_the_few_covariates_that_matter_are_hardly_shrunk_and_others_findings_are_kept():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(2_000, 100))
    matrix, loss = matrix_of(x), coin_tosses(rng, 0.5 * x[:, :3].sum(axis=1))
    coefficients, penalties, _ = tuned_fit(matrix, loss, 1e-6, selected={50})
    told = LogisticRegression(C=1e9).fit(matrix.values[:, 1:4], loss.successes)
    np.testing.assert_allclose(coefficients[1:4], told.coef_[0], rtol=0.05)
    assert penalties[1 + 50] == penalties[1] < 20 and np.median(penalties[: matrix.width]) > 1_000


def test_whoever_has_an_event_is_not_at_risk_of_censoring_in_that_interval():
    status = np.array([EVENT, COMPETING, CENSORED], np.int8)
    exits = Exits(np.zeros(3, int), np.full(3, 4), status, np.ones(3))
    assert Cause(CENSORED).last_at_risk(exits).tolist() == [3, 3, 4]
    assert Cause(EVENT).last_at_risk(exits).tolist() == [4, 4, 4]
