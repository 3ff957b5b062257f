"""Under a team's own server and settings: what they get, and what Prefect comes to hold."""

import json
import os
import sys
from pathlib import Path

import pytest
from support.processes import ROOT, wait_until

import ivsurv

# The settings under which Prefect keeps the most.
KEEPING_ALL = {
    "PREFECT_RESULTS_PERSIST_BY_DEFAULT": "true",
    "PREFECT_TASKS_DEFAULT_PERSIST_RESULT": "true",
    "PREFECT_LOGGING_LOG_PRINTS": "true",
    "PREFECT_LOGGING_LEVEL": "DEBUG",
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("team")


@pytest.fixture(scope="module")
def process(server, folder, cohort, options):
    cohort = cohort.assign(name=cohort["subject"] + "-name")
    cohort.to_csv(folder / "cohort.csv", index=False)
    accented = cohort.assign(note=[""] * (len(cohort) - 1) + ["é"])
    accented.to_csv(folder / "latin.csv", index=False, encoding="latin-1")
    lines = [f"{name} = {json.dumps(value)}" for name, value in {"data": "cohort.csv", **options}.items()]
    (folder / "analysis.toml").write_text("\n".join(lines))
    script = Path(__file__).with_name("team_process.py")
    path = os.pathsep.join([str(ROOT / "tests"), *sys.path])
    arguments = (script, json.dumps(options), server.process.pid)
    done = server.command(sys.executable, *arguments, cwd=folder, PYTHONPATH=path, **KEEPING_ALL)
    assert done.returncode == 0, done.stderr[-5000:]
    return done


@pytest.fixture(scope="module")
def outcomes(process, folder):
    return json.loads((folder / "outcomes.json").read_text())


def test_no_row_reaches_the_servers_database_or_storage(server, outcomes):
    wait_until(lambda: server.holds("UNGUARDED") >= {"log", "flow_run_state", "storage"}, "the control")
    wait_until(
        lambda: server.holds("RunFailed") >= {"log", "task_run_state", "events", "storage"}, "the errors"
    )
    assert not server.holds("PRIVATE")


@pytest.mark.parametrize("caller", ["as_recurring", "as_subflow"])
@pytest.mark.parametrize(
    ("fault", "kind", "text"),
    [
        ("encoding", "InputError", "is not valid utf-8"),
        ("wrong columns", "InputError", "`subject`"),
        ("library", "RunFailed", "ValueError."),
        ("worker", "RunFailed", "ValueError."),
        ("write", "RunFailed", "OSError (No space left on device)."),
        ("panic", "RunFailed", "Panic."),
        ("exit", "RunFailed", "SystemExit."),
        ("SIGINT", "KeyboardInterrupt", ""),
        ("SIGTERM", "SystemExit", "143"),
    ],
)
def test_a_flow_that_calls_ours_is_handed_the_cause_and_no_row(outcomes, caller, fault, kind, text):
    outcome = outcomes[f"{fault} {caller}"]
    assert outcome["type"] == kind
    assert text in outcome["text"]
    assert not outcome["has_rows"]


def test_the_full_error_goes_to_the_terminal(process, outcomes):
    assert "could not convert string to float: 'PRIVATE-0'" in process.stderr
    assert "PRIVATE-0" in outcomes["worker as_command"]["text"]


def test_the_example_runs_the_analysis_as_a_subflow(server, outcomes, folder):
    result = ivsurv.load(folder / "bulletin/analysis")
    assert (folder / "bulletin/bulletin.txt").read_text("utf-8") == result.summary()
    assert sorted(path.name for path in (folder / "bulletin").iterdir()) == ["analysis", "bulletin.txt"]
    (parent,) = server.runs("monthly-bulletin", "COMPLETED")
    (child,) = [
        run for run in server.runs("ivsurv-estimate") if run["parameters"]["out"] == "bulletin/analysis"
    ]
    assert child["parameters"] == {"data": "<DataFrame>", "options": "<dict>", "out": "bulletin/analysis"}
    assert child["parent_task_run_id"] in {task["id"] for task in server.of_run("task_runs", parent)}
    assert (child["state_name"], child["state"]["data"]) == ("Completed", None)


def test_a_copy_with_other_options_on_the_teams_client_gives_the_same_numbers(server, outcomes, expected):
    assert outcomes["with options"] == pytest.approx(expected["estimate"].tolist(), abs=1e-9, nan_ok=True)
    (run,) = server.runs("renamed")
    assert run["parameters"]["data"] == "<DataFrame>"


def test_a_path_in_overrides_starts_at_the_analysis_file(outcomes, folder):
    assert outcomes["overrides"] == ["Completed", "Skipped"]
    assert len(list((folder / "elsewhere").iterdir())) == 1


def test_a_run_that_loses_its_slot_still_finishes_and_saves(outcomes, folder):
    (saved,) = (folder / "cancelled").iterdir()
    assert ivsurv.load(saved).diagnostics["cohort"]["subjects"] == 1500


def test_a_server_that_hangs_costs_neither_the_result_nor_minutes(outcomes, folder, expected):
    outage = outcomes["outage"]
    assert outage["outcome"] == pytest.approx(expected["estimate"].tolist(), abs=1e-9, nan_ok=True)
    assert ivsurv.load(folder / "outage").table["estimate"][0] == outage["outcome"][0]
    assert len(outage["warnings"]) == 1
    assert outage["seconds"] < 50  # One request that waits for its timeout takes 60.


def test_an_outage_does_not_hide_why_a_run_failed(outcomes):
    assert "`absent`" in outcomes["outage and failure"]["outcome"]
    assert len(outcomes["outage and failure"]["warnings"]) == 1
