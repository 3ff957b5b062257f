"""A treatment that begins during follow-up: against a literal twin, lifelines and a known truth."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import PoissonRegressor
from support import literal
from support.closed_form import errors_in_se, rows
from support.fitted import fitted_folds

import ivsurv
from ivsurv.estimators.designs.weighting import WeightTotals
from ivsurv.estimators.inference.effects import EstimateKey, solve_all
from ivsurv.estimators.notes import Note
from ivsurv.estimators.nuisance.predictions import Cell
from ivsurv.estimators.score.held_out import HeldOut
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
            before, after = (
                literal.hazards_of(fitted, "censoring_hazard", own, Cell(z, a)) for a in (0.0, 1.0)
            )
            censoring = np.where(np.array(grid[: t + 1]) >= subject["started"], after, before)
            d = literal.pseudo_outcome(kind, t, grid.index(time), status, *hazards[z], censoring, FLOOR)
            pair.append(m[1] - m[0] + w * (d - m[z]))
        scores.append(pair)

    found = solve_all([[sum_scores(held_out, plan, {"if-hazard": WeightTotals(1, 1, 1)})]], plan)
    effect = found[EstimateKey("if-hazard", "survival_difference")]
    np.testing.assert_allclose([effect.value[0], effect.se[0]], literal.wald(*np.array(scores).T), atol=1e-10)


def with_whole_times(data):
    return data.assign(time=np.ceil(data["time"]), started=np.ceil(data["started"]))


def inverse_probability_weighted(arm, time):
    """The shares who survive and have started, with life tables of censoring before and after starting."""
    weight, started = np.ones(len(arm)), 0.0
    for now in range(1, time + 1):
        started += weight @ (arm["started"] == now)
        is_censored = (arm["time"] == now) & (arm["event"] == 0)
        at_risk = (arm["time"] > now) | is_censored
        surviving = weight @ at_risk
        hazard = is_censored[at_risk].groupby(arm["started"] <= now).transform("mean")
        weight[at_risk] /= 1 - hazard
    return np.array([surviving, started]) / len(arm)


def test_with_no_covariates_it_is_weighted_by_life_tables_of_censoring():
    data, times = with_whole_times(with_controls_who_start(simulate("late-start"))), [1, 4, 8]
    result = ivsurv.estimate(data, **OPTIONS | {"covariates": [], "times": times, "bootstrap": 30})
    control, encouraged = (
        np.array([inverse_probability_weighted(arm, time) for time in times])
        for _, arm in data.groupby("instrument")
    )
    itt, moved = (encouraged - control).T
    for quantity, expected in {
        "itt": itt,
        "complier_share": moved,
        "survival_difference": itt / moved,
    }.items():
        # The score adds a term of mean zero, which cancels exactly only if all in a cell have one weight.
        assert errors_in_se(rows(result, quantity), expected).max() < 0.05
    np.testing.assert_allclose(rows(result)["bootstrap_se"], rows(result)["se"], rtol=0.4)
    assert result.diagnostics["warning_codes"] == []


def with_less_dropout_after_the_start(data):
    rng, start = np.random.default_rng(0), data["started"].fillna(np.inf)
    leaves = rng.exponential(5, len(data))
    leaves = np.where(leaves > start, start + 10 * (leaves - start), leaves)
    started = data["started"].where(start <= leaves)
    event = data["event"] * (data["time"] <= leaves)
    return data.assign(
        time=np.minimum(data["time"], leaves), event=event, started=started, treatment=started.notna()
    )


def test_the_hazard_of_censoring_agrees_with_a_time_varying_cox_model():
    data = with_whole_times(with_less_dropout_after_the_start(simulate("late-start", 1_500)))
    options = OPTIONS | {"times": [15], "folds": 1, "learner": "parametric", "covariates": ["x0"]}
    _, _, ((_, fits),) = fitted_folds(data, options)
    # Breslow's likelihood is Poisson's, with a row for each subject and interval.
    each = data.loc[data.index.repeat(data["time"] - data["event"])]
    now = each.groupby(level=0).cumcount() + 1
    columns = [each["started"] <= now, each["instrument"], each["x0"], pd.get_dummies(now)]
    is_censored = (now == each["time"]) & (each["event"] == 0)
    theirs = PoissonRegressor(alpha=0, solver="newton-cholesky", fit_intercept=False, tol=1e-9)
    theirs.fit(np.column_stack(columns).astype(float), is_censored)
    np.testing.assert_allclose(
        fits["censoring_hazard"][0].model.coefficients[1:3], theirs.coef_[:2], atol=1e-3
    )


@pytest.mark.parametrize("extra", [{}, {"strata": "site"}], ids=str)
def test_dropout_may_change_when_treatment_starts(extra):
    complete = simulate("late-start", 40_000).assign(site=lambda data: data.index % 4)
    known, found = (
        rows(ivsurv.estimate(data, **OPTIONS | {"times": [5]} | extra))
        for data in (complete, with_less_dropout_after_the_start(complete))
    )
    assert errors_in_se(found, known["estimate"]).max() < 2


def test_it_finds_the_truth_and_without_the_time_it_is_refused():
    data, times = simulate("late-start", 100_000), [2, 5]
    result = ivsurv.estimate(data, **OPTIONS | {"times": times})
    assert errors_in_se(rows(result), truth("late-start", times)).max() < 3.3
    assert result.diagnostics["warnings"] == []
    with pytest.raises(ivsurv.InputError, match="`treatment_time`"):
        ivsurv.estimate(data, **OPTIONS | {"times": times, "treatment_time": None})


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
