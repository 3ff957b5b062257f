"""Finds the covariates that say much about a subject's provider, such as a postcode or the hospital.

A model could use one to predict the provider's preference. All that would be left of the instrument is the
subject's own treatment, which was taken out of it. So such a category is compared within, as a stratum is.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ivsurv.estimators.arrays import Floats

from ..values.hashing import combine_hashes

# The square of Cramer's V, which is 1 if the category fixes the provider or the provider fixes it.
_CLOSE_ASSOCIATION = 0.25


def cross_tabulate(partition: pd.DataFrame, column: str) -> "pd.Series[int]":
    return partition.groupby([column, "provider"], sort=False).size()


def add_tables(tables: "Sequence[pd.Series[int]]") -> "pd.Series[int]":
    return pd.concat(tables).groupby(level=[0, 1]).sum()


def is_closely_associated(table: "pd.Series[int]") -> bool:
    """Say whether Cramer's V is large, once Bergsma's correction has removed what chance gives it."""
    in_level, at_provider = (table.groupby(level=axis).transform("sum") for axis in (0, 1))
    levels, providers = (table.index.get_level_values(axis).nunique() - 1 for axis in (0, 1))
    others = max(table.sum() - 1, 1)
    excess = (table**2 / in_level / at_provider).sum() - 1 - levels * providers / others
    most = min(each - each**2 / others for each in (levels, providers))
    return bool(most > 0 and excess > _CLOSE_ASSOCIATION * most)


def with_strata(partition: pd.DataFrame, columns: Sequence[str]) -> pd.DataFrame:
    """Divide the strata, or the cohort, by the levels of some categories."""
    names = [*columns, *partition.columns.intersection(["stratum"])]
    return partition.assign(
        stratum=combine_hashes([partition[name].to_numpy().astype(np.uint64) for name in names])
    )


def differing_neighbours(partition: pd.DataFrame, columns: Sequence[str]) -> Floats:
    """Pair off the subjects of each provider. Return the pairs, and then those that differ in each column."""
    order = np.argsort(partition["provider"].to_numpy(), kind="stable")
    is_pair = np.diff(partition["provider"].to_numpy()[order]) == 0
    first, second = order[:-1][is_pair], order[1:][is_pair]
    values = (partition[name].to_numpy() for name in columns)
    return np.array([len(first), *(np.sum(np.abs(each[first] - each[second]) > 0) for each in values)])
