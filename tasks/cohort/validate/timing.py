"""Checks that a subject's entry, start, stop, exit and close of study come in that order."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..values.cells import Floats, Mask
from .dated import DatedFollowUp
from .select import Selection

# Two times may differ by this share and be the same, as when one was stored in single precision.
_ROUNDING = 2e-7


class Timing:
    """Gives every time as one since entry. With `entry_time` they are read on the time scale, such as age."""

    def __init__(self, selection: Selection, coded: dict[str, NDArray[Any]]) -> None:
        self._selection, self._rules, self._flag, self._coded = (
            selection,
            selection.rules,
            selection.flag,
            coded,
        )
        self._entry, self._exit = coded.get("entry", 0.0), coded["time"]

    def checked(self, dated: DatedFollowUp) -> dict[str, Floats]:
        times, treatment = {"time": self._exit}, self._coded.get("treatment", self._coded.get("dose"))
        if "entry" in self._coded:
            self._flag("time", "before `entry_time`", _is_before(self._exit, self._entry))
        if "start" in self._coded and treatment is not None:
            times["start"] = self._start(treatment != 0)
        if "stop" in self._coded and treatment is not None:
            times["stop"] = self._stop(treatment != 0, times.get("start", self._entry))
        if "closing" in self._coded:
            self._flag("censor_time", "before exit", _is_before(self._coded["closing"], self._exit))
            times["closing"] = np.maximum(self._coded["closing"], self._exit)
        elif times.keys() & {"start", "stop"} and (closing := dated.closing()) is not None:
            times["closing"] = np.maximum(closing, self._exit)
        if "entry" in self._coded:
            return {name: np.maximum(each - self._entry, 0) for name, each in times.items()}
        return times | dated.age_at_entry()

    def _is_known_untreated(self, is_treated: Mask) -> Mask:
        rules = self._rules
        is_known = ~self._selection.columns[rules.columns["treatment"]].is_missing
        return (
            is_known | ("treatment" in rules.blank_means_no) | rules.missing_control_untreated
        ) & ~is_treated

    def _start(self, is_treated: Mask) -> Floats:
        """Only the treated have a start, and only within follow-up."""
        role, start, time = "treatment_time", self._coded["start"], self._exit
        is_blank = self._selection.columns[self._rules.columns[role]].is_missing
        is_at_exit = np.isclose(start, time, _ROUNDING, 0)
        self._flag(role, "treated without a start", is_treated & is_blank)
        self._flag(
            role, "untreated with a start", self._is_known_untreated(is_treated) & ~is_blank & ~is_at_exit
        )
        self._flag(role, "start at exit", ~is_treated & is_at_exit)
        self._flag(role, "before entry", is_treated & _is_before(start, self._entry))
        self._flag(role, "after exit", is_treated & (time >= 0) & _is_before(time, start))
        return np.where(is_treated, np.minimum(start, time), np.nan)

    def _stop(self, is_treated: Mask, start: Floats | float) -> Floats:
        """A stop at the end of follow-up, or after it, was not seen."""
        stop = self._coded["stop"]
        is_seen = _is_before(stop, self._exit)
        has_length = _is_before(self._entry, stop)
        self._flag(
            "stop_time", "untreated with a start", self._is_known_untreated(is_treated) & is_seen & has_length
        )
        self._flag("stop_time", "before start", is_treated & _is_before(stop, start))
        return np.where(is_treated & is_seen, np.maximum(stop, start), np.nan)


def _is_before(times: Floats | float, others: Floats | float) -> Mask:
    return np.asarray(times + _ROUNDING * np.abs(times) < others)
