"""How values become a status, an instrument, a treatment, a time and covariates."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from support.cohorts import assert_same, clean, prepare, refusal, rows_of, with_cells

ROLES = {"event": "died", "instrument": "arm", "treatment": "screened"}
DATES = {"time": None, "entry_date": "entered", "exit_date": "left"}


@pytest.fixture(scope="module")
def expected():
    return prepare(clean())


def recoded(column, no, yes):
    frame = clean()
    return frame.assign(**{column: [yes if value else no for value in frame[column]]})


@pytest.mark.parametrize("column", ROLES.values())
@pytest.mark.parametrize(
    "codes", [(False, True), ("FALSE", "true"), (" no", "Yes "), ("N", "Y"), ("0", "1.0")]
)
def test_codings_that_need_no_explanation(column, codes, expected):
    assert_same(prepare(recoded(column, *codes)), expected)


@pytest.mark.parametrize("role", ROLES)
@pytest.mark.parametrize(("no", "yes"), [(1, 2), (2, 1), (-1, 1), ("off", "On"), ("M", "F")])
def test_any_other_coding_must_be_named(role, no, yes, expected):
    frame = recoded(ROLES[role], no, yes)
    assert f"with `{role}_value`" in refusal(frame)
    assert_same(prepare(frame, **{f"{role}_value": yes}), expected)
    assert_same(prepare(frame, **{f"{role}_value": str(yes).upper()}), expected)


@pytest.mark.parametrize("value", [True, "true", 1, np.int64(1), [1.0], "1"])
@pytest.mark.parametrize("codes", [(0, 1), (False, True)])
def test_true_is_one_however_it_is_given(value, codes, expected):
    assert_same(prepare(recoded("died", *codes), event_value=value), expected)


def test_competing_events():
    frame = clean().assign(died=["0", "C", "N"] * 20)
    assert rows_of(prepare(frame, event_value="c", competing_value="N")).status.tolist() == [0, 1, 2] * 20
    numbered = clean().assign(died=[0, 1, 2, 3] * 15)
    assert rows_of(prepare(numbered, competing_value="2,3")).status.tolist() == [0, 1, 2, 2] * 15
    assert "`event_value`" in refusal(numbered, competing_value=2)
    assert "give `event_value` too" in refusal(numbered, competing_value=[0, 2, 3])
    assert "the same value" in refusal(numbered, event_value=[1, 2], competing_value=2)


def test_a_named_value_must_occur():
    message = refusal(recoded("died", "alive", "dead"), event_value="died")
    assert message == "`event_value` names died, which is not among the values of `died` (alive, dead)."


def test_values_that_are_lumped_together_are_reported():
    three_arms = prepare(clean().assign(arm=[1, 2, 3] * 20), instrument_value=1)
    assert "there are several (2, 3)" in three_arms.warnings[0]
    slip = with_cells(recoded("died", "alive", "dead"), "died", {3: "deda"})
    assert "counts as censored" in prepare(slip, event_value="dead").warnings[0]
    assert "text among its numeric codes" in refusal(with_cells(clean(), "died", {3: "yes"}), event_value=1)


@pytest.mark.parametrize("marker", [None, "", ".C", "C"])
def test_missing_treatment_in_the_control_arm(marker, expected):
    frame = clean()
    frame["screened"] = np.where(frame.arm == 1, np.where(frame.screened, 3, 9).astype(object), marker)
    assert "`missing_control_untreated`" in refusal(frame, treatment_value=3)
    options = {"treatment_value": 3, "missing_control_untreated": True}
    prepared = prepare(frame, **options)
    assert_same(prepared, expected)
    assert prepared.description["assumed_untreated"] == (frame.arm == 0).sum()
    encouraged = int(frame.arm.idxmax())
    assert f"1 row (row {encouraged + 1})" in refusal(
        with_cells(frame, "screened", {encouraged: marker}), **options
    )


def test_value_labels_stand_for_their_codes(tmp_path, expected):
    path = tmp_path / "cohort.sav"
    labels = {"arm": {1: "Intervention", 2: "Control"}, "age": {60: "sixty"}}
    pyreadstat.write_sav(recoded("arm", 2, 1), path, variable_value_labels=labels)
    assert_same(prepare(path, instrument_value="intervention"), expected)
    assert_same(prepare(path, instrument_value=1), expected)
    pyreadstat.write_sav(recoded("died", 1, 0), path, variable_value_labels={"died": {0: "Yes", 1: "No"}})
    assert "labels 0 as yes" in refusal(path)
    assert_same(prepare(path, event_value="yes"), expected)


def test_a_continuous_instrument():
    frame = clean().assign(arm=np.linspace(-3, 5, 60))
    assert np.array_equal(rows_of(prepare(frame, shift=0.5)).instrument, frame.arm)
    assert "`instrument_value`" in refusal(frame) and "give `shift`" in refusal(frame)
    assert "has two values" in refusal(clean(), shift=0.5)
    assert "cannot be combined with `shift`" in refusal(frame, shift=0.5, instrument_value=5)
    assert "not a number in 1 row (row 3)" in refusal(with_cells(frame, "arm", {2: "far"}), shift=0.5)


def test_numeric_codes_as_categories():
    frame = clean().assign(centre=[10, 9, np.nan, 2.5] * 15)
    assert prepare(frame).covariates[2].levels == ()
    for prepared in (
        prepare(frame, categorical="centre"),
        prepare(frame, by="centre"),
        prepare(frame.astype({"centre": "category"})),
    ):
        assert prepared.covariates[2].levels == ("2.5", "9", "10", "(missing)")
        assert rows_of(prepared).covariates2.tolist() == [2, 1, 3, 0] * 15


def test_none_and_minus_are_levels_and_the_usual_spelling_is_the_label():
    frame = clean().assign(centre=["None", "none", "None", "-", "+", "NA"] * 10)
    assert prepare(frame).covariates[2].levels == ("+", "-", "None", "(missing)")


def test_more_missing_markers(expected):
    frame = clean().astype({"bmi": object})
    assert_same(prepare(frame.fillna({"bmi": "refused"}), missing_values="Refused"), expected)
    for markers in ({"BMI": 60}, '{"bmi": [60]}'):
        assert_same(prepare(frame.fillna({"bmi": 60}), missing_values=markers), expected)
    assert "Did you mean `bmi`" in refusal(frame, missing_values={"bmii": 60})


def test_dropped_rows_are_counted():
    frame = with_cells(with_cells(clean(), "days", {1: None, 2: "NA"}), "arm", {2: None, 7: ".M"})
    prepared = prepare(frame, drop_missing=True, partition_rows=2)
    assert_same(prepared, prepare(clean().drop([1, 2, 7])))
    assert prepared.description["rows_excluded"] == {"missing instrument": 1, "missing time": 2}
    assert prepared.warnings[0].startswith("3 of 60 rows were left out")


FILTERS = {
    "age >= 60": lambda frame: frame.age >= 60,
    "58 < AGE <= 70 and not centre = 'malmö'": lambda frame: (
        frame.age.between(59, 70) & frame.centre.isin(["Zürich", "St Louis, MO"])
    ),
    "centre in ['St Louis, MO', \"Zürich\"] OR bmi is missing": lambda frame: (
        frame.centre.isin(["Zürich", "St Louis, MO"]) | frame.bmi.isna()
    ),
    "not (bmi > 2.8e1)": lambda frame: frame.bmi <= 28,
    "`bmi` is not missing and age not in (60, 61) and days > -1": lambda frame: (
        frame.bmi.notna() & ~frame.age.isin([60, 61])
    ),
}


@pytest.mark.parametrize("where", FILTERS)
def test_row_filters(where):
    kept = FILTERS[where](clean())
    prepared = prepare(clean(), where=where, partition_rows=9)
    assert_same(prepared, prepare(clean()[kept]))
    assert prepared.description["rows_excluded"] == {"not selected by `where`": (~kept).sum()}


def test_rows_that_are_filtered_out_are_not_judged():
    frame = with_cells(with_cells(clean(), "days", {0: -5}), "subject", {0: "S00001"})
    assert_same(prepare(frame, where="days >= 0", id="subject"), prepare(clean()[1:], id="subject"))


@pytest.mark.parametrize(
    ("where", "cause"),
    [
        ("age.mean() > 1", "compare columns with numbers or quoted text"),
        ("age == bmi", "compare columns with numbers or quoted text"),
        ("age", "compare columns with numbers or quoted text"),
        ("centre == Malmö", "compare columns with numbers or quoted text"),
        ("agee > 60", "Did you mean `age`"),
        ("centre != 'Malmo'", "not among the values of `centre`"),
        ("centre > 3", "cannot order `centre`"),
        ("age > 200", "No rows are left"),
    ],
)
def test_filters_that_cannot_be_meant(where, cause):
    assert cause in refusal(clean(), where=where)


def dated(pattern=None):
    frame = clean()
    entered = pd.Timestamp("2001-01-01") + pd.to_timedelta(np.arange(60) * 11, "D")
    dates = {"entered": entered, "left": entered + pd.to_timedelta(frame.pop("days").to_numpy(), "D")}
    return frame.assign(**{name: day.strftime(pattern) if pattern else day for name, day in dates.items()})


@pytest.mark.parametrize(
    "pattern",
    [None, "%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%d%b%Y", "%B %d, %Y", "%d.%m.%Y", "%m/%d/%Y", "%m/%d/%Y 00:00"],
)
def test_dates_in_place_of_a_time(pattern, expected):
    assert_same(prepare(dated(pattern), **DATES, partition_rows=20), expected)


@pytest.mark.parametrize("name", ["dated.xlsx", "dated.parquet", "dated.sav"])
def test_dates_as_formats_store_them(name, tmp_path, expected):
    write = {"xlsx": pd.DataFrame.to_excel, "parquet": pd.DataFrame.to_parquet, "sav": pyreadstat.write_sav}
    write[name.partition(".")[2]](dated(), tmp_path / name)
    assert_same(prepare(tmp_path / name, **DATES), expected)


@pytest.mark.parametrize("pattern", ["%d/%m/%y", "%d%m%Y", "%y%m%d"])
def test_dates_that_need_their_format(pattern, expected):
    assert "`entered`" in refusal(dated(pattern), **DATES)
    assert_same(prepare(dated(pattern), **DATES, date_format=pattern), expected)


def test_the_order_of_day_and_month_is_never_guessed():
    frame = clean().assign(entered="01/02/2020", left="01/03/2020")
    assert "Set `date_format`" in refusal(frame, **DATES)
    assert set(rows_of(prepare(frame, **DATES, date_format="%d/%m/%Y")).time) == {29}
    assert set(rows_of(prepare(frame, **DATES, date_format="%m/%d/%Y")).time) == {1}
    both = with_cells(frame, "left", {0: "13/03/2020", 1: "03/13/2020"})
    assert "with the month first" in refusal(both, **DATES)
    half_converted = with_cells(frame, "left", {0: "13/03/2020", 1: pd.Timestamp("2020-12-03")})
    assert "dates in two forms" in refusal(half_converted, **DATES)


def test_dates_in_a_unit_and_in_a_filter():
    in_years = rows_of(prepare(dated(), **DATES, time_unit="years")).time
    assert np.array_equal(in_years, clean().days / 365.25)
    assert prepare(dated("%d.%m.%Y"), **DATES, where="entered < '2002-01-01'").subjects == 34
    assert "`left` (`exit_date`) is before `entered` in 1 row (row 2)" in refusal(
        with_cells(dated(), "left", {1: "1999-01-01"}), **DATES
    )


def test_clusters_and_weights():
    frame = clean().assign(site=[2**60, 2**60 + 1, 7] * 20, weight=np.linspace(0.5, 2, 60))
    options = {"cluster": "site", "weights": "weight", "partition_rows": 7}
    prepared = prepare(frame, **options)
    rows = rows_of(prepared)
    assert rows.cluster.dtype == np.uint64 and pd.factorize(rows.cluster)[0].tolist() == [0, 1, 2] * 20
    assert np.array_equal(rows.weight, frame.weight)
    assert prepared.description["clusters"] == 3
    assert_same(prepare(frame.astype({"site": str}), **options), prepared)
    coded = frame.assign(site=["1.1", "1.10", "North", " north"] * 15)
    assert prepare(coded, **options).description["clusters"] == 3
