"""Covariates and strata that give the outcome away, or that copy the treatment or the instrument.

No baseline covariate predicts any of these almost without error. The checks use a few thousand subjects of
the training sample, since they look only for so strong a relation.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ivsurv.estimators.arrays import Flags, Floats, Ints
from ivsurv.estimators.data.records import CENSORED, EVENT, Records
from ivsurv.estimators.settings import Settings

from ..read.ledger import Entry, Kind, entry

_SUBJECTS_OF_EACH_KIND = 1_000
# Labels count as sorted if neighbours differ less than a fifth as often as by chance, which must be 20 times.
_SHARE_OF_CHANCE, _FEWEST_CHANGES = 0.2, 20
# A value excludes an outcome if a quarter of the others have it, and it is 50 times rarer with that outcome.
_COMMON, _RARER, _FEWEST_EXPECTED = 0.25, 50, 30
_EXPLAINED, _EVENTS_A_COVARIATE = 0.85, 10


class Adjusted(NamedTuple):
    """A covariate, or with no `position` the strata."""

    name: str
    position: int | None
    is_category: bool

    def values(self, sample: Records) -> Floats:
        if self.position is None:
            return np.unique(sample.stratum, return_inverse=True)[1].astype(float)
        return sample.covariates[self.position]


def adjusted_columns(settings: Settings, strata: Sequence[str]) -> list[Adjusted]:
    columns = [Adjusted(each.name, index, bool(each.levels)) for index, each in enumerate(settings.variables)]
    if len(strata) > 1 or (strata and not settings.stratum_variables):
        columns.append(Adjusted(" + ".join(strata), None, True))
    return columns


def revealing_the_outcome(sample: Records, columns: list[Adjusted], competing: bool) -> Iterator[Entry]:
    """`sample` must be in random order."""
    chosen = sample[_balanced_rows(sample.status == EVENT)]
    is_event = chosen.status == EVENT
    outcomes = [is_event, chosen.status != CENSORED] if competing else [is_event]
    by_time = np.flatnonzero(is_event)[np.argsort(chosen.time[is_event], kind="stable")]
    unsuspected = {}
    for column in columns:
        values = column.values(chosen)
        if any(_separates(values, outcome) for outcome in outcomes):
            yield entry("reveals_outcome", column.name, detail="who had the event")
        elif _are_sorted(values[by_time] if column.is_category else _quarters(values[by_time])):
            yield entry("reveals_outcome", column.name, detail="the time of the event")
        elif not column.is_category:
            unsuspected[column.name] = values[is_event]
    if culprits := _predictors_of(chosen.time[is_event], unsuspected):
        *others, last = culprits
        together = ", together with " + " and ".join(f"`{name}`" for name in others) if others else ""
        yield entry("reveals_outcome", last, detail=f"the time of the event{together}")


def copies_of_the_design(sample: Records, columns: list[Adjusted], settings: Settings) -> Iterator[Entry]:
    """`sample` must be in random order, and its subjects must be independent."""
    copied: dict[Kind, Floats] = {"copies_treatment": sample.received}
    if settings.instrument_type != "category" and settings.instrument_probability is None:
        copied = {"copies_instrument": sample.instrument, **copied}
    unsuspected = list(columns)
    for kind, values in copied.items():
        rows = _balanced_rows(values > values.mean())
        chosen, labels = sample[rows], _quarters(values[rows])
        for column in list(unsuspected):
            if _are_sorted(labels[np.argsort(column.values(chosen), kind="stable")]):
                unsuspected.remove(column)
                yield entry(kind, column.name)


def _balanced_rows(has_trait: Flags) -> Ints:
    """Choose as many subjects with a trait as without, if there are enough, in random order."""
    rows = np.concatenate([np.flatnonzero(kind)[:_SUBJECTS_OF_EACH_KIND] for kind in (has_trait, ~has_trait)])
    return np.random.default_rng(0).permutation(rows)


def _separates(values: Floats, has_outcome: Flags) -> bool:
    if has_outcome.all() or not has_outcome.any():
        return False
    _, level = np.unique(values, return_inverse=True)
    if _are_sorted(has_outcome[np.argsort(level, kind="stable")]):
        return True
    counts = [np.bincount(level[rows], minlength=level.max() + 1) for rows in (has_outcome, ~has_outcome)]
    # Many causes of death are each rare, so all but the commonest value are also taken together.
    commonest = np.add(*counts).argmax()
    counts = [np.append(each, each.sum() - each[commonest]) for each in counts]
    sizes = [has_outcome.sum(), (~has_outcome).sum()]
    for (one, other), (size, other_size) in ((counts, sizes), (counts[::-1], sizes[::-1])):
        share = one / size
        expected = share * other_size
        if ((share >= _COMMON) & (expected >= _FEWEST_EXPECTED) & (_RARER * other <= expected)).any():
            return True
    return False


def _are_sorted(labels: Floats | Ints | Flags) -> bool:
    """Whether equal labels stand together far more than chance would have it. This is a runs test."""
    counts = np.unique(labels, return_counts=True)[1]
    expected = len(labels) - counts @ counts / max(len(labels), 1)
    changes = np.count_nonzero(labels[1:] != labels[:-1])
    return bool(expected >= _FEWEST_CHANGES and changes < _SHARE_OF_CHANCE * expected)


def _quarters(values: Floats) -> Ints:
    """Label each value by its place among the quartiles. A missing value has the last label."""
    in_order = np.sort(values[~np.isnan(values)])
    quartiles = in_order[np.arange(1, 4) * len(in_order) // 4] if len(in_order) else in_order
    limits = np.append(quartiles, np.inf)
    return np.searchsorted(limits, values, "left") + np.searchsorted(limits, values, "right")


def _predictors_of(time: Floats, numbers: dict[str, Floats]) -> list[str]:
    """Return the numbers that together determine the time, as the ages at entry and at exit do.

    The last is that which rises most with the time.
    """
    if not numbers or len(time) < _EVENTS_A_COVARIATE * (len(numbers) + 2) or np.ptp(time) == 0:
        return []
    design = np.column_stack([_standardised(values) for values in numbers.values()])
    response = _standardised(time)
    slopes = np.linalg.lstsq(design.T @ design, design.T @ response)[0]
    unexplained = np.sum((response - design @ slopes) ** 2) / (len(time) - len(numbers) - 1)
    if unexplained > 1 - _EXPLAINED:
        return []
    is_large = np.abs(slopes) >= np.abs(slopes).max() / 5
    return [list(numbers)[index] for index in np.argsort(slopes) if is_large[index]]


def _standardised(values: Floats) -> Floats:
    """A missing value becomes the mean."""
    known = values[~np.isnan(values)]
    if not len(known) or np.ptp(known) == 0:
        return np.zeros(len(values))
    standardised: Floats = np.nan_to_num((values - known.mean()) / known.std())
    return standardised
