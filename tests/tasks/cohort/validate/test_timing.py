"""The columns of switching, stopping and delayed entry, and the estimators that they lead to."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import ivsurv
from ivsurv.tasks.report.html import report_files
from ivsurv.tasks.study.designs import analysis_options, simulate


def analyse(design, change=lambda data: data, **options):
    given = {name: value for name, value in (analysis_options(design) | options).items() if value is not None}
    return ivsurv.estimate(change(simulate(design, 1500, 1)), **given)


def estimators(result):
    return list(result.table["estimator"].unique())


def test_the_estimators_follow_from_the_columns_and_the_data():
    crossover = analyse("crossover")
    assert estimators(crossover) == ["structural-hazard", "rpsft"]
    assert "changes when subjects start" in " ".join(crossover.summary().split())
    assert "Intent to treat" in crossover.tables()["estimators"]
    assert {"figures/psi.svg", "figures/on-treatment.svg"} <= report_files(crossover).keys()
    assert estimators(analyse("crossover", censor_time=None)) == ["structural-hazard"]
    assert estimators(analyse("stopping")) == ["structural-hazard"]
    assert estimators(analyse("late-start")) == ["if-hazard"]


def test_starts_in_both_arms_that_a_confounder_times_do_not_count_as_a_change_of_timing():
    rng, size = np.random.default_rng(0), 20_000
    x = rng.integers(2, size=size)
    arm = 1 * (rng.random(size) < expit(3 * x - 1.5))
    start = np.where(rng.random(size) < 0.6 + 0.2 * arm, rng.exponential(np.where(x, 0.2, 3)), np.inf)
    time = np.minimum(rng.exponential(15, size), 8)
    data = pd.DataFrame(
        {"time": time, "event": time < 8, "instrument": arm, "treatment": start < time, "x": x}
    )
    data["started"] = np.where(start < time, start, np.nan)
    crude, adjusted = (
        ivsurv.estimate(data, **analysis_options("late-start") | {"covariates": covariates, "times": [5]})
        for covariates in ([], ["x"])
    )
    assert (estimators(crude), estimators(adjusted)) == (["structural-hazard"], ["if-hazard"])


def test_dates_give_the_same_result_as_ages():
    data = simulate("age-scale", 1500, 1)
    days = (data[["entered", "time"]] * 365.25).round()
    data[["entered", "time"]] = days / 365.25
    born = pd.Timestamp("1940-01-01") + pd.to_timedelta(data.index, "D")
    dates = {
        name: born + pd.to_timedelta(days[own], "D") for name, own in (("seen", "entered"), ("left", "time"))
    }
    options = {
        "time": None,
        "entry_time": None,
        "birth_date": "born",
        "entry_date": "seen",
        "exit_date": "left",
    }
    by_dates = analyse("age-scale", lambda _: data.assign(born=born, **dates), **options)
    by_ages = analyse("age-scale", lambda _: data)
    np.testing.assert_allclose(by_dates.table["estimate"], by_ages.table["estimate"], rtol=1e-5)
    assert "at age 75" in " ".join(by_dates.summary().split())


def test_the_closing_date_gives_the_close_of_the_study():
    data = simulate("crossover", 1500, 1)
    days, closed = np.ceil(data[["time", "started", "closes"]] * 100), pd.Timestamp("2020-12-31")
    data, entered = data.assign(**days), closed - pd.to_timedelta(days["closes"], "D")
    died, began = (
        entered + pd.to_timedelta(each, "D")
        for each in (days["time"].where(data["event"] == 1), days["started"])
    )
    options = {
        "time": None,
        "event": None,
        "censor_time": None,
        "entry_date": "entered",
        "event_date": "died",
    }
    by_dates = analyse(
        "crossover",
        lambda _: data.assign(entered=entered, died=died, started=began),
        **options,
        censor_date="2020-12-31",
        times=[200],
    )
    assert estimators(by_dates) == ["structural-hazard", "rpsft"]
    np.testing.assert_allclose(
        by_dates.table["estimate"], analyse("crossover", lambda _: data, times=[200]).table["estimate"]
    )


@pytest.mark.parametrize(
    ("design", "change", "options", "words"),
    [
        ("stopping", lambda data: data.assign(stopped=-data["stopped"]), {}, "`stopped` .* before the start"),
        (
            "stopping",
            lambda data: data.assign(stopped=data["time"] / 2),
            {},
            "`stopped` .* untreated subject",
        ),
        ("age-scale", lambda data: data.assign(entered=data["entered"] + 1), {}, "`time` .* `entry_time`"),
        ("crossover", lambda data: data.assign(closes=1), {}, "`closes` .* before the end"),
        ("age-scale", None, {"entry_time": None}, "looks like an age.*`entry_time`"),
        ("crossover", None, {"estimators": "rpsft", "censor_time": None}, "`rpsft` needs .*`censor_time`"),
        ("age-scale", None, {"estimators": "rpsft"}, "`rpsft` does not support `entry_time`"),
        ("stopping", None, {"estimators": "if-hazard"}, "does not support `stop_time`"),
        ("crossover", None, {"estimators": "if-hazard,rpsft"}, "run them apart"),
        ("stopping", None, {"modifiers": "x0"}, "does not support `modifiers`"),
        ("stopping", None, {"times": "0.01:5:0.01"}, "at most 200 `times`"),
        ("crossover", None, {"planned_events": 900, "primary_time": 2}, "Repeated looks need one estimator"),
    ],
)
def test_refusals(design, change, options, words):
    with pytest.raises(ivsurv.InputError, match=words):
        analyse(design, change or (lambda data: data), **options)


@pytest.mark.parametrize("design", ["crossover", "age-scale"])
def test_min_cell_rounds_every_figure_of_a_model_of_the_effect(design):
    exact, rounded = analyse(design), analyse(design, min_cell=10)
    both = exact.table.merge(rounded.table, on=["estimator", "quantity", "time"]).dropna(subset="estimate_y")
    assert set(both["quantity"]) == set(exact.table["quantity"])
    assert (both["estimate_x"] != both["estimate_y"]).all()
    assert rounded.diagnostics["psi_search"] is None
    assert "report.html" in report_files(rounded)
