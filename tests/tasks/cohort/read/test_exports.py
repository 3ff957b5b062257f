"""Sound files with something unusual in them, as registries and statistical packages write them."""

from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
from support.cohorts import assert_same, clean, entries, prepare, refusal, rows_of, saved, with_cells

STORED = Path(__file__).parent / "data"
DATES = {"time": None, "entry_date": "entered", "exit_date": "left"}


def dated():
    entered = pd.Series(pd.Timestamp("2001-03-04"), clean().index)
    return clean().assign(entered=entered, left=entered + pd.to_timedelta(clean().days, "D"))


def workbook(frame):
    book = openpyxl.Workbook()
    for row in [list(frame), *frame.astype(object).where(frame.notna(), None).to_numpy().tolist()]:
        book.active.append(row)
    return book


def test_a_workspace_with_a_fitted_model_and_a_scaled_column():
    """R itself wrote the file, so this also fails if rdata's parser changes under `rdata_internals`."""
    assert_same(prepare(STORED / "workspace.RData"), prepare(STORED / "cohort.csv"))
    age = pd.read_csv(STORED / "cohort.csv").age
    scaled = rows_of(prepare(STORED / "workspace.RData", covariates=["scaled_age"])).covariates0
    np.testing.assert_allclose(scaled, (age - age.mean()) / age.std())


def test_merged_cells_give_their_value_to_every_row(tmp_path):
    frame = clean().assign(centre=np.repeat(["A", "B", "C"], 20))
    book = workbook(frame)
    for first in (2, 22, 42):
        book.active.merge_cells(f"H{first}:H{first + 19}")
    book.save(tmp_path / "a.xlsx")
    prepared = prepare(tmp_path / "a.xlsx")
    assert_same(prepared, prepare(frame))
    assert entries(prepared, "merged_cells")["centre"]["rows"] == 57 and not prepared.warnings


def test_a_merged_outcome_is_refused(tmp_path):
    book = workbook(clean())
    book.active.merge_cells("B2:B3")
    book.save(tmp_path / "a.xlsx")
    assert "In `days`, merged cells" in refusal(tmp_path / "a.xlsx")


def test_hidden_rows_are_refused_unless_accepted(tmp_path):
    book = workbook(clean())
    for row in (5, 6, 30, 200):
        book.active.row_dimensions[row].hidden = True
    book.active.column_dimensions["I"].hidden = True
    book.save(tmp_path / "a.xlsx")
    assert "hides 3 rows" in refusal(tmp_path / "a.xlsx")
    prepared = prepare(tmp_path / "a.xlsx", accept="hidden_rows")
    assert_same(prepared, prepare(clean()))
    assert entries(prepared, "hidden_rows")[None]["rows"] == 3


def test_comments_are_not_data(tmp_path):
    header, *rows = clean().to_csv(index=False, sep="\t").splitlines(keepends=True)
    above = "#" + header + "#" + "\t".join(["1"] * 9) + "\n"
    text = above + header + "".join(rows[:30]) + "# the second wave\n" + "".join(rows[30:]) + "#end\n"
    prepared = prepare(saved(tmp_path, text))
    assert_same(prepared, prepare(clean()))
    assert entries(prepared, "comments")


def test_a_subject_whose_id_starts_with_a_hash_is_no_comment(tmp_path):
    frame = clean().assign(subject="#" + clean().subject)
    assert_same(prepare(saved(tmp_path, frame.to_csv(index=False))), prepare(clean()))


@pytest.mark.parametrize("shown", ["DTDATE9", "E8601DN", "DATETIME20", "B8601DT"])
def test_sas_moments_in_any_format(tmp_path, shown):
    frame = dated().drop(columns=["centre"])
    for name in ("entered", "left"):
        frame[name] = (frame[name] - pd.Timestamp("1960-01-01")).dt.total_seconds()
    formats = dict.fromkeys(("entered", "left"), shown)
    pyreadstat.write_xport(frame, str(tmp_path / "a.xpt"), variable_format=formats)
    assert rows_of(prepare(tmp_path / "a.xpt", **DATES, covariates=[])).time.tolist() == clean().days.tolist()


@pytest.mark.parametrize(
    ("written", "date_format"),
    [("%Y-%m-%d %H:%M:%S UTC", None), ("%d %b %Y %H:%M GMT", None), ("%d/%m/%Y UTC", "%d/%m/%Y")],
)
def test_a_trailing_utc(written, date_format):
    frame = dated().assign(**{name: dated()[name].dt.strftime(written) for name in ("entered", "left")})
    prepared = prepare(frame, **DATES, date_format=date_format)
    assert_same(prepared, prepare(clean()))
    assert not prepared.warnings


@pytest.mark.parametrize("far", ["9999-12-31", "31DEC9999", "31/12/9999", 99991231, "infinity"])
def test_an_open_ended_date_is_later_than_any_other(far):
    frame = with_cells(clean().assign(until="01JAN2009"), "until", dict.fromkeys(range(10), far))
    assert prepare(frame, where="until > '2200-01-01'").subjects == 10


def test_a_database_writes_an_infinite_date_as_the_largest_integer(tmp_path):
    until = pa.array([2**31 - 1] * 10 + [100] * 50, pa.int32()).cast(pa.date32())
    pq.write_table(pa.Table.from_pandas(clean()).append_column("until", until), tmp_path / "a.parquet")
    assert prepare(tmp_path / "a.parquet", where="until > '2200-01-01'").subjects == 10


def test_an_infinite_exit_is_refused_as_that():
    assert "`left` (`exit_date`) is infinite in 1 row" in refusal(
        with_cells(dated(), "left", {3: np.inf}), **DATES
    )


def test_t_and_f_are_true_and_false_except_among_numbers():
    letters = {name: clean()[name].map({0: "F", 1: "T"}) for name in ("died", "arm", "screened")}
    assert_same(prepare(clean().assign(**letters), partition_rows=20), prepare(clean()))
    from_sas = with_cells(clean(), "screened", {59: "F"})
    assert "is not coded 0/1" in refusal(from_sas, partition_rows=20)
