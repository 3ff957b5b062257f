"""Large cohorts, read from Parquet by worker processes."""

import statistics
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import asdict
from functools import partial
from multiprocessing import get_context
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import psutil
from distributed import Client, LocalCluster
from numpy.random import Generator
from scipy.special import expit
from support import Finding, Registry, cohort_folder, peak_memory, seconds

import ivsurv
from ivsurv.estimators.synthetic.beyond_two_arms import Providers
from ivsurv.estimators.synthetic.mechanism import People
from ivsurv.estimators.synthetic.registries import Biobank

LARGE = Registry(30, 1_000)


class _AsStrataWeighIt(Biobank):
    """Comparing within strata weights each subject by the instrument's variance."""

    def population(self, generator: Generator, count: int) -> People:
        people = self.people(generator, 2 * count)
        chance = expit(self.instrument_logit(people))
        kept = np.flatnonzero(generator.random(2 * count) < 4 * chance * (1 - chance))[:count]
        return People(people.covariates.iloc[kept], people.frailty[kept], people.instrument[kept])


@contextmanager
def cluster_of(workers: int, registry: Registry) -> Iterator[Client]:
    """Dask's default workers, which have started and imported ivsurv before the clock does."""
    addresses = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=workers, threads_per_worker=1, memory_limit="2GB", **addresses) as cluster,
        Client(cluster) as client,
    ):
        ivsurv.estimate(registry.cohort(50_000), **registry.options, scheduler=client, partition_rows=10_000)
        yield client


def _on_a_cluster(workers: int, folder: str, registry: Registry) -> float:
    with cluster_of(workers, registry) as client:
        return seconds(partial(ivsurv.estimate, folder, **registry.options, scheduler=client))


def more_workers(rounds: int) -> Iterator[Finding]:
    registry = Registry(10)
    with cohort_folder(1_400_000, registry.cohort) as folder:
        timings = [[_on_a_cluster(count, folder, registry) for count in (1, 2)] for _ in range(rounds)]
    alone, paired = map(statistics.median, zip(*timings, strict=True))
    result = f"{paired:.1f} s against {alone:.1f} s: {alone / paired:.2f}x"
    yield Finding(
        f"2 workers against 1, 1.4 million subjects, {registry}", result, "1.7x", alone / paired >= 1.7
    )


def ten_million(rounds: int) -> Iterator[Finding]:
    # A process of its own, whose peak is the client's and not that of making the cohort.
    with (
        cohort_folder(150_000, LARGE.cohort) as small,
        cohort_folder(10_000_000, LARGE.cohort) as large,
        ProcessPoolExecutor(1, get_context("forkserver")) as pool,
    ):
        usual, spent, peaks, runs = pool.submit(_as_the_client, small, large, rounds).result()
    result = f"{spent:.0f} s against {usual:.1f} s: {spent / usual:.0f}x"
    measure = f"10 million subjects against 150,000, {LARGE}, on 2 workers of 2 GB"
    yield Finding(measure, result, "at most 60x", spent / usual <= 60)
    result = "the client {:.2f} GB, the larger worker {:.2f} GB".format(*peaks)
    yield Finding("its peak memory", result, "the client under 1 GB", peaks[0] < 1)
    for name, (spent, table) in runs.items():
        effect = table[table["quantity"] == "survival_difference"]
        mechanism = _AsStrataWeighIt(LARGE.numbers, LARGE.sites) if "strata" in name else LARGE.mechanism
        truth = mechanism.truth(effect["time"].to_numpy())["survival_difference", "all"]
        worst = ((effect["estimate"] - truth).abs() / effect["se"]).max()
        result = f"{spent:.0f} s; at most {worst:.1f} standard errors from the truth"
        yield Finding(f"10 million, {name}", result, "within 3", worst < 3)


def exporting_scores(rounds: int) -> Iterator[Finding]:
    peaks, times = [], []
    with cohort_folder(10_000_000, LARGE.cohort) as folder, TemporaryDirectory() as scratch:
        for scores in (None, f"{scratch}/scores"):
            with cluster_of(2, LARGE) as client:
                options = LARGE.options | {"scheduler": client, "scores": scores}
                times.append(seconds(partial(ivsurv.estimate, folder, **options)))
                peaks.append(max(client.run(peak_memory).values()))
    result = f"{peaks[1]:.2f} GB against {peaks[0]:.2f} GB; {times[1]:.0f} s against {times[0]:.0f} s"
    yield Finding("a worker's peak with `scores` and without, 10 million subjects", result, "no more")


def many_providers(rounds: int) -> Iterator[Finding]:
    design, subjects = Providers(numbers=10, size=200), 2_000_000
    options = {**asdict(design.columns), "times": "1:12:1", **design.options}
    with TemporaryDirectory() as folder, cluster_of(2, Registry(10)) as client:
        path = f"{folder}/cohort.parquet"
        design.draw(subjects, np.random.default_rng(0)).to_parquet(path, row_group_size=250_000)
        start = time.perf_counter()
        result = ivsurv.estimate(path, **options, scheduler=client)
        spent, peak = time.perf_counter() - start, max(client.run(peak_memory).values())
    effect = result.table[result.table["quantity"] == "survival_difference"]
    truth = design.truth(effect["time"].to_numpy())["survival_difference", "all"]
    worst, providers = (
        ((effect["estimate"] - truth).abs() / effect["se"]).max(),
        result.diagnostics["cohort"]["providers"],
    )
    found = f"{spent:.0f} s, {peak:.2f} GB; at most {worst:.1f} standard errors from the truth"
    yield Finding(
        f"2 million subjects of {providers['count']:,} providers, on 2 workers of 2 GB",
        found,
        "within 3",
        worst < 3,
    )


def _as_the_client(small: str, large: str, rounds: int) -> tuple[float, float, list[float], dict[str, Any]]:
    runs = {}
    with cluster_of(2, LARGE) as client:

        def run(name: str, **more: Any) -> None:
            start = time.perf_counter()
            table = ivsurv.estimate(large, **LARGE.options | more, scheduler=client).table
            runs[name] = time.perf_counter() - start, table

        estimate = partial(ivsurv.estimate, small, **LARGE.options, scheduler=client)
        usual = statistics.median(seconds(estimate) for _ in range(rounds))
        run("as it is")
        spent, peaks = runs["as it is"][0], [peak_memory(), max(client.run(peak_memory).values())]
        victim = next(iter(client.run(lambda: psutil.Process().pid).values()))
        threading.Timer(0.7 * spent, psutil.Process(victim).kill).start()
        run("with a worker killed")
        run("with `cluster`", cluster="site")
        run("with `strata`", strata="site")
        run("with 4 bootstrap replicates", bootstrap=4)
    return usual, spent, peaks, runs
