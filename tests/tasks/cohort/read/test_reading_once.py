"""Any input is read once, a partition at a time, and gives what it would whole."""

import csv
import gzip
import http.server
import io
import pickle
import threading
from contextlib import contextmanager
from functools import partial

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyreadstat
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.cohorts import assert_same, clean, prepare, refusal, saved, with_cells
from support.processes import threads_cluster

from ivsurv.tasks.cluster.runner import ClusterRunner
from ivsurv.tasks.cohort.read import layout, packages, partitions, unpack
from ivsurv.tasks.cohort.read.delimited import lines as records
from ivsurv.tasks.cohort.read.delimited.lines import Quoting
from ivsurv.tasks.cohort.read.rows import RawRows
from ivsurv.tasks.errors import InputError, ServiceError
from ivsurv.tasks.runtime.runner import LocalRunner

FRAME = clean(600).assign(note=['said "no",\nand left\n', '5" tall', "", "\r\n,,"] * 150)


@pytest.fixture
def block_sizes(monkeypatch):
    """The rows that each reading task held, with blocks and chunks made small."""
    monkeypatch.setattr("ivsurv.tasks.cohort.read.delimited.text.CHUNK_BYTES", 3002)
    monkeypatch.setattr(packages, "_FEWEST_ROWS_AT_ONCE", 1)
    sizes, advance = [], partitions.Cursor.advance

    def watched(cursor, most_rows):
        rows, following = advance(cursor, most_rows)
        sizes.append(len(rows))
        return rows, following

    monkeypatch.setattr(partitions.Cursor, "advance", watched)
    return sizes


ESCAPED = {"doublequote": False, "escapechar": "\\", "quoting": csv.QUOTE_NONNUMERIC}
WRITERS = {
    "plain": (100, lambda path: FRAME.to_csv(path, index=False)),
    "wide": (100, lambda path: FRAME.reindex(columns=[*FRAME, *range(600)], fill_value=0).to_csv(path)),
    "CR": (100, lambda path: FRAME.to_csv(path, lineterminator="\r", quoting=csv.QUOTE_ALL)),
    "escaped": (100, lambda path: FRAME.to_csv(path, **ESCAPED)),
    "UTF-16": (100, lambda path: FRAME.to_csv(path, encoding="utf-16")),
    "gzip": (100, lambda path: FRAME.to_csv(path, compression="gzip")),
    "one row group": (100, lambda path: FRAME.to_parquet(path)),
    "feather": (100, lambda path: FRAME.to_feather(path, chunksize=50)),
    "stata": (300, lambda path: pyreadstat.write_dta(FRAME, path)),
    "spss": (300, lambda path: pyreadstat.write_sav(FRAME, path, row_compress=True)),
}


@pytest.mark.parametrize("form", WRITERS)
def test_no_task_holds_the_file(form, tmp_path, block_sizes):
    most, write = WRITERS[form]
    write(tmp_path / "cohort")
    prepared = prepare(tmp_path / "cohort", partition_rows=100)
    assert max(block_sizes) <= most and sum(block_sizes) == len(FRAME)
    assert_same(prepared, prepare(FRAME))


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


def test_a_dask_frame_is_computed_once():
    calls = []
    lazy = dd.from_pandas(clean(), 6).map_partitions(lambda part: calls.append(1) or part, meta=clean()[:0])
    assert_same(prepare(lazy, partition_rows=10), prepare(clean()))
    assert len(calls) == 6


class Forgetful(LocalRunner):
    """It computes everything again, as a cluster does after losing its workers."""

    def persist(self, jobs, on_result=None):
        self.compute(jobs, on_result)
        return list(jobs)


def test_rows_that_are_read_again_must_be_the_same_rows(tmp_path):
    calls = iter(range(10**6))
    lazy = dd.from_pandas(clean(), 6).map_partitions(
        lambda part: part.sample(frac=1, random_state=next(calls))
    )
    with pytest.raises(InputError, match="gave other rows"):
        prepare(lazy, Forgetful(1), partition_rows=10)
    clean().to_parquet(path := tmp_path / "cohort.parquet")
    prepared = prepare(path, Forgetful(1), partition_rows=10)
    assert_same(prepared, prepare(clean()))
    clean(70).to_parquet(path)
    with pytest.raises(InputError, match="changed while"):
        LocalRunner(1).compute(prepared.frame.to_delayed()[:1])


