"""The options, translated into what a worker needs to screen rows."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

from ...options import Options
from ...options.cohort import CohortOptions, days_in, fixed_date
from ...options.output import LABELLED
from ...options.roles import options_where
from ...options.row_filter import Comparison, Condition, columns_in, comparisons, parse_filter
from ..read.columns import Header, Naming, is_one_of_several, normalised, option_of
from ..read.source import Source
from ..values.cells import CellValue
from ..values.dates import as_days
from .named import YES, Conventions, NamedValue, T, name_values

ReadAs = Literal["binary", "number", "category"]
# The options that name values, and the role of the column that they are values of.
VALUE_OPTIONS = {
    "event_value": "event",
    "competing_value": "event",
    "instrument_value": "instrument",
    "treatment_value": "treatment",
}
# In place of an option's name, for a value that `where` orders a column against.
BOUND = "bound"
# With `event_date`, the earliest of these ends follow-up.
ENDS = ("event_date", "competing_date", "censor_date")
_MEASURES = options_where(lambda role: role.holds in ("numbers", "dates", "times"))


@dataclass(frozen=True)
class Rules:
    # The column of each of `Naming.roles`, where the data have it.
    columns: dict[str, str]
    # The columns in which a repeat is refused.
    ids: tuple[str, ...]
    # The columns that are read only to see whether they are a subject's id that repeats.
    possible_ids: tuple[str, ...]
    # The columns that the options or the file declare to be categories.
    categorical: frozenset[str]
    # The columns with labels for their codes, which may prove to be categories too.
    labelled: frozenset[str]
    named: tuple[NamedValue, ...]
    # With the columns under their names in the header.
    condition: Condition | None
    # How the event, the instrument and the treatment are each read.
    kinds: Mapping[str, ReadAs]
    drop_missing: bool
    missing_control_untreated: bool
    # The binary roles in which a missing value is a 0.
    blank_means_no: frozenset[str]
    # None if `time_unit` is only a label.
    days_in_unit: float | None
    # The earliest fixed date in `censor_date`, in days since 1970, or infinity.
    closing_day: float
    conventions: Conventions
    # Whether `missing_values` is one list for all columns.
    shared_markers: bool
    exports_scores: bool

    @property
    def exported_id(self) -> str | None:
        """The column whose values go beside the subjects' scores."""
        return self.ids[0] if self.exports_scores and self.ids else None

    @property
    def searched_for_repeats(self) -> list[tuple[str, ...]]:
        """Each id, and each possible id both alone and with the instrument."""
        alone = [(name,) for name in (*self.ids, *self.possible_ids)]
        return [*alone, *map(self.with_instrument, self.possible_ids)]

    def with_instrument(self, name: str) -> tuple[str, ...]:
        """A few of several instruments are enough to tell subjects apart."""
        return (name, *(self.columns[role] for role in self.roles_of("instrument")[:8]))

    @cached_property
    def several_instruments(self) -> list[str]:
        """Their roles, or none if one column is the instrument."""
        return list(filter(is_one_of_several, self.columns))

    def roles_of(self, *options: str) -> list[str]:
        return [role for role in self.columns if option_of(role) in options]

    def columns_of(self, *options: str) -> set[str]:
        return {self.columns[role] for role in self.roles_of(*options)}

    def values(self, option: str, column: str | None = None) -> list[NamedValue]:
        return self._values.get((option, column), [])

    @cached_property
    def _values(self) -> dict[tuple[str, str | None], list[NamedValue]]:
        values: dict[tuple[str, str | None], list[NamedValue]] = {}
        for value in self.named:
            for column in (None, value.column):
                values.setdefault((value.option, column), []).append(value)
        return values

    def keys(self, option: str) -> list[CellValue]:
        return [key for value in self.values(option) for key in value.keys]

    def yes_keys(self, role: str) -> list[CellValue]:
        """Return the values of a binary role that mean 1."""
        competing = self.keys("competing_value") if role == "event" else ()
        return self.keys(f"{role}_value") or [key for key in (*YES, T) if key not in competing]

    @cached_property
    def filtered(self) -> set[str]:
        return set(columns_in(self.condition)) if self.condition else set()

    def roles_read_as(self, kind: ReadAs) -> list[str]:
        return [role for role, own in self.kinds.items() if own == kind and role in self.columns]

    @cached_property
    def groupings(self) -> set[str]:
        """The columns whose values only say which subjects belong together, and are never shown."""
        return self.columns_of("cluster", "strata", *self.roles_read_as("category"))

    @cached_property
    def codes(self) -> set[str]:
        """The columns whose numbers are only told apart, and never ordered or added."""
        named = {value.column for value in self.named if value.option not in (BOUND, "missing_values")}
        ordered = {value.column for value in self.values(BOUND)}
        return ((named - self.columns_of("covariates")) | self.categorical) - ordered - self.measures

    @cached_property
    def measures(self) -> set[str]:
        """The columns that must hold numbers or dates."""
        several = ["instrument"] if self.several_instruments else []
        return self.columns_of(*_MEASURES, *self.roles_read_as("number"), *several)


