"""A doubt stops the run, its message says how to accept it, and an accepted one is on record."""

import json
import re

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from support.closed_form import rows
from support.cohorts import OPTIONS, assert_same, doubts, listed, prepare, refusal, registry

import ivsurv
from ivsurv.cli import main
from ivsurv.tasks.study.designs import analysis_options, simulate

QUICK = OPTIONS | {"times": [500], "learner": "parametric", "folds": 2}


def stacked(frame):
    return pd.concat([frame.assign(bmi=frame.bmi + copy * (frame.index % 5 == 0)) for copy in range(3)])


def by_own_mean(frame):
    return frame.assign(arm=(100 * frame.groupby(frame.index // 8).screened.transform("mean")).round())


def per_protocol(frame):
    return frame.assign(flag=np.where(frame.arm == frame.screened, "Y", "N"))


CASES = {
    "reveals_outcome:age": (lambda frame: frame.assign(age=frame.died), {}),
    "merged_levels:centre": (lambda frame: frame.assign(centre=np.resize(["AA", "Aa", "aa"], 2_000)), {}),
    "placeholder:age": (lambda frame: frame.assign(age=frame.age.mask(frame.index < 9, 999)), {}),
    "event_means_alive:EventFree": (lambda frame: frame.assign(EventFree=frame.died), {"event": "EventFree"}),
    "own_mean_instrument:arm": (by_own_mean, {"instrument_type": "number"}),
    "copies": (lambda frame: pd.concat([frame, frame]), {}),
    "repeated_run": (lambda frame: pd.concat([frame, frame[:100]]), {}),
    "stacked_imputations": (stacked, {}),
    "selects_on_treatment": (per_protocol, {"where": "flag == 'Y'"}),
    "selects_on_outcome": (pd.DataFrame.copy, {"where": "age > 50 and days > 90"}),
}


@pytest.mark.parametrize("doubt", CASES)
def test_a_doubt_is_refused_and_can_be_accepted_as_its_message_says(doubt):
    change, options = CASES[doubt]
    with pytest.raises(ivsurv.InputError) as caught:
        ivsurv.estimate(change(registry()), **QUICK | options)
    accept = json.loads(re.search(r"`accept = (.*)`", str(caught.value))[1])
    assert accept == [doubt]
    result = ivsurv.estimate(change(registry()), **QUICK | options, accept=accept, min_cell=5)
    accepted = [each["kind"] for each in result.diagnostics["cohort"]["ledger"] if each.get("accepted")]
    assert accepted == [doubt.partition(":")[0]] and "doubt was accepted" in " ".join(
        result.summary().split()
    )


def test_accepting_one_column_does_not_accept_another():
    frame = registry()
    frame.loc[:9, ["age", "bmi"]] = 999
    refused = refusal(frame, accept="placeholder:AGE")
    assert "`bmi`" in refused and "`age`" not in refused
    assert prepare(frame, accept="placeholder").subjects == 2_000
    assert "perhaps as `placeholder`" in refusal(frame, accept="placeholders")


def test_check_finds_the_doubts_and_the_report_records_them(tmp_path, capsys):
    registry().assign(age=lambda frame: frame.died).to_csv(tmp_path / "a.csv", index=False)
    flags = "--time days --event died --instrument arm --treatment screened --covariates age"
    command = ["check", str(tmp_path / "a.csv"), *flags.split()]
    assert main(command) == 2 and "reveals_outcome:age" in capsys.readouterr().err
    assert main([*command, "--accept", "reveals_outcome:age"]) == 0
    assert "doubt was accepted" in capsys.readouterr().out
    ivsurv.estimate(tmp_path / "a.csv", **QUICK, accept="reveals_outcome").save(tmp_path / "out")
    assert "doubt was accepted" in (tmp_path / "out" / "report.html").read_text("utf-8")


@pytest.mark.parametrize("where", ["arm == 0 or screened == 1", "screened >= arm", "not screened < arm"])
def test_a_filter_on_the_treatment(where):
    assert "selects_on_treatment" in refusal(registry(), where=where)


def test_filters_that_leave_out_only_by_baseline_or_what_cannot_be_analysed():
    frame = registry()
    frame.loc[:99, "days"], frame.loc[100:199, "screened"] = -1, np.nan
    assert not doubts(frame, where="age < 70 and days >= 0 and screened is not missing")
    three_arms = registry().assign(arm=lambda frame: frame.arm.mask(frame.index % 3 == 0, 2))
    assert not doubts(three_arms, where="arm in [0, 1]", instrument_value=1)


def test_arms_that_alternate_are_no_repeated_run():
    frame = registry().assign(arm=np.arange(2_000) % 2, days=365, died=lambda frame: frame.index % 200 == 0)
    assert not doubts(frame.assign(screened=frame.arm), covariates=[])


@pytest.mark.parametrize(
    "spellings", [["Leeds", "LEEDS", "York"], ["1", "1.0", "2"], ["Aa", *["AA", "B"] * 200]]
)
def test_spellings_that_are_one_value_or_rare_are_merged(spellings):
    frame = registry().assign(centre=np.resize(spellings, 2_000))
    assert len(listed(prepare(frame, categorical="centre"), "centre")) == 2


@pytest.mark.parametrize("name", ["dead_or_alive", "discharged_alive", "progression_free_survival_event"])
def test_other_names_for_the_event(name):
    assert not doubts(registry().rename(columns={"died": name}), event=name)


def test_a_true_preference_is_not_the_groups_own_mean():
    frame, random = registry(), np.random.default_rng(0)
    frame["arm"] = random.uniform(0.1, 0.9, 50)[frame.index % 50]
    frame["screened"] = random.random(2_000) < frame.arm
    assert ivsurv.estimate(frame, **QUICK, instrument_type="number").diagnostics["warnings"] == []


@pytest.mark.parametrize("arm", [0, 1])
@pytest.mark.parametrize("covariates", [[], ["x0", "x1"]])
def test_after_accepting_a_late_start_intent_to_treat_does_not_depend_on_the_treatment(arm, covariates):
    data = simulate("late-start", 6_000)
    if arm == 0:
        data = data.assign(instrument=1 - data.instrument, treatment=data.treatment | (1 - data.instrument))
    options = analysis_options("late-start") | {
        "treatment_time": None,
        "covariates": covariates,
        "times": [5],
    }
    with pytest.raises(ivsurv.InputError, match=("control", "encouraged")[arm] + " arm.*`treatment_time`"):
        ivsurv.estimate(data, **options)
    found, with_other_treatments = (
        rows(ivsurv.estimate(each, **options, accept="late_start"), "itt")[["estimate", "se"]]
        for each in (data, data.assign(treatment=data.instrument * (data.index % 4 > 0)))
    )
    pd.testing.assert_frame_equal(found, with_other_treatments)


@pytest.mark.parametrize("form", ["frame", "csv", "parquet with gaps"])
def test_codes_of_18_digits_stay_apart(form, tmp_path):
    frame = registry().assign(centre=lambda frame: pd.array(10**17 + frame.index % 4, "Int64"))
    frame.loc[frame.index % 4 == 0, "centre"] = None if "gaps" in form else 7
    data = frame if form == "frame" else tmp_path / "a"
    if form != "frame":
        (frame.to_csv if form == "csv" else frame.to_parquet)(data, index=False)
    assert dict(listed(prepare(data, categorical="centre"), "centre"))[str(10**17 + 1)] == 500
    assert prepare(data, covariates=[], where=f"centre == {10**17 + 3}").subjects == 500


def test_naming_yes_names_y_too():
    frame = registry()
    frame["screened"] = np.where(frame.screened, np.resize(["Yes", "Y"], 2_000), "No")
    assert_same(prepare(frame, treatment_value="Yes"), prepare(registry()))


def test_an_untreated_subjects_start_at_the_end_of_follow_up_is_no_start():
    frame = registry().assign(began=lambda frame: np.minimum(frame.days, 20).where(frame.screened == 1))
    filled = frame.fillna({"began": frame.days})
    assert_same(prepare(filled, treatment_time="began"), prepare(frame, treatment_time="began"))


@pytest.mark.parametrize(("shown", "months"), [("%tm", 1), ("%tq", 3)])
def test_statas_periods_are_dates(shown, months, tmp_path):
    frame = registry().assign(entered=lambda frame: 120.0 + frame.age)
    frame["left"] = frame.entered + frame.days // 90
    pyreadstat.write_dta(frame, str(tmp_path / "a.dta"), variable_format={"entered": shown, "left": shown})
    for name in ("entered", "left"):
        frame[name] = [
            pd.Timestamp("1960") + pd.DateOffset(months=months * int(each)) for each in frame[name]
        ]
    dates = {"time": None, "entry_date": "entered", "exit_date": "left"}
    assert_same(prepare(tmp_path / "a.dta", **dates), prepare(frame, **dates))


def test_a_row_of_totals_or_of_units_is_named_as_the_cause():
    frame = registry()[["days", "died", "arm", "screened"]]
    with_totals = pd.concat([frame, frame.sum().to_frame().T])
    named = {"event_value": 1, "instrument_value": 1, "treatment_value": 1}
    assert all("row of totals" in refusal(with_totals, covariates=[], **each) for each in ({}, named))
    with_units = pd.concat([pd.DataFrame([{"days": "days", "died": "0/1"}]), frame])
    assert "first row below the header seems to hold units" in refusal(with_units, covariates=[])
