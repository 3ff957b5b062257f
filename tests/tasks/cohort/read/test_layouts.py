"""No row is lost or doubled in silence, and no column takes its neighbour's name."""

import sys

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
import rdata
from rdata.conversion import ConverterFromPythonToR, convert_python_to_r_data, convert_python_to_r_object
from rdata.conversion.to_r import build_r_list
from support.cohorts import assert_same, clean, entries, listed, prepare, refusal, saved, with_cells, zipped

CSV = clean().to_csv(index=False)
DATES = {"time": None, "entry_date": "entered", "exit_date": "left"}


@pytest.fixture(scope="module")
def expected():
    return prepare(clean())


def test_members_of_an_archive(tmp_path, expected):
    path = tmp_path / "sites.zip"
    assert "(east.csv, west.txt)" in refusal(zipped(path, {"east.csv": CSV, "west.txt": CSV}))
    assert_same(prepare(path, sheet="west.txt"), expected)
    assert "names north.csv, and sites.zip holds" in refusal(
        zipped(path, {"east.csv": CSV}), sheet="north.csv"
    )
    noted = prepare(zipped(path, {"east.csv": CSV, "notes.txt": "days\ndied\narm\nscreened\nage"}))
    assert entries(noted, "skipped")[None]["detail"] == "notes.txt" and not noted.warnings
    assert "_west.csv" in prepare(zipped(path, {"east.csv": CSV, "_west.csv": CSV})).warnings[0]


def test_a_workbook_in_an_archive(tmp_path, expected):
    clean().to_excel(tmp_path / "book.xlsx", sheet_name="Main")
    path = zipped(tmp_path / "book.zip", {"book.xlsx": (tmp_path / "book.xlsx").read_bytes()})
    for sheet in ("Main", "book.xlsx"):
        assert_same(prepare(path, sheet=sheet), expected)


def test_a_sheet_with_most_of_the_columns_is_mentioned(tmp_path):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        clean().to_excel(book, sheet_name="East")
        clean().rename(columns={"bmi": "body mass"}).to_excel(book, sheet_name="West")
    assert prepare(tmp_path / "book.xlsx").warnings[0].startswith("Not read: the sheet West.")


def test_files_of_a_folder(tmp_path, expected):
    for name, content in {"0.csv": "", "1.csv": CSV, "2.csv": "\n", "_3.csv": CSV, "_SUCCESS": ""}.items():
        saved(tmp_path, content, name)
    prepared = prepare(tmp_path, sheet="Main")
    assert_same(prepared, expected)
    skipped = [each["detail"] for each in prepared.description["ledger"] if each["kind"] == "skipped"]
    assert skipped == ["_3.csv", "0.csv (empty), 2.csv (empty)"]
    assert [warning[:16] for warning in prepared.warnings] == ["`sheet` does not", "Not read: _3.csv"]


@pytest.mark.parametrize(
    ("kind", "log", "part"),
    [
        ("Delta", "_delta_log/0.json", "a.parquet"),
        ("Delta", "_delta_log/0.json", "year=1/a.parquet"),
        ("Iceberg", "metadata/v1.metadata.json", "data/a.parquet"),
    ],
)
def test_a_table_with_versions(kind, log, part, tmp_path):
    for name, content in {log: b"{}", part: clean().to_parquet()}.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        saved(tmp_path, content, name)
    for path in (tmp_path, (tmp_path / part).parent, (tmp_path / part).with_name("*.parquet")):
        assert f"in the {kind} format" in refusal(path)


def test_rows_pasted_in_twice():
    frame = clean(200).rename(columns={"subject": "batch"})
    twice = pd.concat([frame] * 2)
    assert not prepare(frame).warnings
    for copies in (twice, twice.sort_values("batch")):
        assert "200 of 400 rows repeat others" in refusal(copies, partition_rows=90)
    assert "400 of 600 rows" in refusal(pd.concat([frame] * 3))
    assert "rows is repeated" in refusal(pd.concat([frame, frame[50:90]]))
    assert "repeated ids" in refusal(twice.rename(columns={"batch": "f.eid"}))


