"""A large cohort is read once, and what is set aside of it cannot be read and does not stay."""

import subprocess
import sys
import time
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support.cohorts import OPTIONS, assert_same, clean, prepare, rows_of

import ivsurv
from ivsurv.tasks.errors import ServiceError
from ivsurv.tasks.runtime import scratch
from ivsurv.tasks.runtime.runner import LocalRunner

FRAME = clean(6_000)


@pytest.fixture
def runner(monkeypatch):
    monkeypatch.setattr(scratch, "SPARE_BYTES", 0)
    monkeypatch.setattr("ivsurv.tasks.cohort.read.delimited.text.CHUNK_BYTES", 30_002)
    with closing(scratch.Scratch()) as folder:
        yield LocalRunner(1, folder)


@pytest.fixture(params=[{}, {"compression": "gzip"}, {"encoding": "utf-16"}], ids=str)
def path(request, tmp_path):
    FRAME.to_csv(tmp_path / "cohort", index=False, **request.param)
    return tmp_path / "cohort"


def test_the_file_is_not_needed_again_and_no_value_is_on_the_disk(path, runner):
    prepared = prepare(path, runner, partition_rows=1_000)
    path.unlink()
    assert_same(prepared, prepare(FRAME))
    written = b"".join(file.read_bytes() for file in runner.scratch.make_folder().iterdir())
    assert len(written) > 8 * 4 * len(FRAME)
    for secret in (b"St Louis", b"S00123", FRAME.days.to_numpy(float)[:2].tobytes()):
        assert secret not in written


@pytest.mark.parametrize("room", [0, 3])
def test_what_finds_no_room_is_held_in_memory(path, runner, monkeypatch, room):
    def free(folder):
        return type("Usage", (), {"free": 2**40 * (len(list(folder.iterdir())) <= room)})

    monkeypatch.setattr(scratch.shutil, "disk_usage", free)
    assert_same(prepare(path, runner, partition_rows=1_000), prepare(FRAME))
    assert len(list(runner.scratch.make_folder().iterdir())) == 1 + room  # and the helper's log


def test_damage_and_loss_never_give_other_rows(runner):
    prepared = prepare(FRAME, runner, partition_rows=1_000)
    file = max(runner.scratch.make_folder().iterdir(), key=lambda file: file.stat().st_mtime_ns)
    content = bytearray(file.read_bytes())
    content[-100] ^= 1
    for spoil in (lambda: file.write_bytes(content), file.unlink):
        spoil()
        with pytest.raises(ServiceError, match="removed or damaged"):
            rows_of(prepared)


@pytest.mark.parametrize("where", [{}, {"workers": 1}], ids=str)
def test_an_analysis_gives_the_same_numbers_and_leaves_nothing(where, tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    options = OPTIONS | {"times": [1_000], "folds": 2}
    found = ivsurv.estimate(FRAME, **options, **where, partition_rows=1_000).table
    assert np.isfinite(found.estimate[0])
    pd.testing.assert_frame_equal(found, ivsurv.estimate(FRAME, **options).table, rtol=1e-9, atol=1e-9)
    assert not list(tmp_path.glob("ivsurv-*"))


def test_the_folder_goes_when_its_process_is_killed():
    script = """if True:
        from ivsurv.tasks.runtime import scratch
        print((held := scratch.Scratch()).make_folder(), flush=True)
        input()
    """
    with subprocess.Popen([sys.executable, "-c", script], stdin=-1, stdout=-1, text=True) as process:
        folder = Path(process.stdout.readline().strip())
        assert folder.is_dir()
        process.kill()
    deadline = time.monotonic() + 30
    while folder.exists() and time.monotonic() < deadline:
        time.sleep(0.05)
    assert not folder.exists()
