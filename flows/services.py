"""Starts what a flow needs, side by side, and stops it. Imports neither Prefect nor Dask."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module

from ivsurv.tasks.cluster.connect import Cluster
from ivsurv.tasks.options.execution import ExecutionOptions

from .server import PrefectServer


@contextmanager
def services(execution: ExecutionOptions, flow_module: str, is_small: bool = False) -> Iterator[Cluster]:
    """A Prefect server and a cluster, which start while `flow_module` is being imported.

    Work that `is_small` runs on threads, since it would be done before a local cluster had started.
    """
    with (
        Cluster(execution, threads_by_default=is_small) as cluster,
        PrefectServer(execution.worker_timeout) as server,
    ):
        # The import makes millions of objects and little garbage. Searching them for it takes seconds.
        gc.disable()
        try:
            import_module(flow_module)
            # The server takes longer to start, so there is time for what saving a result will need.
            import_module("ivsurv.tasks.report.html")
            gc.freeze()
        finally:
            gc.enable()
        server.wait()
        yield cluster
