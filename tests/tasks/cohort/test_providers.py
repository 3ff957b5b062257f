"""The number that stands for a provider, who drops out, and that no provider is named."""

import shutil

import numpy as np
import pandas as pd
import pytest
from support import literal
from support.cohorts import entries, prepare, refusal, rows_of

import ivsurv

OPTIONS = {"instrument": "provider", "treatment": "a", "instrument_type": "category", "covariates": []}


def cohort(subjects=400, crossed=False):
    random = np.random.default_rng(0)
    number = np.arange(subjects) % 18
    site = random.integers(6, size=subjects) if crossed else number // 3
    return pd.DataFrame(
        {
            "days": random.exponential(100, subjects),
            "died": 1,
            "provider": [f"Dr Secret {each}" for each in number],
            "site": site,
            "family": 1_000 * site + random.integers(25, size=subjects),
            "w": random.uniform(1, 4, subjects),
            "a": 1 * (random.random(subjects) < 0.15 + 0.35 * (number % 3)),
        }
    )


@pytest.mark.parametrize(
    ("crossed", "options"),
    [
        (False, {}),
        (False, {"strata": "site", "weights": "w"}),
        (True, {"strata": "site", "weights": "w"}),
        (False, {"strata": "site", "cluster": "family", "weights": "w"}),
        (True, {"strata": "site", "cluster": "family"}),
        (False, {"cluster": "family"}),
        (False, {"cluster": "provider"}),
        (True, {"strata": "site", "cluster": "site"}),
    ],
)
def test_the_instrument_equals_the_literal_jackknife(crossed, options):
    data = cohort(crossed=crossed)
    found = rows_of(prepare(data, **OPTIONS | options, partition_rows=90))["instrument"]
    as_analysed = data.assign(
        site=data["site"] if "strata" in options else 0,
        family=data[options["cluster"]] if "cluster" in options else data.index,
        w=data["w"] if "weights" in options else 1.0,
    )
    np.testing.assert_allclose(found, literal.jackknife(as_analysed), atol=1e-12)


def test_where_providers_lie_within_strata_it_is_the_difference_of_two_leave_one_out_means():
    data = cohort()

    def others(column):
        groups = data.groupby(column)["a"]
        return (groups.transform("sum") - data["a"]) / (groups.transform("size") - 1)

    found = rows_of(prepare(data, **OPTIONS, strata="site"))["instrument"]
    np.testing.assert_allclose(found, others("provider") - others("site"), atol=1e-12)


def test_those_with_nobody_to_compare_drop_out_and_are_counted():
    data = cohort()
    alone = data[:5].assign(provider=list("vwxyz"))
    one_provider = data[:7].assign(provider="the only one", site=99)
    prepared = prepare(pd.concat([alone, data, one_provider]), **OPTIONS, strata="site", partition_rows=5)
    assert list(prepared.description["rows_excluded"].values()) == [5, 7]
    assert (prepared.subjects, prepared.description["providers"]["count"]) == (len(data), 18)
    assert "12 of 412 subjects drop out" in " ".join(prepared.warnings)
    np.testing.assert_allclose(
        rows_of(prepared)["instrument"], rows_of(prepare(data, **OPTIONS, strata="site"))["instrument"]
    )


@pytest.mark.parametrize("provider", [np.arange(400), "the same"])
def test_a_column_with_no_providers_to_compare_is_refused(provider):
    assert "`provider` leaves no providers to compare" in refusal(
        cohort().assign(provider=provider), **OPTIONS
    )


def test_a_covariate_that_tells_fixed_providers_apart_is_warned_of():
    data = cohort()
    data = data.assign(volume=data["provider"].factorize()[0] ** 2, teaching=data["site"] % 2)
    options = OPTIONS | {"covariates": ["volume", "teaching", "w"]}
    assert list(entries(prepare(data, **options, fixed_providers=True), "of_the_provider")) == ["volume"]
    assert not entries(prepare(data, **options), "of_the_provider")


def test_the_preference_is_adjusted_for_case_mix_within_providers():
    data = cohort()
    data["age"] = data["provider"].factorize()[0] + 3 * data["a"] + np.arange(len(data)) % 7
    regressors = np.column_stack([data["age"], pd.get_dummies(data["provider"])]).astype(float)
    slope = np.linalg.lstsq(regressors, data["a"])[0][0]
    adjusted = data.assign(a=data["a"] - slope * data["age"], site=0, family=data.index, w=1.0)
    found = rows_of(prepare(data, **OPTIONS | {"covariates": ["age"]}, partition_rows=90))["instrument"]
    np.testing.assert_allclose(found, literal.jackknife(adjusted), atol=1e-10)


def test_a_category_that_nearly_fixes_the_provider_is_compared_within():
    data = cohort().assign(postcode=lambda data: "P" + data["site"].astype(str))
    prepared = prepare(data, **OPTIONS | {"covariates": ["postcode"]})
    assert list(entries(prepared, "compared_within")) == ["postcode"]
    as_strata = prepare(data, **OPTIONS, strata="postcode")
    np.testing.assert_allclose(rows_of(prepared)["instrument"], rows_of(as_strata)["instrument"], atol=1e-12)
    with pytest.raises(ivsurv.InputError, match="same `name` always have the same provider"):
        prepare(data.assign(name=data["provider"]), **OPTIONS | {"covariates": ["name"]})


@pytest.mark.parametrize(
    ("options", "units"),
    [({}, 18), ({"cluster": "family"}, 18), ({"cluster": "site"}, 6), ({"fixed_providers": True}, None)],
)
def test_providers_are_the_independent_units_unless_a_cluster_holds_them(options, units):
    assert prepare(cohort(), **OPTIONS | options).grouping.clusters == units


def test_too_few_providers_are_taken_as_fixed_with_a_warning():
    prepared = prepare(cohort().query("site == 0"), **OPTIONS)
    assert prepared.grouping.clusters is None and "taken as fixed" in " ".join(prepared.warnings)


def test_no_file_of_the_result_names_a_provider(tmp_path):
    data = cohort()
    data.loc[::7, "provider"] = data["provider"].str.upper()
    result = ivsurv.estimate(data, time="days", event="died", **OPTIONS, times=[50])
    result.save(tmp_path / "out")
    assert "were merged" in result.summary()
    shutil.unpack_archive(tmp_path / "out" / "tables.xlsx", tmp_path / "out" / "workbook", "zip")
    files = [path for path in (tmp_path / "out").rglob("*.*") if path.suffix not in (".png", ".xlsx")]
    assert [path.name for path in files if "secret" in path.read_text("utf-8").lower()] == []


def test_the_histogram_of_uptake_ends_at_everyone_treated():
    data = cohort()
    data.loc[data["provider"] == "Dr Secret 2", "a"] = 1
    found = prepare(data, **OPTIONS).description["providers"]
    assert found["uptake_edges"][-1] == 1 and sum(found["subjects_by_uptake"]) == len(data)
