"""What a file declares is kept, what is inferred is in the ledger, and typed values equal stored ones."""

import json
from typing import get_args

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from support.cohorts import assert_same, clean, entries, listed, prepare, refusal, rows_of, saved

from ivsurv.tasks.cohort.describe.sentences import coding_of, statement
from ivsurv.tasks.cohort.describe.text import describe_text
from ivsurv.tasks.cohort.read.ledger import Kind, entry

LEVELS = [["aa", "Aa", "AA"], ["NA", "EU", "Missing"], ["401.9", "250.10", "250.1"], ["low", "mid", "high"]]


def with_centres(levels, declared=False):
    cells = [levels[2]] * 30 + [levels[1]] * 20 + [levels[0]] * 10
    return clean().assign(centre=pd.Categorical(cells, levels) if declared else cells)


@pytest.mark.parametrize("levels", LEVELS)
@pytest.mark.parametrize("form", ["frame", "parquet", "feather", "stata"])
def test_declared_levels_keep_their_spelling_and_order(levels, form, tmp_path):
    data = with_centres(levels, declared=True)
    if form != "frame":
        getattr(data, f"to_{form}")(data := tmp_path / "a")
    prepared = prepare(data, partition_rows=25)
    assert listed(prepared, "centre") == list(zip(levels, (10, 20, 30), strict=True))
    assert not prepared.warnings
    assert prepare(data, by="centre").covariates[2].levels == tuple(levels)
    assert prepare(data, where=f"centre != '{levels[1]}'").subjects == 40


def test_declared_levels_as_groups_and_as_an_instrument():
    frame = with_centres(LEVELS[0], declared=True)
    prepared = prepare(frame, cluster="centre", instrument="centre", instrument_value="Aa", covariates=[])
    assert prepared.description["clusters"] == 3
    assert rows_of(prepared).instrument.tolist() == (frame.centre == "Aa").tolist()


def test_merged_spellings_are_refused_and_can_be_kept():
    frame = with_centres(["bb", "Aa", "AA"])
    merged = prepare(frame, partition_rows=25, accept="merged_levels")
    assert entries(merged, "merged")["centre"]["levels"] == {"AA": 30, "Aa": 20}
    assert "AA (30), Aa (20)" in refusal(frame) and "`verbatim`" in refusal(frame)
    kept = prepare(frame, verbatim="centre")
    assert listed(kept, "centre") == [("AA", 30), ("Aa", 20), ("bb", 10)] and not kept.warnings
    grouped = entries(prepare(frame, strata="centre", covariates=[], accept="merged_levels"), "merged")[
        "centre"
    ]
    assert (grouped["rows"], grouped["levels"], grouped["warning"]) == (50, {}, True)
    assert "not among the columns of codes" in refusal(frame, verbatim="days,centre")


def test_codes_that_are_one_number():
    frame = with_centres(LEVELS[2])
    assert "250.1 (30), 250.10 (20)" in refusal(frame, categorical="centre")
    assert prepare(frame, verbatim="centre", where="centre != 250.10").subjects == 40
    assert not entries(prepare(frame), "merged")


def test_words_read_as_missing_are_reported(tmp_path):
    path = saved(
        tmp_path, with_centres(["EU", "NA", " Asia"]).fillna({"bmi": 9}).to_csv().replace(",9.0,", ",NA,")
    )
    prepared = prepare(path)
    found = entries(prepared, "read_as_missing")
    assert (found["centre"]["levels"], found["centre"]["warning"]) == ({"NA": 20}, True)
    assert (found["bmi"]["rows"], found["bmi"]["warning"]) == (clean().bmi.isna().sum(), False)
    assert entries(prepared, "trimmed")["centre"]["rows"] == 30
    assert not prepare(path, missing_values="NA").warnings
    assert ("NA", 20) in listed(prepare(path, verbatim="centre"), "centre")
    assert "`verbatim`" in refusal(path, where="centre == 'NA'")


