"""Subjects whose times have been placed on the grid, and whose equal rows have been collapsed."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from ..arrays import Flags, Floats, Hashes, Ints, sum_by
from ..settings import Settings
from .random_numbers import RESAMPLES, poisson, rehash
from .records import AFTER, BEFORE, ON, Patterns, Records, concatenate, status_until_start

NEVER = -1
# The follow-up that a model is fitted to, if treatment begins during it. "By treatment" is the counting
# process form, with a spell before treatment, one on it and one after it.
Spells = Literal["whole", "until start", "by treatment"]


@dataclass(frozen=True)
class Exits:
    """When and how follow-up ended. A row is one subject, or all those with the same pattern and exit."""

    pattern: Ints
    interval: Ints
    status: Ints
    weight: Floats


@dataclass(frozen=True)
class Subjects(Exits):
    """Exits with one row for each subject."""

    unit: Hashes
    stratum: Hashes
    # Only if treatment begins during follow-up: the interval in which it began, or `NEVER`.
    start_interval: Ints | None = None
    stop_interval: Ints | None = None
    # Only for a model of the effect, which needs the exact times. They lack the covariates.
    records: Records | None = None

    def __len__(self) -> int:
        return len(self.unit)

    def __getitem__(self, rows: np.ndarray | slice) -> "Subjects":
        return Subjects(**{name: column[rows] for name, column in vars(self).items() if column is not None})

    def until_start(self) -> "Subjects":
        """Return the follow-up whose event is the start of treatment. Any earlier event competes with it."""
        return self.until(self.start_interval)

    def until(self, change: Ints | None) -> "Subjects":
        """Return the follow-up that ends at the interval of a `change` in treatment, if there is one."""
        assert change is not None
        has_changed = change != NEVER
        interval = np.where(has_changed, change, self.interval)
        return replace(self, interval=interval, status=status_until_start(self.status, has_changed))

    def bootstrap_counts(self, replicate: int, settings: Settings) -> Floats:
        """Return how often a replicate draws each subject. As weights, these keep copies in one fold."""
        drawn_together = self.stratum if settings.grouping.resamples_strata else self.unit
        return poisson(rehash(drawn_together, settings.seed, RESAMPLES, replicate))


@dataclass(frozen=True)
class SubjectData:
    """Some subjects, such as those of one fold in one partition, and their covariate patterns."""

    patterns: Patterns
    subjects: Subjects

    @property
    def pattern_weights(self) -> Floats:
        """The total weight of the subjects with each pattern."""
        return sum_by(self.subjects.pattern, self.subjects.weight, len(self.patterns))

    def where(self, chosen: Flags, reweight: Floats | float = 1.0) -> "SubjectData":
        """Keep the `chosen` subjects and their patterns, and multiply their weights by `reweight`."""
        subjects = self.subjects if chosen.all() else self.subjects[np.flatnonzero(chosen)]
        used = np.zeros(len(self.patterns), bool)
        used[subjects.pattern] = True
        pattern = (np.cumsum(used) - 1)[subjects.pattern]
        patterns = self.patterns if used.all() else self.patterns[np.flatnonzero(used)]
        return SubjectData(patterns, replace(subjects, pattern=pattern, weight=subjects.weight * reweight))

    def in_spells(self, spells: Spells) -> tuple["SubjectData", Ints]:
        """Return a row for each spell, and the subject whose spell each row is."""
        subjects, patterns, owner = self.subjects, self.patterns, np.arange(len(self.subjects))
        if spells == "whole":
            return self, owner
        before = subjects.until_start()
        if spells == "until start":
            return SubjectData(patterns, before), owner
        assert subjects.start_interval is not None and subjects.stop_interval is not None
        has_started, has_stopped = (
            each != NEVER for each in (subjects.start_interval, subjects.stop_interval)
        )
        parts = {
            BEFORE: SubjectData(patterns, before),
            ON: SubjectData(patterns, subjects.until(subjects.stop_interval)).where(has_started),
            AFTER: self.where(has_stopped),
        }
        all_patterns, rows, first = [], [], 0
        for spell, part in parts.items():
            assert part.patterns.received is not None
            treatment, spells_of = part.patterns.received * (spell == ON), np.full(len(part.patterns), spell)
            all_patterns.append(replace(part.patterns, treatment=treatment, spell=spells_of))
            rows.append(replace(part.subjects, pattern=first + part.subjects.pattern, records=None))
            first += len(part.patterns)
        joined = SubjectData(concatenate(all_patterns), concatenate(rows))
        return joined, np.concatenate([owner, owner[has_started], owner[has_stopped]])

    def sorted_by_pattern(self) -> "SubjectData":
        """Sort the subjects by pattern, so that each pattern's curves need be computed only once."""
        pattern = self.subjects.pattern
        if len(self.patterns) == len(pattern) and (pattern[1:] > pattern[:-1]).all():
            return self
        # NumPy sorts 16-bit keys in linear time.
        key = pattern.astype(np.uint16) if len(self.patterns) <= 2**16 else pattern
        return SubjectData(self.patterns, self.subjects[np.argsort(key, kind="stable")])
