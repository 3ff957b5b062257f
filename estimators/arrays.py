"""Names for the array types."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Flags = NDArray[np.bool_]


def sum_by(index: Ints, values: Floats, length: int) -> Floats:
    """The sum of `values` for each index from 0 to `length` - 1."""
    return np.bincount(index, values, length).astype(float, copy=False)


def sum_from_end(values: Floats) -> Floats:
    """Each entry plus all that follow it on the last axis: exits become numbers at risk."""
    return np.cumsum(values[..., ::-1], axis=-1)[..., ::-1]


def divide(numerator: Any, denominator: Any, otherwise: float = 0.0) -> Floats:
    """The ratio, and `otherwise` where the denominator is zero."""
    ratio = np.full(np.broadcast(numerator, denominator).shape, otherwise)
    return np.divide(numerator, denominator, out=ratio, where=np.not_equal(denominator, 0))
