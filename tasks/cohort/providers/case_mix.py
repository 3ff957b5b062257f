"""The covariates' effect on the treatment, which is taken out of each provider's uptake (Kolesar 2013).

It is estimated by least squares within providers, so that their preferences are no part of it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from ivsurv.estimators.arrays import Floats, divide, total
from ivsurv.estimators.data.keyed import KeyedSums

from ..frame import treatment_column, weights_of
from ..regressors import with_regressors
from ..validate.covariates import Coding

# With fewer, a subject's own treatment would reach their instrument through the fitted coefficients.
_SUBJECTS_FOR_A_COEFFICIENT = 20


@dataclass(frozen=True)
class CaseMixSums:
    """The columns are a constant, the covariates and the treatment."""

    subjects: int
    products: Floats
    by_provider: KeyedSums


def sum_case_mix(partition: pd.DataFrame, codings: Sequence[Coding]) -> CaseMixSums:
    sums = None
    for rows, regressors in with_regressors(partition, codings):
        values, weight = np.column_stack([regressors, rows[treatment_column(rows)]]), weights_of(rows)
        providers, row = np.unique(rows["provider"].to_numpy(), return_inverse=True)
        by_provider = KeyedSums(providers, {"sums": csr_array((weight, (row, np.arange(len(row))))) @ values})
        sums = total([sums, CaseMixSums(len(rows), values.T @ (weight[:, None] * values), by_provider)])
    assert sums is not None
    return sums


def case_mix_coefficients(sums: CaseMixSums) -> Floats:
    """Return the coefficient of each regressor, with 0 for the constant."""
    by_provider = sums.by_provider.sums["sums"]
    within = sums.products - by_provider.T @ (by_provider / by_provider[:, :1])
    # A covariate that is the same for all of a provider's subjects has only rounding error here.
    used = np.flatnonzero((within.diagonal() > 1e-8 * sums.products.diagonal())[:-1])
    coefficients = np.zeros(len(within) - 1)
    if 0 < len(used) * _SUBJECTS_FOR_A_COEFFICIENT <= sums.subjects - len(by_provider):
        scale = np.sqrt(within.diagonal()[used])
        correlations = within[np.ix_(used, used)] / np.outer(scale, scale)
        coefficients[used] = divide(np.linalg.lstsq(correlations, within[used, -1] / scale, 1e-8)[0], scale)
    return coefficients


def adjusted_treatment(partition: pd.DataFrame, codings: Sequence[Coding], coefficients: Floats) -> Floats:
    """Return each subject's treatment, less the effect of their covariates."""
    explained = [regressors @ coefficients for _, regressors in with_regressors(partition, codings)]
    return partition[treatment_column(partition)].to_numpy(float) - np.concatenate([[], *explained])
