"""What the sentences claim, and how the summary fits a terminal."""

import re
import subprocess
import sys

import numpy as np
import pytest
from support.reports import CASES, analyse, copy_of, effect_rows, flat, result_of

from ivsurv.estimators.notes import Note
from ivsurv.tasks.report.reading import spread_out
from ivsurv.tasks.study.designs import simulate


def summary_with(case="plain", time=10, **values):
    """The summary once the main effect at `time` has these values."""
    result = copy_of(case)
    result.table.loc[effect_rows(result).at[time, "index"], list(values)] = list(values.values())
    return flat(result.summary())


@pytest.mark.parametrize("case", CASES)
def test_fits_a_terminal_and_holds_every_warning(case):
    result = result_of(case)
    summary = result.summary()
    lines = summary.split("\n")
    assert max(map(len, lines)) <= 100
    assert len(lines) < 70
    assert all(line.isprintable() for line in lines)
    assert not re.search(r"\b(nan|inf|None|benefit|harm)\b", summary)
    assert summary.count("Warning: ") == len(result.diagnostics["warnings"])


@pytest.mark.parametrize(
    ("estimate", "lower", "upper", "size", "interval"),
    [
        (0.12, 0.05, 0.19, "12.0 percentage points higher", "5.0 to 19.0 higher"),
        (-0.12, -0.19, -0.05, "12.0 percentage points lower", "5.0 to 19.0 lower"),
        (0.02, -0.05, 0.09, "2.0 percentage points higher", "5.0 lower to 9.0 higher"),
    ],
)
def test_main_sentence_has_the_direction_of_the_numbers(estimate, lower, upper, size, interval):
    summary = summary_with(estimate=estimate, lower=lower, upper=upper)
    assert (
        f"Among compliers, the probability of being free of the event at 10 years is an estimated {size} "
        f"with treatment than without (95% confidence interval {interval})."
    ) in summary
    assert ("compatible with no effect" in summary) == (lower < 0 < upper)


def test_quotes_a_time_that_follow_up_supports_and_never_the_largest_effect():
    assert "event at 10 years is" in summary_with(time=4, estimate=0.9, lower=0.8, upper=1.0)
    result = result_of("many times and estimators")
    lead = result.diagnostics["lead_time"]
    assert f"event at time {lead:g} is" in flat(result.summary())
    assert (simulate("trial", 2000)["time"] >= lead).mean() >= 0.1


def test_the_primary_time_leads():
    summary = flat(analyse(primary_time=2.5, time_unit="years").summary())
    assert "event at 2.5 years is" in summary
    assert "The time quoted is the `primary_time`" in summary
    assert "The `primary_time`, time 99, has no estimate (beyond" in flat(analyse(primary_time=99).summary())


def test_gives_the_ratio_and_the_number_needed():
    result = result_of("plain")
    ratio, needed = (effect_rows(result, name).at[10, "estimate"] for name in ("risk_ratio", "number_needed"))
    assert f"with treatment is {ratio:.3f} (" in flat(result.summary())
    assert f"one event fewer for every {needed:.2f} (" in flat(result.summary())


def test_says_so_if_every_time_has_a_caution():
    summary = summary_with("one time, no covariates", 5, note_code=int(Note.NO_EVENT))
    assert "carries a caution (no event by this time)" in summary


def test_says_where_the_band_excludes_zero():
    result = copy_of("plain")
    rows = effect_rows(result)["index"]
    result.table.loc[rows, ["band_lower", "band_upper"]] = [-0.1, 0.1]
    assert "all 10 estimated times at once, includes zero at each of them" in flat(result.summary())
    result.table.loc[rows[[5, 6, 8]], "band_lower"] = 0.01
    result.table.loc[rows[1], "band_upper"] = -0.01
    assert (
        "lies above zero at 3 of them, first at 5 years and last at 8 years, and below zero only at 1 year."
    ) in flat(result.summary())


