"""The subjects whom the fits may see: all of a small cohort, and `training_rows` of a large one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..arrays import Flags, Floats, Ints, sum_by
from .draws import uniform
from .records import CENSORED, Patterns, Records, concatenate
from .subjects import Exits, Piece, Placement, Subjects


@dataclass(frozen=True)
class Rates:
    """The chances of being in the sample. Events carry the information, and may fill half of it."""

    censored: float
    events: float

    @classmethod
    def of(cls, subjects: int, events: int, most: int) -> "Rates":
        if subjects <= most:
            return cls(1.0, 1.0)
        if 2 * events >= subjects:
            return cls(most / subjects, most / subjects)
        kept = min(events, most / 2)
        return cls((most - kept) / (subjects - events), kept / events)

    def excess(self, records: Records) -> Floats:
        """Under 1 for those who are drawn."""
        return uniform(records.key) / np.where(records.status == CENSORED, self.censored, self.events)

    def draw(self, records: Records) -> Records:
        return records.where(self.excess(records) < 1)


@dataclass(frozen=True)
class Drawn:
    """The sample as it was read, in order of key."""

    records: Records
    rates: Rates

    @classmethod
    def join(cls, parts: Sequence[Records], rates: Rates, most: int) -> "Drawn":
        records = concatenate(parts)
        order = np.argsort(records.key)
        if len(records) > most:
            excess = rates.excess(records)
            limit = float(np.partition(excess, most)[most])
            order, rates = order[excess[order] < limit], Rates(rates.censored * limit, rates.events * limit)
        return cls(records[order], rates)

    @property
    def even(self) -> Records:
        """The part in which everyone had the same chance. So had they in any number of its first rows."""
        return self.records[: np.searchsorted(uniform(self.records.key), self.rates.censored)]


@dataclass(frozen=True)
class Sample:
    piece: Piece
    priority: Floats  # whoever's is under a rate is in the draw at that rate
    folds: Ints  # repeats x subjects
    rates: Rates

    @classmethod
    def of(cls, drawn: Drawn, placement: Placement) -> "Sample":
        records = drawn.records
        folds = np.array([placement.fold_of(records, repeat) for repeat in range(len(placement.fold_edges))])
        return cls(placement.place(records), uniform(records.key), folds, drawn.rates)

    def draw(self, rate: Floats, evidence: float) -> "Training":
        """Each subject at a `rate` that the sample allows, weighted by `evidence` over that."""
        chosen = self.priority < rate
        piece = self.piece.where(chosen, evidence / rate[chosen])
        subjects, patterns = piece.subjects, len(piece.patterns)
        leaving = subjects.interval.astype(np.int64) * 3 + np.where(
            subjects.status == CENSORED, 2, subjects.status - 1
        )
        keys, row = np.unique(leaving * patterns + subjects.pattern, return_inverse=True)
        leaving, pattern = np.divmod(keys, patterns)
        tally = Exits(pattern, leaving // 3, ((leaving + 1) % 3).astype(np.int8), np.zeros(0))
        return Training(piece.patterns, subjects, self.folds[:, chosen], tally, row)


@dataclass(frozen=True)
class Split:
    """The tallies of the subjects outside one fold, whom its models are fitted to, and of those in it."""

    training: Exits
    held_out: Exits
    training_subjects: int


@dataclass(frozen=True)
class Training:
    """The subjects that one model is fitted to, in all the folds."""

    patterns: Patterns
    subjects: Subjects
    folds: Ints
    # Subjects who left alike, in order of interval, with events before censorings.
    tally: Exits
    row_in_tally: Ints

    @cached_property
    def sizes(self) -> Ints:
        """Each pattern's subjects."""
        return np.bincount(self.subjects.pattern)

    def split(self, repeat: int, fold: int | None, copies: Floats | float = 1.0) -> Split:
        """With no `fold`, nobody is held out."""
        held_out = self.folds[repeat] == fold
        trained_on = ~held_out * copies
        subjects = int(np.count_nonzero(trained_on * self.subjects.weight))
        return Split(self.tally_of(trained_on), self.tally_of(held_out * copies), subjects)

    def tally_of(self, copies: Floats | Flags) -> Exits:
        """The tally with so many copies of each subject."""
        weight = sum_by(self.row_in_tally, self.subjects.weight * copies, len(self.tally.pattern))
        return replace(self.tally, weight=weight)
