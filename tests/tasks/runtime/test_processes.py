"""Helper processes, in the ways that matter on Windows too, and what the threads of a run leave behind."""

import errno
import os
import signal
import threading
import time

import psutil
import pytest
from support.processes import is_alive

from ivsurv.tasks.errors import ServiceError
from ivsurv.tasks.runtime import processes
from ivsurv.tasks.runtime.graph import defer
from ivsurv.tasks.runtime.processes import Helper
from ivsurv.tasks.runtime.runner import LocalRunner

SCRIPT = """
import os, subprocess, sys, time
from ivsurv.tasks.runtime.processes import Parent
parent = Parent()
child = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(300)"])
parent.send({"helper": os.getpid(), "child": child.pid, "input": sys.stdin.read()})
while not (parent.folder / "go on").exists():
    time.sleep(0.01)
parent.send("still here")
time.sleep(300)
"""


@pytest.fixture
def module(tmp_path, monkeypatch):
    (tmp_path / "some_helper.py").write_text(SCRIPT)
    monkeypatch.syspath_prepend(tmp_path)
    return "some_helper"


def test_a_helper_has_no_input_to_wait_on_and_ignores_ctrl_c(module):
    with Helper(module, {}, os.environ) as helper:
        started = helper.receive()
        family = [psutil.Process(started[name]) for name in ("helper", "child")]
        family[0].send_signal(signal.SIGINT)
        (helper.folder / "go on").touch()
        assert started["input"] == "" and helper.receive() == "still here"
    assert not any(map(is_alive, family)) and not helper.folder.exists()


def test_the_wait_for_a_silent_helper_ends(module, monkeypatch):
    with Helper(module, {}, os.environ) as helper:
        helper.receive()
        monkeypatch.setattr(helper, "_patience", 0.5)
        with pytest.raises(ServiceError, match=r"did not start within 0\.5 s"):
            helper.receive()


def test_a_full_temporary_folder_is_named_as_the_cause(module, monkeypatch):
    def full(**_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with pytest.raises(ServiceError, match=r"No space left.*TMPDIR"), Helper(module, {}, os.environ):
        monkeypatch.setattr(processes.tempfile, "TemporaryFile", full)
        raise RuntimeError("database error")
    with pytest.raises(ServiceError, match=r"No space left.*TMPDIR"):
        Helper(module, {}, os.environ)


def test_no_task_goes_on_after_ctrl_c():
    started, finished, main = [], [], threading.main_thread().ident

    def task(number):
        started.append(number)
        if len(started) == 2:
            signal.pthread_kill(main, signal.SIGINT)
        time.sleep(0.3)
        finished.append(number)

    signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        LocalRunner(2).compute([defer(task, number) for number in range(20)])
    assert sorted(finished) == sorted(started) and len(started) < 20
