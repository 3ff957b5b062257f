from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from lifelines import KaplanMeierFitter
from scipy.optimize import brentq
from support.closed_form import errors_in_se, rows

import ivsurv
from ivsurv.estimators.data.records import Records
from ivsurv.estimators.effect_models.base import Histories
from ivsurv.estimators.effect_models.intervals_at_risk import FollowUpGrid, TimeScale
from ivsurv.estimators.effect_models.structural_hazard import Newton, StructuralHazard
from ivsurv.estimators.nuisance.predictions import Hazards
from ivsurv.tasks.study.designs import MECHANISMS, analysis_options, simulate, truth

COLUMNS = {name: name for name in ("time", "event", "instrument", "treatment")}


def analyse(design, subjects, change=lambda data: data, **options):
    return ivsurv.estimate(change(simulate(design, subjects, 3)), **analysis_options(design) | options)


def literal(subjects, edges, weight):
    """Solve one interval after another, a subject at a time. Return the curves with and without treatment."""
    undone, untreated, difference = np.ones(len(subjects)), [1.0], [0.0]
    for low, high in pairwise(edges):
        exposure, treatment, dies = np.zeros((3, len(subjects)))
        for i, each in enumerate(subjects.itertuples()):
            if each.entry < high and each.exit > low:
                dies[i] = each.event and each.exit <= high
                begin, end = max(low, each.entry), high if each.event else min(high, each.exit)
                on = max(min(end, each.stop) - max(begin, each.start), 0)
                exposure[i] = (end - begin) / (high - low)
                treatment[i] = (each.dose * on - 0.5 * (end - begin)) / (high - low) / 2
        entering, x = undone * (exposure > 0), undone * exposure
        r = subjects["r"] - np.average(subjects["r"], weights=weight * x)

        def lost(effect, entering=entering, dies=dies, treatment=treatment):
            return entering * (1 - (1 - dies) * np.exp(treatment * effect))

        def equation(effect, r=r, x=x, lost=lost, length=high - low):
            expected = 0.1 * subjects["rate"] * length - (subjects["mean_dose"] - 0.5) / 2 * effect
            return weight @ (r * (lost(effect) - x * expected))

        effect = brentq(equation, -2, 2, xtol=1e-14)
        untreated.append(untreated[-1] * (1 - weight @ lost(effect) / (weight @ x)))
        difference.append(difference[-1] + effect)
        undone = undone * np.exp(treatment * effect)
    return np.array([untreated * np.exp(-np.array(difference)), untreated])[:, 1:]


def test_estimates_and_influence_agree_with_a_literal_twin():
    rng, size, edges = np.random.default_rng(0), 400, np.array([0.0, 1.0, 1.5, 3.0])
    entry, r = np.maximum(rng.uniform(-2, 2, size), 0), rng.normal(size=size)
    time, start = rng.exponential(4, size), rng.exponential(0.3, size) * (rng.random(size) < 0.5)
    stop, dose = start + rng.exponential(6, size), 1 + r + 0.3 * rng.normal(size=size)
    event, weight, rate = rng.random(size) < 0.7, rng.uniform(0.5, 2, size), rng.uniform(0.5, 1.5, size)
    times = {"entry": entry, "exit": entry + time, "start": entry + start, "stop": entry + stop}
    subjects = pd.DataFrame(
        times | {"dose": dose, "event": event, "r": r, "rate": rate, "mean_dose": rate - 0.2}
    )

    keys, ones, blocks = np.arange(size, dtype=np.uint64), np.ones(2), np.zeros(2, int)
    optional = {"entry": entry, "start": start, "stop": stop, "received": dose}
    records = Records([], r, 0 * dose, time, 1 * event, weight, keys, keys, keys, optional)
    hazard = Hazards(rate[None, :, None], blocks, 0 * ones, 0.1 * ones, ones)
    no_censoring = hazard._replace(slope=0 * ones)
    histories = Histories(records, np.arange(size), r, r, rate - 0.2, hazard, no_censoring, 0 * r)
    scale = TimeScale(edges, FollowUpGrid(np.array([0.0, 99.0]), ones, ones, 0 * ones), 0.5, 2.0)
    every = np.arange(1, 4)
    model = StructuralHazard(scale, every, every, np.ones(3), np.full(3, 0.5), False)
    progress = Newton(np.zeros(3), every)
    while not progress.solution:
        progress = model.advance(model.sums(histories, weight, progress), progress)
    influence = np.array(model.influence(histories, progress)(np.arange(size)).curves[:2])

    expected = literal(subjects, edges, weight)
    np.testing.assert_allclose(
        np.array(progress.solution.curves[:2]) + weight @ influence, expected, atol=1e-5
    )
    for subject in range(6):
        moved = literal(subjects, edges, weight + 1e-4 * (np.arange(size) == subject))
        np.testing.assert_allclose(influence[:, subject], (moved - expected) / 1e-4, rtol=0.01, atol=2e-5)


@pytest.mark.parametrize("estimator", ["structural-hazard", "rpsft"])
@pytest.mark.parametrize("step", [None, 0.25], ids=["exact times", "tied times with events at 0"])
def test_with_no_switching_the_curves_are_those_of_kaplan_and_meier(estimator, step):
    data = simulate("crossover", 3000, 1)
    data["treatment"] = data["instrument"]
    data["time"] = data["time"] // step * step if step else data["time"]
    result = ivsurv.estimate(data, **COLUMNS, estimators=estimator, censor_time="closes", times=[1, 2, 3.5])
    for arm, quantity in enumerate(("survival_untreated", "survival_treated")):
        own, found = data[data["instrument"] == arm], rows(result, quantity)
        fitted = KaplanMeierFitter().fit(own["time"], own["event"])
        np.testing.assert_allclose(
            found["estimate"], fitted.predict([1, 2, 3.5]), atol=1e-6 if step else 3e-4
        )
        greenwood = np.diff(fitted.confidence_interval_.loc[:2].iloc[-1]).item() / 3.92
        assert found["se"].iloc[1] == pytest.approx(greenwood, rel=0.05)


