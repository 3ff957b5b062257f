"""Cohorts in which the covariates fix the instrument, and honest ones that must not be taken for them."""

import numpy as np
import pytest
from scipy.special import expit
from support.closed_form import analyse, draw, errors_in_se, rows, true_effect, warned

import ivsurv
from ivsurv.cli import main
from ivsurv.tasks.study.designs import analysis_options, simulate


@pytest.fixture(scope="module")
def cohort():
    data, rng = draw(3_000, instrument=(0.5, 0.5)), np.random.default_rng(1)
    return data.assign(
        score=rng.normal(size=3_000), other=rng.normal(size=3_000), ward=rng.choice(list("ABCD"), 3_000)
    )


def assigned(data, rule):
    """Those whose arm is not as the rule says are left out."""
    return data[rule.isna() | (data["z"] == rule)]


def overlap_warning(result):
    found = zip(result.diagnostics["warning_codes"], result.diagnostics["warnings"], strict=True)
    (text,) = [text for code, text in found if code == "overlap"]
    return text


@pytest.mark.parametrize("kind", [str, int])
@pytest.mark.parametrize("sites", [1, 8, 300])
def test_sites_that_are_each_in_one_arm_are_refused(cohort, sites, kind):
    data = cohort.assign(
        site=(2 * (cohort.index % sites) + cohort["z"]).map(lambda code: code if kind is int else f"H{code}")
    )
    with pytest.raises(ivsurv.InputError, match=r"no overlap.*`site`.*3,000 subjects.*`cluster`"):
        analyse(data, covariates=["x", "site"])


def test_the_remedy_is_accepted(cohort):
    data = cohort.assign(site=2 * (cohort.index % 40) + cohort["z"])
    assert not analyse(data, cluster="site").diagnostics["warnings"]
    with pytest.raises(ivsurv.InputError, match=r"no overlap within `strata`"):
        analyse(data, strata="site")


def test_a_threshold_on_a_score_is_refused(cohort):
    with pytest.raises(ivsurv.InputError, match=r"no overlap: where `score` is -?[\d.]+ to"):
        analyse(assigned(cohort, 1 * (cohort["score"] > 0.2)), covariates=["score"])


def test_a_rule_on_two_scores_is_refused(cohort):
    with pytest.raises(ivsurv.InputError, match=r"no overlap.*`(score|other)`.*`(score|other)`"):
        analyse(assigned(cohort, 1 * (cohort["score"] > cohort["other"])), covariates=["x", "score", "other"])


def test_one_level_in_one_arm_is_named_and_counted_also_by_check(cohort, tmp_path, capsys):
    data = cohort[(cohort["ward"] != "C") | (cohort["z"] == 0)]
    text = overlap_warning(analyse(data, covariates=["ward"]))
    assert (
        "`ward` is C, " in text
        and f"those {(data['ward'] == 'C').sum()} subjects" in text
        and "`where`" in text
    )
    data.to_csv(tmp_path / "a.csv", index=False)
    flags = "--time time --event event --instrument z --treatment a --covariates ward"
    assert main(["check", str(tmp_path / "a.csv"), *flags.split()]) == 0
    assert "`ward` is C" in capsys.readouterr().out


@pytest.mark.parametrize(("low", "high"), [(1.0, 9), (-0.3, 0.3)])
def test_a_range_in_one_arm_is_named(cohort, low, high):
    data = cohort[~cohort["score"].between(low, high) | (cohort["z"] == 1)]
    text = overlap_warning(analyse(data, covariates=["score"]))
    assert float(text.split("`score` is ")[1].split()[0]) == pytest.approx(low, abs=0.03)
    assert int(text.split("those ")[1].split()[0]) == pytest.approx(
        data["score"].between(low, high).sum(), abs=8
    )


def test_a_corner_of_two_covariates_in_one_arm_is_found_by_the_model(cohort):
    data = cohort[(cohort["score"] < 0) | (cohort["other"] < 0) | (cohort["z"] == 1)]
    text = overlap_warning(analyse(data, covariates=["x", "score", "other"]))
    assert "`score`" in text and "`other`" in text and "`x`" not in text


