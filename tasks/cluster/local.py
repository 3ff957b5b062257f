"""The helper process that starts a local Dask scheduler and its workers, and restarts a worker that dies."""

import asyncio
import logging
import multiprocessing.forkserver
import os
import sys
import tempfile
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from ..runtime.machine import memory_limit
from ..runtime.processes import Parent

LOOPBACK = "127.0.0.1"
_USUAL_WORKER = 1_500_000_000  # bytes
STAGES = "ivsurv.tasks.stages.analysis"
# Workers need the stages, and so does the scheduler, which unpickles the graphs. Importing them takes
# seconds, so where it is safe one process does it and the others are forked from that one.
START_METHOD = "forkserver" if sys.platform == "linux" else "spawn"


def run_scheduler(config: dict[str, Any], security: Any, address_pipe: Connection) -> None:
    import dask
    from distributed import Scheduler

    async def serve() -> None:
        async with Scheduler(
            host=LOOPBACK,
            port=0,
            protocol="tls",
            security=security,
            dashboard=False,
            dashboard_address=f"{LOOPBACK}:0",
            preload=[STAGES],
        ) as scheduler:
            address_pipe.send(scheduler.address)
            await scheduler.finished()

    with dask.config.set(config):
        asyncio.run(serve())


async def run_workers(parent: Parent, address: str, security: Any) -> None:
    from dask.system import CPU_COUNT
    from distributed import Nanny

    limit, memory = memory_limit(), parent.settings["memory"]
    count = parent.settings["workers"] or max(min(CPU_COUNT, limit // (memory or _USUAL_WORKER)), 1)
    nannies = [
        Nanny(
            address,
            nthreads=1,
            memory_limit=memory or limit // count,
            host=LOOPBACK,
            protocol="tls",
            security=security,
            dashboard=False,
            dashboard_address=f"{LOOPBACK}:0",
            preload=[STAGES],
            silence_logs=logging.ERROR,
        )
        for _ in range(count)
    ]
    await asyncio.gather(*(nanny.start() for nanny in nannies))
    parent.send({"address": address, "cert": security.tls_client_cert, "key": security.tls_client_key})
    await asyncio.gather(*(nanny.finished() for nanny in nannies))


def start_fork_server(folder: Path) -> None:
    # The path of its socket may have 107 bytes, and a batch job's temporary folder alone can have more.
    tempfile.tempdir = f"/proc/{os.getpid()}/fd/{os.open(folder, os.O_RDONLY)}"
    multiprocessing.forkserver.set_forkserver_preload(["distributed", STAGES])
    multiprocessing.forkserver.ensure_running()
    tempfile.tempdir = None


def main() -> None:
    parent = Parent()
    if START_METHOD == "forkserver":
        start_fork_server(parent.folder)

    import dask

    from .tls import GuardedSecurity

    config = {
        "temporary-directory": str(parent.folder),
        "distributed.worker.multiprocessing-method": START_METHOD,
        "distributed.worker.profile.enabled": False,
        "distributed.scheduler.http.routes": [],
        "distributed.worker.http.routes": [],
    }
    # Loopback is open to every user of a shared machine, and a scheduler runs whatever it is sent.
    security = GuardedSecurity.temporary()
    context: Any = multiprocessing.get_context(START_METHOD)
    receiver, sender = context.Pipe(duplex=False)
    with sender:
        context.Process(target=run_scheduler, args=(config, security, sender), daemon=True).start()
    with dask.config.set(config):
        asyncio.run(run_workers(parent, receiver.recv(), security))


if __name__ == "__main__":
    main()
