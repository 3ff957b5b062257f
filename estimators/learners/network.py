"""A small neural network, for the smooth functions of many numbers that trees follow only slowly."""

from dataclasses import dataclass, field

import numpy as np

from ..arrays import Floats, Ints
from .score_test import ScoreTest

_FEWEST_NUMBERS, _MOST_NUMBERS, _FEWEST_ROWS = 3, 50, 2_000
_UNITS, _LEARNING_RATE = (96, 48), 0.003
# It is not stopped when prediction stops improving, since that would leave it shrunk.
_BATCHES_IN_A_PASS, _FEWEST_PASSES, _LARGEST_BATCH = 100, 60, 512
# A large cohort needs a smaller bias, so the passes go on until each row has been drawn about so often.
_DRAWS_OF_A_ROW = 24
# The trial network is tested in its own training rows, where noise alone gives a z of up to about 5.
_TRIAL_UNITS, _TRIAL_LEARNING_RATE, _TRIAL_PASSES, _LEAST_Z = (48, 24), 0.005, 4, 6.0
_ROWS_AT_ONCE = 2_000


@dataclass(frozen=True)
class Network:
    """It has two hidden layers. With no `columns` it predicts 0."""

    columns: Ints = field(default_factory=lambda: np.zeros(0, int))
    # Each layer has a row for each of its inputs, and then one for a constant.
    first: Floats = field(default_factory=lambda: np.zeros(0))
    second: Floats = field(default_factory=lambda: np.zeros(0))
    output: Floats = field(default_factory=lambda: np.zeros(0))

    def predict(self, values: Floats) -> Floats:
        predicted = np.zeros(len(values))
        if not len(self.columns):
            return predicted
        for start in range(0, len(values), _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            units = values[rows, self.columns]
            for layer in (self.first, self.second):
                units = np.tanh(units @ layer[:-1] + layer[-1])
            predicted[rows] = units @ self.output[:-1] + self.output[-1]
        return predicted


@dataclass(frozen=True)
class NetworkFitter:
    """Fits residuals by weighted least squares, on those columns of `values` that are `numbers`."""

    values: Floats
    numbers: Ints
    seed: int

    def finds_a_pattern(self, gradient: Floats, variance: Floats) -> bool:
        """Say whether a quick trial shows that a whole fit is worth its time."""
        if not _FEWEST_NUMBERS <= len(self.numbers) <= _MOST_NUMBERS or (variance > 0).sum() < _FEWEST_ROWS:
            return False
        trial = self._trained(gradient, variance, _TRIAL_UNITS, _TRIAL_LEARNING_RATE, _TRIAL_PASSES)
        return ScoreTest.of(trial.predict(self.values), gradient, variance).statistic > _LEAST_Z

    def fit(self, gradient: Floats, variance: Floats) -> Network:
        passes = _DRAWS_OF_A_ROW * int(np.count_nonzero(variance)) // (_LARGEST_BATCH * _BATCHES_IN_A_PASS)
        return self._trained(gradient, variance, _UNITS, _LEARNING_RATE, max(passes, _FEWEST_PASSES))

    def _trained(
        self, gradient: Floats, variance: Floats, units: tuple[int, int], learning_rate: float, passes: int
    ) -> Network:
        # Most analyses never get here, and are spared the import.
        from sklearn.neural_network import MLPRegressor

        rows = np.flatnonzero(variance > 0)
        response, weight = -gradient[rows] / variance[rows], variance[rows]
        spread = float(np.sqrt(np.average(response**2, weights=weight)))
        training = [
            each.astype(np.float32)
            for each in (self.values[np.ix_(rows, self.numbers)], response / spread, weight / weight.mean())
        ]
        batch, random = min(len(rows) // _BATCHES_IN_A_PASS, _LARGEST_BATCH), np.random.default_rng(self.seed)
        model = MLPRegressor(
            hidden_layer_sizes=units,
            activation="tanh",
            batch_size=batch,
            learning_rate_init=learning_rate,
            shuffle=False,
            random_state=int(random.integers(2**32)),
        )
        layers = []
        for _ in range(passes):
            drawn = random.permutation(len(rows))[: batch * _BATCHES_IN_A_PASS]
            model.partial_fit(*(each[drawn] for each in training))
            layers.append([np.vstack(each) for each in zip(model.coefs_, model.intercepts_, strict=True)])
        # The steps are noisy, so the weights are averaged over the last tenth of the passes.
        last_few = layers[-max(passes // 10, 2) :]
        first, second, output = (np.mean(each, axis=0) for each in zip(*last_few, strict=True))
        return Network(self.numbers, first, second, spread * output[:, 0])
