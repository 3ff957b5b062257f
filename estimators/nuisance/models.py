"""The nuisance models, declared as data, and how one fit of each is made from training rows."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from ..arrays import Floats, sum_by
from ..data.features import Design, Features, mean_and_spread
from ..data.records import EVENT, Patterns
from ..data.sample import Sample, Training
from ..data.shift import Direction, Shift
from ..data.subjects import Exits, Piece, Subjects
from .interactions import Interactions
from .learners import Learner, Model, Start, Trial
from .losses import Bernoulli, Gaussian, Link, Loss, PairedBernoulli, to_margin
from .trees import Boosted
from .xgboost_internals import Trees

_MODEL_ARRAYS = ("coefficients", "penalties", "effects")


@dataclass(frozen=True)
class Fit:
    """A model, and the tables that turn its prediction into a hazard or a density."""

    model: Model
    tables: dict[str, Floats] = field(default_factory=dict)
    rows: int = 0  # the subjects that it saw

    def to_arrays(self) -> dict[str, np.ndarray]:
        """Plain arrays, so that a checkpoint needs no pickle."""
        model = self.model
        arrays = {"link": np.array(model.link), "rows": np.array(self.rows)}
        arrays |= {name: getattr(model, name) for name in _MODEL_ARRAYS}
        parts = {
            "interactions": model.boosted.interactions,
            "trees": model.boosted.trees,
            "forest": model.forest,
        }
        for part, own in parts.items():
            arrays |= {f"{part}.{name}": array for name, array in vars(own).items()}
        return arrays | self.tables

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> "Fit":
        tables = dict(arrays)
        link, rows = tables.pop("link").item(), tables.pop("rows").item()

        def part(prefix: str) -> dict[str, Any]:
            return {name.removeprefix(prefix): tables.pop(name) for name in arrays if name.startswith(prefix)}

        boosted = Boosted(Interactions(**part("interactions.")), Trees(**part("trees.")))
        own = {name: tables.pop(name) for name in _MODEL_ARRAYS}
        return cls(Model(link, boosted=boosted, forest=Trees(**part("forest.")), **own), tables, rows)


@dataclass(frozen=True)
class Draw:
    """Which of the sample a fit sees. Fits with equal draws and features share their `Material`."""

    rate: float
    # What weights are scaled by, so that a gain in likelihood is on the chi-squared scale.
    evidence: float

    def rates(self, subjects: Subjects) -> Floats:
        return np.full(len(subjects), self.rate)


@dataclass(frozen=True)
class Material:
    """What the fits of all folds and replicates have in common."""

    training: Training
    design: Design


class Residuals(NamedTuple):
    """What a model leaves of some subjects' outcomes, with a row for each row of its design."""

    values: Floats  # the design as trees see it
    gradient: Floats  # expected less observed
    variance: Floats


@dataclass(frozen=True)
class Nuisance:
    features: Features
    learner: Learner
    draws: tuple[Draw, ...]  # one for each *step*: a fit that it takes in each fold
    link: ClassVar[Link] = "logit"

    @property
    def blocks(self) -> int:
        return 1

    @property
    def shifts(self) -> tuple[float, ...]:
        """What is added to the instrument in each copy of the patterns that it trains on."""
        return (0.0,)

    @property
    def has_trunk(self) -> bool:
        """Whether step 0 is a *trunk*: a first fit, from which each later step fits a departure."""
        return len(self.draws) > self.blocks

    def builds_on_trunk(self, step: int) -> bool:
        return self.has_trunk and step > 0

    def undersmooths(self, step: int) -> bool:
        """Whether this step grows more trees than predict best, to leave less bias."""
        return True

    def design(self, patterns: Patterns) -> Design:
        return self.features.design(patterns, self.shifts)

    def material(self, sample: Sample, step: int) -> Material:
        draw = self.draws[step]
        training = sample.draw(draw.rates(sample.piece.subjects), draw.evidence)
        design = self.design(training.patterns)
        # The design has all that is needed of the covariates.
        return Material(replace(training, patterns=replace(training.patterns, covariates=[])), design)

    def loss(self, patterns: Patterns, exits: Exits, step: int = 0) -> Loss:
        raise NotImplementedError

    def training_loss(self, material: Material, exits: Exits, step: int) -> Loss:
        return self.loss(material.training.patterns, exits, step)

    @property
    def has_trials(self) -> bool:
        """Whether held-out subjects decide how many trees it has."""
        is_open = self.learner.is_boosted and "n_estimators" not in self.learner.parameters
        return is_open and bool(self.features.tree_columns)

    def trial(
        self, material: Material, exits: Exits, held_out: Exits, step: int, start: Start
    ) -> Trial | None:
        loss, held_out_loss = (self.training_loss(material, each, step) for each in (exits, held_out))
        return self.learner.trial(material.design, loss, held_out_loss, start)

    def fit(self, material: Material, exits: Exits, step: int, start: Start) -> Fit:
        return Fit(self.learner.fit(material.design, self.training_loss(material, exits, step), start))

    def calibrate(self, fit: Fit, material: Material, held_out: Exits) -> Fit:
        """Set what a fit with trees cannot learn from its own subjects, whose residuals it has shrunk."""
        return fit

    def predict(self, fits: Sequence[Fit], design: Design) -> Floats:
        """Rows x blocks."""
        trunk = fits[0].model.margin(design) if self.has_trunk else 0.0
        return np.column_stack([fit.model.predict(design, trunk) for fit in fits[self.has_trunk :]])

    def residuals(self, fits: Sequence[Fit], piece: Piece) -> Residuals:
        design = self.design(piece.patterns)
        loss = self.loss(piece.patterns, piece.subjects, len(self.draws) - 1)
        margin = to_margin(self.link, self.predict(fits, design)[:, 0])
        return Residuals(design.for_trees(loss.trees_see_terms), *loss.for_trees(margin))


