"""Values that stand for something unknown are doubted, and ordinary extremes are not."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from support.cohorts import doubts, entries, prepare, refusal, registry

from ivsurv.tasks.cohort.values.tails import Tails

DATES = {"time": None, "entry_date": "entered", "exit_date": "left"}


def replaced(column, value, rows=50, frame=None):
    frame = registry() if frame is None else frame
    return frame.assign(**{column: frame[column].astype(object).mask(frame.index % 40 == 0, value)})[
        : 40 * rows
    ]


@pytest.mark.parametrize(
    ("column", "value", "side"),
    [
        ("days", 9999, "above"),
        ("days", 36_500, "above"),
        ("entered", "1900-01-01", "below"),
        ("entered", "1970-01-01", "below"),
        ("entered", "1985-06-15", "below"),
        ("left", "2037-07-07", "above"),
        ("left", "9999-12-31", "above"),
    ],
)
def test_a_pile_far_from_the_rest(column, value, side):
    options = {} if column == "days" else DATES
    prepared = prepare(replaced(column, value), **options, partition_rows=300, accept="placeholder")
    found = entries(prepared, "placeholder")
    assert [(name, each["rows"], each["detail"]) for name, each in found.items()] == [(column, 50, side)]
    assert str(value)[:4] not in refusal(replaced(column, value), **options).replace(",", "")
    assert not entries(
        prepare(replaced(column, value), **options, missing_values=[value], drop_missing=True), "placeholder"
    )


def test_a_code_for_all_the_censored_and_a_code_in_one_row():
    frame = registry()
    assert "placeholder" in refusal(frame.assign(days=frame.days.where(frame.died == 1, 9999)))
    assert "placeholder" in refusal(frame.assign(days=frame.days.where(frame.index > 0, 9999)))


@pytest.mark.parametrize(
    ("column", "code"), [("age", 999), ("age", 99), ("bmi", -1), ("bmi", 99.9), ("age", -9)]
)
def test_a_code_in_a_covariate(column, code):
    assert f"In 50 rows, `{column}`" in refusal(replaced(column, code), partition_rows=300)
    assert not doubts(replaced(column, code), missing_values={column: [code]})


@pytest.mark.parametrize("values", [[9, 12, 13], range(-2, 12), range(18, 100), [0, 3, 6, 9], [-1, 0, 1]])
def test_ordinary_values_of_a_covariate(values):
    assert not doubts(registry().assign(age=np.resize(values, 2_000)))


ORDINARY = {
    "a closing day": lambda frame: frame.days.clip(upper=999),
    "a closing day long after the last event": lambda frame: (frame.days % 28).where(frame.died == 1, 365),
    "a long tail": lambda frame: np.exp(np.random.default_rng(0).normal(0, 3, len(frame))),
    "yearly visits": lambda frame: np.ceil(frame.days / 300),
    "deaths at entry": lambda frame: (frame.days + 9_000).where(frame.index > 50, 0),
    "one time": lambda frame: 5,
}


@pytest.mark.parametrize("kind", ORDINARY)
def test_ordinary_times(kind):
    assert not prepare(registry().assign(days=ORDINARY[kind])).warnings


@pytest.mark.parametrize("years", [-105, -42, 0, 14, 100])
def test_a_cohort_of_any_period_is_ordinary(years):
    frame, moved = registry(), pd.Timedelta(days=365 * years)
    assert not prepare(frame.assign(entered=frame.entered + moved, left=frame.left + moved), **DATES).warnings


def test_the_tails_of_partitions_add_up_to_those_of_the_whole():
    random = np.random.default_rng(0)
    values, is_censored = random.integers(0, 4_000, 100_000).astype(float), random.random(100_000) < 0.3
    first, *others = (Tails.of(values[at::7], is_censored[at::7]) for at in range(7))
    tails = sum(others, first)
    table = pd.Series(is_censored).groupby(values).agg(["size", "sum"]).iloc[np.r_[:64, -64:0]]
    assert np.array_equal([tails.values, tails.rows, tails.censored], table.reset_index().T)


@pytest.mark.parametrize("code", [-1, -3, 9, 99])
def test_a_code_that_counts_as_untreated(code):
    (doubt,) = doubts(replaced("screened", code), treatment_value=1)
    assert "counts as not treated" in doubt and "`missing_values`" in doubt


@pytest.mark.parametrize(
    ("answers", "is_doubted"),
    [
        (["Dead", "Alive", "UNK"], True),
        (["Dead", "Alive", "Not known"], True),
        (["Yes", "No", "Perhaps"], True),
        (["Dead", "Alive", "Emigrated"], False),
    ],
)
def test_a_word_that_counts_as_censored(answers, is_doubted):
    frame = registry().assign(died=lambda frame: np.where(frame.died, *answers[:2]))
    assert bool(doubts(replaced("died", answers[2], frame=frame), event_value=answers[0])) == is_doubted


@pytest.mark.parametrize("codes", [[8, 9], [2, 3, 4]])
def test_several_ordinary_codes_for_no(codes):
    frame = registry()
    frame["screened"] = frame.screened.where(frame.screened == 1, np.resize(codes, len(frame)))
    assert not prepare(frame, treatment_value=1).warnings


def test_labelled_codes(tmp_path):
    frame = replaced("days", 999, frame=replaced("screened", 2)).infer_objects()
    labels = {"screened": {0: "No", 1: "Yes", 2: "Unknown"}, "days": {999: "Unknown"}}
    pyreadstat.write_sav(frame, str(tmp_path / "a.sav"), variable_value_labels=labels)
    refused = refusal(tmp_path / "a.sav", treatment_value=1)
    assert "unknown_code:screened" in refused and "partly_labelled:days" in refused


@pytest.mark.parametrize(("code", "kind"), [(999, "placeholder"), (-1, "negative_codes"), (200, None)])
def test_a_code_among_doses(code, kind):
    frame = registry().eval("screened = screened * (age % 5) * 10")
    prepared = prepare(
        replaced("screened", code, frame=frame), treatment_step=10, accept="placeholder,negative_codes"
    )
    assert [each["kind"] for each in prepared.description["ledger"] if each.get("accepted")] == [kind] * bool(
        kind
    )
