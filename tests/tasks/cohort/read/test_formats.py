"""Every format, and every way of saving one, gives the clean cohort or an error that names the cause."""

import bz2
import csv
import gzip
import lzma
import unicodedata
from decimal import Decimal
from pathlib import Path

import dask.dataframe as dd
import fsspec
import numpy as np
import pandas as pd
import pyreadstat
import pytest
from fsspec.implementations.local import LocalFileSystem
from support.cohorts import assert_same, clean, prepare, refusal, rows_of, saved, with_cells, zipped

from ivsurv.tasks.runtime.runner import LocalRunner

# Formats that pyreadstat and pandas cannot write, made from cohort.csv with ReadStat and xlwt.
STORED = Path(__file__).parent / "data"


def as_csv(frame=None, **settings):
    return (clean() if frame is None else frame).to_csv(**{"index": False, "lineterminator": "\n"} | settings)


def on_lines(change, start=0):
    lines = as_csv().splitlines()
    return "\n".join([*lines[:start], *map(change, lines[start:])])


@pytest.fixture(scope="module")
def expected():
    return prepare(clean())


def test_the_clean_cohort_is_coded_as_promised(expected):
    frame, rows = clean(), rows_of(expected)
    codes = frame.centre.map({"Malmö": 0, "St Louis, MO": 1, "Zürich": 2}).fillna(3)
    wanted = pd.DataFrame(
        {
            "time": frame.days.astype(float),
            "status": frame.died.astype("int8"),
            "instrument": frame.arm.astype(float),
            "treatment": frame.screened.astype("int8"),
            "covariates0": frame.age.astype(float),
            "covariates1": frame.bmi,
            "covariates2": codes,
        }
    )
    pd.testing.assert_frame_equal(rows.drop(columns="key"), wanted, check_exact=True)
    assert [covariate.levels for covariate in expected.covariates] == [
        (),
        (),
        ("Malmö", "St Louis, MO", "Zürich", "(missing)"),
    ]


WRITERS = {
    "cohort.parquet": lambda frame, path: frame.to_parquet(path, row_group_size=7),
    "indexed.parquet": lambda frame, path: frame.set_index("days").to_parquet(path),
    "decimal.parquet": lambda frame, path: frame.assign(
        bmi=frame.bmi.map(lambda value: Decimal(str(value)), na_action="ignore")
    ).to_parquet(path),
    "cohort.xlsx": lambda frame, path: frame.to_excel(path, index=False, startrow=3, startcol=1),
    "cohort.dta": lambda frame, path: pyreadstat.write_dta(frame, path),
    "old.dta": lambda frame, path: frame.fillna({"centre": ""}).to_stata(path, version=114),
    "labelled.dta": lambda frame, path: frame.astype(
        {"centre": pd.CategoricalDtype(["Zürich", "Malmö", "St Louis, MO"])}
    ).to_stata(path, version=118),
    "cohort.sav": lambda frame, path: pyreadstat.write_sav(frame, path),
    "cohort.zsav": lambda frame, path: pyreadstat.write_sav(frame, path, compress=True),
    "user-missing.sav": lambda frame, path: pyreadstat.write_sav(
        frame.fillna({"bmi": 999}), path, missing_ranges={"bmi": [999]}
    ),
    "v5.xpt": lambda frame, path: pyreadstat.write_xport(frame, path, file_format_version=5),
    "v8.xpt": lambda frame, path: pyreadstat.write_xport(frame, path, file_format_version=8),
    "parquet-by-content.csv": lambda frame, path: frame.to_parquet(path),
}


@pytest.mark.parametrize("name", WRITERS)
def test_binary_formats(name, tmp_path, expected):
    WRITERS[name](clean(), tmp_path / name)
    prepared = prepare(tmp_path / name, partition_rows=25)
    assert_same(prepared, expected)
    assert prepared.covariates == expected.covariates


@pytest.mark.parametrize("name", ["cohort.sas7bdat", "cohort.xls"])
def test_stored_formats(name, tmp_path):
    original = prepare(STORED / "cohort.csv")
    assert_same(prepare(STORED / name), original)
    assert_same(prepare(zipped(tmp_path / "cohort.zip", {name: (STORED / name).read_bytes()})), original)


