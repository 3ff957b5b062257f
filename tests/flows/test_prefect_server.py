"""Against a real `prefect server start`: commands, schedules and work pools."""

import shutil
import signal
from contextlib import suppress

import psutil
import pytest
from support.prefect_server import relay_to
from support.processes import BIN, PATIENCE, ROOT, assert_same_numbers, descendants, running, wait_until

import ivsurv

STAGES = ["connect", "validate and partition", "describe", "plan", "screen covariates", "choose corrections"]
FITS = {f"fit {model}" for model in ("instrument", "treatment", "event_hazard", "censoring_hazard")}


@pytest.fixture
def analysis_file(analysis_file):
    with analysis_file.open("a") as file:
        file.write("workers = 1\n")
    return analysis_file


def test_the_users_server_shows_stages_batches_progress_and_estimates(server, analysis_file, expected):
    done = server.command(BIN / "ivsurv", "run", analysis_file, "--bootstrap=20", "--workers=2")
    assert done.returncode == 0, done.stderr
    assert "Flow run" not in done.stderr
    (run,) = [each for each in server.runs("ivsurv-analysis") if str(analysis_file.parent) in str(each)]
    assert run["state_name"] == "Completed"
    shown = {*STAGES, *FITS, "score", "reduce", "bootstrap 1-10", "bootstrap 11-20", "write results"}

    def completed():
        return {task["name"] for task in server.of_run("task_runs", run) if task["state_type"] == "COMPLETED"}

    wait_until(lambda: completed() == shown, "the server to record every stage")
    tasks = {task["name"]: task for task in server.of_run("task_runs", run)}
    for one, other in (("fit event_hazard", "fit censoring_hazard"), ("bootstrap 1-10", "bootstrap 11-20")):
        assert tasks[other]["start_time"] < tasks[one]["end_time"]
    after_the_fits = {each["id"] for each in tasks["choose corrections"]["task_inputs"]["after"]}
    assert after_the_fits == {tasks[name]["id"] for name in FITS}
    assert [each["data"] for each in server.of_run("artifacts", run) if each["type"] == "progress"] == [
        100
    ] * 3
    first, *others = server.table(run, "ivsurv-estimates")
    assert first["time"] == ivsurv.load(analysis_file.parent / "results").diagnostics["lead_time"]
    assert others[0]["estimate"] == pytest.approx(expected.estimate[0], abs=1e-5)
    assert server.holds("cohort.csv")
    assert not server.holds("PRIVATE")


def test_a_schedule_month_after_month(server, analysis_file, cohort, expected):
    data, out = analysis_file.with_name("cohort.csv"), analysis_file.with_name("results")
    cohort[:1200].to_csv(data, index=False)
    command = (BIN / "ivsurv", "serve", analysis_file, "--cron=* * * * * */15", "--timezone=Asia/Tokyo")
    # With no retries, a few seconds without the server count as several minutes would.
    env = server.env | {"PREFECT_CLIENT_MAX_RETRIES": "0"}
    with running(*command, log=analysis_file.with_name("log"), env=env) as serving:

        def started():
            return wait_until(lambda: server.runs("ivsurv-recurring", "RUNNING"), "a run", serving)[0]

        first = started()
        assert first["auto_scheduled"]
        deployment = first["deployment_id"]
        (schedule,) = server.http.get(f"/deployments/{deployment}/schedules").json()
        assert schedule["schedule"]["timezone"] == "Asia/Tokyo"
        # The remaining runs are asked for.
        server.http.delete(f"/deployments/{deployment}/schedules/{schedule['id']}").raise_for_status()

        # The server goes down in mid-run, and comes back having forgotten when the slot expires.
        server.kill()
        try:
            server.drop_scheduled_runs()
            (first_folder,) = wait_until(lambda: list(out.glob("2*")), "a result without the server", serving)
            wait_until(lambda: "Tracking was lost" in serving.log.read_text(), "the warning", serving)
            for process in descendants(serving.pid):
                with suppress(psutil.Error):
                    process.kill()
            wait_until(lambda: serving.log.read_text().count("Runs resume") > 3, "more polls", serving)
        finally:
            server.start()
        assert "server or the machine was down" in server.finished(first, serving)["state"]["message"]
        assert server.finished(server.trigger(deployment), serving)["state_name"] == "Skipped"

        cohort.to_csv(data, index=False)
        server.trigger(deployment, overrides={"time_unit": "days"})
        second = started()
        assert server.finished(server.trigger(deployment), serving)["state_name"] == "Cancelled"
        second = server.finished(second, serving)
        assert second["state_name"] == "Completed"
        serving.send_signal(signal.SIGTERM)
        assert serving.wait(PATIENCE) == 0
    assert server.http.get(f"/deployments/{deployment}").json()["paused"]

    before, after = map(ivsurv.load, sorted(out.iterdir()))
    assert_same_numbers(after.table, expected)
    changes = after.diagnostics["changes"]
    assert (changes["previous"], changes["options"]) == (first_folder.name, ["time_unit"])
    assert changes["subjects"] == {"before": 1200, "after": 1500}
    assert changes["events"] == {"before": cohort.died[:1200].sum(), "after": cohort.died.sum()}
    assert changes["estimates"][0]["change"] == after.table.estimate[0] - before.table.estimate[0]
    assert len(server.table(second, "ivsurv-changes")) == 2
    assert not server.holds("PRIVATE")


