"""Options that say which columns to analyse and how to read them."""

import codecs
import json
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from datetime import UTC, date, datetime
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from ivsurv.estimators.options.base import ColumnRole, Names, OptionGroup, as_list

from .doubts import check_accepted
from .execution import AS_LOCATION
from .row_filter import parse_filter

Value = bool | int | float | str

DAYS_IN = {
    "seconds": 1 / 86_400,
    "minutes": 1 / 1_440,
    "hours": 1 / 24,
    "days": 1.0,
    "weeks": 7.0,
    "months": 365.25 / 12,
    "years": 365.25,
}


def days_in(unit: str | None) -> float | None:
    """None for a unit that is only a label, such as "cycles"."""
    return DAYS_IN.get((unit or "days").strip().lower().removesuffix("s") + "s")


def _as_values(value: Any) -> Any:
    items = (item.item() if hasattr(item, "item") else item for item in as_list(value) or ())
    return [str(item) if isinstance(item, date) else item for item in items]


def _as_markers(value: Any) -> Any:
    if isinstance(value, str) and value.lstrip().startswith("{"):
        value = json.loads(value)
    return value if isinstance(value, Mapping) else _as_values(value)


def _as_instrument(value: Any) -> Any:
    """Text stays whole, since only the data can show whether a comma in it belongs to a column's name."""
    names = value if isinstance(value, str | None) else as_list(value)
    if names == []:
        raise ValueError("name at least one column")
    if isinstance(names, list) and all(isinstance(name, str) for name in names):
        names = list(dict.fromkeys(names))
    return names[0] if isinstance(names, list) and len(names) == 1 else names


def weights_by_name(rows: Iterable[Sequence[Any]]) -> dict[str, Any]:
    weights = {}
    for row in rows:
        if len(row) != 2:
            raise ValueError("it must have two columns, the instrument's name and its weight")
        if row[0] in weights:
            raise ValueError(f"`{row[0]}` has two weights")
        weights[row[0]] = row[1]
    return weights


def _as_weights(value: Any) -> Any:
    if hasattr(value, "itertuples"):
        return weights_by_name(value.itertuples(index=value.shape[1] == 1))
    return weights_by_name(value.items()) if hasattr(value, "items") else value


def _check_filter(text: str) -> str:
    parse_filter(text)
    return text


def _check_encoding(name: str) -> str:
    try:
        "".encode(name)
        return codecs.lookup(name).name
    except LookupError:
        raise ValueError(f"{name!r} is not an encoding; try utf-8, cp1252 or cp1250") from None


def _check_delimiter(text: str) -> str:
    mark = {"tab": "\t", "\\t": "\t", "space": " "}.get(text.lower(), text)
    if len(mark) != 1 or not mark.isascii() or mark in '"\r\n\0':
        raise ValueError("give one character, `tab` or `space`")
    return mark


def _check_date_format(text: str) -> str:
    example = datetime(2001, 2, 3, tzinfo=UTC)
    with suppress(ValueError, re.error):
        if datetime.strptime(example.strftime(text), text).date() == example.date():
            return text
    raise ValueError("write the day, month and year as strptime does, such as %d/%m/%Y")


def fixed_date(text: str) -> datetime | None:
    """Return the moment that an entry of `censor_date` states, or None if it names a column."""
    if not re.match(r"\d{1,4}[-/.]\d\d?[-/.]\d", text):
        return None
    try:
        return datetime.fromisoformat(text)
    except ValueError:
        raise ValueError(f"write a fixed date as 2020-12-31, which {text} is not") from None


def _check_fixed_dates(entries: tuple[str, ...]) -> tuple[str, ...]:
    for text in entries:
        fixed_date(text)
    return entries


def _is_negative(times: Any) -> Any:
    return (times < 0) & (times > -math.inf)


Values = Annotated[tuple[Value, ...], BeforeValidator(_as_values)]


