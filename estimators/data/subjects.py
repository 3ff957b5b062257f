"""Subjects whose times have been placed on the grid, and whose equal rows have been collapsed."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from ..arrays import Flags, Floats, Hashes, Ints, sum_by
from ..settings import Settings
from .random_numbers import RESAMPLES, poisson, rehash
from .records import Patterns, status_until_start

NEVER = -1
# The follow-up that a model is fitted to, if treatment begins during it. "Split at start" is the counting
# process form: a spell until the start, and for those who start a second spell in which they are treated.
Spells = Literal["whole", "until start", "split at start"]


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

    def __len__(self) -> int:
        return len(self.unit)

    def __getitem__(self, rows: np.ndarray | slice) -> "Subjects":
        return Subjects(**{name: column[rows] for name, column in vars(self).items() if column is not None})

    def until_start(self) -> "Subjects":
        """Return the follow-up whose event is the start of treatment. Any earlier event competes with it."""
        assert self.start_interval is not None
        has_started = self.start_interval != NEVER
        interval = np.where(has_started, self.start_interval, self.interval)
        status = status_until_start(self.status, has_started)
        return replace(self, interval=interval, status=status, start_interval=None)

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
        starters = np.flatnonzero(subjects.start_interval != NEVER)
        treated, pattern_after = np.unique(subjects.pattern[starters], return_inverse=True)
        both = patterns[np.append(np.arange(len(patterns)), treated)]
        owner = np.append(owner, starters)
        rows = replace(
            subjects[owner],
            pattern=np.append(before.pattern, len(patterns) + pattern_after),
            interval=np.append(before.interval, subjects.interval[starters]),
            status=np.append(before.status, subjects.status[starters]),
        )
        return SubjectData(
            replace(both, treatment=1.0 * (np.arange(len(both)) >= len(patterns))), rows
        ), owner

    def sorted_by_pattern(self) -> "SubjectData":
        """Sort the subjects by pattern, so that each pattern's curves need be computed only once."""
        pattern = self.subjects.pattern
        if len(self.patterns) == len(pattern) and (pattern[1:] > pattern[:-1]).all():
            return self
        # NumPy sorts 16-bit keys in linear time.
        key = pattern.astype(np.uint16) if len(self.patterns) <= 2**16 else pattern
        return SubjectData(self.patterns, self.subjects[np.argsort(key, kind="stable")])