def test_a_schedule_is_registered_with_a_server_that_is_busy_at_first(server, analysis_file):
    failures, command = (
        {"/deployments/": [503]},
        (BIN / "ivsurv", "serve", analysis_file, "--cron=0 6 29 2 *"),
    )
    with relay_to(server, failures) as url:
        env = server.env | {"PREFECT_API_URL": url, "PREFECT_CLIENT_MAX_RETRIES": "0"}
        with running(*command, log=analysis_file.with_name("log"), env=env) as serving:
            wait_until(lambda: "Serving the deployment" in serving.log.read_text(), "the schedule", serving)
    assert failures == {}


@pytest.mark.parametrize("path", ["/flows/", "/deployments/"])
def test_a_schedule_that_the_server_refuses_is_an_error_with_no_traceback(server, analysis_file, path):
    with relay_to(server, {path: [403]}) as url:
        done = server.command(
            BIN / "ivsurv", "serve", analysis_file, "--cron=0 6 29 2 *", PREFECT_API_URL=url
        )
    assert done.returncode == 1
    assert "did not register the schedule" in done.stderr
    assert "Traceback" not in done.stderr


def test_a_schedule_outlasts_a_server_that_asks_for_fewer_requests(server, analysis_file):
    failures = {"/deployments/get_scheduled_flow_runs": [429] * 6}
    command = (BIN / "ivsurv", "serve", analysis_file, "--cron=0 6 29 2 *")
    with relay_to(server, failures) as url:
        env = server.env | {"PREFECT_API_URL": url, "PREFECT_CLIENT_MAX_RETRIES": "0"}
        with running(*command, log=analysis_file.with_name("log"), env=env) as serving:
            wait_until(lambda: serving.log.read_text().count("Runs resume") == 6, "six polls", serving)
            serving.send_signal(signal.SIGTERM)
            assert serving.wait(PATIENCE) == 0
            assert "Traceback" not in serving.log.read_text()


def test_a_proxy_without_websockets_is_named(server, analysis_file):
    with relay_to(server, {}, has_websockets=False) as url:
        done = server.command(
            BIN / "ivsurv", "serve", analysis_file, "--cron=0 6 29 2 *", PREFECT_API_URL=url
        )
    assert done.returncode == 1 and "WebSockets" in done.stderr and "Traceback" not in done.stderr


def test_missing_credentials_are_named(server, analysis_file):
    with relay_to(server, {"/flows/filter": [401]}) as url:
        done = server.command(BIN / "ivsurv", "run", analysis_file, PREFECT_API_URL=url)
    assert (
        done.returncode == 2 and "PREFECT_API_AUTH_STRING" in done.stderr and "Traceback" not in done.stderr
    )


