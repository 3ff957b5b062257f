"""Work that cannot succeed is refused first, and a host with little memory, disk or privilege will do."""

import errno
import os
import stat
import subprocess
import sys
import time
import tracemalloc

import pytest
import xgboost
from support.cohorts import OPTIONS, registry
from support.processes import PATIENCE, environment

import ivsurv
from ivsurv.cli import main, terminal
from ivsurv.tasks.stages import analysis, export
from ivsurv.tasks.store import retries
from ivsurv.tasks.store.checkpoints import Store
from ivsurv.tasks.store.storage import Folder

QUICK = OPTIONS | {"times": [500], "learner": "parametric", "folds": 2}


@pytest.fixture
def no_fits(monkeypatch):
    monkeypatch.setattr(analysis, "start_fitting", lambda *_: pytest.fail("a model was fitted"))


@pytest.fixture
def one_gigabyte(monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "1000")


def test_memory_grows_less_than_the_subgroups_times_the_times():
    def peak(subgroups, times):
        frame = registry(5_000).assign(site=lambda frame: frame.index % subgroups)
        tracemalloc.start()
        ivsurv.estimate(frame, **QUICK | {"times": f"10:{10 * times}:10"}, by="site")
        try:
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(50, 200) < min(10 * peak(5, 200), 10 * peak(50, 20), 400e6)


@pytest.mark.usefixtures("no_fits", "one_gigabyte")
def test_what_the_allocation_cannot_hold_is_refused_at_once(tmp_path, capsys):
    frame = registry().assign(site=lambda frame: frame.index % 50)
    with pytest.raises(ivsurv.InputError, match="fewer `times` or subgroups"):
        ivsurv.estimate(frame, **QUICK | {"times": "1:2000:1"}, by="site")
    with pytest.raises(ivsurv.InputError, match="8 `workers` of"):
        ivsurv.estimate(frame, **QUICK, workers=8)
    assert main(["simulate", "--subjects=50000000", f"--out={tmp_path}/a.csv"]) == 2
    assert "memory holds about" in capsys.readouterr().err


@pytest.mark.usefixtures("no_fits")
def test_a_worker_that_cannot_write_the_scores_is_found_before_any_fit(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setattr(export, "_for_workers", lambda _: f"{tmp_path}/file/scores")
    with pytest.raises(ivsurv.InputError, match="choose another `scores`"):
        ivsurv.estimate(registry(), **QUICK, scores=tmp_path / "scores")


def test_a_forest_has_no_learning_rate():
    with pytest.raises(ivsurv.InputError, match="has no `learning_rate`"):
        ivsurv.estimate(registry(), **QUICK | {"learner": "forest"}, learner_params={"eta": 0.1})


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
def test_scores_and_checkpoints_are_the_owners_alone(tmp_path):
    before = os.umask(0o022)
    try:
        ivsurv.estimate(registry(), **QUICK, scores=tmp_path / "s", checkpoints=tmp_path / "c")
    finally:
        os.umask(before)
    assert {stat.S_IMODE(path.stat().st_mode) for path in tmp_path.rglob("*")} == {0o600, 0o700}


def test_the_configuration_of_xgboost_is_left_as_it_was():
    from ivsurv.tasks.options import parse_options
    from ivsurv.tasks.runtime.runner import LocalRunner
    from ivsurv.tasks.stages.execution import Execution

    with xgboost.config_context(verbosity=2):
        before = xgboost.get_config()
        analysis.analyse(registry(), parse_options(OPTIONS), Execution(LocalRunner(1)))
        assert xgboost.get_config() == before


@pytest.mark.parametrize(("library", "status", "attempts"), [("azure.core", 403, 1), ("gcsfs.retry", 503, 4)])
def test_a_clouds_own_error_costs_only_the_checkpoint(library, status, attempts, monkeypatch):
    error, tried = type("HttpError", (Exception,), {"__module__": library, "code": status}), []

    def fail(*_):
        tried.append(1)
        raise error("No")

    folder = Folder.at("memory://checkpoints")
    monkeypatch.setattr(folder.fs, "pipe_file", fail)
    monkeypatch.setattr(retries, "RETRY_DELAYS", (0, 0, 0))
    with pytest.warns(UserWarning, match="checkpoint could not be written"):
        Store(folder).put("fit", {})
    assert len(tried) == attempts


def python(code, **settings):
    command = [sys.executable, "-c", code]
    return subprocess.run(
        command, env=environment(**settings), capture_output=True, text=True, timeout=PATIENCE
    )


def test_a_full_disk_under_the_cache_of_compiled_code(tmp_path):
    code = f"""
import numba.core.caching, numpy
def full(*_):
    raise OSError({errno.ENOSPC}, "No space left on device")
numba.core.caching.IndexDataCacheFile.save = full
from ivsurv.estimators.data.columns import Scaling
print(Scaling(1.0, 2.0)(numpy.array([5.0])))
"""
    assert python(code, NUMBA_CACHE_DIR=str(tmp_path)).stdout.strip() == "[2.]"


def test_a_process_that_may_not_read_its_own_environment():
    code = """
import psutil
def denied(_):
    raise psutil.AccessDenied
psutil.Process.environ = denied
import ivsurv.tasks.runtime.allocation
"""
    assert python(code).returncode == 0


def test_a_log_gets_a_line_in_the_middle_of_a_long_stage(monkeypatch, capsys):
    monkeypatch.setattr(terminal, "LINE_SECONDS", 0.05)
    lines, deadline = "", time.monotonic() + PATIENCE
    with terminal.progress_display() as progress:
        progress("fit", 0, 9)
        progress("fit", 4, 9)
        while "fit: 4 of 9, after" not in lines and time.monotonic() < deadline:
            lines += capsys.readouterr().err
    assert lines.startswith("fit: 0 of 9") and "fit: 4 of 9, after" in lines