TEXTS = {
    "plain": as_csv,
    "tabs": lambda: as_csv(sep="\t"),
    "bars": lambda: as_csv(sep="|"),
    "spaces": lambda: as_csv(sep=" ", na_rep="NA", quoting=csv.QUOTE_NONNUMERIC),
    "byte-order mark": lambda: as_csv().encode("utf-8-sig"),
    "UTF-16": lambda: as_csv(sep="\t").encode("utf-16"),
    "UTF-16 without a mark": lambda: as_csv().encode("utf-16-be"),
    "Windows-1252": lambda: as_csv().encode("cp1252"),
    "decomposed accents": lambda: as_csv().replace("ü", unicodedata.normalize("NFD", "ü"), 3),
    "semicolons and decimal commas": lambda: as_csv(sep=";", decimal=","),
    "quoted decimal commas": lambda: as_csv(decimal=","),
    "thousands points": lambda: as_csv(
        clean().assign(days=clean().days.map("{:,}".format).str.replace(",", ".")), sep=";", decimal=","
    ),
    "thousands commas": lambda: as_csv(clean().assign(days=clean().days.map("{:,}".format))),
    "CRLF": lambda: as_csv(lineterminator="\r\n"),
    "CR": lambda: as_csv(lineterminator="\r"),
    "CRCRLF": lambda: as_csv().replace("\n", "\r\r\n"),
    "no final newline": lambda: as_csv().rstrip(),
    "DOS end of file": lambda: as_csv() + "\x1a",
    "title": lambda: 'Trial export, 2020\n"age and\nbmi",at entry\n\n' + as_csv(),
    "Excel's hint": lambda: "sep=;\n" + as_csv(sep=";"),
    "empty rows": lambda: as_csv().replace("\n", "\n\n,,,,,,,,\n  \n,,\n", 9),
    "spaces around cells": lambda: as_csv(sep="|").replace("|", " |\xa0"),
    "spaces before quotes": lambda: as_csv(sep="|", quoting=csv.QUOTE_ALL).replace("|", ", "),
    "upper case": lambda: as_csv().upper(),
    "mixed case": lambda: as_csv().replace("Malmö", "MALMÖ", 4),
    "delimiter after each row": lambda: on_lines(lambda line: line + ",", start=1),
    "delimiter after the header": lambda: as_csv().replace("\n", ",\n", 1),
    "R's row names": lambda: as_csv(index=True).removeprefix(","),
    "line breaks in a note": lambda: as_csv(clean().replace("seen again", 'seen,\n"again"')),
    "inch marks": lambda: as_csv().replace("seen again", '5" tall'),
    "whole numbers with a point": lambda: as_csv(clean().astype({"died": float, "arm": float})),
    "gzip": lambda: gzip.compress(as_csv().encode()),
    "bzip2": lambda: bz2.compress(as_csv().encode()),
    "xz": lambda: lzma.compress(as_csv().encode()),
    **{
        f"missing as {marker}": lambda marker=marker: as_csv(na_rep=marker)
        for marker in ("NA", "n/a", "NaN", "NULL", "#N/A", ".", ".F", ".M")
    },
    "missing as a dash": lambda: as_csv(clean().astype({"bmi": object}).fillna({"bmi": "-"})),
}


@pytest.mark.parametrize("form", TEXTS)
def test_text_as_people_save_it(form, tmp_path, expected):
    assert_same(prepare(saved(tmp_path, TEXTS[form]())), expected)


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_an_accent_that_first_comes_far_down_and_between_two_chunks(encoding, tmp_path, monkeypatch):
    frame = with_cells(clean().assign(centre="Ely"), "centre", dict.fromkeys((50, 51, 52), "Genève"))
    content = as_csv(frame).encode(encoding)
    monkeypatch.setattr("ivsurv.tasks.cohort.read.delimited.text.CHUNK_BYTES", content.index(b"Gen") + 4)
    assert prepare(saved(tmp_path, content)).covariates[2].levels == ("Ely", "Genève")


@pytest.mark.parametrize("form", ["line breaks in a note", "empty rows", "UTF-16", "spaces before quotes"])
def test_text_longer_than_a_chunk(form, tmp_path, expected, monkeypatch):
    monkeypatch.setattr("ivsurv.tasks.cohort.read.delimited.text.CHUNK_BYTES", 150)
    assert_same(prepare(saved(tmp_path, TEXTS[form]())), expected)


FRAMES = {
    "nullable": lambda frame: frame.convert_dtypes(),
    "arrow": lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda frame: frame.astype(object),
    "text": lambda frame: frame.astype(str).where(frame.notna()),
    "categories": lambda frame: frame.astype({"centre": "category", "arm": "category"}),
    "booleans": lambda frame: frame.astype({"died": bool, "screened": "boolean"}),
    "durations": lambda frame: frame.assign(days=pd.to_timedelta(frame.days, "D")),
    "repeated index": lambda frame: frame.set_axis([0] * len(frame)),
    "named index": lambda frame: frame.set_index(["subject", "arm"]),
    "dask": lambda frame: dd.from_pandas(frame, npartitions=3),
    "dask with an empty partition": lambda frame: dd.from_map(lambda part: part, [frame[:0], frame]),
}


@pytest.mark.parametrize("form", FRAMES)
def test_frames(form, expected):
    prepared = prepare(FRAMES[form](clean()), partition_rows=16)
    assert_same(prepared, expected)
    assert max(map(len, LocalRunner(1).compute(prepared.frame.to_delayed(optimize_graph=False)))) <= 16


