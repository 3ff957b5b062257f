"""The training sample: all of a small cohort, or `training_rows` subjects of a large one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..arrays import Flags, Floats, Ints, sum_by
from .folds import GridAndFolds
from .random_numbers import uniform
from .records import CENSORED, STATUSES, Patterns, Records, concatenate
from .subjects import Exits, Spells, SubjectData, Subjects


@dataclass(frozen=True)
class SamplingRates:
    """The probabilities of being sampled, for those who are censored and for those who have an event."""

    censored: float
    events: float

    @classmethod
    def of(cls, subjects: int, events: int, most: int) -> "SamplingRates":
        """Aim at `most` subjects. Events carry the information, so they may fill half of the sample."""
        if subjects <= most:
            return cls(1.0, 1.0)
        if 2 * events >= subjects:
            return cls(most / subjects, most / subjects)
        kept = min(events, most / 2)
        return cls((most - kept) / (subjects - events), kept / events)

    def relative_draw(self, records: Records) -> Floats:
        """Return each subject's uniform number over their rate. Those under 1 are sampled."""
        return uniform(records.key) / np.where(records.status == CENSORED, self.censored, self.events)

    def sample(self, records: Records) -> Records:
        return records.where(self.relative_draw(records) < 1)


@dataclass(frozen=True)
class SampledRecords:
    """The training sample as it was read, in order of key, which is a random order."""

    records: Records
    rates: SamplingRates

    @classmethod
    def join(cls, parts: Sequence[Records], rates: SamplingRates, most: int) -> "SampledRecords":
        """Join the partitions' samples. If chance has given more than `most`, the rates are lowered."""
        records = concatenate(parts)
        order = np.argsort(records.key)
        if len(records) > most:
            relative_draw = rates.relative_draw(records)
            limit = float(np.partition(relative_draw, most)[most])
            order = order[relative_draw[order] < limit]
            rates = SamplingRates(rates.censored * limit, rates.events * limit)
        return cls(records[order], rates)

    @property
    def uniform_subsample(self) -> Records:
        """The part in which events are not oversampled. Any number of its first rows is a random sample."""
        return self.records[: np.searchsorted(uniform(self.records.key), self.rates.censored)]


@dataclass(frozen=True)
class Sample:
    """The training sample on the time grid, with its folds."""

    data: SubjectData
    uniform_draw: Floats  # A subject is in the subsample at any rate that exceeds this number.
    folds: Ints  # repeats x subjects
    rates: SamplingRates

    @classmethod
    def of(cls, sampled: SampledRecords, layout: GridAndFolds) -> "Sample":
        records = sampled.records
        folds = np.array([layout.fold_of(records, repeat) for repeat in range(len(layout.fold_edges))])
        return cls(layout.discretise(records), uniform(records.key), folds, sampled.rates)

    def without_follow_up(self) -> "Sample":
        """Return what a model of the instrument or the treatment sees, which no outcome changes."""
        own = self.data.subjects
        interval, status = np.zeros_like(own.interval), np.zeros_like(own.status)
        blank = Subjects(own.pattern, interval, status, own.weight, own.unit, own.stratum)
        return replace(self, data=replace(self.data, subjects=blank))

    def in_spells(self, spells: Spells) -> "Sample":
        """Return the same sample with a row for each spell. A subject's spells are sampled together."""
        if spells == "whole":
            return self
        data, owner = self.data.in_spells(spells)
        return Sample(data, self.uniform_draw[owner], self.folds[:, owner], self.rates)

    def subsample(self, rate: Floats, weight_scale: float) -> "TrainingSubjects":
        """Take each subject with probability `rate`, and multiply their weight by `weight_scale` / `rate`."""
        chosen = self.uniform_draw < rate
        data = self.data.where(chosen, weight_scale / rate[chosen])
        exits, exit_row = _distinct_exits(data)
        return TrainingSubjects(data.patterns, data.subjects, self.folds[:, chosen], exits, exit_row)


def _distinct_exits(data: SubjectData) -> tuple[Exits, Ints]:
    """Return the distinct exits, as yet without weights, and each subject's row among them."""
    subjects, patterns = data.subjects, len(data.patterns)
    # This order puts an interval's events before its censorings.
    rank_of_status = (subjects.status - 1) % STATUSES
    rank = subjects.interval.astype(np.int64) * STATUSES + rank_of_status
    keys, exit_row = np.unique(rank * patterns + subjects.pattern, return_inverse=True)
    rank, pattern = np.divmod(keys, patterns)
    status = ((rank + 1) % STATUSES).astype(np.int8)
    return Exits(pattern, rank // STATUSES, status, np.zeros(0)), exit_row


@dataclass(frozen=True)
class FoldSplit:
    """The exits of the subjects outside one fold, to whom its models are fitted, and of those in it."""

    training: Exits
    held_out: Exits
    training_subjects: int


@dataclass(frozen=True)
class TrainingSubjects:
    """The subjects that one model is fitted to, in all the folds together."""

    patterns: Patterns
    subjects: Subjects
    folds: Ints  # repeats x subjects
    distinct_exits: Exits  # in order of interval, with events before censorings
    exit_row: Ints  # each subject's row in `distinct_exits`

    @cached_property
    def pattern_sizes(self) -> Ints:
        return np.bincount(self.subjects.pattern)

    def split(self, repeat: int, fold: int | None, copies: Floats | float = 1.0) -> FoldSplit:
        """Hold out one fold, or nobody if `fold` is None. `copies` are a bootstrap replicate's counts."""
        is_held_out = self.folds[repeat] == fold
        training, held_out = np.where(is_held_out, 0.0, copies), np.where(is_held_out, copies, 0.0)
        subjects = int(np.count_nonzero(training * self.subjects.weight))
        return FoldSplit(self.exits_of(training), self.exits_of(held_out), subjects)

    def exits_of(self, copies: Floats | Flags) -> Exits:
        """Return the distinct exits, weighted as if there were so many `copies` of each subject."""
        weight = sum_by(self.exit_row, self.subjects.weight * copies, len(self.distinct_exits.pattern))
        return replace(self.distinct_exits, weight=weight)
