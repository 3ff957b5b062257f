"""Covariates that give the outcome away are found from the data, and strong baseline predictors are not."""

import numpy as np
import pandas as pd
import pytest
from support.cohorts import OPTIONS, prepare, registry

import ivsurv
from ivsurv.cli import main
from ivsurv.tasks.options import parse_options
from ivsurv.tasks.runtime.runner import LocalRunner
from ivsurv.tasks.stages.planning import plan_analysis


def warned(frame, **options):
    runner, options = LocalRunner(1), {"covariates": ["age", "bmi", "centre", "extra"], **options}
    planned = plan_analysis(prepare(frame, runner, **options), parse_options(OPTIONS | options), runner)
    return " ".join(each.text for each in planned.warnings if each.code == "outcome_covariate")


def sometimes(frame, share):
    return np.random.default_rng(0).random(len(frame)) < share


LEAKS = {
    "vital status": lambda frame: frame.died.map({0: "living", 1: "deceased"}),
    "vital status with errors": lambda frame: frame.died ^ sometimes(frame, 0.02),
    "death of any cause": lambda frame: frame.died | sometimes(frame, 0.5),
    "a cause of death": lambda frame: ("C" + (frame.index % 40).astype(str)).where(frame.died == 1),
    "a cause of death that is often unknown": lambda frame: ("C" + (frame.index % 40).astype(str)).where(
        (frame.died == 1) & sometimes(frame, 0.4)
    ),
    "the age at death": lambda frame: (frame.age + frame.days / 365).where(frame.died == 1),
    "the time in years": lambda frame: (frame.days / 365.25).round(),
    "the logarithm of the time": lambda frame: np.log(frame.days),
    "survival at two years": lambda frame: np.where(frame.days > 730, "long", "short"),
    "the age at exit": lambda frame: np.floor(frame.age + frame.days / 365.25),
}


@pytest.mark.parametrize("kind", LEAKS)
def test_a_covariate_that_gives_the_outcome_away(kind):
    text = warned(registry().assign(extra=LEAKS[kind]))
    assert "`extra`" in text and "`bmi`" not in text and "`centre`" not in text


def test_strata_that_give_the_outcome_away():
    assert "`strata`" in warned(
        registry().assign(extra=1.0, vital=lambda frame: frame.died), strata=["vital"]
    )


@pytest.mark.parametrize("rows", [200, 20_000])
def test_a_strong_predictor_at_baseline(rows):
    random, frame = np.random.default_rng(0), registry(rows)
    frame["extra"] = random.normal(size=rows)
    death = random.exponential(2_000 * np.exp(-2 * frame.extra))
    assert not warned(frame.assign(days=np.minimum(death, frame.days), died=death < frame.days))


def test_a_rare_event_in_a_sorted_file():
    frame = registry(30_000)
    frame["died"] &= sometimes(frame, 0.01)
    frame = frame.sort_values(["died", "days"])
    assert not warned(frame.assign(extra=frame.age > 60))
    assert "`extra`" in warned(frame.assign(extra=frame.died * 2))


def test_check_and_the_result_give_the_same_warnings(tmp_path, capsys):
    frame = registry().assign(extra=lambda frame: frame.died, sparse=pd.Series(range(50)))
    frame.loc[:40, "days"], frame.loc[50:90, "screened"] = 9999, -3
    frame.to_csv(tmp_path / "a.csv", index=False)
    options = OPTIONS | {"covariates": "extra,sparse", "treatment_value": "1", "times": "500"}
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in options.items()]
    main(["check", str(tmp_path / "a.csv"), *flags])
    shown = [line for line in capsys.readouterr().out.splitlines() if line.startswith("Warning: ")]
    warnings = ivsurv.estimate(tmp_path / "a.csv", **options).diagnostics["warnings"]
    assert len(shown) == 4 and {line.removeprefix("Warning: ") for line in shown} <= set(warnings)
