"""Large cohorts, read from Parquet by worker processes."""

import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from dask.utils import parse_bytes
from distributed import LocalCluster
from support import CONTINUOUS, DISCRETE, KINDS, SUBJECTS, Finding, cohort, cohort_folder, medians, watch

import ivsurv
from ivsurv.tasks.analysis import Analysis
from ivsurv.tasks.options import parse_options
from ivsurv.tasks.runner import LocalRunner


@contextmanager
def _running_cluster(workers: int) -> Iterator[str]:
    with LocalCluster(
        n_workers=workers, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ) as cluster:
        ivsurv.estimate(cohort(5_000), **DISCRETE, scheduler=cluster.scheduler_address)
        yield cluster.scheduler_address


def more_workers(rounds: int) -> Iterator[Finding]:
    """The clusters are running and have imported ivsurv before the clock starts."""
    with cohort_folder(10 * SUBJECTS) as folder, _running_cluster(1) as one, _running_cluster(2) as two:
        for kind, options in KINDS.items():
            analyses = (partial(ivsurv.estimate, folder, **options, scheduler=each) for each in (one, two))
            alone, paired = medians(rounds, *analyses)
            yield Finding(
                f"2 workers against 1, 1.4 million subjects, {kind}",
                f"{paired:.1f} s against {alone:.1f} s: {alone / paired:.2f}x",
                "1.7x",
                alone / paired >= 1.7,
            )


class _NoMemory(LocalRunner):
    def capacity(self) -> tuple[int, int]:
        return 1, 1


def _asked_for(folder: str, options: dict[str, Any]) -> float:
    """The GB that the check before the fits wants a worker to have, from its refusal."""
    try:
        Analysis(folder, parse_options(options), _NoMemory()).prepare()
    except ivsurv.InputError as refusal:
        return parse_bytes(re.findall(r"need about (.*?),", str(refusal))[0]) / 1e9
    raise AssertionError("a worker with no memory was accepted")


def memory(_: int) -> Iterator[Finding]:
    for kind, options, subjects in [("discrete", DISCRETE, 10_000_000), ("continuous", CONTINUOUS, 700_000)]:
        with cohort_folder(subjects) as folder:
            call = f"ivsurv.estimate({folder!r}, workers=2, worker_memory='6GB', **{options!r})"
            used = watch([sys.executable, "-c", f"import ivsurv; {call}"])
            measure = f"{subjects:,} subjects, {kind}, 2 workers of 6 GB"
            result = f"{used.seconds:.0f} s; the client peaks at {used.own:.2f} GB"
            yield Finding(measure, result, "finishes; client under 1 GB", used.own < 1)
            asked = _asked_for(folder, options)
            result = f"peaks at {used.child:.2f} GB; the check asks for {asked:.2f} GB"
            yield Finding("its larger worker", result, "no more than is asked for", used.child <= asked)
