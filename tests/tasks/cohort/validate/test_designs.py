"""Input and options that a dose, a score, a provider or a late start cannot take."""

import numpy as np
import pytest
from support.cohorts import clean, refusal, with_cells

DOSE, LATE = {"treatment": "age", "treatment_step": 5, "covariates": []}, {"treatment_time": "began"}


def with_starts():
    frame = clean()
    return frame.assign(began=np.where(frame["screened"], frame["days"] // 2, np.nan))


def first(is_treated):
    return int(np.argmax(clean()["screened"] == is_treated))


@pytest.mark.parametrize(
    ("row", "cell", "words"),
    [
        (first(True), 5_000, "is after the end of follow-up"),
        (first(True), -1, "is before the start of follow-up"),
        (first(True), None, "is missing for a treated subject"),
        (first(True), "2020-01-31", "A date needs `entry_date`"),
        (first(False), 0, "has a value for an untreated subject"),
    ],
)
def test_a_start_that_cannot_be_is_refused_even_if_missing_rows_may_be_dropped(row, cell, words):
    message = refusal(with_cells(with_starts(), "began", {row: cell}), **LATE, drop_missing=True)
    assert "`began` (`treatment_time`)" in message and words in message and f"row {row + 1}" in message


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        ({"age": 60}, DOSE, "The treatment `age` is constant"),
        ({"age": "high"}, DOSE, "`age` (`treatment`) is not a number"),
        ({}, DOSE | {"treatment_step": None}, "If it is a dose, set `treatment_step`"),
        ({}, {"instrument": "subject"}, 'For providers or several arms, set `instrument_type = "category"`'),
        ({}, {"instrument": "subject", "instrument_type": "number"}, 'set `instrument_type = "category"`'),
        ({"arm": 2.5}, {"instrument_type": "number"}, "The instrument `arm` is constant"),
        (
            {},
            {"instrument": "centre", "instrument_type": "category", "covariates": []},
            "`centre` (`instrument`) is missing",
        ),
        ({}, LATE | {"covariates": ["began"]}, "`began` is the treatment time, so it cannot be adjusted for"),
        ({}, DOSE | {"shift": 1}, "`treatment_step` cannot be combined with `shift`"),
        ({}, DOSE | LATE | {"estimators": "if-hazard"}, "`if-hazard` needs two arms"),
        ({}, DOSE | {"estimators": "naive-hazard"}, "`naive-hazard` does not support `treatment_step`"),
        (
            {},
            LATE | {"shift": 1},
            "`shift` cannot be combined with `treatment_time`",
        ),
    ],
)
def test_the_refusal_names_the_column_or_the_option(change, options, words):
    assert words in refusal(with_starts().assign(**change), **options)
