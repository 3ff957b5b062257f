"""The learners: each takes a design and a loss, and returns a model."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..arrays import Floats, divide
from ..data.features import Design
from . import linear
from .losses import Link, Loss, RiskSet, inverse_link
from .newton import minimise, null_coefficients
from .trees import Boosted, Boosting, grow_forest, matrix_of
from .tuning import Evidence, try_trees
from .xgboost_internals import Trees

# Keeps a maximum-likelihood fit finite when a level has no events or two columns are the same.
_TOKEN_PENALTY = 1e-4
# On the chi-squared scale, where sampling error is 1 for each coefficient.
_CLOSE_ENOUGH = 0.1


@dataclass(frozen=True)
class Model:
    """Predicts a probability, a relative rate or a mean: the inverse link of a linear part plus trees."""

    link: Link
    coefficients: Floats
    penalties: Floats = field(default_factory=lambda: np.zeros(0))
    boosted: Boosted = field(default_factory=Boosted)
    forest: Trees = field(default_factory=Trees)
    # Of the factors' levels, for a forest or a classifier, which take only numbers.
    effects: Floats = field(default_factory=lambda: np.zeros(0))

    @property
    def trees(self) -> int:
        return len(self.boosted.trees) + len(self.forest)

    def margin(self, design: Design) -> Floats:
        margin = design.margin(self.coefficients)
        if self.boosted.trees:
            margin += self.boosted.predict(design.for_trees())
        if self.forest:
            margin += self.forest.predict(design.with_effects(self.effects))
        return margin

    def predict(self, design: Design, trunk: Floats | float = 0.0) -> Floats:
        return inverse_link(self.link, self.margin(design) + trunk)


@dataclass(frozen=True)
class ClassifierModel(Model):
    classifier: Any = None

    def predict(self, design: Design, trunk: Floats | float = 0.0) -> Floats:
        values = design.with_effects(self.effects)[:, 1:]
        probability = np.asarray(self.classifier.predict_proba(values)[:, 1], float)
        return probability if self.link == "logit" else -np.log1p(-np.minimum(probability, 0.999))


@dataclass(frozen=True)
class Start:
    """What a fit starts from."""

    matter: Collection[int] = ()  # the covariates that any model of this fold found to matter
    trunk: Floats | None = None  # for a block of time, the margin of the fit over all of them
    earlier: Model | None = None  # for a bootstrap refit, the model whose tuning it keeps
    regression: Model | None = None  # the default learner's linear stage, if a trial has fitted it
    trees: int = 0  # how many trees the default learner adds to that

    @property
    def offset(self) -> Floats | float:
        return 0.0 if self.trunk is None else self.trunk


@dataclass(frozen=True)
class Trial:
    """The default learner's linear stage in one fold, and the held-out evidence that trees improve on it."""

    regression: Model
    evidence: Evidence


@dataclass(frozen=True)
class Learner:
    choice: Any  # a name in LEARNERS, or a scikit-learn classifier
    parameters: Mapping[str, Any] = field(default_factory=dict)
    seed: int = 0

    @property
    def is_parametric(self) -> bool:
        return self.choice in ("parametric", "additive")

    @property
    def is_boosted(self) -> bool:
        return self.choice == "xgboost"

    def trial(self, design: Design, loss: Loss, held_out: Loss, start: Start) -> Trial | None:
        if not (loss.informs() and held_out.informs()):
            return None
        regression = _fit_regression(design, loss, start)
        margin = regression.margin(design) + start.offset
        boosting = _boosting(self, design, loss, margin, start)
        return Trial(regression, try_trees(boosting, *held_out.for_trees(margin)))

    def fit(self, design: Design, loss: Loss, start: Start) -> Model:
        if not loss.informs():
            return Model(loss.link, null_coefficients(design, loss))
        if isinstance(self.choice, str):
            return LEARNERS[self.choice](self, design, loss, start)
        return _fit_classifier(self, design, loss)


def _fit_regression(design: Design, loss: Loss, start: Start) -> Model:
    if start.earlier and len(penalties := start.earlier.penalties):
        first_guess = start.earlier.coefficients
        coefficients = minimise(design, loss, penalties, _CLOSE_ENOUGH, first_guess, start.offset)
    else:
        coefficients, penalties = linear.tuned_fit(design, loss, _CLOSE_ENOUGH, start.matter, start.trunk)
    return Model(loss.link, coefficients, penalties)


