"""Slips in what users type end in a message that names them."""

import io
import sys

import pytest
from support.cohorts import clean

from ivsurv.cli import main
from ivsurv.tasks.report.text import shortened_apart

FLAGS = ["--time", "days", "--event", "died", "--instrument", "arm", "--treatment", "screened"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    clean().replace("Malmö", "≥65").to_csv("cohort.csv")


@pytest.mark.parametrize(
    ("line", "hint"),
    [
        (r'data = "D:\Trials\cohort.csv"', "backslash"),
        (r'data = "raw\new.csv"', "backslash"),
        ("data = \u2018cohort.csv\u2019", "curly quotes"),
        ("data = cohort.csv", "between straight quotes"),
        ("data\xa0= 'cohort.csv'", "no-break"),
        ("drop_missing = TRUE", "lower case"),
        pytest.param("covariates = " + "[" * 5000, "nested too deeply", id="lists"),
        pytest.param("""missing_values = '{"a":""" + "[" * 10**6 + "'", "nested too deeply", id="JSON"),
        pytest.param(f"where = '{'not ' * 51}age > 1'", "at most 50 deep", id="not"),
        pytest.param(f"where = '{'not ' * 9000}age > 1'", "at most 50 deep", id="many nots"),
        pytest.param(f"where = '{'(' * 300}age > 1{')' * 300}'", "at most 50 deep", id="brackets"),
    ],
)
def test_an_analysis_file(line, hint, tmp_path, capsys):
    (tmp_path / "a.toml").write_text(f"seed = 1\n{line}\n", "utf-8")
    assert main(["check", "a.toml", *FLAGS]) == 2
    assert hint in capsys.readouterr().err


def test_an_analysis_file_from_notepad(tmp_path, capsys):
    text = "data = 'cohort.csv'\r\nwhere = \"centre != \u2018Zürich\u2019\"\r\n"
    (tmp_path / "a.toml").write_bytes(text.encode("utf-16"))
    assert main(["check", "a.toml", *FLAGS]) == 0
    left_out = (clean().centre.isna() | (clean().centre == "Zürich")).sum()
    assert f"not selected by `where`: {left_out} rows" in capsys.readouterr().out


def test_a_terminal_that_lacks_a_letter(monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(shown := io.BytesIO(), "cp1252"))
    assert main(["check", "cohort.csv", *FLAGS, "--covariates", "centre"]) == 0
    assert rb"\u226565" in shown.getvalue()


def test_long_names_stay_apart():
    alike = [f"{'history of ' * 4}{letter}{' at entry' * 4}" for letter in "AB"]
    assert shortened_apart([*alike, "x" * 40], 13) == [*alike, "xxxxx...xxxxx"]
