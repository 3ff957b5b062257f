import numpy as np
import pandas as pd
import pytest
from lifelines import CoxPHFitter, KaplanMeierFitter
from lifelines.statistics import logrank_test
from scipy.special import expit

import ivsurv
from ivsurv.estimators.effect_models.log_rank import RiskSets
from ivsurv.estimators.effect_models.psi_search import search
from ivsurv.tasks.study.designs import analysis_options, simulate

OPTIONS = analysis_options("crossover-accelerated") | {"estimators": "rpsft"}


def had_nobody_switched(data, psi, recensors=True):
    on_treatment = (data["time"] - data["started"]).fillna(0)
    untreated = data["time"] - on_treatment + np.exp(psi) * on_treatment
    limit = np.where(recensors & (data["instrument"] == 0), data["closes"] * min(1, np.exp(psi)), np.inf)
    return data.assign(u=np.minimum(untreated, limit), seen=data["event"] * (untreated <= limit))


def chi_squared(data):
    control, encouraged = (own for _, own in data.groupby("instrument"))
    return logrank_test(control["u"], encouraged["u"], control["seen"], encouraged["seen"]).test_statistic


def test_it_agrees_with_a_literal_twin_on_lifelines():
    data = simulate("crossover-accelerated", 2000, 1)
    result = ivsurv.estimate(data, **OPTIONS)
    for suffix in ("_without_recensoring", ""):
        found = result.effect(quantity=f"acceleration_factor{suffix}")
        psi, *limits = -np.log(found[["estimate", "lower", "upper"]].astype(float))
        statistics = [chi_squared(had_nobody_switched(data, each, not suffix)) for each in (psi, *limits)]
        assert np.sqrt(statistics) == pytest.approx([0, 1.96, 1.96], abs=0.03)

    twin = had_nobody_switched(data, psi)
    twin["u"] = twin["u"].where(twin["instrument"] == 0, twin["time"])
    cox = CoxPHFitter().fit(twin[["u", "seen", "instrument"]], "u", "seen")
    ratio = result.effect(quantity="hazard_ratio")
    assert ratio["estimate"] == pytest.approx(cox.hazard_ratios_.item(), rel=1e-4)
    assert np.log(ratio["estimate"]) ** 2 / (ratio["se"] / ratio["estimate"]) ** 2 == pytest.approx(
        chi_squared(had_nobody_switched(data, 0))
    )
    control = twin[twin["instrument"] == 0]
    curve = KaplanMeierFitter().fit(control["u"], control["seen"])
    assert result.effect(2, quantity="survival_untreated")["estimate"] == pytest.approx(curve.predict(2))


def test_the_stratified_test_adds_up_the_strata_and_its_residuals_add_up_to_it():
    rng = np.random.default_rng(0)
    time, event, arm, stratum = (
        rng.integers(9, size=90) / 2,
        rng.random(90) < 0.7,
        *rng.integers([[2], [3]], size=(2, 90)),
    )
    whole = RiskSets.of(time, event, arm, np.ones(90), stratum)
    parts = [
        RiskSets.of(time[own], event[own], arm[own], np.ones(own.sum()), 0 * arm[own])
        for own in (stratum == np.arange(3)[:, None])
    ]
    assert whole.statistic() == pytest.approx(sum(each.statistic() for each in parts))
    assert whole.variance() == pytest.approx(sum(each.variance() for each in parts))
    assert whole.residuals().sum() == pytest.approx(whole.statistic())


@pytest.mark.parametrize(
    ("statistic", "psi", "roots", "upper"),
    [
        (lambda psi: 500 * (0.3 - psi), 0.3, 1, 0.304),
        (lambda psi: -20 * (psi + 0.2) * psi * (psi - 0.4), 0.2, 3, 0.6052),
        (lambda psi: -np.tanh(psi), 0, 1, np.inf),
        (lambda psi: 5 + psi**2, np.nan, 0, None),
    ],
    ids=["steep", "several roots", "flat", "no root"],
)
def test_the_search_for_psi(statistic, psi, roots, upper):
    found = search(statistic, 2.0)
    assert (found.psi, found.roots) == (pytest.approx(psi, abs=1e-3, nan_ok=True), roots)
    assert upper is None or found.upper == pytest.approx(upper, abs=0.005)


def test_covariates_that_confound_the_arms_are_adjusted_for():
    data, rng = simulate("crossover-accelerated", 30_000, 2), np.random.default_rng(0)
    x = rng.normal(size=len(data))
    data[["time", "started", "closes"]] *= np.exp(0.3 * x)[:, None]
    data = data.assign(x=x)[(rng.random(len(x)) < expit(0.7 * x)) == data["instrument"]]
    crude, adjusted = (
        ivsurv.estimate(data, **OPTIONS, covariates=covariates).effect(quantity="acceleration_factor")
        for covariates in ([], ["x"])
    )
    assert abs(adjusted["estimate"] - 1.4) < 3 * adjusted["se"] < crude["estimate"] - 1.4


def test_the_published_values(shared_data):
    data = pd.read_csv(shared_data / "immdef.csv")
    data["started"] = data["xoyrs"].where((data["imm"] == 1) | (data["xo"] == 1))
    columns = {"time": "progyrs", "event": "prog", "instrument": "imm", "censor_time": "censyrs"}
    result = ivsurv.estimate(data.assign(treatment=data["started"].notna()), **OPTIONS | columns)
    factor, ratio = (
        result.effect(quantity=name)[["estimate", "lower", "upper"]].tolist()
        for name in ("acceleration_factor", "hazard_ratio")
    )
    assert -np.log(factor) == pytest.approx([-0.18118, 0.00205, -0.34966], abs=1e-4)
    assert ratio == pytest.approx([0.761, 0.575, 1.007], abs=1e-3)
