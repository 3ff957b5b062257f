"""Real processes for the tests of operations, all on loopback."""

import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import pandas as pd
import psutil
import pytest
from distributed import Client, LocalCluster

ROOT = Path(__file__).resolve().parents[2]
BIN = Path(sys.executable).parent
PATIENCE = 360  # seconds after which a process is taken to have hung


def environment(**more):
    """This process's environment, less anything that would point a test at the developer's own servers."""
    kept = {name: value for name, value in os.environ.items() if not name.startswith(("PREFECT_", "DASK_"))}
    return kept | {"DO_NOT_TRACK": "1", "PATH": f"{BIN}{os.pathsep}{kept['PATH']}"} | more


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def wait_until(condition, what, process=None):
    deadline = time.monotonic() + PATIENCE
    while not (found := condition()):
        if time.monotonic() > deadline or (process and process.poll() is not None):
            log = process.log.read_text()[-3000:] if process else ""
            pytest.fail(f"Waited in vain for {what}.\n{log}")
        time.sleep(0.05)
    return found


def is_alive(process):
    with suppress(psutil.Error):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def descendants(pid):
    with suppress(psutil.Error):
        return psutil.Process(pid).children(recursive=True)
    return []


@contextmanager
def running(*command, log, env=None, cwd=None):
    """A process whose output goes to `log`. It and its descendants are killed on the way out."""
    # A shell's background job ignores Ctrl-C, and children inherit that. They do not inherit a handler.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    with log.open("wb") as output:
        process = subprocess.Popen(
            list(map(str, command)), stdout=output, stderr=output, env=env or environment(), cwd=cwd
        )
    process.log = log
    try:
        yield process
    finally:
        family = descendants(process.pid) if process.poll() is None else []
        process.kill()
        process.wait()
        for member in family:
            with suppress(psutil.Error):
                member.kill()


def assert_same_numbers(table, expected):
    pd.testing.assert_frame_equal(table, expected, rtol=0, atol=1e-9)


@contextmanager
def threads_cluster(workers):
    """A client of single-threaded workers in this process."""
    loopback = {"host": "127.0.0.1", "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with (
        LocalCluster(
            n_workers=workers, threads_per_worker=1, processes=False, protocol="tcp", **loopback
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client
