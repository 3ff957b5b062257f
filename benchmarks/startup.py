"""What the commands cost, each timed as a whole process."""

import os
import statistics
import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from tempfile import TemporaryDirectory

from support import DISCRETE, IVSURV, SUBJECTS, Finding, as_flags, cohort_folder, medians, watch

_BARE_FLOW = """
from distributed import Client, LocalCluster
from prefect import flow

@flow
def nothing():
    with LocalCluster(threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster:
        Client(cluster).close()

nothing()
"""
_HEAVY = {"prefect", "dask", "distributed", "xgboost"}


def over_estimate(rounds: int) -> Iterator[Finding]:
    with cohort_folder(SUBJECTS) as folder, TemporaryDirectory() as scratch:
        # The bare flow must neither call out nor find the user's profile.
        private = {name: value for name, value in os.environ.items() if not name.startswith("PREFECT_")} | {
            "DO_NOT_TRACK": "1",
            "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
            "PREFECT_SERVER_EPHEMERAL_STARTUP_TIMEOUT_SECONDS": "120",
            "PREFECT_HOME": scratch,
        }
        run = partial(subprocess.run, check=True, capture_output=True, env=private, cwd=scratch)
        commands = (
            [IVSURV, "run", folder, *as_flags(DISCRETE)],
            [sys.executable, "-c", f"import ivsurv; ivsurv.estimate({folder!r}, **{DISCRETE!r})"],
            [sys.executable, "-c", _BARE_FLOW],
        )
        run(commands[-1])  # makes its database, which a user of Prefect already has
        command, function, bare = medians(rounds, *(partial(run, each) for each in commands))
    yield Finding(
        "`ivsurv run` over `estimate`",
        f"{command:.1f} s less {function:.1f} s: {command - function:.1f} s",
        f"at most a bare flow and cluster: {bare:.1f} s",
        command - function <= bare,
    )


def without_tracking(rounds: int) -> Iterator[Finding]:
    for subjects in (10_000, SUBJECTS):
        with cohort_folder(subjects) as folder, TemporaryDirectory() as scratch:
            run = partial(subprocess.run, check=True, capture_output=True, cwd=scratch)
            program = f"import ivsurv; ivsurv.estimate({folder!r}, **{DISCRETE!r}).save('saved')"
            commands = (
                [IVSURV, "run", folder, *as_flags(DISCRETE), "--no-tracking"],
                [sys.executable, "-c", program],
            )
            command, function = medians(rounds, *(partial(run, each) for each in commands))
        yield Finding(
            f"`ivsurv run --no-tracking` over `estimate` and `save`, {subjects:,} subjects",
            f"{command:.1f} s against {function:.1f} s: {command / function:.2f}",
            "at most 1.2",
            command <= 1.2 * function,
        )


def help_and_errors(rounds: int) -> Iterator[Finding]:
    for arguments in (["--help"], ["run", "cohort.csv", "--folds=0"]):
        command = [sys.executable, "-X", "importtime", "-m", "ivsurv", *arguments]
        run = partial(subprocess.run, command, capture_output=True, text=True, check=False)
        imported = {line.rpartition("|")[2].strip() for line in run().stderr.splitlines()}
        heavy = sorted(imported & _HEAVY)
        yield Finding(
            f"`ivsurv {' '.join(arguments)}`",
            f"{medians(rounds, run)[0]:.2f} s; imports {', '.join(heavy) or 'none'}",
            "imports none of Prefect, Dask, XGBoost",
            not heavy,
        )


def demo(rounds: int) -> Iterator[Finding]:
    with TemporaryDirectory() as scratch:
        runs = [watch([IVSURV, "demo", f"--out={scratch}/demo"]) for _ in range(rounds)]
    wall, own, total = (
        statistics.median(getattr(run, name) for run in runs) for name in ("seconds", "own", "total")
    )
    yield Finding("`ivsurv demo`", f"{wall:.0f} s; {own:.2f} GB, and {total:.2f} GB with all its processes")
