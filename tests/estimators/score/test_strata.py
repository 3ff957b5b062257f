"""Comparing within strata, and known probabilities of assignment, against a known truth."""

from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest
from support.closed_form import TIMES, analyse, draw, errors_in_se, rows, true_effect, true_survival

import ivsurv
from ivsurv.estimators.data.keyed import KeyedSums
from ivsurv.estimators.designs.centring import Centring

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
    for quantity, truth in truths.items():
        for group in ("all", "half=1"):
            assert errors_in_se(rows(result, quantity, group=group), truth).max() < NEAR, quantity
    assert errors_in_se(rows(result, "complier_mean", group="half=1"), 0.5).max() < NEAR


def test_strata_with_one_arm_are_counted_and_add_nothing(small_sites):
    data = small_sites[:4_000]
    mixed = data.groupby("site")["z"].transform("nunique") == 2
    result = analyse(data, covariates=[], strata="site")
    counts = {"strata": data["site"][~mixed].nunique(), "subjects": (~mixed).sum()}
    assert (
        result.diagnostics["one_arm_strata"] == counts
        and f"Their {counts['subjects']} subjects" in result.diagnostics["warnings"][0]
    )
    without = rows(analyse(data[mixed], covariates=[], strata="site"))
    assert (np.abs(rows(result)["estimate"] - without["estimate"]) < 0.1 * without["se"]).all()


def test_matched_pairs_give_the_paired_difference_and_its_error():
    data = matched_pairs(2_000).assign(event=1, a=lambda data: data["z"])
    alive = data.assign(alive=data["time"] > 1).pivot(index="pair", columns="z", values="alive").astype(float)
    differences = alive[1] - alive[0]
    found = rows(analyse(data, strata="pair", bootstrap=150, **UNADJUSTED))
    assert found["estimate"][0] == pytest.approx(differences.mean(), abs=1e-9)
    assert found["se"][0] == pytest.approx(differences.sem(), rel=1e-3)
    assert found["bootstrap_se"][0] == pytest.approx(differences.sem(), rel=0.2)


def test_matched_pairs_of_clusters_give_the_paired_t_interval():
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
    assert found["upper"][0] - found["lower"][0] == pytest.approx(expected.high - expected.low, rel=0.05)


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
    truth = np.average(
        [true_survival(1, xs=[0]), true_survival(1, xs=[1])], axis=0, weights=[0.3 * 0.7, 0.75 * 0.25]
    )
    assert errors_in_se(found, truth).max() < NEAR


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
    scorer.subjects.stratum, scorer.subjects.pattern = np.array([1, 1, 2, 2], np.uint64), np.arange(4)
    np.testing.assert_allclose(Centring(table, scorer).multiplier, [0.5, -0.5, 0, 0])