@dataclass(frozen=True)
class Probability(Nuisance):
    """Of instrument 1, of treatment, or of the event's being observed."""

    of: Literal["instrument", "treatment", "observation"]
    # An arm in which everybody takes the same treatment needs no model, and must not sway the other's.
    only_arm: float | None = None

    def loss(self, patterns: Patterns, exits: Exits, step: int = 0) -> Bernoulli:
        trials = sum_by(exits.pattern, exits.weight, len(patterns))
        if self.only_arm is not None:
            trials *= patterns.instrument == self.only_arm
        if self.of == "observation":
            return Bernoulli(
                sum_by(exits.pattern, exits.weight * (exits.status == EVENT), len(patterns)), trials
            )
        return Bernoulli(trials * getattr(patterns, self.of), trials)

    def fit(self, material: Material, exits: Exits, step: int, start: Start) -> Fit:
        loss = self.loss(material.training.patterns, exits)
        crude = (loss.successes.sum() + 0.5) / (loss.trials.sum() + 1)
        return Fit(self.learner.fit(material.design, loss, start), {"crude": np.array([crude])})


@dataclass(frozen=True)
class ShiftOdds(Nuisance):
    """The density ratio of a shifted instrument, as the odds that a row is a shifted one.

    The default learner takes two steps. In the trunk, a few trees on everything give the ratio its shape.
    Splits on the instrument are noisy, above all when the shift is small, so the many trees that remove
    confounding come after it, and see only the covariates.
    """

    shift: Shift
    direction: Direction

    @property
    def shifts(self) -> tuple[float, ...]:
        return (0.0, self.direction * self.shift.size)

    def loss(self, patterns: Patterns, exits: Exits, step: int = 0) -> Bernoulli:
        weight = sum_by(exits.pattern, exits.weight, len(patterns))
        observed = weight * self.shift.reachable(patterns.instrument, self.direction)
        shifted = weight * self.shift.moves(patterns.instrument, self.direction)
        kind = PairedBernoulli if self.undersmooths(step) else Bernoulli
        return kind(np.append(np.zeros_like(weight), shifted), np.append(observed, shifted))

    def undersmooths(self, step: int) -> bool:
        return step == len(self.draws) - 1


@dataclass(frozen=True)
class ConditionalDensity(Nuisance):
    """The instrument's density given covariates: a regression, and a normal or a kernel for its residuals."""

    kernel: bool
    link: ClassVar[Link] = "identity"

    def standardised(self, instrument: Floats) -> Floats:
        return (instrument - self.features.instrument_centre) / self.features.instrument_scale

    def loss(self, patterns: Patterns, exits: Exits, step: int = 0) -> Gaussian:
        return Gaussian(
            self.standardised(patterns.instrument), sum_by(exits.pattern, exits.weight, len(patterns))
        )

    def fit(self, material: Material, exits: Exits, step: int, start: Start) -> Fit:
        loss = self.loss(material.training.patterns, exits)
        return self._with_residuals(self.learner.fit(material.design, loss, start), material.design, loss)

    def calibrate(self, fit: Fit, material: Material, held_out: Exits) -> Fit:
        loss = self.loss(material.training.patterns, held_out)
        return self._with_residuals(fit.model, material.design, loss)

    def _with_residuals(self, model: Model, design: Design, loss: Gaussian) -> Fit:
        residual, weight = loss.response - model.predict(design), loss.weight
        spread = max(mean_and_spread(residual, weight)[1], 1e-6)
        tables: dict[str, Floats] = {"spread": np.array([spread])}
        if self.kernel:
            bandwidth = 1.06 * spread * weight.sum() ** -0.2  # Silverman's rule
            reach = np.abs(residual[weight > 0]).max() + 4 * bandwidth
            heights, edges = np.histogram(residual, 2048, (-reach, reach), weights=weight)
            smooth = gaussian_filter1d(heights, bandwidth / (edges[1] - edges[0]), mode="constant")
            tables |= {"residuals": (edges[1:] + edges[:-1]) / 2, "heights": smooth / smooth.max()}
        return Fit(model, tables)

    def ratio(self, fit: Fit, patterns: Patterns, distance: float) -> Floats:
        """f(z - distance | x) / f(z | x)."""
        residual = self.standardised(patterns.instrument) - fit.model.predict(self.design(patterns))
        origin = residual - distance / self.features.instrument_scale
        if not self.kernel:
            return np.exp(np.minimum((residual**2 - origin**2) / (2 * fit.tables["spread"] ** 2), 30))
        there, here = np.interp([origin, residual], fit.tables["residuals"], fit.tables["heights"], 0, 0)
        return there / np.maximum(here, 1e-12)
