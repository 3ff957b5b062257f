"""What the report says is true of its own run."""

import re

import numpy as np
import pandas as pd
import pytest
from support.reports import Page, analyse, copy_of, effect_rows, files_of, flat, result_of

import ivsurv
from ivsurv.estimators.notes import Note
from ivsurv.tasks.report.html import report_files
from ivsurv.tasks.report.methods import methods_paragraph
from ivsurv.tasks.report.reading import Reading
from ivsurv.tasks.study.designs import simulate

QUICK = {"time": "t", "event": "d", "instrument": "z", "treatment": "a", "learner": "parametric", "folds": 2}


def followed_to_5(random, instrument, treatment, rate, **columns):
    time = random.exponential(1 / np.broadcast_to(rate, len(instrument)))
    outcome = {"t": np.minimum(time, 5), "d": (time < 5).astype(int)}
    return pd.DataFrame({**outcome, "z": instrument * 1, "a": treatment * 1, **columns})


def methods_of(result):
    return methods_paragraph(Reading(result))[0]


def test_as_treated_in_a_subgroup_is_that_subgroups_own_comparison():
    random, size = np.random.default_rng(1), 20_000
    old, willing = random.integers(2, size=size), random.random(size) < 0.5
    arm = random.random(size) < np.where(old, 0.85, 0.2)
    cohort = followed_to_5(random, arm, arm & willing, np.where(willing, 0.08, 0.4), old=old)
    result = ivsurv.estimate(cohort, **QUICK, by="old", times=[3])
    for level, part in cohort.groupby("old"):
        survival = (part["t"] > 3).groupby(part["a"]).mean()
        found = result.effect(quantity="as_treated_difference", group=f"old={level}")
        assert found["estimate"] == pytest.approx(survival[1] - survival[0], abs=0.003)
    sizes = result.tables()["subgroups"].loc["old=1", ["Subjects", "Events"]].tolist()
    assert sizes == [f"{old.sum():,}", f"{cohort['d'][old == 1].sum():,}"]
    legend = result.tables()["analyses"].attrs["legend"]
    assert "not adjusted for what led subjects to take the treatment" in legend
    assert "naive-hazard" in legend


def test_the_bootstrap_interval_for_everyone_holds_both_bounds():
    result = result_of("bootstrap")
    for estimator, prefix in (("ipw", ""), ("if-hazard", "bootstrap_")):
        least, most = (
            result.effect(6, quantity=f"population_{end}", estimator=estimator) for end in ("lower", "upper")
        )
        for row in (least, most):
            assert row[f"{prefix}lower"] <= least["estimate"] < most["estimate"] <= row[f"{prefix}upper"]


def test_with_strata_the_cohorts_mean_is_plain_and_everyone_is_said_to_be_weighted():
    random, size = np.random.default_rng(2), 6000
    site = random.integers(20, size=size)
    arm = random.random(size) < np.where(site < 10, 0.5, 0.07)
    cohort = followed_to_5(random, arm, arm, 0.2, site=site, age=random.normal(40 + 20 * (site < 10), 5))
    result = ivsurv.estimate(cohort, **QUICK, covariates=["age"], strata="site", times=[3])
    assert result.effect(quantity="cohort_mean", group="age")["estimate"] == pytest.approx(
        cohort["age"].mean()
    )
    assert re.search("If everyone were treated.*each stratum weighted", Page(report_files(result)).text)
    for name in ("bounds", "analyses", "differences", "strength", "compliers"):
        assert "each stratum weighted" in result.tables()[name].attrs["legend"]


@pytest.mark.parametrize(
    ("stratum_size", "by_outcome", "by_pairs"), [(40, True, True), (40, False, False), (20_000, True, False)]
)
def test_the_summary_says_when_small_strata_are_compared_by_pairs(stratum_size, by_outcome, by_pairs):
    random, size = np.random.default_rng(3), 60_000
    arm = random.integers(2, size=size)
    cohort = followed_to_5(
        random, arm, arm * (random.random(size) < 0.7), 0.03, site=np.arange(size) // stratum_size
    )
    is_always_sampled = cohort["d"] == 1 if by_outcome else random.random(size) < 0.15
    cohort["w"] = np.where(is_always_sampled, 1.0, 8.0)
    sample = cohort[random.random(size) < 1 / cohort["w"]]
    result = ivsurv.estimate(sample, **QUICK, weights="w", strata="site", times=[4])
    assert ("number of pairs" in " ".join(result.summary().split())) == by_pairs


def test_a_shifted_instrument_that_is_constant_in_clusters_is_not_overfitted():
    random, doctor = np.random.default_rng(4), np.repeat(np.arange(50), 60)
    preference = random.normal(size=50)[doctor]
    treated = random.logistic(size=len(doctor)) < 2 * preference
    cohort = followed_to_5(random, preference, treated, 0.2, doctor=doctor, x=random.normal(size=len(doctor)))
    options = QUICK | {"learner": "xgboost", "folds": 5}
    result = ivsurv.estimate(cohort, **options, covariates=["x"], shift=0.5, cluster="doctor", times=[2])
    assert "bounded" not in result.diagnostics["warning_codes"]


