"""The subjects' ids: as hashes, among which repeats are sought, and as written, for the exported scores."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..frame import SCHEMA
from ..values.cells import Mask, read_cells, show, spell
from ..values.hashing import Hashes, combine_hashes, hash_as_written, hash_cells
from .profile import Profile
from .repeats import Occurrences
from .select import Selection

_NOT_WHOLE = ("id", "not a whole number")
_ROWS_GLANCED_AT = 100


def occurrences_of_ids(selection: Selection) -> dict[tuple[str, ...], Occurrences]:
    """Return the hashes for each of `Rules.searched_for_repeats`."""
    rules, found = selection.rules, {}
    for name in (*rules.ids, *rules.possible_ids):
        hashes, known = _hashes(selection, name)
        known = known & selection.kept
        for names in rules.searched_for_repeats:
            if names[0] == name:
                others = [hash_cells(selection.columns[each].select(known)) for each in names[1:]]
                combined = combine_hashes([hashes[known], *others])
                found[names] = Occurrences(combined, selection.row_numbers[known])
    return found


def _hashes(selection: Selection, name: str) -> tuple[Hashes, Mask]:
    """Return each row's hash of the column, and whether it has one."""
    if name in selection.rules.ids:
        return selection.hashes(name), ~selection.columns[name].is_missing
    if _has_fractions(column := selection.raw.columns[name]):
        return np.zeros(len(column), np.uint64), np.zeros(len(column), bool)
    return hash_as_written(column)


def _has_fractions(column: pd.Series) -> bool:
    """A fraction in the first rows shows that a column is a measurement, and not an id."""
    numbers = read_cells(column.head(_ROWS_GLANCED_AT)).numbers
    return bool((numbers > np.floor(numbers)).any())


@dataclass(frozen=True)
class Identities:
    """Each subject's row in the input and their id, which are kept only if scores are to be exported."""

    rows: np.ndarray
    ids: pd.Series | None  # as text

    @classmethod
    def of(cls, selection: Selection) -> "Identities":
        """Return those of the rows that are kept, and flag the ids that must stay text."""
        rows, name = selection.row_numbers[selection.kept], selection.rules.exported_id
        if name is None:
            return cls(rows, None)
        column = selection.raw.columns[name].astype(object).mask(selection.columns[name].is_missing)
        texts = pd.Series(list(column.map(_as_text, na_action="ignore")), dtype=SCHEMA["id_text"])
        is_whole = texts.str.fullmatch(r"0|-?[1-9][0-9]{0,17}").to_numpy(bool, na_value=False)
        selection.flag(*_NOT_WHOLE, ~is_whole)
        return cls(rows, texts[selection.kept].reset_index(drop=True))

    def columns(self, whole_ids: bool) -> dict[str, np.ndarray | pd.Series]:
        """Return the columns for the cohort's frame."""
        if self.ids is None:
            return {"row": self.rows}
        if whole_ids:
            return {"row": self.rows, "id_number": self.ids.astype(SCHEMA["id_number"])}
        return {"row": self.rows, "id_text": self.ids}


def has_whole_ids(profile: Profile) -> bool:
    """Whether every id is written as a whole number, so that nothing is lost by exporting it as one."""
    return not profile.rows(*_NOT_WHOLE)


def _as_text(value: object) -> str:
    return show(float(value)) if isinstance(value, float | np.floating) else spell(value)
