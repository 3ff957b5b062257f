"""Covariates that give the outcome away or copy the design are refused, and strong predictors are not."""

import numpy as np
import pytest
from support.cohorts import OPTIONS, prepare, registry

import ivsurv
from ivsurv.tasks.options import parse_options
from ivsurv.tasks.runtime.runner import LocalRunner
from ivsurv.tasks.stages.planning import plan_analysis


def doubted(frame, **options):
    runner, options = LocalRunner(1), {"covariates": ["age", "bmi", "centre", "extra"], **options}
    try:
        plan_analysis(prepare(frame, runner, **options), parse_options(OPTIONS | options), runner)
    except ivsurv.InputError as error:
        return str(error)
    return ""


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
    text = doubted(registry().assign(extra=LEAKS[kind]))
    assert "`extra`" in text and "`bmi`" not in text and "`centre`" not in text


def test_strata_that_give_the_outcome_away():
    assert "`vital`" in doubted(
        registry().assign(extra=1.0, vital=lambda frame: frame.died), strata=["vital"]
    )


@pytest.mark.parametrize("rows", [200, 20_000])
def test_a_strong_predictor_at_baseline(rows):
    random, frame = np.random.default_rng(0), registry(rows)
    frame["extra"] = random.normal(size=rows)
    death = random.exponential(2_000 * np.exp(-2 * frame.extra))
    assert not doubted(frame.assign(days=np.minimum(death, frame.days), died=death < frame.days))


def test_a_rare_event_in_a_sorted_file():
    frame = registry(30_000)
    frame["died"] &= sometimes(frame, 0.01)
    frame = frame.sort_values(["died", "days"])
    assert not doubted(frame.assign(extra=frame.age > 60))
    assert "`extra`" in doubted(frame.assign(extra=frame.died * 2))


@pytest.mark.parametrize(
    ("kind", "copy"),
    [
        ("copies_treatment", lambda frame: np.where(frame.screened, "Active", "Placebo")),
        ("copies_treatment", lambda frame: frame.screened * (frame.index % 50 + 1)),
        ("copies_treatment", lambda frame: frame.screened ^ sometimes(frame, 0.01)),
        ("copies_instrument", lambda frame: frame.arm ^ sometimes(frame, 0.02)),
    ],
)
def test_a_copy_of_the_treatment_or_the_instrument(kind, copy):
    assert f'accept = ["{kind}:extra"]' in doubted(registry().assign(extra=copy))


def test_a_trait_of_an_assigned_cluster_is_no_copy_of_the_instrument():
    frame = registry().assign(village=lambda frame: 2 * (frame.index % 8) + frame.arm)
    assert not doubted(frame.assign(extra=np.sin(frame.village)), cluster="village")


def test_sex_may_be_accepted_for_a_cancer_of_one_sex():
    frame = registry().assign(extra=lambda frame: np.where(frame.index % 2, "male", "female"))
    frame["died"] &= frame.extra == "male"
    assert "reveals_outcome:extra" in doubted(frame) and not doubted(frame, accept="reveals_outcome:extra")
