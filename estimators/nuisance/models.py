"""The nuisance models, declared as data, and how one fit of each is made from the training subjects."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Literal

import numpy as np
from scipy.special import xlogy

from ..arrays import Floats, sum_by, with_prefix
from ..data.columns import Scaling
from ..data.features import DesignMatrix, Features
from ..data.records import EVENT, Patterns
from ..data.sample import Sample, TrainingSubjects
from ..data.subjects import Exits, Spells, SubjectData, Subjects
from ..learners.learner import Learner, Model, Pilot, StartingPoint
from ..learners.losses import Bernoulli, Gaussian, Link, Loss, Residuals, apply_link
from ..learners.stratified_losses import BernoulliWithinStrata, GaussianWithinStrata
from ..learners.trees import Boosted, Trees

_MODEL_ARRAYS = ("coefficients", "penalties", "covariate_gain", "effects")
# A prediction of exactly 0 for something that happens would make a log-likelihood infinite.
LEAST_LIKELY = 1e-4


@dataclass(frozen=True)
class Fit:
    """A fitted model, and the tables that turn its prediction into a hazard or a density."""

    model: Model
    tables: dict[str, Floats] = field(default_factory=dict)
    training_rows: int = 0

    def to_arrays(self) -> dict[str, np.ndarray]:
        """Return the fit as plain arrays, so that a checkpoint needs no pickle."""
        model = self.model
        arrays = {"link": np.array(model.link), "training_rows": np.array(self.training_rows)}
        arrays |= {name: np.asarray(getattr(model, name)) for name in _MODEL_ARRAYS}
        tables = {f"tables.{name}": table for name, table in self.tables.items()}
        return arrays | model.boosted.to_arrays() | model.forest.to_arrays("forest.") | tables

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> "Fit":
        boosted, forest = Boosted.from_arrays(arrays), Trees.from_arrays(with_prefix(arrays, "forest."))
        linear: dict[str, Any] = {name: arrays[name][()] for name in _MODEL_ARRAYS}
        model = Model(arrays["link"].item(), boosted=boosted, forest=forest, **linear)
        return cls(model, with_prefix(arrays, "tables."), arrays["training_rows"].item())


@dataclass(frozen=True)
class Subsampling:
    """Which of the training sample a fit sees. Here every subject has the same probability, `rate`."""

    rate: float
    # The weights are scaled by this, so that a gain in log-likelihood is on the chi-squared scale.
    weight_scale: float
    spells: Spells = field(default="whole", kw_only=True)

    def rates(self, subjects: Subjects) -> Floats:
        return np.full(len(subjects), self.rate)


@dataclass(frozen=True)
class TrainingData:
    """What the fits of all the folds and bootstrap replicates have in common."""

    subjects: TrainingSubjects
    matrix: DesignMatrix
    weight_scale: float  # as in `Subsampling`


@dataclass(frozen=True)
class HeldOutFit:
    """Sums over held-out subjects that show how well a model predicts."""

    weight: float
    observed: float
    expected: float
    log_likelihood_gain: float  # over a model with no covariates

    @classmethod
    def of_probabilities(cls, loss: Bernoulli, predicted: Floats, crude: float) -> "HeldOutFit":
        bounded, failures = np.clip(predicted, LEAST_LIKELY, 1 - LEAST_LIKELY), loss.trials - loss.successes
        gain = xlogy(loss.successes, bounded / crude) + xlogy(failures, (1 - bounded) / (1 - crude))
        return cls(loss.trials.sum(), loss.successes.sum(), float(loss.trials @ predicted), gain.sum())


@dataclass(frozen=True)
class Nuisance(ABC):
    """A nuisance model. In each fold it is fitted in one or more *steps*.

    A hazard has a step for each block of time. A model may also begin with an *initial fit*, which the later
    steps take as an offset.
    """

    features: Features
    learner: Learner
    subsamplings: tuple[Subsampling, ...]  # one for each step
    # Whether it learns only from the differences between subjects of one stratum.
    is_within_strata: bool = field(default=False, kw_only=True)
    link: ClassVar[Link] = "logit"

    @property
    def steps(self) -> int:
        return len(self.subsamplings)

    @property
    def blocks(self) -> int:
        return 1

    @property
    def instrument_offsets(self) -> tuple[float, ...]:
        """What is added to the instrument in each copy of the patterns that the model is fitted to."""
        return (0.0,)

    @property
    def has_initial_fit(self) -> bool:
        return self.steps > self.blocks

    def builds_on_initial_fit(self, step: int) -> bool:
        return self.has_initial_fit and step > 0

    @property
    def has_pilots(self) -> bool:
        """Whether pilot trees, tested on held-out subjects, decide whether the model has trees."""
        is_open = self.learner.is_boosted and "n_estimators" not in self.learner.parameters
        return is_open and bool(self.features.tree_columns)

    @property
    def is_of_censoring(self) -> bool:
        return False

    @property
    def sees_follow_up(self) -> bool:
        return True

    @property
    def spells(self) -> Spells:
        return self.subsamplings[0].spells

    @property
    def correction_sees_terms(self) -> bool:
        """A subject has one correction, so it may see only terms that are never set to another value."""
        return self.is_of_censoring and self.spells == "whole"

    def matrix(self, patterns: Patterns) -> DesignMatrix:
        return self.features.matrix(patterns, self.instrument_offsets)

    def training_data(self, sample: Sample, subsampling: Subsampling) -> TrainingData:
        """Draw some subjects, and build their design matrix."""
        sample = sample.in_spells(subsampling.spells) if self.sees_follow_up else sample.without_follow_up()
        subjects = sample.subsample(subsampling.rates(sample.data.subjects), subsampling.weight_scale)
        matrix = self.matrix(subjects.patterns)
        # The matrix has all that is needed of the covariates, so they are not kept twice.
        subjects = replace(subjects, patterns=replace(subjects.patterns, covariates=[]))
        return TrainingData(subjects, matrix, subsampling.weight_scale)

    def in_order(self, subjects: Subjects) -> Subjects:
        """Return the subjects in an order that `loss` can take."""
        return subjects

    @abstractmethod
    def loss(self, patterns: Patterns, exits: Exits, step: int = 0) -> Loss:
        """Return the loss for these subjects, with an entry for each row of the design matrix."""

    def training_loss(self, data: TrainingData, exits: Exits, step: int) -> Loss:
        return self.loss(data.subjects.patterns, exits, step)

    def pilot(
        self, data: TrainingData, training: Exits, held_out: Exits, step: int, start: StartingPoint
    ) -> Pilot | None:
        """Grow pilot trees on the `training` subjects, and test them on those `held_out`."""
        loss, held_out_loss = (self.training_loss(data, exits, step) for exits in (training, held_out))
        return self.learner.pilot(data.matrix, loss, held_out_loss, start)

    def fit(self, data: TrainingData, exits: Exits, step: int, start: StartingPoint) -> Fit:
        return Fit(self.learner.fit(data.matrix, self.training_loss(data, exits, step), start))

    def calibrate(self, fit: Fit, data: TrainingData, held_out: Exits) -> Fit:
        """Set what a fit with trees cannot learn from its own subjects, whose residuals it has shrunk."""
        return fit

    def predict(self, fits: Sequence[Fit], matrix: DesignMatrix) -> Floats:
        """Return rows x blocks, given one fold's fit in each step."""
        offset = fits[0].model.linear_predictor(matrix) if self.has_initial_fit else 0.0
        return np.column_stack([fit.model.predict(matrix, offset) for fit in fits[-self.blocks :]])

    def residuals(
        self, fits: Sequence[Fit], matrix: DesignMatrix, patterns: Patterns, exits: Exits
    ) -> Residuals:
        """Return what one fold's `fits` leave unexplained in some subjects. `matrix` is of their patterns."""
        eta = apply_link(self.link, self.predict(fits, matrix)[:, 0])
        return self.loss(patterns, exits, self.steps - 1).residuals(eta)

    def held_out_fit(self, fits: Sequence[Fit], data: SubjectData) -> HeldOutFit | None:
        """Measure the fit on held-out subjects. It is None if `ModelChecker` measures the fit itself."""
        return None


