"""Grows the trees of a correction in rounds, each of which doubles their number, until nothing moves.

Held-out prediction cannot say when to stop, since these trees make it worse. A round is judged by the signal
that it adds: its covariance, in held-out subjects, with what the regression alone leaves unexplained. If the
other model of the score had missed the same signal, the estimate would move by that much.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, total
from ..data.features import Features
from ..data.sample import FoldSplit, Sample
from ..learners.interactions import Interaction, Interactions
from ..learners.network import Network, NetworkFitter
from ..learners.score_test import ScoreTest
from ..learners.tree_matrix import TreeMatrix, tree_matrix_of
from ..learners.trees import Boosted, Boosting
from .corrections import Correction
from .hazards import CaseCohort, Hazard
from .model_plan import ModelPlan
from .models import Fit, Nuisance, Residuals, Subsampling, TrainingData

TREES_IN_ROUND = (8, 8, 16, 32, 64, 128)
# The corrections see at least so many subjects, however few `training_rows` allows the fits.
FEWEST_SUBJECTS = 60_000
# A round is worth growing if it may move the estimate by this many standard errors, times the root of its
# number of trees. The noise that it adds grows in that way.
_WORTHWHILE_MOVE = 0.07
# The leaves are hardly shrunk. Deep trees reach the same fit as shallow ones in far fewer rounds.
_PARAMETERS = {"max_depth": 8, "min_child_weight": 20, "max_bin": 64, "reg_alpha": 0, "max_delta_step": 0}
# A covariate is named if it has this share of the largest gain.
_NOTABLE_GAIN, _MOST_NAMED = 0.4, 4


class FoldResiduals(NamedTuple):
    training: Residuals  # of the whole model
    held_out: Residuals  # of its regression alone
    interactions: list[Interaction]  # that the model has

    def after(self, added: Floats) -> "FoldResiduals":
        gradient = self.training.gradient + self.training.curvature * added
        return FoldResiduals(self.training._replace(gradient=gradient), self.held_out, self.interactions)


@dataclass(frozen=True)
class Signal:
    """What one round adds in held-out subjects. It adds across folds."""

    test: ScoreTest
    in_cohort: float  # the score of the network and the trees alone, had all the cohort been seen


def is_moving(signals: Sequence[Signal], plan: ModelPlan) -> bool:
    """Say whether another round is called for. One round's signal is noisy, so all so far are averaged."""
    settings = plan.settings
    move = (
        np.mean([each.in_cohort for each in signals])
        / settings.repeats_used
        / math.sqrt(settings.grouping.subjects)
    )
    return bool(move > _WORTHWHILE_MOVE * math.sqrt(sum(TREES_IN_ROUND[: len(signals)])))


@dataclass(frozen=True)
class Round:
    boosted: Boosted
    signal: Signal

    def to_arrays(self) -> dict[str, np.ndarray]:
        test = self.signal.test
        return self.boosted.to_arrays() | {
            "signal": np.array([test.score, test.variance, self.signal.in_cohort])
        }

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> "Round":
        score, variance, in_cohort = arrays["signal"]
        return cls(Boosted.from_arrays(arrays), Signal(ScoreTest(score, variance), in_cohort))


def _subsampling(nuisance: Nuisance, sample: Sample) -> Subsampling:
    """Take as much of the sample as there is. It may hold events at a higher rate than other subjects."""
    rates = sample.rates
    if isinstance(nuisance, Hazard) and not nuisance.is_of_censoring:
        return CaseCohort(
            rates.censored, rates.events, rates.events, nuisance.cause, range(len(nuisance.grid))
        )
    return Subsampling(rates.censored, rates.censored, spells=nuisance.spells)


def correction_data(plan: ModelPlan, name: str, sample: Sample) -> TrainingData:
    nuisance = plan.nuisances[name]
    return nuisance.training_data(sample, _subsampling(nuisance, sample))


def fold_residuals(
    plan: ModelPlan, name: str, data: TrainingData, split: FoldSplit, fits: Sequence[Fit]
) -> FoldResiduals:
    nuisance, patterns = plan.nuisances[name], data.subjects.patterns
    regressions = [replace(fit, model=replace(fit.model, boosted=Boosted())) for fit in fits]
    held_out = split.held_out if plan.settings.folds_used > 1 else split.training
    return FoldResiduals(
        nuisance.residuals(fits, data.matrix, patterns, split.training),
        nuisance.residuals(regressions, data.matrix, patterns, held_out),
        [each for fit in fits for each in fit.model.boosted.interactions],
    )


