"""The rows of a cohort, and the collapse of equal rows into covariate patterns.

A *pattern* is a distinct combination of covariates, instrument and treatment. Every nuisance function depends
on the pattern alone, and a trial has far fewer patterns than subjects, so the models work on patterns.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Flags, Floats, Hashes, Ints

STATUSES = 3
CENSORED, EVENT, COMPETING = range(STATUSES)


@dataclass(frozen=True)
class Records:
    """Some subjects as they were read. Each array has an entry for each subject."""

    covariates: list[Floats]  # each a number (NaN if missing) or a level's code
    instrument: Floats
    treatment: Floats | Ints  # at baseline: 0 or 1, or a dose
    time: Floats
    status: Ints
    weight: Floats
    key: Hashes  # the subject's own hash, which decides whether they are in the training sample
    unit: Hashes  # the hash of the subject's cluster, or without clusters the key
    stratum: Hashes
    # Only if treatment begins during follow-up: the time at which it began, or NaN if it never did.
    start: Floats | None = None

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, rows: Ints | slice) -> "Records":
        covariates, *others = vars(self).values()
        present = (column[rows] for column in others if column is not None)
        return Records([column[rows] for column in covariates], *present)

    def where(self, chosen: Flags) -> "Records":
        return self if chosen.all() else self[np.flatnonzero(chosen)]

    def until_start(self) -> "Records":
        """Return the follow-up whose event is the start of treatment. Any earlier event competes with it."""
        assert self.start is not None
        has_started = ~np.isnan(self.start)
        time = np.where(has_started, self.start, self.time)
        return replace(self, time=time, status=status_until_start(self.status, has_started), start=None)


def status_until_start(status: Ints, has_started: Flags) -> Ints:
    """Return each subject's status in the follow-up that ends when treatment starts."""
    otherwise = np.where(status == CENSORED, CENSORED, COMPETING)
    return np.where(has_started, EVENT, otherwise).astype(status.dtype)


def concatenate(parts: Sequence[Records]) -> Records:
    """Put the subjects of several parts one after another."""
    if len(parts) == 1:
        return parts[0]
    covariates, *others = zip(*(vars(part).values() for part in parts), strict=True)
    present = (np.concatenate(columns) for columns in others if columns[0] is not None)
    return Records(list(map(np.concatenate, zip(*covariates, strict=True))), *present)


@dataclass(frozen=True)
class Patterns:
    """Covariate patterns. Each array has an entry for each pattern."""

    covariates: list[Floats]
    instrument: Floats
    treatment: Floats
    stratum: Ints | None = None  # Only with strata: its code, or -1 if the training sample lacks it.
    start: Ints | None = None  # Only with a late start: the first interval in which the subject is treated.

    def __len__(self) -> int:
        return len(self.instrument)

    def __getitem__(self, rows: Ints | slice) -> "Patterns":
        covariates, *others = vars(self).values()
        chosen: list[Any] = [None if column is None else column[rows] for column in others]
        return Patterns([column[rows] for column in covariates], *chosen)


def collapse(rows: Patterns) -> tuple[Patterns, Ints]:
    """Return the distinct rows, and each row's index among them. If few are equal, all rows are kept."""
    pattern, distinct = np.zeros(len(rows), np.int64), 1
    starts = () if rows.start is None else (rows.start,)
    for column in (rows.instrument, rows.treatment, *starts, *rows.covariates):
        codes, values = pd.factorize(column, use_na_sentinel=False)
        pattern, distinct = pattern * len(values) + codes, distinct * len(values)
        if distinct > len(rows):
            pattern, seen = pd.factorize(pattern)
            if (distinct := len(seen)) > 0.9 * len(rows):
                return rows, np.arange(len(rows))
    pattern, seen = pd.factorize(pattern)
    example = np.empty(len(seen), np.int64)
    example[pattern] = np.arange(len(rows))
    return rows[example], pattern
