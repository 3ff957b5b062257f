"""The names under which the hazards of an analysis are fitted, checkpointed and reported."""

from typing import NamedTuple

from ..settings import Estimator


class HazardNames(NamedTuple):
    """The hazards behind one pseudo-outcome. An analysis lacks those that its data do not need."""

    event: str | None = None
    competing: str | None = None
    censoring: str | None = None

    @classmethod
    def of(cls, estimator: Estimator) -> "HazardNames":
        if estimator.censoring == "ignorable":
            return cls(*map(estimator.model_name, ("event_hazard", "competing_hazard", "censoring_hazard")))
        return cls("observed_hazard") if estimator.uses_regression else cls()


# These are of starting treatment, and of having an event before it. Censoring is the same as for the event.
START_HAZARDS = HazardNames("start_hazard", "event_before_start_hazard", "censoring_hazard")
