"""Every reason to refuse a surveyed cohort, but its covariates, in words that hold no subject's values."""

import re
from collections.abc import Iterator, Mapping

from ...options.cohort import DAYS_IN
from ...options.roles import TIMES
from ...options.row_filter import as_name
from ..read.columns import option_of
from ..read.source import Source
from ..values.cells import DURATION, CellValue, show
from .flags import is_blank_for_no, misleading_coding
from .named import NO, YES, NamedValue
from .profile import ColumnProfile
from .rules import VALUE_OPTIONS
from .survey import Survey

_MOST_CODES = 12
_MARK_MISSING = "Correct them, or list what means missing in `missing_values`."
_CORRECT = "Correct them, or leave them out with `where`."
_CONTROLS = " If they are the control arm's, set `missing_control_untreated`."
_FAULTS = {
    "missing": "is missing in {rows}.",
    "own name": "has its own name in {rows}: the header is there again, as when files are joined end to end. "
    "Check that no subject is there twice and remove it, or give the files as a folder.",
    "not a number": "is not a number in {rows}. " + _MARK_MISSING,
    "not a date": "is not a date in {rows}. Say how dates are written with `date_format`, such as %d/%m/%y.",
    "number for a date": "has a plain number in {rows}. Format the cells as dates, or give the follow-up in "
    "a column of its own as `time`.",
    "infinite": "is infinite in {rows}. " + _CORRECT,
    "negative": "is negative in {rows}. " + _CORRECT,
    "not positive": "is zero or negative in {rows}. " + _CORRECT,
    "not a probability": "is not strictly between 0 and 1 in {rows}. " + _CORRECT,
    "not a count": "is not a whole number from 0 to 1,000,000,000 in {rows}. " + _CORRECT,
    "stray word": "has text among its numeric codes in {rows}. " + _MARK_MISSING,
    "treated without a start": "is missing for a treated subject in {rows}. Fill in when treatment began, "
    "with 0 if it was at entry. Leaving these subjects out would bias the estimate.",
    "untreated with a start": "has a value for an untreated subject in {rows}. Leave it blank for the "
    "untreated, or list what stands for a blank in `missing_values`.",
    "before entry": "is before the start of follow-up in {rows}. Correct them. A treatment that began "
    "before entry starts at 0, or with `entry_time` at the time of entry, since it is on the scale of "
    "`time`.",
    "before `entry_time`": "is before the subject's `entry_time` in {rows}. Both must be on one scale, such "
    "as the age at exit and the age at entry.",
    "before start": "is before the start of treatment in {rows}. Correct them, and check that it is on the "
    "scale of `time`.",
    "before exit": "is before the end of follow-up in {rows}. It must be the time at which the study would "
    "have closed, on the scale of `time`.",
    "after entry": "is after `{entry}` in {rows}. " + _CORRECT,
    "precedes entry": "is before `{entry}` in {rows}.",
    "ends before entry": "is before `{entry}` in {rows}, so these subjects were not at risk at entry.",
    "after closing": "is after the fixed date in `censor_date` in {rows}. Leave them out with `where`.",
    "after exit": "is after the end of follow-up in {rows}. Correct them, and check that it is in the unit "
    "of the follow-up. Whoever began only after being censored counts as untreated.",
}
# The remedies that hold unless the data show a better one.
_REMEDIES = {
    "missing": "Fill them in, or set `drop_missing` to leave them out and count them.",
    "precedes entry": _CORRECT,
    "ends before entry": 'Leave them out with `where = "{column} is missing or {column} >= {entry}"`. If '
    "such a date only stands for a blank, list it in `missing_values`.",
}
# What to add to a fault, by the role of its column.
_HINTS = {
    ("time", "not a number"): " For dates, give `entry_date` and `exit_date` in place of `time`.",
    **{
        (role, "not a number"): " A date needs `entry_date` and `exit_date` in place of `time`."
        for role in TIMES
    },
    ("instrument", "not a number"): ' If it names providers or arms, set `instrument_type = "category"`.',
}
# How else to analyse a column that has more than two values.
_OTHER_DESIGNS = {
    "instrument": ', to compare two groups. For a score or a distance, set `instrument_type = "number"`, or '
    "give `shift` to compare it raised and lowered by that much. For providers or several arms, set "
    '`instrument_type = "category"`',
    "treatment": ". If it is a dose, set `treatment_step` to the amount whose effect you want: cutting a "
    "dose in two would bias the estimate",
}
_MEANINGS = {"event": "the event", "instrument": "assignment to treatment", "treatment": "treated"}


