"""Comparing within strata, and known probabilities of assignment, against a known truth."""

from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest
from support.closed_form import TIMES, analyse, draw, errors_in_se, rows, true_effect, true_survival, warned

import ivsurv
from ivsurv.estimators.data.keyed import KeyedSums
from ivsurv.estimators.designs.centring import Centring
from ivsurv.tasks.study.designs import analysis_options, simulate, truth

NEAR, FAR = 3.5, 5

UNADJUSTED = {
    "covariates": [],
    "times": [1],
    "learner": "parametric",
    "folds": 1,
    "instrument_probability": 0.5,
}


def matched_pairs(count, seed=0):
    """Each pair shares its `x` and has one subject in each arm."""
    data = draw(6 * count, seed, instrument=(0.5, 0.5))
    data["pair"] = 2 * data.groupby(["x", "z"]).cumcount() + data["x"]
    return data[data["pair"] < count].reset_index(drop=True)


@pytest.fixture(scope="module")
def small_sites():
    """Sites of ten that share an `x`, which drives the instrument and is not given as a covariate."""
    data = draw(40_000, censoring="administrative", instrument=(0.25, 0.75))
    return data.assign(
        site=2 * (data.groupby("x").cumcount() // 10) + data["x"], half=data.index % 2, w=1 + data.index % 3
    )


def test_without_strata_the_sites_confound(small_sites):
    assert errors_in_se(rows(analyse(small_sites, covariates=[])), true_effect()).max() > FAR


def test_every_quantity_within_small_sites(small_sites):
    result = analyse(small_sites, covariates=[], strata="site", by="half", weights="w", folds=2)
    risks = 1 - true_survival(1), 1 - true_survival(0)
    truths = {
        "survival_difference": true_effect(),
        "survival_treated": true_survival(1),
        "survival_untreated": true_survival(0),
        "itt": 0.575 * true_effect(),
        "risk_ratio": risks[0] / risks[1],
        "complier_share": 0.575,
        "always_taker_share": 0.2,
        "never_taker_share": 0.225,
    }
    for quantity, expected in truths.items():
        for group in ("all", "half=1"):
            assert errors_in_se(rows(result, quantity, group=group), expected).max() < NEAR, quantity
    assert errors_in_se(rows(result, "complier_mean", group="half=1"), 0.5).max() < NEAR


def test_strata_with_one_arm_are_counted_and_add_nothing(small_sites):
    data = small_sites[:4_000]
    mixed = data.groupby("site")["z"].transform("nunique") == 2
    result = analyse(data, covariates=[], strata="site")
    counts = {"strata": data["site"][~mixed].nunique(), "subjects": (~mixed).sum()}
    assert result.diagnostics["one_arm_strata"] == counts and result.diagnostics["warnings"] == []
    without = rows(analyse(data[mixed], covariates=[], strata="site"))
    assert (np.abs(rows(result)["estimate"] - without["estimate"]) < 0.1 * without["se"]).all()


def test_a_large_stratum_with_one_arm_is_warned_of(small_sites):
    data = small_sites[:4_000].assign(site=lambda data: data.index % 40)
    data = data[(data["site"] > 0) | (data["z"] == 1)]
    assert warned(analyse(data, strata="site"), f"Their {(data['site'] == 0).sum()} subjects add nothing")


@pytest.mark.parametrize("kind", ["number", "category", "factor"])
def test_a_covariate_whose_mean_differs_by_stratum_leaves_no_bias(kind):
    data = simulate("case-mix", 60_000)
    if kind != "number":
        data["x0"] = pd.qcut(data["x0"], {"category": 4, "factor": 30}[kind]).astype(str)
    result = ivsurv.estimate(data, **analysis_options("case-mix") | {"times": [5]})
    assert errors_in_se(rows(result), truth("case-mix", [5])).max() < 3


def test_with_case_cohort_weights_small_strata_are_compared_by_pairs():
    rng = np.random.default_rng(0)
    data = draw(60_000, censoring="none", instrument=(0.5, 0.5)).assign(site=lambda data: data.index // 40)
    data = data.assign(a=data["z"], w=np.where(data["time"] <= 0.5, 1.0, 8.0))
    data = data.assign(event=data["time"] <= 0.5, time=data["time"].clip(upper=0.6))
    sample = data[rng.random(len(data)) < 1 / data["w"]]
    result = analyse(sample, strata="site", weights="w", **UNADJUSTED | {"times": [0.5]})
    pairs = sample.merge(sample, on="site")
    weight, r = pairs["w_x"] * pairs["w_y"], pairs["z_x"] - pairs["z_y"]
    expected = (weight * r) @ (1 * pairs["event_y"] - pairs["event_x"]) / (weight @ r**2)
    assert result.diagnostics["compares_pairs"]
    assert rows(result)["estimate"].item() == pytest.approx(expected, abs=1e-9)


def test_matched_pairs_give_the_paired_difference_and_its_error():
    data = matched_pairs(2_000).assign(event=1, a=lambda data: data["z"])
    alive = data.assign(alive=data["time"] > 1).pivot(index="pair", columns="z", values="alive").astype(float)
    differences = alive[1] - alive[0]
    found = rows(analyse(data, strata="pair", bootstrap=150, **UNADJUSTED))
    assert found["estimate"][0] == pytest.approx(differences.mean(), abs=1e-9)
    assert found["se"][0] == pytest.approx(differences.sem(), rel=1e-3)
    assert found["bootstrap_se"][0] == pytest.approx(differences.sem(), rel=0.2)


def test_matched_pairs_of_clusters_give_the_paired_t_interval_widened_for_leverage():
    from scipy import stats

    rng, place = np.random.default_rng(0), np.arange(24 * 50) // 50
    data = pd.DataFrame(
        {
            "time": rng.exponential(rng.uniform(0.5, 3, 24)[place]),
            "event": 1,
            "z": place % 2,
            "a": place % 2,
            "village": place,
            "pair": place // 2,
        }
    )
    alive = data.assign(alive=data["time"] > 1).pivot_table("alive", "pair", "z")
    found = rows(analyse(data, strata="pair", cluster="village", **UNADJUSTED))
    expected = stats.ttest_rel(alive[1], alive[0]).confidence_interval()
    assert 1 < (found["upper"][0] - found["lower"][0]) / (expected.high - expected.low) < 1 / (1 - 2 / 24)


def test_drop_out_that_differs_by_stratum_is_modelled():
    rng, data = np.random.default_rng(2), draw(40_000, censoring="none")
    leaves = rng.exponential(np.where(data["x"], 1.0, 20))
    data = data.assign(
        time=np.minimum(data["time"], leaves),
        event=1 * (data["time"] <= leaves),
        site=2 * (data.index % 50) + data["x"],
    )
    found = rows(analyse(data, covariates=[], strata="site", folds=2), "survival_treated")
    # Compliers are weighted by the instrument's variance in their stratum.
    expected = np.average(
        [true_survival(1, xs=[0]), true_survival(1, xs=[1])], axis=0, weights=[0.3 * 0.7, 0.75 * 0.25]
    )
    assert errors_in_se(found, expected).max() < NEAR


def test_a_column_of_known_probabilities_replaces_the_model():
    data = draw(40_000, censoring="administrative").assign(chance=lambda data: np.where(data["x"], 0.75, 0.3))
    result = analyse(data, covariates=[], instrument_probability="chance")
    assert (
        errors_in_se(rows(result), true_effect()).max() < NEAR
        and "instrument" not in result.diagnostics["nuisances"]
    )
    with pytest.raises(ivsurv.InputError, match="assigned to treatment"):
        analyse(data.assign(chance=1 - data["chance"]), instrument_probability="chance")


@pytest.mark.parametrize(("options", "named"), [({"shift": 1}, "`shift`"), ({"estimators": "ipw"}, "`ipw`")])
def test_what_cannot_work_within_strata_is_refused_by_name(small_sites, options, named):
    with pytest.raises(ivsurv.InputError, match=named) as refusal:
        analyse(small_sites, strata="site", times=TIMES, **options)
    assert "`strata`" in str(refusal.value)


def test_a_stratum_with_one_arm_adds_nothing_though_its_chances_of_assignment_differ():
    # Both subjects of the second stratum were assigned to treatment, with probabilities 0.3 and 0.7.
    sums = {
        "weight": [2, 2],
        "instrument": [1, 2],
        "instrument squared": [1, 2],
        "units": [2, 2],
        "r": [0, 1],
    }
    table = KeyedSums(np.array([1, 2], np.uint64), {name: np.array(values) for name, values in sums.items()})
    scorer = Mock(
        **{"components.members": [], "contrast.instrument_residual": np.array([0.5, -0.5, 0.7, 0.3])}
    )
    scorer.held_out.plan.compares_pairs = False
    scorer.subjects.stratum, scorer.subjects.pattern = np.array([1, 1, 2, 2], np.uint64), np.arange(4)
    np.testing.assert_allclose(Centring(table, scorer).multiplier, [0.5, -0.5, 0, 0])
