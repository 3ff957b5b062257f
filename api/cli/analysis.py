"""The commands that analyse the user's data: `run`, `check` and `serve`."""

import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ivsurv.tasks.cluster.connect import Cluster
from ivsurv.tasks.errors import IncompleteSet, InputError
from ivsurv.tasks.options import Options
from ivsurv.tasks.options.analyses import AnalysisSet
from ivsurv.tasks.options.execution import ExecutionOptions
from ivsurv.tasks.options.job import Job, read_job

from .flags import SOURCE
from .starting import prepared_to_run
from .terminal import quiet_libraries, say

if TYPE_CHECKING:
    from ivsurv.tasks.stages.execution import Execution
    from ivsurv.tasks.stages.request import AnalysisRequest

_SMALL_FILE = 10_000_000  # bytes


def run(given: dict[str, Any]) -> None:
    job = _job(given)
    # The reader would say so too, but only once the server and the cluster had started.
    path = Path(job.files.data).expanduser()
    is_plain_path = not re.search(r"://|[*?\[]", job.files.data)
    if is_plain_path and not path.exists():
        raise InputError(f"{job.files.data} does not exist.")

    is_small = is_plain_path and path.is_file() and path.stat().st_size < _SMALL_FILE
    if isinstance(options := job.options, AnalysisSet):
        return _run_set(
            job.files.data, options, job.files.out, is_small and not options.shared.get("bootstrap")
        )

    def make_request() -> "AnalysisRequest":
        from ivsurv.tasks.stages.request import AnalysisRequest

        return AnalysisRequest(job.files.data, options)

    return run_job(make_request, options, job.files.out, options.scores, is_small and not options.bootstrap)


def _run_set(data: str, analyses: AnalysisSet, out: str, is_small: bool) -> None:
    with prepared_to_run(analyses.execution, out, "ivsurv.flows.analysis", None, is_small, True) as started:
        from ivsurv.tasks.results import Results, load, raise_if_incomplete
        from ivsurv.tasks.stages.execution import Execution
        from ivsurv.tasks.stages.sets import analyse_set

        folder, cluster, checkpoints, progress = started
        if analyses.execution.tracking:
            from ivsurv.flows.analysis import run_analyses

            with suppress(IncompleteSet):
                run_analyses(data, analyses, folder, cluster, checkpoints, progress)
        else:
            analyse_set(data, analyses, folder, Execution(cluster.runner(data), checkpoints, progress))
    results = load(folder)
    assert isinstance(results, Results)
    print(f"{results.summary()}\n\nResults are in {folder}; open report.html.")
    raise_if_incomplete(results)


def run_job(
    make_request: Callable[[], "AnalysisRequest"],
    execution: ExecutionOptions,
    out: str,
    scores: str | None = None,
    is_small: bool = False,
) -> None:
    """`make_request` is called once the cluster is starting, so that its imports overlap with that."""
    with prepared_to_run(execution, out, "ivsurv.flows.analysis", scores, is_small) as started:
        folder, cluster, checkpoints, progress = started
        request = make_request()
        if execution.tracking:
            from ivsurv.flows.analysis import run_analysis

            result = run_analysis(request, folder, cluster, checkpoints, progress)
        else:
            from ivsurv.tasks.stages.execution import Execution
            from ivsurv.tasks.stages.request import analyse_and_save

            result = analyse_and_save(
                request, folder, Execution(cluster.runner(request.data), checkpoints, progress)
            )
    work = result.run["work"]
    if work["fits_resumed"] or work["batches_resumed"]:
        say(f"Resumed {work['fits_resumed']:,} fits and {work['batches_resumed']:,} bootstrap batches.")
    print(f"{result.summary()}\n\nResults are in {folder}; open report.html.")


def check(given: dict[str, Any]) -> None:
    """Run the stages that come before any fit. It always uses this machine's threads, and never a cluster."""
    job = _job(given)
    with quiet_libraries(), Cluster(ExecutionOptions(), threads_by_default=True) as cluster:
        from ivsurv.tasks.cohort.patterns import with_columns_named
        from ivsurv.tasks.stages.execution import Execution
        from ivsurv.tasks.stages.fan_out import for_each_analysis

        data, execution = job.files.data, Execution(cluster.runner())
        if not isinstance(job.options, AnalysisSet):
            print(_described("", data, with_columns_named(data, job.options, execution.runner), execution))
            return
        outcomes = for_each_analysis(data, job.options, _described, execution)
    described = [each for each in outcomes.values() if isinstance(each, str)]
    print(*described, sep="\n\n")
    if refused := len(outcomes) - len(described):
        raise IncompleteSet(f"{refused:,} of the {len(outcomes):,} analyses would have no result.")


def _described(name: str, data: Any, options: Options, execution: "Execution") -> str:
    from ivsurv.tasks.cohort.describe.text import describe_text
    from ivsurv.tasks.looks import earlier_looks
    from ivsurv.tasks.stages.analysis import prepare
    from ivsurv.tasks.stages.planning import plan_analysis

    earlier_looks(options.previous, options)
    cohort = prepare(data, options, execution)
    planned = plan_analysis(cohort, options, execution.runner)
    warnings = [*(warning.text for warning in planned.warnings), *cohort.warnings]
    heading = f"The analysis {name!r}\n\n" if name else ""
    return heading + describe_text(cohort.with_entries(planned.doubts).description, warnings)


def serve(given: dict[str, Any]) -> None:
    analysis_file = given.get(SOURCE, "")
    if not _is_analysis_file(analysis_file):
        raise InputError(
            "Name an analysis file, as in `ivsurv serve analysis.toml`. Each run reads it afresh."
        )
    schedule = _job(given).schedule
    if schedule.cron is None:
        raise InputError('The option `cron` is required, such as "0 6 * * 1" for Mondays at 06:00.')

    from ivsurv.flows.server import check_users_server

    check_users_server()
    from ivsurv.flows import serving

    serving.serve(analysis_file, schedule.cron, schedule.timezone)


def _is_analysis_file(source: str) -> bool:
    return source.lower().endswith(".toml")


def _job(given: dict[str, Any]) -> Job:
    flags = dict(given)
    source = flags.pop(SOURCE, None)
    if source is None or _is_analysis_file(source):
        return read_job(source, flags)
    if "data" in flags:
        raise InputError("The cohort is named twice: `--data` is for overriding an analysis file.")
    return read_job(None, flags | {"data": source})
