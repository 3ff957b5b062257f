import csv
import errno
import importlib.metadata
import json
import os
import shutil
import uuid
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import fsspec
import numpy as np
import pandas as pd
import pytest

import ivsurv
from ivsurv.tasks.options import parse_options
from ivsurv.tasks.options.job import read_job
from ivsurv.tasks.redaction import redact
from ivsurv.tasks.result import FORMAT_VERSION, run_record
from ivsurv.tasks.store import provenance, retries
from ivsurv.tasks.store.storage import Folder
from ivsurv.tasks.study.designs import analysis_options, simulate

# Folders as the releases wrote them. They are never regenerated.
STORED = sorted(Path(__file__).parent.glob("stored-result-*"))
COLUMNS = {"time": "t", "event": "e", "instrument": "z", "treatment": "a"}
AWKWARD_TEXT = [
    "all",
    "=1+1",
    "+x",
    "-x",
    "@x",
    " =x",
    "\t=x",
    "'x",
    "''",
    "",
    "NA",
    "nan",
    "1",
    'a,"b"\r\nc\rü',
]


@pytest.fixture(autouse=True)
def small_report(monkeypatch):
    """These results are made by hand, and hold too little for the real report."""
    files = {"report.html": b"<p>", "figures/effect.png": b"\x89PNG"}
    monkeypatch.setattr("ivsurv.tasks.report.html.report_files", lambda result: files)


@pytest.fixture(params=["disk", "url"])
def out(request, tmp_path):
    return str(tmp_path / "out") if request.param == "disk" else f"memory://{uuid.uuid4().hex}/out"


def make_result(mark=0):
    numbers = np.random.default_rng(mark).normal(size=len(AWKWARD_TEXT)) * 1e-3
    numbers[:5] = [np.nan, np.inf, -np.inf, 5e-324, 0.1 + 0.2]
    table = pd.DataFrame(
        {
            "estimator": "if-hazard",
            "quantity": "survival_difference",
            "group": AWKWARD_TEXT,
            "time": np.nan,
            "estimate": numbers,
            "note": AWKWARD_TEXT[::-1],
            "robust_lower": numbers[::-1],
        }
    )
    diagnostics = {"mark": np.int64(mark), "values": np.array([1.5, np.nan, np.inf]), "design": (1, "é")}
    return ivsurv.Result(table, diagnostics, run_record(parse_options(COLUMNS), f"hash{mark}", {"fit": 1.0}))


def assert_same(loaded, result):
    pd.testing.assert_frame_equal(loaded.table, result.table, check_exact=True)
    assert (loaded.diagnostics, loaded.run) == (result.diagnostics, result.run)


def marks_kept(out):
    history = Folder.at(out).beside("history")
    return {
        ivsurv.load(folder).diagnostics["mark"] for folder in [out, *(history / n for n in history.names())]
    }


def test_a_folder_round_trips_exactly(out):
    result = make_result()
    result.save(out)
    assert_same(ivsurv.load(out), result)


def test_json_is_strict_and_no_cell_is_a_formula(tmp_path):
    make_result().save(tmp_path / "out")
    diagnostics = json.loads((tmp_path / "out/diagnostics.json").read_text(), parse_constant=pytest.fail)
    assert diagnostics["values"] == [1.5, None, None]
    with (tmp_path / "out/estimates.csv").open(newline="", encoding="utf-8") as file:
        cells = [row[name] for row in csv.DictReader(file) for name in ("group", "note")]
    assert len(cells) == 2 * len(AWKWARD_TEXT)
    assert not [cell for cell in cells if cell.lstrip().startswith(("=", "+", "-", "@"))]


def test_saving_again_keeps_the_earlier_result_and_the_users_files(out):
    make_result(1).save(out)
    Folder.at(out).write("drafts/notes.txt", b"mine")
    make_result(2).save(out)
    assert ivsurv.load(out).diagnostics["mark"] == 2
    assert marks_kept(out) == {1, 2}
    assert Folder.at(out).read("drafts/notes.txt") == b"mine"


@pytest.mark.parametrize("name", ["cohort.csv", "run.json"])
def test_a_folder_that_is_not_a_result_is_left_alone(out, name):
    Folder.at(out).write(name, b"{}")
    with pytest.raises(ivsurv.InputError, match="not an ivsurv result"):
        make_result().save(out)
    assert Folder.at(out).names() == [name]


