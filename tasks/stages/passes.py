"""The order of the passes that score the cohort. Models travel to the batches, and only sums come back."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from ivsurv.estimators.arrays import total
from ivsurv.estimators.sums import passes

from ..runtime.graph import Call, tree_reduce
from .partitions import ShufflePlan


@dataclass(frozen=True)
class Passes:
    """The same steps either build a Dask graph, or run inside one task for a replicate of a small cohort.

    In a graph, `call` makes a task, and the arguments and results are tasks. Otherwise they are the values.
    """

    remote_plan: Any
    shuffle: ShufflePlan
    batches: Sequence[Any]
    call: Call
    finish: Callable[[Any], Any]  # completes one pass before the next is begun

    def correct_levels(self, cross_fits: Any, level_passes: Sequence[dict[str, int]]) -> Any:
        """Return the `cross_fits`, corrected for each factor with thin levels in turn."""
        for factors in level_passes:
            sums = self._sum(passes.sum_levels, cross_fits, factors)
            cross_fits = self.finish(
                self.call(passes.correct_levels, cross_fits, sums, self.remote_plan, factors)
            )
        return cross_fits

    def first_pass(self, cross_fits: Any) -> Any:
        """Return the sums of the first pass, or None if each batch has all that it needs to make its own."""
        if self.shuffle.has_whole_strata:
            return None
        return self.finish(self._sum(passes.sum_first_pass, cross_fits))

    def sum_scores(self, cross_fits: Any, headline_time: Any = None) -> Any:
        """Return for each cross-fit the `ScoreSums` of each fold, or their total if they are pooled."""
        first = self.first_pass(cross_fits)
        sums = self._sum(
            passes.sum_second_pass, cross_fits, first, headline_time, self.shuffle.has_whole_clusters
        )
        return self.call(passes.by_cross_fit, sums, cross_fits, self.remote_plan)

    def _sum(self, function: Callable[..., passes.Sums], cross_fits: Any, *more: Any) -> Any:
        sums = [self.call(function, batch, cross_fits, self.remote_plan, *more) for batch in self.batches]
        return tree_reduce(total, sums, self.call)
