"""`ivsurv run` and `ivsurv demo` with no set-up: their own cluster and their own Prefect server."""

import os
import signal
import socket
import sys

import pytest
from support.processes import (
    BIN,
    PATIENCE,
    assert_same_numbers,
    descendants,
    environment,
    is_alive,
    running,
    wait_until,
)

import ivsurv

# Loaded by every Python process of the run. It records each use of the network, and blocks all but loopback.
OBSERVER = """
import os, sys

def observe(event, arguments):
    if event in ("socket.bind", "socket.connect", "socket.sendto") and isinstance(arguments[1], tuple):
        host = arguments[1][0]
    elif event in ("socket.getaddrinfo", "socket.gethostbyname", "socket.gethostbyaddr"):
        host = arguments[0]
    else:
        return
    with open(os.environ["OBSERVATIONS"], "a") as file:
        print(os.getpid(), event, host, file=file)
    if host not in ("127.0.0.1", "::1"):
        raise PermissionError(f"{event} of {host}")

sys.addaudithook(observe)
"""


def watch_until(process, condition, what):
    """Every descendant that `process` had until `condition` came true."""
    seen = set()

    def look():
        seen.update(descendants(process.pid))
        return condition()

    wait_until(look, what, process)
    return seen


def finish(process):
    seen = set()
    wait_until(lambda: seen.update(descendants(process.pid)) or process.poll() is not None, "the run's end")
    assert process.returncode == 0, process.log.read_text()
    return seen


def test_the_demo_keeps_to_loopback_ignores_a_profile_and_leaves_nothing_behind(tmp_path):
    home, scratch = tmp_path / "home", tmp_path / "scratch"
    (home / ".prefect").mkdir(parents=True)
    scratch.mkdir()
    (tmp_path / "sitecustomize.py").write_text(OBSERVER)
    with socket.create_server(("127.0.0.1", 0)) as elsewhere:
        url = f"http://127.0.0.1:{elsewhere.getsockname()[1]}"
        profile = (
            f'active = "cloud"\n[profiles.cloud]\nPREFECT_API_URL = "{url}/api"\nPREFECT_API_KEY = "key"\n'
        )
        (home / ".prefect/profiles.toml").write_text(profile)
        (tmp_path / "prefect.toml").write_text(f'[api]\nurl = "{url}/api"\n')
        env = environment(
            HOME=str(home),
            TMPDIR=str(scratch),
            http_proxy=url,
            https_proxy=url,
            DO_NOT_TRACK="",
            OBSERVATIONS=str(tmp_path / "observed"),
            PYTHONPATH=os.pathsep.join([str(tmp_path), *sys.path]),
        )
        with running(
            BIN / "ivsurv", "demo", "--subjects=3000", log=tmp_path / "log", env=env, cwd=tmp_path
        ) as run:
            family = finish(run)
        elsewhere.setblocking(False)
        with pytest.raises(BlockingIOError):
            elsewhere.accept()

    observed = [line.split(" ") for line in (tmp_path / "observed").read_text().splitlines()]
    assert len({pid for pid, event, _ in observed if event == "socket.bind"}) >= 3
    assert {host for *_, host in observed} <= {"127.0.0.1", "::1"}
    assert len(family) >= 3
    assert not list(filter(is_alive, family))
    assert not list(scratch.iterdir())
    assert [path.name for path in (home / ".prefect").iterdir()] == ["profiles.toml"]

    result, shown = ivsurv.load(tmp_path / "ivsurv-demo"), run.log.read_text()
    assert result.summary() in shown
    besides = shown.replace(result.summary(), "")
    assert not any(noise in besides for noise in ("INFO", "WARNING", "ERROR", "Traceback", "Warning: "))
    assert result.diagnostics["truth"]["time"] == list(range(100, 8001, 100))
    assert not (tmp_path / "ivsurv-demo.checkpoints").exists()


def test_a_run_stopped_by_each_signal_stops_everything_and_resumes(analysis_file, cohort, options):
    folder, replicates = analysis_file.parent, 200
    command = (BIN / "ivsurv", "run", analysis_file, "--workers=2", f"--bootstrap={replicates}")

    def saved(kind):
        return {path: path.stat().st_mtime_ns for path in folder.glob(f"results.checkpoints/*/{kind}*.npz")}

    for stop, status in [(signal.SIGKILL, -9), (signal.SIGINT, 130), (signal.SIGTERM, 143)]:
        earlier = saved("")
        with running(*command, log=folder / "log") as run:
            batches = len(saved("bootstrap"))
            family = watch_until(run, lambda known=batches: len(saved("bootstrap")) > known, "a new batch")
            run.send_signal(stop)
            assert run.wait(PATIENCE) == status
            if stop == signal.SIGKILL:
                wait_until(lambda family=family: not any(map(is_alive, family)), "the helpers to notice")
            assert not list(filter(is_alive, family))
        assert "Traceback" not in run.log.read_text()
        assert not (folder / "results").exists()
        assert earlier.items() < saved("").items()

    fits, batches = len(saved("fit")), len(saved("bootstrap"))
    with running(*command, log=folder / "log") as run:
        finish(run)
    result = ivsurv.load(folder / "results")
    assert result.run["work"] == {
        "fits": fits,
        "fits_resumed": fits,
        "fits_shared": 0,
        "batches": 20,
        "batches_resumed": batches,
    }
    assert_same_numbers(result.table, ivsurv.estimate(cohort, **options, bootstrap=replicates).table)


def test_an_analysis_cut_short_in_the_fits_repeats_only_the_rest(tmp_path, cohort, options, expected):
    first = ivsurv.estimate(cohort, **options, checkpoints=tmp_path).run["work"]
    fits = sorted(tmp_path.glob("*/fit*.npz"))
    assert (len(fits), first["fits_resumed"]) == (first["fits"], 0)
    for lost in fits[:3]:
        lost.unlink()
    fits[3].write_bytes(b"damaged")
    resumed = ivsurv.estimate(cohort, **options, checkpoints=tmp_path)
    assert resumed.run["work"]["fits_resumed"] == len(fits) - 4
    assert_same_numbers(resumed.table, expected)

    changed = cohort.assign(days=cohort["days"] + (cohort.index == 0))
    assert ivsurv.estimate(changed, **options, checkpoints=tmp_path).run["work"]["fits_resumed"] == 0


def test_without_tracking_a_command_imports_no_prefect_and_starts_no_process(analysis_file, expected):
    folder = analysis_file.parent
    program = (
        "import sys; from ivsurv.cli import main\n"
        f"status = main(['run', {str(analysis_file)!r}, '--no-tracking', '--scores', 'scores'])\n"
        "sys.exit(status or 'prefect' in sys.modules)"
    )
    env = environment(NUMBA_CACHE_DIR=str(folder / "nothing compiled"))
    with running(sys.executable, "-c", program, log=folder / "log", env=env, cwd=folder) as run:
        assert finish(run) == set()
    assert "Compiling the numerical code" in run.log.read_text()
    assert_same_numbers(ivsurv.load(folder / "results").table, expected)
    assert (folder / "scores" / "_SUCCESS").exists()
    assert not (folder / "results.checkpoints").exists()
