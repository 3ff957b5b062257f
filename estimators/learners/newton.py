"""A ridge fit of any loss by Newton's method. A factor costs a pass over the rows, whatever its levels."""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator, cg

from ..arrays import Floats, Ints
from ..compiling import compiled
from ..data.features import DesignMatrix
from .losses import Loss

_MOST_STEPS = 200
_ROWS_AT_ONCE = 4096

Solver = Callable[[Floats], Floats]


def weighted_gram(values: Floats | csr_array, weight: Floats) -> Floats:
    """Return X' W X. A dense X is taken in pieces that stay in the processor's cache."""
    if isinstance(values, csr_array):
        return _sparse_gram(values.indptr, values.indices, values.data, weight, values.shape[1])
    gram, root = np.zeros((values.shape[1],) * 2), np.sqrt(weight)
    for start in range(0, len(values), _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        scaled = values[rows] * root[rows, None]
        gram += scaled.T @ scaled
    return gram


@compiled
def _sparse_gram(starts: Ints, columns: Ints, entries: Floats, weight: Floats, width: int) -> Floats:
    gram = np.zeros((width, width))
    for row in np.flatnonzero(weight):
        for one in range(starts[row], starts[row + 1]):
            column, weighted = np.uint32(columns[one]), weight[row] * entries[one]
            gram[column, column] += weighted * entries[one] / 2
            for other in range(np.uint32(starts[row]), np.uint32(one)):
                gram[column, np.uint32(columns[other])] += weighted * entries[other]
    return gram + gram.T


def null_coefficients(matrix: DesignMatrix, loss: Loss) -> Floats:
    """Return the coefficients of the model that has only a constant."""
    return np.append(loss.null_linear_predictor(), np.zeros(matrix.size - 1))


def minimise(
    matrix: DesignMatrix,
    loss: Loss,
    penalties: Floats,
    tolerance: float,
    start: Floats | None = None,
    offset: Floats | float = 0.0,
) -> Floats:
    """Return the coefficients that minimise the loss plus a ridge penalty on each of them.

    The `tolerance` is on the chi-squared scale. A coefficient with an infinite penalty is left out.
    """
    used, fitted = np.flatnonzero(np.isfinite(penalties)), null_coefficients(matrix, loss)
    dense = int(np.searchsorted(used, matrix.first_level))
    values, centre, penalties = matrix.basis(used[:dense]), fitted[used], penalties[used]
    levels = matrix.membership[used[dense:] - matrix.first_level] if dense < len(used) else None

    accepted = coefficients = centre if start is None else start[used]
    lowest, solve = np.inf, None
    for _ in range(_MOST_STEPS):
        eta = values @ coefficients[:dense] + offset
        derivatives = loss.at(eta if levels is None else eta + coefficients[dense:] @ levels)
        penalty_gradient = penalties * (coefficients - centre)
        objective = derivatives.value + penalty_gradient @ (coefficients - centre) / 2
        if objective > lowest + tolerance:
            coefficients = (coefficients + accepted) / 2
            continue
        accepted, lowest = coefficients, float(objective)
        gradient = penalty_gradient + np.append(
            derivatives.gradient @ values, [] if levels is None else levels @ derivatives.gradient
        )
        # The last Hessian is enough to see that little is left to gain, and a new one is most of the cost.
        if solve and gradient @ (step := solve(gradient)) < tolerance:
            accepted = coefficients - step
            break
        solve = _solver(values, levels, derivatives.curvature, penalties)
        coefficients = coefficients - solve(gradient)
    fitted[used] = accepted
    return fitted


def _solver(
    values: Floats | csr_array, levels: csr_array | None, curvature: Floats, penalties: Floats
) -> Solver:
    """Return a function that multiplies by the inverse of the Hessian."""
    dense = values.shape[1]
    corner = weighted_gram(values, curvature) + np.diag(penalties[:dense])
    if levels is None:
        return lambda gradient: np.linalg.solve(corner, gradient)

    weighted = csr_array((curvature[levels.indices], levels.indices, levels.indptr), levels.shape)
    if isinstance(values, csr_array):
        side = (weighted @ values).toarray()
    else:
        side = np.column_stack([weighted @ column for column in values.T])
    diagonal = side[:, 0] + penalties[dense:]
    # The levels of one factor share no row, so its block is diagonal and can be eliminated exactly.
    if levels.nnz == len(curvature):
        schur_complement = corner - side.T @ (side / diagonal[:, None])

        def eliminate(gradient: Floats) -> Floats:
            step = np.linalg.solve(schur_complement, gradient[:dense] - (gradient[dense:] / diagonal) @ side)
            return np.append(step, (gradient[dense:] - side @ step) / diagonal)

        return eliminate

    # Several factors need conjugate gradients.
    block = weighted @ levels.T

    def precondition(gradient: Floats) -> Floats:
        return np.append(np.linalg.solve(corner, gradient[:dense]), gradient[dense:] / diagonal)

    def times_hessian(step: Floats) -> Floats:
        head, tail = step[:dense], step[dense:]
        return np.append(corner @ head + tail @ side, side @ head + block @ tail + penalties[dense:] * tail)

    hessian, inverse = (
        LinearOperator((len(penalties),) * 2, each, dtype=float) for each in (times_hessian, precondition)
    )
    return lambda gradient: cg(hessian, gradient, rtol=1e-8, maxiter=500, M=inverse)[0]
