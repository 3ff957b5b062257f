"""The covariates as the columns of a linear regression, for the stages that derive an instrument."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from ivsurv.estimators.arrays import Floats
from ivsurv.estimators.data.features import MOST_LEVELS_AS_COLUMNS

from .frame import covariate_column
from .validate.covariates import Coding


def with_regressors(
    partition: pd.DataFrame, codings: Sequence[Coding], rows_at_once: int = 20_000
) -> Iterator[tuple[pd.DataFrame, Floats]]:
    """Yield some rows and their regressors. A missing number is its mean, and factors are left out."""
    for start in range(0, len(partition), rows_at_once):
        rows = partition[start : start + rows_at_once]
        columns: list[Floats] = [np.ones(len(rows))]
        for index, coding in enumerate(codings):
            values, levels = rows[covariate_column(index)].to_numpy(), len(coding.covariate.levels)
            if not levels:
                columns.append(np.nan_to_num(values - coding.centre))
            elif levels <= MOST_LEVELS_AS_COLUMNS:
                columns += [1.0 * (values == level) for level in range(1, levels)]
        yield rows, np.column_stack(columns)
