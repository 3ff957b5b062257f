"""Turns the patterns in `instrument` and `covariates` into names, and reads the instruments' weights."""

import csv
import re
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import pandas as pd

from ivsurv.estimators.options.base import as_list

from ..errors import InputError
from ..options import Options
from ..options.cohort import weights_by_name
from ..redaction import redact
from ..runtime.runner import Runner
from .prepare import reading_options, request_for
from .read.columns import Header, normalised
from .read.source import first_header

# With many instruments a partition has fewer rows, so that it takes no more memory than usual.
_INSTRUMENT_CELLS_IN_A_PARTITION = 4_000_000


def with_columns_named(
    data: object, options: Options, runner: Runner, headers: dict[Hashable, Header] | None = None
) -> Options:
    """Return the options as a result records them: with every column named, and the weights as a table.

    `headers` keeps the data's header for the next call.
    """
    named = [options.instrument] if isinstance(options.instrument, str) else options.instrument
    changes: dict[str, Any] = {}
    if any("*" in name for name in (*named, *options.covariates)) or "," in named[0]:
        headers, key = {} if headers is None else headers, reading_options(options)
        header = headers[key] = headers.get(key) or first_header(data, request_for([options]), runner)
        if len(named) == 1 and not header.find(named[0]):
            named = as_list(named[0])
        changes["instrument"] = _matching(named, header, "instrument")
        changes["covariates"] = _matching(options.covariates, header, "covariates")
        if changes["instrument"] != list(named):
            changes["instrument_type"] = options.instrument_type or "number"
        named = changes["instrument"]
    if options.instrument_weights is not None:
        changes["instrument_weights"] = _weights(options.instrument_weights, named)
    if len(named) > 1:
        rows = max(_INSTRUMENT_CELLS_IN_A_PARTITION // len(named), 1)
        changes["partition_rows"] = min(options.partition_rows, rows)
    return options.with_changes(**changes) if changes else options


def _matching(names: Sequence[str], header: Header, option: str) -> list[str]:
    found: list[str] = []
    for name in names:
        if "*" not in name or header.find(name):
            found.append(name)
            continue
        pattern = re.compile(".*".join(map(re.escape, normalised(name).split("*"))))
        if not (matches := [column for column in header.names if pattern.fullmatch(normalised(column))]):
            raise InputError(f"The pattern `{name}` in `{option}` matches no column of {header.place}.")
        found += matches
    return list(dict.fromkeys(found))


def _weights(given: str | dict[str, float], instruments: Sequence[str]) -> dict[str, float]:
    """Return the weights in the order of the `instruments`, and under those names."""
    weights = _read_weights(given) if isinstance(given, str) else given
    names = list(weights)
    header, of_instruments = Header(names, "`instrument_weights`"), Header(instruments, "`instrument`")
    if problems := list(_unmatched(header, of_instruments)):
        raise InputError(*problems)
    if not any(weights.values()):
        raise InputError("Every weight in `instrument_weights` is 0.")
    return {name: weights[names[header.find(name)[0]]] for name in instruments}


def _unmatched(weighted: Header, instruments: Header) -> Iterator[str]:
    if absent := [name for name in weighted.names if not instruments.find(name)]:
        yield (
            f"`instrument_weights` has a weight for {_listed(absent)}, which `instrument` does not name or "
            "the data lack. Remove the weight, or add the column."
        )
    if unweighted := [name for name in instruments.names if len(weighted.find(name)) != 1]:
        yield f"`instrument_weights` needs exactly one weight for {_listed(unweighted)}."


def _listed(names: Sequence[str], most: int = 20) -> str:
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(f"`{name}`" for name in names[:most]) + more


def _read_weights(location: str) -> dict[str, float]:
    try:
        table = pd.read_csv(
            location, sep=None, engine="python", header=None, dtype=str, na_filter=False, encoding="utf-8-sig"
        )
        weights = weights_by_name(table.to_numpy().tolist())
    except (OSError, ValueError, csv.Error) as error:
        raise InputError(redact(f"Cannot read `instrument_weights` from {location}: {error}.")) from None
    # A weight has no thousands, so a comma in one is a decimal mark.
    numbers = pd.to_numeric(pd.Series(weights).str.replace(",", "."), errors="coerce")
    has_header = pd.isna(numbers.iloc[0])
    numbers = numbers.iloc[int(has_header) :]
    if unreadable := numbers.index[numbers.isna()].tolist():
        raise InputError(f"In `instrument_weights`, the weight of {_listed(unreadable)} is not a number.")
    return {name: float(weights[name].replace(",", ".")) for name in numbers.index}
