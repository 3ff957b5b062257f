"""Runs several analyses of one cohort, and saves each one as soon as it ends."""

import threading
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

from ..errors import InputError
from ..looks import earlier_looks
from ..options import Options
from ..options.analyses import AnalysisSet
from ..redaction import redact
from ..result import Result, load_result, plain
from ..results import UNFINISHED, Results, finish_saving, start_saving
from ..store.index import folder_name, write_index
from ..store.provenance import analysis_options, code_version, digest
from ..store.scores import check_scores_folder
from ..store.storage import Folder
from .analysis import analyse_cohort, prepare
from .execution import Execution
from .fan_out import for_each_analysis
from .request import save_result

_MOST_WRITES = 200


class _RunningIndex:
    """Keeps the folder's index up to date. The folder is not touched until there is a result to put in it."""

    def __init__(self, names: Iterable[str], out: Folder) -> None:
        self._outcomes: dict[str, str | None] = dict.fromkeys(names, UNFINISHED)
        self._out, self._lock, self._has_begun, self._unwritten = out, threading.Lock(), False, 0

    def begin(self) -> None:
        with self._lock:
            if not self._has_begun:
                start_saving(self._out, self._outcomes)
            self._has_begun = True

    def add(self, name: str) -> None:
        self.begin()
        with self._lock:
            self._outcomes[name], self._unwritten = None, self._unwritten + 1
            # Writing a long index for every result would take quadratic time. A rerun does not rely on it.
            if self._unwritten * _MOST_WRITES >= len(self._outcomes):
                write_index(self._out, self._outcomes)
                self._unwritten = 0


def analyse_set(data: Any, analyses: AnalysisSet, out: Folder | None, execution: Execution) -> Results:
    """With `out`, an analysis whose result is there already is not run again."""
    index = _RunningIndex(analyses.analyses, out) if out else None

    def analyse_one(name: str, read: Any, options: Options, own: Execution) -> Result | Folder:
        check_scores_folder(options.scores, out)
        looks, cohort = earlier_looks(options.previous, options), prepare(read, options, own)
        if out is None or index is None:
            return analyse_cohort(cohort, looks, options, own)
        place = out / folder_name(name)
        inputs = [cohort.fingerprint, cohort.key_hash, cohort.description, looks, options.scores]
        work_hash = digest(plain([inputs, analysis_options(options), code_version()]))
        if _work_hash_in(place) != work_hash:
            result = analyse_cohort(cohort, looks, options, own)
            result.run["work_hash"] = work_hash
            index.begin()
            save_result(result, data, place, own)
        index.add(name)
        return place

    results = gather(for_each_analysis(data, analyses, analyse_one, execution), analyses)
    if out:
        execution.tracker.run(finish_saving, results, out)
    return results


def _work_hash_in(folder: Folder) -> str | None:
    with suppress(InputError):
        return load_result(folder).run.get("work_hash")
    return None


def gather(outcomes: Mapping[str, Result | Folder | Exception], analyses: AnalysisSet) -> Results:
    """Put each error into words that may be saved and shared."""

    def reason(error: Exception, options: Options | InputError) -> str:
        if not isinstance(error, InputError):
            return f"It failed with {type(error).__name__}. The run's own output has the details."
        if isinstance(options, Options) and options.min_cell:
            return "It was refused. The reason may hold small counts, so only the run's own output has it."
        return redact(str(error))

    return Results(
        {
            name: reason(each, analyses.analyses[name]) if isinstance(each, Exception) else each
            for name, each in outcomes.items()
        }
    )
