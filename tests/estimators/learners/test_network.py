import numpy as np

from ivsurv.estimators.learners.network import NetworkFitter
from ivsurv.estimators.learners.trees import Boosted

RANDOM = np.random.default_rng(0)
VALUES = RANDOM.normal(size=(12_000, 7)).astype(np.float32)
NOISE, NUMBERS = RANDOM.normal(size=12_000), np.arange(1, 7)
# Only the first half has weight, as the training folds do.
VARIANCE = np.repeat([4.0, 0.0], 6_000)
FITTER = NetworkFitter(VALUES, NUMBERS, seed=0)


def test_it_learns_a_slanting_curve_from_the_weighted_rows_and_survives_a_checkpoint():
    truth = np.sin(VALUES[:, NUMBERS].sum(axis=1) / 1.5)
    gradient = -VARIANCE * (truth + NOISE / 2)
    assert FITTER.finds_a_pattern(gradient, VARIANCE)
    network = FITTER.fit(gradient, VARIANCE)
    predicted = Boosted.from_arrays(Boosted(network=network).to_arrays()).predict(VALUES)
    assert np.array_equal(predicted, network.predict(VALUES))
    assert np.var((predicted - truth)[6_000:]) < 0.1 * np.var(truth)


def test_it_is_given_up_if_a_regression_has_left_only_noise():
    regressors = np.column_stack([np.ones(6_000), VALUES[:6_000]])
    left = NOISE - np.append(regressors @ np.linalg.lstsq(regressors, NOISE[:6_000])[0], np.zeros(6_000))
    assert not FITTER.finds_a_pattern(-VARIANCE * left / 2, VARIANCE)
