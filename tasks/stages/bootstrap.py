"""The bootstrap stage: replicates as parallel tasks, gathered and checkpointed in batches."""

import math
import operator
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
from dask.delayed import Delayed

from ivsurv.estimators.arrays import Floats
from ivsurv.estimators.inference.effects import replicate_estimates
from ivsurv.estimators.notes import Caveat
from ivsurv.estimators.nuisance.fitting import Fits, refit
from ivsurv.estimators.nuisance.models import Material
from ivsurv.estimators.nuisance.plan import Plan
from ivsurv.estimators.settings import ESTIMATORS

from ..runtime.graph import defer
from ..runtime.runner import Runner
from ..runtime.settling import given
from .partitions import Spread
from .scoring import Round, Scoring

_MOST_BATCHES, _SMALLEST_BATCH = 20, 10
# A nuisance, and one of its steps.
Step = tuple[str, int]


@dataclass(frozen=True)
class Batch:
    """The replicates that succeeded, a row each, and why the others failed."""

    values: Floats
    failures: list[str]

    @classmethod
    def of(cls, outcomes: Sequence[Floats | str]) -> "Batch":
        succeeded = [outcome for outcome in outcomes if not isinstance(outcome, str)]
        return cls(np.array(succeeded), [outcome for outcome in outcomes if isinstance(outcome, str)])

    def to_arrays(self) -> dict[str, np.ndarray]:
        return {"values": self.values, "failures": np.array(self.failures, dtype=str)}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "Batch":
        return cls(arrays["values"], arrays["failures"].tolist())


def batches(replicates: int) -> list[range]:
    size = max(math.ceil(replicates / _MOST_BATCHES), _SMALLEST_BATCH)
    return [range(start, min(start + size, replicates)) for start in range(0, replicates, size)]


class Bootstrap:
    """Builds the replicates' tasks. `materials` and `fits` are those of the analysis itself."""

    def __init__(
        self,
        scoring: Scoring,
        materials: Mapping[Step, Delayed],
        fits: Sequence[Sequence[Delayed]],
        runner: Runner,
    ) -> None:
        self._scoring, self._fits, self._runner = scoring, fits, runner
        distinct = {job.key: job for job in materials.values()}
        started = dict(zip(distinct, runner.start(list(distinct.values())), strict=True))
        self._materials = {step: started[job.key] for step, job in materials.items()}

    def inside_tasks(self, numbers: range) -> list[Delayed]:
        """For a cohort that a worker can hold: a task for each replicate."""
        return [defer(_replicate, number, self._everything) for number in numbers]

    @cached_property
    def _everything(self) -> Delayed:
        """As one value, since the scheduler would be slow with so many inputs to each of so many tasks."""
        scoring, fits = self._scoring, list(map(list, self._fits))
        job = defer(
            _Everything, self._materials, fits, scoring.remote_plan, scoring.spread, list(scoring.shares)
        )
        return self._runner.start([job])[0]

    def across_partitions(self, numbers: range) -> list[Delayed]:
        """For a larger cohort: a task for each fold's refits, and passes that the replicates share."""
        settings, plan = self._scoring.plan.settings, self._scoring.remote_plan

        def refits(number: int, repeat: int) -> list[Delayed]:
            return [
                defer(refit, number, self._materials, plan, repeat, fold, earlier, anywhere=True)
                for fold, earlier in enumerate(self._fits[repeat])
            ]

        rounds = [
            defer(Round, repeat, refits(number, repeat), number)
            for number, repeat in product(numbers, range(settings.rounds))
        ]
        scores = self._scoring.run(self._scoring.settle(defer(list, rounds)))
        own = (
            defer(operator.getitem, scores, slice(first, first + settings.rounds))
            for first in range(0, len(rounds), settings.rounds)
        )
        return [defer(_or_the_reason, replicate_estimates, each, self._scoring.remote_plan) for each in own]


@dataclass(frozen=True)
class _Everything:
    """All that a replicate needs."""

    materials: Mapping[Step, Material]
    fits: Sequence[Sequence[Fits]]
    plan: Plan
    spread: Spread
    shares: Sequence[Any]


def replicate(number: int, everything: _Everything) -> Floats:
    """One resample's estimates. They depend on the seed and on `number`, and on nothing else."""
    plan, rounds = everything.plan, []
    for repeat, by_fold in enumerate(everything.fits):
        fits = [refit(number, everything.materials, plan, repeat, *each) for each in enumerate(by_fold)]
        rounds.append(Round(repeat, fits, number))
    scoring = Scoring(plan, plan, everything.spread, everything.shares, operator.call, given)
    return replicate_estimates(scoring.run(rounds), plan)


def _replicate(number: int, everything: _Everything) -> Floats | str:
    return _or_the_reason(replicate, number, everything)


def _or_the_reason(function: Callable[..., Floats], *arguments: Any) -> Floats | str:
    try:
        return function(*arguments)
    except (ArithmeticError, ValueError) as error:
        # A learner's message may quote the data, so only our own is kept.
        return str(error) if type(error) is ArithmeticError else type(error).__name__


def combine(finished: Sequence[Batch]) -> tuple[Floats, dict[str, Any]]:
    """All successful replicates in order, and the account of them for the diagnostics."""
    rows = [row for batch in finished for row in batch.values]
    reasons = Counter(reason for batch in finished for reason in batch.failures)
    return np.array(rows), {
        "replicates": len(rows) + reasons.total(),
        "failed": reasons.total(),
        "reasons": dict(reasons),
    }


def caveats(estimators: Sequence[str], account: dict[str, Any] | None) -> Iterator[Caveat]:
    if account is None:
        for name in estimators:
            if not ESTIMATORS[name].has_influence_function:
                yield Caveat(
                    "no_interval",
                    f"`{name}` has no valid analytic standard error, so it has no interval. "
                    "Set `bootstrap = 500` for one.",
                )
    elif account["failed"]:
        yield Caveat(
            "failed_replicates",
            f"{account['failed']} of {account['replicates']} bootstrap replicates failed "
            f"({', '.join(account['reasons'])}) and were left out, so the bootstrap intervals may be too "
            "narrow.",
        )
