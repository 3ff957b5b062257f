"""A treatment that begins during follow-up: against a literal twin, lifelines and a known truth."""

from dataclasses import replace

import numpy as np
import pandas as pd
from lifelines import AalenJohansenFitter, KaplanMeierFitter
from support import literal
from support.closed_form import errors_in_se, rows
from support.fitted import fitted_folds

import ivsurv
from ivsurv.estimators.designs.weighting import WeightTotals
from ivsurv.estimators.inference.effects import Key, solve_all
from ivsurv.estimators.notes import Note
from ivsurv.estimators.score.plan import HeldOut
from ivsurv.estimators.sums.score_sums import sum_scores
from ivsurv.tasks.study.designs import analysis_options, simulate, truth

FLOOR = 0.08
OPTIONS = analysis_options("late-start")


def with_controls_who_start(data):
    starts = (data["instrument"] == 0) & (data.index % 5 == 0) & (data["time"] > 2)
    return data.assign(treatment=data["treatment"] | starts, started=data["started"].mask(starts, 2.0))


def test_the_estimate_equals_the_twins():
    data = with_controls_who_start(simulate("late-start", 700, seed=1))
    data[["time", "started"]] = np.ceil(data[["time", "started"]])
    plan, records, ((fold, fits), _) = fitted_folds(
        data, OPTIONS | {"times": [4], "min_probability": FLOOR, "folds": 2}
    )
    held_out, grid = HeldOut(fold, fits, plan.scoring), list(plan.models.layout.grid)
    fitted, t, scores = held_out.predictions, grid.index(4), []
    in_arm = {
        z: replace(
            fitted,
            patterns=replace(fold.patterns, instrument=np.full(len(fold.patterns), z)),
            _as_observed={},
        )
        for z in (0.0, 1.0)
    }
    for own, key in zip(fold.subjects.pattern, fold.subjects.unit, strict=True):
        subject = data.iloc[np.flatnonzero(records.key == key)[0]]
        z, delta = subject["instrument"], fitted.probability("instrument")[own]
        w = z / max(delta, FLOOR) - (1 - z) / max(1 - delta, FLOOR)
        first_exit = (
            (subject["started"], 1) if subject["treatment"] else (subject["time"], 2 * subject["event"])
        )
        pair = []
        for kind, names, (time, status) in (
            ("survival", ("event_hazard", "competing_hazard"), (subject["time"], subject["event"])),
            ("incidence", ("start_hazard", "event_before_start_hazard"), first_exit),
        ):
            hazards = {arm: [literal.hazards_of(in_arm[arm], name, own) for name in names] for arm in in_arm}
            m = {arm: literal.curves(*hazards[arm])[kind][t] for arm in in_arm}
            censoring = literal.hazards_of(fitted, "censoring_hazard", own)
            d = literal.pseudo_outcome(kind, t, grid.index(time), status, *hazards[z], censoring, FLOOR)
            pair.append(m[1] - m[0] + w * (d - m[z]))
        scores.append(pair)

    found = solve_all([[sum_scores(held_out, plan, {"if-hazard": WeightTotals(1, 1, 1)})]], plan)
    effect = found[Key("if-hazard", "survival_difference")]
    np.testing.assert_allclose([effect.value[0], effect.se[0]], literal.wald(*np.array(scores).T), atol=1e-10)


def test_with_no_covariates_it_is_kaplan_meier_over_aalen_johansen():
    data, times = with_controls_who_start(simulate("late-start")), [1, 4, 8]
    data["started"] -= 1e-5 * np.random.default_rng(0).random(len(data)) * (data["started"] == 2)
    data.loc[data["time"] == 15, "time"] += np.arange((data["time"] == 15).sum())
    result = ivsurv.estimate(data, **OPTIONS | {"covariates": [], "times": times})
    survival, started = [], []
    for _, arm in data.groupby("instrument"):
        survival.append(KaplanMeierFitter().fit(arm["time"], arm["event"]).predict(times))
        status = np.where(arm["treatment"], 1, 2 * arm["event"])
        fitter = AalenJohansenFitter(calculate_variance=False).fit(
            arm["started"].fillna(arm["time"]), status, 1
        )
        started.append(fitter.predict(times))
    itt, moved = np.diff(survival, axis=0)[0], np.diff(started, axis=0)[0]
    for quantity, expected in {
        "itt": itt,
        "complier_share": moved,
        "survival_difference": itt / moved,
    }.items():
        np.testing.assert_allclose(rows(result, quantity)["estimate"], expected, atol=1e-9)
    assert result.diagnostics["warning_codes"] == ["start_timing"]


def test_it_finds_the_truth_and_without_the_time_it_warns():
    data, times = simulate("late-start", 100_000), [2, 5]
    result = ivsurv.estimate(data, **OPTIONS | {"times": times})
    assert errors_in_se(rows(result), truth("late-start", times)).max() < 3.3
    assert result.diagnostics["warnings"] == []
    at_baseline = ivsurv.estimate(data, **OPTIONS | {"times": times, "treatment_time": None})
    assert errors_in_se(rows(at_baseline), truth("late-start", times)).max() > 4
    assert "late_start" in at_baseline.diagnostics["warning_codes"]


def test_a_treatment_that_prevents_nearly_every_event_is_not_taken_for_a_late_start():
    random = np.random.default_rng(0)
    z = random.integers(2, size=50_000)
    a = z * (random.random(len(z)) < 0.7)
    time = random.exponential(np.where(a, 200, 10))
    data = pd.DataFrame({"time": np.minimum(time, 5), "event": time < 5, "instrument": z, "treatment": a})
    result = ivsurv.estimate(data, **OPTIONS | {"covariates": [], "treatment_time": None, "times": [3]})
    assert result.diagnostics["warnings"] == []


def test_a_time_by_which_few_have_started_has_its_own_note():
    data = simulate("late-start")
    data["started"] = data["started"].clip(lower=0.01)
    data = data[~(data["started"] > data["time"])]
    result = ivsurv.estimate(data, **OPTIONS | {"times": [0.005, 0.02, 5], "covariates": []})
    assert np.isnan(rows(result)["estimate"][0])
    assert [bool(int(code) & Note.FEW_STARTED) for code in rows(result)["note_code"]] == [False, True, False]
    assert "weak" not in result.diagnostics["warning_codes"]
    assert "too weak" not in result.summary()


def test_the_start_may_be_a_date():
    data = simulate("late-start", 1_000)
    data[["time", "started"]] = np.ceil(365 * data[["time", "started"]])
    entered = pd.Timestamp("2001-01-01") + pd.to_timedelta(data.index, "D")
    dates = {name: entered + pd.to_timedelta(data[name].astype("Int64"), "D") for name in ("time", "started")}
    options = OPTIONS | {"times": [1_000], "learner": "parametric"}
    as_dates = data.assign(
        entered=entered, left=dates["time"], started=dates["started"].dt.strftime("%d.%m.%Y")
    )
    found = ivsurv.estimate(
        as_dates, **options | {"time": None, "entry_date": "entered", "exit_date": "left"}
    )
    pd.testing.assert_frame_equal(found.table, ivsurv.estimate(data, **options).table)
