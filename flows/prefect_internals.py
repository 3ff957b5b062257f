"""All that leans on parts of Prefect that it does not promise to keep. Prefect is imported late."""

import sys
from concurrent.futures import wait
from typing import Any

_DRAIN_SECONDS = 10


def server_app() -> Any:
    from prefect.server.api.server import create_app

    return create_app(ephemeral=True)


async def create_tables() -> None:
    """From Prefect's own schema. Replaying all its migrations on an empty database takes seconds."""
    from prefect.server.database import provide_database_interface
    from sqlalchemy.schema import CreateIndex, CreateTable

    database = provide_database_interface()
    async with (await database.engine()).begin() as connection:
        for table in database.Base.metadata.tables.values():
            await connection.execute(CreateTable(table))
            # Only these change what a query does, and the others have names that clash.
            for index in table.indexes:
                if index.unique:
                    await connection.execute(CreateIndex(index))


def reread_settings() -> None:
    """Prefect reads the environment when it is imported, and keeps what it found."""
    if "prefect.context" in sys.modules:
        sys.modules["prefect.context"].refresh_global_settings_context()


def send_last_events() -> None:
    """Prefect would send events and logs at exit, and wait for minutes on a server that has stopped."""
    from prefect.events.worker import EventsWorker
    from prefect.logging.handlers import APILogWorker

    running = list(EventsWorker._instances.values())  # type: ignore[misc]
    services = [each for each in running if isinstance(each, EventsWorker | APILogWorker)]
    tasks = [service._task for service in services if service._task]
    wait([service._drain(at_exit=True) for service in services], timeout=_DRAIN_SECONDS)
    for task in tasks:
        task.get_loop().call_soon_threadsafe(task.cancel)
