"""What a model of the effect must do. It is solved in passes over the cohort, before anybody is scored."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ..arrays import Floats, Ints
from ..data.records import Records
from ..diagnostics import PsiSearch
from ..nuisance.predictions import Hazards


@dataclass(frozen=True)
class Histories:
    """Some held-out subjects with their exact times, and what the nuisance models predict for each."""

    records: Records  # without the covariates
    pattern: Ints  # each subject's row in the hazards
    expected_instrument: Floats  # E[Z | X]
    residual: Floats  # r = Z - E[Z | X], with its correction
    expected_treatment: Floats  # E[A | X], for the treatment that a subject has while on it
    event: Hazards  # given the covariates alone
    censoring: Hazards  # given the covariates, the instrument and the treatment so far
    censoring_correction: Floats  # by pattern


class Curves(NamedTuple):
    """Estimates at each time. With a first axis of subjects, they are the subjects' influence on those."""

    treated: Floats  # survival, had everybody been on treatment throughout
    untreated: Floats  # survival, had nobody been
    area_treated: Floats
    area_untreated: Floats
    hazard_difference: Floats  # cumulative


class Influence(NamedTuple):
    curves: Curves
    # The ratio of their means is the first stage. Each has an entry for each subject.
    separation: Floats
    spread: Floats


class Parameter(NamedTuple):
    """An estimate that does not vary with time, with the columns of its row in the table."""

    estimate: float = math.nan
    se: float = math.nan
    lower: float = math.nan
    upper: float = math.nan
    p_value: float = math.nan
    note_code: int = 0


@dataclass(frozen=True)
class Solution:
    """The estimates in one group."""

    curves: Curves
    notes: Ints  # by time, the `Note` that withholds the estimate, or 0
    weight: float  # of the group
    # By time, a subject's residual r over the most by which their event could move the cumulative hazard.
    information: Floats
    parameters: dict[str, Parameter] = field(default_factory=dict, kw_only=True)
    search: PsiSearch | None = field(default=None, kw_only=True)


@dataclass(frozen=True)
class Progress:
    """How far one group's equations have been solved. A subclass holds what the next pass needs."""

    solution: Solution | None = field(default=None, kw_only=True)  # None until they are solved


class EffectModel(ABC):
    """In each method, `weight` is 0 for the subjects outside the group."""

    @abstractmethod
    def start(self, original: Any | None) -> Progress:
        """Return the starting point. A bootstrap replicate is given the `original` analysis's `Progress`."""

    @abstractmethod
    def sums(self, histories: Histories, weight: Floats, progress: Any) -> Any:
        """Return what some subjects add to a pass. `total` adds it to that of other subjects."""

    @abstractmethod
    def advance(self, sums: Any, progress: Any) -> Progress:
        """Take one step, given the sums of the whole group."""

    @abstractmethod
    def influence(self, histories: Histories, progress: Any) -> Callable[[Ints], Influence]:
        """Return a function from some rows of the subjects to their influence for each unit of weight."""
