"""One decision for each covariate, from all of its cells: a number, a category, or a refusal."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from ivsurv.estimators.settings import Variable

from ...errors import InputError
from ..read.source import Source
from ..values.cells import MISSING_LEVEL, SINGLE, Cells, CellValue, Floats, keys_of, show
from .profile import FEW_LEVELS, MAX_LEVELS, ColumnProfile
from .survey import Survey

MAX_SUBGROUPS = 50
_HOLDS_TEXT = "it holds text"
_MANY_LEVELS = 1_000
# Text that so few subjects have may be a stray note about one of them.
MOST_IN_A_RARE_LEVEL, _LONGEST_CODE = 2, 3
# Among numbers these mean missing; among words they may be levels, as in + and -.
_PLACEHOLDERS = {"-", "--", "---", "\u2013", "\u2014", "?"}
_DATE = re.compile(r"\d{1,4}[-/.]\d\d?[-/.]\d{2,4}|\d\d?[- ]?[a-z]{3}[- ]?\d{4}")
_MEASUREMENT = re.compile(r"\(?[^\w\s]{0,2} ?\d[\d.,:' ]*([^\d]{1,8}\d?)?")


@dataclass(frozen=True)
class Coding:
    covariate: Variable
    # A category's numbers and words, and the code of each: the numbers' first.
    numbers: pa.Array | None = None
    words: pa.Array | None = None
    codes: Floats = field(default_factory=lambda: np.zeros(0))
    # The codes in the order in which their levels are listed.
    order: NDArray[np.intp] = field(default_factory=lambda: np.zeros(0, np.intp))
    # Why it is a category, and the rows of codes that a shared label made one level.
    reason: str | None = None
    shared_labels: Mapping[str, int] = field(default_factory=dict)
    rare_rows: int = 0  # whose level is not named
    # A number's mean, about which sums of squares keep their precision.
    centre: float = 0.0

    def encode(self, cells: Cells) -> Floats:
        if self.numbers is None:
            return cells.numbers
        missing = float(len(self.covariate.levels) - 1)
        codes = np.append(self.codes, missing)
        encoded = np.full(len(cells.numbers), missing)
        if len(self.numbers):
            encoded = codes[_positions(pa.array(cells.numbers + 0.0), self.numbers)]
        if cells.words is not None:
            by_word = codes[len(self.numbers) :][_positions(cells.words, self.words)]
            encoded = np.where(cells.is_word, cells.by_word(by_word, missing), encoded)
        return encoded


def _positions(values: pa.Array, among: pa.Array) -> NDArray[np.int32]:
    return pc.index_in(values, among).fill_null(-1).to_numpy()


def decide_coding(name: str, role: str, source: Source, found: Survey, is_by: bool) -> Coding:
    """Raises InputError for a column that is neither clearly a number nor a usable category."""
    stored_as, column = source.columns[name], found.profile.columns[role]
    labels = source.layout.value_labels.get(stored_as, {})
    if stored_as in found.rules.categorical:
        reason = "the options or the file say so"
    elif column.number_counts and labels.keys() >= column.number_counts.by_value.keys():
        reason = "the file labels all its codes"
    else:
        reason, words = _HOLDS_TEXT, column.spelt_words
        if (
            column.word_counts is not None
            and _PLACEHOLDERS.issuperset(words)
            and (column.numbers or not words)
        ):
            is_indicator = bool(column.number_counts and column.number_counts.by_value.keys() <= {0, 1})
            return Coding(
                Variable(name, is_indicator=is_indicator), centre=column.total / max(column.numbers, 1)
            )
        _refuse_misspelt_numbers(name, column, source)
    _check_levels(name, column, is_by, reason != _HOLDS_TEXT)
    declared: Sequence[CellValue | None] = sorted(labels)
    if levels := found.profile.declared.get(stored_as):
        declared = keys_of(levels.values.to_pylist(), found.rules.conventions.decimal, column.verbatim)
    single = (stored_as, SINGLE) in found.profile.clues
    return replace(_category(name, column, labels, declared, single, is_by), reason=reason)


def _refuse_misspelt_numbers(name: str, column: ColumnProfile, source: Source) -> None:
    """As a category, a measurement would be adjusted for far less well, and nobody would know."""
    words = set(column.spelt_words)
    if words and all(map(_DATE.match, words)):
        raise InputError(
            f"The covariate `{name}` holds dates. Give a number, such as the year, or remove it from "
            "`covariates`."
        )
    if column.numbers > column.words.count or column.number_counts is None:
        raise InputError(
            f"The covariate `{name}` is mostly numbers, but has text in {source.point_to(column.words)}. "
            "Correct them, list what means missing in `missing_values`, or make it a category with "
            "`categorical`."
        )
    if sum(bool(_MEASUREMENT.fullmatch(word)) for word in words) > max(FEW_LEVELS, len(words) / 2):
        raise InputError(
            f"The covariate `{name}` has numbers with a unit or a symbol in {source.point_to(column.words)}. "
            "Leave only the number, or make it a category with `categorical`."
        )


def _check_levels(name: str, column: ColumnProfile, is_by: bool, declared: bool) -> None:
    keys, filled = column.counts, column.numbers + column.words.count
    count = f"over {MAX_LEVELS:,}" if keys is None else f"{len(keys):,}"
    if is_by and (keys is None or len(keys) + bool(column.missing) > MAX_SUBGROUPS):
        raise InputError(
            f"`by` allows at most {MAX_SUBGROUPS} subgroups, and `{name}` has {count} values: group them."
        )
    if keys is None or len(keys) > min(MAX_LEVELS, max(FEW_LEVELS, filled / 2)):
        is_sparse = column.missing > filled
        raise InputError(
            f"The covariate `{name}` looks like an identifier or free text: it has {count} different values "
            f"in {filled:,} rows, and a category may have one level for every two rows, up to "
            f"{MAX_LEVELS:,}. Remove it from `covariates`, or group its values; an id belongs in `id`."
            + (" If each value also stands for the blank rows below it, fill it down." if is_sparse else "")
        )
    if not declared and len(keys) > _MANY_LEVELS and sum(rows == 1 for rows in keys.values()) > len(keys) / 2:
        raise InputError(
            f"The covariate `{name}` looks like free text: most of its {count} different values occur only "
            "once. Remove it from `covariates`, group its values, or confirm it with `categorical`."
        )


def _category(
    name: str,
    column: ColumnProfile,
    labels: Mapping[float, str],
    declared: Sequence[CellValue | None],
    single: bool,
    is_by: bool,
) -> Coding:
    """Codes go by what the levels read as, so that every format gives the same cohort.

    The `declared` order of the values is that in which levels are listed, and subgroups reported.
    """
    counts = column.counts or {}
    labels = {code: label.strip() for code, label in labels.items() if code in counts and label.strip()}
    level_of: dict[CellValue, CellValue | None] = {key: key for key in counts}
    level_of.update(zip(labels, _label_keys(list(labels.values())), strict=True))
    names = column.spellings | {level_of[code]: label for code, label in labels.items()}
    levels = sorted(
        {key for key in level_of.values() if key is not None}, key=lambda key: (isinstance(key, str), key)
    )
    first = [level_of.get(key) for key in declared if key is not None]
    listed = [level for level in dict.fromkeys([*first, *levels]) if level is not None]
    in_order = listed if is_by else levels
    position: dict[CellValue | None, int] = {level: code for code, level in enumerate(in_order)}
    # A subgroup was asked for by name, so it keeps one that is too short to be a note.
    longest_named = _LONGEST_CODE if is_by else 0
    texts = {key for key in counts if isinstance(key, str) and len(key) > longest_named} - set(declared)
    rare = [key for key in in_order if key in texts and counts[key] <= MOST_IN_A_RARE_LEVEL]
    names |= {level: f"(rare value {number})" for number, level in enumerate(rare, 1)}
    shown = [names.get(level) or show(level, single) for level in in_order]
    if column.missing or None in level_of.values():
        shown.append(MISSING_LEVEL)
    codes_of_label = Counter(labels.values())
    return Coding(
        Variable(name, tuple(shown)),
        pa.array([key for key in level_of if not isinstance(key, str)], pa.float64()),
        pa.array([key for key in level_of if isinstance(key, str)], pa.large_string()),
        np.array([position.get(level, len(levels)) for level in level_of.values()], float),
        np.array([*map(position.__getitem__, listed), *range(len(levels), len(shown))], np.intp),
        rare_rows=sum(counts[level] for level in rare),
        shared_labels={
            f"{show(code)} ({label})": counts[code]
            for code, label in labels.items()
            if codes_of_label[label] > 1
        },
    )


def _label_keys(labels: list[str]) -> list[CellValue | None]:
    """As text would be read, unless that merges two labels or takes one for missing."""
    keys = keys_of(labels)
    return keys if None not in keys and len(set(keys)) == len(set(labels)) else keys_of(labels, verbatim=True)