def test_a_continuous_instrument_that_the_covariates_fix(cohort):
    by_site = cohort.assign(site=(cohort.index % 40).map("S{}".format), z=np.sqrt(cohort.index % 40))
    with pytest.raises(ivsurv.InputError, match=r"no overlap.*`site`"):
        analyse(by_site, covariates=["site"], shift=0.5)
    nearly = cohort.assign(z=3 * cohort["score"] + cohort["other"] / 20)
    assert "`shift`" in overlap_warning(
        analyse(nearly, covariates=["score"], shift=1, accept="copies_instrument")
    )


@pytest.mark.parametrize("design", ["scenario-i", "stepped", "clustered", "continuous"])
def test_strong_but_honest_predictors_raise_no_alarm(design):
    result = ivsurv.estimate(simulate(design), **analysis_options(design))
    assert not {"overlap", "thin_levels"} & set(result.diagnostics["warning_codes"])


def test_thin_levels_are_warned_of_only_if_the_chosen_learner_cannot_adjust_for_them(cohort):
    data, options = simulate("practices"), analysis_options("practices")
    chosen, default, stratified = (
        ivsurv.estimate(data, **options | extra).diagnostics
        for extra in ({"strata": [], "learner": "parametric"}, {"strata": []}, {"learner": "parametric"})
    )
    (text,) = [each for each in chosen["warnings"] if "200 levels" in each]
    assert "`site`" in text and "default `learner`" in text
    assert "thin_levels" not in default["warning_codes"] + stratified["warning_codes"]
    harmless = cohort.assign(site=(cohort.index % 200).map("S{}".format))
    assert not analyse(harmless, covariates=["site"], learner="parametric").diagnostics["warnings"]


@pytest.mark.parametrize(
    "options", [{"cluster": "site"}, {"cluster": "region", "partition_rows": 1_000}], ids=str
)
def test_a_site_that_is_both_cluster_and_covariate_is_adjusted_for(options):
    data = draw(20_000, censoring="none")
    data["site"] = 2 * (np.arange(len(data)) % 40) + data["x"]
    data["region"] = data["site"] // 2
    by_site = {"covariates": ["site"], "categorical": "site"}
    found, unclustered = rows(analyse(data, **by_site, **options)), rows(analyse(data, **by_site))
    # They differ only in that the weights of a clustered analysis are normalised over all the folds.
    assert errors_in_se(unclustered, found["estimate"]).max() < 0.05
    assert errors_in_se(found, true_effect()).max() < 3.5
    # The same sums, whether clusters are added across partitions or brought together.
    again = rows(analyse(data, **by_site, **options | {"partition_rows": 50_000}))
    np.testing.assert_allclose(again["se"], found["se"], atol=1e-9)
    assert warned(analyse(data, **by_site, **options, pooling="per-fold"), "no model can adjust for `site`")


@pytest.mark.parametrize("seed", range(3))
def test_a_trait_of_an_assigned_cluster_is_no_lack_of_overlap(seed):
    data = simulate("clusters-40", seed=seed)
    data["altitude"] = np.random.default_rng(seed).normal(size=40)[data["site"]]
    result = ivsurv.estimate(data, **analysis_options("clusters-40") | {"covariates": ["x0", "altitude"]})
    assert result.diagnostics["warning_codes"] == []


def test_rows_that_a_count_repeats_are_no_lack_of_overlap(cohort):
    result = analyse(cohort[:400].assign(n=40), covariates=["x", "score"], count="n")
    assert "overlap" not in result.diagnostics["warning_codes"]


@pytest.mark.parametrize("is_known", [False, True])
def test_a_steep_propensity_is_no_lack_of_overlap(is_known):
    data, rng = draw(20_000, instrument=(0.5, 0.5)), np.random.default_rng(1)
    data["score"] = rng.normal(size=len(data))
    data["chance"] = expit(2.5 * data["score"])
    data = data[data["z"] == (rng.random(len(data)) < data["chance"])]
    known = {"instrument_probability": "chance"} if is_known else {}
    assert "overlap" not in analyse(data, covariates=["x", "score"], **known).diagnostics["warning_codes"]
