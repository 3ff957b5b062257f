"""Whole analyses: the default models find confounding that is not linear, or the result says so."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.linear_model import LogisticRegression
from support.closed_form import errors_in_se, rows

import ivsurv
from ivsurv.tasks.report.methods import methods_paragraph
from ivsurv.tasks.report.reading import Reading
from ivsurv.tasks.study.designs import analysis_options, simulate, truth

TIMES = [3, 6]


def analyse(design, data, **options):
    return ivsurv.estimate(data, **analysis_options(design) | {"times": TIMES} | options)


def warning(result, code):
    texts = dict(zip(result.diagnostics["warning_codes"], result.diagnostics["warnings"], strict=True))
    return texts.get(code, "")


def trees(result):
    return {name: fit["trees"] for name, fit in result.diagnostics["nuisances"].items()}


def methods(result):
    return methods_paragraph(Reading(result))[0]


@pytest.fixture(scope="module")
def site_trends():
    return simulate("site-trends", 40_000)


@pytest.mark.parametrize(("design", "subjects"), [("site-trends", 60_000), ("three-way", 60_000)])
def test_an_interaction_that_biases_a_regression_is_adjusted_for(design, subjects):
    data, true = simulate(design, subjects), truth(design, TIMES)
    default, parametric = analyse(design, data), analyse(design, data, learner="parametric")
    assert errors_in_se(rows(default), true).max() < 3 < errors_in_se(rows(parametric), true).min()
    assert trees(default)["instrument"] > 0 and trees(default)["event_hazard"] > 0
    assert not warning(default, "misfit") and warning(parametric, "misfit")
    assert "Gradient-boosted trees (Chen and Guestrin 2016) were added to" in methods(default)


def test_no_trees_are_kept_or_claimed_where_a_regression_is_right():
    result = analyse("biobank", simulate("biobank", 20_000))
    assert set(trees(result).values()) == {0}
    assert "No gradient-boosted trees" in methods(result) and "Guestrin" not in methods(result)
    assert not result.diagnostics["warning_codes"]


@pytest.mark.parametrize("learner", ["parametric", LogisticRegression()], ids=str)
def test_the_warning_names_the_model_the_covariates_the_move_and_the_remedies(site_trends, learner):
    result = analyse("site-trends", site_trends, learner=learner)
    text = warning(result, "misfit")
    for part in ("`instrument`", "`site`", "`year`", "standard errors", "`learner`", "`strata`"):
        assert part in text
    assert "`x1`" not in text and "`training_rows`" not in text

    time, move = map(float, text.split("at time ")[1].split(", or")[0].split(" by "))
    error = rows(result).set_index("time")["estimate"][time] - truth("site-trends", [time])[0]
    assert move == pytest.approx(-error, rel=0.5)


def test_what_a_small_training_sample_misses_is_corrected(site_trends):
    result = analyse("site-trends", site_trends, training_rows=1_000)
    assert errors_in_se(rows(result), truth("site-trends", TIMES)).max() < 3
    assert not warning(result, "misfit")


def randomised(size, seed=0):
    """A trial with no effect, in which the product of `a` and `b` raises the risk."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(size, 2)), columns=["a", "b"])
    risk = np.sign(data["a"] * data["b"])
    instrument = rng.random(size) < 0.5
    data = data.assign(instrument=instrument, treatment=instrument & (rng.random(size) < 0.8))
    return data.assign(time=rng.exponential(8 * np.exp(-0.8 * risk)), event=True), risk, rng


ROLES = {role: role for role in ("time", "event", "instrument", "treatment")} | {"times": TIMES}


def default_and_parametric(data, **options):
    return [
        ivsurv.estimate(data, **ROLES, covariates=["a", "b"], learner=learner, **options)
        for learner in ("xgboost", "parametric")
    ]


def test_a_pattern_in_the_event_alone_biases_nothing_and_is_not_warned_of():
    default, parametric = default_and_parametric(randomised(30_000)[0])
    assert trees(default)["event_hazard"] > 0 == trees(default)["instrument"]
    assert not warning(parametric, "misfit")


DISCRETE_PATTERNS = {
    "two flags": lambda data: data["a"] == data["b"],
    "three flags": lambda data: (data["a"] + data["b"] + data["c"]) % 2 == 0,
    "two categories": lambda data: data["d"] == data["e"],
    "a flag and a score": lambda data: (data["score"] > 1) == data["a"],
}


