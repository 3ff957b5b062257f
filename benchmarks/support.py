"""What the benchmarks share: cohorts, clocks, and the form of a finding."""

import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd
import psutil

from ivsurv.estimators.synthetic.registries import Biobank
from ivsurv.tasks.study.designs import analysis_options, simulate

SUBJECTS = 142_426
IVSURV = str(Path(sys.executable).with_name("ivsurv"))
DISCRETE = analysis_options("plco")
_ADDED = [f"marker{number}" for number in range(10)]
CONTINUOUS = DISCRETE | {"covariates": [*DISCRETE["covariates"], *_ADDED]}
KINDS = {"discrete": DISCRETE, "continuous": CONTINUOUS}
ROWS_IN_A_FILE = 250_000


@dataclass(frozen=True)
class Finding:
    measure: str
    result: str
    target: str = ""
    met: bool | None = None

    def __str__(self) -> str:
        verdict = {True: "met", False: "missed", None: ""}[self.met]
        return f"| {self.measure} | {self.result} | {self.target} | {verdict} |"


def cohort(subjects: int = SUBJECTS, seed: int = 0) -> pd.DataFrame:
    """The demo's cohort, with ten continuous covariates that make every row distinct."""
    noise = np.random.default_rng([seed, 1]).standard_normal((len(_ADDED), subjects))
    return simulate("plco", subjects, seed).assign(**dict(zip(_ADDED, noise, strict=True)))


@dataclass(frozen=True)
class Registry:
    """So many continuous covariates and sites, at 12 times."""

    numbers: int
    sites: int = 0

    def __str__(self) -> str:
        return f"{self.numbers} continuous covariates" + (f" and {self.sites:,} sites" if self.sites else "")

    @property
    def mechanism(self) -> Biobank:
        return Biobank(self.numbers, self.sites)

    @property
    def options(self) -> dict[str, Any]:
        return {**asdict(self.mechanism.columns), "times": self.mechanism.times, **self.mechanism.options}

    def cohort(self, subjects: int = Biobank.subjects, seed: int = 0) -> pd.DataFrame:
        return self.mechanism.draw(subjects, np.random.default_rng(seed))


@contextmanager
def cohort_folder(subjects: int, draw: Callable[[int, int], pd.DataFrame] = cohort) -> Iterator[str]:
    with TemporaryDirectory() as folder:
        for seed, start in enumerate(range(0, subjects, ROWS_IN_A_FILE)):
            part = draw(min(ROWS_IN_A_FILE, subjects - start), seed)
            part.to_parquet(Path(folder, f"part-{seed:03}.parquet"))
        yield folder


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def peak_memory() -> float:
    """Of this process so far, in GB. The peak that `getrusage` gives may be that of its parent."""
    return int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) * 1024 / 1e9


def medians(rounds: int, *contenders: Callable[[], object]) -> list[float]:
    """The contenders take turns, so that a slow spell of the machine falls on all of them."""
    timings = [[seconds(work) for work in contenders] for _ in range(rounds)]
    return [statistics.median(own) for own in zip(*timings, strict=True)]


def as_flags(options: dict[str, Any]) -> list[str]:
    return [
        f"--{name.replace('_', '-')}={','.join(value) if isinstance(value, list) else value}"
        for name, value in options.items()
    ]


@dataclass(frozen=True)
class Usage:
    """Of a command. Memory is the peak in GB: of its own process, of its largest child, and of them all."""

    seconds: float
    own: float
    child: float
    total: float


def watch(command: Sequence[str]) -> Usage:
    start, own, child, total = time.perf_counter(), 0, 0, 0
    with psutil.Popen(command, stdout=subprocess.DEVNULL) as process:
        while process.poll() is None:
            with suppress(psutil.Error):
                first, *others = (each.memory_info().rss for each in [process, *process.children(True)])
                own, child, total = max(own, first), max([child, *others]), max(total, first + sum(others))
            time.sleep(0.1)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)
    return Usage(time.perf_counter() - start, own / 1e9, child / 1e9, total / 1e9)
