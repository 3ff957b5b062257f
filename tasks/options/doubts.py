"""The kinds of doubt about the data, which stop a run unless `accept` names them."""

from difflib import get_close_matches
from typing import Literal, get_args

Doubt = Literal[
    # Covariates
    "reveals_outcome",
    "copies_treatment",
    "copies_instrument",
    "written_once",
    "merged_levels",
    # Values
    "placeholder",
    "negative_codes",
    "partly_labelled",
    "unknown_code",
    "event_means_alive",
    "own_mean_instrument",
    # Dates and times
    "swapped_dates",
    "mixed_zones",
    "events_after_censoring",
    "late_start",
    "age_as_time",
    # Rows
    "repeated_subjects",
    "copies",
    "repeated_run",
    "stacked_imputations",
    "merged_outcomes",
    "hidden_rows",
    "missing_if_censored",
    "missing_in_controls",
    "missing_unevenly",
    "selects_on_treatment",
    "selects_on_outcome",
]
DOUBTS: tuple[Doubt, ...] = get_args(Doubt)


def check_accepted(entries: tuple[str, ...]) -> tuple[str, ...]:
    """Each entry is a kind, or `kind:column`."""
    for kind in (each.partition(":")[0].strip() for each in entries):
        if kind not in DOUBTS:
            nearest = "".join(f", perhaps as `{each}`" for each in get_close_matches(kind, DOUBTS, 1))
            raise ValueError(f"`{kind}` is no kind of doubt: spell it as the refusal does{nearest}")
    return entries
