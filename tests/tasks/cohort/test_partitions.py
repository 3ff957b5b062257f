"""What later stages are handed: partitions, keys, strata, probabilities and many levels."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support.cohorts import clean, prepare, refusal, rows_of, with_cells

from ivsurv.tasks.cohort.frame import SCHEMA
from ivsurv.tasks.runtime.runner import LocalRunner


@pytest.mark.parametrize("partition_rows", [7, 100])
def test_the_frame_is_the_partitions(partition_rows):
    prepared = prepare(clean(), where="age > 57", partition_rows=partition_rows)
    assert prepared.frame.map_partitions(len).compute().tolist() == list(prepared.sizes)
    assert prepared.frame.dtypes.equals(rows_of(prepared).dtypes)
    pd.testing.assert_frame_equal(prepared.frame.compute().reset_index(drop=True), rows_of(prepared))


def test_every_column_has_the_type_that_the_schema_declares(tmp_path):
    frame = clean().assign(w=2, family=np.arange(60) // 2, ward=np.arange(60) // 20, chance=0.5, closes=5000)
    frame = frame.assign(number=np.arange(60), name=[f"p{number}" for number in range(60)])
    frame["began"] = frame["days"].where(frame["screened"] == 1)
    seen = set()
    for options in (
        {"weights": "w", "cluster": "family", "strata": "ward", "instrument_probability": "chance"},
        {"treatment_time": "began"},
        *({"scores": str(tmp_path / "scores"), "id": name} for name in ("number", "name")),
        {"instrument": "family", "instrument_type": "category", "treatment": "ward", "treatment_step": 1},
        {"instrument": ["family", "ward"]},
        {"stop_time": "began", "censor_time": "closes", "entry_time": "chance"},
    ):
        prepared = prepare(frame, **options)
        assert rows_of(prepared).dtypes.equals(prepared.frame.dtypes)
        seen |= set(prepared.frame.columns)
    assert set(SCHEMA) < seen


def test_a_frame_in_memory_is_not_copied():
    frame = clean()
    prepared = prepare(frame, partition_rows=10)
    assert np.shares_memory(
        LocalRunner(1).compute(prepared.frame.to_delayed(optimize_graph=False))[3].covariates1, frame.bmi
    )


def test_keys_follow_the_id_through_any_order_and_format(tmp_path):
    frame = clean().assign(subject=np.arange(60), days=np.arange(60))
    frame[::-1].to_csv(tmp_path / "cohort.csv", index=False)
    named = prepare(frame, id="subject")
    turned = prepare(tmp_path / "cohort.csv", id="subject", partition_rows=7)
    assert rows_of(named).key.tolist() == rows_of(turned).key.tolist()[::-1]
    unnamed = prepare(frame)
    assert named.fingerprint == unnamed.fingerprint and named.key_hash != unnamed.key_hash
    gapped = rows_of(prepare(with_cells(frame, "subject", {3: None, 4: None}), id="subject")).key
    assert gapped.tolist() == [*rows_of(named).key[:3], *rows_of(unnamed).key[3:5], *rows_of(named).key[5:]]


@pytest.mark.parametrize("options", [{}, {"id": "subject"}])
def test_keys_are_well_mixed(options):
    keys = rows_of(prepare(clean(4000).assign(subject=np.arange(4000)), **options)).key.to_numpy()
    assert len(set(keys)) == 4000
    for digits in (keys % 8, keys >> 61):
        pairs = np.bincount((8 * digits[::2] + digits[1::2]).astype(int), minlength=64)
        assert stats.chisquare(pairs).pvalue > 1e-4


def test_strata_are_combinations():
    frame = clean(600).assign(site=np.arange(600) // 2, era=np.arange(600) % 3, ward=np.arange(600) // 4 % 3)
    prepared = prepare(frame, strata="era,ward", cluster="site", by="era", partition_rows=7)
    groups = frame.groupby(["era", "ward"], sort=False).ngroup()
    assert pd.factorize(rows_of(prepared).stratum)[0].tolist() == groups.tolist()
    assert (prepared.description["strata"], prepared.description["clusters"]) == (9, 300)
    assert prepared.grouping.clusters_by_stratum == frame.groupby(["era", "ward", "site"]).ngroups
    pairs = prepare(frame, strata="site")
    assert (pairs.description["strata"], pairs.grouping.clusters_by_stratum) == (300, None)


def test_strata_that_cannot_be_used():
    gaps = clean().centre.isna().sum()
    assert f"`centre` (`strata`) is missing in {gaps} rows" in refusal(clean(), strata="centre")
    dropped = prepare(clean(), strata="centre", drop_missing=True)
    assert dropped.description["rows_excluded"] == {"missing stratum": gaps}
    assert "remove it from `strata`" in refusal(clean(), strata="arm")


def test_repeats_are_found_across_shards():
    frame = with_cells(clean(600), "subject", {599: "S00000", 300: "S00299", 301: "S00299", 90: "S00003"})
    assert "4 rows (rows 91, 301, 302, 600)" in refusal(frame, partition_rows=7)


def test_a_column_of_probabilities():
    frame = clean().assign(chance=[0.5, 2 / 3] * 30)
    assert np.array_equal(rows_of(prepare(frame, instrument_probability="chance")).probability, frame.chance)
    assert "probability" not in rows_of(prepare(frame, instrument_probability="0.5"))
    message = refusal(with_cells(frame, "chance", {1: 0, 2: 1, 3: 50}), instrument_probability="chance")
    assert "not strictly between 0 and 1 in 3 rows (rows 2, 3, 4)" in message
    for number in (1, "0", "nan"):
        assert "strictly between 0 and 1" in refusal(frame, instrument_probability=number)


def test_many_levels():
    codes = np.arange(9000) % 3000
    prepared = prepare(clean(9000).assign(centre=[f"c{code:04}" for code in codes]), partition_rows=1000)
    assert np.array_equal(rows_of(prepared).covariates2, codes)
    listed = [row for row in prepared.description["baseline"] if row["covariate"] == "centre"]
    assert [(row["level"], row["overall"]["count"]) for row in listed] == [
        (f"c{k:04}", 3) for k in range(1000)
    ]
    assert prepared.description["levels"] == {"centre": 3000}


def test_free_text_is_no_category_even_if_most_rows_agree():
    frame = clean(6000).assign(centre=["well"] * 4500 + [f"remark {'x' * (k % 9)}{k}" for k in range(1500)])
    assert "looks like free text" in refusal(frame)


@pytest.mark.parametrize("dtype", ["timedelta64[s]", "timedelta64[ns]", "duration[ms][pyarrow]", object])
def test_a_duration_is_converted_to_the_unit(dtype):
    frame = clean().assign(days=pd.to_timedelta(clean().days, "D").astype(dtype))
    assert np.array_equal(rows_of(prepare(frame)).time, clean().days)
    assert np.array_equal(rows_of(prepare(frame, time_unit="hours")).time, clean().days * 24)
    assert np.array_equal(rows_of(prepare(frame, time_unit="Year")).time, clean().days / 365.25)
    assert "cannot be converted to this `time_unit`" in refusal(frame, time_unit="cycles")
