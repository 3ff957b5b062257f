import errno
import os
import re
import shutil
import subprocess
import sys
import threading
import time
import uuid
from contextlib import ExitStack
from unittest.mock import patch

import dask
import dask.dataframe as dd
import httpx
import psutil
import pytest
from dask import delayed
from distributed import LocalCluster, get_client
from support.processes import (
    BIN,
    PATIENCE,
    ROOT,
    assert_same_numbers,
    environment,
    free_port,
    running,
    threads_cluster,
    wait_until,
)

import ivsurv
from ivsurv.tasks.cluster.connect import Cluster
from ivsurv.tasks.cluster.runner import ClusterRunner
from ivsurv.tasks.errors import ServiceError
from ivsurv.tasks.options import parse_options
from ivsurv.tasks.options.execution import ExecutionOptions
from ivsurv.tasks.runtime.runner import LocalRunner
from ivsurv.tasks.stages import analysis
from ivsurv.tasks.stages.execution import Execution
from ivsurv.tasks.store.retries import retrying

DEPLOY = ROOT / "deploy"
NO_DASHBOARD = ("--no-dashboard", "--dashboard-address", "127.0.0.1:0")


def test_the_recipes_turn_off_the_pages_that_show_logs_and_errors(tmp_path):
    settings = [f"DASK_DISTRIBUTED__{each}__HTTP__ROUTES" for each in ("SCHEDULER", "WORKER")]
    for path in (
        DEPLOY / "Dockerfile",
        DEPLOY / "kubernetes.yaml",
        DEPLOY / "slurm.sh",
        ROOT / "docs/operations.md",
    ):
        assert all(re.search(rf'{name}(=|, value: )"\[\]"', path.read_text()) for name in settings), path
    for routes, status in (({}, 200), ({settings[0]: "[]"}, 404)):
        port = free_port()
        flags = ("--host=127.0.0.1", "--port=0", "--no-dashboard", f"--dashboard-address=127.0.0.1:{port}")
        with running(
            BIN / "dask", "scheduler", *flags, log=tmp_path / "log", env=environment(**routes)
        ) as process:
            wait_until(
                lambda process=process: "Scheduler at" in process.log.read_text(), "the scheduler", process
            )
            assert (
                httpx.get(f"http://127.0.0.1:{port}/info/main/logs.html", trust_env=False).status_code
                == status
            )


class UsersCluster:
    """`dask scheduler` and `dask worker`, started apart from ivsurv, over TLS, in a folder of their own."""

    def __init__(self, folder, stack):
        subprocess.run([DEPLOY / "make-certificates.sh", folder / "tls"], check=True)
        self.folder, self.address = folder, f"tls://127.0.0.1:{free_port()}"
        files = {"tls_ca_file": "ca.pem", "tls_cert": "cert.pem", "tls_key": "key.pem"}
        files = {name: folder / "tls" / file for name, file in files.items()}
        self.options = {"scheduler": self.address, **files}
        self._flags = [f"--{name.replace('_', '-')}={path}" for name, path in files.items()]
        scheduler = self._dask("scheduler", "--host", self.address)
        self.processes = [stack.enter_context(each) for each in (scheduler, self.worker(), self.worker())]
        for worker in self.processes[1:]:
            self.wait_for(worker)

    def worker(self, **env):
        return self._dask("worker", self.address, "--host=127.0.0.1", "--nthreads=1", "--no-nanny", **env)

    def wait_for(self, worker):
        wait_until(lambda: "Registered to" in worker.log.read_text(), "a worker to join", worker)

    def _dask(self, *arguments, **env):
        log = self.folder / f"{uuid.uuid4().hex}.log"
        command = (BIN / "dask", *arguments, *self._flags, *NO_DASHBOARD)
        return running(*command, log=log, env=environment(**env), cwd=self.folder)


@pytest.fixture(scope="module")
def users_cluster(tmp_path_factory):
    if not shutil.which("openssl"):
        pytest.skip("the certificates are made with openssl, which is not installed")
    with ExitStack() as stack:
        yield UsersCluster(tmp_path_factory.mktemp("cluster"), stack)


@pytest.fixture(scope="module")
def local_workers():
    with Cluster(ExecutionOptions(workers=2)) as cluster:
        yield cluster.runner()


@pytest.fixture
def threads():
    """A cluster inside this process, which is quick to start and to take apart."""
    with dask.config.set({"distributed.comm.timeouts.connect": "3s"}), threads_cluster(1) as client:
        yield client


