"""A dose, a score or a provider: against a literal twin, closed forms, DoubleML and published values."""

import numpy as np
import pandas as pd
import pytest
from doubleml import DoubleMLData, DoubleMLPLIV
from scipy import stats
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import KFold
from support import literal
from support.closed_form import errors_in_se, rows
from support.fitted import fitted_folds

import ivsurv
from ivsurv.estimators.inference.effects import EstimateKey, solve_all
from ivsurv.estimators.nuisance.predictions import Cell
from ivsurv.estimators.score.held_out import HeldOut
from ivsurv.estimators.sums.score_sums import first_pass, sum_scores
from ivsurv.tasks.study.designs import analysis_options, simulate, truth

FLOOR = 0.08
COLUMNS = {"time": "time", "event": "event", "instrument": "z", "treatment": "a"}


def analyse(design, subjects=None, change=None, **options):
    data = simulate(design, subjects)
    return ivsurv.estimate(change(data) if change else data, **analysis_options(design) | options)


def with_competing_events(data):
    return data.assign(event=data["event"] * (1 + (data.index % 3 == 0)))


COMPETING = {"change": with_competing_events, "event_value": 1, "competing_value": 2}


def twins_residuals(held_out, kind, t):
    """For each subject: r, y and a in the columns' own units, D(t), and the part of y that is treated."""
    fitted, patterns, subjects = held_out.predictions, held_out.data.patterns, held_out.data.subjects

    def expected(name, instrument=None):
        scaling, mean = (
            getattr(held_out.plan.nuisances[name], "standardise", None),
            fitted.mean(name, instrument),
        )
        return scaling.centre + scaling.scale * mean if scaling else mean

    # The regressions are averaged over a binary instrument or treatment, and evaluated at a number's mean.
    def points(mean, is_binary):
        return [(mean, 1.0), (1 - mean, 0.0)] if is_binary else [(np.ones(len(mean)), mean)]

    z, settings = expected("instrument"), held_out.plan.settings
    cells = [
        (of_instrument * of_treatment, Cell(instrument, treatment))
        for of_instrument, instrument in points(z, settings.binary_instrument)
        for of_treatment, treatment in points(expected("treatment", instrument), not settings.treatment_step)
    ]
    treatment = sum(share * cell.treatment for share, cell in cells)

    found, causes = [], ("event_hazard", "competing_hazard")
    for own, interval, status in zip(subjects.pattern, subjects.interval, subjects.status, strict=True):
        hazards = [literal.hazards_of(fitted, name, own) for name in (*causes, "censoring_hazard")]
        d = literal.pseudo_outcome(kind, t, interval, status, *hazards, FLOOR)
        by_cell = [
            share[own]
            * literal.curves(*(literal.hazards_of(fitted, name, own, cell) for name in causes))[kind][t]
            for share, cell in cells
        ]
        treated = patterns.treatment[own] * d - sum(
            each for each, (_, cell) in zip(by_cell, cells, strict=True) if np.all(cell.treatment == 1)
        )
        r, a = patterns.instrument[own] - z[own], patterns.treatment[own] - treatment[own]
        found.append((r, d - sum(by_cell), a, d, treated))
    return pd.DataFrame(found, columns=["r", "y", "a", "d", "treated"])


