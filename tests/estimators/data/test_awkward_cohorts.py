"""Cohorts at the edges: each gets the right number, or a note, a warning or an error."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support.closed_form import TIMES, analyse, draw, errors_in_se, rows, true_effect, warned

import ivsurv
from ivsurv.tasks.runtime.runner import Capacity, LocalRunner
from ivsurv.tasks.study.designs import analysis_options, simulate

LEARNERS = ["xgboost", "parametric", "additive", "forest"]


@pytest.fixture(scope="module")
def cohort():
    return draw(4_000)


@pytest.mark.parametrize(
    "kinds", [(0, 0.7, 0.3), (0.3, 0.7, 0), (0, 1, 0)], ids=["no always", "no never", "full"]
)
def test_one_sided_and_full_compliance(kinds):
    types = {0: kinds, 1: kinds}
    result = analyse(draw(10_000, types=types))
    assert errors_in_se(rows(result), true_effect(types=types)).max() < 3.5
    for quantity, share in zip(
        ["always_taker_share", "complier_share", "never_taker_share"], kinds, strict=True
    ):
        assert rows(result, quantity)["estimate"][0] == pytest.approx(
            share, abs=0.03 if 0 < share < 1 else 1e-12
        )
    assert not result.diagnostics["warnings"]


@pytest.mark.parametrize("learner", LEARNERS)
def test_text_gaps_a_rare_level_and_a_rare_cell(learner):
    data = draw(1_500, types={0: (0, 0.7, 0.3), 1: (0, 0.7, 0.3)})
    options = {"learner": learner, "learner_params": {"n_estimators": 10} if learner == "forest" else {}}
    clean = rows(analyse(data, **options))
    data.loc[data.index[data["z"] == 0][0], "a"] = 1
    data["site"] = ["<only [one]>", *np.resize(["north", "south", None], len(data) - 1)]
    data["dose"] = np.resize([1.5, np.nan, 2.5, 4.0, 7.0], len(data))
    data["same"] = 3
    found = rows(
        analyse(data, covariates=["x", "site", "dose", "same"], estimators="if-hazard,if", **options)
    )
    assert (np.abs(found["estimate"] - clean["estimate"]) < clean["se"]).all()


def test_with_no_censoring_both_assumptions_give_the_wald_ratio():
    data = draw(10_000, censoring="none", instrument=(0.5, 0.5))
    means = data.assign(alive=data["time"] > 1).groupby("z")[["alive", "a"]].mean().diff().iloc[1]
    result = analyse(data, covariates=[], times=[1], estimators="if-hazard,if,ipw")
    for estimator in ("if-hazard", "if", "ipw"):
        assert rows(result, estimator=estimator)["estimate"][0] == pytest.approx(
            means["alive"] / means["a"], abs=0.001
        )


@pytest.mark.parametrize("learner", LEARNERS[:3])
def test_time_zero_and_stretches_with_no_event(cohort, learner):
    data = cohort.assign(time=np.where(cohort["time"] < 0.3, 0, cohort["time"] + 10))
    found = rows(analyse(data, times=[0, 3, 9, 11], time_blocks="each", learner=learner))
    assert found["estimate"][0] == pytest.approx(found["estimate"][2], abs=1e-12)
    assert errors_in_se(found.iloc[[3]], true_effect(np.array([1.0]))).max() < 3.5


def test_before_the_first_event_there_is_a_note(cohort):
    found = rows(analyse(cohort.assign(time=cohort["time"] + 1), times=[0.5, 2]))
    assert found["estimate"][0] == pytest.approx(0, abs=1e-12)
    assert found["note"].tolist() == ["no event by this time", ""]


def test_a_time_beyond_follow_up_gets_a_note_and_no_number(cohort):
    result = analyse(cohort, times=[1, 1e6], bootstrap=3)
    late = result.table[result.table["time"] == 1e6]
    assert late.drop(columns=["estimator", "quantity", "group", "time", "note"]).isna().all(axis=None)
    assert (late["note"] == "beyond the end of follow-up").all()
    assert warned(result, "no estimate")
    assert rows(analyse(cohort, times=[1e6]))["estimate"].isna().all()


@pytest.mark.parametrize("ended", ["z == 1", "z == 1 and a == 0"])
def test_follow_up_that_ends_early_for_some(cohort, ended):
    data = cohort.copy()
    data.loc[data.eval(ended) & (data["time"] > 0.8), ["time", "event"]] = [0.8, 0]
    found = rows(analyse(data))
    assert found["estimate"].notna().tolist() == [True, False, False]
    assert found["note"][1].startswith("follow-up")


def test_if_gives_no_number_once_no_later_event_is_seen(cohort):
    data = cohort.assign(event=cohort["event"].where(cohort["time"] < 1.5, 0))
    result = analyse(data, estimators="if,if-hazard")
    assert rows(result, estimator="if")["note"].tolist() == ["", "", "no event is seen after this time"]
    assert rows(result, estimator="if")["estimate"].isna().tolist() == [False, False, True]
    assert rows(result, estimator="if-hazard")["estimate"].notna().all()


def test_follow_up_that_ends_early_in_a_stratum_is_warned_of(cohort):
    data = cohort.copy()
    data.loc[(data["x"] == 0) & (data["time"] > 0.8), ["time", "event"]] = [0.8, 0]
    assert warned(analyse(data), "almost no chance of being followed")


def test_bounded_weights_are_counted_and_warned_of():
    data = draw(4_000, instrument=(0.03, 0.5))
    result = analyse(data, min_probability=0.2, times=[0.2])
    assert (
        result.diagnostics["weights"]["if-hazard"]["instrument_bounded"]
        == ((data["x"] == 0) & (data["z"] == 1)).sum()
    )
    assert warned(result, "were bounded")


def test_an_uneven_allocation_is_not_bounded():
    result = analyse(draw(1_000, instrument=(0.04, 0.04)), times=[0.5])
    assert result.diagnostics["weights"]["if-hazard"]["instrument_bounded"] == 0


def test_an_instrument_that_points_the_wrong_way(cohort):
    result, right = analyse(cohort.assign(z=1 - cohort["z"])), rows(analyse(cohort))
    assert warned(result, "wrong way")
    assert (np.abs(rows(result)["estimate"] - right["estimate"]) < 0.1 * right["se"]).all()


def test_a_useless_instrument_has_an_unbounded_robust_set(cohort):
    # Alternating within each treatment makes the uptake the same in both arms.
    result = analyse(cohort.assign(z=cohort.groupby(["a", "x"]).cumcount() % 2))
    found = rows(result)
    assert warned(result, "instrument is weak")
    assert np.isneginf(found["robust_lower"]).all() and np.isposinf(found["robust_upper"]).all()
    assert found["note"].str.contains("two rays|whole line").all()


def test_a_subgroup_in_one_arm_has_no_estimate(cohort):
    data = cohort.assign(
        site=np.where((cohort["z"] == 1) & (cohort.index < 300), "c", np.resize(["a", "b"], len(cohort)))
    )
    result = analyse(data, by="site")
    assert rows(result, group="site=c")["estimate"].isna().all()
    assert (rows(result, "subgroup_heterogeneity")["note"] == "Wald test of 2 subgroups").all()


def test_default_times_are_round_and_supported(cohort):
    found = rows(analyse(cohort.assign(time=cohort["time"] * 365), times=None))
    assert 10 <= len(found) <= 40 and (found["time"] % 10 == 0).all() and found["estimate"].notna().all()


@pytest.mark.parametrize("subjects", [30, 60, 120])
def test_tiny_cohorts_give_finite_numbers_or_notes(subjects):
    found = analyse(draw(subjects), estimators="if-hazard,if,naive-hazard,ipw,plugin", bootstrap=5).table
    assert (np.isfinite(found["estimate"]) | (found["note"] != "")).all()


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"centre": lambda data: data.index % 3}, {"cluster": "centre"}, "only 3 clusters"),
        ({}, {"instrument_probability": 0.2}, "assigned to treatment"),
        ({"z": lambda data: data.index % 5}, {"shift": 0.5}, "lands between"),
        ({"z": lambda data: data.index % 5}, {"shift": 5}, "whole range"),
        (
            {"z": lambda data: data.index % 5},
            {"shift": 1, "instrument_range": [0, 3]},
            "outside `instrument_range`",
        ),
        ({"z": lambda data: data.index % 5}, {}, "shift"),
        ({}, {"folds": 1}, "parametric"),
        ({}, {"estimators": "if", "competing_value": 2}, "`if` does not support `competing_value`"),
        ({}, {"learner_params": {"max_dept": 2}}, "use max_depth"),
        ({}, {"learner_params": {"subsample": 7}}, "subsample"),
        ({}, {"learner": "parametric", "learner_params": {"max_depth": 2}}, "`xgboost` and `forest`"),
        ({}, {"density": "normal"}, "give `shift`"),
        ({}, {"times": "1:1e9:1"}, "limit is 2,000"),
        ({}, {"times": [-1]}, "times"),
    ],
)
def test_what_cannot_be_done_is_refused_by_name(cohort, change, options, message):
    with pytest.raises(ivsurv.InputError, match=message):
        analyse(cohort.assign(**change), **options)


def test_a_cohort_too_large_for_a_worker_is_refused_before_any_fit(cohort, monkeypatch):
    monkeypatch.setattr(LocalRunner, "capacity", lambda self: Capacity(300 * 2**20, 1, 1))
    with pytest.raises(ivsurv.InputError, match=r"does not fit in a worker's memory.*give each worker more"):
        analyse(cohort, times=TIMES)


def test_times_at_which_some_could_not_be_followed_carry_a_caution_and_do_not_lead():
    result = ivsurv.estimate(
        simulate("closing-day"), **analysis_options("closing-day") | {"times": [2, 4, 8, 12]}
    )
    for quantity in ("survival_difference", "risk_ratio"):
        assert rows(result, quantity)["note"].str.contains("could not be followed").tolist() == [
            False,
            False,
            True,
            True,
        ]
    assert result.diagnostics["lead_time"] == 4


@pytest.mark.parametrize("events", [0, 1, 3])
@pytest.mark.parametrize("covariates", [[], ["x"]])
def test_few_events_give_an_interval_as_wide_as_the_exact_one(events, covariates):
    size = 200
    arm = np.arange(2 * size) % 2
    died = np.where(arm == 1, np.arange(2 * size) < 2 * events, np.arange(2 * size) % 8 == 0)
    data = pd.DataFrame(
        {
            "time": np.where(died, 1, 3),
            "event": 1 * died,
            "z": arm,
            "a": arm,
            "x": np.arange(2 * size) // 8 % 2,
        }
    )
    found = rows(analyse(data, covariates=covariates, times=[2]), "survival_treated").iloc[0]
    exact = stats.binomtest(events, size).proportion_ci().high
    assert 0.8 * exact < 1 - found["lower"] < 1.2 * exact and "few events" in found["note"]


def test_no_interval_over_time_has_no_width(cohort):
    data = cohort.assign(site=np.where(cohort.index < 80, "quiet", "busy"))
    data.loc[:79, ["time", "event"]] = [3.0, 0]
    table = analyse(data, by="site", times=[0, 1], estimators="if-hazard,naive-hazard").table
    timed = table[table["time"].notna() & table["lower"].notna()]
    assert (timed["upper"] - timed["lower"] > 1e-4)[timed["quantity"] != "rmst_difference"].all()
    quiet = (
        timed.query("group == 'site=quiet' and time == 1")
        .set_index(["estimator", "quantity"])
        .loc["if-hazard"]
    )
    assert quiet.loc["survival_difference", "se"] > 0.04 and quiet.loc["rmst_difference", "se"] > 0.02


@pytest.mark.parametrize("arms", [[0], [0, 1], [0, 0, 0, 1, 1, 1, 1, 1, 1]], ids=str)
def test_a_subgroup_too_small_for_a_share_gets_none(cohort, arms):
    data = cohort.assign(site=np.where(cohort.index < len(arms), "B", "A"))
    data.loc[: len(arms) - 1, ["z", "a"]] = np.transpose([arms, arms])
    result = analyse(data, by="site")
    own = result.table.query("group == 'site=B' and quantity not in ['complier_mean', 'cohort_mean']")
    assert len(own) and own["estimate"].isna().all() and (own["note"] != "").all()
    assert result.diagnostics["instrument_strength"]["site=B"]["complier_share"] is None


@pytest.mark.parametrize("shift", [1, 2])
def test_a_shift_of_a_count_of_alleles_may_land_on_either_end(shift):
    rng, size, uptake = np.random.default_rng(0), 30_000, np.array([0.1, 0.3, 0.8])
    alleles, wish = rng.binomial(2, 0.4, size), rng.random(size)
    up, down = (
        np.where(alleles + shift <= 2, alleles + shift, alleles),
        np.where(alleles >= shift, alleles - shift, alleles),
    )
    a = 1 * (wish < uptake[alleles])
    data = pd.DataFrame(
        {"time": rng.exponential(1 + a), "event": 1, "z": alleles, "a": a, "x": rng.integers(2, size=size)}
    )
    result = analyse(data, shift=shift, folds=2)
    assert errors_in_se(rows(result, "complier_share"), np.mean(uptake[up] - uptake[down])).max() < 3.5
    assert errors_in_se(rows(result), np.exp(-TIMES / 2) - np.exp(-TIMES)).max() < 3.5
