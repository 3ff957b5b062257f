"""The ledger of a surveyed cohort: whatever its reading inferred, merged, dropped or recoded."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import filterfalse, islice

from ..frame import covariate_column
from ..read.ledger import Entry, distinct_entries, entry
from ..read.source import Source
from ..values.cells import DURATION, CellValue, show
from ..values.dates import DAY_FIRST, EITHER_FIRST, MONTH_FIRST
from .checks import shown_codes
from .completeness import ALL_ROWS, ARMS, INCOMPLETE, OUTCOMES
from .covariates import MOST_IN_A_RARE_LEVEL, Coding
from .survey import Survey

_MOST_LEVELS = 20


def account_for(source: Source, found: Survey, codings: Sequence[Coding], unit: str) -> list[Entry]:
    return distinct_entries(
        [
            *source.layout.entries,
            *_of_reading(found),
            *_unmatched(found),
            *found.counted,
            *_rows(source, found),
            *_conventions(found, unit),
            *_roles(source, found),
            *_event_dates(found),
            *_spellings(found, codings),
            *_markers(found),
            *_covariates(found, codings),
        ]
    )


def _of_reading(found: Survey) -> Iterator[Entry]:
    """Merged cells are usual in a column of groups. In an outcome, they may be two rows of one subject."""
    outcomes = found.rules.columns_of("time", "event", "exit_date", "event_date")
    for each in found.profile.entries:
        is_doubtful = each["kind"] == "merged_cells" and each["column"] in outcomes
        yield each | {"kind": "merged_outcomes"} if is_doubtful else each


def _rows(source: Source, found: Survey) -> Iterator[Entry]:
    excluded, subjects = found.profile.excluded, sum(found.profile.sizes)
    yield from (entry("presumed_id", name) for name in source.presumed_ids)
    yield from (entry("excluded", rows=rows, detail=reason) for reason, rows in sorted(excluded.items()))
    if dropped := sum(rows for reason, rows in excluded.items() if reason.startswith("missing")):
        counts = found.profile.completeness
        groups = {group: counts[INCOMPLETE, group] for group in (*OUTCOMES, *ARMS) if counts[ALL_ROWS, group]}
        yield entry("dropped", levels=groups, rows=dropped, among=subjects + dropped, warning=True)


def _conventions(found: Survey, unit: str) -> Iterator[Entry]:
    conventions = found.rules.conventions
    if conventions.decimal == ",":
        yield entry("decimal_comma")
    for name, clue in sorted(found.profile.clues):
        if clue in (DAY_FIRST, MONTH_FIRST, EITHER_FIRST):
            yield entry("date_order", name, detail=conventions.date_order)
        elif clue == DURATION:
            yield entry("converted", name, detail=unit)
    yield from (entry("calendar_days", name) for name in sorted(conventions.whole_days))
    if ended := found.profile.rows("treatment_time", "start at exit"):
        yield entry("start_at_exit", found.rules.columns["treatment_time"], rows=ended.count)


def _roles(source: Source, found: Survey) -> Iterator[Entry]:
    rules, profile = found.rules, found.profile
    for role in rules.roles_read_as("binary"):
        name, column, option = rules.columns[role], profile.columns[role], f"{role}_value"
        labels, counts = source.layout.value_labels.get(name, {}), column.counts or {}
        for meaning, keys in (
            (role, rules.yes_keys(role)),
            ("competing event", rules.keys("competing_value") if role == "event" else ()),
        ):
            stored = [found.as_stored(name, key) for key in keys]
            levels = {_shown(key, column.spellings, labels): counts[key] for key in stored if key in counts}
            if column.counts is None and keys:
                # There were too many values to count each.
                yield entry("coded", name, detail=meaning)
            elif levels:
                yield entry("coded", name, levels=levels, rows=sum(levels.values()), detail=meaning)
        rest = found.unnamed_values(role)
        # Several numeric codes for censoring or for no treatment are usual; a second word is often a slip.
        if rules.keys(option) and (column.counts is None or len(rest) > 1):
            has_words = bool(column.words) or not labels.keys().isdisjoint(rest)
            doubtful = column.counts is None or role == "instrument" or has_words
            rows = sum(rest.values()) or None
            yield entry("lumped", name, levels=shown_codes(rest), rows=rows, detail=role, warning=doubtful)
        if blank := profile.rows(role, "blank as no"):
            yield entry("blank_as_no", name, rows=blank.count)
        if assumed := profile.rows(role, "assumed untreated"):
            yield entry("assumed_untreated", name, rows=assumed.count)


def _event_dates(found: Survey) -> Iterator[Entry]:
    rules, profile = found.rules, found.profile
    for role, meaning in (("event_date", "event"), ("competing_date", "competing event")):
        if name := rules.columns.get(role):
            counted, late = (profile.rows(role, trait).count for trait in ("yes", "after censoring"))
            yield entry("dated", name, rows=counted, detail=meaning)
            if late:
                # Censoring at the last contact loses nearly every event that a register reported later.
                doubtful = late > counted and bool(rules.roles_of("censor_date"))
                yield entry("after_censoring", name, rows=late, warning=doubtful)


def _shown(key: CellValue, spellings: Mapping[CellValue, str], labels: Mapping[float, str]) -> str:
    label = None if isinstance(key, str) else labels.get(key)
    return f"{show(key)} ({label})" if label else spellings.get(key) or show(key)


def _spellings(found: Survey, codings: Sequence[Coding]) -> Iterator[Entry]:
    rules = found.rules
    categories = {
        rules.columns[covariate_column(at)] for at, coding in enumerate(codings) if coding.covariate.levels
    }
    # The values of any other column may be those of single subjects.
    public, labels = categories | rules.columns_of(*rules.roles_read_as("binary")), found.labels(categories)
    several = {rules.columns[role] for role in rules.several_instruments}
    # One entry counts the missing values of all the instruments.
    for name in filterfalse(several.__contains__, found.profile.written):
        is_label, changes = name in labels, found.respelling(name, categories)
        if changes is None:
            if is_label:
                yield entry("uncompared", name)
            continue
        if changes.trimmed:
            yield entry("trimmed", name, rows=changes.trimmed)
        if changes.merged and (is_label or name in public):
            common = (each for each in changes.merged_groups if sum(each.values()) > MOST_IN_A_RARE_LEVEL)
            spellings = (spelling for group in common for spelling in group.items())
            levels = dict(islice(spellings, _MOST_LEVELS)) if name in public else {}
            yield entry("merged", name, levels=levels, rows=sum(changes.merged.values()), warning=is_label)
        if changes.missing:
            # Among numbers, NA can only mean missing. Among words, it may be North America.
            meant = {value.given.casefold() for value in rules.values("missing_values", name)}
            unasked = any(text[0].isalpha() and text.casefold() not in meant for text in changes.missing)
            doubtful = is_label and changes.has_words and unasked
            levels = dict(islice(changes.missing.items(), _MOST_LEVELS))
            rows = sum(changes.missing.values())
            yield entry("read_as_missing", name, levels=levels, rows=rows, warning=doubtful)


def _markers(found: Survey) -> Iterator[Entry]:
    by_column: dict[str, dict[str, int]] = {}
    for value, rows in found.named_rows("missing_values"):
        if rows:
            by_column.setdefault(value.column, {})[value.given] = rows
    for name, levels in by_column.items():
        yield entry("listed_as_missing", name, levels=levels, rows=sum(levels.values()))


def _unmatched(found: Survey) -> Iterator[Entry]:
    """A value of any other option that matches nothing is refused."""
    for value, rows in found.named_rows("where"):
        if not rows:
            yield entry("unmatched", value.column, levels={value.given: 0}, detail="where", warning=True)
    markers = found.named_rows("missing_values")
    seen = {value.given for value, rows in markers if rows}
    for value, rows in markers:
        if rows or not value.keys:
            continue
        if not found.rules.shared_markers:
            column = value.column
        elif value.given not in seen:
            column = None
        else:
            continue
        yield entry("unmatched", column, levels={value.given: 0}, detail="missing_values", warning=True)


def _covariates(found: Survey, codings: Sequence[Coding]) -> Iterator[Entry]:
    for index, coding in enumerate(codings):
        name, column = coding.covariate.name, found.profile.columns[covariate_column(index)]
        if not column.numbers and not column.words:
            yield entry("all_missing", name, warning=True)
        elif coding.covariate.levels:
            yield entry("category", name, detail=coding.reason)
            if column.missing:
                yield entry("missing_level", name, rows=column.missing)
            if coding.rare_rows:
                yield entry("rare_levels", name, rows=coding.rare_rows)
            if shared := coding.shared_labels:
                yield entry("shared_label", name, levels=shared, rows=sum(shared.values()), warning=True)
        elif column.word_counts:
            yield entry("read_as_missing", name, levels=column.word_counts.by_value, rows=column.words.count)
