"""Several named analyses of one cohort, each of which replaces some of the shared options."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from ..errors import InputError
from .execution import ExecutionOptions
from .model import Options, parse_group, parse_options, unknown_option

MOST_ANALYSES = 5_000


@dataclass(frozen=True)
class AnalysisSet:
    # An analysis whose options are refused does not stop the others.
    analyses: Mapping[str, Options | InputError]
    execution: ExecutionOptions
    shared: Mapping[str, Any]  # the options as they were given for all the analyses


def parse_set(shared: Mapping[str, Any], analyses: Any, overrides: Mapping[str, Any]) -> AnalysisSet:
    """An analysis's own options replace the `shared` ones, and the `overrides` replace both."""
    if not (isinstance(analyses, Mapping) and analyses):
        raise InputError(
            "`analyses` must hold a name and a table of options for each analysis, such as "
            "`[analyses.stroke]`."
        )
    if len(analyses) > MOST_ANALYSES:
        raise InputError(
            f"There are {len(analyses):,} analyses, and the limit is {MOST_ANALYSES:,}. Run them in several "
            "sets."
        )
    unknown = [
        unknown_option(name, Options.model_fields) for name in shared if name not in Options.model_fields
    ]
    if problems := [*unknown, *_problems(analyses)]:
        raise InputError(*problems)
    execution = parse_group(ExecutionOptions, {**shared, **overrides})
    parsed: dict[str, Options | InputError] = {}
    for name, own in analyses.items():
        try:
            parsed[name] = parse_options(_merged(shared, own) | dict(overrides))
        except InputError as error:
            parsed[name] = error
    return AnalysisSet(parsed, execution, {**shared, **overrides})


def _problems(analyses: Mapping[Any, Any]) -> Iterator[str]:
    spellings = Counter(str(name).casefold() for name in analyses)
    for name, own in analyses.items():
        if not (isinstance(name, str) and name.strip()):
            yield f"The name of an analysis must be text that is not blank, which {name!r} is not."
        elif spellings[name.casefold()] > 1:
            yield f"The analysis `{name}` differs from another only in letter case. Rename one of them."
        elif not isinstance(own, Mapping):
            yield f"The analysis `{name}` must be a table of options."
        else:
            for option in own:
                if option in ("data", "out", "cron", "timezone", *ExecutionOptions.model_fields):
                    yield f"In the analysis `{name}`: `{option}` holds for all the analyses, so give it once."
                elif option not in Options.model_fields:
                    yield f"In the analysis `{name}`: {unknown_option(str(option), Options.model_fields)}"


def _merged(shared: Mapping[str, Any], own: Mapping[str, Any]) -> dict[str, Any]:
    """TOML has no None, so empty text also restores a default. Only for `id` does it mean something else."""
    merged = {**shared, **own}
    if isinstance(shared.get("labels"), Mapping) and isinstance(own.get("labels"), Mapping):
        merged["labels"] = {**shared["labels"], **own["labels"]}
    for name, value in own.items():
        if value is None or (isinstance(value, str) and not value and name != "id"):
            del merged[name]
    return merged
