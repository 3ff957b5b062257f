"""The reader under the whole analysis, and on a real cluster."""

import shutil
import subprocess
import sys

import dask.dataframe as dd
import pandas as pd
import pytest
from distributed import Client
from support.cohorts import OPTIONS, clean, prepare, rows_of, with_cells
from support.processes import ROOT

import ivsurv
from ivsurv.tasks.cluster.runner import ClusterRunner
from ivsurv.tasks.options.job import read_analysis_file

EXAMPLES = ROOT / "examples"


def test_a_messy_file_gives_the_clean_estimates(tmp_path):
    frame, path = clean(600), tmp_path / "export.txt"
    messy = frame.assign(died=frame.died.map({0: "No", 1: " YES"}), arm=2 - frame.arm).rename(
        columns=str.title
    )
    path.write_text("Export\n\n" + messy.to_csv(sep=";", decimal=",", na_rep=".M"), "utf-16", newline="\r\n")
    expected = ivsurv.estimate(frame, **OPTIONS, times=[1000, 2000])
    result = ivsurv.estimate(path, **OPTIONS, times=[1000, 2000], instrument_value=1)
    assert expected.table.estimate.notna().any()
    pd.testing.assert_series_equal(result.table.estimate, expected.table.estimate, check_exact=True)


def test_the_plco_example_needs_no_preprocessing(tmp_path):
    subprocess.run(
        [sys.executable, EXAMPLES / "make_plco_file.py", tmp_path / "plco.csv.zip", "3000"], check=True
    )
    options = read_analysis_file(shutil.copy(EXAMPLES / "plco.toml", tmp_path))
    del options["out"]
    result = ivsurv.estimate(options.pop("data"), **options)

    raw = pd.read_csv(tmp_path / "plco.csv.zip", na_values=[".F", ".M", ".C", "C"])
    by_hand = raw.assign(
        mortality_exitstat=raw.mortality_exitstat == 1, arm=raw.arm == 1, fsg_result0=raw.fsg_result0 <= 4
    )
    plain = {name: value for name, value in options.items() if not name.endswith(("_value", "_untreated"))}
    assert result.table.estimate.notna().any()
    pd.testing.assert_frame_equal(result.table, ivsurv.estimate(by_hand, **plain).table, check_exact=True)


@pytest.fixture(scope="module")
def cluster():
    with Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as client:
        yield ClusterRunner(client)


def test_a_cluster_gives_the_local_cohort(cluster, tmp_path):
    frame = clean().assign(site=range(60))
    frame.to_csv(tmp_path / "cohort.csv")
    frame.to_parquet(tmp_path / "cohort.parquet", row_group_size=10)
    expected = prepare(frame, cluster="site")
    for data in (frame, dd.from_pandas(frame, npartitions=2), *tmp_path.iterdir()):
        prepared = prepare(data, cluster, cluster="site", partition_rows=20)
        assert prepared.fingerprint == expected.fingerprint
        pd.testing.assert_frame_equal(rows_of(prepared), rows_of(expected))


@pytest.mark.parametrize("on_cluster", [False, True])
def test_a_lazy_frame_with_a_shuffle(cluster, on_cluster):
    """The cluster's client is the default one, under which Dask would choose a shuffle that threads lack."""
    frame = clean().assign(days=range(60))
    halves = (dd.from_pandas(frame[["subject", *names]], 3) for names in (["days"], frame.columns[2:]))
    merged = dd.merge(*halves, on="subject")
    prepared = prepare(merged, cluster if on_cluster else None, partition_rows=14)
    rows = rows_of(prepared)
    pd.testing.assert_frame_equal(rows_of(prepared), rows)
    assert rows.sort_values("time").covariates0.tolist() == frame.age.tolist()


def test_a_cluster_never_answers_with_an_earlier_file(cluster, tmp_path):
    path = tmp_path / "cohort.csv"
    with_cells(clean(), "days", {0: 111}).to_csv(path)
    still_held = prepare(path, cluster)
    with_cells(clean(), "days", {0: 222}).to_csv(path)
    assert rows_of(prepare(path, cluster)).time[0] == 222
    assert rows_of(still_held).time[0] == 111
