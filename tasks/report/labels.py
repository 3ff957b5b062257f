"""The user's own words for the two treatments, for the event and for the columns."""

from collections.abc import Mapping
from typing import Any

from . import text


class Labels:
    def __init__(self, options: Mapping[str, Any]) -> None:
        given = {key: text.printable(words) for key, words in options["labels"].items()}
        self.treated: str | None = given.pop("treated", None)
        self.untreated: str | None = given.pop("untreated", None)
        self._columns = {key.strip().casefold(): words for key, words in given.items()}
        self.event: str | None = given.get("event") or self._of(options["event"] or options["event_date"])
        self.treatment: str | None = self._of(options["treatment"]) or self.treated

    def _of(self, column: str) -> str | None:
        return self._columns.get(column.strip().casefold())

    def column(self, name: str) -> str:
        return self._of(name) or name

    def columns(self, names: list[str]) -> str:
        return text.listed(list(map(self.column, names)))

    def group(self, name: str) -> str:
        """A group is named as `column=level`."""
        column, sign, level = name.partition("=")
        return self.column(column) + sign + level if sign else name
