"""The standardised difference between two groups in one baseline characteristic."""

import math

from .description import Balance, Group


def _mean_and_variance(group: Group) -> tuple[float, float]:
    """A level is taken as a number that is 0 or 1. What the group has too few subjects for is NaN."""
    if group["mean"] is not None:
        return group["mean"], math.nan if group["sd"] is None else group["sd"] ** 2
    share = math.nan if group["percent"] is None else group["percent"] / 100
    return share, share * (1 - share)


def pooled_sd(groups: list[Group]) -> float:
    """Return the root of the groups' mean variance."""
    return math.sqrt(sum(_mean_and_variance(group)[1] for group in groups) / len(groups))


def balance_of(groups: list[Group]) -> Balance:
    (first, _), (second, _) = map(_mean_and_variance, groups)
    sd = pooled_sd(groups)
    return Balance(groups=groups, standardised_difference=(second - first) / sd if sd > 0 else None)
