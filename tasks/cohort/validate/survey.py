"""Screening every partition, and settling the conventions that only the whole input shows."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from dask.delayed import Delayed

from ...errors import InputError
from ...runtime.graph import defer, tree_reduce
from ...runtime.runner import Runner, keep
from ..read.ledger import Entry, entry
from ..read.rows import cuts
from ..read.source import Source
from ..values.cells import SINGLE, CellValue, as_stored
from ..values.dates import DAY_FIRST, EITHER_FIRST, MONTH_FIRST, TIMED, UNZONED, YEAR_FIRST, ZONED
from ..values.numerals import MAYBE_COMMA, MAYBE_POINT
from .named import Conventions, NamedValue
from .profile import Profile, merge_profiles
from .repeats import Distinct, Occurrences, count_distinct
from .rules import BOUND, Rules
from .screen import Examined, examine
from .select import MAX_COUNT, ZERO_COUNT, one_row_for_each
from .spellings import Respelling, respelling


@dataclass(frozen=True)
class Survey:
    rules: Rules
    # For each partition, the task that gives its Screened rows.
    screened: list[Delayed]
    profile: Profile
    # For each of `Rules.searched_for_repeats`.
    repeats: dict[tuple[str, ...], Distinct]
    problems: tuple[str, ...] = ()
    # What `count` did to the rows.
    counted: tuple[Entry, ...] = ()

    def named_rows(self, *options: str) -> list[tuple[NamedValue, int]]:
        """The values that some options name, and the rows that have each."""
        named = enumerate(self.rules.named)
        return [(value, self.profile.named_rows[at]) for at, value in named if value.option in options]

    def as_stored(self, column: str, key: CellValue) -> CellValue:
        return key if isinstance(key, str) else as_stored(key, (column, SINGLE) in self.profile.clues)

    def unnamed_values(self, role: str) -> dict[CellValue, int]:
        """Return the rows of each value of a binary role that counts as no."""
        keys = (*self.rules.yes_keys(role), *(self.rules.keys("competing_value") if role == "event" else ()))
        named = {self.as_stored(self.rules.columns[role], key) for key in keys}
        return {
            key: rows for key, rows in (self.profile.columns[role].counts or {}).items() if key not in named
        }

    def labels(self, categories: set[str]) -> set[str]:
        """Return the columns whose values are labels, given the covariates that are `categories`."""
        named = {value.column for value in self.rules.named if value.option not in (BOUND, "missing_values")}
        return categories | self.rules.groupings | named

    def respelling(self, name: str, categories: set[str]) -> Respelling | None:
        """Return what reading did to a column's text, or None if it has too many values to say."""
        rules, written = self.rules, self.profile.written[name]
        are_identifiers = name in rules.groupings - categories - rules.columns_of(
            *rules.roles_read_as("binary")
        )
        is_verbatim = name in rules.conventions.verbatim
        return (
            None
            if written is None
            else respelling(written, rules.conventions.decimal, is_verbatim, are_identifiers)
        )


def survey(
    source: Source,
    rules_under: Callable[[Conventions], Rules],
    stated: Conventions,
    has_decimal: bool,
    runner: Runner,
) -> Survey:
    """Read by the `stated` conventions, and again if the data show others."""
    found = _examine_all(source, rules_under(stated), runner)
    decimal, decimal_problem = (stated.decimal, None) if has_decimal else _decimal(found, source)
    order, order_problem = _date_order(found.profile)
    verbatim = stated.verbatim | _declared_apart(found, decimal)
    settled = replace(
        _with_clocks(stated, found.profile), decimal=decimal, date_order=order, verbatim=verbatim
    )
    if settled != stated:
        found = _examine_all(source, rules_under(settled), runner)
    return replace(found, problems=tuple(filter(None, (decimal_problem, order_problem))))


def written_out(source: Source, found: Survey, runner: Runner) -> tuple[Source, Survey]:
    """The source with a row for each subject that `count` gives, and its survey."""
    name, subjects = found.rules.columns["count"], sum(found.profile.subjects)
    if not 0 < subjects <= MAX_COUNT:
        raise InputError(f"`{name}` (`count`) must add up to between 1 and {MAX_COUNT:,} subjects.")
    partitions = [
        defer(one_row_for_each, partition, found.rules, some)
        for partition, size in zip(source.partitions, found.profile.subjects, strict=True)
        for some in cuts(size, source.partition_rows)
    ]
    counted = [entry("count", name, rows=source.rows, among=subjects)]
    if zeros := found.profile.excluded[ZERO_COUNT]:
        counted.append(entry("zero_count", name, rows=zeros))
    source = replace(source, partitions=partitions, rows=subjects)
    again = _examine_all(source, replace(found.rules, ids=()), runner)
    return source, replace(again, counted=tuple(counted))