@pytest.mark.parametrize("design", ["crossover", "stopping", "age-scale"])
def test_it_finds_the_truth(design):
    result = analyse(design, 40_000, estimators="structural-hazard")
    found = rows(result, "survival_difference", estimator="structural-hazard")
    assert errors_in_se(found, truth(design, found["time"])).max() < 3.3
    assert found["se"].max() < 0.015 and not result.diagnostics["warnings"]


def test_drop_out_after_stopping_is_undone_by_the_weights():
    """The frail stop, and whoever stops soon leaves. That would make the treated arm look robust."""
    rng, size = np.random.default_rng(0), 40_000
    arm, is_frail = rng.integers(2, size=(2, size))
    death, stop = rng.exponential(np.where(is_frail, 2, 10)), rng.exponential(np.where(is_frail, 2, 50))
    leaves = np.minimum(np.where(arm, stop + rng.exponential(2, size), np.inf), 4)
    data = pd.DataFrame({"time": np.minimum(death, leaves), "event": death < leaves, "instrument": arm})
    data = data.assign(treatment=arm, stopped=np.where((arm == 1) & (stop < data["time"]), stop, np.nan))
    effect = ivsurv.estimate(data, **COLUMNS, stop_time="stopped", times=[3]).effect()
    by_arm = [
        KaplanMeierFitter().fit(own["time"], own["event"]).predict(3) for _, own in data.groupby("instrument")
    ]
    assert abs(effect["estimate"]) < 3 * effect["se"] < by_arm[1] - by_arm[0]


def test_it_stops_where_the_arms_no_longer_differ_in_treatment():
    def everybody_crosses(data):
        start = np.where(data["instrument"] == 1, 0, 1.0)
        return data.assign(
            treatment=start < data["time"], started=np.where(start < data["time"], start, np.nan)
        )

    result = analyse("crossover", 3000, everybody_crosses, censor_time=None)
    assert result.diagnostics["lead_time"] == 1
    assert "no longer separates" in result.effect(2)["note"] and np.isnan(result.effect(2)["estimate"])


def test_one_block_of_time_makes_the_effect_constant():
    found = rows(
        analyse("stopping", 2000, time_blocks=1),
        "cumulative_hazard_difference",
        estimator="structural-hazard",
    )
    np.testing.assert_allclose(found["estimate"] / found["time"], found["estimate"].iloc[0], rtol=1e-6)


def test_a_subgroup_equals_its_own_analysis_and_partitions_change_nothing():
    def with_sex(data):
        return data.assign(sex=data.index % 2)

    options = {"learner": "parametric", "folds": 1, "instrument_probability": 0.5, "bootstrap": 3}
    whole, parts = (
        analyse("crossover", 1500, with_sex, by="sex", **options, partition_rows=size)
        for size in (10_000, 200)
    )
    pd.testing.assert_frame_equal(whole.table, parts.table, rtol=1e-6)
    alone = analyse("crossover", 1500, with_sex, where="sex == 1", **options).effect(2)
    assert whole.effect(2, group="sex=1")["estimate"] == pytest.approx(
        alone["estimate"], abs=0.1 * alone["se"]
    )


def test_copies_of_a_subject_in_one_cluster_add_no_information():
    options = {"censor_time": None, "times": [2]}
    once = analyse("crossover", 600, **options).effect()
    thrice = analyse(
        "crossover", 600, lambda data: data.assign(who=data.index, n=3), count="n", cluster="who", **options
    )
    assert thrice.effect()[["estimate", "se"]].tolist() == pytest.approx(
        once[["estimate", "se"]].tolist(), rel=0.03
    )


def test_the_bootstrap_agrees_with_the_influence_function():
    found = analyse("stopping", 1500, bootstrap=60, folds=2, covariates=[]).effect()
    assert found["bootstrap_se"] == pytest.approx(found["se"], rel=0.25)


def test_with_a_competing_event_it_gives_hazards_and_no_risks():
    def half_compete(data):
        return data.assign(event=data["event"] * (1 + data.index % 2))

    result = analyse("stopping", 20_000, half_compete, event_value=1, competing_value=2)
    assert set(result.table["quantity"]) == {"cumulative_hazard_difference", "incidence_itt", "first_stage"}
    true = MECHANISMS["stopping"].truth(np.array([5.0]))["cumulative_hazard_difference", "all"] / 2
    assert abs(result.effect(5)["estimate"] - true) < 3.3 * result.effect(5)["se"]
    assert "cumulative hazard of the event" in " ".join(result.summary().split())


def test_the_numbers_at_risk_allow_for_delayed_entry():
    data, result = simulate("age-scale", 3000, 3), analyse("age-scale", 3000, times=[45, 55, 70.05])
    counted = [((data["entered"] < age) & (data["time"] >= age)).sum() for age in (55, 70.05)]
    assert result.diagnostics["at_risk"]["by_arm"][0][1:] == counted
    assert result.diagnostics["design"]["origin"] == 50
    assert "the curves start later" in result.effect(45)["note"]
