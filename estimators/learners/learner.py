"""The learners. Each takes a design matrix and a loss, and returns a model."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..arrays import Floats, divide
from ..data.features import DesignMatrix
from . import linear
from .interactions import Interactions, ResidualsAfter
from .losses import Link, Loss, RiskSet, inverse_link
from .newton import minimise, null_coefficients
from .score_test import ScoreTest
from .tree_matrix import TreeMatrix, tree_matrix_of, with_column
from .trees import Boosted, Boosting, Trees, grow_forest
from .tuning import grow_pilot

# Keeps a maximum-likelihood fit finite when a level has no events or two columns are the same.
_TOKEN_PENALTY = 1e-4
# This tolerance is on the chi-squared scale, where sampling error is 1 for each coefficient.
_CLOSE_ENOUGH = 0.1
# Covariates that have no effect seldom gain this much deviance in any fit.
_GAIN_BY_CHANCE = 20


@dataclass(frozen=True)
class Model:
    """Predicts a probability, a relative rate or a mean: the inverse link of a linear part plus trees."""

    link: Link
    coefficients: Floats
    penalties: Floats = field(default_factory=lambda: np.zeros(0))
    covariate_gain: float = np.inf  # as in `TunedFit`. Only the default learner measures it.
    boosted: Boosted = field(default_factory=Boosted)
    forest: Trees = field(default_factory=Trees)
    # A forest or a classifier takes only numbers, so it sees each level of a factor as that level's effect.
    effects: Floats = field(default_factory=lambda: np.zeros(0))

    @property
    def trees(self) -> int:
        return len(self.boosted.trees) + len(self.forest)

    @property
    def depends_on_covariates(self) -> bool:
        return bool(self.trees or self.covariate_gain > _GAIN_BY_CHANCE)

    def linear_predictor(self, matrix: DesignMatrix) -> Floats:
        """Return the prediction for each row on the scale of the link. The code calls it `eta`."""
        eta = matrix.linear_predictor(self.coefficients)
        if self.boosted.trees:
            eta += self.boosted.predict(
                with_column(matrix.for_trees(), matrix.single_index(self.coefficients))
            )
        if self.forest:
            eta += self.forest.predict(matrix.with_effects(self.effects))
        return eta

    def predict(self, matrix: DesignMatrix, offset: Floats | float = 0.0) -> Floats:
        """Return the prediction for each row. The `offset` is added to the linear predictor."""
        return inverse_link(self.link, self.linear_predictor(matrix) + offset)


@dataclass(frozen=True)
class ClassifierModel(Model):
    """Predicts with the user's own scikit-learn classifier."""

    classifier: Any = None

    def predict(self, matrix: DesignMatrix, offset: Floats | float = 0.0) -> Floats:
        values = matrix.with_effects(self.effects)[:, 1:]
        probability = np.asarray(self.classifier.predict_proba(values)[:, 1], float)
        return probability if self.link == "logit" else -np.log1p(-np.minimum(probability, 0.999))


@dataclass(frozen=True)
class StartingPoint:
    """What a fit starts from."""

    selected: Collection[int] = ()  # the covariates that any model of this fold selected
    initial: Floats | None = None  # the linear predictor of the initial fit, if this step builds on one
    original: Model | None = None  # for a bootstrap refit, the model whose tuning it keeps
    pilot: "Pilot | None" = None  # if this very fold had one, so that its work need not be done again
    trees: int = 0  # how many trees the default learner grows

    @property
    def offset(self) -> Floats | float:
        return 0.0 if self.initial is None else self.initial


@dataclass(frozen=True)
class Pilot:
    """The default learner's regression and interactions in one fold, and the test of what is needed."""

    regression: Model
    interactions: Interactions
    test: ScoreTest


@dataclass(frozen=True)
class Learner:
    """A way to fit a model, with the user's XGBoost `parameters`."""

    choice: Any  # a name in LEARNERS, or a scikit-learn classifier
    parameters: Mapping[str, Any] = field(default_factory=dict)
    seed: int = 0

    @property
    def is_parametric(self) -> bool:
        return self.choice in ("parametric", "additive")

    @property
    def is_boosted(self) -> bool:
        return self.choice == "xgboost"

    def pilot(self, matrix: DesignMatrix, loss: Loss, held_out: Loss, start: StartingPoint) -> Pilot | None:
        """Fit the regression, interactions and pilot trees to `loss`, and test them on `held_out`."""
        if not (loss.is_informative() and held_out.is_informative()):
            return None
        regression = _fit_regression(matrix, loss, start)
        eta = regression.linear_predictor(matrix) + start.offset
        tree_matrix = _tree_matrix(matrix, loss, regression, index_for_trees=False)
        interactions, test = grow_pilot(
            tree_matrix, _derivatives(loss, eta), held_out.for_trees(eta), self.parameters, self.seed
        )
        return Pilot(regression, interactions, test)

    def fit(self, matrix: DesignMatrix, loss: Loss, start: StartingPoint) -> Model:
        """Minimise the loss. With no information in it, the model has only a constant."""
        if not loss.is_informative():
            return Model(loss.link, null_coefficients(matrix, loss), covariate_gain=0.0)
        if isinstance(self.choice, str):
            return LEARNERS[self.choice](self, matrix, loss, start)
        return _fit_classifier(self, matrix, loss)


