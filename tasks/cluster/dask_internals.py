"""All that leans on parts of Dask that it does not promise to keep."""

from typing import Any


def workers_of(client: Any, timeout: float) -> dict[str, Any]:
    """`Client.scheduler_info` has no timeout, and hides a lost connection."""
    return client.sync(client.scheduler.identity, n_workers=-1, callback_timeout=timeout)["workers"]
