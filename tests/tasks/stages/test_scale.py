"""What must not grow with the cohort, and what sampling must not lose."""

import pickle
import tracemalloc
from contextlib import closing

import numpy as np
import pytest
from support.closed_form import analyse, draw, errors_in_se, rows, true_effect

import ivsurv
from ivsurv.estimators.synthetic.registries import Biobank
from ivsurv.tasks.options import parse_options
from ivsurv.tasks.runtime import graph
from ivsurv.tasks.runtime.runner import LocalRunner
from ivsurv.tasks.runtime.scratch import Scratch
from ivsurv.tasks.stages import analysis, planning
from ivsurv.tasks.stages.execution import Execution

COLUMNS = {"time": "time", "event": "event", "instrument": "instrument", "treatment": "treatment"}
MECHANISM = Biobank(numbers=4, sites=50)
OPTIONS = (
    COLUMNS | MECHANISM.options | {"times": [2], "partition_rows": 20_000, "training_rows": 4_000, "folds": 2}
)


@pytest.fixture
def small_sample(monkeypatch):
    """Whether a model is corrected varies by cohort, and a large sample for that would hide the trend."""
    monkeypatch.setattr(planning, "FEWEST_SUBJECTS", 2 * OPTIONS["training_rows"])


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    paths = []
    for subjects in (100_000, 400_000):
        paths.append(tmp_path_factory.mktemp("scale") / "cohort.parquet")
        cohort = MECHANISM.draw(subjects, np.random.default_rng(0))
        cohort.assign(id=np.arange(subjects), family=np.arange(subjects) % (subjects // 3)).to_parquet(
            paths[-1], row_group_size=20_000
        )
    return paths


def run(path, **options):
    with closing(Scratch()) as scratch:
        return analysis.analyse(path, parse_options(OPTIONS | options), Execution(LocalRunner(1, scratch)))


@pytest.mark.parametrize(
    "options",
    [{"id": "id", "bootstrap": 2}, {"cluster": "site"}, {"strata": "site"}, {"strata": "family"}],
    ids=str,
)
def test_no_tasks_result_grows_with_the_cohort(files, options, small_sample, monkeypatch):
    call, sizes = graph.call_as_guest, []

    def measured(function, *arguments):
        value = call(function, *arguments)
        sizes[-1] = max(sizes[-1], len(pickle.dumps(value)))
        return value

    monkeypatch.setattr(graph, "call_as_guest", measured)
    for path in files:
        sizes.append(0)
        run(path, **options)
    assert 500_000 < sizes[1] < 1.5 * sizes[0]


@pytest.mark.parametrize("options", [{"bootstrap": 2}, {"strata": "site"}], ids=str)
def test_the_peak_of_memory_does_not_grow_with_the_cohort(files, options, small_sample):
    run(files[0], **options)  # so that imports are not counted
    peaks = []
    for path in files:
        tracemalloc.start()
        run(path, id="", **options)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    # The larger cohort has 300,000 more rows of 10 numbers.
    assert peaks[1] - peaks[0] < 0.25 * 300_000 * 10 * 8


def test_no_fit_sees_more_than_training_rows_and_everyone_is_scored():
    data = draw(50_000)
    sampled, whole = analyse(data, training_rows=5_000), analyse(data)
    for fit in sampled.diagnostics["nuisances"].values():
        assert (
            3_000 < fit["training_rows"] <= 5_000 and fit["training_share"] == fit["training_rows"] / 50_000
        )
    assert whole.diagnostics["nuisances"]["instrument"]["training_share"] == pytest.approx(0.8, abs=0.001)
    np.testing.assert_allclose(rows(sampled)["se"], rows(whole)["se"], rtol=0.1)
    assert errors_in_se(rows(sampled), true_effect()).max() < 3.5


def test_hazards_fitted_on_events_and_a_sample_of_the_rest_predict_the_held_out_events():
    mechanism = Biobank()
    result = ivsurv.estimate(
        mechanism.draw(100_000, np.random.default_rng(1)),
        **COLUMNS,
        **mechanism.options,
        times=[12],
        training_rows=40_000,
        folds=2,
    )
    for name in ("event_hazard", "censoring_hazard"):
        fit = result.diagnostics["nuisances"][name]
        assert fit["expected"] == pytest.approx(fit["observed"], rel=0.05) and fit["training_share"] < 0.2


def test_sites_effects_on_the_instrument_come_from_every_subject():
    # Two subjects of a site are seen by each fit, from which little could be learnt.
    rng, size, sites = np.random.default_rng(0), 200_000, 250
    data = draw(size, censoring="none")
    data["site"] = 2 * rng.integers(sites // 2, size=size) + data["x"]
    result = analyse(data, covariates=["site"], categorical="site", training_rows=1_000, folds=2, times=[1])
    assert errors_in_se(rows(result), true_effect()[1]).max() < 3.5
    assert len(rows(result, "cohort_mean", group="site=0")) == 1