def test_rows_that_are_alike_by_chance_are_no_copies():
    coarse = clean(20_000).eval("days = days // 2000")
    for frame in (coarse, coarse.sort_values(["days", "died", "arm", "screened"])):
        assert not prepare(frame, covariates=[]).warnings


def with_trailing_commas(text):
    header, *rows = text.splitlines()
    return header + "\n" + "".join(f"{row},\n" for row in rows)


def short_header(frame, names):
    return frame.set_axis(names).to_csv(sep="\t", index_label=False)


def test_row_names(tmp_path, expected):
    words = [f"P{number}" for number in range(60)]
    for names, warned in ((range(1, 61), False), (words, True)):
        prepared = prepare(saved(tmp_path, short_header(clean(), names)))
        assert_same(prepared, expected)
        assert entries(prepared, "row_names")[None]["warning"] == warned


def test_row_names_or_a_trailing_delimiter(tmp_path, expected):
    """Either way, the event, the instrument and the treatment would be columns of 0 and 1."""
    order = ["centre", "bmi", "sex", "arm", "screened", "died", "age", "days", "note"]
    frame = clean().assign(sex=[0, 1] * 30, note="")[order]
    counted = prepare(saved(tmp_path, short_header(frame, range(1, 61))))
    assert_same(counted, expected)
    assert "`row_names`" in counted.warnings[0]
    path = saved(tmp_path, short_header(frame, [f"P{number}" for number in range(60)]))
    assert "Set `row_names`" in refusal(path)
    assert_same(prepare(path, row_names=True), expected)
    trailing = with_trailing_commas(frame.drop(columns="note").rename_axis("id").to_csv())
    assert_same(prepare(saved(tmp_path, trailing)), expected)


def test_a_header_that_lacks_a_name(tmp_path, expected):
    path = saved(tmp_path, clean().assign(note="x").to_csv(index=False).replace(",note", ""))
    assert "one cell short" in refusal(path)
    assert_same(prepare(path, row_names=False), expected)


def test_a_value_beyond_the_header_far_down(tmp_path):
    text = with_trailing_commas(clean(600).to_csv(index=False))
    assert "row 600 beyond the end of its header" in refusal(saved(tmp_path, text[:-1] + "x\n"))


@pytest.mark.parametrize("index", [False, True])
@pytest.mark.parametrize("pad", [" ", "\t"])
def test_aligned_columns(index, pad, tmp_path):
    frame = clean().drop(columns="note").replace("St Louis, MO", "Ely")
    text = frame.fillna(float("nan")).to_string(index=index).replace("    ", f" {pad}")
    assert_same(prepare(saved(tmp_path, text)), prepare(frame))


@pytest.mark.parametrize("index", [False, True])
def test_aligned_cells_that_are_empty_or_hold_spaces(index, tmp_path):
    # Beside `centre`, the first word of a note could belong to either.
    assert "may need quotes" in refusal(saved(tmp_path, clean().to_string(index=False)))
    frame = with_cells(clean(600), "age", {590: 1234.5}).drop(columns="note")
    text = frame.astype("string").fillna("").to_string(index=index)
    assert_same(prepare(saved(tmp_path, text)), prepare(frame))
    assert "first: row 591" in refusal(saved(tmp_path, text.replace("1234.5", "1" * 20)))


def test_formatted_empty_cells(tmp_path, expected):
    clean().to_excel(path := tmp_path / "book.xlsx", index=False)
    book = openpyxl.load_workbook(path)
    book.active["XFD1"].font = book.active["B200000"].font = openpyxl.styles.Font(bold=True)
    book.save(path)
    prepared = prepare(path)
    assert_same(prepared, expected)
    assert prepared.description["rows_read"] == 60


