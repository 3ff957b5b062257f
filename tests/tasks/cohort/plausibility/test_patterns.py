"""Missing values, dates and ids whose pattern shows that they do not mean what they seem to."""

from datetime import datetime

import numpy as np
import pandas as pd
import pytest
from support.cohorts import assert_same, doubts, entries, prepare, refusal, registry

DATES = {"time": None, "entry_date": "entered", "exit_date": "left"}


@pytest.mark.parametrize("values", [lambda rows: "S" + rows.astype(str), lambda rows: rows])
def test_a_covariate_that_is_written_once_for_each_block(values):
    frame = registry()
    frame["site"] = pd.Series(values(frame.index // 200)).where(frame.index % 200 == 0)
    assert "`site` is missing in 1,990 of 2,000 rows, and seems" in refusal(frame, covariates=["site"])


def test_a_value_that_is_written_for_only_the_first_of_each_household():
    frame = registry().assign(age=lambda frame: frame.age.where(frame.index % 3 == 0))
    assert "written_once:age" in refusal(frame, partition_rows=300)


@pytest.mark.parametrize("share", [0.02, 0.1, 0.4])
def test_a_measurement_that_few_have_is_not_written_once(share):
    frame, random = registry(), np.random.default_rng(0)
    for _ in range(10):
        assert not doubts(frame.assign(bmi=frame.bmi.where(random.random(2_000) < share)))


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
    prepared = prepare(frame, **DATES, drop_missing=True, partition_rows=300, accept="missing_if_censored")
    assert entries(prepared, "dropped")[None]["levels"] == {
        "were censored": len(censored),
        "had the event": 0,
        "were not assigned to treatment": (censored.arm == 0).sum(),
        "were assigned to treatment": (censored.arm == 1).sum(),
    }
    assert f"{len(censored):,} of {len(censored):,} subjects who were censored" in refusal(
        frame, **DATES, drop_missing=True
    )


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
    assert said in refusal(frame, drop_missing=True) and said in refusal(frame)


def test_rows_dropped_at_random():
    frame = registry().assign(days=lambda frame: frame.days.where(frame.index % 5 > 0))
    assert len(prepare(frame, drop_missing=True).warnings) == 1 and "`drop_missing`" in refusal(frame)


def test_a_time_zone_on_only_one_date():
    frame = registry()
    frame["entered"] = frame.entered.dt.tz_localize("Australia/Brisbane")
    assert_same(prepare(frame, **DATES), prepare(registry()))
    frame[["entered", "left"]] += pd.Timedelta(hours=9)
    assert "`entered` has dates with a time zone, and `left`" in refusal(frame, **DATES)
    frame["left"] = frame.left.dt.tz_localize("Australia/Brisbane")
    assert not doubts(frame, **DATES)


LINKED = {"time": None, "event": None, "entry_date": "entered", "event_date": "death", "censor_date": "left"}


@pytest.mark.parametrize("timed", ["entered", "death", "left"])
def test_calendar_days_are_compared_if_only_one_date_has_a_time_of_day(timed):
    frame = registry().assign(days=lambda frame: frame.days // 40)
    frame["left"] = frame.entered + pd.to_timedelta(frame.days, "D")
    linked = frame.assign(death=frame.left.where(frame.died == 1))
    linked[timed] += pd.to_timedelta(np.where(frame.index < 1_500, 0, 14), "h")
    where = "death is missing or death >= entered"
    assert_same(prepare(linked, **LINKED, where=where, partition_rows=300), prepare(frame))


def test_a_death_during_the_closing_day_counts():
    frame = registry().assign(death=lambda frame: frame.left + pd.Timedelta(hours=14))
    closing = frame.left.sort_values().iloc[1_900]
    prepared = prepare(frame, **LINKED | {"censor_date": f"{closing:%Y-%m-%d}"})
    assert prepared.description["events"] == (frame.left <= closing).sum()


def test_many_deaths_soon_after_the_last_contact():
    frame = registry().assign(death=lambda frame: frame.left.where(frame.died == 1))
    gap = pd.to_timedelta(np.minimum(frame.days, 60) * frame.died * (frame.index % 5 == 0), "D")
    assert "events_after_censoring:death" in refusal(frame.assign(left=frame.left - gap), **LINKED)


def test_deaths_that_follow_censoring_at_their_usual_rate():
    frame = registry()
    lifetime = pd.to_timedelta(np.ceil(np.random.default_rng(0).exponential(2_000, 2_000)), "D")
    death = frame.entered + lifetime
    assert not doubts(frame.assign(death=death.where(death < "2022")), **LINKED)


def as_a_spreadsheet_converts(dates):
    cells = [f"{day:%d/%m/%Y}" if day.day > 12 else datetime(day.year, day.day, day.month) for day in dates]
    return pd.Series(cells, dates.index, object)


def test_dates_that_a_spreadsheet_has_half_swapped():
    frame = registry().assign(left=lambda frame: as_a_spreadsheet_converts(frame.left))
    options = DATES | {"date_format": "%d/%m/%Y", "partition_rows": 300}
    assert "swapped their day and month" in refusal(frame[frame.days > 340], **options)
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
    assert "`who` may be a subject's id, and in 100 rows" in refusal(frame, partition_rows=300)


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
