"""What each row's note says against its estimate, without what it says of the kind of interval."""

import math
from collections.abc import Iterable

import pandas as pd

from ivsurv.estimators.notes import REMARKS, words


def with_cautions(table: pd.DataFrame, has_arms: bool) -> pd.DataFrame:
    rows = zip(table["note"], table["note_code"], strict=True)
    return table.assign(
        caution=[
            note if math.isnan(code) else words(int(code) & ~int(REMARKS), has_arms) for note, code in rows
        ]
    )


def joined_cautions(cautions: Iterable[str]) -> str:
    """Join the cautions of several rows, and say each thing once."""
    return "; ".join(dict.fromkeys(part for caution in cautions if caution for part in caution.split("; ")))
