"""A small neural network, for the smooth functions of many numbers that trees follow only slowly."""

from dataclasses import dataclass, field

import numpy as np

from ..arrays import Floats, Ints

_UNITS, _LEARNING_RATE = 64, 0.01
_FEWEST_NUMBERS, _MOST_NUMBERS, _FEWEST_ROWS = 3, 50, 2_000
# It is not stopped when prediction stops improving, since that would leave it shrunk.
_BATCHES_IN_A_PASS, _PASSES, _LARGEST_BATCH = 100, 40, 512
# To save time, it is given up unless it is clearly related to the residuals after so many passes.
_TRIAL_PASSES, _LEAST_Z = 4, 3.0


@dataclass(frozen=True)
class Network:
    """It has one hidden layer. With no `columns` it predicts 0."""

    columns: Ints = field(default_factory=lambda: np.zeros(0, int))
    hidden: Floats = field(default_factory=lambda: np.zeros(0))  # the columns and then a constant x units
    output: Floats = field(default_factory=lambda: np.zeros(0))  # the units, and then a constant

    def predict(self, values: Floats) -> Floats:
        if not len(self.columns):
            return np.zeros(len(values))
        units = values[:, self.columns] @ self.hidden[:-1] + self.hidden[-1]
        return (np.tanh(units, out=units) @ self.output[:-1] + self.output[-1]).astype(float)


def fit_network(values: Floats, numbers: Ints, gradient: Floats, variance: Floats, seed: int) -> Network:
    """Fit some residuals by weighted least squares, on those columns of `values` that are `numbers`."""
    rows = np.flatnonzero(variance > 0)
    if not (_FEWEST_NUMBERS <= len(numbers) <= _MOST_NUMBERS and len(rows) >= _FEWEST_ROWS):
        return Network()
    # Most analyses never get here, and are spared the import.
    from sklearn.neural_network import MLPRegressor

    response, weight = -gradient[rows] / variance[rows], variance[rows]
    spread = float(np.sqrt(np.average(response**2, weights=weight)))
    training = [
        each.astype(np.float32)
        for each in (values[np.ix_(rows, numbers)], response / spread, weight / weight.mean())
    ]
    batch, random = min(len(rows) // _BATCHES_IN_A_PASS, _LARGEST_BATCH), np.random.default_rng(seed)
    model = MLPRegressor(
        hidden_layer_sizes=(_UNITS,),
        activation="tanh",
        batch_size=batch,
        learning_rate_init=_LEARNING_RATE,
        shuffle=False,
        random_state=int(random.integers(2**32)),
    )

    def trained(passes: int) -> Network:
        """The steps are noisy, so the weights are averaged over the last few passes."""
        layers = []
        for _ in range(passes):
            drawn = random.permutation(len(rows))[: batch * _BATCHES_IN_A_PASS]
            model.partial_fit(*(each[drawn] for each in training))
            layers.append([np.vstack(each) for each in zip(model.coefs_, model.intercepts_, strict=True)])
        hidden, output = (np.mean(each, axis=0) for each in zip(*layers[-min(passes // 2, 4) :], strict=True))
        return Network(numbers, hidden, spread * output[:, 0])

    fitted = trained(_TRIAL_PASSES).predict(values[rows])
    fitted -= np.average(fitted, weights=weight)
    if -fitted @ gradient[rows] <= _LEAST_Z * np.sqrt(fitted**2 @ weight):
        return Network()
    return trained(_PASSES - _TRIAL_PASSES)