def test_a_file_and_the_working_folder_are_refused(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ivsurv.InputError, match="working folder"):
        make_result().save(".")
    Path("file").write_text("mine")
    with pytest.raises(ivsurv.InputError, match="is a file"):
        make_result().save("file")
    with pytest.raises(ivsurv.InputError, match="Cannot write"):
        make_result().save("file/out")


def test_a_link_to_a_folder_stays_a_link(tmp_path):
    (tmp_path / "real").mkdir()
    (tmp_path / "link").symlink_to("real")
    for mark in (1, 2):
        make_result(mark).save(tmp_path / "link")
    assert (tmp_path / "link").is_symlink()
    assert marks_kept(tmp_path / "real") == {1, 2}


def fail_at_call(monkeypatch, owner, name, number):
    original, calls = getattr(owner, name), []

    def failing(*args, **kwargs):
        calls.append(args)
        if len(calls) == number:
            raise OSError(errno.ENOSPC, "No space left on device")
        return original(*args, **kwargs)

    monkeypatch.setattr(owner, name, failing)


@pytest.mark.parametrize(
    ("call", "number"), [*(("fsync", n) for n in range(2, 7)), ("rename", 2), ("rename", 3)]
)
def test_a_full_disk_at_any_step_leaves_the_earlier_result(tmp_path, monkeypatch, call, number):
    earlier = make_result(1)
    earlier.save(tmp_path / "out")
    fail_at_call(monkeypatch, os, call, number)
    with pytest.raises(OSError, match="No space"):
        make_result(2).save(tmp_path / "out")
    assert_same(ivsurv.load(tmp_path / "out"), earlier)
    assert not list(tmp_path.rglob("*.partial"))


@pytest.mark.parametrize("number", range(2, 12))
def test_an_upload_cut_at_any_file_leaves_the_earlier_result(monkeypatch, number):
    out, earlier = f"memory://{uuid.uuid4().hex}/out", make_result(1)
    earlier.save(out)
    fail_at_call(monkeypatch, type(fsspec.filesystem("memory")), "pipe_file", number)
    with pytest.raises(OSError, match="No space"):
        make_result(2).save(out)
    assert_same(ivsurv.load(out), earlier)


def test_runs_that_save_at_once_all_survive_whole(tmp_path):
    results = [make_result(mark) for mark in range(24)]
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda result: result.save(tmp_path / "out"), results))
    assert marks_kept(tmp_path / "out") == set(range(24))


def test_a_transient_error_is_retried(tmp_path, monkeypatch):
    errors, fsync = [OSError(errno.ESTALE, "Stale file handle")] * 2, os.fsync

    def flaky(descriptor):
        if errors:
            raise errors.pop()
        fsync(descriptor)

    monkeypatch.setattr(retries, "RETRY_DELAYS", (0, 0, 0))
    monkeypatch.setattr(os, "fsync", flaky)
    make_result(3).save(tmp_path / "out")
    assert not errors
    assert marks_kept(tmp_path / "out") == {3}


@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        ("estimates.csv", lambda text: text[:-40], "estimates.csv is missing or has been changed"),
        ("diagnostics.json", None, "diagnostics.json is missing"),
        ("run.json", None, "run.json is missing"),
        ("run.json", lambda text: text[:50], "run.json is damaged"),
        (
            "run.json",
            lambda text: text.replace('version": 1,', f'version": {FORMAT_VERSION + 1},'),
            "upgrade",
        ),
    ],
)
def test_a_damaged_or_newer_folder_is_named(tmp_path, name, damage, message):
    make_result().save(tmp_path / "out")
    path = tmp_path / "out" / name
    if damage:
        path.write_text(damage(path.read_text()))
    else:
        path.unlink()
    with pytest.raises(ivsurv.InputError, match=message):
        ivsurv.load(tmp_path / "out")


