"""What a command analyses, where it puts the result and when it repeats, from flags and an analysis file."""

import os
import re
import tomllib
from codecs import BOM_UTF16_BE, BOM_UTF16_LE
from collections.abc import Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path
from typing import Annotated, Any
from zoneinfo import available_timezones

from pydantic import AfterValidator, BaseModel, Field

from ivsurv.estimators.options.base import OptionGroup

from ..errors import InputError
from .analyses import AnalysisSet, parse_set
from .execution import AS_LOCATION
from .model import Options, own_options, parse_group, parse_options, unknown_option

ANALYSES = "analyses"
_BACKSLASHES = (
    "Between double quotes a backslash starts an escape, such as \\t: write the path with forward slashes, "
    "or between single quotes."
)
_SLIPS = {
    r"\\": _BACKSLASHES,
    "[\u2018-\u201e\xab\xbb]": "That line has a word processor's curly quotes: use straight ones.",
    "[\xa0\u200b\u202f\u3000]": "That line has a no-break or invisible space: type an ordinary one.",
    r"=\s*(True|False|TRUE|FALSE)\b": "Write true and false in lower case.",
    r"=\s*(?!(?i:true|false)\b)[^\W\d]": "Put text between straight quotes.",
}


def _check_timezone(name: str) -> str:
    if name != "UTC" and name not in (known := available_timezones()):
        example = [*get_close_matches(name, known, 1), "Europe/London"][0]
        raise ValueError(f"{name!r} is not a time zone; write one such as {example}")
    return name


class FileOptions(OptionGroup):
    data: Annotated[str, AS_LOCATION] = Field(
        min_length=1, description="The cohort: a file, a folder, a glob or an fsspec URL."
    )
    out: Annotated[str, AS_LOCATION] = Field(
        "results",
        min_length=1,
        description="Folder or URL for the result. An earlier result there moves to `<out>.history`.",
    )


class ScheduleOptions(OptionGroup):
    cron: str | None = Field(
        None, description="When `ivsurv serve` repeats the analysis: `0 6 * * 1` is Mondays at 06:00."
    )
    timezone: Annotated[str, AfterValidator(_check_timezone)] = Field(
        "UTC", description="Time zone of `cron`, such as `Europe/London`."
    )


JOB_MODELS: tuple[type[BaseModel], ...] = (FileOptions, Options, ScheduleOptions)
_FIELDS = {name: field for model in JOB_MODELS for name, field in model.model_fields.items()}
_LOCATIONS = frozenset(name for name, field in _FIELDS.items() if AS_LOCATION in field.metadata)


@dataclass(frozen=True)
class Job:
    files: FileOptions
    options: Options | AnalysisSet
    schedule: ScheduleOptions


def read_job(analysis_file: str | None, overrides: Mapping[str, Any]) -> Job:
    """The job of an analysis file, of flags or of both. One InputError holds every problem."""
    given = {**(read_analysis_file(analysis_file) if analysis_file else {}), **overrides}
    analyses = given.pop(ANALYSES, None)
    # Choosing a kind of cluster with a flag sets aside the file's choice of the other kind.
    if "scheduler" in overrides:
        given = _without(given, {"workers", "worker_memory"} - overrides.keys())
    elif "workers" in overrides:
        given = _without(given, {"scheduler", "tls_ca_file", "tls_cert", "tls_key"} - overrides.keys())
    problems = [unknown_option(name, _FIELDS) for name in given if name not in _FIELDS]
    parts: list[Any] = []
    for model in JOB_MODELS:
        try:
            own = own_options(model, given)
            if model is not Options:
                parts.append(parse_group(model, own))
            elif analyses is None:
                parts.append(parse_options(own))
            else:
                parts.append(parse_set(own, analyses, own_options(Options, overrides)))
        except InputError as error:
            problems.extend(error.args)
        except RecursionError:
            problems.append("An option has lists or tables that are nested too deeply.")
    if problems:
        raise InputError(*problems)
    return Job(*parts)


def read_analysis_file(name: str) -> dict[str, Any]:
    path = Path(name).expanduser()
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read the analysis file {name}: {error.strerror}.") from None
    given = _parse_toml(content, name)
    for option in _LOCATIONS.intersection(given):
        if isinstance(given[option], str) and re.search(r"[\0-\x1f]", given[option]):
            raise InputError(
                f"In {name}, `{option}` holds a tab or another control character. {_BACKSLASHES}"
            )
    return anchor_locations({"out": FileOptions.model_fields["out"].default, **given}, path.absolute().parent)


def _parse_toml(content: bytes, name: str) -> dict[str, Any]:
    try:
        # Notepad and PowerShell write UTF-16.
        text = content.decode("utf-16" if content.startswith((BOM_UTF16_LE, BOM_UTF16_BE)) else "utf-8-sig")
    except UnicodeError:
        raise InputError(f"{name} is not valid TOML in UTF-8: save it with that encoding.") from None
    text = re.sub(r"\r\n?", "\n", text)
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{name} has lists or tables that are nested too deeply.") from None
    except ValueError as error:
        at = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(at[1]) - 1] if at else text.rstrip().rpartition("\n")[2]
        hints = [hint for slip, hint in _SLIPS.items() if re.search(slip, line)]
        raise InputError(" ".join([f"{name} is not valid TOML in UTF-8: {error}.", *hints])) from None


def anchor_locations(given: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """`given`, with its relative paths taken to start at `folder`."""
    paths = {
        name: os.fspath(folder / Path(value).expanduser())
        for name, value in given.items()
        if name in _LOCATIONS and isinstance(value, str) and value and "://" not in value
    }
    anchored = {**given, **paths}
    if isinstance(analyses := given.get(ANALYSES), Mapping):
        anchored[ANALYSES] = {
            name: anchor_locations(own, folder) if isinstance(own, Mapping) else own
            for name, own in analyses.items()
        }
    return anchored


def _without(given: dict[str, Any], names: set[str]) -> dict[str, Any]:
    return {name: value for name, value in given.items() if name not in names}
