"""Searches the held-out residuals of a final model for what it missed, and corrects the model for that.

The corrections serve only to measure how far a misfit moves the estimate. No reported number uses them.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy.special import expit

from ..arrays import Flags, Floats, divide, total
from ..data.features import DesignMatrix, Features
from ..data.records import Records, concatenate
from ..data.sample import SamplingRates
from .cross_fitting import FoldFits
from .learners import Model
from .losses import apply_link
from .models import Fit, Nuisance, Residuals
from .plan import ModelPlan
from .tree_matrix import TreeMatrix
from .trees import Boosted, Boosting
from .tuning import PilotTest, grow_pilot

# A larger cohort has a smaller standard error, so the search must be able to find a smaller misfit.
_FEWEST_SEARCHED, _SHARE_SEARCHED, _MOST_SEARCHED = 60_000, 0.1, 200_000
# A covariate is named if it has this share of the largest gain.
_NOTABLE_GAIN, _MOST_NAMED = 0.4, 4


@dataclass(frozen=True)
class Correction:
    """Trees to add to a model. The even folds get those that the odd folds gave, and vice versa."""

    for_even_folds: Boosted
    for_odd_folds: Boosted
    covariates: list[int]  # those that the trees rely on most


@dataclass(frozen=True, kw_only=True)
class _CorrectedModel(Model):
    """Its link is that of the nuisance, whatever the learner of the `original`."""

    original: Model
    baseline: float  # what an additive hazard model adds its prediction to

    def predict(self, matrix: DesignMatrix, offset: Floats | float = 0.0) -> Floats:
        predicted, added = self.original.predict(matrix, offset), self.boosted.predict(matrix.for_trees())
        if self.link == "log":
            return (self.baseline + predicted) * np.exp(added) - self.baseline
        eta = apply_link(self.link, predicted) + added
        return expit(eta) if self.link == "logit" else eta


def searched_rates(subjects: int) -> SamplingRates:
    """Return the probability that a subject's residuals are searched. `training_rows` does not limit it."""
    rate = min(np.clip(_SHARE_SEARCHED * subjects, _FEWEST_SEARCHED, _MOST_SEARCHED) / subjects, 1.0)
    return SamplingRates(rate, rate)


def in_order_of_key(parts: Sequence[Records]) -> Records:
    """Join and sort the partitions' samples, so that the trees do not depend on the partitioning."""
    records = concatenate(parts)
    return records[np.argsort(records.key)]


def searched_nuisances(plan: ModelPlan) -> list[str]:
    """Name the models that are checked."""
    return [name for name in plan.sufficient if plan.nuisances[name].features.has_covariates]


def find_correction(
    name: str, records: Records, fits: Sequence[FoldFits], plan: ModelPlan
) -> Correction | None:
    """Return None if trees find nothing. `fits` are those of each fold of the first repeat."""
    nuisance, layout = plan.nuisances[name], plan.layout
    fold = layout.fold_of(records, 0)
    # Without cross-fitting there is one fold, and the halves are drawn at random.
    half = fold % 2 if len(fits) > 1 else records.unit % 2
    parts: list[Residuals] = []
    halves: list[Flags] = []
    for own_fold, own_half in product(range(len(fits)), (0, 1)):
        if (chosen := (fold == own_fold) & (half == own_half)).any():
            parts.append(nuisance.residuals(fits[own_fold][name], layout.discretise(records.where(chosen))))
            halves.append(np.full(len(parts[-1].gradient), own_half == 1))
    residuals, is_odd = Residuals(*map(np.concatenate, zip(*parts, strict=True))), np.concatenate(halves)
    if not (residuals.variance[is_odd].any() and residuals.variance[~is_odd].any()):
        return None
    return _boost_each_half(residuals, is_odd, nuisance.features, plan.settings.seed)


def _boost_each_half(residuals: Residuals, is_odd: Flags, features: Features, seed: int) -> Correction | None:
    tree_matrix = TreeMatrix.of(residuals.values, features.tree_levels)

    def fitted_to(rows: Flags) -> tuple[Boosting, PilotTest]:
        gradient, variance = np.where(rows, [residuals.gradient, residuals.variance], 0.0)
        held_out = residuals.gradient - gradient, residuals.variance - variance
        # The loss is taken as quadratic about the final model.
        return grow_pilot(
            tree_matrix, lambda added: (gradient + variance * added, variance), held_out, {}, seed
        )

    halves = [fitted_to(is_odd), fitted_to(~is_odd)]
    both: PilotTest = total(test for _, test in halves)
    if not both.is_significant:
        return None
    from_odd, from_even = (boosting.so_far().first(both.best_for_prediction) for boosting, _ in halves)
    return Correction(from_odd, from_even, _most_used([from_odd, from_even], features))


def _most_used(trees: Sequence[Boosted], features: Features) -> list[int]:
    gains: dict[int, float] = {}
    columns = features.tree_columns
    for column, gain in zip(
        columns, total(each.gains_by_column(len(columns)) for each in trees), strict=True
    ):
        if column.covariate is not None:
            gains[column.covariate] = gains.get(column.covariate, 0.0) + gain
    ranked = sorted(gains, key=lambda covariate: -gains[covariate])[:_MOST_NAMED]
    return [covariate for covariate in ranked if gains[covariate] >= _NOTABLE_GAIN * gains[ranked[0]]]


def corrected(
    fits: Sequence[FoldFits], corrections: Mapping[str, Correction], plan: ModelPlan
) -> list[FoldFits]:
    """Return the fits of each fold, with the corrections added."""
    by_fold = [dict(own) for own in fits]
    for name, correction in corrections.items():
        for fold, own in enumerate(by_fold):
            trees = correction.for_odd_folds if fold % 2 else correction.for_even_folds
            own[name] = _with_trees(plan.nuisances[name], own[name], trees)
    return list(by_fold)


def _with_trees(nuisance: Nuisance, fits: Sequence[Fit], trees: Boosted) -> list[Fit]:
    def correct(fit: Fit) -> Fit:
        baseline = float(divide(np.sum(fit.tables.get("base", 0)), np.sum(fit.tables.get("slope", 0))))
        model = _CorrectedModel(
            nuisance.link, np.zeros(0), boosted=trees, original=fit.model, baseline=baseline
        )
        return replace(fit, model=model)

    # An initial fit is only the offset of the later steps.
    return [*fits[: -nuisance.blocks], *map(correct, fits[-nuisance.blocks :])]