def test_codes_that_share_a_label(tmp_path):
    labels = {"centre": {1: "Other", 2: "Ely", 3: "Other"}}
    pyreadstat.write_sav(with_centres([1, 2, 3]), tmp_path / "a.sav", variable_value_labels=labels)
    assert "1 (Other) (10), 3 (Other) (30)" in prepare(tmp_path / "a.sav").warnings[0]


@pytest.mark.parametrize(
    "name", ["CNSR", "os_cens", "Censored", "isCensored", "cens1", "zensiert", "Alive", "is_alive"]
)
def test_a_name_that_says_censored(name):
    frame = clean().assign(**{name: 1 - clean().died})
    assert "`event_value`" in refusal(frame, event=name)
    prepared = prepare(frame, event=name, event_value=0)
    assert_same(prepared, prepare(clean()))
    assert coding_of(prepared.description["ledger"]).startswith(f"The event is `{name}` = 0. ")


@pytest.mark.parametrize(
    ("label", "value_labels", "usable"),
    [
        ("Censor", {}, False),
        ("Status (1=censored, 0=dead)", {}, False),
        ("Status (0 = censored, 1 = dead)", {}, True),
        ("Dead at the census", {}, True),
        ("Status", {1: "Right-censored"}, False),
        ("Status", {0: "Not censored"}, False),
        ("Status", {0: "Dead", 1: "Alive"}, False),
        ("Censoring status", {0: "Censored", 1: "Uncensored"}, True),
    ],
)
def test_labels_that_say_censored(label, value_labels, usable, tmp_path):
    labels = {"column_labels": {"died": label}, "variable_value_labels": {"died": value_labels}}
    pyreadstat.write_dta(clean(), path := tmp_path / "a.dta", **labels)
    if not usable:
        assert "`event_value`" in refusal(path)
    assert_same(prepare(path, **{} if usable else {"event_value": 1}), prepare(clean()))


def test_adams_layout(shared_data):
    roles = {"time": "AVAL", "event": "CNSR", "instrument": "TRTAN", "treatment": "TRTA", "covariates": []}
    roles |= {"instrument_value": "54,81", "treatment_value": "Xanomeline High Dose"}
    assert "`event_value`" in refusal(shared_data / "adtte.xpt", **roles)
    prepared = prepare(shared_data / "adtte.xpt", **roles, event_value=0, where="PARAMCD == 'TTDE'")
    assert prepared.description["events"] == 152


@pytest.mark.parametrize("role", ["event", "instrument", "treatment"])
@pytest.mark.parametrize("tick", ["Y", 1, "X"])
def test_a_flag_that_is_blank_for_no(role, tick):
    column = {"event": "died", "instrument": "arm", "treatment": "screened"}[role]
    frame = clean().assign(**{column: [tick if value else None for value in clean()[column]]})
    for options in ({}, {"drop_missing": True}):
        message = refusal(frame, **options)
        assert f"`{column}` in `blank_means_no`" in message and "drop_missing" not in message
    prepared = prepare(frame, blank_means_no=column, **{f"{role}_value": tick})
    assert_same(prepared, prepare(clean()))
    assert entries(prepared, "blank_as_no")[column]["rows"] == frame[column].isna().sum()


@pytest.mark.parametrize("form", ["frame", "parquet", "stata"])
def test_single_precision(form, tmp_path):
    data = with_centres([99.9, 27.1, 0.3]).astype({"centre": "float32"})
    if form != "frame":
        getattr(data, f"to_{form}")(data := tmp_path / "a")
    assert prepare(data, where="centre <= 27.1").subjects == 50
    prepared = prepare(data, missing_values=99.9, categorical="centre")
    assert listed(prepared, "centre") == [("0.3", 30), ("27.1", 20), ("(missing)", 10)]


