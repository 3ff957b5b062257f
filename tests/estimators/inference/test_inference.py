"""Bands, robust sets, the bootstrap and the sensitivity analysis."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support.closed_form import analyse, draw, rows, warned

import ivsurv
from ivsurv.estimators.inference.bootstrap import with_bootstrap
from ivsurv.estimators.inference.effects import EstimateKey
from ivsurv.estimators.inference.intervals import anderson_rubin_set, band_critical_value, solve
from ivsurv.estimators.inference.table import tabulate
from ivsurv.estimators.notes import words
from ivsurv.estimators.sums.moments import ClusterSizes, RatioSums
from ivsurv.tasks.stages import bootstrap
from ivsurv.tasks.study.designs import analysis_options, simulate

SETTINGS = SimpleNamespace(confidence=0.95, seed=0, clustered=False)


@pytest.fixture(scope="module")
def cohort():
    return draw(3_000)


def sums_of(n, q):
    sums = (np.array([value]) for value in (n.sum(), q.sum(), n @ n, n @ q, q @ q, len(n)))
    return RatioSums(*sums, ClusterSizes(), np.zeros(1), np.zeros(1))


def test_the_band_of_independent_times_is_sidaks():
    influence = np.random.default_rng(0).normal(size=(1_024, 20))
    assert band_critical_value(influence, 0, 1.96, SETTINGS) == pytest.approx(
        stats.norm.isf((1 - 0.95 ** (1 / 20)) / 2), abs=0.05
    )


def test_the_band_of_identical_times_is_the_interval():
    influence = np.random.default_rng(0).normal(size=(1_024, 1)).repeat(20, axis=1)
    assert band_critical_value(influence, 0, 1.96, SETTINGS) == pytest.approx(1.96, abs=0.06)


def test_the_band_of_skewed_scores_is_that_of_a_literal_bootstrap_t():
    random = np.random.default_rng(0)
    scores = random.lognormal(sigma=1.5, size=(500, 5))
    resamples = scores[random.integers(500, size=(5_000, 500))]
    statistics = (resamples.mean(axis=1) - scores.mean(axis=0)) / (resamples.std(axis=1) / 500**0.5)
    expected = np.quantile(np.abs(statistics).max(axis=1), 0.95)
    if_normal = stats.norm.isf((1 - 0.95 ** (1 / 5)) / 2)
    found = band_critical_value(scores - scores.mean(axis=0), 0, 1.96, SETTINGS)
    assert found == pytest.approx(expected, rel=0.05)
    assert if_normal != pytest.approx(expected, rel=0.05)


def test_the_band_matches_the_exact_correlation_of_a_binomial_process():
    # With full compliance and no censoring, the estimate is a difference of empirical distribution functions.
    data = draw(20_000, censoring="none", types={0: (0, 1, 0), 1: (0, 1, 0)}, instrument=(0.5, 0.5))
    times = np.linspace(0.1, 3, 30)
    covariance = sum(
        np.cov(arm["time"].to_numpy() > times[:, None]) / len(arm) for _, arm in data.groupby("z")
    )
    draws = np.random.default_rng(0).multivariate_normal(np.zeros(30), covariance, 50_000)
    expected = np.quantile(np.abs(draws / np.sqrt(np.diag(covariance))).max(axis=1), 0.95)
    found = rows(analyse(data, covariates=[], times=times))
    np.testing.assert_allclose(found["se"], np.sqrt(np.diag(covariance)), rtol=0.005)
    np.testing.assert_allclose((found["band_upper"] - found["estimate"]) / found["se"], expected, atol=0.06)


@pytest.mark.parametrize(
    ("mean_n", "mean_q", "shape"), [(0.2, 0.5, ""), (0.5, 0.0, "two rays"), (0.0, 0.0, "whole line")]
)
def test_the_robust_set_is_what_testing_each_value_gives(mean_n, mean_q, shape):
    noise = np.random.default_rng(0).normal(size=(2, 200))
    n, q = noise - noise.mean(axis=1, keepdims=True) + [[mean_n], [mean_q + 0.01]]
    found = anderson_rubin_set(sums_of(n, q), 1.96, SETTINGS)
    candidates = np.linspace(-50, 50, 20_001)
    residuals = n - candidates[:, None] * q
    accepted = candidates[200 * residuals.mean(axis=1) ** 2 <= 1.96**2 * residuals.var(axis=1)]
    assert shape in words(int(found["note_code"][0]), has_arms=True)
    if not shape:
        np.testing.assert_allclose(
            [found["robust_lower"][0], found["robust_upper"][0]], accepted[[0, -1]], atol=0.005
        )
    elif shape == "whole line":
        assert len(accepted) == len(candidates)
    else:
        gap = np.diff(accepted).argmax()
        left, right = found["gap_lower"][0], found["gap_upper"][0]
        np.testing.assert_allclose([left, right], accepted[[gap, gap + 1]], atol=0.006)


def test_the_spread_between_repeats_joins_the_variance():
    noise = np.random.default_rng(0).normal(size=100)
    noise, ones = (noise - noise.mean()) / noise.std(), np.ones(100)
    repeats = [[sums_of(noise + mean, ones)] for mean in (0.0, 0.3, 0.7)]
    found = solve(repeats, SETTINGS)
    # Each has a variance of 1 / 100, and they lie 0.3, 0 and 0.4 from their median.
    np.testing.assert_allclose([found.value[0], found.se[0]], [0.3, np.sqrt(0.01 + 0.3**2)])


def test_subgroups_that_share_clusters_are_correlated():
    random, clusters = np.random.default_rng(0), 200
    data = pd.DataFrame({"site": np.arange(clusters).repeat(40), "x": np.tile([0, 1], 20 * clusters)})
    data["z"] = data["a"] = data["site"] % 2
    rate = random.lognormal(size=clusters)[data["site"]]
    data = data.assign(time=random.exponential(1 / rate), event=1)
    found = rows(analyse(data, by="x", cluster="site", times=[1]), "subgroup_difference", group="x=1 vs x=0")
    # Each site gives one difference between the subgroups, in which what it shares cancels.
    alive = (data["time"] > 1).groupby([data["z"], data["site"], data["x"]]).mean().unstack()
    expected = np.sqrt(((alive[1] - alive[0]).groupby("z").sem() ** 2).sum())
    assert found["se"].item() == pytest.approx(expected, rel=0.1)


def test_curves_are_bounded_and_monotone_and_keep_their_raw_values():
    found = rows(analyse(draw(300), times="0.01:2:0.01"), "survival_untreated").dropna(subset="estimate")
    assert (found["raw_estimate"].diff() > 0).any()
    for column in ("estimate", "lower", "upper"):
        assert found[column].is_monotonic_decreasing and found[column].between(0, 1).all()


def test_the_tipping_point_puts_zero_on_the_edge_of_the_interval(cohort):
    result = analyse(cohort)
    curve, tipping = (
        result.diagnostics["sensitivity"],
        rows(result, "direct_effect_to_undo")["estimate"].iloc[-1],
    )
    assert tipping == pytest.approx(rows(result, "itt")["lower"].iloc[-1])
    assert np.interp(tipping, curve["direct_effect"], curve["lower"]) == pytest.approx(0, abs=5e-4)
    assert np.interp(0, curve["direct_effect"], curve["upper"]) == pytest.approx(
        rows(result)["upper"].iloc[-1]
    )


def test_bootstrap_and_analytic_errors_agree(cohort):
    # With 100 replicates a standard error is itself uncertain by 7%.
    result = analyse(cohort, bootstrap=100, folds=2, by="x")
    table = result.table[(result.table["se"] > 1e-9) & (result.table["quantity"] != "direct_effect_to_undo")]
    # By then a handful of always-takers are left, whose few large weights neither error can be sure of.
    table = table[(table["quantity"] != "always_taker_survival") | (table["time"] < 2)]
    np.testing.assert_allclose(table["bootstrap_se"], table["se"], rtol=0.25)
    assert table["estimate"].between(table["bootstrap_lower"], table["bootstrap_upper"]).all()
    assert result.diagnostics["bootstrap"] == {"replicates": 100, "failed": 0, "reasons": {}}


def test_the_bootstrap_interval_leaves_half_the_error_on_each_side():
    key = EstimateKey("if-hazard", "itt", "all")
    tabulated = tabulate([(key, {"estimate": np.array([0.5]), "note_code": 0})], {key: np.array([0.5])})
    found = with_bootstrap(tabulated, np.linspace(0, 1, 101)[:, None], confidence=0.9)
    np.testing.assert_allclose(found.loc[0, ["bootstrap_lower", "bootstrap_upper"]].tolist(), [0.05, 0.95])


def test_clusters_drive_errors_bands_and_the_bootstrap():
    data, options = simulate("clustered"), analysis_options("clustered") | {"times": [4, 8], "folds": 2}
    clustered = rows(ivsurv.estimate(data, **options, bootstrap=100))
    plain = rows(ivsurv.estimate(data, **options | {"cluster": None}))
    assert (clustered["se"] > 1.2 * plain["se"]).all()
    assert (
        clustered["band_upper"] - clustered["band_lower"] > 1.2 * (plain["band_upper"] - plain["band_lower"])
    ).all()
    np.testing.assert_allclose(clustered["bootstrap_se"], clustered["se"], rtol=0.25)


def test_ipw_and_plugin_get_errors_from_the_bootstrap_or_not_at_all(cohort):
    without = analyse(cohort, estimators="ipw,plugin")
    assert without.table[["se", "lower", "band_lower", "robust_lower"]].isna().all(axis=None)
    assert without.table["note"].str.contains("no valid analytic").all() and warned(
        without, "bootstrap = 500"
    )
    found = rows(analyse(cohort, estimators="ipw", bootstrap=10))
    assert (found["se"] == found["bootstrap_se"]).all() and (found["band_lower"] < found["estimate"]).all()
    assert found["note"].str.contains("from the bootstrap").all()


def test_a_replicate_depends_on_its_number_alone_and_a_failure_is_counted(cohort, monkeypatch):
    real, seen = bootstrap.replicate, {}

    def watched(number, *inputs):
        if number == 2:
            raise ValueError("a value from the data: 42")
        seen.setdefault(number, []).append(real(number, *inputs))
        return seen[number][-1]

    monkeypatch.setattr(bootstrap, "replicate", watched)
    analyse(cohort, bootstrap=4, folds=2)
    result = analyse(cohort, bootstrap=12, folds=2)
    np.testing.assert_array_equal(*seen[3])
    assert not np.array_equal(seen[3][0], seen[1][0])
    assert result.diagnostics["bootstrap"] == {"replicates": 12, "failed": 1, "reasons": {"ValueError": 1}}
    assert warned(result, "1 of 12 bootstrap replicates failed")