def grow_round(
    plan: ModelPlan, name: str, data: TrainingData, residuals: FoldResiduals, number: int
) -> tuple[Round, FoldResiduals]:
    """Fit the `residuals` by least squares, and return also what is left of them."""
    nuisance, (gradient, variance) = plan.nuisances[name], residuals.training.for_trees()
    tree_matrix = tree_matrix_of(data.matrix, nuisance.correction_sees_terms)

    def derivatives(added: Floats) -> tuple[Floats, Floats]:
        return gradient + variance * added, variance

    interactions, network = Interactions(), Network()
    # The bias is a product of two errors, so it is enough to make that of the weights smaller. Two unshrunk
    # models would also share the noise of each cell.
    if number == 0 and name in plan.weights:
        interactions, network = _before_the_trees(nuisance, tree_matrix, residuals, plan.settings.seed)
    smooth = network.predict(tree_matrix.values)
    boosting = Boosting(
        tree_matrix, lambda added: derivatives(smooth + added), interactions, _PARAMETERS, plan.settings.seed
    )
    # With no folds, trees would be scored on the subjects whose noise they had fitted.
    for _ in range(TREES_IN_ROUND[number] if plan.settings.folds_used > 1 else 0):
        boosting.add_tree()
    added = smooth + boosting.from_interactions + boosting.from_trees
    of_all, of_trees = (
        ScoreTest.of(each, *residuals.held_out.for_trees()) for each in (added, smooth + boosting.from_trees)
    )
    signal = Signal(of_all, float(of_trees.score) / data.weight_scale)
    return Round(replace(boosting.so_far(), network=network), signal), residuals.after(added)


def _before_the_trees(
    nuisance: Nuisance, tree_matrix: TreeMatrix, residuals: FoldResiduals, seed: int
) -> tuple[Interactions, Network]:
    """Fit the model's interactions again without shrinkage, or let a network take their place."""
    candidates, (gradient, variance) = tree_matrix.candidates, residuals.training.for_trees()

    def interactions_after(smooth: Floats | float) -> Interactions:
        def derivatives(added: Floats) -> tuple[Floats, Floats]:
            return gradient + variance * (smooth + added), variance

        found = residuals.interactions
        return candidates.unshrunk(found, derivatives) if found else candidates.select(derivatives)

    alone = interactions_after(0.0)
    if nuisance.sees_follow_up or not nuisance.has_pilots:
        return alone, Network()
    columns = nuisance.features.tree_columns
    numbers = [index for index, each in enumerate(columns) if each.covariate is not None and not each.levels]
    fitter = NetworkFitter(tree_matrix.values, np.array(numbers), seed)
    if not fitter.finds_a_pattern(gradient + variance * alone.at(candidates.ranks), variance):
        return alone, Network()

    # Interactions follow a smooth function only roughly, and a network cannot undo their steps. So it is
    # fitted as if those among numbers were absent, and their new slopes cancel what it has made needless.
    replaced = [each for each in residuals.interactions if each.is_of_curves_in(numbers)]
    from_replaced = Interactions.of(candidates.ranks, replaced).at(candidates.ranks)
    network = fitter.fit(gradient - variance * from_replaced, variance)
    return interactions_after(network.predict(tree_matrix.values)), network


def replay_round(
    plan: ModelPlan, name: str, data: TrainingData, residuals: FoldResiduals, saved: Round
) -> tuple[Round, FoldResiduals]:
    """Return what `grow_round` did, given the round from its checkpoint."""
    values = data.matrix.for_trees(plan.nuisances[name].correction_sees_terms)
    return saved, residuals.after(saved.boosted.predict(values))


def correction_of(rounds: Sequence[Round], used_rounds: int) -> Correction:
    return Correction(tuple(each.boosted for each in rounds), used_rounds)


def most_used_covariates(rounds: Sequence[Boosted], features: Features) -> list[int]:
    """Return the covariates that some rounds rely on most."""
    gains: dict[int, float] = {}
    columns = features.tree_columns
    for column, gain in zip(
        columns, total(each.gains_by_column(len(columns)) for each in rounds), strict=True
    ):
        if column.covariate is not None:
            gains[column.covariate] = gains.get(column.covariate, 0.0) + gain
    ranked = sorted(gains, key=lambda covariate: -gains[covariate])[:_MOST_NAMED]
    return [covariate for covariate in ranked if gains[covariate] >= _NOTABLE_GAIN * gains[ranked[0]]]
