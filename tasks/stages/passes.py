"""The order of the passes that score the cohort. Models travel to the batches, and only sums come back."""

import operator
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from dask.delayed import Delayed

from ivsurv.estimators.arrays import total
from ivsurv.estimators.plan import Plan
from ivsurv.estimators.sums import batch_sums, solving

from ..runtime.graph import OBJECTS, defer, map_frame, sum_over, tree_reduce
from ..runtime.runner import Runner
from .partitions import ShufflePlan, whole_batch
from .planning import Planned


@dataclass(frozen=True)
class Passes:
    """The same steps either run as Dask graphs, or run inside one task for a replicate of a small cohort.

    In a graph, the plan, the arguments and the results are tasks. Otherwise they are the values.
    """

    plan: Any
    shuffle: ShufflePlan
    # Given a function and arguments, it adds up `function(batch, *arguments)` over the batches.
    sum_batches: Callable[..., Any]
    call: Callable[..., Any]
    # It completes one pass before the next is begun. Dask would otherwise hold every partition at once.
    finish: Callable[[Any], Any]
    fetch: Callable[[Any], Any]  # It brings a small result here.

    @classmethod
    def in_graphs(cls, planned: Planned, batches: Sequence[Delayed] | None, runner: Runner) -> "Passes":
        """Without `batches` in memory, each pass goes over the frame."""

        def sum_batches(function: Callable[..., Any], *arguments: Any) -> Delayed:
            if batches is not None:
                return tree_reduce(total, [defer(function, batch, *arguments) for batch in batches])
            whole = map_frame(planned.frame, whole_batch, planned.shared_plan, planned.shuffle, meta=OBJECTS)
            return sum_over(whole, function, *arguments)

        return cls(
            planned.shared_plan,
            planned.shuffle,
            sum_batches,
            defer,
            lambda job: runner.persist([job])[0],
            lambda job: runner.compute([job])[0],
        )

    @classmethod
    def in_one_task(cls, plan: Plan, shuffle: ShufflePlan, batches: Iterable[Any]) -> "Passes":
        def sum_batches(function: Callable[..., Any], *arguments: Any) -> Any:
            return total(function(batch, *arguments) for batch in batches)

        return cls(plan, shuffle, sum_batches, operator.call, lambda value: value, lambda value: value)

    def correct_levels(self, cross_fits: Any, level_passes: Sequence[dict[str, int]]) -> Any:
        """Return the `cross_fits`, corrected for each factor with thin levels in turn."""
        for factors in level_passes:
            sums = self.sum_batches(batch_sums.sum_levels, cross_fits, self.plan, factors)
            cross_fits = self.finish(
                self.call(batch_sums.correct_levels, cross_fits, sums, self.plan, factors)
            )
        return cross_fits

    def solve(self, cross_fits: Any) -> Any:
        """Return the `cross_fits` with the models of the effect solved. Each step of that takes a pass."""
        cross_fits = self.finish(self.call(solving.start_solving, cross_fits, self.plan))
        while not self.fetch(self.call(solving.are_solved, cross_fits)):
            sums = self.sum_batches(solving.sum_equations, cross_fits, self.plan)
            cross_fits = self.finish(self.call(solving.advance, cross_fits, sums, self.plan))
        return cross_fits

    def first_pass(self, cross_fits: Any) -> Any:
        """Return the sums of the first pass, or None if each batch has all that it needs to make its own."""
        if self.shuffle.has_whole_strata:
            return None
        return self.finish(self.sum_batches(batch_sums.sum_first_pass, cross_fits, self.plan))

    def sum_scores(self, cross_fits: Any, headline_time: Any = None) -> Any:
        """Return for each cross-fit the `ScoreSums` of each fold, or their total if they are pooled."""
        first, has_whole_clusters = self.first_pass(cross_fits), self.shuffle.has_whole_clusters
        sums = self.sum_batches(
            batch_sums.sum_second_pass, cross_fits, self.plan, first, headline_time, has_whole_clusters
        )
        return self.finish(self.call(batch_sums.by_cross_fit, sums, cross_fits, self.plan))
