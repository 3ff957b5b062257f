"""Rounding to a step that is at least the difference which `min_cell` subjects can make."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ivsurv.estimators.arrays import Floats
from ivsurv.estimators.data.small_cells import is_small

# A step can be read off the rounded numbers, so it must itself be a round number.
_STEPS = np.array([1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 10])


@dataclass(frozen=True)
class Rounding:
    min_cell: int

    def is_small(self, counts: ArrayLike) -> bool:
        """Whether any of the counts is."""
        return bool(is_small(counts, self.min_cell).any())

    def counts(self, counts: ArrayLike) -> Floats:
        """Round to multiples of `min_cell`. A small count becomes 0."""
        exact = np.asarray(counts, float)
        return np.where(exact < self.min_cell, 0.0, self.min_cell * np.round(exact / self.min_cell))

    def count(self, count: float | None) -> int | None:
        """Round to a multiple of `min_cell`. A small count is withheld."""
        if count is None or np.isnan(count) or self.is_small(round(count)):
            return None
        return int(self.counts(round(count)))

    def step(self, one_subject: ArrayLike) -> Floats:
        """Return the step for a number that one subject can move by so much. It is NaN if that is unknown."""
        least = self.min_cell * np.asarray(one_subject, float)
        power = _power_of_ten(least)
        position = np.searchsorted(_STEPS, np.nan_to_num(least / power) * (1 - 1e-9))
        return to_digits(np.where(least > 0, power * _STEPS.take(position, mode="clip"), np.nan), 2)

    def standard_error(self, se: Floats, step: Floats) -> Floats:
        """Round the standard error of an estimate with this `step`, and add the error of that rounding."""
        # One subject adds about (step / min_cell)^2 to the variance, and the rounding adds step^2 / 12.
        variance_step = step**2 / self.min_cell
        variance = np.maximum(to_multiple(se**2, variance_step), variance_step) + step**2 / 12
        return to_digits(np.where(se < 1e-6 * step, 0.0, np.sqrt(variance)), 3)

    def number(self, value: float, one_subject: float) -> float:
        """Round one number. One that no subject can move stays as it is."""
        return float(to_multiple(value, self.step(one_subject))) if one_subject else value


def to_multiple(values: ArrayLike, step: ArrayLike) -> Floats:
    return to_digits(np.multiply(np.round(np.divide(values, step)), step), 12)


def to_digits(values: ArrayLike, digits: int) -> Floats:
    """Round to so many significant digits, and give the float that a reader would type."""
    exact = np.asarray(values, float)
    return np.array([float(f"{value:.{digits}g}") + 0.0 for value in exact.flat]).reshape(exact.shape)


def _power_of_ten(values: Floats) -> Floats:
    with np.errstate(divide="ignore", invalid="ignore"):
        power: Floats = 10.0 ** np.floor(
            np.log10(np.where(np.isfinite(values) & (values > 0), values, np.nan))
        )
    return power