@pytest.mark.parametrize(
    ("design", "extra"),
    [
        ("dose", {}),
        ("dose", COMPETING),
        ("score", {}),
        ("score", {"strata": "site"}),
        ("providers", {"fixed_providers": True}),
    ],
)
def test_the_estimates_equal_the_twins(design, extra):
    options = analysis_options(design) | {"times": [5], "min_probability": FLOOR, "folds": 2} | extra
    data = options.pop("change", pd.DataFrame.copy)(simulate(design, 900, seed=1))
    data = data.assign(time=np.ceil(data["time"]), site=data.get("site", data.index % 20))
    plan, records, ((fold, fits), _) = fitted_folds(data, options)
    held_out, kind = (
        HeldOut(fold, fits, plan.scoring),
        "incidence" if "competing_value" in options else "survival",
    )
    twin, inflation = twins_residuals(held_out, kind, list(plan.scoring.time.grid).index(5)), 1.0
    if options.get("strata"):
        by_stratum = twin.groupby(fold.subjects.stratum)[residuals := ["r", "y", "a", "treated"]]
        sizes = by_stratum.transform("size")
        twin[residuals] -= by_stratum.transform("mean")
        inflation = np.sqrt(sizes / (sizes - 1))
    if design == "providers":
        inflation *= np.sqrt(1 + records.treatment.var() / len(records) / records.instrument.var())
    effect, se = literal.wald(options.get("treatment_step", 1) * twin.r * twin.y, twin.r * twin.a, inflation)
    free = 1 - twin.d.mean() if kind == "incidence" else twin.d.mean()
    gain = -effect if kind == "incidence" else effect

    found = solve_all([[sum_scores(held_out, plan, first_pass(held_out, plan))]], plan)
    expected = {
        f"{kind}_difference": effect,
        "first_stage": (twin.r * twin.a).sum() / (twin.r**2).sum(),
        "risk_ratio": np.exp(-gain / (1 - free)),
        "cumulative_hazard_ratio": np.exp(gain / (free * np.log(free))),
    }
    if design != "dose":
        with_it = twin.r @ twin.treated / (twin.r @ twin.a)
        expected |= {
            "survival_treated": with_it,
            "survival_untreated": with_it - effect,
            "risk_ratio": (1 - with_it) / (1 - with_it + effect),
            "cumulative_hazard_ratio": np.log(with_it) / np.log(with_it - effect),
        }
    for quantity, value in expected.items():
        assert found[EstimateKey("if-hazard", quantity)].value[0] == pytest.approx(value, abs=1e-10)
    assert found[EstimateKey("if-hazard", f"{kind}_difference")].se[0] == pytest.approx(se, abs=1e-10)


def uncensored(subjects=6_000, seed=0):
    random = np.random.default_rng(seed)
    x, frailty = random.normal(size=(2, subjects))
    z = 0.5 * x + random.normal(size=subjects)
    a = 20 + 3 * z + 2 * x + 3 * frailty
    time = random.exponential(np.exp(0.05 * (a - 20) - 0.4 * x - 0.4 * frailty))
    return pd.DataFrame({"time": time, "event": 1, "z": z, "a": a, "x": x})


DOSE = COLUMNS | {"instrument_type": "number", "treatment_step": 2}


def test_with_linear_models_it_agrees_with_doubleml():
    data = uncensored()
    found = rows(ivsurv.estimate(data, **DOSE, covariates=["x"], learner="parametric", times=[1]))
    roles = DoubleMLData(data.assign(alive=1.0 * (data["time"] > 1)), "alive", "a", ["x"], "z")
    model = DoubleMLPLIV(roles, *(LinearRegression() for _ in range(3)), draw_sample_splitting=False)
    model.set_sample_splitting(list(KFold(5, shuffle=True, random_state=0).split(data)))
    assert errors_in_se(found, 2 * model.fit().coef).max() < 0.1
    np.testing.assert_allclose(found["se"], 2 * model.se, rtol=0.02)


def test_with_no_covariates_it_is_the_ratio_of_covariances_and_the_bootstrap_agrees():
    data = uncensored(2_000)
    result = ivsurv.estimate(data, **DOSE, times=[1], bootstrap=150, folds=2, learner="parametric")
    r, y, a = (values - values.mean() for values in (data["z"], data["time"] > 1, data["a"]))
    np.testing.assert_allclose(
        rows(result).loc[0, ["estimate", "se"]].tolist(), literal.wald(2 * r * y, r * a)
    )
    for quantity in ("survival_difference", "risk_ratio", "cumulative_hazard_ratio", "first_stage"):
        found = rows(result, quantity)
        np.testing.assert_allclose(found["bootstrap_se"], found["se"], rtol=0.2)
    weights = result.diagnostics["dose_weights"]
    reaches = data["a"].to_numpy() >= np.array(weights["dose"])[:, None]
    np.testing.assert_allclose(weights["estimate"], reaches @ r / (r @ a), atol=1e-12)
    assert np.trapezoid(weights["estimate"], weights["dose"]) == pytest.approx(1, abs=0.03)


