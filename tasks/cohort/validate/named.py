"""The values that options name, and the cells that each stands for."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import pandas as pd

from ..values.cells import EXACT_BELOW, CellValue, keys_of, read_cells
from ..values.dates import DAY_FIRST, MONTH_FIRST, read_dates

YES: tuple[CellValue, ...] = (1.0, "true", "yes", "y")
NO: tuple[CellValue, ...] = (0.0, "false", "no", "n")
# These mean true and false only in a column with no numbers. Among numbers they are SAS's missing values.
T, F = "t", "f"
_SYNONYMS: dict[CellValue, tuple[CellValue, ...]] = {
    "true": (*YES, T),
    "false": (*NO, F),
    1.0: (1.0, "true"),
    0.0: (0.0, "false"),
}
# Naming one spelling of a binary role's yes or no names them all.
_ANSWERS: dict[CellValue, tuple[CellValue, ...]] = {
    word: words for words in (("yes", "y", "true"), ("no", "n", "false")) for word in words[:2]
}


@dataclass(frozen=True)
class Conventions:
    """How the input is written. The options say so, or else the first reading shows it."""

    decimal: str = "."
    date_format: str | None = None
    date_order: str = DAY_FIRST
    # The columns whose text is taken as written.
    verbatim: frozenset[str] = frozenset()
    # The columns of dates with no time of day, if others have one or if only some have a time zone.
    whole_days: frozenset[str] = frozenset()
    mixes_zones: bool = False


@dataclass(frozen=True)
class NamedValue:
    option: str
    column: str
    given: str
    # The cells that equal it. There are none if it means missing.
    keys: tuple[CellValue, ...]
    # What it is as a number, and as a date in days since 1970.
    number: float | None
    day: float | None


def name_values(
    option: str, column: str, given: Sequence[object], labels: Mapping[float, str], conventions: Conventions
) -> list[NamedValue]:
    if not (texts := list(map(str, given))):
        return []
    verbatim = column in conventions.verbatim
    own = keys_of(texts, conventions.decimal, verbatim)
    # Options write numbers with a point, whatever the file does. Users also copy them from the file.
    with_points = own if conventions.decimal == "." and not verbatim else keys_of(texts)
    with_commas = keys_of(texts, ",") if any("," in text for text in texts) else with_points
    synonyms = _SYNONYMS | _ANSWERS if option.endswith("_value") else _SYNONYMS
    by_label = _codes_by_label(labels)
    named = []
    for text, key, point, comma, day in zip(
        texts, own, with_points, with_commas, _days(texts, conventions), strict=True
    ):
        readings = (comma, point) if "," in text and conventions.decimal == "," else (point, comma)
        number = next((each for each in readings if isinstance(each, float)), None)
        keys = () if key is None else (key,) if verbatim else synonyms.get(key, (key,))
        # A label stands for its code, unless it is itself one of the codes.
        exact = by_label.get((text.strip(),), []) if number not in labels else []
        if number is not None:
            digits = [text.strip().lower()] if abs(number) >= EXACT_BELOW else []
            keys = (number, *exact, *digits, *(each for each in keys if isinstance(each, str)))
        else:
            keys = tuple(exact or (code for each in keys for code in by_label.get(each, ()))) or keys
        named.append(NamedValue(option, column, text, keys, number, None if number is not None else day))
    return named


def _codes_by_label(labels: Mapping[float, str]) -> dict[CellValue | tuple[str] | None, list[float]]:
    """By a label's key, and by its exact spelling in a tuple."""
    codes: dict[CellValue | tuple[str] | None, list[float]] = {}
    for (code, label), key in zip(labels.items(), keys_of(list(labels.values())), strict=True):
        for name in (key, (label.strip(),)):
            codes.setdefault(name, []).append(code)
    return codes


def _days(texts: list[str], conventions: Conventions) -> list[float | None]:
    """None also where the order of day and month would be a guess."""
    if not any(len(text) > 5 and any(map(str.isdigit, text)) for text in texts):
        return [None] * len(texts)
    cells = read_cells(pd.Series(texts))
    readings = [read_dates(cells, conventions.date_format, order)[0] for order in (DAY_FIRST, MONTH_FIRST)]
    days = [{day for day in both if not math.isnan(day)} for both in zip(*readings, strict=True)]
    return [float(each.pop()) if len(each) == 1 else None for each in days]