@pytest.mark.parametrize(
    "cells", [[[1], [2]], [b"a", b"\xff"], ["a", "\udcff"], [pd.Interval(0, 1), pd.Interval(1, 2)]]
)
def test_cells_of_any_type_can_be_levels_and_clusters(cells):
    prepared = prepare(clean().assign(centre=pd.Series(cells * 30, dtype=object)), cluster="centre")
    assert len(prepared.covariates[2].levels) == prepared.description["clusters"] == 2


def test_floats_survive_text_exactly(tmp_path):
    frame = clean(2000).assign(bmi=np.random.default_rng(1).lognormal(0, 15, 2000))
    for settings in ({}, {"sep": ";", "decimal": ","}):
        assert np.array_equal(
            rows_of(prepare(saved(tmp_path, as_csv(frame, **settings)))).covariates1, frame.bmi
        )


def test_a_type_that_changes_far_down(tmp_path):
    frame = with_cells(clean(3000), "age", {2990: 61.5})
    frame["centre"] = ["1"] * 1000 + ["2"] * 200 + ["north"] * 1800
    frame["bmi"] = [np.nan] * 2999 + [22.25]
    prepared = prepare(saved(tmp_path, as_csv(frame)), partition_rows=500)
    assert_same(prepared, prepare(frame))
    assert rows_of(prepared).covariates0[2990] == 61.5
    assert prepared.covariates[2].levels == ("1", "2", "north")


def test_files_that_differ_in_format_order_and_type(tmp_path, expected):
    frame = clean()
    saved(tmp_path, as_csv(frame[:20]), "part-1.csv")
    frame[20:45].astype({"age": str}).to_parquet(tmp_path / "part-2.parquet")
    saved(tmp_path, as_csv(frame[:0]), "part-3.csv")
    saved(tmp_path, as_csv(frame[45:].iloc[:, ::-1].rename(columns=str.upper), sep="\t"), "part-10.csv")
    for other in ("_SUCCESS", "README.md", ".part-1.csv.crc"):
        saved(tmp_path, "not data", other)
    assert_same(prepare(tmp_path), expected)
    assert_same(prepare(f"{tmp_path}/part-*"), expected)


def test_a_fault_is_placed_in_its_file(tmp_path):
    saved(tmp_path, as_csv(clean()[:30]), "a.csv")
    saved(tmp_path, as_csv(with_cells(clean(), "days", {32: -1})[30:]), "b.csv")
    assert "row 3 of b.csv" in refusal(tmp_path)
    saved(tmp_path, as_csv(clean()[30:].drop(columns="age")), "b.csv")
    assert "`age`, named by `covariates`, is not in b.csv" in refusal(tmp_path)


def test_columns_in_folder_names(tmp_path):
    clean().to_parquet(tmp_path, partition_cols=["arm"])
    assert_same(prepare(tmp_path), prepare(clean().sort_values("arm", kind="stable")))


def test_copies_in_one_folder_are_not_added_up(tmp_path):
    saved(tmp_path, as_csv())
    clean().to_parquet(tmp_path / "cohort.parquet")
    assert "may be copies" in refusal(tmp_path)


def test_a_url(expected):
    with fsspec.open("memory://cohorts/trial.csv", "w", encoding="utf-8") as file:
        file.write(as_csv())
    assert_same(prepare("memory://cohorts/trial.csv"), expected)


def test_zip_archives(tmp_path, expected):
    one = {"cohort.csv": as_csv(), "__MACOSX/._cohort.csv": "x", "dictionary.pdf": "x"}
    assert_same(prepare(zipped(tmp_path / "one.csv.zip", one)), expected)
    two = zipped(tmp_path / "two.zip", {"pilot.csv": as_csv(clean(20)), "main/cohort.csv": as_csv()})
    assert "name one with `sheet`" in refusal(two)
    assert_same(prepare(two, sheet="cohort.csv"), expected)


def test_sheets(tmp_path, expected):
    path = tmp_path / "book.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"variable": ["days", "died"]}).to_excel(book, sheet_name="Notes")
        clean(20).to_excel(book, sheet_name="Pilot")
        clean().to_excel(book, sheet_name="Main")
    assert "(Pilot, Main): name one with `sheet`" in refusal(path)
    assert "which has Notes, Pilot, Main" in refusal(path, sheet="Final")
    assert_same(prepare(path, sheet="main"), expected)


def test_a_guessed_code_page_is_reported_and_can_be_named(tmp_path):
    path = saved(tmp_path, as_csv(clean().replace("Malmö", "Łódź")).encode("cp1250"))
    assert "`encoding`" in prepare(path).warnings[0]
    named = prepare(path, encoding="cp1250")
    assert "Łódź" in named.covariates[2].levels and not named.warnings
    assert "not valid utf-8" in refusal(path, encoding="utf8")


