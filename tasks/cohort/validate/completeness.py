"""Counts, by outcome and by arm, of the rows that lack a value which the analysis needs."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..values.cells import Mask

# The groups of subjects, in the order of the codes of the status and of a binary instrument.
OUTCOMES = ("were censored", "had the event", "had a competing event")
ARMS = ("were not assigned to treatment", "were assigned to treatment")
# In place of a role: all the rows of a group, and those that lack any value.
ALL_ROWS, INCOMPLETE = "all rows", "incomplete"


def count_gaps(
    gaps: Mapping[str, Mask], coded: Mapping[str, NDArray[Any]], selected: Mask, has_arms: bool
) -> Counter[tuple[str, str]]:
    """Count the `selected` rows by (role, group). A row whose event or instrument is missing has no group."""
    lacking = {role: rows for role, rows in gaps.items() if rows.any()}
    counted = {ALL_ROWS: selected, **lacking}
    if lacking:
        counted[INCOMPLETE] = np.any(list(lacking.values()), axis=0)
    counts: Counter[tuple[str, str]] = Counter()
    for column, role, groups in (
        ("status", "event", OUTCOMES),
        ("instrument", "instrument", ARMS * has_arms),
    ):
        for code, group in enumerate(groups if column in coded else ()):
            members = selected & (coded[column] == code) & ~lacking.get(role, np.False_)
            counts.update(
                {(name, group): int(np.count_nonzero(rows & members)) for name, rows in counted.items()}
            )
    return counts
