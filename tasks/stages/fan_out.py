"""Does some work for each of several analyses, side by side, with one reading of the input."""

import sys
import traceback
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import replace
from itertools import count
from typing import Any, TypeVar

from ..cohort.patterns import with_columns_named
from ..cohort.prepare import naming_of, read_for, reading_options
from ..cohort.read.columns import Header
from ..cohort.read.source import Input
from ..errors import InputError
from ..options import Options
from ..options.analyses import AnalysisSet
from ..redaction import redact
from ..runtime.side_by_side import stop_if_abandoned
from ..store.index import folder_name
from .execution import Execution
from .shared_fits import SharedFits

T = TypeVar("T")
# It is given an analysis's name, its data, its options and an execution of its own.
Work = Callable[[str, Any, Options, Execution], T]

# A reading holds so many columns beyond those of its first analysis. A scan of thousands of outcomes is read
# in several parts, so that memory does not grow with it.
_MOST_FURTHER_COLUMNS = 100
_THREADS_FOR_AN_ANALYSIS = 4


def for_each_analysis(
    data: Any, analyses: AnalysisSet, work: Work[T], execution: Execution
) -> dict[str, T | Exception]:
    """Return what the work gave, or its error, by name. If none of it succeeded, raise the errors."""
    outcomes: dict[str, T | Exception] = {}
    named, headers = dict[str, Options](), dict[Hashable, Header]()
    for name, options in analyses.analyses.items():
        try:
            if isinstance(options, InputError):
                raise options
            options = _with_own_folders(name, options, analyses.shared)
            named[name] = with_columns_named(data, options, execution.runner, headers)
        except InputError as error:
            outcomes[name] = _announced(name, error)

    done, total = count(len(outcomes) + 1), len(analyses.analyses)
    execution = replace(execution, shared_fits=SharedFits())
    threads = execution.runner.capacity().all_threads
    most = min(threads, max(threads // _THREADS_FOR_AN_ANALYSIS, 2))

    def finished() -> None:
        execution.progress("analyses", next(done), total)

    execution.progress("analyses", len(outcomes), total)
    for group in _read_together(named):
        shared = execution.tracker.run(read_shared, data, list(group.values()), execution)
        calls = {
            name: (
                work,
                name,
                shared if shared and shared.has_columns_of(naming_of(own)) else data,
                own,
                execution,
                finished,
            )
            for name, own in group.items()
        }
        outcomes |= zip(group, execution.tracker.side_by_side(run_one, calls, most), strict=True)
        del shared, calls  # The next reading must not be held beside this one.
    _raise_if_all_failed(outcomes)
    return {name: outcomes[name] for name in analyses.analyses}


def _with_own_folders(name: str, options: Options, shared: Mapping[str, Any]) -> Options:
    """A `scores` or `previous` that all the analyses share has a place within it for each."""
    changes: dict[str, Any] = {}
    for option in ("scores", "previous"):
        value, for_all = getattr(options, option), shared.get(option)
        if isinstance(value, Mapping):
            changes[option] = value.get(name)
        elif isinstance(value, str) and value == str(for_all):
            changes[option] = f"{value.rstrip('/')}/{folder_name(name)}"
    return options.model_copy(update=changes)


def _read_together(analyses: Mapping[str, Options]) -> Iterator[dict[str, Options]]:
    alike: dict[Hashable, dict[str, Options]] = {}
    for name, options in analyses.items():
        alike.setdefault(reading_options(options), {})[name] = options
    for candidates in alike.values():
        group, columns, most = dict[str, Options](), set[str](), 0
        for name, options in candidates.items():
            own = set(naming_of(options).options)
            if group and len(columns | own) > most:
                yield group
                group, columns = {}, set()
            most = most if group else len(own) + _MOST_FURTHER_COLUMNS
            group[name], columns = options, columns | own
        yield group


def read_shared(data: Any, analyses: list[Options], execution: Execution) -> Input | None:
    """If this is refused, each analysis reads for itself, and only those that the fault concerns are lost."""
    try:
        return read_for(data, analyses, execution.runner)
    except InputError:
        return None


def run_one(
    work: Work[T], name: str, data: Any, options: Options, execution: Execution, finished: Callable[[], None]
) -> T | Exception:
    stop_if_abandoned()
    outcome: T | Exception
    try:
        outcome = work(name, data, options, execution.for_one_of_several())
    except Exception as error:
        stop_if_abandoned()
        outcome = _announced(name, execution.tracker.original(error))
    finished()
    return outcome


def _announced(name: str, error: Exception) -> Exception:
    """Write the error out now, and return it without its frames, which would keep a cohort in memory."""
    reason = f"{error}\n" if isinstance(error, InputError) else "".join(traceback.format_exception(error))
    # Not `print`, which Prefect can turn into a log.
    sys.stderr.write(redact(f"The analysis {name!r} has no result. {reason}"))
    error.__context__ = error.__cause__ = None
    return error.with_traceback(None)


def _raise_if_all_failed(outcomes: Mapping[str, object]) -> None:
    errors = [each for each in outcomes.values() if isinstance(each, Exception)]
    if len(errors) < len(outcomes):
        return
    if failure := next((each for each in errors if not isinstance(each, InputError)), None):
        raise failure
    raise InputError(*dict.fromkeys(problem for error in errors for problem in error.args))
