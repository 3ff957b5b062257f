"""What is to be estimated: the estimators, declared as data, and the choices that a user has made."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

if TYPE_CHECKING:
    from ivsurv.estimators.learners import Learner

# Montiel Olea and Pflueger's limit for a robust F statistic. The older 10 assumes constant variance.
WEAK_F = 23


@dataclass(frozen=True)
class Estimator:
    """Which parts of the one score an estimator uses."""

    name: str
    censoring: Literal["ignorable", "nonignorable"]
    instrumented: bool = True  # otherwise the treatment stands in for the instrument
    weighted: bool = True
    regressed: bool = True

    @property
    def has_influence_function(self) -> bool:
        """Only the whole score is insensitive to the nuisance fits, and so gives a standard error."""
        return self.weighted and self.regressed

    def nuisance(self, name: str) -> str:
        """Without an instrument the models condition on less, so they are other models."""
        return name if self.instrumented else f"as_treated_{name}"


ESTIMATORS = {
    estimator.name: estimator
    for estimator in (
        Estimator("if-hazard", "ignorable"),
        Estimator("if", "nonignorable"),
        Estimator("naive-hazard", "ignorable", instrumented=False),
        Estimator("ipw", "nonignorable", regressed=False),
        Estimator("plugin", "nonignorable", weighted=False),
    )
}

Role = Literal["instrument", "treatment", "outcome", "censoring"]


@dataclass(frozen=True)
class Variable:
    name: str
    levels: tuple[str, ...] = ()  # none for a number

    @property
    def labels(self) -> list[str]:
        return [f"{self.name}={level}" for level in self.levels] or [self.name]


@dataclass(frozen=True)
class Settings:
    """Fields that share a name with an option mean what it means."""

    estimators: tuple[Estimator, ...]
    variables: tuple[Variable, ...]
    learners: Mapping[Role, "Learner"]
    adjusts_for: Mapping[Role, tuple[int, ...]]  # places in `variables`
    subgroup_variable: int | None
    competing: bool
    clustered: bool
    times: tuple[float, ...] | None
    shift: float | None
    instrument_range: tuple[float, float] | None
    density: str
    instrument_probability: float | None
    time_blocks: int | Literal["each"] | None
    folds: int
    repeats: int
    pooling: str
    min_probability: float | None
    confidence: float
    seed: int

    @property
    def groups(self) -> list[str]:
        return (
            ["all"]
            if self.subgroup_variable is None
            else ["all", *self.variables[self.subgroup_variable].labels]
        )

    @property
    def headline(self) -> str:
        return "incidence_difference" if self.competing else "survival_difference"
