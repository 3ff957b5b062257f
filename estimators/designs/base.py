"""What a study design must say. The rest of ivsurv asks the design, and never tests which one it has.

Scoring makes two passes over the cohort. The first adds up what the design needs to know about all the
subjects, such as the totals that normalise its weights. The second computes the scores.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, NamedTuple, Protocol

from ..arrays import Floats
from ..data.at_risk import Cause
from ..data.doses import DoseGrid
from ..data.features import Term
from ..data.records import CENSORED, COMPETING, EVENT, Records
from ..diagnostics import DesignDiagnostics, DesignName, DesignSummary
from ..notes import AnalysisWarning
from ..nuisance.hazards import Hazard
from ..nuisance.models import NamedModels, Probability
from ..nuisance.specification import Specifier
from ..quantities import Quantity
from ..score.contrast import Contrast
from ..score.hazard_names import HazardNames
from ..score.held_out import HeldOut
from ..score.scorer import Chunk, Components, Scorer
from ..settings import Estimator, Settings


class Findings(NamedTuple):
    warnings: list[AnalysisWarning]
    diagnostics: DesignDiagnostics


class CohortCheck(Protocol):
    """A check that needs one more pass over the cohort before any model is fitted."""

    def tabulate(self, records: Records) -> Any:
        """Return a table for one partition. The tables of partitions can be added."""

    def summarise(self, table: Any) -> Any:
        """Reduce a table of whole strata to a few sums, which can be added too."""

    def report(self, summary: Any, settings: Settings) -> Findings:
        """Say what the summary of the whole cohort shows."""


class Adjustment:
    """A last change to the scores of one group's subjects. This base class leaves them as they are."""

    multiplier: Floats | float = 1.0  # what each subject's score has been multiplied by
    inflation: Floats | float = 1.0  # what it is multiplied by again for the variance

    def scores(self, chunk: Chunk) -> Floats:
        """Return the chunk's scores, as subjects x components x times."""
        return chunk.scores

    def denominator_by_modifier(self, rows: slice, variable: int, unadjusted: Floats) -> Floats:
        """Return Q times a modifier's basis functions, as subjects x functions x times."""
        return unadjusted


def summary_of(name: DesignName, settings: Settings) -> DesignSummary:
    """Return the summary of a design whose treatment is known at baseline."""
    given = ["instrument"] if settings.may_start_late else ["instrument", "treatment"]
    return {
        "name": name,
        "competing": settings.competing,
        "censoring_given": given,
        "origin": 0.0,
        "changes_timing": False,
    }