def numbers_from_zero():
    return (RawRows({"n": pd.Series([number])}, np.zeros(1, bool)) for number in range(5))


def test_a_cursor_that_has_moved_or_is_used_twice_finds_its_place():
    _, cursor = partitions.Cursor([numbers_from_zero]).advance(2)
    for each in (pickle.loads(pickle.dumps(cursor)), cursor, cursor):
        assert each.advance(2)[0].columns["n"].tolist() == [2, 3]


def test_on_a_cluster_a_compressed_file_is_unpacked_once(tmp_path, monkeypatch):
    frame = clean(60_000)
    frame.to_csv(path := tmp_path / "cohort.csv.gz", index=False)
    monkeypatch.setattr("ivsurv.tasks.cohort.read.delimited.text.CHUNK_BYTES", 2**16)
    read, unpacked = gzip.GzipFile.read, []
    monkeypatch.setattr(gzip.GzipFile, "read", lambda *given: unpacked.append(read(*given)) or unpacked[-1])
    with threads_cluster(2) as client:
        prepared = prepare(path, ClusterRunner(client), partition_rows=5_000)
        path.unlink()
        assert_same(prepared, prepare(frame))
    assert len(prepared.sizes) > 10
    # Its start is also unpacked to find its format and its header, with a buffer that Python sizes.
    assert 1 < sum(map(len, unpacked)) / len(frame.to_csv(index=False).encode()) < 1.5


@pytest.mark.parametrize("form", ["csv", "parquet"])
def test_small_files_are_joined_into_even_partitions(form, tmp_path):
    frame = clean(600).astype({"centre": "category"})
    for first in range(0, 600, 6):
        part = frame[first : first + 6]
        part = part.assign(centre=part.centre.cat.remove_unused_categories())
        getattr(part, f"to_{form}")(tmp_path / f"part-{first}.{form}", index=False)
    prepared = prepare(tmp_path, partition_rows=200)
    assert prepared.sizes == (198, 198, 198, 6)
    assert prepared.fingerprint == prepare(frame).fingerprint


@contextmanager
def web_server(folder, handler):
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), partial(handler, directory=folder)) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


class WithoutLength(http.server.SimpleHTTPRequestHandler):
    def send_header(self, name, value):
        if name != "Content-Length":
            super().send_header(name, value)


class Busy(http.server.SimpleHTTPRequestHandler):
    def send_head(self):
        self.send_error(503)


@pytest.mark.parametrize("handler", [http.server.SimpleHTTPRequestHandler, WithoutLength])
def test_a_web_server_that_sends_only_whole_files(handler, tmp_path):
    clean().to_parquet(tmp_path / "a.parquet", row_group_size=10)
    clean().to_csv(tmp_path / "a.csv.gz")
    with web_server(tmp_path, handler) as url:
        for name in ("a.parquet", "a.csv.gz"):
            assert_same(prepare(f"{url}/{name}", partition_rows=20), prepare(clean()))
        assert "does not exist" in refusal(f"{url}/absent.csv")


def test_a_busy_web_server_is_not_said_to_lack_the_file(tmp_path, monkeypatch):
    monkeypatch.setattr("ivsurv.tasks.store.retries.RETRY_DELAYS", (0, 0, 0))
    with web_server(tmp_path, Busy) as url, pytest.raises(ServiceError, match="503"):
        prepare(f"{url}/a.csv")


@pytest.mark.parametrize("level", [1, 9])
@pytest.mark.parametrize("filler", [b"\n", b"1,0,1,1,60,25,x\n"])
def test_what_unpacks_beyond_reason_is_refused(filler, level, tmp_path, monkeypatch):
    monkeypatch.setattr(unpack, "FREE_BYTES", 2**20)
    content = b"days,died,arm,screened,age,bmi,centre\n" + filler * (2**23 // len(filler))
    assert "more than 150 times its size" in refusal(saved(tmp_path, gzip.compress(content, level)))


def test_blank_lines_make_no_partitions(tmp_path):
    path = saved(tmp_path, clean().to_csv(index=False).replace("S00030", "\r\n" * 2**20 + "S00030"))
    prepared = prepare(path, partition_rows=1_000)
    assert prepared.sizes == (60,)
    assert_same(prepared, prepare(clean()))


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