@pytest.mark.parametrize("write", [pyreadstat.write_xport, pyreadstat.write_dta, pyreadstat.write_sav])
def test_windows_1252_in_a_packages_file(write, tmp_path):
    write(clean().assign(centre=["Malm@@", "Ely"] * 30), path := tmp_path / "a", column_labels={"age": "@@"})
    path.write_bytes(path.read_bytes().replace(b"Malm@@", b"Malm\xf6s").replace(b"@@\0", b"\xb5g\0"))
    prepared = prepare(path)
    assert listed(prepared, "centre") == [("Ely", 30), ("Malmös", 30)]
    assert "`centre` is not UTF-8" in prepared.warnings[0]


@pytest.mark.parametrize(
    ("write", "shown", "per_day"),
    [
        (pyreadstat.write_dta, "%tdCCYY-NN-DD", 1),
        (pyreadstat.write_dta, "%-tdMon_dd,_CCYY", 1),
        (pyreadstat.write_dta, "%dD_m_Y", 1),
        (pyreadstat.write_dta, "%tcDDmonCCYY_HH:MM", 86_400_000),
        (pyreadstat.write_xport, "DDMMYYP10", 1),
        (pyreadstat.write_xport, "E8601DT19", 86_400),
    ],
)
def test_dates_under_any_display_format(write, shown, per_day, tmp_path, expected):
    frame = clean().assign(entered=14_610.0 * per_day, left=(14_610.0 + clean().days) * per_day)
    write(frame, tmp_path / "a", variable_format={"entered": shown, "left": shown})
    assert_same(prepare(tmp_path / "a", **DATES, where="entered == '2000-01-01'"), expected)


def write_rds(path, frame, **attributes):
    """rdata writes no attributes of a column, so the frame is put together by hand."""
    frame = frame.select_dtypes("number").astype(float).join(frame.centre.fillna(""))
    data = convert_python_to_r_data([])
    data.object.value = [as_r(frame[name].tolist(), attributes.get(name)) for name in frame]
    with_attributes(data.object, {"names": list(frame), "class": "data.frame"})
    rdata.unparser.unparse_file(path, data)
    return path


def as_r(value, attributes=None):
    if isinstance(value, dict):
        return as_r(list(value.values()), {"names": list(value)})
    return with_attributes(convert_python_to_r_object(np.atleast_1d(value)), attributes)


def with_attributes(target, attributes):
    if attributes:
        pairs = [
            (ConverterFromPythonToR().convert_to_r_sym(name), as_r(each)) for name, each in attributes.items()
        ]
        target.attributes, target.info.attributes = build_r_list(pairs), True
    return target


def test_rs_classes_and_labels(tmp_path, expected):
    path, frame = tmp_path / "a.rds", clean().assign(entered=10_957.0, left=10_957.0 + clean().days)
    write_rds(path, frame, entered={"class": "Date"}, left={"class": "Date"})
    assert_same(prepare(path, **DATES, where="entered == '2000-01-01'"), expected)
    write_rds(path, frame.eval("days = days * 24"), days={"class": "difftime", "units": "hours"})
    assert_same(prepare(path), expected)
    write_rds(path, frame, died={"class": "haven_labelled", "labels": {"Dead": 0.0, "Censored": 1.0}})
    assert "labels 1 as censored" in refusal(path)
    write_rds(path, frame, died={"label": "Censoring flag"})
    assert "has a label that speaks of censoring" in refusal(path)


def test_r_needs_its_extra(tmp_path, monkeypatch):
    path = write_rds(tmp_path / "a.rds", clean())
    monkeypatch.setitem(sys.modules, "rdata", None)
    assert "pip install 'ivsurv[r]'" in refusal(path)


@pytest.mark.parametrize("far", [2_932_896.0, np.inf], ids=["9999-12-31", "infinite"])
def test_r_dates_with_gaps_and_far_values(tmp_path, far, expected):
    later = np.select([clean().index % 3 == 0, clean().index % 3 == 1], [np.nan, far], 10_957.0)
    path = write_rds(tmp_path / "a.rds", clean().assign(later=later), later={"class": "Date"})
    assert prepare(path, where="later is missing").subjects == 20
    assert prepare(path, where="later > '2200-01-01'").subjects == 20
