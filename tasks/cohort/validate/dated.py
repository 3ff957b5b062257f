"""Follow-up that is given by dates: the entry, with either the exit or the dates of events and censoring."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...options.roles import DATES
from ..values.cells import Floats, Mask
from ..values.dates import Dates
from .rules import ENDS
from .select import Selection

# An event that comes within so many days after censoring is counted for the check of that.
DAYS_AFTER_CENSORING = (7, 30, 90, 365)
_STATUS = {"event_date": 1, "competing_date": 2}


class DatedFollowUp:
    def __init__(self, selection: Selection) -> None:
        self._selection, self._rules, self._flag = selection, selection.rules, selection.flag
        self._dates = {role: self._read(role) for role in self._rules.roles_of(*DATES)}
        # By role, in days since 1970.
        self.days = {role: dates.days for role, dates in self._dates.items()}

    def coded(self) -> dict[str, NDArray[Any]]:
        """Return the time, and the status too if the dates give it. Return neither if a column is absent."""
        if "entry_date" not in self.days or not self.days.keys() & {"exit_date", "event_date"}:
            return {}
        self._flag("entry_date", "infinite", np.isinf(self.days["entry_date"]))
        if "exit_date" in self.days:
            self._flag("exit_date", "infinite", np.isinf(self.days["exit_date"]))
            time = self.since_entry(self._dates["exit_date"])
            self._flag("exit_date", "precedes entry", (time < 0) & np.isfinite(time))
            return {"time": time}
        # In a tie, the end that stands first here counts.
        ends = {role: self._dates[role] for option in ENDS for role in self._rules.roles_of(option)}
        ends["closing"] = self._closing_dates()
        is_earliest = [
            (own.days < np.inf) & ~np.any([own.days_since(other) > 0 for other in ends.values()], axis=0)
            for own in ends.values()
        ]
        time = np.select(is_earliest, [self.since_entry(own) for own in ends.values()], np.inf)
        status = np.select(is_earliest, [_STATUS.get(role, 0) for role in ends], 0).astype(np.int8)
        self._note(ends, dict(zip(ends, is_earliest, strict=True)), status)
        return {"time": time, "status": status}

    def closing(self) -> Floats | None:
        """Return the time to the close of the study: the fixed date, or else the latest date of censoring."""
        ends = [
            self.since_entry(self._dates[role])
            for role in self._rules.roles_of("censor_date")
            if "entry_date" in self.days
        ]
        if np.isfinite(self._rules.closing_day) and "entry_date" in self.days:
            return self.since_entry(self._closing_dates())
        return np.nan_to_num(np.fmax.reduce(ends), nan=np.inf) if ends else None

    def age_at_entry(self) -> dict[str, Floats]:
        if not {"birth_date", "entry_date"} <= self.days.keys():
            return {}
        age = -self.since_entry(self._dates["birth_date"])
        self._flag("birth_date", "infinite", np.isinf(age))
        self._flag("birth_date", "after entry", (age < 0) & np.isfinite(age))
        return {"entry": age + 0.0}

    def _closing_dates(self) -> Dates:
        days = np.full(len(self._selection.kept), self._rules.closing_day)
        return Dates(days, days, is_timed=self._rules.closing_day % 1 > 0)

    def since_entry(self, dates: Dates) -> Floats:
        return dates.time_since(self._dates["entry_date"], self._rules.days_in_unit or 1)

    def _note(self, ends: dict[str, Dates], is_earliest: dict[str, Mask], status: NDArray[np.int8]) -> None:
        entry, censoring = self._dates["entry_date"], [role for role in ends if role not in _STATUS]
        for role, dates in ends.items():
            fault = ("entry_date", "after closing") if role == "closing" else (role, "ends before entry")
            self._flag(*fault, (dates.days_since(entry) < 0) & np.isfinite(entry.days))
        for role in filter(ends.__contains__, _STATUS):
            self._flag(role, "yes", status == _STATUS[role])
            delay = np.fmax.reduce([ends[role].days_since(ends[each]) for each in censoring])
            is_late = np.isfinite(ends[role].days) & (delay > 0)
            self._flag(role, "after censoring", is_late)
            for days in DAYS_AFTER_CENSORING:
                self._flag(role, f"within {days} days", is_late & (delay <= days) & ~is_earliest["closing"])
        for role in self._rules.roles_of("censor_date"):
            # A date of censoring matters only where it ends follow-up.
            self.days[role] = np.where(is_earliest[role], self.days[role], np.nan)

    def _read(self, role: str) -> Dates:
        name = self._rules.columns[role]
        dates, cells = self._selection.dates(name), self._selection.columns[name]
        self._flag(role, "not a date", np.isnan(dates.days) & cells.is_word)
        self._flag(role, "number for a date", np.isnan(dates.days) & ~np.isnan(cells.numbers))
        return dates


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
