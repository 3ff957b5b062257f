"""Several instruments, against least squares and literal twins of each formula."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from support.processes import assert_same_numbers

import ivsurv
from ivsurv.estimators.instruments.agreement import Effects, egger, heterogeneity, weighted_median
from ivsurv.estimators.instruments.sums import InstrumentSums
from ivsurv.estimators.instruments.weighting import Subjects, Weighting, cross_products
from ivsurv.tasks.study.designs import analysis_options, simulate

NAMES = [f"g{number}" for number in range(6)]
COLUMNS = {"time": "time", "event": "event", "treatment": "dose", "treatment_step": 1, "times": [2]}
OPTIONS = COLUMNS | {"instrument": NAMES, "covariates": ["ancestry"]}


def cohort(subjects=6000, family=1, seed=0):
    """Nobody is censored, and the dose does nothing. Relatives share alleles, and something that harms."""
    random = np.random.default_rng(seed)
    group = np.arange(subjects) // family
    ancestry, frailty = random.normal(size=(2, subjects))
    shared = random.normal(size=subjects)[group] * (family > 1)
    alleles = random.binomial(2, stats.norm.cdf(0.3 * ancestry + 0.6 * shared)[:, None], (subjects, 6))
    dose = alleles @ np.linspace(0.15, 0.4, 6) + 0.3 * ancestry + 0.6 * frailty + 0.5 * shared
    time = random.exponential(4, subjects) * np.exp(-0.2 * ancestry - 0.5 * frailty - 0.6 * shared)
    people = {"time": time, "event": 1, "dose": dose, "ancestry": ancestry, "family": group}
    return pd.DataFrame(people).join(pd.DataFrame(alleles, columns=NAMES))


def least_squares(data, outcome, name, within=None):
    """The slope of one instrument and its sandwich error, by the Frisch-Waugh theorem."""
    columns = data[[name, "ancestry"]].assign(outcome=1.0 * outcome)
    groups = data[within] if within else np.zeros(len(data))
    columns -= columns.groupby(groups).transform("mean")
    r, y = (
        columns[each] - columns.ancestry * columns[each].cov(columns.ancestry) / columns.ancestry.var()
        for each in (name, "outcome")
    )
    slope = r @ y / (r @ r)
    terms = r * (y - slope * r)
    return slope, np.linalg.norm(terms.groupby(groups).sum() if groups.max() > 100 else terms) / (r @ r)


@pytest.mark.parametrize(
    ("family", "more"),
    [
        (1, {}),
        (1, {"treatment_step": 0.5, "estimators": "structural-hazard"}),
        (2, {"strata": "family", "partition_rows": 2500}),
        (2, {"strata": "family", "estimators": "structural-hazard"}),
        (500, {"strata": "family"}),
    ],
)
def test_each_instruments_effects_are_those_of_least_squares(family, more):
    data = cohort(family=family)
    found = ivsurv.estimate(data, **OPTIONS | more).instruments.set_index("SNP")
    for name in NAMES:
        for side, outcome in (("exposure", data.dose), ("outcome", data.time > 2)):
            slope, se = least_squares(data, outcome, name, more.get("strata"))
            assert abs(found.at[name, f"beta.{side}"] - slope) < 0.35 * se
            assert found.at[name, f"se.{side}"] == pytest.approx(se, rel=0.06)


def test_weights_are_those_of_a_ridge_regression_on_the_other_folds():
    data, fold = cohort(500), np.arange(500) % 5
    regressors, alleles = np.column_stack([np.ones(500), data.ancestry]), data[NAMES].to_numpy(float)
    subjects = Subjects(regressors, alleles - alleles.mean(axis=0), data.dose.to_numpy(), np.ones(500), fold)
    found = Weighting.of(cross_products(subjects), 6, 500, None)
    r, a = (
        each - regressors @ np.linalg.lstsq(regressors, each)[0] for each in (alleles, subjects.treatment)
    )
    for own in range(5):
        others, penalty = fold != own, np.diag((0.01 + 6 / 500) * (r**2).sum(axis=0))
        expected = np.linalg.solve(r[others].T @ r[others] + penalty, r[others].T @ a[others])
        np.testing.assert_allclose(found.by_fold[own], expected)


@pytest.mark.parametrize("clustered", [False, True])
def test_hansens_statistic_is_its_definition(clustered):
    random = np.random.default_rng(1)
    r, units = random.normal(size=(900, 4)), np.arange(900, dtype=np.uint64) // (3 if clustered else 1)
    a = r @ [0.3, 0.2, 0.4, 0.1] + random.normal(size=900)
    y = 0.5 * a + 0.1 * r[:, 0] + random.normal(size=900)

    def statistic(psi):
        terms = pd.DataFrame(r * (y - psi * a)[:, None]).groupby(units).sum().to_numpy()
        return terms.sum(axis=0) @ np.linalg.solve(terms.T @ terms, terms.sum(axis=0))

    # A copy of an instrument, and one that is constant, must add nothing.
    padded = np.column_stack([r, r[:, 0], np.zeros(900)])
    sums = InstrumentSums.of(padded, padded, np.array([y, a, a]), np.ones(900), units if clustered else None)
    found = heterogeneity(sums.products)
    assert found.statistic == pytest.approx(optimize.minimize_scalar(statistic, bounds=(0, 1)).fun, rel=1e-5)
    assert found.degrees_of_freedom == 3
    assert found.p_value == pytest.approx(stats.chi2.sf(found.statistic, 3), rel=0.15)


def test_the_weighted_median_and_eggers_regression():
    treatment, ratios = np.array([1.0, -2, 3, 1, 2]), np.array([0.1, 0.2, 0.3, 5, 0.4])
    effects = Effects(np.array([ratios * treatment, treatment]), 1e-4 * np.eye(2)[:, :, None] * np.ones(5))
    # The weights are 1, 4, 9, 4 and 1 in order, so the middle of the third is at a half.
    assert weighted_median(effects, 0).estimate == pytest.approx(0.3)
    line, (intercept, slope) = stats.linregress(abs(treatment), ratios * abs(treatment)), egger(effects)
    assert slope[:2] == pytest.approx((line.slope, line.stderr))
    assert intercept[:2] == pytest.approx((line.intercept, line.intercept_stderr))


def test_given_weights_make_the_plain_score_and_leaving_one_out_makes_another(tmp_path):
    data, weights = cohort(), pd.Series(np.linspace(0.1, 0.5, 6), NAMES)
    result = ivsurv.estimate(data, **OPTIONS, instrument_weights=weights.to_dict())

    def of_score(names):
        scored = data.assign(score=data[names] @ weights[names])
        return ivsurv.estimate(
            scored, **OPTIONS | {"instrument": "score", "instrument_type": "number"}
        ).effect()

    assert result.effect()["estimate"] == pytest.approx(of_score(NAMES)["estimate"], abs=1e-6)
    without, expected = result.instruments.iloc[-1], of_score(NAMES[:-1])
    assert abs(without["estimate_without"] - expected["estimate"]) < 0.1 * expected["se"]
    assert without["se_without"] == pytest.approx(expected["se"], rel=0.03)

    table = weights[::-1].rename_axis("SNP").rename("beta")
    table.to_csv(tmp_path / "a.csv")
    table.to_csv(tmp_path / "b.txt", sep="\t", header=False)
    table.to_csv(tmp_path / "c.csv", sep=";", decimal=",", encoding="utf-8-sig")
    for given in (*tmp_path.iterdir(), table, table.reset_index()):
        assert ivsurv.estimate(data, **OPTIONS, instrument_weights=given).table.equals(result.table)


def test_many_weak_instruments_do_not_bring_back_the_confounding():
    data = cohort(3000)
    noise = pd.DataFrame(np.random.default_rng(2).binomial(2, 0.3, (3000, 600))).add_prefix("g_")
    effect = ivsurv.estimate(data.join(noise), **OPTIONS | {"instrument": "g*"}).effect()
    confounded = least_squares(data, data.time > 2, "dose")[0]
    assert abs(effect["estimate"]) < 2.5 * effect["se"] and abs(effect["estimate"]) < abs(confounded) / 2


def test_pleiotropy_comes_first_in_the_finding_and_agreement_does_not():
    for design, disagree in (("pleiotropy", True), ("variants", False)):
        result = ivsurv.estimate(simulate(design), **analysis_options(design))
        assert result.summary().split("\n\n")[1].startswith("The instruments disagree") == disagree
        assert ("instruments_disagree" in result.diagnostics["warning_codes"]) == disagree


@pytest.mark.parametrize(
    "more", [{"cluster": "family"}, {"weights": "w", "by": "side", "repeats": 2, "bootstrap": 3}]
)
def test_partitions_change_nothing(more):
    data = cohort(2000, family=2).assign(w=np.arange(2000) % 3 + 1, side=np.arange(2000) % 2)
    data.loc[::7, "g1"] = np.nan
    whole, parts = (ivsurv.estimate(data, **OPTIONS | more, partition_rows=rows) for rows in (2000, 300))
    assert_same_numbers(parts.table, whole.table)
    assert_same_numbers(parts.instruments, whole.instruments)
    assert parts.run["input_hash"] == whole.run["input_hash"]
    assert whole.instruments["samplesize.outcome"].tolist() == [2000, 1714, *[2000] * 4]


def test_a_pattern_a_list_and_a_flag_name_the_same_columns_unless_a_column_has_that_name():
    data = cohort(1000)
    expected = ivsurv.estimate(data, **OPTIONS)
    for named in ("G*", ",".join(NAMES), ["g0", "g*"]):
        found = ivsurv.estimate(data, **OPTIONS | {"instrument": named, "covariates": "anc*"})
        assert found.table.equals(expected.table) and found.run["options"] == expected.run["options"]
    for name in ("g*57", "g0,g1"):
        result = ivsurv.estimate(data.assign(**{name: data.g5 > 0}), **OPTIONS | {"instrument": name})
        assert result.instruments is None and result.run["options"]["instrument_type"] is None


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {"instrument": "rs*"}, r"`rs\*` in `instrument` matches no column"),
        ({}, {"covariates": "PC*"}, r"`PC\*` in `covariates` matches no column"),
        ({}, {"instrument_weights": dict.fromkeys([*NAMES, "g9"], 1)}, "a weight for `g9`"),
        ({}, {"instrument_weights": dict.fromkeys(NAMES[1:], 1)}, "exactly one weight for `g0`"),
        ({}, {"instrument_weights": "absent.csv"}, "Cannot read `instrument_weights`"),
        ({}, {"covariates": ["g1"]}, "`g1` is one of the instruments"),
        ({}, {"instrument": [f"g{number}" for number in range(1001)]}, "the limit is 1,000"),
        ({}, {"instrument_type": "category"}, "joined into a numeric score"),
        ({"g2": ["AA", "AG"] * 250, "g3": "AA"}, {}, "`g2` .* is text in .* and so are 1 more"),
        ({"g2": [0, 1, 2, 1, -9] * 100}, {}, "`g2` has a value far below"),
        ({"g2": [0, 1, 2, 1, -1] * 100}, {}, "`g2` is a negative whole number"),
        (dict.fromkeys(NAMES, 1), {}, "nothing to compare"),
    ],
)
def test_a_refusal_names_the_cause(change, options, message):
    with pytest.raises(ivsurv.InputError, match=message):
        ivsurv.estimate(cohort(500).assign(**change), **OPTIONS | options)


def test_an_instrument_that_is_constant_or_absent_adds_nothing():
    data = cohort(1000)
    result = ivsurv.estimate(data.assign(g6=2, g7=np.nan), **OPTIONS | {"instrument": "g*"})
    assert result.instruments["mr_keep"].tolist() == [True] * 6 + [False] * 2
    assert result.effect(quantity="instrument_heterogeneity")["compared"] == 6
    assert result.effect()["estimate"] == pytest.approx(
        ivsurv.estimate(data, **OPTIONS).effect()["estimate"], abs=1e-3
    )


def test_yes_and_no_are_1_and_0():
    data = cohort(1000).assign(g0=lambda data: data.g0 > 0)
    expected = ivsurv.estimate(data.astype({"g0": int}), **OPTIONS).table
    for written in (data, data.assign(g0=data.g0.map({True: "Yes", False: "no"}))):
        assert ivsurv.estimate(written, **OPTIONS).table.equals(expected)


def test_subjects_who_lack_every_instrument_add_nothing():
    data = cohort()
    whole = data.assign(**{name: data[name].where(data.time < data.time.quantile(0.9)) for name in NAMES})
    found, known = (ivsurv.estimate(each, **OPTIONS) for each in (whole, whole.dropna()))
    assert abs(found.effect()["estimate"] - known.effect()["estimate"]) < 0.5 * known.effect()["se"]
    assert "overlap" not in found.diagnostics["warning_codes"]


def test_min_cell_withholds_each_instrument_and_keeps_the_test():
    result = ivsurv.estimate(cohort(2000), **OPTIONS, min_cell=10)
    assert result.instruments is None and np.isnan(result.effect(quantity="weighted_median")["estimate"])
    p_value = result.effect(quantity="instrument_heterogeneity")["p_value"]
    assert p_value == pytest.approx(float(f"{p_value:.1g}"))
