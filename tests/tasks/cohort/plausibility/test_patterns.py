"""Missing values, dates and ids whose pattern shows that they do not mean what they seem to."""

from datetime import datetime

import numpy as np
import pandas as pd
import pytest
from support.cohorts import assert_same, entries, prepare, refusal, registry

DATES = {"time": None, "entry_date": "entered", "exit_date": "left"}


@pytest.mark.parametrize("values", [lambda rows: "S" + rows.astype(str), lambda rows: rows])
def test_a_covariate_that_is_nearly_all_missing(values):
    frame = registry()
    frame["site"] = pd.Series(values(frame.index // 200)).where(frame.index % 200 == 0)
    (warning,) = prepare(frame, covariates=["site"]).warnings
    assert "`site` is missing in 1,990 of 2,000 rows" in warning


def test_a_rare_tick_is_not_nearly_all_missing():
    assert not prepare(registry().assign(gout=["Y", *[None] * 49] * 40), covariates=["gout"]).warnings


def test_many_sites_that_were_not_filled_down():
    frame = registry()
    frame["site"] = pd.Series("S" + frame.index.astype(str)).where(frame.index % 20 == 0)
    assert "fill it down" in refusal(frame, covariates=["site"])


def test_an_exit_that_is_blank_for_the_censored():
    frame = registry().assign(left=lambda frame: frame.left.where(frame.died == 1))
    censored = frame[frame.died == 0]
    refused = refusal(frame, **DATES)
    assert "`censor_date`" in refused and "`drop_missing`" not in refused
    prepared = prepare(frame, **DATES, drop_missing=True, partition_rows=300)
    assert entries(prepared, "dropped")[None]["levels"] == {
        "were censored": len(censored),
        "had the event": 0,
        "were not assigned to treatment": (censored.arm == 0).sum(),
        "were assigned to treatment": (censored.arm == 1).sum(),
    }
    assert f"{len(censored):,} of {len(censored):,} subjects who were censored" in prepared.warnings[1]


@pytest.mark.parametrize(
    ("column", "lacking", "said"),
    [
        ("screened", "arm == 0 and age > 60", "`missing_control_untreated`"),
        ("died", "arm == 1 and age > 70", "who were assigned to treatment"),
        ("days", "died == 1 and age > 70", "who had the event"),
    ],
)
def test_rows_dropped_from_one_group(column, lacking, said):
    frame = registry()
    frame[column] = frame[column].mask(frame.eval(lacking))
    assert said in prepare(frame, drop_missing=True).warnings[1] and said in refusal(frame)


def test_rows_dropped_at_random():
    frame = registry().assign(days=lambda frame: frame.days.where(frame.index % 5 > 0))
    assert len(prepare(frame, drop_missing=True).warnings) == 1 and "`drop_missing`" in refusal(frame)


def test_a_time_zone_on_only_one_date():
    frame = registry()
    frame["entered"] = frame.entered.dt.tz_localize("Australia/Brisbane")
    assert "`entered` has dates with a time zone, and `left`" in prepare(frame, **DATES).warnings[0]
    frame["left"] = frame.left.dt.tz_localize("Australia/Brisbane")
    assert not prepare(frame, **DATES).warnings


def as_a_spreadsheet_converts(dates):
    cells = [f"{day:%d/%m/%Y}" if day.day > 12 else datetime(day.year, day.day, day.month) for day in dates]
    return pd.Series(cells, dates.index, object)


def test_dates_that_a_spreadsheet_has_half_swapped():
    frame = registry().assign(left=lambda frame: as_a_spreadsheet_converts(frame.left))
    options = DATES | {"date_format": "%d/%m/%Y", "partition_rows": 300}
    assert "swapped their day and month" in prepare(frame, **options, where="days > 340").warnings[0]
    refused = refusal(frame, **options)
    assert "swapped their day and month" in refused and "`where`" not in refused


def test_stored_and_written_dates_may_be_mixed():
    frame = registry()
    frame["left"] = frame.left.astype(object).where(frame.index < 1_000, frame.left.dt.strftime("%d/%m/%Y"))
    prepared = prepare(frame, **DATES, date_format="%d/%m/%Y")
    assert_same(prepared, prepare(registry()))
    assert not prepared.warnings


def with_repeats(name, first=False):
    frame = registry()
    frame.insert(0 if first else 3, name, [f"K{number}" for number in frame.index])
    return pd.concat([frame, frame.sample(100, random_state=0)]).sample(frac=1, random_state=1)


@pytest.mark.parametrize("name", ["IID", "participant.eid", "MRN", "LopNr", "hospital_number", "StudyID"])
def test_copies_of_subjects_under_any_name_of_an_id(name):
    assert "repeat" in refusal(with_repeats(name), partition_rows=300)
    assert prepare(with_repeats(name), id="").subjects == 2_100


def test_subjects_with_several_rows_under_a_name_that_says_nothing():
    frame = with_repeats("who", first=True).assign(days=np.arange(1, 2_101))
    assert "`who` may be a subject's id, and in 100 rows" in prepare(frame, partition_rows=300).warnings[0]


@pytest.mark.parametrize(
    "columns",
    [
        {"patient_no": np.arange(2_000) % 1_000},
        {"FID": np.arange(2_000) // 2, "IID": np.arange(2_000) % 2},
        {"study_no": [f"K{number}" if number % 2 else "" for number in range(2_000)]},
        {"score_number": np.arange(2_000) / 7 % 100},
    ],
    ids=["numbered within two hospitals", "numbered within families", "often blank", "a measurement"],
)
def test_values_that_different_subjects_share(columns):
    assert not prepare(registry().assign(**columns)).warnings


def test_a_possible_id_does_not_change_how_the_rest_is_read():
    frame = registry().astype({"bmi": str})
    frame.insert(0, "code", [f"{number},5" for number in frame.index])
    assert_same(prepare(frame), prepare(registry()))
