"""The helper process that holds a local Dask scheduler and its workers."""

import asyncio
import logging
import multiprocessing.forkserver
import sys
from importlib import import_module

from ivsurv.tasks.processes import Parent

LOOPBACK = "127.0.0.1"
STAGES = "ivsurv.tasks.analysis"
# Workers forked from one process that has imported the stages start, and restart, at once.
START_METHOD = "forkserver" if sys.platform == "linux" else "spawn"


async def serve(parent: Parent) -> None:
    import dask
    from dask.system import CPU_COUNT
    from distributed import LocalCluster, Security
    from distributed.system import MEMORY_LIMIT

    # The scheduler unpickles the graphs, so it needs the stages too.
    import_module(STAGES)
    dask.config.set(
        {
            "temporary-directory": str(parent.folder),
            "distributed.worker.multiprocessing-method": START_METHOD,
            "distributed.worker.profile.enabled": False,
            "distributed.scheduler.http.routes": [],
            "distributed.worker.http.routes": [],
        }
    )
    # Loopback is open to every user of a shared machine, and a scheduler runs whatever it is sent.
    security = Security.temporary()
    workers = parent.settings["workers"] or CPU_COUNT
    cluster = await LocalCluster(
        n_workers=workers,
        memory_limit=parent.settings["memory"] or MEMORY_LIMIT // workers,
        threads_per_worker=1,
        host=LOOPBACK,
        security=security,
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": f"{LOOPBACK}:0"},
        preload=[STAGES],
        silence_logs=logging.ERROR,
        asynchronous=True,
    )
    parent.send(
        {
            "address": cluster.scheduler_address,
            "cert": security.tls_client_cert,
            "key": security.tls_client_key,
        }
    )
    await cluster.scheduler.finished()


def main() -> None:
    parent = Parent()
    if START_METHOD == "forkserver":
        multiprocessing.forkserver.set_forkserver_preload(["distributed", STAGES])
        multiprocessing.forkserver.ensure_running()
    asyncio.run(serve(parent))


if __name__ == "__main__":
    main()
