"""The rows of a cohort, and the collapse of equal rows into covariate patterns.

A *pattern* is a distinct combination of covariates, instrument and treatment. Every nuisance function depends
on the pattern alone, and a trial has far fewer patterns than subjects, so the models work on patterns.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from ..arrays import Flags, Floats, Hashes, Ints

STATUSES = 3
CENSORED, EVENT, COMPETING = range(STATUSES)
BEFORE, ON, AFTER = range(3)
Table = TypeVar("Table")


@dataclass(frozen=True)
class Records:
    """Some subjects as they were read. Each array has an entry for each subject."""

    covariates: list[Floats]  # each a number (NaN if missing) or a level's code
    instrument: Floats
    treatment: Floats | Ints  # at baseline: 0 or 1, or a dose
    time: Floats  # since entry, as are the start and the stop of treatment
    status: Ints
    weight: Floats
    key: Hashes  # the subject's own hash, which decides whether they are in the training sample
    unit: Hashes  # the hash of the subject's cluster, or without clusters the key
    stratum: Hashes
    # The other columns that the options name, each under the name that its `ColumnRole` gives it.
    optional: dict[str, Floats] = field(default_factory=dict)

    @property
    def start(self) -> Floats | None:
        """If treatment begins during follow-up, the time at which it began, or NaN if it never did."""
        return self.optional.get("start")

    @property
    def stop(self) -> Floats:
        """The time at which treatment stopped, or NaN if it did not."""
        return self.optional["stop"] if "stop" in self.optional else np.full(len(self), np.nan)

    @property
    def spell(self) -> tuple[Floats, Floats]:
        """The start and the stop of treatment, each of which is infinite if it never came."""
        start, stop = (np.where(np.isnan(each), np.inf, each) for each in (self.optional["start"], self.stop))
        return start, stop

    @property
    def entry(self) -> Floats:
        """The time of entry on the time scale, which is 0 without delayed entry."""
        return self.optional["entry"] if "entry" in self.optional else np.zeros(len(self))

    @property
    def received(self) -> Floats:
        """The treatment or dose that a subject has while on it, whether or not that is from baseline."""
        return self.optional["received"] if "received" in self.optional else self.treatment.astype(float)

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, rows: Ints | slice) -> "Records":
        return column_by_column(lambda column: column[rows], self)

    def where(self, chosen: Flags) -> "Records":
        return self if chosen.all() else self[np.flatnonzero(chosen)]

    def until_start(self) -> "Records":
        """Return the follow-up whose event is the start of treatment. Any earlier event competes with it."""
        assert self.start is not None
        has_started = ~np.isnan(self.start)
        time = np.where(has_started, self.start, self.time)
        return replace(self, time=time, status=status_until_start(self.status, has_started), optional={})


def status_until_start(status: Ints, has_started: Flags) -> Ints:
    """Return each subject's status in the follow-up that ends when treatment starts."""
    otherwise = np.where(status == CENSORED, CENSORED, COMPETING)
    return np.where(has_started, EVENT, otherwise).astype(status.dtype)


def concatenate(parts: Sequence[Table]) -> Table:
    """Put the subjects of several parts one after another."""
    if len(parts) == 1:
        return parts[0]
    return column_by_column(lambda *columns: np.concatenate(columns), *parts)


def column_by_column(function: Callable[..., Any], *tables: Table) -> Table:
    """Return a table like the first, in which each column is a function of that column of the `tables`."""

    def apply(*columns: Any) -> Any:
        if isinstance(columns[0], list):
            return list(map(apply, *columns))
        if isinstance(columns[0], dict):
            return {name: apply(*(each[name] for each in columns)) for name in columns[0]}
        return None if columns[0] is None else function(*columns)

    return type(tables[0])(**apply(*map(vars, tables)))


@dataclass(frozen=True)
class Patterns:
    """Covariate patterns. Each array has an entry for each pattern."""

    covariates: list[Floats]
    instrument: Floats
    treatment: Floats
    stratum: Ints | None = None  # Only with strata: its code, or -1 if the training sample lacks it.
    # These three are present only if treatment has a start: what is received, and the first interval on it.
    received: Floats | None = None
    start: Ints | None = None
    stop: Ints | None = None  # The first interval after treatment.
    # Only if the rows are spells: whether each is `BEFORE`, `ON` or `AFTER` treatment.
    spell: Ints | None = None

    @property
    def stopped(self) -> Floats | float:
        return 0.0 if self.spell is None else 1.0 * (self.spell == AFTER)

    def __len__(self) -> int:
        return len(self.instrument)

    def __getitem__(self, rows: Ints | slice) -> "Patterns":
        return column_by_column(lambda column: column[rows], self)


def collapse(rows: Patterns) -> tuple[Patterns, Ints]:
    """Return the distinct rows, and each row's index among them. If few are equal, all rows are kept."""
    pattern, distinct = np.zeros(len(rows), np.int64), 1
    timing = (each for each in (rows.received, rows.start, rows.stop) if each is not None)
    for column in (rows.instrument, rows.treatment, *timing, *rows.covariates):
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
