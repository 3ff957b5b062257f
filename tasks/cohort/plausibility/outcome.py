"""Covariates that give the outcome away, such as vital status or the follow-up time in other units.

No baseline covariate predicts who has the event, or when, almost without error. The checks use a few thousand
subjects of the training sample, since they look only for so strong a relation.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from ivsurv.estimators.arrays import Flags, Floats, Ints
from ivsurv.estimators.data.records import CENSORED, EVENT, Records
from ivsurv.estimators.notes import AnalysisWarning
from ivsurv.estimators.settings import Settings, Variable

_SUBJECTS_OF_EACH_KIND = 1_000
# Labels count as sorted if neighbours differ less than a fifth as often as by chance, which must be 20 times.
_SHARE_OF_CHANCE, _FEWEST_CHANGES = 0.2, 20
# A value excludes an outcome if a quarter of the others have it, and it is 50 times rarer with that outcome.
_COMMON, _RARER, _FEWEST_EXPECTED = 0.25, 50, 30
_EXPLAINED, _EVENTS_A_COVARIATE = 0.85, 10
_STRATA = Variable("strata", ("",))


def outcome_warnings(sample: Records, settings: Settings) -> Iterator[AnalysisWarning]:
    """`sample` must be in random order."""
    chosen = _balanced(sample)
    # A column of known probabilities may follow the covariates.
    variables, columns = list(settings.variables), chosen.covariates[: len(settings.variables)]
    if settings.grouping.strata:
        variables.append(_STRATA)
        columns.append(np.unique(chosen.stratum, return_inverse=True)[1].astype(float))
    is_event = chosen.status == EVENT
    outcomes = [is_event, chosen.status != CENSORED] if settings.competing else [is_event]
    by_time = np.flatnonzero(is_event)[np.argsort(chosen.time[is_event], kind="stable")]
    unsuspected = {}
    for variable, values in zip(variables, columns, strict=True):
        if any(_separates(values, outcome) for outcome in outcomes):
            yield _warning([variable], "who had the event")
        elif _are_sorted(values[by_time] if variable.levels else _quarters(values[by_time])):
            yield _warning([variable], "the time of the event")
        elif not variable.levels:
            unsuspected[variable] = values[is_event]
    if culprits := _predictors_of(chosen.time[is_event], unsuspected):
        yield _warning(culprits, "the time of the event")


def _balanced(sample: Records) -> Records:
    """Return as many subjects with the event as without, if there are enough, in random order."""
    kinds = (sample.status == EVENT, sample.status != EVENT)
    rows = np.concatenate([np.flatnonzero(kind)[:_SUBJECTS_OF_EACH_KIND] for kind in kinds])
    return sample[np.random.default_rng(0).permutation(rows)]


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


def _predictors_of(time: Floats, numbers: dict[Variable, Floats]) -> list[Variable]:
    """Return the numbers that together determine the time, as the ages at entry and at exit do."""
    if not numbers or len(time) < _EVENTS_A_COVARIATE * (len(numbers) + 2) or np.ptp(time) == 0:
        return []
    design = np.column_stack([_standardised(values) for values in numbers.values()])
    response = _standardised(time)
    slopes = np.linalg.lstsq(design.T @ design, design.T @ response)[0]
    unexplained = np.sum((response - design @ slopes) ** 2) / (len(time) - len(numbers) - 1)
    if unexplained > 1 - _EXPLAINED:
        return []
    is_large = np.abs(slopes) >= np.abs(slopes).max() / 5
    return [variable for variable, large in zip(numbers, is_large, strict=True) if large]


def _standardised(values: Floats) -> Floats:
    """A missing value becomes the mean."""
    known = values[~np.isnan(values)]
    if not len(known) or np.ptp(known) == 0:
        return np.zeros(len(values))
    standardised: Floats = np.nan_to_num((values - known.mean()) / known.std())
    return standardised


def _warning(variables: Sequence[Variable], what: str) -> AnalysisWarning:
    names = " and ".join(f"`{variable.name}`" for variable in variables)
    if len(variables) > 1:
        finding, which = f"Together, the covariates {names} reveal", "one of them"
    elif variables[0] is _STRATA:
        finding, which = "The `strata` reveal", "one of their columns"
    else:
        finding, which = f"The covariate {names} reveals", "it"
    return AnalysisWarning(
        "outcome_covariate",
        f"{finding} much of {what}. If {which} was recorded after follow-up began, as vital status, a cause "
        "of death or an age at exit is, do not adjust for it: doing so hides the effect.",
    )
