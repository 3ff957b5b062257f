"""What is to be estimated: the estimators, declared as data, and the choices that a user has made."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Literal

from .options.method import MethodOptions, Role
from .quantities import HEADLINES, Headline

# Montiel Olea and Pflueger's limit for a robust F statistic. The older 10 assumes constant variance.
WEAK_F = 23
MOST_LEVELS_DESCRIBED = 1_000
# What stands in for a hazard's learner when there is nothing to adjust for.
LIFE_TABLE = "life table"
_UNITS_IN_A_LARGE_STRATUM = 20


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


def main_estimator(names: Iterable[str]) -> Estimator:
    """The first that gives a complier effect with an interval of its own, or the nearest to that."""
    estimators = (ESTIMATORS[name] for name in names)
    return min(estimators, key=lambda each: (not each.instrumented, not each.has_influence_function))


@dataclass(frozen=True)
class Variable:
    name: str
    levels: tuple[str, ...] = ()  # none for a number

    @property
    def labels(self) -> list[str]:
        return [f"{self.name}={level}" for level in self.levels[:MOST_LEVELS_DESCRIBED]] or [self.name]


@dataclass(frozen=True)
class Grouping:
    """How many subjects there are, and where the options name them, clusters and strata."""

    subjects: int
    clusters: int | None = None
    strata: int | None = None
    clusters_by_stratum: int | None = None  # the distinct pairs of the two

    @property
    def units(self) -> int:
        return self.clusters or self.subjects

    @property
    def units_within_strata(self) -> bool:
        return (
            bool(self.strata)
            and self.clusters in (None, self.clusters_by_stratum)
            and self.strata != self.units
        )

    @property
    def strata_within_clusters(self) -> bool:
        return self.clusters_by_stratum is not None and self.clusters_by_stratum == self.strata

    @property
    def resamples_strata(self) -> bool:
        """Resampling the few units of a small stratum would overstate the variance."""
        return self.units_within_strata and self.units < _UNITS_IN_A_LARGE_STRATUM * (self.strata or 0)

    def freedom(self, clusters: float) -> float:
        """The degrees of freedom of so many of the clusters. A stratum's mean takes one."""
        taken = (self.strata or 0) * clusters / self.units if self.units_within_strata else 1
        return max(clusters - max(taken, 1), 1)


class Settings(MethodOptions):
    """The method's options, and what the cohort adds to them."""

    variables: tuple[Variable, ...]
    adjusts_for: Mapping[Role, tuple[int, ...]]  # places in `variables`
    by: int | None
    modifying: tuple[int, ...]
    competing: bool
    grouping: Grouping
    in_strata: tuple[int, ...]  # the variables that are also among `strata`

    @property
    def clustered(self) -> bool:
        return self.grouping.clusters is not None

    @property
    def stratified(self) -> bool:
        return self.grouping.strata is not None

    @property
    def probability_column(self) -> int | None:
        """Where a known probability of assignment that varies stands among the covariates."""
        return len(self.variables) if isinstance(self.instrument_probability, str) else None

    @property
    def saturated(self) -> bool:
        """With nothing to adjust for, every model is a table of counts, and needs no cross-fitting."""
        return not (self.variables or self.shift or self.stratified) and self.probability_column is None

    @property
    def splits(self) -> int:
        return 1 if self.saturated else self.folds

    @property
    def rounds(self) -> int:
        return 1 if self.saturated else self.repeats

    @property
    def chosen(self) -> list[Estimator]:
        return [ESTIMATORS[name] for name in self.estimators]

    @property
    def main(self) -> Estimator:
        return main_estimator(self.estimators)

    @property
    def subgroup_variables(self) -> list[int]:
        """The categories within whose levels effects are estimated."""
        places = dict.fromkeys((self.by, *self.modifying))
        return [at for at in places if at is not None and self.variables[at].levels]

    @property
    def groups(self) -> list[str]:
        return ["all", *(label for at in self.subgroup_variables for label in self.variables[at].labels)]

    @property
    def headline(self) -> Headline:
        return HEADLINES[self.competing]
