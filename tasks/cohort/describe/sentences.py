"""The ledger in words, for `ivsurv check`, the report, the summary and the warnings."""

from collections.abc import Iterable

from ..read.ledger import Entry, Kind
from .doubts import DOUBT_SENTENCES

_KEEP = "list {column} in `verbatim`"
# Each kind's statement, and the advice that a warning adds to it.
_SENTENCES: dict[Kind, tuple[str, str]] = {
    **DOUBT_SENTENCES,
    "format": ("The data were read as {detail}.", ""),
    "title": ("A title of {detail} above the header was skipped.", ""),
    "row_names": (
        "The header is one cell short, so each row's first cell was taken for its name, as R writes them.",
        "Check the description, and set `row_names` to say whether that is right.",
    ),
    "skipped": ("Not read: {detail}.", "If that holds subjects too, put all the tables in one folder."),
    "code_page": (
        "The text of {column} is not UTF-8 and was read as Windows-1252.",
        "If its labels look wrong, name the code page with `encoding`.",
    ),
    "comments": ("Lines that start with # were skipped as comments.", ""),
    "merged_cells": (
        "In {column}, merged cells gave their value to {rows} below them.",
        "Check that each of these rows is a subject of its own.",
    ),
    "excluded": ("Left out, {detail}: {rows}.", ""),
    "dropped": (
        "{count} of {among} rows were left out for missing values.{of_these}",
        "The estimates hold only if what made them missing is unrelated to the outcome.",
    ),
    "count": ("By {column}, {rows} stand for {among} subjects. All other counts are of those.", ""),
    "zero_count": ("{column} is 0 in {rows}, which stand for nobody.", ""),
    "presumed_id": ("{column} was taken for a subject's id by its name, and has no repeats.", ""),
    "no_instrument": (
        "{count} of {among} subjects drop out, because they are the only subject of their provider in "
        "{column}, or their stratum has no other provider.",
        "The estimate is about the other subjects.",
    ),
    "decimal_comma": ("Numbers written as text were read with a decimal comma.", ""),
    "date_order": ("The dates in {column} were read with the {detail}.", ""),
    "calendar_days": (
        "{column} has no time of day, so it was compared with the other dates by calendar days.",
        "",
    ),
    "converted": ("The durations in {column} were converted to {detail}.", ""),
    "trimmed": ("In {column}, stray spaces were removed or accents composed in {rows}.", ""),
    "merged": (
        "In {column}, values that are written differently were merged in {rows}{counted}.",
        f"If they differ in meaning, {_KEEP}.",
    ),
    "shared_label": (
        "In {column}, codes that share a label were merged in {rows}{counted}.",
        "If they differ in meaning, give them different labels.",
    ),
    "uncompared": ("{column} has too many different values to say whether spellings were merged.", ""),
    "read_as_missing": (
        "In {column}, text was read as missing in {rows}{counted}.",
        f"If it is a value, {_KEEP}; if not, list it in `missing_values`.",
    ),
    "listed_as_missing": ("In {column}, `missing_values` made {rows} missing{counted}.", ""),
    "unmatched": ("`{detail}` names {levels}, which never occurs in {column}.", ""),
    "unused": ("`{detail}` does not apply to these data, and had no effect.", ""),
    "coded": ("{meaning} is {column} = {levels}, in {rows}.", ""),
    "dated": ("{meaning} is a date in {column} that ends follow-up, in {rows}.", ""),
    "after_censoring": (
        "In {rows}, the date in {column} comes after that of censoring, and does not count.",
        "That is most of its dates. `censor_date` must be the date up to which an event would have been "
        "recorded, which is often later than the last contact.",
    ),
    "lumped": (
        "Every value of {column} that `{detail}_value` does not name counts as {otherwise}, and there are "
        "several{listed}.",
        "Check that this is meant. A value that means unknown belongs in `missing_values`.",
    ),
    "blank_as_no": ("In {column}, a blank was taken for no in {rows}.", ""),
    "start_at_exit": (
        "In {rows} of untreated subjects, {column} is the end of follow-up and means no start.",
        "",
    ),
    "assumed_untreated": ("In {column}, a control's missing value was taken for untreated in {rows}.", ""),
    "category": ("The covariate {column} is a category, since {detail}.", ""),
    "rare_levels": (
        "In {rows}, {column} has text that only one or two subjects have. It is not shown.",
        "",
    ),
    "missing_level": ("The covariate {column} is missing in {rows}, which form a level of their own.", ""),
    "all_missing": ("The covariate {column} is missing in every row, so it adjusts for nothing.", ""),
    "mostly_missing": (
        "The covariate {column} is missing in {count} of {among} rows, so it adjusts for little.",
        "If each value also stands for the blank rows below it, as merged cells do, fill it down.",
    ),
    "of_the_provider": (
        "The covariate {column} is the same for all of a provider's subjects, and has many values.",
        "The models can use it to recognise the provider, which pulls the estimate towards the confounded "
        "comparison of treated and untreated. Move it to `strata`, or leave out `fixed_providers`.",
    ),
    "compared_within": (
        "The covariate {column} says much about a subject's provider, so providers are compared only within "
        "its levels, as within `strata`.",
        "",
    ),
    "missing_instruments": (
        "{count} values of the instruments are missing, and each was replaced by its prediction from the "
        "covariates.",
        "",
    ),
    "constant_instrument": (
        "The instrument {column} does not vary among subjects with the same covariates, so it adds nothing.",
        "",
    ),
    "few_providers": (
        "The instrument {column} has too few providers to show how much providers differ, so they are taken "
        "as fixed.",
        "The intervals assume that their patients differ in nothing but the treatment and the covariates. If "
        "that is so, as in the arms of a trial, set `fixed_providers`.",
    ),
}
# What a role's named values mean, and what the rest do.
_ROLES = {
    "event": ("The event", "censored"),
    "competing event": ("A competing event", ""),
    "instrument": ("Assignment to treatment", "not assigned to treatment"),
    "treatment": ("Treatment", "not treated"),
}
_MOST_LEVELS_SHOWN = 12