# Nuisance models with their names. Estimators that need the same model share it by name.
NamedModels = Iterator[tuple[str, Nuisance]]


@dataclass(frozen=True)
class Probability(Nuisance):
    """The propensity score of the instrument or of the treatment, or the probability of seeing the event."""

    of: Literal["instrument", "treatment", "received", "observation"]
    # An arm in which everybody takes the same treatment needs no model, and must not affect the other's.
    only_arm: float | None = None

    @property
    def is_of_censoring(self) -> bool:
        return self.of == "observation"

    @property
    def sees_follow_up(self) -> bool:
        return self.is_of_censoring

    def loss(self, patterns: Patterns, exits: Exits, step: int = 0) -> Bernoulli:
        trials = sum_by(exits.pattern, exits.weight, len(patterns))
        if self.only_arm is not None:
            trials[patterns.instrument != self.only_arm] = 0
        if self.of == "observation":
            observed = np.where(exits.status == EVENT, exits.weight, 0.0)
            return Bernoulli(sum_by(exits.pattern, observed, len(patterns)), trials)
        successes = trials * getattr(patterns, self.of)
        if self.is_within_strata and patterns.stratum is not None:
            return BernoulliWithinStrata(successes, trials, stratum=patterns.stratum)
        return Bernoulli(successes, trials)

    def fit(self, data: TrainingData, exits: Exits, step: int, start: StartingPoint) -> Fit:
        loss = self.loss(data.subjects.patterns, exits)
        crude = (loss.successes.sum() + 0.5) / (loss.trials.sum() + 1)
        return Fit(self.learner.fit(data.matrix, loss, start), {"crude": np.array([crude])})


@dataclass(frozen=True)
class Mean(Nuisance):
    """The mean of a number given the covariates. It is fitted, and predicts, after standardising."""

    of: Literal["instrument", "treatment", "received"]
    standardise: Scaling
    link: ClassVar[Link] = "identity"

    @property
    def sees_follow_up(self) -> bool:
        return False

    def response(self, patterns: Patterns) -> Floats:
        return self.standardise(getattr(patterns, self.of))

    def residual(self, fit: Fit, patterns: Patterns) -> Floats:
        """Return the number less its predicted mean, in standard deviations of the number."""
        return self.response(patterns) - fit.model.predict(self.matrix(patterns))

    def loss(self, patterns: Patterns, exits: Exits, step: int = 0) -> Gaussian:
        response, weight = self.response(patterns), sum_by(exits.pattern, exits.weight, len(patterns))
        if self.is_within_strata and patterns.stratum is not None:
            return GaussianWithinStrata(response, weight, stratum=patterns.stratum)
        return Gaussian(response, weight)

    def held_out_fit(self, fits: Sequence[Fit], data: SubjectData) -> HeldOutFit:
        """The likelihood is a normal's, whose standard deviation is 1 unless the fit has estimated it."""
        sd = fits[0].tables.get("sd", [1.0])[0]
        response, residual = self.response(data.patterns), self.residual(fits[0], data.patterns)
        gain, weight = (response**2 - (residual / sd) ** 2) / 2 - np.log(sd), data.pattern_weights
        return HeldOutFit(weight.sum(), np.nan, np.nan, float(weight @ gain))
