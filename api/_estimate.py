"""`ivsurv.estimate` and `ivsurv.estimate_many`: the stages of the flow, with no Prefect."""

import inspect
import textwrap
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

from ivsurv.tasks.options import Options, parse_options
from ivsurv.tasks.options.analyses import parse_set

if TYPE_CHECKING:
    from ivsurv.tasks.result import Result
    from ivsurv.tasks.results import Results


def estimate(
    data: Any,
    *,
    time: str | None = None,
    event: str | None = None,
    instrument: str | Iterable[str] | None = None,
    treatment: str | None = None,
    covariates: Iterable[str] | None = None,
    times: Iterable[float] | float | str | None = None,
    **options: Any,
) -> "Result":
    """Estimate the effect of a treatment on survival among compliers.

        result = ivsurv.estimate(cohort, time="days", event="died", instrument="arm",
                                 treatment="screened", covariates=["age", "sex"], times=[1825, 3650])
        print(result.summary())

    The work runs in the calling process unless `workers` or `scheduler` is given. Either way a
    script needs no `__main__` guard.

    Returns:
        A `Result`, with `table`, `diagnostics`, `summary()`, `plot()` and `save(folder)`.

    Raises:
        InputError: The data or the options cannot be analysed. The message lists the problems found.

    Args:
        data: One row for each subject: a pandas or Dask frame, or a file, folder, glob or URL.
    """
    columns = {"time": time, "event": event, "instrument": instrument, "treatment": treatment}
    named = {**columns, "covariates": covariates, "times": times}
    parsed = parse_options({name: value for name, value in named.items() if value is not None} | options)

    # Only now, so that a mistake in the options is reported at once.
    from ivsurv.tasks.cluster.connect import Cluster
    from ivsurv.tasks.store.checkpoints import checkpoints_for

    checkpoints = checkpoints_for(parsed, None)
    with Cluster(parsed, threads_by_default=True) as cluster:
        from ivsurv.tasks.stages.analysis import analyse
        from ivsurv.tasks.stages.execution import Execution
        from ivsurv.tasks.store.scores import check_scores_folder

        check_scores_folder(parsed.scores)
        return analyse(data, parsed, Execution(cluster.runner(data), checkpoints))


def estimate_many(data: Any, analyses: Mapping[str, Mapping[str, Any]], **options: Any) -> "Results":
    """Run several analyses of one cohort. Each gives what `estimate` would, and the data are read once.

        results = ivsurv.estimate_many(cohort, {"crude": {}, "adjusted": {"covariates": ["age", "sex"]}},
                                       time="days", event="died", instrument="arm", treatment="screened")
        print(results.summary())

    An analysis that is refused, or that fails, does not stop the others. Its reason is printed, and is
    kept in `failures`.

    Args:
        data: As for `estimate`.
        analyses: For the name of each analysis, the options that replace the shared ones. None restores an
            option's default.
        options: Those of `estimate`, which all the analyses share.

    Returns:
        A `Results`, which maps each name to its `Result`, and has `effects`, `table`, `summary()`, `plot()`
        and `save(folder)`.

    Raises:
        InputError: An option is unknown, or every analysis is refused.
    """
    parsed = parse_set({name: value for name, value in options.items() if value is not None}, analyses, {})

    from ivsurv.tasks.cluster.connect import Cluster
    from ivsurv.tasks.store.checkpoints import checkpoints_for

    checkpoints = checkpoints_for(parsed.execution, None)
    with Cluster(parsed.execution, threads_by_default=True) as cluster:
        from ivsurv.tasks.stages.execution import Execution
        from ivsurv.tasks.stages.sets import analyse_set

        return analyse_set(data, parsed, None, Execution(cluster.runner(data), checkpoints))


def _show_every_option() -> None:
    """Let `help()` and a notebook's completion list the options, from their one definition."""
    signature = inspect.signature(estimate)
    parameters = [signature.parameters["data"]]
    entries = []
    for name, field in Options.model_fields.items():
        default = inspect.Parameter.empty if field.is_required() else field.default
        parameters.append(inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default))
        entry = f"{name}: {field.description}"
        entries.append(textwrap.fill(entry, 100, initial_indent=" " * 4, subsequent_indent=" " * 8))
    estimate.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    estimate.__doc__ = "\n".join([inspect.getdoc(estimate) or "", *entries])


_show_every_option()
