"""Counts that show whether `where` selects subjects by what happened to them after entry."""

from collections import Counter
from collections.abc import Mapping
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...options.roles import OUTCOMES, options_where
from ..values.cells import Mask
from .select import Selection

AFTER_ENTRY = {"treatment": options_where(lambda role: role.describes == "treatment"), "outcome": OUTCOMES}


def count_selection(
    selection: Selection, selected: Mask, gaps: Mapping[str, Mask], coded: Mapping[str, NDArray[Any]]
) -> Counter[tuple[str, ...]]:
    """Count the rows that are left out by the columns of each kind in `AFTER_ENTRY`.

    Count also the subjects by whether they are selected, by arm and by treatment. A row that could not have
    been analysed, such as a prevalent case's, is not counted.
    """
    rules, counts = selection.rules, Counter[tuple[str, ...]]()
    if rules.condition is None or "time" not in coded:
        return counts
    is_valid = np.isfinite(coded["time"]) & (coded["time"] > 0) & ~np.any(list(gaps.values()), axis=0)
    others = rules.filtered - rules.columns_of("instrument")
    for kind, options in AFTER_ENTRY.items():
        if columns := others & rules.columns_of(*options):
            counts[kind,] = int((is_valid & ~selected & selection.could_be_selected(columns)).sum())
    if rules.kinds["instrument"] == "binary" and {"instrument", "treatment"} <= coded.keys():
        is_valid &= selection.could_be_selected(others)
        for kept, arm, treatment in product((False, True), (0, 1), (0, 1)):
            in_cell = (selected == kept) & (coded["instrument"] == arm) & (coded["treatment"] == treatment)
            counts[cell(kept, arm, treatment)] = int((is_valid & in_cell).sum())
    return counts


def cell(is_selected: bool, arm: int, treatment: int) -> tuple[str, ...]:
    return ("selected" if is_selected else "left out", f"arm {arm}", f"treatment {treatment}")
