"""The designs' truths, and the measures of a study."""

import json

import numpy as np
import pandas as pd
import pytest
from support.closed_form import errors_in_se, rows

import ivsurv
from ivsurv.cli import main
from ivsurv.estimators.synthetic.monte_carlo import KEPT, integrated
from ivsurv.tasks.study.designs import mechanism_of, simulate, truth


@pytest.mark.parametrize(
    "design",
    ["scenario-i", "additive", "continuous", "stepped", "random", "random-shift", "network", "districts"],
)
def test_the_truth_is_the_effect_on_simulated_compliers(design):
    mechanism, rng, size = mechanism_of(design, 0), np.random.default_rng(1), 400_000
    people, noise = mechanism.people(rng, size), rng.logistic(size=size)
    up, down = (
        (people.instrument + mechanism.shift, people.instrument - mechanism.shift)
        if mechanism.shift
        else (1, 0)
    )
    complies = (noise < mechanism.uptake_logit(people, up)) & (noise > mechanism.uptake_logit(people, down))
    treated, untreated = (
        mechanism.lifetime(people, treatment).time_at(rng.exponential(size=size))[complies] > 15
        for treatment in (1.0, 0.0)
    )
    difference = 1.0 * treated - untreated
    error = difference.std() / np.sqrt(len(difference))
    assert truth(design, [15])[0] == pytest.approx(difference.mean(), abs=4 * error)


def test_each_random_cohort_has_a_structure_and_a_truth_of_its_own():
    pd.testing.assert_frame_equal(simulate("random", 500, 1), simulate("random", 500, 1))
    assert len({simulate("random", 5_000, seed)["site"].nunique() for seed in range(3)}) > 1
    assert truth("random", [6], seed=1) != truth("random", [6], seed=2)


def test_a_simulated_file_is_analysed_with_its_own_options_to_its_own_truth(tmp_path):
    assert main(["simulate", "--design=trial", "--subjects=20000", f"--out={tmp_path}/trial.csv"]) == 0
    about = json.loads((tmp_path / "trial.truth.json").read_text())
    found = rows(ivsurv.estimate(tmp_path / "trial.csv", **about["options"]))
    assert found["time"].tolist() == about["time"]
    assert errors_in_se(found, about["survival_difference"]).max() < 3.5


def test_simulate_leaves_a_real_cohort_alone(tmp_path):
    pd.DataFrame({"days": [1]}).to_csv(tmp_path / "cohort.csv")
    assert main(["simulate", f"--out={tmp_path}/cohort.csv"]) == 2
    assert len(pd.read_csv(tmp_path / "cohort.csv")) == 1


def test_the_measures_of_two_replicates_at_two_times():
    estimate = np.array([[0.1, -0.3], [0.3, 0.1]])
    reach = {"": 0.2, "band_": 0.35, "robust_": 0.05}
    kept = dict.fromkeys(KEPT, estimate) | {"note_code": np.zeros((2, 2))}
    for prefix, half in reach.items():
        kept |= {f"{prefix}lower": estimate - half, f"{prefix}upper": estimate + half}
    expected = {
        "bias": 100 * (0.2 + 0.1) / 2,
        "rmse": 400**0.5 * 0.05**0.5,
        "coverage": 0.5,
        "band_coverage": 1,
        "robust_coverage": 0,
        "width": 0.4,
    }
    found = integrated(kept, np.zeros(2), subjects=400)
    assert {name: found[name] for name in expected} == pytest.approx(expected)