def kinds_of(options: Options) -> dict[str, ReadAs]:
    """Say how the event, the instrument and the treatment are each read."""
    return {
        "event": "binary",
        "instrument": "binary" if options.binary_instrument else options.instrument_type or "number",
        "treatment": "binary" if options.binary_treatment else "number",
    }


def stated_conventions(options: CohortOptions, source: Source) -> Conventions:
    verbatim = frozenset(_columns(options.verbatim, source))
    return Conventions(options.decimal or ".", options.date_format, verbatim=verbatim)


def make_rules(options: Options, naming: Naming, source: Source, conventions: Conventions) -> Rules:
    columns = {role: source.columns[name] for role, name in naming.roles.items() if name in source.columns}
    condition = parse_filter(options.where) if options.where else None
    if condition and all(name in source.columns for name in columns_in(condition)):
        condition = _renamed(condition, source.columns)
    else:
        condition = None

    given = {
        (option, columns[role]): list(getattr(options, option))
        for option, role in VALUE_OPTIONS.items()
        if role in columns
    }
    for part in comparisons(condition) if condition else ():
        given.setdefault(("where" if part.operator == "in" else BOUND, part.column), []).extend(part.values)
    given |= {("missing_values", column): list(values) for column, values in _markers(options, source)}
    kinds = kinds_of(options)
    blank = _columns(options.blank_means_no, source)
    declared = _columns([*options.categorical, *filter(None, [options.by])], source)
    return Rules(
        columns=columns,
        ids=(columns["id"],) if "id" in columns else tuple(source.presumed_ids),
        possible_ids=tuple(source.possible_ids),
        categorical=source.layout.categorical | declared | conventions.verbatim,
        labelled=frozenset(source.layout.value_labels),
        named=tuple(
            value
            for (option, column), values in given.items()
            for value in name_values(
                option, column, values, source.layout.value_labels.get(column, {}), conventions
            )
        ),
        condition=condition,
        kinds=kinds,
        drop_missing=options.drop_missing,
        missing_control_untreated=options.missing_control_untreated,
        blank_means_no=frozenset(
            role for role, kind in kinds.items() if kind == "binary" and columns.get(role) in blank
        ),
        days_in_unit=days_in(options.time_unit),
        closing_day=min(map(as_days, filter(None, map(fixed_date, options.censor_date))), default=math.inf),
        conventions=conventions,
        shared_markers=isinstance(options.missing_values, tuple),
        exports_scores=options.scores is not None,
    )


def option_problems(options: Options, naming: Naming, source: Source, rules: Rules) -> Iterator[str]:
    """Options that list columns, and list one that they cannot apply to."""
    header = Header(source.layout.header, "the data")
    for name in options.missing_values if isinstance(options.missing_values, Mapping) else ():
        if problem := header.problem(name, "missing_values"):
            yield problem
    for name in options.labels:
        if name not in LABELLED and not header.find(name):
            yield f"{header.problem(name, 'labels')} The other keys of `labels` are {', '.join(LABELLED)}."
    flags = [
        naming.roles[role] for role, kind in rules.kinds.items() if kind == "binary" and role in naming.roles
    ]
    labels = [name for name in naming.options if source.columns.get(name) not in rules.measures]
    for option, allowed, what in (
        ("categorical", naming.covariates, "among `covariates`"),
        ("blank_means_no", flags, "the column of the event, a binary treatment or a binary instrument"),
        ("verbatim", [*labels, *source.presumed_ids], "among the columns of codes or labels that are used"),
    ):
        normalised_names = set(map(normalised, allowed))
        for name in getattr(options, option):
            if normalised(name) not in normalised_names:
                yield f"`{option}` names `{name}`, which is not {what}."


def _columns(names: Sequence[str], source: Source) -> set[str]:
    normalised_names = set(map(normalised, names))
    used = (*source.columns.values(), *source.presumed_ids) if names else ()
    return {column for column in used if normalised(column) in normalised_names}


def _renamed(condition: Condition, columns: Mapping[str, str]) -> Condition:
    if isinstance(condition, Comparison):
        other = condition.other and columns[condition.other]
        return replace(condition, column=columns[condition.column], other=other)
    return replace(condition, parts=tuple(_renamed(part, columns) for part in condition.parts))


def _markers(options: CohortOptions, source: Source) -> Iterator[tuple[str, Sequence[object]]]:
    if isinstance(options.missing_values, tuple):
        yield from ((column, options.missing_values) for column in source.columns.values())
        return
    header = Header(source.layout.header, "the data")
    for name, values in options.missing_values.items():
        if len(found := header.find(name)) == 1 and header.names[found[0]] in source.columns.values():
            yield header.names[found[0]], values