@pytest.mark.parametrize("form", ["cohort.csv", "file://{folder}/*.csv"])
def test_a_users_tls_cluster_gives_the_local_numbers_and_stays_up(
    users_cluster, analysis_file, options, expected, monkeypatch, form
):
    monkeypatch.chdir(analysis_file.parent)
    data = form.format(folder=analysis_file.parent)
    result = ivsurv.estimate(data, **options, **users_cluster.options, partition_rows=400)
    assert_same_numbers(result.table, expected)
    assert [process.poll() for process in users_cluster.processes] == [None] * 3


def test_input_that_workers_cannot_see_is_refused(users_cluster, cohort, options):
    cohort.to_csv("memory://only-here.csv")
    with pytest.raises(ivsurv.InputError, match=r"and 1 more: memory://only-here\.csv cannot be read there"):
        ivsurv.estimate("memory://only-here.csv", **options, **users_cluster.options)


def test_a_worker_with_another_version_is_refused_even_if_it_joins_late(users_cluster, tmp_path):
    (tmp_path / "xgboost-1.0.dist-info").mkdir()
    (tmp_path / "xgboost-1.0.dist-info/METADATA").write_text("Name: xgboost\nVersion: 1.0\n")
    with Cluster(ExecutionOptions(**users_cluster.options)) as cluster:
        runner = cluster.runner()
        with users_cluster.worker(PYTHONPATH=os.pathsep.join([str(tmp_path), *sys.path])) as worker:
            users_cluster.wait_for(worker)
            with pytest.raises(ivsurv.InputError, match=r"xgboost is 1\.0, not 3"):
                runner.compute([delayed(abs)(-1)])


def test_an_unreachable_scheduler_fails_within_30_seconds(cohort, options):
    start = time.monotonic()
    with pytest.raises(ivsurv.InputError, match="Cannot reach the Dask scheduler"):
        ivsurv.estimate(cohort, **options, scheduler=f"tcp://127.0.0.1:{free_port()}")
    assert time.monotonic() - start < 30


def test_workers_killed_in_the_fits_and_in_the_bootstrap_change_nothing(
    local_workers, analysis_file, options
):
    data, options = analysis_file.with_name("cohort.csv"), options | {"bootstrap": 30}
    client, killed = local_workers.client, {}

    first = {"fit": threading.Lock(), "bootstrap": threading.Lock()}

    def kill_a_worker(stage, done, total):
        # The models report from several threads, of which only the first may kill.
        if stage in ("fit", "bootstrap") and done >= 2 and first[stage].acquire(blocking=False):
            client.wait_for_workers(2, timeout=PATIENCE)
            held = client.has_what()
            killed[stage] = client.run(os.getpid)[max(held, key=lambda worker: len(held[worker]))]
            psutil.Process(killed[stage]).kill()

    result = analysis.analyse(data, parse_options(options), Execution(local_workers, progress=kill_a_worker))
    assert len(set(killed.values())) == 2
    assert_same_numbers(result.table, ivsurv.estimate(data, **options).table)


@pytest.mark.parametrize(
    ("error", "failures", "tries"),
    [
        (OSError(errno.EIO, "flaky"), 2, 3),
        (OSError(errno.EIO, "broken"), 9, 4),
        (FileNotFoundError("gone"), 9, 1),
        (ivsurv.InputError("bad"), 9, 1),
    ],
)
@pytest.mark.parametrize("on_workers", [True, False])
def test_only_transient_errors_are_retried(local_workers, tmp_path, on_workers, error, failures, tries):
    def read():
        (tmp_path / uuid.uuid4().hex).touch()
        if len(list(tmp_path.iterdir())) <= failures:
            raise error
        return -2

    def read_without_pauses():
        with patch("ivsurv.tasks.store.retries.RETRY_DELAYS", (0, 0, 0)):
            return retrying(read)

    runner = local_workers if on_workers else LocalRunner()
    started = delayed(abs)(delayed(read_without_pauses)())
    jobs = [started + 1, delayed(abs)(-5), started + 2]
    if failures < tries:
        assert runner.compute(jobs) == [3, 5, 4]
    else:
        with pytest.raises(type(error)):
            runner.compute(jobs)
    assert len(list(tmp_path.iterdir())) == tries