def test_prefect_deploy_runs_the_installed_flow_on_a_process_worker(
    server, analysis_file, options, expected, tmp_path
):
    shutil.copy(ROOT / "deploy/prefect.yaml", tmp_path)
    server.post("/work_pools/", name="ivsurv", type="process")
    deploy = (BIN / "prefect", "--no-prompt", "deploy", "--all")
    done = server.command(*deploy, cwd=tmp_path, IVSURV_ANALYSIS_FILE=str(analysis_file))
    assert done.returncode == 0, done.stdout + done.stderr
    deployment = server.http.get("/deployments/name/ivsurv-recurring/trial").json()
    assert deployment["global_concurrency_limit"]["limit"] == 1
    # The file's `out` has this result already, so only `force` makes the run analyse again.
    plan = {"planned_events": 2000, "primary_time": expected.time[0]}
    first_look = ivsurv.estimate(analysis_file.with_name("cohort.csv"), **options, **plan)
    first_look.save(analysis_file.with_name("results") / "2020-01-01T000000Z")
    run = server.trigger(deployment["id"], force=True, overrides=plan)
    worker = (BIN / "prefect", "worker", "start", "--pool=ivsurv")
    with running(*worker, log=tmp_path / "log", env=server.env, cwd=tmp_path) as process:
        assert server.finished(run, process)["state_name"] == "Completed", process.log.read_text()
    _, folder = sorted(analysis_file.with_name("results").iterdir())
    assert ivsurv.load(folder).diagnostics["changes"]["options"] == []
    assert_same_numbers(ivsurv.load(folder).table, first_look.table)
    earlier, _ = ivsurv.load(folder).diagnostics["looks"]
    assert [earlier] == first_look.diagnostics["looks"]


SET = """
[analyses.main]
[analyses.crude]
covariates = []
[analyses.north]
where = "site == 'PRIVATE north'"
"""


def test_several_analyses_run_side_by_side_and_a_refusal_fails_only_the_flow(server, analysis_file, expected):
    analysis_file.write_text(analysis_file.read_text() + SET + '[analyses.slip]\nevent = "dead"\n')
    done = server.command(BIN / "ivsurv", "run", analysis_file, "--workers=2")
    assert done.returncode == 3 and "no result for 1 of the 4 analyses" in done.stderr
    assert_same_numbers(ivsurv.load(analysis_file.with_name("results"))["main"].table, expected)
    (run,) = server.runs("ivsurv-analyses", "FAILED")

    def ended():
        tasks = {task["name"]: task for task in server.of_run("task_runs", run) if task["end_time"]}
        return {"analysis main", "analysis crude", "write the overview"} <= tasks.keys() and tasks

    tasks = wait_until(ended, "the server to record the analyses")
    assert tasks["analysis crude"]["start_time"] < tasks["analysis main"]["end_time"]
    assert not server.holds("PRIVATE")


def test_a_scheduled_set_repeats_only_the_analyses_whose_subjects_have_changed(server, analysis_file, cohort):
    analysis_file.write_text(analysis_file.read_text() + SET)
    script = """
import sys, pandas
from ivsurv.flows.recurring import recurring_analysis
states = [recurring_analysis(sys.argv[1], return_state=True).name for _ in range(2)]
cohort = pandas.read_csv(sys.argv[2])
cohort.assign(days=cohort.days + cohort.site.str.endswith("south")).to_csv(sys.argv[2], index=False)
print(*states, recurring_analysis(sys.argv[1], return_state=True).name)
"""
    done = server.command(BIN / "python", "-c", script, analysis_file, analysis_file.with_name("cohort.csv"))
    assert done.stdout.split() == ["Completed", "Skipped", "Completed"], done.stderr
    before, after = map(ivsurv.load, sorted(analysis_file.with_name("results").iterdir()))
    assert after["north"].run == before["north"].run and "changes" in after["main"].diagnostics
    assert len(after) == 3 and not after["main"].table.equals(before["main"].table)
