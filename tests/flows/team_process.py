"""A team's process, for test_team.py: runs every scenario, and writes what each came to in outcomes.json.

One process serves them all, since importing Prefect and the stages takes longer than most of them.
"""

import asyncio
import errno
import json
import os
import pickle
import runpy
import signal
import sys
import time
import warnings
from contextlib import chdir, nullcontext
from pathlib import Path
from unittest.mock import patch

import pandas as pd
from prefect import flow
from support.processes import ROOT, threads_cluster

import ivsurv
from ivsurv.flows import estimate_flow, outage
from ivsurv.flows.analysis import run_analysis
from ivsurv.flows.prefect_internals import send_last_events
from ivsurv.flows.recurring import recurring_analysis
from ivsurv.tasks.cluster.connect import Cluster
from ivsurv.tasks.cluster.runner import ClusterRunner
from ivsurv.tasks.options import parse_options
from ivsurv.tasks.runtime.graph import defer
from ivsurv.tasks.stages.request import AnalysisRequest
from ivsurv.tasks.store.storage import Folder

OPTIONS, SERVER_PID = json.loads(sys.argv[1]), int(sys.argv[2])
COHORT = pd.read_csv("cohort.csv")
ROW = COHORT["subject"][0]
COMPUTE = ClusterRunner.compute


class Panic(BaseException):
    """As a library written in Rust raises."""


def instead_of_work(fault):
    return patch.object(ClusterRunner, "compute", lambda runner, *_: fault(runner))


def throw(error):
    raise error


def signalled_while_handling_an_error(number):
    try:
        float(ROW)
    except ValueError:
        os.kill(os.getpid(), number)
        time.sleep(60)


# What goes wrong, and the options that it takes.
FAULTS = {
    "encoding": (nullcontext, {"data": "latin.csv", "encoding": "utf-8"}),
    "wrong columns": (nullcontext, {"time": "subject", "event": "name", "where": f"subject != '{ROW}'"}),
    "library": (lambda: instead_of_work(lambda _: COHORT["subject"].astype(float)), {}),
    "worker": (lambda: instead_of_work(lambda runner: COMPUTE(runner, [defer(float, ROW)])), {}),
    "write": (lambda: patch("ivsurv.tasks.result.publish", side_effect=OSError(errno.ENOSPC, ROW)), {}),
    "panic": (lambda: instead_of_work(lambda _: throw(Panic(ROW))), {}),
    "exit": (lambda: instead_of_work(lambda _: sys.exit(ROW)), {}),
    "SIGINT": (lambda: instead_of_work(lambda _: signalled_while_handling_an_error(signal.SIGINT)), {}),
    "SIGTERM": (lambda: instead_of_work(lambda _: signalled_while_handling_an_error(signal.SIGTERM)), {}),
}


def as_command(options):
    data = options.pop("data", "cohort.csv")
    parsed = parse_options(OPTIONS | options)
    with Cluster(parsed) as cluster:
        run_analysis(AnalysisRequest(data, parsed), Folder.at("unwritten"), cluster, None, lambda *_: None)


def as_recurring(options):
    # Prefect stores a run's parameters, so what is private goes in the file.
    lines = [
        f"{name} = {json.dumps(value)}"
        for name, value in ({"data": "cohort.csv"} | OPTIONS | options).items()
    ]
    Path("failing.toml").write_text("\n".join(lines))
    recurring_analysis("failing.toml")


def as_subflow(options):
    data = options.pop("data", COHORT)
    flow(lambda: estimate_flow(data, OPTIONS | options, "unwritten"), name="team")()


def described(action):
    try:
        action()
    except BaseException as error:
        return {
            "type": type(error).__name__,
            "text": str(error),
            "has_rows": ROW[:7].encode() in pickle.dumps(error),
        }
    return {"type": None}


def failures(address):
    for name, (fault, options) in FAULTS.items():
        for caller in (as_command, as_recurring, as_subflow):
            with fault():
                given = {"scheduler": address, "learner": "parametric", **options}
                yield f"{name} {caller.__name__}", described(lambda: caller(given))  # noqa: B023


def successes(client):
    COHORT.to_parquet("cohort.parquet")
    with patch.object(sys, "argv", ["", "cohort.parquet", "bulletin"]):
        runpy.run_path(str(ROOT / "examples/team_flow.py"), run_name="__main__")

    renamed = estimate_flow.with_options(name="renamed", retries=1)
    options = OPTIONS | {"scheduler": client, "where": "site in ['PRIVATE north', 'PRIVATE south']"}
    yield "with options", renamed(COHORT, options).table["estimate"].tolist()

    overrides = {"scheduler": client.scheduler.address, "out": "elsewhere", "learner": "parametric"}
    analysis_file = str(Path("analysis.toml").absolute())
    with chdir(".."):
        states = [recurring_analysis(analysis_file, overrides, return_state=True).name for _ in range(2)]
    yield "overrides", states

    # This is how Prefect ends a run whose lease on its slot is lost.
    interruptions = [asyncio.CancelledError()]

    def cancelled_once(*arguments):
        return throw(interruptions.pop()) if interruptions else COMPUTE(*arguments)

    with patch.object(ClusterRunner, "compute", cancelled_once):
        recurring_analysis(analysis_file, overrides | {"out": "cancelled"})


def during_an_outage(options):
    """The server hangs from the first stage on."""
    runner = Cluster.runner

    def hang(*arguments):
        os.kill(SERVER_PID, signal.SIGSTOP)
        return runner(*arguments)

    start = time.monotonic()
    with (
        patch.object(Cluster, "runner", hang),
        patch.object(outage, "GRACE_SECONDS", 0.5),
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.simplefilter("always")
        try:
            outcome = estimate_flow(COHORT, OPTIONS | options, "outage").table["estimate"].tolist()
        except ivsurv.InputError as error:
            outcome = str(error)
        finally:
            os.kill(SERVER_PID, signal.SIGCONT)
    said = [str(each.message) for each in caught if "Tracking" in str(each.message)]
    return {"outcome": outcome, "warnings": said, "seconds": time.monotonic() - start}


def main():
    signal.signal(signal.SIGINT, signal.default_int_handler)
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    with threads_cluster(1) as client:
        outcomes = dict([*failures(client.scheduler.address), *successes(client)])
    outcomes["outage"] = during_an_outage({})
    outcomes["outage and failure"] = during_an_outage({"time": "absent"})
    # What the search must be able to find, and the last thing that the server is told.
    described(flow(lambda: float("unguarded".upper()), name="control"))
    send_last_events()
    Path("outcomes.json").write_text(json.dumps(outcomes))


main()