def test_the_record_holds_no_address_or_key():
    where = {
        "scheduler": "tls://secret:1",
        "tls_ca_file": "secret",
        "tls_cert": "secret",
        "tls_key": "secret",
    }
    options = parse_options({**COLUMNS, **where, "checkpoints": "sftp://me:secret@host/folder"})
    assert "secret" not in json.dumps(run_record(options, "hash", {}))


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("cannot open sftp://me:p@ss@host/a.csv now", "cannot open sftp://host/a.csv now"),
        ("https://host/a.csv?sig=secret&sv=1", "https://host/a.csv"),
        ("zip://a.csv::ftp://me:secret@host/a.zip", "zip://a.csv::ftp://host/a.zip"),
        ("s3://bucket/part-?.csv", "s3://bucket/part-?.csv"),
        ("s3://bucket/me@2020/a.csv", "s3://bucket/me@2020/a.csv"),
    ],
)
def test_credentials_are_cut_from_urls(text, shown):
    assert redact(text) == shown


@pytest.mark.parametrize("stored", STORED, ids=lambda path: path.name)
def test_a_result_stored_in_format_1_still_opens(stored, tmp_path):
    result = ivsurv.load(stored)
    expected = pd.read_csv(
        stored / "estimates.csv", converters={"estimate": lambda cell: float(cell or "nan")}
    )
    np.testing.assert_array_equal(result.table["estimate"], expected["estimate"])
    assert result.run["format_version"] == 1
    assert "if-hazard" in repr(result)
    assert result.summary()
    assert result.plot().axes

    # Git on Windows converts line endings.
    copy = shutil.copytree(stored, tmp_path / "copy")
    (copy / "diagnostics.json").write_bytes(
        (stored / "diagnostics.json").read_bytes().replace(b"\n", b"\r\n")
    )
    assert_same(ivsurv.load(copy), result)


def test_an_analysis_file_of_version_0_3_still_gives_its_options():
    job = read_job(str(Path(__file__).parent / "stored-analysis-from-0.3.0.toml"), {})
    stored = ivsurv.load(Path(__file__).parent / "stored-result-1-from-0.3.0").run["options"]
    assert job.options == parse_options(stored)


@pytest.mark.parametrize("stored", STORED[1:], ids=lambda path: path.name)
def test_a_stored_series_of_looks_goes_on(stored):
    earlier = ivsurv.load(stored)
    options = analysis_options("competing") | {
        "times": [2, 5, 10, 50],
        "primary_time": 5,
        "planned_events": 4000,
        "modifiers": ["age"],
        "bootstrap": 20,
        "estimators": ["if-hazard", "naive-hazard"],
        "by": "sex",
    }
    looks = ivsurv.estimate(simulate("competing", 3000, 1), **options, previous=earlier).diagnostics["looks"]
    assert looks[:-1] == earlier.diagnostics["looks"]


@pytest.mark.parametrize("ending", [b"\n", b"\r\n"])
def test_labels_with_line_breaks_survive_a_change_of_line_endings(tmp_path, ending):
    result = make_result(1)
    result.table.loc[:1, "group"] = ["North\nwing", "North\r\nwing"]
    result.save(tmp_path / "out")
    for name in ("estimates.csv", "diagnostics.json", "run.json"):
        path = tmp_path / "out" / name
        path.write_bytes(path.read_bytes().replace(b"\r\n", b"\n").replace(b"\n", ending))
    assert_same(ivsurv.load(tmp_path / "out"), result)


def test_a_result_is_kept_if_the_earlier_one_is_held_open(tmp_path, monkeypatch):
    earlier, later, rename = make_result(1), make_result(2), os.rename
    earlier.save(tmp_path / "out")

    def as_on_windows(source, target):
        if Path(source).name == "out":
            raise PermissionError(errno.EACCES, "Access is denied")
        rename(source, target)

    monkeypatch.setattr(os, "rename", as_on_windows)
    with pytest.raises(OSError, match="as in Excel") as caught:
        later.save(tmp_path / "out")
    (beside,) = tmp_path.glob("out.2*")
    assert f"saved in {beside}." in str(caught.value)
    assert_same(ivsurv.load(beside), later)
    assert_same(ivsurv.load(tmp_path / "out"), earlier)


def test_xgboost_may_be_installed_under_another_name(monkeypatch):
    def version(name):
        if name == "xgboost":
            raise importlib.metadata.PackageNotFoundError(name)
        return importlib.metadata.version(name)

    monkeypatch.setattr(provenance, "version", version)
    assert provenance.versions.__wrapped__()["xgboost"] == importlib.metadata.version("xgboost")
