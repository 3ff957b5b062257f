"""A partition's cells, and which of its rows are selected."""

import operator
from collections.abc import Collection, Sequence
from datetime import timedelta
from functools import reduce

import numpy as np

from ...options.roles import DATES
from ...options.row_filter import Combination, Comparison, Condition
from ..read.rows import FlaggedRows, RawRows
from ..values.cells import Cells, Floats, Mask, read_cells, with_long_codes
from ..values.dates import ZONED, Dates, has_zone, read_dates
from ..values.hashing import Hashes, hash_identifiers
from .named import NamedValue
from .profile import Profile
from .rules import BOUND, Rules

MAX_COUNT = 10**9
ZERO_COUNT = "a count of 0"
_ORDERINGS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


class Selection:
    """A partition as cells, with the rows that are still `kept` and a profile of what has been met."""

    def __init__(self, raw: RawRows, rules: Rules) -> None:
        self.raw, self.rules, self.row_numbers = raw, rules, raw.numbers
        self.profile = Profile(
            entries=[each for each in raw.entries if each["column"] not in rules.possible_ids]
        )
        self.kept = np.ones(len(self.raw), bool)
        self._days: dict[tuple[str, bool], tuple[Floats, set[str]]] = {}
        self._hashes: dict[str, Hashes] = {}
        # The cells that `missing_values` names, by column.
        self.marked: dict[str, Mask] = {}
        self.columns = {name: self._read(name) for name in self.raw.columns if name not in rules.possible_ids}
        self._blank_markers()
        self.exclude("empty row", self.raw.empty)
        if "count" in rules.columns:
            self.exclude(ZERO_COUNT, self.columns[rules.columns["count"]].numbers == 0)
        if rules.condition:
            self.exclude("not selected by `where`", ~self._judge(rules.condition)[0])

    def flag(self, subject: str, trait: str, mask: Mask) -> None:
        if rows := FlaggedRows.where(mask & self.kept, self.row_numbers):
            self.profile.flagged[subject, trait] = rows

    def exclude(self, reason: str, mask: Mask) -> None:
        if rows := int(np.count_nonzero(mask & self.kept)):
            self.profile.excluded[reason] += rows
            self.kept &= ~mask

    def hashes(self, name: str) -> Hashes:
        if name not in self._hashes:
            self._hashes[name] = hash_identifiers(self.raw.columns[name], self.columns[name])
        return self._hashes[name]

    def days(self, name: str, local: bool = False, showing: bool = True) -> Floats:
        """If `showing`, the column is known to hold dates, and is evidence of how they are written."""
        if (name, local) not in self._days:
            conventions = self.rules.conventions
            self._days[name, local] = read_dates(
                self.columns[name], conventions.date_format, conventions.date_order, local
            )
        days, clues = self._days[name, local]
        self.profile.clues |= {(name, clue) for clue in clues if showing}
        return np.where(self.columns[name].is_missing, np.nan, days)

    def dates(self, name: str) -> Dates:
        conventions, days = self.rules.conventions, self.days(name)
        local = self.days(name, local=True) if (name, ZONED) in self.profile.clues else days
        return Dates(local if conventions.mixes_zones else days, local, name not in conventions.whole_days)

    def could_be_selected(self, unknown: Collection[str]) -> Mask:
        """Flag the rows that `where` does not rule out without looking at some columns."""
        assert self.rules.condition
        return ~self._judge(self.rules.condition, unknown)[1] & ~self.raw.empty

    def matches(self, name: str, values: Sequence[NamedValue]) -> Mask:
        found = self.columns[name].matches([key for value in values for key in value.keys])
        for value in values:
            if value.day is not None:
                found |= self._days_like(value) == value.day
        return found

    def copies(self) -> Floats:
        """How many rows each is when written out. One whose count is unusable stays, to be refused."""
        counts = self.columns[self.rules.columns["count"]].numbers
        return np.where(is_a_count(counts), counts, 1)

    def _read(self, name: str) -> Cells:
        conventions, unit = self.rules.conventions, timedelta(self.rules.days_in_unit or 1)
        cells = read_cells(self.raw.columns[name], conventions.decimal, unit, name in conventions.verbatim)
        self.profile.clues |= {(name, clue) for clue in cells.clues}
        return with_long_codes(cells, self.raw.columns[name]) if name in self.rules.codes else cells

    def _markers(self, name: str) -> list[NamedValue]:
        return self.rules.values("missing_values", name)

    def _blank_markers(self) -> None:
        for position, value in enumerate(self.rules.named):
            if value.option == "missing_values":
                found = self.matches(value.column, [value])
                self.marked[value.column] = self.marked.get(value.column, False) | found
                self.profile.named_rows[position] = int(found.sum())
        self.columns |= {name: self.columns[name].blank(rows) for name, rows in self.marked.items()}

    def _days_like(self, value: NamedValue) -> Floats:
        return self.days(value.column, not has_zone(value.given), showing=value.option != "missing_values")

    def _judge(self, condition: Condition, unknown: Collection[str] = ()) -> tuple[Mask, Mask]:
        """The rows where a condition is true, and where it is false. With a missing value it is neither."""
        if isinstance(condition, Combination):
            true, false = zip(*(self._judge(part, unknown) for part in condition.parts), strict=True)
            if condition.operator == "not":
                return false[0], true[0]
            if condition.operator == "and":
                return reduce(operator.and_, true), reduce(operator.or_, false)
            return reduce(operator.or_, true), reduce(operator.and_, false)
        cells = self.columns[condition.column]
        if condition.column in unknown or condition.other in unknown:
            return np.zeros(len(self.raw), bool), np.zeros(len(self.raw), bool)
        if condition.operator == "missing":
            return cells.is_missing, ~cells.is_missing
        if condition.other is not None:
            holds = _ORDERINGS[condition.operator](self._difference(condition.column, condition.other), 0)
            return holds, ~holds & ~cells.is_missing & ~self.columns[condition.other].is_missing
        holds = self._compare(cells, condition)
        return holds, ~holds & ~cells.is_missing

    def _difference(self, *names: str) -> Floats:
        """Return one column less another in days, but as numbers in the rows where both hold numbers."""
        numbers = [self.columns[name].numbers for name in names]
        are_numbers = ~np.isnan(numbers).any(axis=0) & self.rules.columns_of(*DATES).isdisjoint(names)
        are_given = ~np.any([self.columns[name].is_missing for name in names], axis=0)
        with np.errstate(invalid="ignore"):
            difference: Floats = np.where(numbers[0] == numbers[1], 0, numbers[0] - numbers[1])
        if (are_numbers | ~are_given).all():
            return difference
        later, earlier = map(self.dates, names)
        for name, dates in zip(names, (later, earlier), strict=True):
            self.flag(name, "not comparable", np.isnan(dates.days) & are_given & ~are_numbers)
        return np.where(are_numbers, difference, later.days_since(earlier))

    def _compare(self, cells: Cells, comparison: Comparison) -> Mask:
        name, is_equality, given = comparison.column, comparison.operator == "in", set(comparison.values)
        named = [
            each for each in self.rules.values("where" if is_equality else BOUND, name) if each.given in given
        ]
        if is_equality:
            return self.matches(name, named)
        if named[0].number is not None:
            values, bound = cells.numbers, cells.as_stored(named[0].number)
        elif named[0].day is not None:
            values, bound = self._days_like(named[0]), named[0].day
        else:
            values, bound = np.full(len(cells.numbers), np.nan), 0.0
        self.flag(name, "not comparable", np.isnan(values) & ~cells.is_missing)
        return _ORDERINGS[comparison.operator](values, bound)


def one_row_for_each(raw: RawRows, rules: Rules, subjects: slice) -> RawRows:
    """Write out some of the `subjects` that the rows of a partition stand for, by their `count`."""
    ends = Selection(raw, rules).copies().cumsum()
    return raw.take(np.searchsorted(ends, np.arange(subjects.start, subjects.stop), "right"))


def is_a_count(numbers: Floats) -> Mask:
    return (numbers >= 0) & (numbers <= MAX_COUNT) & (numbers == np.floor(numbers))
