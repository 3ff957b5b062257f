"""One decision for each covariate, from all of its cells: a number, a category, or a refusal."""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ivsurv.tasks.cohort.cells import Cells, Floats, Key, keys_of, show
from ivsurv.tasks.cohort.formats.layout import fold
from ivsurv.tasks.cohort.prepared import Covariate
from ivsurv.tasks.cohort.profile import MAX_LEVELS, ColumnProfile
from ivsurv.tasks.cohort.source import Source
from ivsurv.tasks.errors import InputError
from ivsurv.tasks.options import Options

MAX_SUBGROUPS = 50
MISSING_LEVEL = "(missing)"
# Among numbers these mean missing; among words they may be levels, as in + and -.
_PLACEHOLDERS = {"-", "--", "---", "\u2013", "\u2014", "?"}
_DATE = re.compile(r"\d{1,4}[-/.]\d\d?[-/.]\d{2,4}|\d\d?[- ]?[a-z]{3}[- ]?\d{4}")
# Fewer levels than this are never taken for identifiers or measurements.
_FEW_LEVELS = 20


@dataclass(frozen=True)
class Coding:
    covariate: Covariate
    # A category's code for each value.
    codes: Mapping[Key, int] = field(default_factory=dict)
    # A number's mean, about which sums of squares keep their precision.
    centre: float = 0.0

    def encode(self, cells: Cells) -> Floats:
        if self.covariate.levels is None:
            return cells.numbers
        missing = float(len(self.covariate.levels) - 1)
        words = [] if cells.words is None else cells.words.to_pylist()
        codes = cells.by_word(np.array([self.codes.get(word, missing) for word in words], float), missing)
        if numbers := {key: code for key, code in self.codes.items() if not isinstance(key, str)}:
            position = pd.Index(list(numbers)).get_indexer(cells.numbers)
            codes = np.where(position >= 0, np.array(list(numbers.values()))[position], codes)
        return codes


def decide_coding(name: str, column: ColumnProfile, source: Source, options: Options) -> Coding:
    """Raises InputError for a column that is neither clearly a number nor a usable category."""
    header_name = source.columns[name]
    labels = source.layout.value_labels.get(header_name, {})
    declared = (
        name == options.by
        or fold(name) in map(fold, options.categorical)
        or header_name in source.layout.categorical
        or (bool(column.number_counts) and all(code in labels for code in column.number_counts or ()))
    )
    words = column.distinct_words
    if (
        not declared
        and words is not None
        and _PLACEHOLDERS.issuperset(words)
        and (column.numbers or not words)
    ):
        return Coding(Covariate(name), centre=column.total / max(column.numbers, 1))
    many_numbers = column.number_counts is None or len(column.number_counts) > _FEW_LEVELS
    if not declared and (column.numbers > column.words.count or many_numbers):
        raise InputError(
            f"The covariate `{name}` is mostly numbers, but has text in {source.point_to(column.words)}. Correct "
            "them, list what means missing in `missing_values`, or make it a category with `categorical`."
        )
    _check_levels(name, column, declared, options)
    return _category(name, column, labels)


def _check_levels(name: str, column: ColumnProfile, declared: bool, options: Options) -> None:
    keys, filled = column.keys, column.numbers + column.words.count
    count = f"over {MAX_LEVELS:,}" if keys is None else f"{len(keys):,}"
    if name == options.by and (keys is None or len(keys) + bool(column.missing) > MAX_SUBGROUPS):
        raise InputError(
            f"`by` allows at most {MAX_SUBGROUPS} subgroups, and `{name}` has {count} values: group them first."
        )
    if not declared and (words := column.distinct_words) and all(map(_DATE.match, words)):
        raise InputError(
            f"The covariate `{name}` holds dates. Give a number, such as the year, or remove it from `covariates`."
        )
    if keys is None or len(keys) > MAX_LEVELS or len(keys) > max(_FEW_LEVELS, filled / 2):
        raise InputError(
            f"The covariate `{name}` looks like an identifier or free text: it has {count} different values in "
            f"{filled:,} rows, and a category may have at most {MAX_LEVELS:,} levels. Remove it from `covariates`, "
            "or group its values; a subject's identifier belongs in `id`, and a centre's in `cluster`."
        )


def _category(name: str, column: ColumnProfile, labels: Mapping[float, str]) -> Coding:
    """Levels are sorted by what they read as, so that a labelled code and its label give the same cohort."""
    level_of: dict[Key, Key | None] = {key: key for key in column.keys or ()}
    spellings: dict[Key | None, Counter[str]] = {}
    for (word, spelling), count in (column.word_counts or Counter()).items():
        spellings.setdefault(word, Counter())[spelling] += count
    for (code, label), key in zip(labels.items(), keys_of(list(labels.values())), strict=True):
        if code in level_of:
            level_of[code] = key
            spellings.setdefault(key, Counter())[label.strip()] += 1
    levels = sorted(
        {key for key in level_of.values() if key is not None}, key=lambda key: (isinstance(key, str), key)
    )
    names = [
        max(sorted(spellings[key]), key=spellings[key].__getitem__) if key in spellings else show(key)
        for key in levels
    ]
    if column.missing or None in level_of.values():
        names.append(MISSING_LEVEL)
    position = {level: code for code, level in enumerate(levels)}
    codes = {key: position[level] for key, level in level_of.items() if level is not None}
    return Coding(Covariate(name, tuple(names)), codes)