def row_problems(source: Source, found: Survey, remedies: Mapping[tuple[str, str], str]) -> Iterator[str]:
    """Those that point to rows of the input, and to how it is written. `remedies` are by role and fault."""
    yield from found.problems
    yield from _faulty_cells(source, found, remedies)
    yield from _durations(found)
    yield from _repeated_ids(source, found)


def cohort_problems(source: Source, found: Survey, is_shifted: bool) -> Iterator[str]:
    yield from _named_values(found)
    if sum(found.profile.sizes) == 0:
        reasons = ", ".join(f"{reason}: {count:,}" for reason, count in found.profile.excluded.items())
        yield f"No rows are left to analyse ({reasons})."
        return
    for role in found.rules.roles_read_as("binary"):
        yield from _coded_role(role, source, found)
    for role in found.rules.roles_read_as("number"):
        yield from _numeric_role(role, found, is_shifted)
    if (name := found.rules.columns.get("event_date")) and not found.profile.rows("event_date", "yes"):
        yield f"There are no events: no date in `{name}` lies within follow-up. Check it and `censor_date`."


def is_fault(trait: str) -> bool:
    return trait in _FAULTS or trait == "uncoded"


def shown_codes(counts: Mapping[CellValue, int] | None) -> dict[str, int]:
    """Only codes that many share, or too short to say anything of a subject."""
    if not counts or len(counts) > _MOST_CODES:
        return {}
    return {
        show(key): count
        for key, count in counts.items()
        if len(show(key)) <= 2
        or key in (*YES, *NO)
        or (count >= 5 and re.fullmatch(r"(?!.*\d{4}).{,24}", show(key)))
    }


def _list_codes(column: ColumnProfile) -> str:
    """As in " (1, 2)"."""
    codes = sorted(shown_codes(column.counts))
    return f" ({', '.join(codes)}{', ...' if len(codes) < len(column.counts or ()) else ''})" if codes else ""


def _faulty_cells(source: Source, found: Survey, remedies: Mapping[tuple[str, str], str]) -> Iterator[str]:
    columns, several = found.rules.columns, found.rules.several_instruments
    in_words = [role for role in several if found.profile.rows(role, "not a number")]
    if in_words:
        others = f", and so are {len(in_words) - 1:,} more of the instruments" if len(in_words) > 1 else ""
        yield (
            f"`{columns[in_words[0]]}` (`instrument`) is text in "
            f"{source.point_to(found.profile.rows(in_words[0], 'not a number'))}{others}. Each of several "
            f"instruments must be a number, such as the count or the dosage of an allele. {_MARK_MISSING}"
        )
    for (role, trait), rows in found.profile.flagged.items():
        if role in in_words:
            continue
        if trait == "not comparable":
            yield (
                f"`where` cannot order `{role}` against its bound in {source.point_to(rows)}: both must be "
                "numbers, or dates with the bound written as '2020-12-31'."
            )
        elif trait == "missing" and is_blank_for_no(role, found):
            continue
        elif trait in _FAULTS:
            column, entry = columns[role], columns.get("entry_date", "")
            fault = _FAULTS[trait].format(rows=source.point_to(rows), entry=entry)
            usual = _REMEDIES.get(trait, "").format(column=as_name(column), entry=as_name(entry))
            remedy = remedies.get((role, trait)) or usual + _about_controls(role, found)
            yield f"`{column}` (`{option_of(role)}`) {fault} {remedy.strip()}".strip() + _HINTS.get(
                (role, trait), ""
            )


def _about_controls(role: str, found: Survey) -> str:
    rules = found.rules
    applies = rules.kinds["instrument"] == rules.kinds["treatment"] == "binary"
    return _CONTROLS if role == "treatment" and applies and not rules.missing_control_untreated else ""


def _durations(found: Survey) -> Iterator[str]:
    for column, clue in sorted(found.profile.clues):
        if clue == DURATION and found.rules.days_in_unit is None:
            yield (
                f"`{column}` holds durations, which cannot be converted to this `time_unit`: choose one of "
                f"{', '.join(DAYS_IN)}."
            )


def _unseen(found: Survey) -> list[NamedValue]:
    return [value for value, rows in found.named_rows("where", *VALUE_OPTIONS) if not rows]


