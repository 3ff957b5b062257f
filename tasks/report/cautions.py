"""What each row's note says against its estimate, without what it says of the kind of interval."""

import math
import re
from collections.abc import Iterable

import pandas as pd

from ivsurv.estimators.notes import REMARKS, words


def with_cautions(table: pd.DataFrame, has_arms: bool) -> pd.DataFrame:
    if "note_code" not in table:
        return _from_prose(table)
    rows = zip(table["note"], table["note_code"], strict=True)
    return table.assign(
        caution=[
            note if math.isnan(code) else words(int(code) & ~int(REMARKS), has_arms) for note, code in rows
        ]
    )


def joined_cautions(cautions: Iterable[str]) -> str:
    """Join the cautions of several rows, and say each thing once."""
    return "; ".join(dict.fromkeys(part for caution in cautions if caution for part in caution.split("; ")))


def _from_prose(table: pd.DataFrame) -> pd.DataFrame:
    """Version 0.1.0 stored no codes."""
    gaps = table["note"].str.extract(r"two rays: up to (?P<gap_lower>\S+), and from (?P<gap_upper>[^\s;]+)")
    cautions = [
        "; ".join(part for part in note.split("; ") if not re.search("robust set|bootstrap", part))
        for note in table["note"]
    ]
    return table.assign(caution=cautions, **gaps.astype(float))