def _boosting(learner: Learner, design: Design, loss: Loss, margin: Floats, start: Start) -> Boosting:
    return Boosting(
        matrix_of(design, loss.trees_see_terms, learner.parameters),
        lambda added: loss.for_trees(margin + added),
        learner.parameters,
        learner.seed,
        start.earlier.boosted if start.earlier else None,
    )


def _fit_boosted(learner: Learner, design: Design, loss: Loss, start: Start) -> Model:
    regression = start.regression or _fit_regression(design, loss, start)
    rounds = start.earlier.trees if start.earlier else learner.parameters.get("n_estimators", start.trees)
    if not (rounds and design.features.tree_columns):
        return regression
    boosting = _boosting(learner, design, loss, regression.margin(design) + start.offset, start)
    return replace(regression, boosted=boosting.grow(rounds))


def _fit_parametric(learner: Learner, design: Design, loss: Loss, start: Start) -> Model:
    penalties = np.full(design.size, _TOKEN_PENALTY)
    penalties[design.width : design.first_level] = np.inf
    return Model(
        loss.link,
        minimise(design, loss, penalties, 1e-7, start.earlier.coefficients if start.earlier else None),
    )


def _level_effects(design: Design, loss: Loss) -> Floats:
    """For the learners that take only numbers."""
    return (
        linear.tuned_fit(design, loss, _CLOSE_ENOUGH)[0][design.first_level :]
        if design.codes
        else np.zeros(0)
    )


def _fit_additive(learner: Learner, design: Design, loss: Loss, start: Start) -> Model:
    if not isinstance(loss, RiskSet):
        return _fit_parametric(learner, design, loss, start)
    effects = _level_effects(design, loss)
    slopes = linear.additive_coefficients(design.with_effects(effects), loss)
    coefficients = np.concatenate(
        [slopes[: design.width], np.zeros(design.first_level - design.width), effects]
    )
    for levels, slope in zip(design.levels, slopes[design.width :], strict=True):
        coefficients[levels] *= slope
    return Model("identity", coefficients)


def _fit_forest(learner: Learner, design: Design, loss: Loss, start: Start) -> Model:
    effects = _level_effects(design, loss)
    mean, forest = grow_forest(design.with_effects(effects), loss, learner.parameters, learner.seed)
    return Model("identity", np.append(mean, np.zeros(design.size - 1)), forest=forest, effects=effects)


def _fit_classifier(learner: Learner, design: Design, loss: Loss) -> Model:
    from sklearn.base import clone

    successes, trials = loss.totals()
    if isinstance(loss, RiskSet):
        # The label is an event in the block. Those censored in it count for the part that they were seen for.
        censored_or_staying = replace(loss, weight=loss.weight - loss.event_weight)
        baseline = loss.baseline()
        trials = successes + divide(censored_or_staying.exposure(baseline), baseline.sum())

    # A row for each subject, not weights: not every classifier takes them, and leaf sizes count rows.
    generator = np.random.default_rng(learner.seed)
    expected = np.concatenate([trials - successes, successes])
    copies = np.floor(np.maximum(expected, 0) + generator.random(len(expected))).astype(int)
    label, row = np.divmod(generator.permutation(np.repeat(np.arange(len(copies)), copies)), len(trials))
    effects = _level_effects(design, loss)
    values = design.with_effects(effects)[:, 1:]
    if not values.shape[1] or len(np.unique(label)) < 2:
        return Model(loss.link, null_coefficients(design, loss))

    classifier = clone(learner.choice)
    unseeded = [
        name
        for name, value in classifier.get_params().items()
        if name.endswith("random_state") and value is None
    ]
    classifier.set_params(**dict.fromkeys(unseeded, learner.seed))
    return ClassifierModel(
        loss.link, np.zeros(0), effects=effects, classifier=classifier.fit(values[row], label)
    )


LEARNERS: dict[str, Callable[[Learner, Design, Loss, Start], Model]] = {
    "xgboost": _fit_boosted,
    "parametric": _fit_parametric,
    "additive": _fit_additive,
    "forest": _fit_forest,
}
