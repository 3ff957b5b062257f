"""Writes a table as CSV that is safe to open in a spreadsheet."""

import pandas as pd


def table_to_csv(table: pd.DataFrame) -> bytes:
    """An apostrophe goes before text that a spreadsheet would run, and before an apostrophe."""
    guarded = {
        name: column.str.replace(r"^([\s=+\-@'])", r"'\1", regex=True)
        for name, column in table.items()
        if pd.api.types.is_string_dtype(column)
    }
    return table.assign(**guarded).to_csv(index=False, lineterminator="\r\n").encode()