def test_a_header_in_another_code_page_needs_the_option(tmp_path):
    frame = clean().assign(centre=["Омск", "Тула"] * 30).rename(columns={"centre": "центр"})
    path = saved(tmp_path, as_csv(frame).encode("cp1251"))
    assert "name its `encoding`" in refusal(path, covariates="центр")
    prepared = prepare(path, covariates="центр", encoding="cp1251")
    assert prepared.covariates[0].levels == ("Омск", "Тула")


@pytest.mark.parametrize(("delimiter", "mark", "other"), [(";", ".", ","), (",", ",", "."), (";", ",", ".")])
def test_an_ambiguous_mark_is_never_guessed(delimiter, mark, other, tmp_path):
    frame = clean().assign(days=[f"1{mark}250", "30"] * 30, bmi=1)
    path = saved(tmp_path, as_csv(frame, sep=delimiter))
    assert "Set `decimal`" in refusal(path)
    assert rows_of(prepare(path, decimal=mark)).time[0] == 1.25
    assert rows_of(prepare(path, decimal=other)).time[0] == 1250


def test_one_stray_comma_does_not_turn_decimals_into_thousands():
    assert "Set `decimal`" in refusal(clean().assign(bmi=["25.125"] * 59 + ["25,5"]))


BROKEN = {
    "empty": (lambda: "", "is empty"),
    "blank": (lambda: "\n \n", "is empty"),
    "header only": (lambda: as_csv(clean()[:0]), "no rows"),
    "no header": (lambda: as_csv(header=False), "`days`, named by `time`, is not in cohort.csv"),
    "header sorted into the rows": (lambda: as_csv(clean()[:9], header=False) + as_csv(), "above its header"),
    "joined end to end": (lambda: as_csv() + as_csv(), "(row 61): the header is there again"),
    "HTML": (lambda: clean().to_html(), "not in a format"),
    "JSON": (lambda: clean().to_json(orient="records"), "not in a format"),
    "cut short": (lambda: as_csv()[: as_csv().index("S00040") + 9], "9 cells (first: row 41)"),
    "a cell too many": (lambda: as_csv().replace("S00006", "S00006,x"), "9 cells (first: row 7)"),
    "unclosed quote": (
        lambda: as_csv(with_cells(clean().assign(centre="x"), "note", {4: "@"})).replace("@", '"'),
        "quote in row 5",
    ),
    "ditto marks": (
        lambda: as_csv(with_cells(clean(), "note", {4: "@", 5: "@"}).assign(centre="x")).replace("@", '"'),
        "quote in row 5",
    ),
    "a row with only a note": (lambda: as_csv() + ",,,,,,,,withdrew\n", "missing in 1 row (row 61)"),
    "duplicate names": (lambda: as_csv().replace("note", "age", 1), "called `age` (columns 6, 9)"),
    "two encodings": (lambda: as_csv().encode().replace("ü".encode(), b"\xfc", 3), "in one encoding"),
    "both decimal marks": (lambda: as_csv(sep=";").replace(".", ",", 5), "decimal commas"),
    "damaged gzip": (lambda: gzip.compress(as_csv().encode())[:-20], "damaged"),
    "damaged zip": (lambda: b"PK\x03\x04" + bytes(99), "damaged"),
    "Parquet cut short": (lambda: clean().to_parquet()[:-30], "damaged"),
    "damaged Parquet": (lambda: (whole := clean().to_parquet())[:4] + bytes(1500) + whole[1504:], "damaged"),
    "SAS cut short": (lambda: (STORED / "cohort.sas7bdat").read_bytes()[:-3000], "damaged"),
    "a picture": (lambda: b"\x89PNG\r\n\x1a\n" + np.random.default_rng(0).bytes(3000), "not in a format"),
}


@pytest.mark.parametrize("form", BROKEN)
def test_broken_files_are_refused_by_cause(form, tmp_path):
    content, cause = BROKEN[form]
    message = refusal(saved(tmp_path, content()))
    assert cause in message
    assert "S000" not in message


def test_what_is_not_there(tmp_path):
    assert "does not exist" in refusal(tmp_path / "absent.csv")
    assert "has no file" in refusal(f"{tmp_path}/*.csv")
    assert "not a path" in refusal("")
    assert "or a path, not list" in refusal([1, 2])


def test_a_storage_fault_stays_an_os_error(tmp_path, monkeypatch):
    path = saved(tmp_path, as_csv())

    def fail(*_, **__):
        raise OSError(5, "Input/output error")

    monkeypatch.setattr(LocalFileSystem, "_open", fail)
    monkeypatch.setattr("time.sleep", lambda _: None)
    with pytest.raises(OSError, match="Input/output"):
        prepare(path)
