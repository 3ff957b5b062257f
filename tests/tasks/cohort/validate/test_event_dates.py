"""`event_date`, `competing_date` and `censor_date` give the time and the status that one would work out."""

import re
from datetime import date

import numpy as np
import pandas as pd
import pytest
from support.cohorts import OPTIONS, entries, prepare, refusal, registry, rows_of, with_cells

import ivsurv

CLOSING = date(2014, 6, 30)
BY_DATES = {
    "time": None,
    "event": None,
    "entry_date": "entered",
    "event_date": "diagnosed",
    "competing_date": "dead",
    "censor_date": ["emigrated", CLOSING],
}


def linked():
    """The dates are coarse, so that many are tied."""
    random, frame = np.random.default_rng(2), registry().drop(columns=["days", "died", "left"])
    for name, share in (("diagnosed", 0.6), ("dead", 0.4), ("emigrated", 0.2)):
        later = frame.entered + pd.to_timedelta(100 * random.integers(0, 15, len(frame)), "D")
        frame[name] = later.where(random.random(len(frame)) < share)
    return frame


def by_hand(frame):
    days, statuses = [], []
    for row in frame.itertuples():
        ends = [(row.diagnosed, 1), (row.dead, 2), (row.emigrated, 3), (pd.Timestamp(CLOSING), 3)]
        end, kind = min(each for each in ends if pd.notna(each[0]))
        days.append((end - row.entered).days)
        statuses.append(kind % 3)
    return frame.assign(days=days, died=statuses)


def test_the_earliest_date_wins_and_an_event_wins_a_tie(tmp_path):
    linked().to_csv(tmp_path / "a.csv", index=False)
    prepared, expected = prepare(tmp_path / "a.csv", **BY_DATES, partition_rows=300), by_hand(linked())
    assert np.array_equal(rows_of(prepared)[["time", "status"]], expected[["days", "died"]])
    late = expected.diagnosed > expected.emigrated.fillna(pd.Timestamp(CLOSING)).clip(
        upper=pd.Timestamp(CLOSING)
    )
    assert entries(prepared, "after_censoring")["diagnosed"]["rows"] == late.sum() and not prepared.warnings


def test_the_result_is_that_of_the_time_and_the_status(tmp_path):
    result = ivsurv.estimate(linked(), **OPTIONS | BY_DATES, times=[500])
    expected = ivsurv.estimate(by_hand(linked()), **OPTIONS, competing_value=2, times=[500])
    pd.testing.assert_frame_equal(result.table, expected.table)
    result.save(tmp_path / "out")
    assert "The event is a date in `diagnosed`" in " ".join(ivsurv.load(tmp_path / "out").summary().split())


def test_a_competing_date_that_nobody_has_changes_nothing():
    options = OPTIONS | BY_DATES | {"times": [500], "covariates": []}
    incidence = ivsurv.estimate(linked().assign(dead=None), **options).effect()
    survival = ivsurv.estimate(linked(), **options | {"competing_date": None}).effect()
    assert incidence.estimate == pytest.approx(-survival.estimate, abs=0.01 * survival.se)


def test_events_before_entry_are_refused_with_a_remedy_that_works():
    frame = with_cells(linked(), "diagnosed", dict.fromkeys([3, 5, 8], "2004-05-06"))
    frame = frame.rename(columns={"diagnosed": "first diagnosis"})
    options = BY_DATES | {"event_date": "first diagnosis"}
    refused = refusal(frame, **options)
    assert "is before `entered` in 3 rows (rows 4, 6, 9)" in refused and "2004" not in refused
    assert prepare(frame, **options, where=re.search('where = "(.*)"', refused)[1]).subjects == 1_997


def test_follow_up_that_nothing_ends():
    refused = refusal(linked(), **BY_DATES | {"censor_date": "emigrated"})
    assert "`emigrated` (`censor_date`) is missing" in refused and "closing date" in refused


def test_an_open_ended_date_of_censoring_is_none():
    frame = linked().astype({"emigrated": object}).fillna({"emigrated": "9999-12-31"})
    prepared = prepare(frame, **BY_DATES)
    assert prepared.fingerprint == prepare(linked(), **BY_DATES).fingerprint and not prepared.warnings


def test_censoring_at_the_last_contact_loses_the_events():
    frame = linked().assign(emigrated=lambda frame: frame.entered + pd.Timedelta(days=300))
    assert "the last contact" in prepare(frame, **BY_DATES).warnings[0]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"censor_date": []}, "needs `censor_date`"),
        ({"censor_date": "31/12/2014"}, "write a fixed date as 2020-12-31"),
        ({"censor_date": "2011-01-01"}, "`entered` (`entry_date`) is after the fixed date"),
        ({"entry_date": None}, "needs `entry_date`"),
        ({"event": "arm"}, "remove `event`"),
        ({"event_date": None}, "only with `event_date`"),
        ({"competing_date": "diagnosed"}, "both name the column"),
        ({"covariates": ["dead"]}, "is the outcome"),
        ({"where": "diagnosed is missing"}, "There are no events"),
        ({"estimators": ["if"]}, "does not support `competing_date`"),
    ],
)
def test_refusals(options, cause):
    assert cause in refusal(linked(), **BY_DATES | options)


def test_where_orders_two_columns():
    frame = linked().assign(limit=lambda frame: 2.5 * frame.bmi)
    for where in ("age > limit", "dead <= emigrated", "not dead > emigrated"):
        expected = frame.eval(where.replace("not dead >", "dead <=")).sum()
        assert prepare(frame, **BY_DATES, where=where, accept="selects_on_outcome").subjects == expected
    assert "cannot order `centre`" in refusal(frame, **BY_DATES, where="centre > entered")