def _fit_regression(matrix: DesignMatrix, loss: Loss, start: StartingPoint) -> Model:
    if start.original and len(penalties := start.original.penalties):
        first_guess = start.original.coefficients
        coefficients = minimise(matrix, loss, penalties, _CLOSE_ENOUGH, first_guess, start.offset)
        return Model(loss.link, coefficients, penalties)
    return Model(loss.link, *linear.tuned_fit(matrix, loss, _CLOSE_ENOUGH, start.selected, start.initial))


def _tree_matrix(matrix: DesignMatrix, loss: Loss, regression: Model, index_for_trees: bool) -> TreeMatrix:
    shared = tree_matrix_of(matrix, loss.trees_see_terms)
    return shared.with_single_index(matrix.single_index(regression.coefficients), index_for_trees)


def _derivatives(loss: Loss, eta: Floats) -> ResidualsAfter:
    return lambda added: loss.for_trees(eta + added)


def _fit_boosted(learner: Learner, matrix: DesignMatrix, loss: Loss, start: StartingPoint) -> Model:
    regression = start.pilot.regression if start.pilot else _fit_regression(matrix, loss, start)
    rounds = start.original.trees if start.original else learner.parameters.get("n_estimators", start.trees)
    if not (rounds and matrix.features.tree_columns):
        return regression
    tree_matrix = _tree_matrix(matrix, loss, regression, index_for_trees=True)
    derivatives = _derivatives(loss, regression.linear_predictor(matrix) + start.offset)
    if start.original:
        interactions = tree_matrix.candidates.refit(start.original.boosted.interactions, derivatives)
    else:
        interactions = start.pilot.interactions if start.pilot else tree_matrix.candidates.select(derivatives)
    boosting = Boosting(tree_matrix, derivatives, interactions, learner.parameters, learner.seed)
    for _ in range(rounds):
        boosting.add_tree()
    return replace(regression, boosted=boosting.so_far())


def _fit_parametric(learner: Learner, matrix: DesignMatrix, loss: Loss, start: StartingPoint) -> Model:
    penalties = np.full(matrix.size, _TOKEN_PENALTY)
    penalties[matrix.width : matrix.first_level] = np.inf
    first_guess = start.original.coefficients if start.original else None
    return Model(loss.link, minimise(matrix, loss, penalties, 1e-7, first_guess))


def _level_effects(matrix: DesignMatrix, loss: Loss) -> Floats:
    """Return the effect of each level of each factor, for the learners that take only numbers."""
    if not matrix.codes:
        return np.zeros(0)
    return linear.tuned_fit(matrix, loss, _CLOSE_ENOUGH).coefficients[matrix.first_level :]


def _fit_additive(learner: Learner, matrix: DesignMatrix, loss: Loss, start: StartingPoint) -> Model:
    if not isinstance(loss, RiskSet):
        return _fit_parametric(learner, matrix, loss, start)
    effects = _level_effects(matrix, loss)
    slopes = linear.additive_coefficients(matrix.with_effects(effects), loss)
    coefficients = np.concatenate(
        [slopes[: matrix.width], np.zeros(matrix.first_level - matrix.width), effects]
    )
    for levels, slope in zip(matrix.levels, slopes[matrix.width :], strict=True):
        coefficients[levels] *= slope
    return Model("identity", coefficients)


def _fit_forest(learner: Learner, matrix: DesignMatrix, loss: Loss, start: StartingPoint) -> Model:
    effects = _level_effects(matrix, loss)
    mean, forest = grow_forest(matrix.with_effects(effects), loss, learner.parameters, learner.seed)
    return Model("identity", np.append(mean, np.zeros(matrix.size - 1)), forest=forest, effects=effects)


def _fit_classifier(learner: Learner, matrix: DesignMatrix, loss: Loss) -> Model:
    from sklearn.base import clone

    successes, trials = loss.totals()
    if isinstance(loss, RiskSet):
        # The label is an event in the block. Those censored in it count for the part that they were seen for.
        censored_or_staying = replace(loss, weight=loss.weight - loss.event_weight)
        baseline = loss.baseline()
        trials = successes + divide(censored_or_staying.exposure(baseline), baseline.sum())

    # Each subject gets a row, since not every classifier takes weights, and leaf sizes count rows.
    generator = np.random.default_rng(learner.seed)
    expected = np.concatenate([trials - successes, successes])
    copies = np.floor(np.maximum(expected, 0) + generator.random(len(expected))).astype(int)
    label, row = np.divmod(generator.permutation(np.repeat(np.arange(len(copies)), copies)), len(trials))
    effects = _level_effects(matrix, loss)
    values = matrix.with_effects(effects)[:, 1:]
    if not values.shape[1] or len(np.unique(label)) < 2:
        return Model(loss.link, null_coefficients(matrix, loss))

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


LEARNERS: dict[str, Callable[[Learner, DesignMatrix, Loss, StartingPoint], Model]] = {
    "xgboost": _fit_boosted,
    "parametric": _fit_parametric,
    "additive": _fit_additive,
    "forest": _fit_forest,
}
