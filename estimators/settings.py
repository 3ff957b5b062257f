"""What is to be estimated: the estimators, declared as data, and the choices that a user has made."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Literal

from .options.method import MethodOptions, ModelRole
from .quantities import Headline, headline_of

# Montiel Olea and Pflueger's limit for a robust first-stage F statistic. The older 10 assumes one variance.
WEAK_F = 23
REFUTED = 0.05  # The test of the instrument's validity rejects at this level.
MOST_LEVELS_DESCRIBED = 1_000
# The name of a hazard's learner when there is nothing to adjust for.
LIFE_TABLE = "life table"
FEWEST_CLUSTERS = 5
MOST_FOR_RPSFT = 500_000
# The derivatives of `structural-hazard` grow as the square of the number of times.
MOST_TIMES_FOR_A_MODEL = 200
_UNITS_IN_A_LARGE_STRATUM = 20


@dataclass(frozen=True)
class Estimator:
    """An estimator is declared by the parts of the doubly robust score that it uses."""

    name: str
    censoring: Literal["ignorable", "nonignorable"]
    uses_instrument: bool = True  # If it does not, it compares the treated with the untreated.
    uses_weighting: bool = True  # by the inverse probabilities of the instrument and of censoring
    uses_regression: bool = True  # of the treatment and of the outcome
    # Whether it takes the treatment to add to the hazard, or to stretch time. The others assume neither.
    effect_model: Literal["additive", "accelerated"] | None = None

    @property
    def has_influence_function(self) -> bool:
        """Only the whole score is insensitive to the models' errors, and so has a standard error."""
        return self.uses_weighting and self.uses_regression

    def model_name(self, name: str) -> str:
        """Return this estimator's name for a nuisance model. An as-treated analysis has models of its own."""
        return name if self.uses_instrument else f"as_treated_{name}"


ESTIMATORS = {
    estimator.name: estimator
    for estimator in (
        Estimator("if-hazard", "ignorable"),
        Estimator("if", "nonignorable"),
        Estimator("naive-hazard", "ignorable", uses_instrument=False),
        Estimator("ipw", "nonignorable", uses_regression=False),
        Estimator("plugin", "nonignorable", uses_weighting=False),
        Estimator("structural-hazard", "ignorable", effect_model="additive"),
        Estimator("rpsft", "ignorable", effect_model="accelerated"),
    )
}


def main_estimator(names: Iterable[str]) -> Estimator:
    """Return the first that gives a complier effect with a standard error, or the nearest to that."""
    estimators = (ESTIMATORS[name] for name in names)
    return min(estimators, key=lambda each: (not each.uses_instrument, not each.has_influence_function))


@dataclass(frozen=True)
class Variable:
    """A baseline covariate. A number has no `levels`."""

    name: str
    levels: tuple[str, ...] = ()
    is_indicator: bool = False  # whether it is a number that is always 0 or 1

    @property
    def is_share(self) -> bool:
        """Whether its mean, or that of each level, is a share of the subjects."""
        return bool(self.levels) or self.is_indicator

    @property
    def labels(self) -> list[str]:
        """The names of its rows in the table: one for each level, or its own name if it is a number."""
        return [f"{self.name}={level}" for level in self.levels[:MOST_LEVELS_DESCRIBED]] or [self.name]


@dataclass(frozen=True)
class Grouping:
    """The numbers of subjects, clusters and strata. A *unit* is a cluster, or without clusters a subject.

    If providers are the independent units, they are the clusters here.
    """

    subjects: int
    clusters: int | None = None
    strata: int | None = None
    clusters_by_stratum: int | None = None  # the distinct pairs of the two

    @property
    def units(self) -> int:
        return self.clusters or self.subjects

    @property
    def units_within_strata(self) -> bool:
        is_nested = self.clusters in (None, self.clusters_by_stratum)
        return bool(self.strata) and is_nested and self.strata != self.units

    @property
    def strata_within_clusters(self) -> bool:
        return self.clusters_by_stratum is not None and self.clusters_by_stratum == self.strata

    @property
    def resamples_strata(self) -> bool:
        """The bootstrap draws small strata whole, since resampling within them overstates the variance."""
        return self.units_within_strata and self.units < _UNITS_IN_A_LARGE_STRATUM * (self.strata or 0)

    def degrees_of_freedom(self, clusters: float) -> float:
        """Return the degrees of freedom in so many of the clusters. Each stratum's mean uses up one."""
        used_up = (self.strata or 0) * clusters / self.units if self.units_within_strata else 1
        return max(clusters - max(used_up, 1), 1)


class Settings(MethodOptions):
    """The method's options, and the facts about the cohort that every stage needs.

    A covariate is referred to by its index in `variables`.
    """

    variables: tuple[Variable, ...]
    adjusts_for: Mapping[ModelRole, tuple[int, ...]]
    by_variable: int | None
    modifier_variables: tuple[int, ...]
    stratum_variables: tuple[int, ...]  # the covariates that are also named in `strata`
    competing: bool
    grouping: Grouping
    # If so, the treatment is no baseline variable, and the models of the outcome and of censoring lack it.
    may_start_late: bool = False
    has_start_times: bool = False
    has_stop_times: bool = False
    delayed_entry: bool = False
    changes_timing: bool = False  # whether the data show that the instrument changes when subjects start

    @property
    def models_the_effect(self) -> bool:
        return self.main_estimator.effect_model is not None

    @property
    def gives_hazards_only(self) -> bool:
        return self.models_the_effect and self.competing

    @property
    def clustered(self) -> bool:
        return self.grouping.clusters is not None

    @property
    def probability_column(self) -> int | None:
        """The index of the known propensity, which follows the covariates if it is given as a column."""
        return len(self.variables) if isinstance(self.instrument_probability, str) else None

    @property
    def entry_column(self) -> int | None:
        """The index of the time of entry, which follows that. Every model adjusts for it."""
        return len(self.variables) + (self.probability_column is not None) if self.delayed_entry else None

    @property
    def saturated(self) -> bool:
        """With nothing to adjust for, every model is a table of counts, and needs no cross-fitting."""
        adjusts = bool(self.variables or self.grouping.strata) or self.probability_column is not None
        has_more_cells = self.delayed_entry or self.has_stop_times
        return self.binary_instrument and self.binary_treatment and not (adjusts or has_more_cells)

    @property
    def folds_used(self) -> int:
        """Every fold needs a cluster, or two if each fold has its own estimate."""
        most = self.grouping.units // (1 if self.pooling == "pooled" else 2)
        return 1 if self.saturated else min(self.folds, most if self.clustered else self.folds)

    @property
    def repeats_used(self) -> int:
        return 1 if self.saturated else self.repeats

    @property
    def all_estimators(self) -> list[Estimator]:
        return [ESTIMATORS[name] for name in self.estimators]

    @property
    def main_estimator(self) -> Estimator:
        return main_estimator(self.estimators)

    @property
    def subgroup_variables(self) -> list[int]:
        """The categorical covariates within whose levels the effects are estimated."""
        indices = dict.fromkeys((self.by_variable, *self.modifier_variables))
        return [index for index in indices if index is not None and self.variables[index].levels]

    @property
    def groups(self) -> list[str]:
        """The labels of the whole cohort and of each subgroup."""
        return [
            "all",
            *(label for index in self.subgroup_variables for label in self.variables[index].labels),
        ]

    @property
    def headline(self) -> Headline:
        return headline_of(self.competing, self.models_the_effect)
