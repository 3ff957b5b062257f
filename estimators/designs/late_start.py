"""A binary instrument, and a treatment that begins during follow-up.

The treated have survived until they began, so everybody is untreated at baseline, and only the model of
censoring sees the treatment. N(t) contrasts the arms' survival, and Q(t) their cumulative incidence of
starting by t, with the event as a competing risk. The ratio is the effect among those whom the instrument
moves to start by t.
"""

from dataclasses import dataclass

from ..arrays import Floats
from ..data.at_risk import Cause
from ..data.features import Term
from ..data.records import CENSORED, COMPETING, EVENT
from ..diagnostics import DesignSummary
from ..nuisance.hazards import Hazard
from ..nuisance.models import NamedModels
from ..nuisance.specification import Specifier
from ..quantities import Quantity, declare_late_start
from ..score.hazard_names import START_HAZARDS
from ..settings import Estimator, Settings
from .base import summary_of
from .binary import BinaryInstrument


@dataclass(frozen=True)
class LateStart(BinaryInstrument):
    starters: Floats  # the number who start treatment in each arm

    def summary(self, settings: Settings) -> DesignSummary:
        return summary_of("late start", settings) | {"censoring_given": ["instrument", "treatment so far"]}

    @property
    def describes_compliers(self) -> bool:
        return False

    @property
    def hazard_terms(self) -> tuple[Term, ...]:
        return ("instrument",)

    def treatment_models(self, specify: Specifier) -> NamedModels:
        for name, status in ((START_HAZARDS.event, EVENT), (START_HAZARDS.competing, COMPETING)):
            assert name is not None
            yield name, specify.hazard(Cause(status, spells="until start"), self.hazard_terms, by_arm=True)

    def censoring_hazard(self, estimator: Estimator, specify: Specifier) -> Hazard:
        """Drop-out may change when treatment starts, so its hazard sees whether the subject has started."""
        terms: tuple[Term, ...] = ("treatment", "instrument", "interaction")
        cause = Cause(CENSORED, spells="by treatment")
        return specify.hazard(cause, terms if self.starters.all() else terms[:2], by_arm=True)

    def quantities(self, competing: bool, group: str = "all") -> list[Quantity]:
        return list(declare_late_start(competing))