def test_the_units_and_the_sign_of_the_columns_change_nothing():
    data = uncensored(2_000)
    options = DOSE | {"covariates": ["x"], "times": [1]}
    usual = ivsurv.estimate(data, **options)
    rescaled = data.assign(z=5e-9 - 1e-9 * data["z"], a=1e6 * data["a"])
    other = ivsurv.estimate(rescaled, **options | {"treatment_step": 2e6})
    for quantity in ("survival_difference", "risk_ratio"):
        columns = ["estimate", "se", "robust_lower"]
        np.testing.assert_allclose(rows(other, quantity)[columns], rows(usual, quantity)[columns], rtol=1e-6)
    assert rows(other, "first_stage")["estimate"][0] == pytest.approx(
        -1e15 * rows(usual, "first_stage")["estimate"][0]
    )
    assert other.diagnostics["warnings"] == []


@pytest.mark.parametrize("design", ["dose", "score", "providers"])
def test_it_finds_the_truth_that_an_unadjusted_analysis_misses(design):
    times = [3, 8]
    result = analyse(design, 60_000, times=times)
    assert errors_in_se(rows(result), truth(design, times)).max() < 3.3
    assert (
        errors_in_se(rows(analyse(design, 60_000, times=times, covariates=[])), truth(design, times)).max()
        > 5
    )
    assert result.diagnostics["warning_codes"] in ([], ["input"])
    quantities = set(result.table["quantity"])
    assert not {"complier_share", "population_lower", "complier_mean"} & quantities
    assert ("itt" in quantities) == ("survival_treated" not in quantities) == (design == "dose")


def test_the_risk_ratio_is_that_of_those_whom_the_score_moves_and_not_of_the_cohort():
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=(2, 100_000))
    wish = 3 + 2 * x + rng.logistic(size=len(x))
    a, rate = wish + 1.5 * z > 0, 0.05 * np.exp(x)
    data = pd.DataFrame({"time": rng.exponential(1 / rate / 3**a), "event": 1, "z": z, "a": a, "x": x})
    result = ivsurv.estimate(data, **COLUMNS, instrument_type="number", covariates=["x"], times=[5])
    risks = [stats.norm.pdf(wish / 1.5) @ -np.expm1(-5 * rate * ratio) for ratio in (3, 1)]
    assert errors_in_se(rows(result, "risk_ratio"), risks[0] / risks[1]).max() < 3
    assert "first approximation" not in result.summary()


def test_the_noise_of_many_thin_levels_does_not_pull_towards_the_confounded_comparison():
    rng = np.random.default_rng(0)
    area, effect = rng.integers(6_000, size=60_000), rng.normal(size=6_000)
    z = effect[area] + rng.normal(size=len(area))
    a = 2 * z + rng.logistic(size=len(z)) > 0
    time = rng.exponential(np.exp(-0.5 * effect[area]))
    data = pd.DataFrame({"time": time, "event": 1, "z": z, "a": a, "area": area.astype(str)})
    options = {"instrument_type": "number", "covariates": ["area"], "categorical": "area", "times": [1]}
    assert errors_in_se(rows(ivsurv.estimate(data, **COLUMNS, **options)), 0).max() < 2.5


def test_doses_that_the_instrument_lowers_are_warned_of():
    data = uncensored(8_000)
    z = 1 * (data["z"] > 0)
    usual = data["a"] - 3 * data["z"]
    spread_out = data.assign(z=z, a=20 + (usual - 20) * (1 + z) + 2 * z)
    result = ivsurv.estimate(spread_out, **COLUMNS, treatment_step=1, times=[1], covariates=["x"])
    assert "not_monotone" in result.diagnostics["warning_codes"]


