"""Clusters of unequal size, providers who differ in risk, and the warnings that an error is unstable."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support.closed_form import analyse, draw, rows

import ivsurv
from ivsurv.tasks.study.designs import analysis_options, simulate


def assigned_clusters(sizes, seed=0):
    rng, site = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    time = rng.exponential(rng.lognormal(0, 0.5, len(sizes))[site])
    return pd.DataFrame({"time": time, "event": 1, "z": site % 2, "a": site % 2, "site": site})


def by_cluster(data, **options):
    return analyse(data, covariates=[], cluster="site", times=[1], **options)


def test_unequal_clusters_have_the_jackknifes_error_and_fewer_degrees_of_freedom():
    sizes = np.repeat([20, 30, 50, 100, 200, 400], 2)
    data = assigned_clusters(sizes).assign(alive=lambda data: data["time"] > 1)
    found = rows(by_cluster(data)).iloc[0]
    without_each = [data[data["site"] != site].groupby("z")["alive"].mean().diff()[1] for site in range(12)]
    jackknife = np.sum(np.square(without_each - found["estimate"]))
    assert found["se"] == pytest.approx(np.sqrt(jackknife * 12 / 11), rel=1e-9)
    effective = sizes.sum() ** 2 / (sizes @ sizes)
    critical = stats.t.ppf(0.975, effective * 11 / 12)
    assert found["upper"] - found["estimate"] == pytest.approx(critical * found["se"], rel=1e-9)


def test_leverage_does_not_depend_on_the_partitions():
    data = assigned_clusters([2_000, 900, *[10] * 400])
    pd.testing.assert_frame_equal(by_cluster(data, partition_rows=700).table, by_cluster(data).table)


def test_the_folds_adapt_to_few_clusters():
    data = simulate("clusters-12").assign(site=lambda data: data.index % 6)
    result = ivsurv.estimate(data, **analysis_options("clusters-12"), folds=10)
    assert result.diagnostics["folds"] == 6 and np.isfinite(rows(result)["se"]).all()


def test_only_a_cluster_that_is_nearly_a_whole_arm_is_warned_of():
    assert by_cluster(assigned_clusters([100] * 8)).diagnostics["warning_codes"] == []
    lopsided = by_cluster(assigned_clusters([1_000, 500, 10, 500, 10, 40]))
    assert "few_clusters" in lopsided.diagnostics["warning_codes"]


def test_providers_who_differ_in_risk_widen_the_interval_unless_they_are_fixed():
    data, options = simulate("prescribers-30"), analysis_options("prescribers-30") | {"times": [5]}
    usual, fixed = (ivsurv.estimate(data, **options, fixed_providers=each) for each in (False, True))
    assert rows(usual)["se"].item() > 1.5 * rows(fixed)["se"].item()
    assert [each.diagnostics["cohort"]["providers"]["are_units"] for each in (usual, fixed)] == [True, False]


def test_a_ratio_excludes_1_just_when_the_difference_excludes_0():
    disagreements_mended = 0
    for seed in range(4):
        result = analyse(draw(500, seed), times="0.05:2:0.025")
        ratio = rows(result, "risk_ratio").dropna(subset="lower")
        difference = rows(result).loc[ratio.index]
        is_significant = (difference["lower"] > 0) | (difference["upper"] < 0)
        assert ((ratio["lower"] > 1) | (ratio["upper"] < 1)).equals(is_significant)
        by_its_own_error = np.abs(np.log(ratio["estimate"])) > 1.96 * ratio["se"] / ratio["estimate"]
        disagreements_mended += (by_its_own_error != is_significant).sum()
    assert disagreements_mended > 0


def test_a_handful_of_subjects_are_warned_of_only_if_they_carry_nearly_all_the_variance():
    data = draw(3_000).assign(w=lambda data: np.where(data.index < 4, 1_000, 1))
    assert "influential" in analyse(data, weights="w").diagnostics["warning_codes"]
    steep = ivsurv.estimate(simulate("continuous"), **analysis_options("continuous"))
    assert "influential" not in steep.diagnostics["warning_codes"]


def test_no_model_learns_the_providers_from_the_exact_value_of_their_instrument():
    result = ivsurv.estimate(simulate("prescribers-100", 6_000), **analysis_options("prescribers-100"))
    treatment = result.diagnostics["nuisances"]["treatment"]
    assert treatment["trees"] == 0 and treatment["gain_per_1000"] > 0
