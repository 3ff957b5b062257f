"""Against other libraries, and values computed with them."""

import numpy as np
import pandas as pd
import pytest
from lifelines import AalenJohansenFitter, KaplanMeierFitter
from lifelines.utils import restricted_mean_survival_time
from support.closed_form import TIMES, analyse, draw, errors_in_se, rows, warned
from support.doubleml_effects import doubleml_effects

import ivsurv
from ivsurv.tasks.study.designs import analysis_options, simulate

FULL_COMPLIANCE = {0: (0, 1, 0), 1: (0, 1, 0)}
JTPA = {"time": "days", "event": "delta", "instrument": "treatment", "treatment": "jtpa"}
JTPA_COVARIATES = ["age", "hsged", "white", "children", "married", "male"]


def kaplan_meier_wald(data, times, time="time", event="event", instrument="z", treatment="a"):
    def arm(value):
        subjects = data[data[instrument] == value]
        curves = [
            len(cell) * KaplanMeierFitter().fit(cell[time], cell[event]).predict(times)
            for _, cell in subjects.groupby(treatment)
        ]
        return sum(curves).to_numpy() / len(subjects), subjects[treatment].mean()

    (high, uptake_high), (low, uptake_low) = arm(1), arm(0)
    return (high - low) / (uptake_high - uptake_low)


@pytest.mark.parametrize(
    "options", [{}, {"seed": 7, "repeats": 3, "pooling": "per-fold"}, {"learner": "forest"}], ids=str
)
@pytest.mark.parametrize(("subjects", "step"), [(90, 0), (3_000, 0), (3_000, 0.5)])
def test_with_no_covariates_it_is_exactly_the_kaplan_meier_wald_ratio(subjects, step, options):
    data = draw(subjects)
    if step:
        data["time"] = np.floor(data["time"] / step) * step
    found = rows(analyse(data, covariates=[], times=TIMES[:2], **options))
    np.testing.assert_allclose(found["estimate"], kaplan_meier_wald(data, TIMES[:2]), rtol=0, atol=1e-9)


def test_likewise_on_the_screening_trial_when_it_is_sampled_and_in_partitions():
    data, times = simulate("plco"), [1000, 4000, 6000, 7000, 7500]
    data["days"] = np.ceil(data["days"] / 10) * 10
    columns = {name: analysis_options("plco")[name] for name in JTPA}
    found = rows(ivsurv.estimate(data, **columns, times=times, training_rows=60_000, partition_rows=20_000))
    np.testing.assert_allclose(
        found["estimate"], kaplan_meier_wald(data, times, **columns), rtol=0, atol=1e-9
    )


@pytest.mark.parametrize("step", [0, 0.25])
def test_the_restricted_mean_agrees_with_lifelines(step):
    data = draw(20_000, types=FULL_COMPLIANCE)
    if step:
        data["time"] = np.ceil(data["time"] / step) * step
    found = rows(analyse(data, covariates=[]), "rmst_difference")
    untreated, treated = (KaplanMeierFitter().fit(arm["time"], arm["event"]) for _, arm in data.groupby("a"))
    expected = [
        restricted_mean_survival_time(treated, t) - restricted_mean_survival_time(untreated, t) for t in TIMES
    ]
    np.testing.assert_allclose(found["estimate"], expected, atol=1e-4)


def test_incidence_agrees_with_aalen_johansen():
    data = draw(20_000, types=FULL_COMPLIANCE)
    data["event"] *= 1 + (np.random.default_rng(1).random(len(data)) < 0.2 + 0.3 * data["a"])
    result = analyse(data, covariates=[], event_value=1, competing_value=2)
    for quantity, (_, arm) in zip(
        ["incidence_untreated", "incidence_treated"], data.groupby("a"), strict=True
    ):
        expected = (
            AalenJohansenFitter(calculate_variance=False).fit(arm["time"], arm["event"], 1).predict(TIMES)
        )
        found = rows(result, quantity)
        np.testing.assert_allclose(found["estimate"], expected.to_numpy(), atol=1e-6)


def assert_agrees_with_doubleml(result, theirs):
    """The two have different folds and different models, and so agree only to a fraction of the error."""
    assert errors_in_se(rows(result), theirs["estimate"]).max() < 0.25
    np.testing.assert_allclose(rows(result)["se"], theirs["se"], rtol=0.05)
    assert not result.diagnostics["warnings"]


def test_without_censoring_it_agrees_with_doubleml():
    data = draw(10_000, censoring="none")
    assert_agrees_with_doubleml(analyse(data), doubleml_effects(data, "time", "z", "a", ["x"], TIMES))


def test_jtpa_agrees_with_doubleml(shared_data):
    # Nobody is censored by these days.
    data, times = pd.read_csv(shared_data / "jtpa.csv"), [90, 180, 270, 350]
    result = ivsurv.estimate(data, **JTPA, covariates=JTPA_COVARIATES, times=times)
    assert_agrees_with_doubleml(
        result, doubleml_effects(data, "days", "treatment", "jtpa", JTPA_COVARIATES, times)
    )


def test_the_plco_sample_agrees_with_kaplan_meier(shared_data):
    columns = {"time": "obs.Y", "event": "R", "instrument": "Z", "treatment": "A"}
    found = rows(
        ivsurv.estimate(shared_data / "plco_sample.csv", **columns, times=[1000, 2000, 4000, 6000, 7000])
    )
    np.testing.assert_allclose(found["estimate"], [0.0011, 0.0103, 0.0115, 0.0194, 0.0271], atol=5e-5)


def test_vitamin_d_has_a_weak_instrument(shared_data):
    data = pd.read_csv(shared_data / "vitd.csv").assign(replete=lambda data: data["vitd"] >= 30)
    result = ivsurv.estimate(
        data,
        time="time",
        event="death",
        instrument="filaggrin",
        treatment="replete",
        covariates=["age"],
        times=[10],
    )
    assert warned(result, "instrument is weak")