def _named_values(found: Survey) -> Iterator[str]:
    for value in _unseen(found):
        naming = f"`{value.option}` names"
        if not value.keys:
            yield (
                f"{naming} {value.given!r}, which is read as a missing value. If it is a real one, "
                f"list `{value.column}` in `verbatim`."
            )
        elif role := VALUE_OPTIONS.get(value.option):
            codes = _list_codes(found.profile.columns[role])
            yield f"{naming} {value.given}, which is not among the values of `{value.column}`{codes}."
        # A filter may well rule out a number or a date that these data lack: that is only a warning.
        elif isinstance(value.keys[0], str) and value.day is None:
            yield f"{naming} {value.given!r}, which is not among the values of `{value.column}`."
    if set(found.rules.keys("event_value")) & set(found.rules.keys("competing_value")):
        yield "`event_value` and `competing_value` name the same value: each value is one or the other."
    elif not found.rules.keys("event_value") and {*YES, *NO} & set(found.rules.keys("competing_value")):
        yield "`competing_value` names 0 or 1, so the coding is not the usual one: give `event_value` too."


def _repeated_ids(source: Source, found: Survey) -> Iterator[str]:
    for column in found.rules.ids:
        if not (rows := found.repeats[column,].repeats):
            continue
        problem = (
            f"`{column}` has repeated ids in {source.point_to(rows)}. Each subject needs exactly one row: "
            "reduce repeated rows to one, or select them with `where`. Of start-stop rows, keep the first "
            "row's covariates and the last row's end and event. Give the beginning of the first treated row "
            "as `treatment_time`, the end of the last treated row as `stop_time`, and any first beginning "
            "after 0 as `entry_time`. For ids that differ only in letter case or leading zeros, use "
            "`verbatim`."
        )
        if column in source.presumed_ids:
            problem += (
                f" If `{column}` is not a subject's id, name the real one with `id`, give "
                f'`cluster = "{column}"` for groups of subjects, or `id = ""` for none.'
            )
        yield problem


def _numeric_role(role: str, found: Survey, is_shifted: bool) -> Iterator[str]:
    name, keys = found.rules.columns[role], found.profile.columns[role].counts
    if keys is not None and len(keys) == 1:
        yield f"The {role} `{name}` is constant, so there is nothing to compare. Check `{role}` and `where`."
    elif keys is not None and len(keys) == 2 and is_shifted:
        yield f"`shift` is for a continuous instrument, and `{name}` has two values: remove `shift`."


def _coded_role(role: str, source: Source, found: Survey) -> Iterator[str]:
    name, column, option = found.rules.columns[role], found.profile.columns[role], f"{role}_value"
    yes = found.profile.rows(role, "yes").count
    excused = sum(found.profile.rows(role, trait).count for trait in ("assumed untreated", "blank as no"))
    known = column.numbers + column.words.count + excused
    mend = f"Name the value or values that mean {_MEANINGS[role]} with `{option}`"
    if is_blank_for_no(role, found):
        yield (
            f"`{name}` (`{role}`) has one value, and is blank in the other rows. If a blank means no, list "
            f"`{name}` in `blank_means_no`; if it means unknown, fill it in or select rows with `where`."
            + _about_controls(role, found)
        )
        return
    uncoded = found.profile.rows(role, "uncoded")
    if column.numbers:
        uncoded += found.profile.rows(role, "letter")
    if uncoded and (role == "event" or column.counts is None or len(column.counts) > 1):
        problem = (
            f"`{name}` (`{role}`) is not coded 0/1, true/false or yes/no{_list_codes(column)} in "
            f"{source.point_to(uncoded)}. {mend}"
        )
        if column.counts is None or len(column.counts) > 2:
            problem += _OTHER_DESIGNS.get(role, "")
        yield f"{problem}."
    elif not found.rules.keys(option) and (doubt := misleading_coding(role, source, found)):
        yield f"`{name}` (`{role}`) {doubt}. {mend}."
    elif not known or any(value.option == option for value in _unseen(found)):
        return
    elif role == "event" and not yes:
        yield f"There are no events in `{name}` among the {known:,} rows. Check `event` and `event_value`."
    elif role != "event" and yes in (0, known):
        yield (
            f"The {role} `{name}` is constant: all {known:,} rows are in one group, so there is nothing to "
            f"compare. Check `{role}`, `{option}` and `where`."
        )
