"""`min_cell`: nothing in a result's folder describes a few subjects, or lets one work them out."""

import json

import numpy as np
import pandas as pd
import pytest
from support.reports import ALL_ESTIMATORS, Page, analyse, effect_rows

import ivsurv
from ivsurv.estimators.notes import AnalysisWarning
from ivsurv.tasks.changes import EarlierRun, changes
from ivsurv.tasks.disclosure import estimates
from ivsurv.tasks.report.html import report_files
from ivsurv.tasks.stages import assembly
from ivsurv.tasks.study.designs import simulate

LEAST = 10


def awkward(cohort):
    cohort = cohort.assign(centre=np.resize(["Ayr", "Bute", "Coll"], len(cohort)), psa=np.nan, rare=0.0)
    cohort.loc[:2, ["centre", "psa", "rare"]] = ["Foula", 412.3, 1.0]
    cohort.loc[0, "time"] = 77.777
    # Three always-takers.
    cohort.loc[cohort.index[cohort["instrument"] == 0], "treatment"] = 0
    cohort.loc[cohort.index[cohort["instrument"] == 0][-3:], "treatment"] = 1
    return cohort


@pytest.fixture(scope="module")
def result():
    covariates = ["centre", "psa", "rare", "age"]
    return analyse(change=awkward, covariates=covariates, by="centre", times="0.02:6:0.02", min_cell=LEAST)


def test_no_file_names_a_small_level_or_an_extreme(result, tmp_path):
    result.save(tmp_path / "out")
    texts = [
        path for path in (tmp_path / "out").rglob("*") if path.suffix in (".html", ".json", ".csv", ".svg")
    ]
    assert len(texts) > 6
    for path in texts:
        written = path.read_text("utf-8")
        assert "Foula" not in written, path.name
        assert path.suffix == ".svg" or not any(each in written for each in ("412.3,", ">412", "77.777")), (
            path.name
        )
    assert "412.3" not in json.dumps(result.diagnostics["cohort"])
    assert "`min_cell` was applied" in result.summary()
    assert "<code>min_cell</code> was applied" in (tmp_path / "out/report.html").read_text("utf-8")


def test_a_small_count_cannot_be_had_by_subtraction(result):
    cohort = result.diagnostics["cohort"]
    centres = [row["overall"]["count"] for row in cohort["baseline"] if row["covariate"] == "centre"]
    assert len(centres) == 3 and (cohort["subjects"] - sum(centres)) % LEAST == 0
    assert [cell["subjects"] for cell in cohort["compliance"]] == [None] * 4
    assert effect_rows(result, "always_taker_share")["estimate"].isna().all()
    # Its mean times the subjects would count the three.
    assert [row["overall"]["mean"] for row in cohort["baseline"] if row["covariate"] == "rare"] == [None]
    assert effect_rows(result, "cohort_mean", "rare").empty


def test_the_steps_between_times_hold_no_few_events(result):
    cohort, rows = awkward(simulate("trial", 2000)), effect_rows(result)
    shown = rows.index[rows["estimate"].notna()]
    events = np.searchsorted(np.sort(cohort.loc[cohort["event"] == 1, "time"]), shown, side="right")
    steps = np.diff(events, prepend=0)
    assert len(shown) > 10
    assert (steps >= LEAST).all()
    assert set(rows.loc[rows["estimate"].isna(), "note"]) == {"withheld by `min_cell`"}
    at_risk = pd.DataFrame(result.diagnostics["at_risk"]["by_arm"], columns=rows.index).dropna(axis=1)
    assert at_risk.columns.equals(shown) and (at_risk % LEAST == 0).all(axis=None)


SHAPES = {
    "modified": {"by": "sex", "modifiers": ["age"], "estimators": ALL_ESTIMATORS, "bootstrap": 3},
    "competing": {},
    "clustered": {},
    "weighted": {},
    "continuous": {},
    "dose": {},
    "score": {},
    "providers": {},
    "late-start": {},
    "weak": {},
}


@pytest.mark.parametrize("design", SHAPES)
def test_every_figure_goes_out_near_its_exact_value(design):
    """A cohort of 20,000 has small cells only at its earliest times, so a missing rule would show."""
    options = SHAPES[design]
    exact, rounded = (analyse(design, 20_000, **options, min_cell=each) for each in (None, LEAST))
    both = exact.table.merge(
        rounded.table, on=["estimator", "quantity", "group", "time"], suffixes=("", "_r")
    )
    # A modifier's effect is given at other values.
    assert (both.quantity != "modifier_effect").sum() == (exact.table.quantity != "modifier_effect").sum()
    assert set(both.dropna(subset="estimate").quantity) == set(both.dropna(subset="estimate_r").quantity)
    assert not (both.se.notna() & both.estimate_r.notna() & both.se_r.isna()).any()
    both = both.query("se > 0 and se_r > 0 and quantity != 'number_needed'")
    assert ((both.estimate - both.estimate_r).abs() / both.se).median() < 0.1
    assert (both.se_r / both.se).median() == pytest.approx(1, abs=0.03)
    for limit in ("lower", "upper", "band_lower", "robust_upper"):
        assert ((both[limit] - both[f"{limit}_r"]).abs() / both.se).median() < 0.15
    assert not ((both.lower_r > both.estimate_r) | (both.upper_r < both.estimate_r)).any()
    lost = [key for key, value in exact.diagnostics.items() if value and not rounded.diagnostics[key]]
    assert not lost and exact.diagnostics["warning_codes"] == rounded.diagnostics["warning_codes"]
    assert "withheld" not in " ".join(rounded.diagnostics["warnings"]).replace("withheld by `min_cell`)", "")