def test_a_weak_instruments_ordinary_interval_is_never_put_forward():
    result, files = result_of("weak"), files_of("weak")
    page = Page(files)
    (compliers,) = (row for row in page.tables["analyses"] if row[0].startswith("Compliers"))
    assert "robust set" in compliers[1]
    assert files["report.html"].count(b'<tr class="quoted') == 1  # the number of subjects
    frames = result.tables()
    assert list(frames["effect"])[1:4] == ["Difference", "Robust set", "95% interval"]
    assert "p" not in frames["effect"]
    for name in ("effect", "relative", "curves", "differences", "compliers"):
        assert "weak" in frames[name].attrs["legend"]


def test_the_arms_curves_are_kaplan_meier_at_their_times():
    from lifelines import KaplanMeierFitter

    cohort, arms = simulate("trial", 2000), result_of("plain").diagnostics["arms"]
    for (_, arm), curve in zip(cohort.groupby("instrument"), arms["by_arm"], strict=True):
        expected = KaplanMeierFitter().fit(arm["time"], arm["event"]).predict(arms["time"])
        assert curve == pytest.approx(expected.to_numpy(), abs=0.002)


def test_a_yes_or_no_covariate_is_counted():
    result = analyse(change=lambda cohort: cohort.assign(old=(cohort["age"] > 65) * 1), covariates=["old"])
    old = simulate("trial", 2000)["age"] > 65
    assert result.tables()["baseline"].at["old", "All"] == f"{old.sum():,} ({old.mean():.1%})"
    assert result.tables()["compliers"].at["old", "Whole cohort"] == f"{old.mean():.1%}"


def test_the_methods_paragraph_has_each_choice_that_was_made_and_no_other():
    def with_gaps(cohort):
        is_known = cohort.index % 10 > 0
        return cohort.assign(age=cohort["age"].where(is_known), sex=cohort["sex"].where(is_known))

    choices = {"by": "sex", "modifiers": ["age"], "min_probability": 0.02, "pooling": "per-fold"}
    choices |= {
        "where": "time > 0.1",
        "accept": "selects_on_outcome",
        "estimators": ["if-hazard", "naive-hazard"],
    }
    full, plain = methods_of(analyse(change=with_gaps, **choices)), methods_of(result_of("plain"))
    for words in (
        "subgroups of sex",
        "Wald test",
        "whether age modified the effect",
        "kept above 0.02",
        "missing value of age was replaced",
        "missing value of sex was a level of its own",
        "selected for the analysis by time",
        "estimates were averaged",
        "as-treated estimator",
    ):
        assert words in full
        assert words not in plain
    assert "No covariate was missing" in plain


def test_an_as_treated_analysis_claims_no_effect():
    text = flat(result_of("two times, naive only").summary())
    assert "in the treated" in text
    assert not re.search("with treatment|for every", text)


def test_the_test_of_validity_is_not_read_where_the_instrument_lowers_uptake():
    assert "refute" not in Page(files_of("wrong way")).text


def test_a_band_that_misses_the_truth_is_said_to():
    result = copy_of("plain")
    truth = effect_rows(result)["estimate"]
    for shift, is_said in ((0, False), (0.5, True)):
        result.diagnostics["truth"] = {
            "time": truth.index.tolist(),
            "survival_difference": list(truth + shift),
        }
        assert ("miss the truth at some time in one cohort in 20" in flat(result.summary())) == is_said


def test_a_late_starts_finding_names_the_time_by_which_they_start():
    result = result_of("late start")
    assert "Among those whom the instrument moves to start treatment by time 5, the" in flat(result.summary())
    assert "Intent to treat, share moved to start and restricted mean" in Page(files_of("late start")).text


def test_a_table_has_the_cautions_of_its_own_estimates():
    result = copy_of("plain")
    table, extreme = result.table, "no true value can be so extreme"
    for quantity, time in (("survival_difference", 2), ("survival_treated", 4)):
        table.loc[(table["quantity"] == quantity) & (table["time"] == time), "note_code"] = int(
            Note.OUT_OF_RANGE
        )
    noted = {
        name: [label for label, note in result.tables()[name]["Note"].items() if extreme in note.lower()]
        for name in ("effect", "curves")
    }
    assert noted == {"effect": ["2"], "curves": ["4"]}


def test_events_that_are_dates_are_named_as_such():
    cohort, entry = simulate("competing", 2000), pd.Timestamp("2010-01-01")
    exit_date = entry + pd.to_timedelta(np.ceil(100 * cohort["time"]), "D")
    dates = {
        name: exit_date.where(cohort["event"] == code) for code, name in enumerate(("left", "ill", "dead"))
    }
    result = ivsurv.estimate(
        cohort.assign(entered=entry, **dates),
        **{"entry_date": "entered", "event_date": "ill", "competing_date": "dead", "censor_date": "left"},
        instrument="instrument",
        treatment="treatment",
        times=[500],
    )
    text = flat(Page(report_files(result)).text)
    assert "Event: a date in ill. Competing event: a date in dead." in text
    assert "None" not in text + result.summary()


def test_a_restricted_mean_that_gains_more_time_than_has_passed_carries_a_caution():
    rows = effect_rows(result_of("weak"), "rmst_difference")
    is_impossible = rows["estimate"].abs() > rows.index
    assert is_impossible.any() and (rows["note"].str.contains("so extreme") == is_impossible).all()
