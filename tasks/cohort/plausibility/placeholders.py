"""Numbers and dates that stand for a value which is unknown, such as 9999 or 1900-01-01."""

from collections.abc import Iterator, Sequence
from datetime import UTC, datetime

import numpy as np

from ...options.roles import DATES
from ..frame import covariate_column
from ..read.columns import option_of
from ..read.ledger import Entry, entry
from ..read.source import Source
from ..validate.covariates import Coding
from ..validate.survey import Survey
from ..values.cells import Floats, Mask
from ..values.codes import looks_like_a_code
from ..values.dates import as_days
from ..values.tails import Tails

_YEAR = 365.25
# What day 0 is in SAS and Stata, and in R and Unix. Placeholders from spreadsheets and biobanks precede 1910.
_ORIGINS = [as_days(datetime(year, 1, 1, tzinfo=UTC)) for year in (1960, 1970)]
_EARLIEST_LIKELY = as_days(datetime(1910, 1, 1, tzinfo=UTC))
_FEWEST_IN_A_PILE, _MOST_NEGATIVE_CODES = 3, 5
# A value that looks like no code is doubted only if few values are far out, and many are not.
_MOST_FAR_VALUES, _FEWEST_NEAR_VALUES = 8, 10
# If so many others are censored too, follow-up did not simply end at the pile for all who were left.
_MANY_CENSORED = 20


def placeholders(found: Survey, codings: Sequence[Coding]) -> Iterator[Entry]:
    numbers = _numeric_covariates(codings)
    for role, tails in found.profile.tails.items():
        option = option_of(role)
        if len(tails.values) < 2 or (option == "covariates" and role not in numbers):
            continue
        name, is_doubted = found.rules.columns[role], _doubted(option, tails)
        is_high = tails.values > np.median(tails.values[~is_doubted])
        for side, values in (("below", is_doubted & ~is_high), ("above", is_doubted & is_high)):
            if values.any():
                yield entry("placeholder", name, rows=int(tails.rows[values].sum()), detail=side)
        if (option in found.rules.kinds or role in numbers) and (
            rows := _negative_codes(option, tails, is_doubted)
        ):
            yield entry("negative_codes", name, rows=rows)


def labelled_codes(source: Source, found: Survey, codings: Sequence[Coding]) -> Iterator[Entry]:
    """A file labels a value of a measurement to say that it is not one."""
    rules = found.rules
    for role in (*rules.roles_of("time"), *rules.roles_read_as("number"), *_numeric_covariates(codings)):
        if labels := source.layout.value_labels.get(rules.columns[role]):
            occurring = labels.keys() & (found.profile.columns[role].counts or labels).keys()
            if any(code < 0 or looks_like_a_code(code) for code in occurring):
                yield entry("partly_labelled", rules.columns[role])


def _numeric_covariates(codings: Sequence[Coding]) -> list[str]:
    return [covariate_column(index) for index, coding in enumerate(codings) if not coding.covariate.levels]


def _doubted(option: str, tails: Tails) -> Mask:
    """Flag the values that lie far from the rest, and either look like a code or are a pile."""
    values, is_pile = tails.values, tails.rows >= _FEWEST_IN_A_PILE
    if option in DATES:
        tomorrow = as_days(datetime.now(UTC)) + 1
        is_code = (values < _EARLIEST_LIKELY) | np.isin(np.round(values), _ORIGINS) | (values > tomorrow)
        is_far = _far(tails, is_code, np.where(is_code, _YEAR, 5 * _YEAR), np.zeros(len(values)))
    else:
        is_code = np.array([looks_like_a_code(value) for value in values.tolist()])
        is_long_code = is_code & is_pile & (np.abs(values) > (10 if option == "covariates" else 100))
        is_far = _far(tails, is_code, np.zeros(len(values)), np.where(is_long_code, 0.1, 1.0))
    if option in ("time", "covariates"):
        # A small positive number, such as 9 years of schooling, is no code if the others are larger.
        is_far &= (values > values[~is_far][0]) | (values < 0)
    # Doses, covariates and dates of censoring pile up at a few values by design.
    if option in ("instrument", "treatment", "covariates", "censor_date"):
        return is_far & is_code
    is_isolated = is_far.sum() <= _MOST_FAR_VALUES and (~is_far).sum() >= _FEWEST_NEAR_VALUES
    is_closing = (tails.censored == tails.rows) & (tails.all_censored - tails.censored < _MANY_CENSORED)
    return is_far & (is_code | (is_pile & is_isolated & ~is_closing))


def _far(tails: Tails, is_code: Mask, allowed_gap: Floats, share_of_range: Floats) -> Mask:
    """Flag the values that cannot be reached by short steps from the middle half of those that are no code.

    A step to a value is short if it is at most its `allowed_gap`, plus its `share_of_range` reached so far.
    """
    values, gaps, ordinary = tails.values, tails.gaps, np.flatnonzero(~is_code)
    if len(ordinary) < 2:
        return np.zeros(len(values), bool)
    low, high = ordinary[len(ordinary) // 4], ordinary[-1 - len(ordinary) // 4]

    def is_near(position: int, gap: float) -> bool:
        allowed = allowed_gap[position] + share_of_range[position] * (values[high] - values[low])
        return bool(gap <= allowed)

    while True:
        if low > 0 and is_near(low - 1, gaps[low - 1]):
            low -= 1
        elif high < len(values) - 1 and is_near(high + 1, gaps[high]):
            high += 1
        else:
            return (values < values[low]) | (values > values[high])


def _negative_codes(option: str, tails: Tails, is_doubted: Mask) -> int:
    """Count the rows with a negative value, if those are a few whole numbers beside many other values."""
    negative, others = tails.values[tails.values < 0], tails.values[tails.values >= 0]
    if not 0 < len(negative) <= min(_MOST_NEGATIVE_CODES, (len(others) - 1) / 2) or (negative % 1).any():
        return 0
    # A covariate may be a score or a change that reaches a little below zero.
    if option == "covariates" and (others[0] - negative[-1] <= 2 or tails.rows[0] < _FEWEST_IN_A_PILE):
        return 0
    return int(tails.rows[(tails.values < 0) & ~is_doubted].sum())
