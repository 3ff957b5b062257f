"""Assembles the rows into the tidy table."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints, divide
from ..data.support import is_supported
from ..notes import Note, note_where, words
from ..quantities import QUANTITIES
from .effects import EstimateKey
from .rows import Rows

_LABELS = ("estimator", "quantity", "group", "time")
_NUMBERS = ("estimate", "se", "lower", "upper", "band_lower", "band_upper")
_DETAILS = ("robust_lower", "robust_upper", "raw_estimate", "p_value", "note_code", "gap_lower", "gap_upper")
COLUMNS = (*_LABELS, *_NUMBERS, "note", *_DETAILS, "compared", "modifier_value")
_WITH_FIGURES = Note.TWO_RAYS | Note.WALD_TEST | Note.SPLINE_TEST | Note.HANSEN_TEST | Note.UNBOUNDED


@dataclass(frozen=True)
class Tabulated:
    table: pd.DataFrame  # before `finish_table`
    positions: Ints  # each row's index in a bootstrap replicate, or -1 if it is not resampled


def tabulate(rows: Iterable[tuple[EstimateKey, Rows]], resampled: Mapping[EstimateKey, Floats]) -> Tabulated:
    """Stack the rows. `resampled` has the estimates in the order in which a replicate stores them."""
    positions, taken = {}, 0
    for key, values in resampled.items():
        positions[key], taken = taken + np.arange(len(values)), taken + len(values)
    blocks = [{**key._asdict(), "position": positions.get(key, -1), **own} for key, own in rows]
    ends = np.cumsum([len(block["estimate"]) for block in blocks])

    def column(name: str) -> np.ndarray:
        kind = object if name in _LABELS[:3] else int if name in ("position", "note_code") else float
        values = np.empty(ends[-1], kind)
        for block, end in zip(blocks, ends, strict=True):
            values[end - len(block["estimate"]) : end] = block.get(name, np.nan)
        return values

    return Tabulated(pd.DataFrame({name: column(name) for name in COLUMNS}), column("position"))


def finish_table(table: pd.DataFrame, has_arms: bool) -> pd.DataFrame:
    """Invert the reciprocals, and write each `note` from its code. A withheld row keeps only the note."""
    columns = {name: np.array(column) for name, column in table.items() if name not in _LABELS[:3]}
    reciprocals = [name for name, each in QUANTITIES.items() if each.scale.estimated_as == "reciprocal"]
    _invert(columns, np.flatnonzero(table["quantity"].isin(reciprocals)))
    codes = columns["note_code"]
    notes = [words(code, has_arms) for code in codes.tolist()]
    for row in np.flatnonzero(codes & _WITH_FIGURES):
        notes[row] = notes[row].format_map(
            {name: columns[name][row] for name in ("gap_lower", "gap_upper", "compared")}
        )
    columns |= {"note": np.array(notes, object), "note_code": np.where(is_supported(codes), codes, np.nan)}
    return pd.DataFrame({name: columns.get(name, table[name]) for name in table})


def _invert(columns: dict[str, np.ndarray], rows: Ints) -> None:
    """Turn risk differences into numbers needed to treat. Limits around zero give two rays (Altman 1998)."""
    difference = columns["estimate"][rows]
    equal = np.abs(difference) < 1e-12
    columns["estimate"][rows] = divide(1.0, np.where(equal, 0.0, difference), np.nan)
    columns["note_code"][rows] |= note_where(equal, Note.NO_DIFFERENCE)
    for prefix in ("", "bootstrap_"):
        if f"{prefix}se" not in columns:
            continue
        lower, upper = columns[f"{prefix}lower"][rows], columns[f"{prefix}upper"][rows]
        rays = (lower <= 0) & (upper >= 0)
        columns[f"{prefix}se"][rows] *= columns["estimate"][rows] ** 2
        columns[f"{prefix}lower"][rows] = np.where(rays, -np.inf, divide(1.0, upper))
        columns[f"{prefix}upper"][rows] = np.where(rays, np.inf, divide(1.0, lower))
        if not prefix:
            columns["gap_lower"][rows[rays]] = divide(1.0, lower[rays], -np.inf)
            columns["gap_upper"][rows[rays]] = divide(1.0, upper[rays], np.inf)
            columns["note_code"][rows] |= note_where(rays, Note.UNBOUNDED)
