"""The one record of whatever the reading inferred, merged, dropped or recoded.

`ivsurv check`, the report and the reader's warnings are all written from it, in `describe.sentences`.
"""

from collections.abc import Iterable, Mapping
from typing import Literal, NotRequired, TypedDict

from ...options.doubts import Doubt

Kind = Literal[
    Doubt,
    # Files
    "format",
    "title",
    "row_names",
    "skipped",
    "code_page",
    "comments",
    "merged_cells",
    # Rows
    "excluded",
    "dropped",
    "count",
    "zero_count",
    "presumed_id",
    "no_instrument",
    # Values
    "decimal_comma",
    "date_order",
    "calendar_days",
    "converted",
    "trimmed",
    "merged",
    "shared_label",
    "uncompared",
    "read_as_missing",
    "listed_as_missing",
    "unmatched",
    "unused",
    # Roles and covariates
    "coded",
    "dated",
    "after_censoring",
    "lumped",
    "blank_as_no",
    "start_at_exit",
    "assumed_untreated",
    "category",
    "rare_levels",
    "missing_level",
    "all_missing",
    "mostly_missing",
    "of_the_provider",
    "compared_within",
    "few_providers",
    "missing_instruments",
    "constant_instrument",
]


class Entry(TypedDict):
    """Whatever comes from the subjects' cells is in `levels`, `rows` and `among`, and nowhere else."""

    kind: Kind
    column: str | None
    # The values concerned, or some of them, with the rows of each.
    levels: dict[str, int]
    # The rows concerned, and the whole that they are set against.
    rows: int | None
    among: int | None
    # A file's or an option's name, a unit or a reason.
    detail: str | None
    # Whether it is also among the result's warnings.
    warning: bool
    # Only in a doubt, which is in a result because `accept` names it.
    accepted: NotRequired[bool]


def entry(
    kind: Kind,
    column: str | None = None,
    *,
    levels: Mapping[str, int] | None = None,
    rows: int | None = None,
    among: int | None = None,
    detail: str | None = None,
    warning: bool = False,
) -> Entry:
    return Entry(
        kind=kind,
        column=column,
        levels=dict(levels or {}),
        rows=rows,
        among=among,
        detail=detail,
        warning=warning,
    )


def distinct_entries(entries: Iterable[Entry]) -> list[Entry]:
    """Many files or partitions may have the same to say."""
    return list({repr(each): each for each in entries}.values())
