"""A large input is read a block at a time, and gives what it would whole."""

import csv
import gzip
import io

import dask.dataframe as dd
import numpy as np
import pyreadstat
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.cohorts import assert_same, clean, prepare, refusal, saved, with_cells

from ivsurv.tasks.cohort.read import layout, source, unpack
from ivsurv.tasks.cohort.read.delimited import records
from ivsurv.tasks.cohort.read.delimited.records import Quoting
from ivsurv.tasks.cohort.read.detect import inspect_file
from ivsurv.tasks.cohort.read.files import find_files

FRAME = clean(600).assign(note=['said "no",\nand left\n', '5" tall', "", "\r\n,,"] * 150)


@pytest.fixture
def block_sizes(monkeypatch):
    """The rows that each reading task held, with blocks and chunks made small."""
    monkeypatch.setattr(records, "_FEWEST_BLOCK_BYTES", 1)
    monkeypatch.setattr("ivsurv.tasks.cohort.read.delimited.text.CHUNK_BYTES", 3001)
    monkeypatch.setattr(layout, "_FEWEST_ROWS_IN_A_SPAN", 1)
    sizes = []

    def watched(part, positions):
        sizes.append(len(rows := part.read(positions)))
        return rows

    monkeypatch.setattr(source, "_read_part", watched)
    return sizes


ESCAPED = {"doublequote": False, "escapechar": "\\", "quoting": csv.QUOTE_NONNUMERIC}
WRITERS = {
    "plain": (100, lambda path: FRAME.to_csv(path, index=False)),
    "wide": (100, lambda path: FRAME.reindex(columns=[*FRAME, *range(600)], fill_value=0).to_csv(path)),
    "CR": (100, lambda path: FRAME.to_csv(path, lineterminator="\r", quoting=csv.QUOTE_ALL)),
    "escaped": (100, lambda path: FRAME.to_csv(path, **ESCAPED)),
    "UTF-16": (200, lambda path: FRAME.to_csv(path, encoding="utf-16")),
    "gzip": (200, lambda path: FRAME.to_csv(path, compression="gzip")),
    "one row group": (300, lambda path: FRAME.to_parquet(path)),
    "feather": (100, lambda path: FRAME.to_feather(path, chunksize=50)),
    "stata": (300, lambda path: pyreadstat.write_dta(FRAME, path)),
    "spss": (300, lambda path: pyreadstat.write_sav(FRAME, path, row_compress=True)),
}


@pytest.mark.parametrize("form", WRITERS)
def test_no_task_holds_the_file(form, tmp_path, block_sizes):
    most, write = WRITERS[form]
    write(tmp_path / "cohort")
    assert_same(prepare(tmp_path / "cohort", partition_rows=100), prepare(FRAME))
    assert max(block_sizes) == most


@pytest.mark.parametrize("partition_rows", [100, 1000])
def test_row_numbers_run_through_the_blocks(partition_rows, tmp_path, block_sizes):
    text = with_cells(FRAME, "days", {0: -1, 433: -1}).to_csv(index=False).replace("S00100", "\n\nS00100")
    assert "(rows 1, 434)" in refusal(saved(tmp_path, text), partition_rows=partition_rows)
    ragged = saved(tmp_path, text.replace("S00433", "S00433,x"))
    assert "(first: row 434)" in refusal(ragged, partition_rows=partition_rows)


def test_escapes_that_start_far_down(tmp_path):
    frame = with_cells(clean(600), "centre", dict.fromkeys((590, 591), 'St "A", b'))
    assert_same(prepare(saved(tmp_path, frame.to_csv(**ESCAPED))), prepare(frame))


@settings(max_examples=300, deadline=None, derandomize=True, database=None)
@given(st.text('a", \n', max_size=24))
def test_rows_end_where_pythons_reader_ends_them(text):
    lines = io.StringIO(f"{text}\nend").readlines()
    reader = csv.reader(lines, skipinitialspace=True)
    ends = [len("".join(lines[: reader.line_num])) for _ in reader][:-1]
    assert Quoting(",").row_ends(f"{text}\nend".encode()).tolist() == ends


def test_a_dask_frame_is_asked_only_for_the_columns_needed():
    asked = []

    def load(start, columns=None):
        asked.append(columns)
        return clean()[start : start + 10][columns or clean().columns]

    assert_same(prepare(dd.from_map(load, range(0, 60, 10), meta=clean()[:0])), prepare(clean()))
    assert asked and not any(columns is None or "note" in columns for columns in asked)


def test_a_dask_frame_that_changes_is_refused():
    calls = iter(range(10**6))
    lazy = dd.from_pandas(clean(), 6).map_partitions(
        lambda part: part.sample(frac=1, random_state=next(calls))
    )
    assert "each time that it is computed" in refusal(lazy, partition_rows=10)


@pytest.mark.parametrize("level", [1, 9])
@pytest.mark.parametrize("filler", [b"\n", b"1,0,1,1,60,25,x\n"])
def test_what_unpacks_beyond_reason_is_refused(filler, level, tmp_path, monkeypatch):
    monkeypatch.setattr(unpack, "FREE_BYTES", 2**20)
    content = b"days,died,arm,screened,age,bmi,centre\n" + filler * (2**23 // len(filler))
    assert "more than 150 times its size" in refusal(saved(tmp_path, gzip.compress(content, level)))


def test_blank_lines_make_no_blocks(tmp_path):
    path = saved(tmp_path, clean().to_csv(index=False).replace("S00030", "\r\n" * 2**20 + "S00030"))
    request = layout.Request(("days",), 1_000, None, None, None, None, ())
    assert len(inspect_file(*find_files(path, None), request).parts) == 1
    assert_same(prepare(path), prepare(clean()))


def test_the_other_limits(tmp_path):
    text = clean().to_csv(index=False)
    wide = text.replace("\n", "," * layout.MAX_COLUMNS + "\n", 1)
    assert "more than 200,000 columns" in refusal(saved(tmp_path, wide))
    packed = text.encode()
    for _ in range(unpack.MAX_LAYERS):
        packed = gzip.compress(packed)
    assert prepare(saved(tmp_path, packed)).subjects == 60
    assert "packed more than 3 times" in refusal(saved(tmp_path, gzip.compress(packed)))
    for start in ("", text):
        assert "row of more than 16 MB" in refusal(saved(tmp_path, start + "x" * (records.MAX_ROW_BYTES + 1)))


def test_a_header_longer_than_the_first_look(tmp_path):
    unused = ",".join(f"genotype_{number:040}" for number in np.arange(25_000))
    header, *rows = clean().to_csv(index=False).splitlines()
    text = "\n".join([f"{unused},{header}", *("," * 25_000 + row for row in rows)])
    assert_same(prepare(saved(tmp_path, text)), prepare(clean()))
