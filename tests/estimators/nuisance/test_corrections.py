"""The corrections remove the bias that two shrunk models leave, and cost nothing where there is none."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from support.closed_form import rows

import ivsurv
from ivsurv.estimators.nuisance import correction_trees
from ivsurv.estimators.nuisance.correction_plan import CorrectionPlan
from ivsurv.tasks.report.methods import methods_paragraph
from ivsurv.tasks.report.reading import Reading
from ivsurv.tasks.stages import correcting

ROLES = {role: role for role in ("time", "event", "instrument", "treatment")} | {"times": [5]}


def rings(rng, size):
    covariates = pd.DataFrame(rng.normal(size=(size, 3)), columns=["a", "b", "c"])
    return covariates, 1.4 * np.sin(4 * np.linalg.norm(covariates, axis=1))


def weekly_cycle(rng, size):
    day = rng.integers(1_500, size=size)
    return pd.DataFrame({"day": day}), np.where(day % 7 < 3, 1.0, -0.75)


def thin_levels(rng, size):
    area = rng.integers(size // 8, size=size)
    return pd.DataFrame({"area": pd.Categorical(area)}), rng.choice([-1.0, 1.0], size // 8)[area]


def thin_slopes(rng, size):
    area, age = rng.integers(size // 19, size=size), rng.uniform(-1.7, 1.7, size)
    covariates = pd.DataFrame({"area": pd.Categorical(area), "age": age})
    return covariates, rng.choice([-1.0, 1.0], size // 19)[area] * age


def cohort(shape, acts_on="instrument", size=20_000):
    """The treatment has no effect. The confounder drives the event and `acts_on`, and is kept as a column."""
    rng = np.random.default_rng(0)
    covariates, confounder = shape(rng, size)
    instrument = 1 * (rng.random(size) < expit(0.8 * confounder * (acts_on == "instrument")))
    if acts_on == "score":
        instrument = 0.4 * confounder + rng.normal(size=size)
    treatment = rng.random(size) < expit(4 * instrument - 2)
    lifetime = rng.exponential(8 * np.exp(-0.7 * confounder))
    leaves = rng.exponential(15 * np.exp(-0.9 * confounder * (acts_on == "drop-out")))
    outcome = {"time": np.minimum(lifetime, leaves), "event": lifetime < leaves}
    data = covariates.assign(**outcome, instrument=instrument, treatment=treatment, confounder=confounder)
    return data, ROLES | {"covariates": list(covariates)}


def without_corrections(monkeypatch):
    monkeypatch.setattr(correcting, "plan_corrections", lambda *_: CorrectionPlan([], [], []))


def correction_trees_of(result):
    return {name: fit["correction_trees"] for name, fit in result.diagnostics["nuisances"].items()}


@pytest.mark.parametrize(
    ("shape", "acts_on"),
    [(rings, "instrument"), (rings, "score"), (thin_levels, "instrument"), (thin_slopes, "instrument")],
)
def test_the_corrected_estimate_is_near_that_of_knowing_the_confounder(shape, acts_on, monkeypatch):
    data, options = cohort(shape, acts_on)
    options |= {"instrument_type": "number"} if acts_on == "score" else {}
    known = rows(ivsurv.estimate(data, **options | {"covariates": ["confounder"]}))["estimate"].item()
    corrected = ivsurv.estimate(data, **options)
    without_corrections(monkeypatch)
    with_them, without = (
        abs(rows(each)["estimate"] - known).item() / rows(each)["se"].item()
        for each in (corrected, ivsurv.estimate(data, **options))
    )
    assert with_them < 2 < without


def test_a_weekly_cycle_in_a_column_of_days_is_adjusted_for():
    data, options = cohort(weekly_cycle)
    default, parametric = (
        rows(ivsurv.estimate(data, **options, learner=learner)) for learner in ("xgboost", "parametric")
    )
    assert abs(default["estimate"] / default["se"]).item() < 2.5
    assert abs(parametric["estimate"] / parametric["se"]).item() > 10


def test_the_model_of_drop_out_is_corrected_and_the_methods_say_so():
    data, options = cohort(rings, "drop-out", 10_000)
    result = ivsurv.estimate(data, **options, folds=2)
    trees = correction_trees_of(result)
    assert trees["censoring_hazard"] > 0 == trees["instrument"] and trees["event_hazard"] > 0
    assert "to first order" in methods_paragraph(Reading(result))[0]


def test_a_trial_whose_covariates_predict_only_the_event_pays_nothing(monkeypatch):
    data, options = cohort(rings, "nothing", 10_000)
    result = ivsurv.estimate(data, **options)
    assert result.diagnostics["nuisances"]["event_hazard"]["trees"] > 0
    assert "to first order" not in methods_paragraph(Reading(result))[0]
    without_corrections(monkeypatch)
    pd.testing.assert_frame_equal(result.table, ivsurv.estimate(data, **options).table)


def test_an_estimate_that_is_still_moving_when_the_fitting_ends_is_warned_of(monkeypatch):
    for module in (correcting, correction_trees):
        monkeypatch.setattr(module, "TREES_IN_ROUND", (1, 1))
    data, options = cohort(rings)
    diagnostics = ivsurv.estimate(data, **options).diagnostics
    assert diagnostics["warning_codes"] == ["misfit"] and "still moving" in diagnostics["warnings"][0]


def test_partitions_do_not_change_the_correction_of_levels():
    data, options = cohort(thin_levels, size=6_000)
    whole, split = (ivsurv.estimate(data, **options, **extra) for extra in ({}, {"partition_rows": 1_000}))
    pd.testing.assert_frame_equal(whole.table, split.table, rtol=1e-9, atol=1e-9)
    assert not whole.diagnostics["warnings"]


def test_the_bootstrap_is_centred_on_the_corrected_estimate():
    data, options = cohort(thin_levels, size=6_000)
    (row,) = rows(ivsurv.estimate(data, **options, bootstrap=40)).itertuples()
    assert abs((row.bootstrap_lower + row.bootstrap_upper) / 2 - row.estimate) < row.se
    assert 0.7 < (row.bootstrap_upper - row.bootstrap_lower) / (row.upper - row.lower) < 1.4