@pytest.mark.parametrize("pattern", DISCRETE_PATTERNS)
def test_an_interaction_of_discrete_covariates_with_no_main_effects(pattern):
    rng, size = np.random.default_rng(0), 20_000
    values = rng.integers([2, 2, 2, 3, 3, 4], size=(size, 6))
    data = pd.DataFrame(values, columns=[*"abcde", "score"]).astype({"d": "category", "e": "category"})
    covariates, risk = list(data), DISCRETE_PATTERNS[pattern](data) - 0.5
    instrument = rng.random(size) < expit(1.5 * risk)
    data = data.assign(instrument=instrument, treatment=instrument & (rng.random(size) < 0.8))
    data = data.assign(time=rng.exponential(8 * np.exp(-risk)), event=True)
    default, parametric = (
        ivsurv.estimate(data, **ROLES, covariates=covariates, learner=learner)
        for learner in ("xgboost", "parametric")
    )
    assert errors_in_se(rows(default), 0).max() < 3 < errors_in_se(rows(parametric), 0).min()
    assert warning(parametric, "misfit") and not warning(default, "misfit")


def test_a_pattern_in_censoring():
    data, risk, rng = randomised(40_000)
    leaves = rng.exponential(10 * np.exp(-1.2 * risk * data["treatment"]))
    data = data.assign(time=np.minimum(data["time"], leaves), event=data["time"] < leaves)
    default, parametric = default_and_parametric(data)
    assert errors_in_se(rows(default), 0).max() < 3 < errors_in_se(rows(parametric), 0).max()
    assert trees(default)["censoring_hazard"] > 0
    assert "`censoring_hazard`" in warning(parametric, "misfit")


@pytest.mark.parametrize("density", ["classifier", "normal"])
def test_a_pattern_in_a_shifted_instrument(density):
    data, risk, rng = randomised(20_000)
    instrument = 0.5 * risk + rng.normal(size=len(data))
    data = data.assign(instrument=instrument, treatment=rng.random(len(data)) < expit(2 * instrument))
    default, parametric = default_and_parametric(data, shift=0.5, density=density)
    assert errors_in_se(rows(default), 0).max() < 3 < errors_in_se(rows(parametric), 0).min()
    assert "`a`" in warning(parametric, "misfit")


def test_a_pattern_in_a_competing_event():
    data, risk, rng = randomised(30_000)
    other = rng.exponential(8 * np.exp(risk))
    data = data.assign(time=np.minimum(data["time"], other), event=np.where(data["time"] < other, 1, 2))
    result = ivsurv.estimate(data, **ROLES, covariates=["a", "b"], event_value=1, competing_value=2)
    assert trees(result)["competing_hazard"] > 0


def test_the_logarithm_of_a_long_tailed_covariate_changes_little():
    data = simulate("long-tail", 40_000)
    raw, logged = (
        rows(analyse("long-tail", each)) for each in (data, data.assign(costs=np.log(data["costs"])))
    )
    np.testing.assert_allclose(raw["se"], logged["se"], rtol=0.03)
    assert errors_in_se(raw, logged["estimate"]).max() < 0.25
    assert errors_in_se(raw, truth("long-tail", TIMES)).max() < 3


def test_a_handful_of_subjects_who_carry_the_variance_are_warned_of():
    data = randomised(5_000)[0].assign(w=1.0)
    assert not warning(ivsurv.estimate(data, **ROLES, weights="w"), "influential")
    data.loc[:2, "w"] = 150.0
    assert "handful of subjects" in warning(ivsurv.estimate(data, **ROLES, weights="w"), "influential")


@pytest.mark.parametrize(("levels", "left_out"), [(1_000, []), (1_001, ["practice"])])
def test_a_factor_with_too_many_levels_for_the_trees_is_named(levels, left_out):
    data = randomised(30_000)[0]
    data["practice"] = [f"p{row % levels}" for row in range(len(data))]
    result = ivsurv.estimate(data, **ROLES, covariates=["a", "practice"], folds=2)
    assert result.diagnostics["nuisances"]["instrument"]["left_out_of_trees"] == left_out
    assert not result.diagnostics["warnings"]
    assert ("The trees left out practice" in methods(result)) == bool(left_out)


@pytest.mark.parametrize("learner", ["xgboost", "parametric"])
def test_workers_and_partitions_change_neither_the_trees_nor_the_warning(learner):
    data = simulate("site-trends", 15_000)
    whole, split = (
        analyse("site-trends", data, learner=learner, folds=2, **options)
        for options in ({}, {"workers": 2, "partition_rows": 4_000})
    )
    assert trees(whole)["instrument"] or warning(whole, "misfit")
    pd.testing.assert_frame_equal(whole.table, split.table, rtol=1e-9, atol=1e-9)
    assert whole.diagnostics["warnings"] == split.diagnostics["warnings"]
