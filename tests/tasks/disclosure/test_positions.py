"""Planted values and dates do not show in where a result's numbers are given, nor does a stray note."""

import numpy as np
import pandas as pd
import pytest
from support.closed_form import rows
from support.cohorts import OPTIONS, listed, prepare, registry

import ivsurv
from ivsurv.estimators.data.small_cells import times_to_show

QUICK = OPTIONS | {"covariates": [], "times": [500], "learner": "parametric", "folds": 1}


def shown_days(event_days, days=2_000):
    so_far = np.searchsorted(np.sort(event_days), np.arange(1, days + 1), "right")[:, None]
    return 1 + np.flatnonzero(times_to_show(so_far, np.ones(days, bool), None, 10)), so_far[:, 0]


@pytest.mark.parametrize("seed", range(5))
def test_the_times_shown_are_ten_events_apart_and_are_not_the_days_of_events(seed):
    days = np.ceil(np.random.default_rng(seed).exponential(900, 300))
    shown, so_far = shown_days(days)
    assert len(shown) >= 10 and np.diff(so_far[shown - 1], prepend=0).min() >= 10
    assert np.isin(shown, days).mean() < 0.5


def test_moving_one_event_by_a_day_seldom_changes_the_times_shown():
    days = np.ceil(np.random.default_rng(0).exponential(900, 300))
    moved = (shown_days(days + (np.arange(300) == event))[0] for event in range(300))
    assert np.mean([not np.array_equal(each, shown_days(days)[0]) for each in moved]) < 0.02


def test_times_that_are_far_apart_are_all_shown():
    assert times_to_show(np.arange(12, 120, 12)[:, None], np.ones(9, bool), 2, 10).all()


@pytest.mark.parametrize("last", [2_601, 2_777])
def test_nothing_gives_away_the_last_subjects_time(last):
    frame = registry().assign(days=lambda frame: frame.days.mask(frame.index == 0, last))
    exact, released = (
        ivsurv.estimate(frame, **QUICK | {"times": "2001:3000:1"}, min_cell=each) for each in (None, 10)
    )
    for result, changes in ((exact, True), (released, False)):
        at_risk = pd.DataFrame(result.diagnostics["at_risk"]["by_arm"], columns=range(2_001, 3_001))
        notes = rows(result).set_index("time")["note"]
        assert (not at_risk[last].equals(at_risk[last + 1])) == changes
        assert (notes[last] != notes[last + 1]) == changes


@pytest.mark.parametrize("planted", [37, 52.25])
def test_the_few_highest_values_do_not_set_an_axis(planted):
    frame = registry(500).assign(screened=lambda frame: frame.age % 9 + 3.0 * frame.arm, marker=np.nan)
    frame.loc[:2, "screened"], frame.loc[:49, "marker"] = planted, [*[planted] * 6, *np.arange(44) % 11]
    options = QUICK | {"treatment_step": 1, "modifiers": ["marker"], "accept": "placeholder"}
    for min_cell, reaches_it in ((None, True), (10, False)):
        result = ivsurv.estimate(frame, **options, min_cell=min_cell)
        assert (max(result.diagnostics["dose_weights"]["dose"]) > 12) == reaches_it
        assert (result.table["modifier_value"].max() > 12) == reaches_it


def test_a_modifier_that_few_have_is_refused():
    frame = registry().assign(marker=pd.Series([4, 13, 33, 8, 18, 3, 25, 10]))
    with pytest.raises(ivsurv.InputError, match="`marker` is known for fewer than 4 times `min_cell`"):
        ivsurv.estimate(frame, **QUICK, modifiers=["marker"], min_cell=10)


def test_text_that_one_or_two_have_is_named_only_if_it_is_declared(tmp_path):
    frame = registry()
    frame.loc[:1, "centre"] = ["In hospice", "in HOSPICE"]
    ivsurv.estimate(frame, **QUICK, by="centre").save(tmp_path / "out")
    assert not [path for path in (tmp_path / "out").rglob("*.*") if b"hospice" in path.read_bytes().lower()]
    assert ("(rare value 1)", 2) in listed(prepare(frame), "centre")
    assert ("In hospice", 1) in listed(prepare(frame.astype({"centre": "category"})), "centre")


def test_a_label_stays_text_in_markdown():
    frame = registry().replace({"centre": {"Leeds": "<b>[a](b)", "York": "*1/*4_"}})
    text = ivsurv.estimate(frame, **QUICK | {"covariates": ["centre"]}).tables()["baseline"].to_markdown()
    assert r"\<b\>\[a\](b)" in text and r"\*1/\*4\_" in text