class CohortOptions(OptionGroup):
    time: Annotated[
        str | None,
        ColumnRole(
            "numbers",
            "time",
            describes="outcome",
            unusable=("negative", _is_negative),
        ),
    ] = Field(None, description="Column with the time to the event or to censoring.")
    event: Annotated[str | None, ColumnRole("as the options say", describes="outcome")] = Field(
        None, description="Column that says whether the event happened."
    )
    instrument: Annotated[
        str | tuple[str, ...], BeforeValidator(_as_instrument), ColumnRole("as the options say")
    ] = Field(
        description="Column with the instrument, such as the assigned arm. Several, such as genetic "
        "variants, are given as a list or as a pattern such as `rs*`."
    )
    instrument_weights: Annotated[
        str | dict[str, float] | None, BeforeValidator(_as_weights), AS_LOCATION
    ] = Field(
        None,
        description="A weight for each of several instruments, as a table or as a file of two columns. "
        "By default the weights are estimated, each subject's from other subjects.",
    )
    treatment: Annotated[str, ColumnRole("as the options say", describes="treatment")] = Field(
        description="Column with the treatment received."
    )
    treatment_time: Annotated[
        str | None, ColumnRole("times", "start", may_be_blank=True, describes="treatment")
    ] = Field(
        None,
        description="For a treatment that begins during follow-up: the column with the time or the date at "
        "which it began, blank for the untreated.",
    )
    stop_time: Annotated[
        str | None, ColumnRole("times", "stop", may_be_blank=True, describes="treatment")
    ] = Field(
        None, description="Column with the time or the date at which treatment stopped, blank if it did not."
    )
    censor_time: Annotated[str | None, ColumnRole("times", "closing")] = Field(
        None,
        description="For `rpsft`: the column with the time or the date at which the study would have closed "
        "for the subject, whether or not they had the event.",
    )
    entry_time: Annotated[str | None, ColumnRole("numbers", "entry", unusable=("negative", _is_negative))] = (
        Field(
            None,
            description="For delayed entry: the column with the time of entry on the scale of `time`, such "
            "as the age at recruitment.",
        )
    )
    covariates: Names = Field(
        (), description="Baseline columns to adjust for, or patterns such as `PC*`. None is ever guessed."
    )
    id: Annotated[str | None, ColumnRole("codes", may_be_blank=True)] = Field(
        None,
        description="Column that identifies a subject; a repeat is refused. By default a column with a name "
        'such as `id` is checked; `""` says that there is none.',
    )
    by: str | None = Field(None, description="Column of subgroups: effects within each, and a test.")
    weights: Annotated[
        str | None, ColumnRole("numbers", "weight", unusable=("not positive", lambda weight: weight <= 0))
    ] = Field(None, description="Column of sampling weights.")
    cluster: Annotated[str | None, ColumnRole("codes", "cluster")] = Field(
        None, description="Column of clusters, such as centre or family."
    )
    strata: Annotated[Names, ColumnRole("codes", "stratum")] = Field(
        (),
        description="Columns to compare within, such as site or matched pair. One may also be a covariate.",
    )
    count: Annotated[str | None, ColumnRole("numbers")] = Field(
        None, description="Column that says how many subjects a row stands for, as in a published table."
    )
    event_value: Values = Field((), description="Values of `event` that are the event, if not 1 or yes.")
    competing_value: Values = Field((), description="Values of `event` that are competing events.")
    instrument_value: Values = Field(
        (), description="Values of `instrument` that encourage treatment, if not 1 or yes."
    )
    treatment_value: Values = Field(
        (), description="Values of `treatment` that mean treated, if not 1 or yes."
    )
    missing_control_untreated: bool = Field(
        False, description="Count a missing treatment in the control arm as untreated."
    )
    blank_means_no: Names = Field(
        (), description="Those columns of `event`, `instrument` and `treatment` in which a blank means no."
    )
    categorical: Names = Field((), description="Covariates whose numbers are codes of categories.")
    verbatim: Names = Field(
        (),
        description="Columns whose text is taken as written: `AA` is not `aa`, `250.10` is not `250.1`, and "
        "`NA` is a value.",
    )
    entry_date: Annotated[str | None, ColumnRole("dates")] = Field(
        None, description="Column with the date that follow-up starts."
    )
    birth_date: Annotated[str | None, ColumnRole("dates")] = Field(
        None, description="Column with the date of birth. With `entry_date`, it makes age the time scale."
    )
    exit_date: Annotated[str | None, ColumnRole("dates", describes="outcome")] = Field(
        None,
        description="Column with the date of the event or censoring; with `entry_date`, replaces `time`.",
    )
    event_date: Annotated[str | None, ColumnRole("dates", may_be_blank=True, describes="outcome")] = Field(
        None,
        description="Column with the date of the event, blank if there was none. With `entry_date` and "
        "`censor_date`, replaces `time` and `event`.",
    )
    competing_date: Annotated[str | None, ColumnRole("dates", may_be_blank=True, describes="outcome")] = (
        Field(None, description="Column with the date of a competing event, blank if there was none.")
    )
    censor_date: Annotated[
        tuple[str, ...],
        BeforeValidator(_as_values),
        AfterValidator(_check_fixed_dates),
        ColumnRole("dates", may_be_blank=True),
    ] = Field(
        (),
        description="With `event_date`: the columns and fixed dates, such as `2020-12-31`, at the earliest "
        "of which follow-up ends.",
    )
    date_format: Annotated[str, AfterValidator(_check_date_format)] | None = Field(
        None, description="How dates are written, such as `%d/%m/%Y`, where the data leave doubt."
    )
    time_unit: str | None = Field(
        None,
        description="The unit of time, for labels. Dates and durations are converted to it, by default to "
        "`days`, or with `birth_date` to `years`.",
    )
    where: Annotated[str, AfterValidator(_check_filter)] | None = Field(
        None, description="Analyse only the rows that meet a condition, such as `age >= 55 and sex == 'F'`."
    )
    drop_missing: bool = Field(
        False,
        description="Leave out, and count, rows that lack the time, event, instrument, treatment, "
        "cluster, stratum, weight, probability or count.",
    )
    missing_values: Annotated[tuple[Value, ...] | dict[str, Values], BeforeValidator(_as_markers)] = Field(
        (),
        description="More values that mean missing: a list for all columns, or a table of lists by column "
        "(JSON in a flag).",
    )
    accept: Annotated[Names, AfterValidator(check_accepted)] = Field(
        (),
        description="The doubts about the data that you have checked, each spelt as its refusal gives it: a "
        "kind such as `selects_on_treatment`, or `kind:column`.",
    )
    encoding: Annotated[str, AfterValidator(_check_encoding)] | None = Field(
        None, description="The file's text encoding, such as `cp1250`, where it is not detected."
    )
    delimiter: Annotated[str, AfterValidator(_check_delimiter)] | None = Field(
        None, description="The character between a text file's cells, or `tab`, where it is not detected."
    )
    decimal: Literal[".", ","] | None = Field(
        None, description="The decimal mark, `.` or `,`, where the data leave doubt."
    )
    row_names: bool | None = Field(
        None,
        description="Where a text file's header is one cell short: `true` if each row starts with its name, "
        "as R writes them, and `false` if not.",
    )
    sheet: str | None = Field(
        None,
        description="The workbook's sheet, the file in a zip archive or the frame in an R workspace, where "
        "several could be meant.",
    )

    @property
    def instruments(self) -> tuple[str, ...]:
        """The columns that are joined into a score. There are none if one column is the instrument."""
        if isinstance(self.instrument, str):
            return (self.instrument,) if self.instrument_weights else ()
        return self.instrument

    @property
    def has_competing_events(self) -> bool:
        return bool(self.competing_value or self.competing_date)

    @property
    def has_delayed_entry(self) -> bool:
        return bool(self.entry_time or self.birth_date)

    @model_validator(mode="before")
    @classmethod
    def _dates_give_days(cls, given: Any) -> Any:
        if isinstance(given, Mapping) and given.get("entry_date") and not given.get("time_unit"):
            return {**given, "time_unit": "years" if given.get("birth_date") else "days"}
        return given

    @model_validator(mode="after")
    def _check_follow_up(self) -> Self:
        if self.event_date or self.competing_date or self.censor_date:
            self._check_event_dates()
        else:
            self._check_time_and_event()
        if self.entry_time and self.time is None:
            raise ValueError(
                "`entry_time` goes with `time`. With dates, give `birth_date` to make age the time scale"
            )
        if self.birth_date and self.time is not None:
            raise ValueError(
                "`birth_date` goes with `entry_date`. If `time` is an age, give `entry_time` instead"
            )
        if self.time is None and days_in(self.time_unit) is None:
            raise ValueError(f"With dates, `time_unit` must be one of {', '.join(DAYS_IN)}")
        return self

    def _check_time_and_event(self) -> None:
        dates = [self.entry_date, self.exit_date]
        if self.time is not None and any(dates):
            raise ValueError("Give `time`, or `entry_date` and `exit_date`, but not both")
        lacking = []
        if self.time is None and not all(dates):
            lacking.append("The option `time` is required, or else both `entry_date` and `exit_date`")
        if self.event is None:
            lacking.append("The option `event` is required, or else `event_date`")
        if lacking:
            raise ValueError(". ".join(lacking))

    def _check_event_dates(self) -> None:
        if not self.event_date:
            raise ValueError("`competing_date` and `censor_date` apply only with `event_date`")
        replaced = ("time", "event", "exit_date", "event_value", "competing_value")
        if surplus := [f"`{name}`" for name in replaced if getattr(self, name)]:
            raise ValueError(
                f"With `event_date`, the dates give the time and the event: remove {', '.join(surplus)}. A "
                "column with the end of follow-up belongs in `censor_date`"
            )
        if not self.entry_date:
            raise ValueError("`event_date` needs `entry_date`, the column with the start of follow-up")
        if not self.censor_date:
            raise ValueError(
                "`event_date` needs `censor_date`, which says when follow-up ended for those with no event: "
                "give columns, or the study's closing date"
            )

    @model_validator(mode="after")
    def _check_count(self) -> Self:
        if self.count and self.id:
            raise ValueError("A row with a `count` stands for several subjects, so it cannot have an `id`")
        return self
