"""The helper process that holds a Prefect server for one run, with all its state in a temporary folder."""

import gc
import os
import socket

from ivsurv.tasks.processes import Parent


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


def main() -> None:
    parent = Parent()
    # Prefect would take settings, such as a database, from files in the user's working folder.
    os.chdir(parent.folder)
    os.environ["PREFECT_HOME"] = str(parent.folder)
    listener = socket.create_server(("127.0.0.1", 0))
    parent.send(listener.getsockname()[1])

    # Starting up makes millions of objects and little garbage.
    gc.disable()
    import uvicorn
    from prefect.server.api.server import create_app

    class Server(uvicorn.Server):
        async def startup(self, sockets: list[socket.socket] | None = None) -> None:
            await create_tables()
            await super().startup(sockets)
            gc.freeze()
            gc.enable()
            if self.started:
                parent.send("ready")

    # Closing an idle connection can race with the client's next request, and the client is our only one.
    config = uvicorn.Config(
        create_app(ephemeral=True), log_level="error", lifespan="on", timeout_keep_alive=600
    )
    Server(config).run([listener])


if __name__ == "__main__":
    main()
