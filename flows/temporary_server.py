"""The helper process that holds a Prefect server for one run, with all its state in a temporary folder."""

import gc
import os
import signal
import socket
from types import FrameType

from ivsurv.tasks.runtime.processes import Parent

from .prefect_internals import create_tables, server_app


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

    class Server(uvicorn.Server):
        async def startup(self, sockets: list[socket.socket] | None = None) -> None:
            await create_tables()
            await super().startup(sockets)
            gc.freeze()
            gc.enable()
            if self.started:
                parent.send("ready")

        def handle_exit(self, sig: int, frame: FrameType | None) -> None:
            """After Ctrl-C, the run still has to record how it ended."""
            if sig != signal.SIGINT:
                super().handle_exit(sig, frame)

    # Closing an idle connection can race with the client's next request, and the client is our only one.
    config = uvicorn.Config(server_app(), log_level="error", lifespan="on", timeout_keep_alive=600)
    Server(config).run([listener])


if __name__ == "__main__":
    main()