def test_a_task_that_ends_every_worker_is_put_down_to_memory(local_workers):
    with pytest.raises(ServiceError, match="memory ran out"):
        local_workers.compute([delayed(os._exit)(1)])


def test_losing_every_worker_ends_the_wait(threads):
    runner = ClusterRunner(threads, patience=2)
    jobs = runner.persist([delayed(abs)(-1)])
    assert runner.compute(jobs) == [1]
    threads.cluster.scale(0)
    wait_until(lambda: not threads.nthreads(), "the worker to leave")
    with pytest.raises(ServiceError, match="no working worker for 2 s"):
        runner.compute(jobs)


def test_losing_the_scheduler_ends_the_wait(threads):
    first = delayed(abs)(-1)
    with pytest.raises(ServiceError, match="scheduler was lost"):
        ClusterRunner(threads).compute(
            [first, delayed(time.sleep)(first + 2)], lambda *_: threads.sync(threads.cluster.scheduler.close)
        )


def test_a_persisted_dask_frame_is_analysed_on_its_cluster(threads, cohort, options, expected):
    frame = threads.persist(dd.from_pandas(cohort, npartitions=3))
    assert_same_numbers(ivsurv.estimate(frame, **options).table, expected)
    assert threads.status == "running"


def test_a_cluster_brings_its_security_and_an_adaptive_one_is_asked_for_a_worker(cohort, options, expected):
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=0, processes=False, protocol="tls", security=True, **loopback) as cluster:
        cluster.adapt(minimum=0, maximum=1, interval="100ms")
        result = ivsurv.estimate(cohort, **options, scheduler=cluster, worker_timeout=60)
        assert_same_numbers(result.table, expected)
        assert cluster.status.name == "running"
        wait_until(lambda: not cluster.scheduler.workers, "the cluster to be free to scale down")
    with pytest.raises(ivsurv.InputError, match="closed"):
        ivsurv.estimate(cohort, **options, scheduler=cluster)


def test_a_users_client_stays_open_and_holds_nothing_of_ours(threads, cohort, options, expected):
    assert_same_numbers(ivsurv.estimate(cohort, **options, scheduler=threads).table, expected)
    with pytest.raises(ivsurv.InputError, match="`absent`") as failure:
        ivsurv.estimate(cohort, **options | {"time": "absent"}, scheduler=threads)
    wait_until(lambda: not threads.cluster.scheduler.tasks, f"our results to go while {failure} lives")
    assert threads.submit(abs, -1).result() == 1
    with pytest.raises(ivsurv.InputError, match="brings its own security"):
        ivsurv.estimate(cohort, **options, scheduler=threads, tls_ca_file="ca.pem", tls_cert="cert.pem")
    with pytest.raises(ivsurv.InputError, match="a Dask `Client` or a cluster, not int"):
        ivsurv.estimate(cohort, **options, scheduler=8786)
    threads.close()
    with pytest.raises(ivsurv.InputError, match="must be open"):
        ivsurv.estimate(cohort, **options, scheduler=threads)


@pytest.mark.parametrize("way", ["own thread", "address", "client", "persisted frame"])
def test_estimate_inside_the_task_that_has_the_clusters_only_thread(threads, cohort, options, expected, way):
    def task(address):
        data = get_client().persist(dd.from_pandas(cohort, 2)) if way == "persisted frame" else cohort
        scheduler = get_client() if way == "client" else address if way == "address" else None
        return ivsurv.estimate(data, **options, scheduler=scheduler).table

    assert_same_numbers(threads.submit(task, threads.scheduler.address).result(PATIENCE), expected)
    (worker,) = threads.cluster.workers.values()
    assert (worker.state.executed_count > 1) == (way != "own thread")


def test_a_script_needs_no_main_guard_imports_no_prefect_and_leaves_no_process(
    analysis_file, options, expected
):
    script = analysis_file.with_name("script.py")
    script.write_text(
        "import sys, psutil, ivsurv\n"
        f"result = ivsurv.estimate('cohort.csv', workers=2, **{options})\n"
        "print(result.table.estimate[0], 'prefect' in sys.modules, psutil.Process().children())\n"
    )
    done = subprocess.run(
        [sys.executable, script], cwd=script.parent, capture_output=True, text=True, timeout=PATIENCE
    )
    assert (done.returncode, done.stderr) == (0, "")
    estimate, *rest = done.stdout.split()
    assert float(estimate) == pytest.approx(expected.estimate[0], abs=1e-9)
    assert rest == ["False", "[]"]
