"""Helper processes that never outlive the process that started them, however it ends.

A helper is a module run by a fresh interpreter, so the user's script is never imported again and needs
no `__main__` guard. It watches the process that started it, and so stops even after `kill -9`. It does not
wait on its standard input for that, since on Windows such a wait hangs the import of NumPy.
"""

import errno
import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import Any, Self

import psutil

from ..errors import InputError, ServiceError

START_SECONDS, STOP_SECONDS = 120, 10
_POLL_SECONDS = 0.2
# The temporary Prefect server's database needs about half of this.
_ROOM_BYTES = 2**23


class NoTemporaryRoom(OSError, ServiceError):
    def __str__(self) -> str:
        return (
            f"The temporary folder {self.filename or ''} cannot be written to ({self.strerror}). Free some "
            "space there, or name another folder in the environment variable TMPDIR."
        )


class Helper:
    """The starting side. It returns at once, so that several helpers can start side by side."""

    def __init__(
        self, module: str, settings: Mapping[str, Any], environment: Mapping[str, str], patience: float = 0
    ) -> None:
        """A message is awaited for `patience` seconds, if that is longer than usual."""
        _check_room()
        self.folder = Path(tempfile.mkdtemp(prefix="ivsurv-"))
        self._module, self._patience = module, max(patience, START_SECONDS)
        import_path = os.pathsep.join(str(Path(entry).absolute()) for entry in sys.path)
        with (self.folder / "log").open("wb") as log:
            self._process = subprocess.Popen(
                [
                    sys.executable,
                    "-P",
                    "-m",
                    module,
                    str(self.folder),
                    json.dumps(settings),
                    str(os.getpid()),
                ],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=log,
                # Its temporary files go when its folder does.
                env={**environment, "PYTHONPATH": import_path, "TMPDIR": str(self.folder)},
                # Ctrl-C reaches only us, and we stop the helpers in order. The flag is for Windows.
                start_new_session=True,
                creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
            )
        self._lines: SimpleQueue[bytes] = SimpleQueue()
        threading.Thread(target=self._listen, daemon=True).start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        """A helper that runs out of room fails in ways that do not say so."""
        try:
            if isinstance(error, Exception) and not isinstance(error, InputError | NoTemporaryRoom):
                _check_room()
        finally:
            self.stop()

    def _listen(self) -> None:
        assert self._process.stdout
        with self._process.stdout as pipe:
            for line in pipe:
                self._lines.put(line)
        self._lines.put(b"")

    def receive(self) -> Any:
        """Wait for the helper's next message."""
        deadline, line = time.monotonic() + self._patience, None
        # In short waits, since on Windows Ctrl-C does not end a long one.
        while line is None and time.monotonic() < deadline:
            with suppress(Empty):
                line = self._lines.get(timeout=_POLL_SECONDS)
        if line:
            return json.loads(line)
        problem = "could not start"
        if line is None:
            problem = f"did not start within {self._patience:g} s. On a slow machine, raise `worker_timeout`"
        log = (self.folder / "log").read_text(errors="replace")[-2000:]
        raise ServiceError(
            f"{self._module} {problem}. " + (f"Its log ends:\n{log}" if log else "Its log is empty.")
        )

    def stop(self) -> None:
        family = []
        if self._process.poll() is None:
            with suppress(psutil.Error):
                helper = psutil.Process(self._process.pid)
                # It must start no more processes once they have been listed.
                helper.suspend()
                family = helper.children(recursive=True)
        self._process.kill()
        _terminate(family)
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(STOP_SECONDS)
        deadline = time.monotonic() + STOP_SECONDS
        for process in family:
            while _is_alive(process) and time.monotonic() < deadline:
                time.sleep(0.01)
            with suppress(psutil.Error):
                process.kill()
        shutil.rmtree(self.folder, ignore_errors=True)


class Parent:
    """The helper's side. Make it first, before any slow import."""

    def __init__(self) -> None:
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        self.folder = Path(sys.argv[1])
        self.settings = json.loads(sys.argv[2])
        self._messages = os.fdopen(os.dup(1), "w")
        os.dup2(2, 1)  # Whatever a library prints goes to the log.
        threading.Thread(target=self._leave_with_parent, args=[int(sys.argv[3])], daemon=True).start()

    def send(self, message: Any) -> None:
        # If the parent has gone, this process must live until it has cleaned up.
        with suppress(OSError):
            print(json.dumps(message), file=self._messages, flush=True)

    def _leave_with_parent(self, number: int) -> None:
        with suppress(psutil.Error):
            parent = psutil.Process(number)
            while _is_alive(parent):
                time.sleep(_POLL_SECONDS)
        _terminate(psutil.Process().children(recursive=True))
        shutil.rmtree(self.folder, ignore_errors=True)
        os._exit(0)


def _is_alive(process: psutil.Process) -> bool:
    with suppress(psutil.Error):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def _terminate(processes: list[psutil.Process]) -> None:
    for process in processes:
        with suppress(psutil.Error):
            process.terminate()


def _check_room() -> None:
    """Write a file, since the free space that a disk reports takes no account of a quota."""
    folder = None
    try:
        with tempfile.TemporaryFile(dir=(folder := tempfile.gettempdir())) as probe:
            probe.write(bytes(_ROOM_BYTES))
    except OSError as error:
        raise NoTemporaryRoom(error.errno or errno.EIO, error.strerror, folder) from None
