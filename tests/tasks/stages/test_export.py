"""`scores`: each subject's scores and predictions, as Parquet."""

import numpy as np
import pandas as pd
import pytest

import ivsurv
from ivsurv.tasks.stages import export
from ivsurv.tasks.study.designs import analysis_options, simulate


def exported(folder, cohort, **options):
    result = ivsurv.estimate(cohort, **{"learner": "parametric", "folds": 3} | options, scores=folder)
    return result, pd.read_parquet(folder)


@pytest.mark.parametrize(
    ("design", "more"),
    [
        ("trial", {"learner": "xgboost"}),
        ("trial", {"covariates": []}),
        ("trial", {"partition_rows": 1000, "weights": "w"}),
        ("trial", {"strata": ["centre"], "partition_rows": 1000}),
        ("trial", {"cluster": "centre", "estimators": ["naive-hazard"]}),
        ("trial", {"estimators": ["ipw"]}),
        ("trial", {"estimators": ["plugin"]}),
        ("trial", {"estimators": ["if"], "training_rows": 1000}),
        ("competing", {}),
        ("continuous", {}),
        ("dose", {}),
        ("score", {"strata": ["centre"]}),
        ("providers", {"partition_rows": 1000}),
        ("late-start", {}),
    ],
)
def test_the_ratio_of_the_mean_scores_is_the_estimate(tmp_path, design, more):
    random, size = np.random.default_rng(0), 3000
    cohort = simulate(design, size).assign(
        centre=random.integers(40, size=size), w=random.uniform(1, 3, size)
    )
    result, scores = exported(tmp_path / "scores", cohort, **analysis_options(design) | more)
    means = scores.groupby("time")[["numerator", "denominator"]].mean()
    estimates = [result.effect(time)["estimate"] for time in means.index]
    assert (means["numerator"] / means["denominator"]).to_numpy() == pytest.approx(estimates, abs=1e-9)
    assert len(scores) == size * len(means)
    assert not scores.duplicated(["row", "time"]).any()


def test_each_row_is_that_subjects(tmp_path, cohort, options, monkeypatch):
    monkeypatch.setattr(export, "_ROWS_IN_A_FILE", 300)
    cohort = cohort.assign(days=np.where(cohort["died"], cohort["days"], 2000))  # Nobody drops out.
    result, scores = exported(tmp_path / "scores", cohort, **options, where="age > 57", partition_rows=1000)
    subjects = cohort.iloc[scores["row"]].reset_index(drop=True)
    assert set(scores["row"]) == set(np.flatnonzero(cohort["age"] > 57))
    assert (scores["id"] == subjects["subject"]).all()
    assert scores["pseudo_outcome"].to_numpy() == pytest.approx(
        (subjects["days"] > scores["time"]).astype(float)
    )
    assert (scores.loc[subjects["arm"] == 0, "predicted_treatment"] == 0).all()
    last = scores[scores["time"] == 500]
    assert np.corrcoef(last["predicted_survival"], subjects["age"][last.index])[0, 1] < -0.5
    row = result.effect(500)
    influence = (last["numerator"] - row["estimate"] * last["denominator"]) / last["denominator"].mean()
    assert influence.std() / np.sqrt(len(last)) == pytest.approx(row["se"], rel=0.01)


def test_scores_change_no_estimate_and_replace_earlier_scores(tmp_path, cohort, options, expected):
    folder = tmp_path / "scores"
    _, repeated = exported(folder, cohort, **options, repeats=2, partition_rows=1000)
    assert set(repeated["repeat"]) == {0, 1}
    result = ivsurv.estimate(cohort, **options, scores=folder)
    assert len(pd.read_parquet(folder)) == 2 * len(cohort)
    pd.testing.assert_frame_equal(result.table, expected)
    assert str(tmp_path) not in str(result.run)


def test_scores_are_refused_where_they_could_leak_or_overwrite(tmp_path, cohort, options):
    ivsurv.estimate(cohort, **options).save(tmp_path / "result")
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine" / "notes.txt").write_text("mine")
    for more, message in (
        ({"scores": tmp_path / "result" / "scores"}, "neither folder may be inside the other"),
        ({"scores": tmp_path / "mine"}, "holds something other than earlier scores"),
        ({"scores": tmp_path / "new", "min_cell": 5}, "`min_cell` forbids"),
    ):
        with pytest.raises(ivsurv.InputError, match=message):
            ivsurv.estimate(cohort, **options, **more)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["mine", "result"]


def test_a_result_is_not_saved_around_the_scores(tmp_path, cohort, options):
    result, _ = exported(tmp_path / "out" / "scores", cohort, **options)
    with pytest.raises(ivsurv.InputError, match="not an ivsurv result"):
        result.save(tmp_path / "out")
