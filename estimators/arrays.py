"""Names for the array types, and the sums that everything else is made of."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Hashes = NDArray[np.uint64]
Flags = NDArray[np.bool_]


def sum_by(index: Ints, values: Floats, length: int) -> Floats:
    """Return the sum of `values` for each index from 0 to `length` - 1."""
    return np.bincount(index, values, length).astype(float, copy=False)


def divide(numerator: Any, denominator: Any, otherwise: float = 0.0) -> Floats:
    """Return the ratio, or `otherwise` where the denominator is zero."""
    ratio = np.full(np.broadcast(numerator, denominator).shape, otherwise, float)
    return np.divide(numerator, denominator, out=ratio, where=np.not_equal(denominator, 0))


def round_step(least: float) -> float:
    """Return the smallest of 1, 2 and 5 times a power of ten that is at least so large."""
    power = 10.0 ** math.floor(math.log10(least))
    return next(power * factor for factor in (1, 2, 5, 10) if power * factor >= least * (1 - 1e-12))


def multiples(step: float, counts: Iterable[int]) -> Floats:
    """Return the multiples of a round `step`, as they would be typed: 0.3, and not 0.30000000000000004."""
    return np.array([float(f"{step * count:.12g}") for count in counts])


def arrays_of(value: Any, prefix: str) -> dict[str, np.ndarray]:
    """Return the fields of a dataclass of arrays, with a prefix to each name, as a checkpoint stores them."""
    return {prefix + name: array for name, array in vars(value).items()}


def with_prefix(arrays: Mapping[str, np.ndarray], prefix: str) -> dict[str, Any]:
    """Return the arrays whose names have this prefix, by the rest of their names."""
    return {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}


def total(parts: Iterable[Any]) -> Any:
    """Add up arrays, or dicts or dataclasses of them, in order. A part that is None is skipped."""
    present = [part for part in parts if part is not None]
    if len(present) < 2:
        return present[0] if present else None
    first = present[0]
    if isinstance(first, dict):
        keys = dict.fromkeys(key for part in present for key in part)
        return {key: total(part.get(key) for part in present) for key in keys}
    if is_dataclass(first) and not hasattr(first, "__add__"):
        return type(first)(**total(map(_fields_of, present)))  # type: ignore[misc]
    return sum(present[1:], first)


def mean(parts: list[Any]) -> Any:
    """Return the `total` of the parts, with every number in it divided by their count."""
    return parts[0] if len(parts) == 1 else _divided(total(parts), len(parts))


def _divided(value: Any, count: int) -> Any:
    if isinstance(value, dict):
        return {key: _divided(item, count) for key, item in value.items()}
    if is_dataclass(value):
        return type(value)(**_divided(_fields_of(value), count))  # type: ignore[misc]
    return None if value is None else value / count


def _fields_of(value: Any) -> dict[str, Any]:
    return {field.name: getattr(value, field.name) for field in fields(value)}
