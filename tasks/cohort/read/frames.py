"""Frames that are handed over in Python: pandas, Dask, and any with the Arrow interface, such as polars."""

import sys
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import dask
import pandas as pd
import pyarrow as pa
from dask.delayed import Delayed

from ...errors import InputError
from ...runtime.graph import defer
from .arrow import as_series, layout_of
from .layout import Layout
from .partitions import Cursor
from .rows import RawRows, cuts, gather


def open_frame(data: Any) -> tuple[Any, Layout]:
    """A pandas or Dask frame or an Arrow table, and what it declares."""
    if not (isinstance(data, pd.DataFrame) or _is_dask_frame(data)):
        if not hasattr(data, "__arrow_c_stream__"):
            raise InputError(
                f"The data must be a pandas, Dask or Arrow frame or a path, not {type(data).__name__}."
                + (" Collect it first." if hasattr(data, "collect") else "")
            )
        try:
            table = pa.RecordBatchReader.from_stream(data).read_all()
        except pa.ArrowException:
            raise InputError(f"The data must be a table, and this {type(data).__name__} is not.") from None
        return table, replace(layout_of(table.schema, [], ""), entries=())
    frame = _with_named_index(data)
    categorical = {str(name) for name, kind in frame.dtypes.items() if isinstance(kind, pd.CategoricalDtype)}
    return frame, Layout(list(map(str, frame.columns)), categorical=frozenset(categorical))


def frame_cursors(frame: Any, positions: Mapping[str, int], most_rows: int) -> Sequence[Cursor | Delayed]:
    if _is_dask_frame(frame):
        # Of Dask's shuffles, this one runs anywhere and puts the rows in the same order each time.
        with dask.config.set({"dataframe.shuffle.method": "tasks"}):
            parts = frame[[frame.columns[position] for position in positions.values()]].to_delayed()
        return [defer(_from_dask, part, list(positions)) for part in parts]
    if isinstance(frame, pd.DataFrame):
        whole = _from_pandas(frame, positions)
    else:
        whole = gather(lambda wanted: [as_series(frame[at]) for at in wanted], positions, frame.num_columns)
    return [_cursor_over(whole.take(rows)) for rows in cuts(len(whole), most_rows) or [slice(0)]]


def _cursor_over(rows: RawRows) -> Cursor:
    return Cursor([partial(iter, [replace(rows, origins=[("", len(rows))])])])


def _from_pandas(frame: pd.DataFrame, positions: Mapping[str, int]) -> RawRows:
    def read(wanted: list[int]) -> list[pd.Series]:
        if frame.columns.is_unique:
            # Several times faster than by position, which tells in a simulation study.
            return [frame[frame.columns[position]] for position in wanted]
        return [frame.iloc[:, position] for position in wanted]

    return gather(read, positions, frame.shape[1])


def _is_dask_frame(data: Any) -> bool:
    """Whoever has one has imported the module, which is slow to import for anyone else."""
    return "dask.dataframe" in sys.modules and isinstance(data, sys.modules["dask.dataframe"].DataFrame)


def _with_named_index(frame: Any) -> Any:
    names = frame.index.names if isinstance(frame, pd.DataFrame) else [frame.index.name]
    usable = any(name is not None for name in names) and not any(name in frame.columns for name in names)
    return frame.reset_index() if usable else frame


def _from_dask(frame: pd.DataFrame, names: list[str]) -> Cursor:
    rows = _from_pandas(frame, {name: position for position, name in enumerate(names)})
    digest = hash(tuple(map(_digest, rows.columns.values())))
    # The other columns are not here to show that a row is wholly empty.
    return _cursor_over(RawRows(rows.columns, rows.empty & False, digest=digest))


def _digest(column: pd.Series) -> int:
    hashable = column.map(ascii) if column.dtype == object else column
    return zlib.crc32(pd.util.hash_pandas_object(hashable, index=False).to_numpy().tobytes())
