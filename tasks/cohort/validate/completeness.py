"""Where values are missing: by outcome and by arm, and from row to row."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..values.cells import Cells, Mask

# The groups of subjects, in the order of the codes of the status and of a binary instrument.
OUTCOMES = ("were censored", "had the event", "had a competing event")
ARMS = ("were not assigned to treatment", "were assigned to treatment")
# In place of a role: all the rows of a group, and those that lack any value.
ALL_ROWS, INCOMPLETE = "all rows", "incomplete"
FILLING = ("filled", "filled like the row above", "above the last value", "below the last value")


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


def filling_of(cells: Cells) -> dict[str, Mask]:
    """Return the rows with each trait of `FILLING`, if a third or more of the cells are missing."""
    if 3 * np.count_nonzero(cells.is_missing) < len(cells.numbers):
        return {}
    is_filled, change = ~cells.is_missing, np.zeros(len(cells.numbers))
    with np.errstate(invalid="ignore", over="ignore"):
        change[np.flatnonzero(is_filled)[1:]] = np.diff(cells.numbers[is_filled])
    follows = is_filled & np.append(False, is_filled[:-1])
    return dict(zip(FILLING, (is_filled, follows, change > 0, change < 0), strict=True))
