"""Each subject's row in the input and their id, which are kept only if their scores are to be exported."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..frame import SCHEMA
from ..values.cells import show, spell
from .profile import Profile
from .select import Selection

_NOT_WHOLE = ("id", "not a whole number")


@dataclass(frozen=True)
class Identities:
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
