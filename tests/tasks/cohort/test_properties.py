"""Whatever the bytes, the reader gives what was written or an InputError."""

import csv
import gzip
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.cohorts import assert_same, clean, prepare, rows_of, saved

from ivsurv.tasks.cohort.values.cells import read_cells
from ivsurv.tasks.errors import InputError
from ivsurv.tasks.options.doubts import DOUBTS
from ivsurv.tasks.options.row_filter import parse_filter

quick = settings(max_examples=30, deadline=None, derandomize=True, database=None)
ROWS = 12
FILTER_TEXT = "age in not is and missing < == = ( ) [ ] , 1 -2.5 'a' ` _0 . \\"


def column_of(cells):
    return st.lists(cells, min_size=ROWS, max_size=ROWS)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("properties")


@quick
@given(
    days=column_of(st.floats(0, 1e9) | st.integers(0, 9999).map(lambda number: number / 1000)),
    bmi=column_of(st.floats(-1e30, 1e30) | st.none()),
    centre=column_of(st.text(" ,;\t\"'\nbBé|", max_size=5).map("x{}".format) | st.none()),
    sep=st.sampled_from(",;\t|"),
    decimal=st.sampled_from(".,"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    marker=st.sampled_from(["", "NA", ".", ".M"]),
    title=st.sampled_from(["", "Export\n", "A, title; with\tmarks\n\n"]),
    partition_rows=st.integers(5, ROWS),
)
def test_any_way_of_saving_gives_the_values_saved(
    folder, days, bmi, centre, sep, decimal, encoding, ending, quoting, marker, title, partition_rows
):
    frame = clean(ROWS).assign(days=days, bmi=np.array(bmi, float), centre=centre)
    text = frame.to_csv(sep=sep, decimal=decimal, quoting=quoting, na_rep=marker, lineterminator="\n")
    path = saved(folder, (title + text).replace("\n", ending).encode(encoding))
    try:
        prepared = prepare(path, partition_rows=partition_rows, accept=DOUBTS)
    except InputError as error:
        assert "could separate decimals or thousands" in str(error)
        prepared = prepare(path, decimal=decimal, accept=DOUBTS)
    assert_same(prepared, prepare(frame, accept=DOUBTS))
    assert np.array_equal(rows_of(prepared).time, days)


@settings(quick, max_examples=80)
@given(
    row=st.integers(0, ROWS - 1),
    column=st.sampled_from(clean().columns.tolist()),
    cell=st.text("\"',;.\n\r\0 -+e019x", max_size=6) | st.text(st.characters(codec="utf-8"), max_size=3),
)
def test_a_mangled_cell_never_changes_another_row(folder, row, column, cell):
    frame = clean(ROWS)
    marked = frame.astype(object)
    marked.loc[row, column] = "@"
    with suppress(InputError):
        rows = rows_of(prepare(saved(folder, marked.to_csv(index=False).replace("@", cell))))
        assert len(rows) == ROWS
        others = rows.drop(row)[["time", "status", "instrument", "treatment", "covariates0", "covariates1"]]
        np.testing.assert_array_equal(others, frame.drop(row).loc[:, "days":"bmi"])


WHOLE_FILES = {
    "csv": lambda frame: frame.to_csv().encode(),
    "utf-16": lambda frame: frame.to_csv().encode("utf-16"),
    "gzip": lambda frame: gzip.compress(frame.to_csv().encode(), mtime=0),
    "parquet": lambda frame: frame.to_parquet(),
}


@settings(quick, max_examples=80)
@given(
    kind=st.sampled_from(list(WHOLE_FILES)),
    at=st.integers(0, 999),
    cut=st.integers(0, 99),
    junk=st.binary(max_size=9),
)
def test_damage_gives_no_traceback(folder, kind, at, cut, junk):
    content = WHOLE_FILES[kind](clean(ROWS))
    start = at * len(content) // 1000
    with suppress(InputError):
        prepared = prepare(saved(folder, content[:start] + junk + content[start + cut :]))
        assert len(rows_of(prepared)) == prepared.subjects <= ROWS


@settings(quick, max_examples=200)
@given(st.text("0123456789.,+-e infa()_x", max_size=7))
def test_a_cell_reads_the_same_whatever_its_neighbours(cell):
    alone, among_words = (read_cells(pd.Series([cell, other])) for other in ("1", "word"))
    np.testing.assert_array_equal(alone.numbers[0], among_words.numbers[0])
    assert alone.is_word[0] == among_words.is_word[0]
    assert alone.clues == among_words.clues


@settings(quick, max_examples=200)
@given(st.lists(st.sampled_from(FILTER_TEXT.split()), max_size=7))
def test_a_filter_parses_or_is_explained(tokens):
    try:
        parse_filter(" ".join(tokens))
    except ValueError as error:
        assert "compare columns" in str(error)
