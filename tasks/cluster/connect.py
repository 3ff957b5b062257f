"""Where an analysis runs: in this process, on local workers, or on the user's cluster.

Dask is imported late, so that local workers start while this process is still importing.
"""

import os
import sys
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from ..errors import InputError
from ..options.execution import SMALLEST_WORKER, ExecutionOptions
from ..redaction import redact
from ..runtime.machine import memory_limit
from ..runtime.processes import Helper

if TYPE_CHECKING:
    from distributed import Client

    from ..runtime.runner import Runner

CONNECT_SECONDS = 12
CLOSE_SECONDS = 5
_WORKER_ENVIRONMENT = {
    "OMP_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "PYTHONHASHSEED": "1",  # Dask needs all workers to hash text alike.
}


class Cluster:
    """Entering starts any local workers without waiting. Leaving stops them, but never a user's cluster."""

    def __init__(self, options: ExecutionOptions, threads_by_default: bool = False) -> None:
        self._options = options
        self._in_process = threads_by_default and not (options.workers or options.worker_memory)
        self._helper: Helper | None = None
        self._cleanup = ExitStack()

    def __enter__(self) -> Self:
        if not (self._options.scheduler or self._in_process):
            self._check_memory()
            settings = {"workers": self._options.workers, "memory": self._options.worker_memory}
            environment, patience = os.environ | _WORKER_ENVIRONMENT, self._options.worker_timeout
            helper = Helper("ivsurv.tasks.cluster.local", settings, environment, patience)
            self._helper = self._cleanup.enter_context(helper)
        return self

    def __exit__(self, *failure: Any) -> None:
        self._cleanup.__exit__(*failure)

    def _check_memory(self) -> None:
        """Workers with too little memory would be ended and started again without end."""
        workers, each = self._options.workers, self._options.worker_memory or SMALLEST_WORKER
        if workers and workers * each > (limit := memory_limit()):
            raise InputError(
                f"{workers:,} `workers` of {each / 1e9:.1f} GB each need more than the {limit / 1e9:.1f} GB "
                "that this process may use. Ask for fewer."
            )

    def runner(self, data: Any = None) -> "Runner":
        """Wait for the workers, and check that a user's can analyse `data`. Call it once."""
        from ..runtime.runner import LocalRunner
        from ..runtime.scratch import Scratch

        patience, scratch = self._options.worker_timeout, Scratch()
        self._cleanup.callback(scratch.close)
        client = self._connect_local(self._helper) if self._helper else self._users_client(data)
        if client is None:
            # A task has one of its worker's threads, and the other cores are for the other tasks.
            return LocalRunner(1, scratch) if _inside_a_task() else LocalRunner(scratch=scratch)

        from .preflight import Preflight
        from .runner import ClusterRunner

        self._allow_large_graphs()
        if self._helper:
            return ClusterRunner(client, patience, scratch=scratch)
        preflight = Preflight(client, data)
        preflight.check_scheduler()
        scratch.is_usable = preflight.shares_folder
        runner = ClusterRunner(client, patience, preflight.check_workers, scratch)
        self._cleanup.callback(runner.release)
        runner.wait_for_a_worker()
        return runner

    def _users_client(self, data: Any) -> "Client | None":
        scheduler, futures = self._options.scheduler, _futures_in(data)
        if not (scheduler or futures):
            return None
        from distributed import Client, worker_client

        # A task that waits for others must give up its thread, which may be the cluster's only one.
        workers_own = self._cleanup.enter_context(worker_client()) if _inside_a_task() else None
        if not scheduler:
            # A Dask frame that was persisted on a cluster can be read only there.
            return workers_own or futures[0].client
        if not isinstance(scheduler, Client):
            return self._connect(scheduler)
        if scheduler.status != "running" or scheduler.asynchronous:
            raise InputError("Option `scheduler`: the `Client` must be open, and not asynchronous.")
        return scheduler

    def _connect_local(self, helper: Helper) -> "Client":
        from .tls import GuardedSecurity

        found = helper.receive()
        security = GuardedSecurity(
            require_encryption=True,
            tls_ca_file=found["cert"],
            tls_client_cert=found["cert"],
            tls_client_key=found["key"],
        )
        return self._client(found["address"], security, timeout=self._options.worker_timeout)

    def _connect(self, scheduler: Any) -> "Client":
        from .tls import GuardedSecurity

        options = self._options
        files = {"tls_ca_file": options.tls_ca_file, "tls_cert": options.tls_cert, "tls_key": options.tls_key}
        if missing := [name for name, path in files.items() if path and not Path(path).is_file()]:
            raise InputError(*(f"The file that `{name}` names does not exist." for name in missing))
        # With none of the options, a cluster's own security applies, or else Dask's configuration.
        security = options.tls_ca_file and GuardedSecurity(
            require_encryption=True,
            tls_ca_file=options.tls_ca_file,
            tls_client_cert=options.tls_cert,
            tls_client_key=options.tls_key,
        )
        try:
            return self._client(scheduler, security, timeout=CONNECT_SECONDS)
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            address = getattr(scheduler, "scheduler_address", scheduler)
            raise InputError(
                redact(
                    f"Cannot reach the Dask scheduler at {address} ({error.__cause__ or error}). Check that "
                    "it is running; one that uses TLS needs tls://, `tls_ca_file`, `tls_cert` and `tls_key`."
                )
            ) from None

    def _client(self, scheduler: Any, security: Any, timeout: float) -> "Client":
        from distributed import Client

        client = Client(scheduler, security=security, timeout=timeout, set_as_default=False, name="ivsurv")
        self._cleanup.callback(_disconnect, client)
        return client

    def _allow_large_graphs(self) -> None:
        """A frame in memory travels inside the graph by design: scattered data would die with its worker."""
        import dask
        import distributed  # noqa: F401  Its defaults must be in place first, or they go when ours do.

        self._cleanup.enter_context(
            dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"})
        )


def _disconnect(client: "Client") -> None:
    """A scheduler that has gone must neither hold up the exit nor hide the error that led to it."""
    with suppress(OSError):
        client.close(timeout=CLOSE_SECONDS)


def _futures_in(data: Any) -> list[Any]:
    if "distributed" not in sys.modules or not hasattr(type(data), "__dask_graph__"):
        return []
    from distributed import futures_of

    return futures_of(data)


def _inside_a_task() -> bool:
    if "distributed" not in sys.modules:
        return False
    from distributed import get_worker

    try:
        get_worker()
    except ValueError:
        return False
    return True
