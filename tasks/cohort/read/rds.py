"""R's own files: a data frame in an .rds, or among the objects of an .RData."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ...errors import InputError
from ...warning_filters import ignoring_warnings
from .files import File
from .layout import Layout, numbered
from .ledger import entry
from .request import Request
from .rows import RawRows, gather
from .timestamps import as_durations, as_moments

_SECONDS_IN = {"secs": 1, "mins": 60, "hours": 3_600, "days": 86_400, "weeks": 604_800}


@dataclass(frozen=True)
class _Object:
    """An R value with its attributes, which hold its class, labels and levels."""

    value: Any
    attributes: Mapping[str, Any]
    # For text, this converts one of the values. That is slow, so it is done only for the columns needed.
    convert: Callable[[Any], Any] | None = None

    @property
    def converted(self) -> Any:
        if self.convert is None:
            return self.value
        with ignoring_warnings(module="rdata"):
            return np.array(list(map(self.convert, self.value)), object)

    def is_a(self, kind: str) -> bool:
        return kind in self.attributes.get("class", ())

    def text(self, attribute: str) -> str:
        return " ".join(map(str, self.attributes.get(attribute, ())))


def inspect(file: File, request: Request) -> Layout:
    frames = _frames(file)
    name, skipped = request.choose_table({name: [list(frame)] for name, frame in frames.items()}, file.name)
    columns = frames[name]
    return Layout(
        list(columns),
        [partial(_read, file, name)],
        categorical=frozenset(name for name, column in columns.items() if column.is_a("factor")),
        labels={name: column.text("label") for name, column in columns.items()},
        value_labels={
            name: numbered(dict(zip(codes.converted.tolist(), codes.attributes["names"], strict=True)))
            for name, column in columns.items()
            if isinstance(codes := column.attributes.get("labels"), _Object)
        },
        entries=(entry("format", detail="R data"), *skipped),
    )


def _read(file: File, name: str, positions: Mapping[str, int]) -> Iterator[RawRows]:
    columns = list(_frames(file)[name].values())
    rows = min(len(column.value) for column in columns if isinstance(column.value, np.ndarray))

    def read(wanted: list[int]) -> list[pd.Series]:
        return [_as_series(columns[position], rows) for position in wanted]

    yield gather(read, positions, len(columns))


def _frames(file: File) -> dict[str, dict[str, _Object]]:
    try:
        import rdata

        from .rdata_internals import parse
    except ImportError:
        raise InputError(
            f"{file.name} is an R file, which needs an extra: pip install 'ivsurv[r]'."
        ) from None
    # Its warnings are about classes, or quote a cell.
    with file.open() as stream, ignoring_warnings(module="rdata"):
        top = parse(stream.read())
        convert = rdata.conversion.SimpleConverter({}, default_encoding=top.extra.encoding or "utf-8").convert
        found = _named(top.object, convert) if top.object.info.type.name == "LIST" else {"": top.object}
        objects = {name: _object(each, convert) for name, each in found.items() if _is_frame(each, convert)}
    frames = {
        name: dict(zip(map(str, each.attributes["names"]), each.value, strict=True))
        for name, each in objects.items()
        if len(set(each.attributes["names"])) == len(each.value)
    }
    if not frames:
        raise InputError(f"{file.name} holds no data frame whose columns have different names.")
    return frames


def _named(pairs: Any, convert: Callable[[Any], Any]) -> dict[str, Any]:
    """The members of a pair list, not yet converted."""
    members = {}
    while pairs is not None and pairs.info.type.name == "LIST":
        members[str(convert(pairs.tag))], pairs = pairs.value
    return members


def _is_frame(parsed: Any, convert: Callable[[Any], Any]) -> bool:
    classes = _named(parsed.attributes, convert).get("class")
    return parsed.info.type.name == "VEC" and classes is not None and "data.frame" in convert(classes)


def _object(parsed: Any, convert: Callable[[Any], Any]) -> _Object:
    """rdata's own conversion would drop labels, and turn dates into plain numbers."""
    attributes: dict[str, Any] = {
        name: _object(each, convert) if name == "labels" else convert(each)
        for name, each in _named(parsed.attributes, convert).items()
        if name
        in ("class", "names", "levels", "label", "labels", "units", "tzone", "na_values", "na_range", "dim")
    }
    kind = parsed.info.type.name
    if kind == "VEC" and "data.frame" in attributes.get("class", ()):
        return _Object([_object(each, convert) for each in parsed.value], attributes)
    # A matrix with one column, such as `scale` leaves, is as good as a vector.
    if kind not in ("STR", "LGL", "INT", "REAL") or np.prod(attributes.get("dim", [0])[1:]) != 1:
        return _Object(None, attributes)
    if kind == "STR":
        return _Object(np.fromiter(parsed.value, object, len(parsed.value)), attributes, convert)
    return _Object(parsed.value, attributes)


def _as_series(column: _Object, rows: int) -> pd.Series:
    values, attributes = column.converted, column.attributes
    if not isinstance(values, np.ndarray):
        # Text, so that such a column is refused if it is used, and harmless if it is not.
        return pd.Series([f"nested value {row}" for row in range(rows)])
    if values.dtype == object:
        return pd.Series(values)
    if column.is_a("integer64"):
        integers = np.asarray(values, np.float64).view(np.int64)
        return pd.Series(pd.arrays.IntegerArray(integers, integers == np.iinfo(np.int64).min))
    stored: np.ndarray = np.ma.filled(np.ma.asarray(values, float), np.nan)
    # R's NA is a signalling NaN, on which arithmetic would warn.
    numbers = pd.Series(np.where(np.isnan(stored), np.nan, stored))
    if column.is_a("factor"):
        levels = pd.Series(attributes["levels"], range(1, len(attributes["levels"]) + 1), object)
        return pd.Series(pd.Categorical(numbers.map(levels), levels.dropna().unique()))
    if column.is_a("Date"):
        return as_moments(numbers, "D")
    if column.is_a("POSIXct"):
        return as_moments(numbers, "s", zone=column.text("tzone") or "UTC")
    if column.is_a("difftime"):
        return as_durations(numbers * _SECONDS_IN[column.text("units")])
    # SPSS's declared missing values, as haven keeps them.
    lowest, highest = attributes.get("na_range", (np.inf, -np.inf))
    return numbers.mask(numbers.isin(attributes.get("na_values", ())) | numbers.between(lowest, highest))
