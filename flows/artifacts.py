"""Progress bars and tables in the Prefect UI."""

import math
import time
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from prefect.artifacts import create_progress_artifact, create_table_artifact, update_progress_artifact

from ivsurv.tasks.stages.execution import Progress

from .outage import send

UPDATE_SECONDS = 2.0
SHOWN_ROWS = 500


class FlowProgress:
    """Passes progress on to `terminal`, and shows it as one bar for each stage in the Prefect UI."""

    def __init__(self, terminal: Progress | None = None) -> None:
        self._terminal = terminal
        self._bars: dict[str, Any] = {}
        self._next_update: dict[str, float] = {}

    def __call__(self, name: str, done: int, total: int) -> None:
        if self._terminal:
            self._terminal(name, done, total)
        if done == total or time.monotonic() >= self._next_update.get(name, 0):
            self._next_update[name] = time.monotonic() + UPDATE_SECONDS
            send(partial(self._show, name, done, total))

    def _show(self, name: str, done: int, total: int) -> None:
        percent, description = 100 * done / max(total, 1), f"{name}: {done:,} of {total:,}"
        if name in self._bars:
            update_progress_artifact(self._bars[name], percent, description)
        else:
            self._bars[name] = create_progress_artifact(percent, description=description)


def show_table(key: str, rows: Sequence[Mapping[str, Any]], description: str) -> None:
    """The UI reads cells as Markdown, so `rows` must hold no text that came from the user."""
    if (step := math.ceil(len(rows) / SHOWN_ROWS)) > 1:
        description += f" One row in {step} is shown."
    shown = [
        {name: round(cell, 5) if isinstance(cell, float) else cell for name, cell in row.items()}
        for row in rows[:: step or 1]
    ]
    send(partial(create_table_artifact, shown, key=key, description=description))
