"""What a command shows while it works. All of it goes to standard error, which leaves results alone."""

import io
import logging
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from typing import Any

LINE_SECONDS = 10


def escape_missing_letters() -> None:
    """A label may hold a letter that the terminal's code page lacks. Standard error already allows for it."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")


def say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


@contextmanager
def quiet_libraries() -> Iterator[None]:
    """Dask and Prefect log much that needs nobody's attention, and raise what does."""
    # Neither adds a handler of its own if it finds one on the root logger.
    silence = logging.NullHandler()
    logging.root.addHandler(silence)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            yield
    finally:
        logging.root.removeHandler(silence)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    say(f"Warning: {message}")


@contextmanager
def progress_display() -> Iterator[Callable[[str, int, int], None]]:
    """Bars on a terminal, and a line now and then in a log."""
    if not sys.stderr.isatty():
        with closing(_ProgressLines()) as lines:
            yield lines
        return
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TaskID, TextColumn, TimeElapsedColumn

    columns = (TextColumn("{task.description}"), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn())
    bars: dict[str, TaskID] = {}
    with Progress(*columns, console=Console(stderr=True), refresh_per_second=4) as display:

        def show(stage: str, done: int, total: int) -> None:
            if stage not in bars:
                bars[stage] = display.add_task(stage)
            display.update(bars[stage], completed=done, total=total)

        yield show


class _ProgressLines:
    """Prints the start and the end of each stage, and a line whenever there has been none for long."""

    def __init__(self) -> None:
        self._began = self._last_line = time.monotonic()
        self._stages: set[str] = set()
        self._state, self._is_closed = "working", threading.Event()
        threading.Thread(target=self._break_silences, name="ivsurv-progress", daemon=True).start()

    def __call__(self, stage: str, done: int, total: int) -> None:
        line = f"{stage}: {done:,} of {total:,}"
        self._state = "working" if done == total else line
        if done == total or stage not in self._stages:
            self._stages.add(stage)
            self._say(line)

    def close(self) -> None:
        self._is_closed.set()

    def _say(self, line: str) -> None:
        self._last_line = time.monotonic()
        say(line)

    def _break_silences(self) -> None:
        while not self._is_closed.wait(LINE_SECONDS / 10):
            now = time.monotonic()
            # The lines grow rarer, so that a run of many hours does not fill its log.
            if now - self._last_line >= max(LINE_SECONDS, (now - self._began) / 20):
                self._say(f"{self._state}, after {now - self._began:,.0f} s")