@pytest.mark.parametrize(
    ("lower", "upper", "gap", "words"),
    [
        (-np.inf, np.inf, (), "includes effects of every size"),
        (
            -np.inf,
            np.inf,
            (-0.25, 0.5),
            "rules out only 25.0 percentage points lower to 50.0 higher",
        ),
        (0.1, 0.8, (), "runs from 10.0 to 80.0 percentage points higher"),
        (0.2, 3.5, (), "350.0 percentage points higher, though no true effect can exceed 100"),
    ],
)
def test_a_weak_instrument_gets_the_robust_set_and_no_claim(lower, upper, gap, words):
    ends = dict(zip(("gap_lower", "gap_upper"), gap or (np.nan, np.nan), strict=True))
    summary = summary_with("weak", robust_lower=lower, robust_upper=upper, **ends)
    assert "too weak for a reliable estimate" in summary
    assert "at time 10" in summary
    assert words in summary
    assert "with treatment than without" not in summary
    assert "lies above" not in summary


def test_a_weak_instrument_counts_the_times_that_exclude_zero():
    result = copy_of("weak")
    rows = effect_rows(result)["index"]
    result.table.loc[rows, ["robust_upper", "gap_lower", "gap_upper"]] = [1.0, np.nan, np.nan]
    result.table.loc[rows, "robust_lower"] = [-1.0] * 9 + [0.01]
    assert "excludes zero at 1 of the 10 estimated times, with no allowance" in flat(result.summary())


def test_rounding_error_is_not_a_finding():
    summary = summary_with(estimate=-2e-17, se=1e-18, lower=-3e-17, upper=-1e-17)
    assert "The data cannot show a difference" in summary
    assert "is an estimated" not in summary


def test_an_impossible_estimate_is_not_quoted():
    summary = summary_with(estimate=1.4)
    assert "cannot be true" in summary
    assert "is an estimated" not in summary


@pytest.mark.parametrize(
    ("case", "said", "unsaid"),
    [
        ("two times, naive only", "This is not a complier effect", "Among compliers"),
        ("many times and estimators", "in percentage points (if-hazard)", "As treated,"),
        ("many times and estimators", "of 800 times are shown", "7.02 "),
        ("no estimate", "no estimate at any of the times asked for (beyond the end", "is an estimated"),
        ("no interval", "(no interval without the bootstrap)", "95%"),
        ("bootstrap", "90% confidence interval", "95%"),
        ("competing", "probability of having had the event by time 10", "free of the event"),
        ("continuous", "instrument were raised by 2", "encourages"),
        ("wrong way", "check the coding before quoting this", "Among compliers"),
        ("full compliance", "100.0% of the cohort", "weak"),
    ],
)
def test_wording(case, said, unsaid):
    summary = flat(result_of(case).summary())
    assert said in summary
    assert unsaid not in summary


def test_competing_risks_quote_the_incidence_and_the_subgroups_test():
    result = result_of("competing")
    estimate = effect_rows(result, "incidence_difference").at[10, "estimate"]
    p_value = effect_rows(result, "subgroup_heterogeneity").at[10, "p_value"]
    summary = flat(result.summary())
    assert f"{-100 * estimate:.1f} percentage points lower" in summary
    assert float(re.search(r"gives p [=<] ([\d.]+)", summary)[1]) == pytest.approx(p_value, abs=0.005)


def test_an_interval_from_the_bootstrap_is_named():
    summary = flat(analyse(estimators=["plugin"], bootstrap=10, times=[3, 5]).summary())
    assert "at time 5 is an estimated" in summary
    assert "95% bootstrap interval" in summary


def test_a_rare_event_keeps_its_digits():
    result = copy_of("plain")
    result.table.loc[effect_rows(result)["index"], ["estimate", "se", "lower", "upper"]] = [
        4e-4,
        1e-4,
        2e-4,
        6e-4,
    ]
    assert "0.040 percentage points higher" in flat(result.summary())


@pytest.mark.parametrize(
    ("times", "expected"),
    [
        (np.arange(10, 8001, 10), np.arange(1000, 8001, 1000)),
        (np.arange(365, 7301, 365), np.arange(730, 7301, 730)),
        (np.array([1, 2, 7]), [1, 2, 7]),
    ],
)
def test_shown_times_are_round_or_even(times, expected):
    assert spread_out(times.astype(float), 10).tolist() == list(expected)


def test_imports_no_matplotlib():
    code = "import sys, ivsurv.tasks.report.summary; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
