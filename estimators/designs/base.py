"""What a study design must say. The rest of ivsurv asks the design, and never tests which one it has.

Scoring makes two passes over the cohort. The first adds up what the design needs to know about all the
subjects, such as the totals that normalise its weights. The second computes the scores.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, NamedTuple, Protocol

from ..arrays import Floats
from ..data.features import Term
from ..data.records import CENSORED, COMPETING, EVENT, Records
from ..diagnostics import DesignDiagnostics
from ..notes import AnalysisWarning
from ..nuisance.hazards import Cause
from ..nuisance.models import NamedModels, Probability
from ..nuisance.specification import Specifier
from ..quantities import Quantity
from ..score.contrast import Contrast
from ..score.plan import HeldOut
from ..score.scorer import Chunk, Components, HazardNames, Scorer, TimeInvariantScores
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

    def compliance_by_modifier(self, scores: TimeInvariantScores) -> dict[int, Floats]:
        """Return Q times each modifier's basis functions, as subjects x functions."""
        return scores.compliance_by_modifier


class Design(ABC):
    """Says which nuisance models are needed, how the instrument is contrasted, and which quantities apply."""

    has_arms: ClassVar[bool]
    # Whether a warning may advise the user to compare within strata.
    allows_strata: ClassVar[bool]
    # Whether the sums of the first pass are over all the folds, or are kept for each fold.
    first_pass_spans_folds: ClassVar[bool] = False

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
            yield from self._outcome_models(estimator, specify)
        if estimator.uses_weighting:
            yield from self._censoring_models(estimator, specify)

    def sufficient_models(self, estimator: Estimator, specify: Specifier) -> NamedModels:
        """Yield models that make the estimator consistent if they are right: its weights, if it has any."""
        if estimator.uses_weighting:
            yield from self.instrument_models(specify)
            yield from self._censoring_models(estimator, specify)
        else:
            yield from self.nuisances(estimator, specify)

    def _outcome_models(self, estimator: Estimator, specify: Specifier) -> NamedModels:
        names, terms, by_arm = HazardNames.of(estimator), self.hazard_terms, estimator.uses_instrument
        if names.event:
            cause = Cause(EVENT, among_observed=estimator.censoring == "nonignorable")
            yield names.event, specify.hazard(cause, terms, by_arm)
        if names.competing and specify.settings.competing:
            yield names.competing, specify.hazard(Cause(COMPETING), terms, by_arm)

    def _censoring_models(self, estimator: Estimator, specify: Specifier) -> NamedModels:
        censorings = specify.counts.weighted_exits[CENSORED]
        name, terms = HazardNames.of(estimator).censoring, self.hazard_terms
        if estimator.censoring == "nonignorable" and censorings.any():
            yield "observation", Probability(*specify.regression("censoring", terms), "observation")
        if name and censorings[: specify.last_interval].any():
            yield name, specify.hazard(Cause(CENSORED), terms, estimator.uses_instrument)

    @abstractmethod
    def quantities(self, competing: bool) -> list[Quantity]:
        """Return the quantities that this design estimates, in the table's order."""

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

    def warnings_from_fits(self, folds: Sequence[HeldOut], settings: Settings) -> Iterator[AnalysisWarning]:
        """Yield the warnings that follow from the fits, given a random sample of each fold."""
        yield from ()

    def diagnostics(self, specify: Specifier) -> DesignDiagnostics:
        """Return what the design itself adds to the diagnostics."""
        return {}