def _examine_all(source: Source, rules: Rules, runner: Runner) -> Survey:
    examined = keep([defer(examine, each, rules) for each in source.partitions], source.is_large, runner)
    searched = rules.searched_for_repeats
    profile, *repeats = runner.compute(
        [
            tree_reduce(merge_profiles, [each.profile for each in examined]),
            *(count_distinct([defer(_ids_of, each, names) for each in examined]) for names in searched),
        ]
    )
    return Survey(
        rules, [each.screened for each in examined], profile, dict(zip(searched, repeats, strict=True))
    )


def _declared_apart(found: Survey, decimal: str) -> set[str]:
    """The columns with declared levels that the ordinary reading would merge, or take for missing."""
    rules, apart = found.rules, set()
    binary = {rules.columns[role]: role for role in rules.roles_read_as("binary")}
    for name in found.profile.declared.keys() - rules.measures:
        changes = respelling(found.profile.declared[name], decimal)
        # In a binary role, a level such as "Missing" would otherwise pass for no.
        if name in binary:
            is_changed = changes.merged and not changes.missing and rules.values(f"{binary[name]}_value")
        else:
            is_changed = changes.merged or changes.missing
        if is_changed:
            apart.add(name)
    return apart


def _ids_of(examined: Examined, names: tuple[str, ...]) -> Occurrences:
    return examined.ids[names]


def _showing(profile: Profile, clue: str) -> list[str]:
    return sorted(column for column, seen in profile.clues if seen == clue)


def _with_clocks(stated: Conventions, profile: Profile) -> Conventions:
    """Say which dates must be compared as calendar days, if only some have a time of day or a zone."""
    zoned, unzoned, timed = (frozenset(_showing(profile, clue)) for clue in (ZONED, UNZONED, TIMED))
    mixes_zones = bool(zoned and unzoned)
    whole_days = (zoned | unzoned) - timed if timed or mixes_zones else frozenset()
    return replace(stated, whole_days=whole_days, mixes_zones=mixes_zones)


def _decimal(found: Survey, source: Source) -> tuple[str, str | None]:
    labels = {*found.rules.ids, *found.rules.groupings}
    point, comma, maybe_point, maybe_comma = (
        [column for column in _showing(found.profile, clue) if column not in labels]
        for clue in (".", ",", MAYBE_POINT, MAYBE_COMMA)
    )
    mend = 'Set `decimal` to "." or ",".'
    if point and comma:
        return (
            ".",
            f"`{point[0]}` has decimal points and `{comma[0]}` has decimal commas. Mend the file. {mend}",
        )
    # A mark is taken to separate thousands only if the decimal mark is proven, and usual in such a file.
    commas_likely = source.layout.commas_likely
    for columns, form, settled in (
        (maybe_comma, MAYBE_COMMA, comma or (point and not commas_likely)),
        (maybe_point, MAYBE_POINT, point or bool(comma) == commas_likely),
    ):
        if columns and not settled:
            return "," if comma else ".", (
                f"`{columns[0]}` has numbers in the form {form}, where the mark could separate decimals or "
                f"thousands. {mend}"
            )
    return "," if comma else ".", None


def _date_order(profile: Profile) -> tuple[str, str | None]:
    day, month, either = (_showing(profile, clue) for clue in (DAY_FIRST, MONTH_FIRST, EITHER_FIRST))
    mend = "Set `date_format`, such as %d/%m/%Y or %m/%d/%Y."
    if mixed := [column for column in _showing(profile, YEAR_FIRST) if column in (*day, *month, *either)]:
        return MONTH_FIRST if month else DAY_FIRST, (
            f"`{mixed[0]}` has dates in two forms, as when a spreadsheet has converted some and swapped "
            "their day and month. Export them again from their source, as text. If you have checked that "
            "they are right, set `date_format`, such as %d/%m/%Y or %m/%d/%Y."
        )
    if day and month:
        return (
            DAY_FIRST,
            f"`{day[0]}` has dates with the day first and `{month[0]}` with the month first. {mend}",
        )
    if either and not (day or month):
        return DAY_FIRST, f"The dates in `{either[0]}` could have the day or the month first. {mend}"
    return MONTH_FIRST if month else DAY_FIRST, None