def with_more_columns(data):
    return data.assign(w=1 + data.index % 3, family=data.index // 2, sex=data.index % 2, block=data.index % 7)


@pytest.mark.parametrize("design", ["dose", "score", "providers", "late-start"])
@pytest.mark.parametrize(
    "options",
    [
        {"learner": "forest", "learner_params": {"n_estimators": 10}, "weights": "w", "min_cell": 10},
        {"learner": "additive", "cluster": "family", "by": "sex", "primary_time": 5, "planned_events": 2_000},
        {"strata": "block", "modifiers": ["x0"], "bootstrap": 3, "training_rows": 2_000},
    ],
    ids=["weights", "clusters", "strata"],
)
def test_each_design_works_with_the_other_options_in_any_partitions(design, options):
    options = options | {"times": [3, 5], "folds": 2}
    if design == "providers":
        options.pop("strata", None)
    whole = analyse(design, 3_000, with_more_columns, **options)
    assert errors_in_se(rows(whole), truth(design, [3, 5])).max() < 3.5
    in_parts = analyse(design, 3_000, with_more_columns, **options, partition_rows=500)
    pd.testing.assert_frame_equal(in_parts.table, whole.table, rtol=1e-7, atol=1e-9)
    assert in_parts.run["input_hash"] == whole.run["input_hash"]


def test_a_classifier_serves_for_every_model_but_that_of_a_number():
    with pytest.raises(ivsurv.InputError, match="`treatment_step` regresses the treatment as a number"):
        analyse("dose", learner=LogisticRegression())
    result = analyse(
        "dose", learner=LogisticRegression(), nuisances={"treatment": {"learner": "xgboost"}}, times=[5]
    )
    assert errors_in_se(rows(result), truth("dose", [5])).max() < 3.3


def test_vitamin_d_has_the_known_values(shared_data):
    columns = {"time": "time", "event": "death", "instrument": "filaggrin", "treatment": "vitd"}
    result = ivsurv.estimate(shared_data / "vitd.csv", **columns, treatment_step=1, times=[5, 10, 15])
    assert errors_in_se(rows(result), [0.00210, 0.00471, 0.00517]).max() < 0.05
    assert "weak" in result.diagnostics["warning_codes"]
    # The published F of 7.35 assumes equal variances in the arms. Welch's does not, and neither does ours.
    arms = [arm for _, arm in pd.read_csv(shared_data / "vitd.csv").groupby("filaggrin")["vitd"]]
    assert stats.ttest_ind(*arms).statistic ** 2 == pytest.approx(7.35, abs=0.005)
    welch = stats.ttest_ind(*arms, equal_var=False).statistic ** 2
    assert result.diagnostics["instrument_strength"]["all"]["f_statistic"] == pytest.approx(welch, rel=0.01)


FIXED_JUDGES = {"instrument_type": "category", "fixed_providers": True}


@pytest.mark.parametrize(
    ("options", "estimate", "se"),
    [
        ({"treatment": "incarcerated", **FIXED_JUDGES}, -0.2776, 0.138),
        ({"treatment": "months", "treatment_step": 1, **FIXED_JUDGES}, -0.0142, 0.0129),
        (
            {
                "treatment": "months",
                "treatment_step": 1,
                "instrument_value": [2, 3, 4, 9],
                "cluster": "cluster",
            },
            -0.00963,
            0.011,
        ),
    ],
)
def test_the_judges_have_the_known_values(shared_data, options, estimate, se):
    columns = {"time": "days", "event": "rearrested", "instrument": "calendar"}
    found = rows(ivsurv.estimate(shared_data / "judges.csv", **columns, **options, times=[1461]))
    assert found["estimate"][0] == pytest.approx(estimate, abs=5e-5)
    # The known values take the judges' uptake as exact. Allowing for its noise adds about 1%.
    assert found["se"][0] / (1.01 if "fixed_providers" in options else 1) == pytest.approx(se, abs=5e-4)
