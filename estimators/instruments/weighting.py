"""Joins several instruments into one score, which is then analysed as any numeric instrument is.

A subject's weights come from the other folds. Weights that had seen the subject's own treatment would bring
its confounding into the score, and with many weak instruments that bias is several standard errors.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ..arrays import Floats, Hashes, Ints, divide
from ..data.random_numbers import INSTRUMENT_FOLDS, rehash

FOLDS = 5
# It keeps the weights of correlated instruments finite, and is on the scale of their correlations.
_LEAST_RIDGE = 0.01
# An instrument with less of its variance left is constant, or is determined by the covariates.
_LEAST_SHARE_UNEXPLAINED = 1e-8


@dataclass(frozen=True)
class Subjects:
    """Some subjects, as the weighting needs them."""

    regressors: Floats  # a constant and the covariates
    instruments: Floats  # subjects x instruments, less their means, and NaN where missing
    treatment: Floats
    weight: Floats
    fold: Ints


def folds_of(units: Hashes, seed: int) -> Ints:
    return (rehash(units, seed, INSTRUMENT_FOLDS) % np.uint64(FOLDS)).astype(np.intp)


def cross_products(subjects: Subjects) -> Floats:
    """Return for each fold the weighted cross-products of the regressors, instruments and treatment."""
    known = np.where(np.isnan(subjects.instruments), 0.0, subjects.instruments)
    columns = np.column_stack([subjects.regressors, known, subjects.treatment])
    columns *= np.sqrt(subjects.weight)[:, None]
    by_fold = (columns[subjects.fold == fold] for fold in range(FOLDS))
    return np.array([each.T @ each for each in by_fold])


@dataclass(frozen=True)
class Weighting:
    on_covariates: Floats  # regressors x instruments: the coefficients of each instrument
    by_fold: Floats  # folds x instruments: the weights of a subject in that fold
    overall: Floats  # the weights that the whole cohort gives
    varies: Floats  # 1 for an instrument that varies given the covariates, and otherwise 0

    @classmethod
    def of(cls, products: Floats, instruments: int, subjects: int, given: Floats | None) -> "Weighting":
        """`products` is the total of `cross_products`. Weights that are `given` serve in every fold."""
        whole, first = products.sum(axis=0), products.shape[1] - instruments - 1
        scale = divide(1.0, np.sqrt(whole.diagonal()[:first]))[:, None]
        scaled = scale * whole[:first, :first] * scale.T
        coefficients = scale * np.linalg.lstsq(scaled, scale * whole[:first, first:], 1e-10)[0]
        to_residuals = np.vstack([-coefficients, np.eye(instruments + 1)])
        by_fold = to_residuals.T @ products @ to_residuals
        residual = by_fold.sum(axis=0)
        squares = residual.diagonal()[:-1]
        varies = squares > _LEAST_SHARE_UNEXPLAINED * whole.diagonal()[first:-1]
        if given is not None:
            return cls(coefficients[:, :-1], np.tile(given, (FOLDS, 1)), given, 1.0 * varies)

        def ridge(sums: Floats) -> Floats:
            scale = divide(1.0 * varies, np.sqrt(np.abs(squares)))
            penalty = (_LEAST_RIDGE + instruments / subjects) * np.eye(instruments)
            correlations = scale[:, None] * sums[:-1, :-1] * scale
            return scale * linalg.solve(correlations + penalty, scale * sums[:-1, -1], assume_a="pos")

        from_others = np.array([ridge(residual - own) for own in by_fold])
        return cls(coefficients[:, :-1], from_others, ridge(residual), 1.0 * varies)

    def residuals(self, subjects: Subjects) -> Floats:
        """Return what the covariates leave of each instrument, which is 0 where it is missing."""
        residuals = subjects.instruments - subjects.regressors @ self.on_covariates
        residuals[np.isnan(residuals)] = 0
        residuals[:, self.varies == 0] = 0
        return residuals

    def score(self, subjects: Subjects, residuals: Floats) -> Floats:
        """The part that the covariates explain is kept, so that a table of balance still shows it."""
        explained = subjects.regressors @ (self.on_covariates @ self.overall)
        return (residuals @ self.by_fold.T)[np.arange(len(residuals)), subjects.fold] + explained