@pytest.mark.parametrize("typed", ["99,9", "99.9", 99.9])
def test_a_number_typed_with_either_mark(typed, tmp_path):
    frame = with_centres([99.9, 27.1, 0.3])
    for data in (frame, saved(tmp_path, frame.to_csv(sep=";", decimal=","))):
        prepared = prepare(data, missing_values={"centre": [typed]})
        assert entries(prepared, "listed_as_missing")["centre"]["levels"] == {str(typed): 10}
        assert prepare(data, where=f"centre < '{typed}'").subjects == 50


DAYS = pd.date_range("2001-06-01", periods=60)


@pytest.mark.parametrize(
    "stored", [DAYS, DAYS.date, DAYS.tz_localize("Asia/Tokyo"), DAYS.strftime("%d.%m.%Y")]
)
def test_a_typed_date(stored):
    frame = clean().assign(seen=stored)
    for typed in ("2001-06-20", "20 June 2001", "20.06.2001"):
        assert prepare(frame, where=f"seen != '{typed}'").subjects == 59
        assert prepare(frame, where=f"seen >= '{typed}'").subjects == 41
    assert prepare(frame, where="seen is not missing", missing_values=DAYS[3].date()).subjects == 59
    assert "never occurs" in prepare(frame, where="seen != '1999-01-01'").warnings[0]


def test_a_marker_that_matches_nothing():
    assert prepare(clean(), missing_values={"bmi": [60], "age": [60]}).warnings == (
        "`missing_values` names 60, which never occurs in `bmi`.",
    )
    assert prepare(clean(), missing_values=[60, -9]).warnings == (
        "`missing_values` names -9, which never occurs in any column that is used.",
    )


def test_the_ledger_is_plain_data_and_check_prints_it(tmp_path):
    prepared = prepare(saved(tmp_path, "Export\n" + clean().to_csv(sep=";", decimal=",")), where="age > 55")
    assert json.loads(json.dumps(prepared.description["ledger"])) == prepared.description["ledger"]
    text = describe_text(prepared.description, prepared.warnings)
    for words in ("semicolons", "title of 1 row", "decimal comma", "`subject` was taken for", "`died` = 1"):
        assert words in text


@pytest.mark.parametrize("kind", get_args(Kind))
def test_an_entry_reads_well_without_its_levels_and_counts(kind):
    assert "None" not in statement(entry(kind, "centre", detail="event"))


TABLE = clean(24).drop(columns="subject").assign(n=[0, 1, 40, 7] * 6)


@pytest.mark.parametrize(
    "options", [{}, {"where": "age > 58", "cluster": "age"}, {"shift": 1, "instrument": "days2"}]
)
def test_a_count_gives_the_rows_written_out(options, tmp_path):
    table = TABLE.assign(days2=np.arange(24.0))
    table.loc[0, ["centre", "days"]] = "only among nobody", -1
    written = prepare(table.loc[table.index.repeat(table.n)], **options)
    for data in (table, saved(tmp_path, table.to_csv())):
        prepared = prepare(data, count="n", partition_rows=30, **options)
        assert_same(prepared, written)
        assert max(prepared.sizes) <= 30 and prepared.covariates == written.covariates
        for key in ("rows_read", "rows_excluded", "compliance", "clusters", "instrument_split"):
            assert prepared.description[key] == written.description[key]
        assert (entries(prepared, "count")["n"]["among"], entries(prepared, "zero_count")["n"]["rows"]) == (
            288,
            6,
        )


def test_counts_with_thousands_points(tmp_path):
    path = saved(tmp_path, TABLE.assign(n="1.200").to_csv(sep=";", decimal=","))
    assert prepare(path, count="n").subjects == 24 * 1200


def test_counts_that_cannot_be_used():
    for bad in (-1, 2.5, 1e12, "<5"):
        assert "not a whole number" in refusal(TABLE.assign(n=[bad, *[3] * 23]), count="n")
    assert "is missing in 1 row (row 2)" in refusal(TABLE.assign(n=[9, None, *[3] * 22]), count="n")
    assert "must add up to" in refusal(TABLE.assign(n=0), count="n")
    assert "cannot have an `id`" in refusal(TABLE, count="n", id="age")
