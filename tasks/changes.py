"""The dated results of a recurring analysis, and what changed from one to the next."""

import re
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Literal

from .diagnostics import Changes, is_rounded_to
from .errors import InputError
from .options import Options
from .result import Result, headline, load_result, plain
from .store.index import folder_name
from .store.provenance import analysis_options
from .store.storage import Folder

_DATED = re.compile(r"\d{4}-\d\d-\d\dT\d{6}Z")
_ROW = ["estimator", "quantity", "time"]


@dataclass(frozen=True)
class EarlierRun:
    name: str
    result: Result

    def is_of(self, fingerprint: str, options: Options) -> bool:
        run = self.result.run
        is_same = run["input_hash"] == fingerprint and run["options"] == analysis_options(options)
        return is_same and is_rounded_to(self.result.diagnostics, options.min_cell)


def dated_name() -> str:
    """In UTC, so that names sort in the order of the runs when the clocks go back."""
    return datetime.now(UTC).strftime("%Y-%m-%dT%H%M%SZ")


def dated_folders(out: Folder) -> list[str]:
    """The newest comes first."""
    return list(filter(_DATED.fullmatch, reversed(out.names())))


def last_run(out: Folder, analysis: str | None = None) -> EarlierRun | None:
    """The newest dated result that opens. A damaged one must not stop every later run."""
    for name in dated_folders(out):
        folder = out / name if analysis is None else out / name / folder_name(analysis)
        try:
            return EarlierRun(name, load_result(folder))
        except InputError:
            continue
    return None


def changes(earlier: EarlierRun, result: Result) -> Changes:
    """Return what differs between the last result and this one."""
    before, after = (headline(each.table).set_index(_ROW)["estimate"] for each in (earlier.result, result))
    may_be_repeated = is_rounded_to(earlier.result.diagnostics, result.run["options"]["min_cell"])
    if not may_be_repeated:
        before = before[:0]
    estimates = before.to_frame("before").join(after.rename("after"), how="outer")
    estimates["change"] = estimates["after"] - estimates["before"]
    old, new = earlier.result.run["options"], result.run["options"]
    counts = {
        name: {
            "before": _count(earlier.result, name) if may_be_repeated else None,
            "after": _count(result, name),
        }
        for name in ("subjects", "events")
    }
    return plain(
        {
            "previous": earlier.name,
            "options": sorted(name for name in {*old, *new} if old.get(name) != new.get(name)),
            **counts,
            "estimates": estimates.reset_index().to_dict("records"),
        }
    )


def _count(result: Result, name: Literal["subjects", "events"]) -> int | None:
    return result.diagnostics["cohort"][name]