def statement(entry: Entry) -> str:
    verdict = (
        " This doubt was accepted, and the data were used as they stand." if entry.get("accepted") else ""
    )
    return _fill(_SENTENCES[entry["kind"]][0], entry) + verdict


def as_warning(entry: Entry) -> str:
    return _fill(" ".join(_SENTENCES[entry["kind"]]).strip(), entry)


def warnings_of(ledger: Iterable[Entry]) -> list[str]:
    return [as_warning(each) for each in ledger if each["warning"]]


def coding_of(ledger: Iterable[Entry]) -> str:
    """As in "The event is `CNSR` = 0. Treatment is `TRTA` = High or Low"."""
    templates = {"coded": "{meaning} is {column} = {levels}.", "dated": "{meaning} is a date in {column}."}
    return " ".join(_fill(templates[each["kind"]], each) for each in ledger if each["kind"] in templates)


def _fill(template: str, entry: Entry) -> str:
    """An entry still reads well without its levels and counts."""
    levels, rows, among = list(entry["levels"].items()), entry["rows"], entry["among"]
    more = ["..."] if len(levels) > _MOST_LEVELS_SHOWN else []
    names = [name for name, _ in levels[:_MOST_LEVELS_SHOWN]] + more
    counted = [f"{name} ({count:,})" for name, count in levels[:_MOST_LEVELS_SHOWN]] + more
    meaning, otherwise = _ROLES.get(entry["detail"] or "", ("", ""))
    return template.format(
        column=f"`{entry['column']}`" if entry["column"] else "any column that is used",
        detail=entry["detail"],
        count=("Some" if template.startswith("{count}") else "some") if rows is None else f"{rows:,}",
        rows="some rows" if rows is None else "1 row" if rows == 1 else f"{rows:,} rows",
        among="the" if among is None else f"{among:,}",
        levels=" or ".join(names) or "a value that the options name",
        listed=f" ({', '.join(names)})" if names else "",
        counted=f": {', '.join(counted)}" if counted else "",
        of_these=f" Of these, {', '.join(f'{count:,} {group}' for group, count in levels)}."
        if levels
        else "",
        meaning=meaning,
        otherwise=otherwise,
    )
