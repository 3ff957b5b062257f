"""A small seeded study, through the command, Prefect and a cluster."""

import pandas as pd
import pytest
from support.processes import BIN, PATIENCE, running, wait_until

from ivsurv.tasks.options.study import StudyOptions
from ivsurv.tasks.runtime.runner import LocalRunner
from ivsurv.tasks.store.checkpoints import Checkpoints
from ivsurv.tasks.study.replicates import cases_of, run_case


def test_a_study_shows_the_bias_of_ignoring_the_instrument(tmp_path):
    flags = "--designs=scenario-i", "--estimators=if-hazard,naive-hazard", "--replicates=60"
    with running(BIN / "ivsurv", "study", *flags, log=tmp_path / "log", cwd=tmp_path) as run:
        wait_until(lambda: run.poll() is not None, "the study's end")
        assert run.wait(PATIENCE) == 0, run.log.read_text()
    summary = pd.read_csv(tmp_path / "ivsurv-study/summary.csv")
    effects = summary.query("quantity == 'survival_difference'").set_index("estimator")
    valid, naive = effects.loc["if-hazard"], effects.loc["naive-hazard"]
    assert (valid["replicates"], valid["refused"]) == (60, 0)
    assert valid["bias"] < 3 * valid["bias_error"]
    assert valid["rmse"] < 5 + 3 * valid["rmse_error"]
    assert valid["coverage"] == pytest.approx(0.95, abs=3 * valid["coverage_error"])
    assert naive["bias"] > 5 * naive["bias_error"]
    assert naive["coverage"] < 0.7
    assert (tmp_path / "ivsurv-study/figures/scenario-i.png").read_bytes().startswith(b"\x89PNG")


def test_a_study_resumes_to_the_same_numbers(tmp_path):
    def run(replicates, folder):
        options, counts = StudyOptions(designs="trial", subjects=300, replicates=replicates), []
        (case,) = cases_of(options)
        checkpoints = Checkpoints(str(tmp_path / folder))
        tables = run_case(case, options, LocalRunner(), checkpoints, lambda *told: counts.append(told[1]))
        return tables.summary, counts

    run(3, "interrupted")
    resumed, counts = run(5, "interrupted")
    assert counts == [3, 4, 5]
    pd.testing.assert_frame_equal(resumed, run(5, "whole")[0], check_exact=True)


def test_a_design_can_be_analysed_as_if_it_were_another(tmp_path):
    """Without `treatment_time` the share of compliers has no times, whereas its truth has."""
    options = StudyOptions(
        designs="late-start", replicates=2, analysis={"treatment_time": None, "accept": "late_start"}
    )
    (case,) = cases_of(options)
    summary = run_case(case, options, LocalRunner(), Checkpoints(str(tmp_path)), lambda *_: None).summary
    assert set(summary["quantity"]) == {"survival_difference", "itt"}
