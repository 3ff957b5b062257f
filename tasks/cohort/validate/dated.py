"""Follow-up that is given by dates: the entry, with either the exit or the dates of events and censoring."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..values.cells import Floats, Mask
from .rules import DATES, ENDS
from .select import Selection


class DatedFollowUp:
    def __init__(self, selection: Selection) -> None:
        self._selection, self._rules, self._flag = selection, selection.rules, selection.flag
        # By role, in days since 1970.
        self.days = {role: self._read(role) for role in self._rules.roles_of(*DATES)}

    def coded(self) -> dict[str, NDArray[Any]]:
        """Return the time, and the status too if the dates give it. Return neither if a column is absent."""
        if "entry_date" not in self.days or not self.days.keys() & {"exit_date", "event_date"}:
            return {}
        self._flag("entry_date", "infinite", np.isinf(self.days["entry_date"]))
        if "exit_date" in self.days:
            self._flag("exit_date", "infinite", np.isinf(self.days["exit_date"]))
            time = self._since_entry(self.days["exit_date"])
            self._flag("exit_date", "precedes entry", (time < 0) & np.isfinite(time))
            return {"time": time}
        event, competing, censoring = (self._earliest(option) for option in ENDS)
        censoring = np.minimum(censoring, self._rules.closing_day)
        end = np.minimum.reduce([event, competing, censoring])
        status = np.select([np.isposinf(end), event == end, competing == end], [0, 1, 2], 0).astype(np.int8)
        self._note(end, censoring, status)
        return {"time": self._since_entry(end), "status": status}

    def _note(self, end: Floats, censoring: Floats, status: NDArray[np.int8]) -> None:
        entry = self.days["entry_date"]
        self._flag("entry_date", "after closing", (entry > self._rules.closing_day) & np.isfinite(entry))
        for role in self._rules.roles_of(*ENDS):
            self._flag(role, "ends before entry", (self.days[role] < entry) & np.isfinite(entry))
        for code, role in enumerate(("event_date", "competing_date"), 1):
            if role in self.days:
                self._flag(role, "yes", status == code)
                self._flag(
                    role, "after censoring", np.isfinite(self.days[role]) & (self.days[role] > censoring)
                )
        for role in self._rules.roles_of("censor_date"):
            # A date of censoring matters only where it ends follow-up.
            self.days[role] = np.where(self.days[role] == end, end, np.nan)

    def _read(self, role: str) -> Floats:
        name = self._rules.columns[role]
        days, cells = self._selection.days(name), self._selection.columns[name]
        self._flag(role, "not a date", np.isnan(days) & cells.is_word)
        self._flag(role, "number for a date", np.isnan(days) & ~np.isnan(cells.numbers))
        return days

    def _earliest(self, option: str) -> Floats:
        never = np.full(len(self._selection.kept), np.inf)
        earliest: Floats = np.fmin.reduce(
            [never, *(self.days[role] for role in self._rules.roles_of(option))]
        )
        return earliest

    def _since_entry(self, days: Floats) -> Floats:
        with np.errstate(invalid="ignore"):
            return (days - self.days["entry_date"]) / (self._rules.days_in_unit or 1)


def endless_rows(selection: Selection) -> dict[str, Mask]:
    """Return the rows whose follow-up no date ends, under the first role that could have ended it."""
    rules = selection.rules
    censoring = rules.roles_of("censor_date")
    if not censoring or np.isfinite(rules.closing_day):
        return {}
    blank = [
        selection.columns[name].is_missing | np.isposinf(selection.days(name))
        for name in rules.columns_of(*ENDS)
    ]
    return {censoring[0]: np.all(blank, axis=0)}