class Design(ABC):
    """Says which nuisance models are needed, how the instrument is contrasted, and which quantities apply."""

    # Whether a warning may advise the user to compare within strata.
    allows_strata: ClassVar[bool]
    # Whether the sums of the first pass are over all the folds, or are kept for each fold.
    first_pass_spans_folds: ClassVar[bool] = False
    # Whether the score asks the hazards about other values of the instrument than the subject's own.
    sets_the_instrument: ClassVar[bool] = True
    # The name of the quantity that measures the instrument's strength.
    first_stage: ClassVar[str] = "complier_share"

    @abstractmethod
    def summary(self, settings: Settings) -> DesignSummary:
        """Return what a result records of its design."""

    @property
    @abstractmethod
    def has_arms(self) -> bool:
        """Whether the instrument is binary."""

    @property
    def describes_compliers(self) -> bool:
        """Whether there is one group of compliers, at all times, whose covariates can be described."""
        return True

    @property
    def dose_grid(self) -> DoseGrid | None:
        """The doses whose weight in the effect is reported, if the treatment is a dose."""
        return None

    @abstractmethod
    def as_treated(self) -> "Design":
        """Return the design in which the treatment takes the instrument's place."""

    def for_estimator(self, estimator: Estimator) -> "Design":
        return self if estimator.uses_instrument else self.as_treated()

    @abstractmethod
    def instrument_models(self, specify: Specifier) -> NamedModels:
        """Yield the models that the instrument's weights come from."""

    @abstractmethod
    def treatment_models(self, specify: Specifier) -> NamedModels:
        """Yield the models of the treatment given the instrument and the covariates."""

    @property
    @abstractmethod
    def hazard_terms(self) -> tuple[Term, ...]:
        """What the outcome and censoring models see besides the covariates."""

    def nuisances(self, estimator: Estimator, specify: Specifier) -> NamedModels:
        """Yield every model that an estimator needs."""
        if estimator.uses_weighting:
            yield from self.instrument_models(specify)
        if estimator.uses_regression:
            yield from self.treatment_models(specify)
            yield from self.outcome_models(estimator, specify)
        if estimator.uses_weighting:
            yield from self._censoring_models(estimator, specify)

    def weight_models(self, estimator: Estimator, specify: Specifier) -> NamedModels:
        """Yield the models from which an estimator's weights are made."""
        yield from self.instrument_models(specify)
        yield from self._censoring_models(estimator, specify)

    def outcome_models(self, estimator: Estimator, specify: Specifier) -> NamedModels:
        """Yield the hazards of the event and of competing events."""
        names = HazardNames.of(estimator)
        if names.event:
            cause = Cause(EVENT, among_observed=estimator.censoring == "nonignorable")
            yield names.event, self._hazard(cause, estimator, specify)
        if names.competing and specify.settings.competing:
            yield names.competing, self._hazard(Cause(COMPETING), estimator, specify)

    def _censoring_models(self, estimator: Estimator, specify: Specifier) -> NamedModels:
        censorings = specify.counts.weighted_exits[CENSORED]
        name, terms = HazardNames.of(estimator).censoring, self._terms(estimator, specify)
        if estimator.censoring == "nonignorable" and censorings.any():
            yield "observation", Probability(*specify.regression("censoring", terms), "observation")
        if name and censorings[: specify.last_interval].any():
            yield name, self.censoring_hazard(estimator, specify)

    def censoring_hazard(self, estimator: Estimator, specify: Specifier) -> Hazard:
        return self._hazard(Cause(CENSORED), estimator, specify)

    def _hazard(self, cause: Cause, estimator: Estimator, specify: Specifier) -> Hazard:
        as_observed = not self.sets_the_instrument
        return specify.hazard(cause, self._terms(estimator, specify), estimator.uses_instrument, as_observed)

    def _terms(self, estimator: Estimator, specify: Specifier) -> tuple[Term, ...]:
        return (
            ("instrument",)
            if specify.settings.may_start_late and estimator.uses_instrument
            else self.hazard_terms
        )

    @abstractmethod
    def quantities(self, competing: bool, group: str = "all") -> list[Quantity]:
        """Return the quantities that this design estimates in a group, in the table's order."""

    def headline(self, settings: Settings) -> Quantity:
        """Return the effect that every summary quotes."""
        quantities = self.quantities(settings.competing)
        return next(each for each in quantities if each.name == settings.headline.difference)

    @property
    @abstractmethod
    def allocation_odds(self) -> float:
        """The odds of being in arm 1, which the small-sample corrections need. Without arms they are 1."""

    @abstractmethod
    def first_pass(self, held_out: HeldOut, estimator: Estimator, components: Components) -> Any:
        """Return sums over these subjects, which `total` can add to those of other subjects."""

    @abstractmethod
    def contrast(self, held_out: HeldOut, estimator: Estimator, first_pass: Any) -> Contrast:
        """Return the coefficients of the score, given the total of the first pass."""

    def adjustment(self, scorer: Scorer, group: str, first_pass: Any) -> Adjustment:
        """Return what is done to one group's scores before they are summed."""
        return Adjustment()

    def problems(self, specify: Specifier) -> Iterator[str]:
        """Yield a message for each reason why this cohort cannot be analysed by this design."""
        yield from ()

    def cohort_check(self) -> CohortCheck | None:
        return None

    def warnings_from_sample(self, sample: Records, settings: Settings) -> Iterator[AnalysisWarning]:
        """Yield the warnings that follow from a random sample of the cohort, before any fit."""
        yield from ()

    def first_stage_in_words(self, first_stage: float) -> str:
        return f"compliers are {first_stage:.1%}"

    def wrong_way(self, where: str) -> str | None:
        """Return the warning for a negative first stage, if that is a fault. `where` names a subgroup."""
        return (
            f"The instrument points the wrong way{where}: it lowers the uptake of treatment. "
            "Check `instrument_value` and `treatment_value`. If the coding is right, "
            "reverse the instrument: the shares of the three types and the intent-to-treat effect "
            "assume that it encourages treatment."
        )

    def warnings_from_fits(self, folds: Sequence[HeldOut], settings: Settings) -> Iterator[AnalysisWarning]:
        """Yield the warnings that follow from the fits, given a random sample of each fold."""
        yield from ()

    def diagnostics(self, specify: Specifier) -> DesignDiagnostics:
        """Return what the design itself adds to the diagnostics."""
        return {}
