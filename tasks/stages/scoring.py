"""The passes over the cohort that score it. Models travel to the partitions, and only sums come back."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from ivsurv.estimators.arrays import total
from ivsurv.estimators.data.subjects import Piece
from ivsurv.estimators.nuisance.fitting import Fits
from ivsurv.estimators.nuisance.levels import level_sums, refining_passes, with_refined_levels
from ivsurv.estimators.nuisance.plan import Plan
from ivsurv.estimators.score.scores import Scores, first_pass, score

from ..runtime.graph import Call, in_a_tree
from .partitions import Spread

Pieces = Iterable[tuple[int, dict[int, Piece]]]
# By a round's place, and by fold; the fold is None where all are added together.
Sums = dict[tuple[int, int | None], Any]


@dataclass(frozen=True)
class Round:
    """One scoring of the whole cohort: a repeat of the analysis itself, or of a bootstrap replicate."""

    repeat: int
    fits: Sequence[Fits]  # by fold
    replicate: int | None = None


@dataclass(frozen=True)
class Scoring:
    """The same steps make a Dask graph, or run inside one task for a replicate of a small cohort."""

    plan: Plan
    remote_plan: Any
    spread: Spread
    shares: Sequence[Any]
    call: Call
    settle: Callable[[Any], Any]

    def run(self, rounds: Any) -> Any:
        return self.scores(self.refined(rounds))

    def refined(self, rounds: Any) -> Any:
        """The `rounds` with their final fits, in which the effects of sites come from every subject."""
        for _ in range(refining_passes(self.plan)):
            rounds = self.settle(
                self.call(_refined, rounds, self._pass(_level_sums, rounds), self.remote_plan)
            )
        return rounds

    def scores(self, rounds: Any, lead: Any = None) -> Any:
        """For each of the `rounds` the scores of each fold, or their total if the folds are to be pooled."""
        first = None if self.spread.whole_strata else self.settle(self._pass(_first_pass, rounds))
        sums = self._pass(_score, rounds, first, lead, self.spread.whole_clusters)
        return self.call(_by_round, sums, rounds, self.remote_plan)

    def _pass(self, function: Callable[..., Sums], rounds: Any, *more: Any) -> Any:
        sums = [self.call(function, share, rounds, self.remote_plan, *more) for share in self.shares]
        return in_a_tree(total, sums, self.call)


def _turns(
    share: Pieces, rounds: Sequence[Round], plan: Plan
) -> Iterator[tuple[int, Round, dict[int, Piece]]]:
    """Each round with the pieces of its repeat, resampled if it is a replicate."""
    for repeat, pieces in share:
        for place, each in enumerate(rounds):
            if each.repeat != repeat:
                continue
            if each.replicate is None:
                yield place, each, pieces
                continue
            resampled = {}
            for fold, piece in pieces.items():
                copies = piece.subjects.copies(each.replicate, plan.settings)
                if (drawn := copies > 0).any():
                    resampled[fold] = piece.where(drawn, copies[drawn])
            yield place, each, resampled


def _add(sums: Sums, key: tuple[int, int | None], value: Any) -> None:
    sums[key] = total([sums.get(key), value])


def _level_sums(share: Pieces, rounds: Sequence[Round], plan: Plan) -> Sums:
    sums: Sums = {}
    for place, each, pieces in _turns(share, rounds, plan):
        for fold, piece in pieces.items():
            _add(sums, (place, fold), level_sums(piece, each.fits[fold], plan))
    return sums


def _refined(rounds: Sequence[Round], sums: Sums, plan: Plan) -> list[Round]:
    def refine(place: int, fold: int, fits: Fits) -> Fits:
        return with_refined_levels(
            fits, [sums.get((place, other)) for other in range(plan.settings.splits) if other != fold], plan
        )

    return [
        replace(each, fits=[refine(place, fold, fits) for fold, fits in enumerate(each.fits)])
        for place, each in enumerate(rounds)
    ]


def _first_key(place: int, fold: int, plan: Plan) -> tuple[int, int | None]:
    """Weights are normalised within a fold, and a stratum's mean is taken over all the folds."""
    return place, None if plan.settings.stratified else fold


def _first_pass(share: Pieces, rounds: Sequence[Round], plan: Plan) -> Sums:
    sums: Sums = {}
    for place, each, pieces in _turns(share, rounds, plan):
        for fold, piece in pieces.items():
            _add(sums, _first_key(place, fold, plan), first_pass(piece, each.fits[fold], plan))
    return sums


def _score(
    share: Pieces, rounds: Sequence[Round], plan: Plan, first: Sums | None, lead: int | None, whole: bool
) -> Sums:
    """With no `first` pass, each cut holds whole strata and makes its own."""
    sums: Sums = {}
    for place, each, pieces in _turns(share, rounds, plan):
        own = first or {
            (place, None): total(first_pass(piece, each.fits[fold], plan) for fold, piece in pieces.items())
        }
        # A cluster's scores are added up over all the folds that it has subjects in, and only then closed.
        for folds in [list(pieces)] if plan.placement.splits_clusters else [[fold] for fold in pieces]:
            scores = total(
                score(
                    pieces[fold],
                    each.fits[fold],
                    plan,
                    own[_first_key(place, fold, plan)],
                    lead,
                    estimates_only=each.replicate is not None,
                )
                for fold in folds
            )
            if scores is not None:
                key = place, None if plan.settings.pooling == "pooled" else folds[0]
                _add(sums, key, scores.closed(plan) if whole else scores)
    return sums


def _by_round(sums: Sums, rounds: Sequence[Round], plan: Plan) -> list[list[Scores]]:
    """A resample of a few clusters can leave a fold empty."""
    folds = (None, *range(plan.settings.splits))
    return [
        [sums[place, fold].closed(plan) for fold in folds if (place, fold) in sums]
        for place in range(len(rounds))
    ]