def test_the_step_is_what_min_cell_deaths_would_change():
    def effect(more_deaths, **options):
        cohort = simulate("trial", 4000)
        chosen = cohort.query("instrument == 0 and time > 6").index[:more_deaths]
        cohort.loc[chosen, ["time", "event"]] = [4.999, 1]
        return analyse(change=lambda _: cohort, covariates=[], times=[5], **options)

    change = effect(LEAST).effect().estimate - effect(0).effect().estimate
    rounded = effect(0, min_cell=LEAST)
    step = rounded.diagnostics["rounding"]["step"]
    assert abs(change) <= step <= 1.4 * abs(change)
    assert rounded.effect().estimate / step == pytest.approx(round(effect(0).effect().estimate / step))


@pytest.mark.parametrize("options", [{}, {"cluster": "centre"}])
def test_the_p_value_is_that_of_the_rounded_figures(options):
    def with_centres(cohort):
        return cohort.assign(centre=np.arange(len(cohort)) % 8)

    exact, rounded = (
        effect_rows(analyse(change=with_centres, **options, min_cell=each)) for each in (None, 2)
    )
    rounded = rounded.dropna(subset="estimate")
    assert ((rounded.p_value < 0.05) == (rounded.lower * rounded.upper > 0)).all()
    assert np.log(rounded.p_value / exact.p_value).abs().median() < 0.5


def test_rounding_takes_nothing_from_a_robust_set_of_two_rays():
    def with_few_compliers(cohort):
        place = cohort.groupby("instrument").cumcount()
        return cohort.assign(treatment=(place % 3 == 0) | (place < 45 * cohort.instrument))

    options = {"change": with_few_compliers, "covariates": [], "times": "0.25:10:0.25"}
    exact, rounded = (analyse(**options, min_cell=each).table for each in (None, LEAST))
    both = exact.merge(rounded, on=["estimator", "quantity", "group", "time"], suffixes=("", "_r"))
    both = both.query("gap_lower < gap_upper and estimate_r == estimate_r and quantity != 'number_needed'")
    has_gap = both.gap_lower_r.notna()
    assert has_gap.any() and not has_gap.all()
    assert (both.gap_lower_r >= both.gap_lower)[has_gap].all()
    assert (both.gap_upper_r <= both.gap_upper)[has_gap].all()
    assert both.note_r[has_gap].str.contains("two rays").all()
    assert both.note_r[~has_gap].str.contains("whole line").all()


def test_what_has_no_rule_is_withheld(monkeypatch):
    def with_more(table, coarsening, diagnostics, *others):
        return release(table.assign(new=1.5), coarsening, diagnostics | {"new": 3}, *others)

    release = assembly.release
    monkeypatch.setattr(assembly, "release", with_more)
    monkeypatch.setattr(
        assembly, "bootstrap_warnings", lambda *_: [AnalysisWarning("new", "Just 3 subjects.")]
    )
    monkeypatch.delitem(estimates._RULES, "rmst_difference")
    result = analyse(min_cell=LEAST)
    assert result.table["new"].isna().all() and result.diagnostics["new"] is None
    assert set(effect_rows(result, "rmst_difference")["note"]) == {"withheld by `min_cell`"}
    assert "new" in result.diagnostics["warning_codes"] and "Just 3" not in result.summary()


@pytest.mark.parametrize("first_min_cell", [None, LEAST])
def test_a_series_of_looks_repeats_no_exact_figure(first_min_cell, tmp_path):
    plan = {"primary_time": 5, "planned_events": 1200}
    first = analyse(change=lambda cohort: cohort[:1003], **plan, min_cell=first_min_cell)
    first.save(tmp_path / "first")
    second = analyse(**plan, previous=tmp_path / "first", min_cell=LEAST)
    exact = analyse(**plan, previous=analyse(change=lambda cohort: cohort[:1003], **plan))
    looks = pd.DataFrame(second.diagnostics["looks"])
    assert (looks.events % LEAST == 0).all()
    assert looks.critical_value.tolist() == pytest.approx(
        [look["critical_value"] for look in exact.diagnostics["looks"]], rel=0.02
    )
    second.diagnostics["changes"] = changed = changes(EarlierRun("first", first), second)
    assert changed["subjects"] == {"before": first_min_cell and 1000, "after": 2000}
    assert (
        looks.estimate.isna()[0] == (changed["estimates"][-1]["before"] is None) == (first_min_cell is None)
    )
    second.save(tmp_path / "second")
    assert "Quote the 95% sequential" in ivsurv.load(tmp_path / "second").summary().replace(
        "\n", " "
    ).replace("  ", " ")


def test_a_result_of_an_earlier_release_is_not_called_safe():
    result = analyse(min_cell=LEAST)
    result.diagnostics["rounding"] = None
    assert "Run the analysis again" in " ".join(result.summary().split())


def test_a_weak_instrument_is_called_weak_when_its_share_of_compliers_is_withheld():
    result = analyse("weak-late-start", 1000, min_cell=LEAST, covariates=[])
    strength = result.diagnostics["instrument_strength"]["all"]
    assert strength["f_statistic"] is None and "weak" in result.diagnostics["warning_codes"]
    assert strength["is_weak"] and "This instrument is weak" in Page(report_files(result)).text
