"""The default learner's trees and interactions, against known truths and XGBoost's own predictions."""

import io

import numpy as np
import pytest
from scipy.special import expit
from support.fitted import coin_tosses, matrix_of

from ivsurv.estimators.learners.interactions import Interactions
from ivsurv.estimators.learners.learner import Learner, StartingPoint
from ivsurv.estimators.learners.losses import Bernoulli
from ivsurv.estimators.learners.tree_matrix import TreeMatrix
from ivsurv.estimators.learners.trees import Boosting
from ivsurv.estimators.learners.tuning import PILOT_TREES
from ivsurv.estimators.nuisance.models import Fit

SUBJECTS, SITES = 30_000, 40
BY_SITE = np.random.default_rng(1).normal(size=SITES)
# Logits, of three numbers and a site.
SHAPES = {
    "a step": lambda x, site: 1.5 * (x[:, 0] > 1),
    "a bend": lambda x, site: x[:, 0] ** 2 / 2,
    "two-way": lambda x, site: np.sign(x[:, 0] - 0.3) * (x[:, 1] > 0),
    "three-way": lambda x, site: 1.5 * (x > -0.3).all(axis=1),
    "a slope by site": lambda x, site: BY_SITE[site] * x[:, 0],
    "a step by site": lambda x, site: BY_SITE[site] * (x[:, 0] > 0.6) * 2,
    "a product of three curves": lambda x, site: (
        2 * np.sin(2 * x[:, 0]) * np.tanh(x[:, 1]) * (abs(x[:, 2]) - 0.8)
    ),
    "a threshold on a score": lambda x, site: np.sign(x[:, 0] - x[:, 1] + x[:, 2] - 0.5),
    "three-way with a site": lambda x, site: BY_SITE[site] * np.sign(x[:, 0] * x[:, 1]),
}


def cohort(shape, seed=0):
    rng = np.random.default_rng(seed)
    x, site = rng.normal(size=(SUBJECTS, 3)), rng.integers(SITES, size=SUBJECTS)
    logit = shape(x, site) - 0.5
    return matrix_of(x, site), coin_tosses(rng, logit), expit(logit)


def pilot_test(matrix, loss):
    held_out = np.arange(SUBJECTS) % 5 == 0
    parts = (Bernoulli(loss.successes * rows, loss.trials * rows) for rows in (~held_out, held_out))
    return Learner("xgboost").pilot(matrix, *parts, StartingPoint()).test


@pytest.mark.parametrize("shape", SHAPES)
def test_the_default_learner_finds_what_a_line_misses(shape):
    matrix, loss, truth = cohort(SHAPES[shape])
    test = pilot_test(matrix, loss)
    start = StartingPoint(trees=PILOT_TREES * test.is_significant)
    line, default = (
        np.abs(Learner(name).fit(matrix, loss, start).predict(matrix) - truth).mean()
        for name in ("parametric", "xgboost")
    )
    assert default < line / 2


def test_held_out_subjects_give_no_evidence_for_trees_on_a_linear_model():
    tests = [pilot_test(*cohort(lambda x, site: x[:, 0] + BY_SITE[site], seed)[:2]) for seed in range(10)]
    assert sum(test.is_significant for test in tests) <= 1


def test_a_fit_with_trees_and_interactions_is_restored_without_pickle():
    matrix, loss, _ = cohort(SHAPES["a step by site"])
    model = Learner("xgboost").fit(matrix, loss, StartingPoint(trees=4))
    assert model.trees == 4 and len(model.boosted.interactions)
    file = io.BytesIO()
    np.savez(file, **Fit(model).to_arrays())
    restored = Fit.from_arrays(dict(np.load(io.BytesIO(file.getvalue()), allow_pickle=False)))
    np.testing.assert_array_equal(restored.model.predict(matrix), model.predict(matrix))


@pytest.mark.parametrize("flags", [2, 30], ids=["dense", "sparse"])
def test_trees_on_rare_indicators_predict_what_boosting_fitted(flags):
    rng = np.random.default_rng(0)
    # The third column is mostly 0 and at most 1, but is not an indicator.
    x = np.column_stack(
        [
            rng.integers(-2, 3, 5_000),
            rng.integers(4, size=5_000),
            rng.choice([0, 0.5, 1], 5_000, p=[0.9, 0.05, 0.05]),
            rng.random((5_000, flags)) < 0.08,
        ]
    ).astype(np.float32)
    outcome = (x[:, 0] == 0) + (x[:, 1] == 0) * x[:, 3] - x[:, 4] + 2 * (x[:, 2] == 0.5)
    matrix = TreeMatrix.of(x, np.array([0, 4, 0, *[0] * flags]))
    assert matrix.sparse_indicators.sum() == (flags == 30) * flags
    weight = np.full(len(x), 10.0)
    boosting = Boosting(matrix, lambda added: (weight * (added - outcome), weight), Interactions(), {}, 0)
    for _ in range(5):
        boosting.add_tree()
    predicted = boosting.so_far().predict(x)
    np.testing.assert_allclose(predicted, boosting.from_trees, atol=1e-5)
    assert np.abs(predicted - outcome).mean() < 0.02
