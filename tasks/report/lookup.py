"""Finds one row of a result's table, or says what the table has instead."""

from collections.abc import Iterable
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError
from . import text
from .reading import Reading, Reported

_MOST_LISTED = 60


def find_row(
    result: Reported, time: float | None, quantity: str | None, group: str, estimator: str | None
) -> "pd.Series[Any]":
    """Return the row. None stands for the time, the quantity or the estimator that the summary quotes."""
    reading, rows = Reading(result), result.table
    quantity = reading.quantity if quantity is None else quantity
    wanted = {"estimator": reading.main.name if estimator is None else estimator, "quantity": quantity}
    for column, value in (wanted | {"group": group}).items():
        if not (matches := rows[column] == value).any():
            of_what = {
                "estimator": "The result",
                "quantity": f"`{wanted['estimator']}`",
                "group": f"`{quantity}`",
            }
            choices = _listed(map(repr, rows[column].unique()))
            raise InputError(f"{of_what[column]} has no {column} {value!r}. It has {choices}.")
        rows = rows[matches]

    if rows["time"].isna().all():
        if time is not None:
            raise InputError(f"`{quantity}` does not vary with time, so leave out `time`.")
        return rows.iloc[0].copy()
    if time is None:
        # With no estimate at any time, the last row's note says why.
        time = rows["time"].iloc[-1] if reading.time is None else reading.time
    is_number = isinstance(time, Real) and not isinstance(time, bool)
    found = rows[np.isclose(rows["time"], float(time), rtol=1e-9, atol=0)] if is_number else rows[:0]
    if found.empty:
        raise InputError(
            f"`{quantity}` was not estimated at time {time if is_number else repr(time)}. The times are "
            f"{_listed(f'{each:.12g}' for each in rows['time'])}. For another, run again with it in `times`."
        )
    return found.iloc[0].copy()


def _listed(choices: Iterable[str]) -> str:
    shown = list(map(text.printable, choices))
    if len(shown) > _MOST_LISTED:
        return f"{', '.join(shown[: _MOST_LISTED - 1])}, ... and {shown[-1]} ({len(shown):,} in all)"
    return text.listed(shown)
