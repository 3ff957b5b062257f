"""What the reader costs, from a file to checked and described partitions, as the file grows."""

import statistics
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd
import pyarrow as pa
from pyarrow import csv
from support import Finding, Registry, peak_memory, seconds

from ivsurv.tasks.cluster.connect import Cluster
from ivsurv.tasks.options import parse_options
from ivsurv.tasks.stages.analysis import prepare
from ivsurv.tasks.stages.execution import Execution


def _as_text(cohort: pd.DataFrame, path: Path, compression: str | None = None) -> None:
    with pa.output_stream(path, compression) as stream:
        csv.write_csv(pa.Table.from_pandas(cohort), stream)


_FORMATS: dict[str, Callable[[pd.DataFrame, Path], object]] = {
    "CSV": _as_text,
    "gzip CSV": partial(_as_text, compression="gzip"),
    "Parquet": pd.DataFrame.to_parquet,
}
# The larger cohort of the first pair is too large to stay in memory, and the smaller is not.
_GROWTHS = {
    "200,000 to 2 million rows": [(200_000, Registry(10, 300)), (2_000_000, Registry(10, 300))],
    "100 to 1,000 covariates": [(20_000, Registry(100)), (20_000, Registry(1_000))],
}


def _read(path: Path, registry: Registry) -> None:
    options = parse_options(registry.options)
    with Cluster(options, threads_by_default=True) as cluster:
        prepare(path, options, Execution(cluster.runner()))


def _cost(path: Path, registry: Registry) -> tuple[float, float]:
    """Seconds and GB, beyond those of a first few rows."""
    _read(path.with_suffix(".few"), registry)
    before = peak_memory()
    _read(path, registry)
    grown = peak_memory() - before
    # The second reading is timed: on a virtual machine, the first touch of memory can cost more.
    return seconds(partial(_read, path, registry)), grown


def larger_files(rounds: int) -> Iterator[Finding]:
    pool = ProcessPoolExecutor(1, get_context("forkserver"), max_tasks_per_child=1)
    with pool, TemporaryDirectory() as folder:
        paths = Path(folder, "smaller"), Path(folder, "larger")
        for growth, pair in _GROWTHS.items():
            registries = [registry for _, registry in pair]
            for name, write in _FORMATS.items():
                for path, (subjects, registry) in zip(paths, pair, strict=True):
                    write(registry.cohort(subjects), path)
                    write(registry.cohort(1_000), path.with_suffix(".few"))
                costs = [list(pool.map(_cost, paths, registries)) for _ in range(rounds)]
                (less, held), (more, grown) = (
                    map(statistics.median, zip(*own, strict=True)) for own in zip(*costs, strict=True)
                )
                result = f"{more:.2f} s against {less:.2f} s: {more / less:.1f}x; memory {grown / held:.1f}x"
                met = max(more / less, grown / held) <= 11
                yield Finding(f"reading {name}, {growth}", result, "at most 11x", met)
