"""Options that say which columns to analyse and how to read them."""

from pydantic import Field

from ivsurv.tasks.options.base import Names, OptionGroup


class CohortOptions(OptionGroup):
    time: str | None = Field(None, description="Column with the time to the event or to censoring.")
    event: str = Field(description="Column that says whether the event happened.")
    instrument: str = Field(description="Column with the instrument, such as the assigned arm.")
    treatment: str = Field(description="Column with the treatment received.")
    covariates: Names = Field((), description="Baseline columns to adjust for. None is ever guessed.")
    id: str | None = Field(None, description="Column that identifies a subject; a repeat is refused.")
    by: str | None = Field(None, description="Column of subgroups: effects within each, and a test.")
    cluster: str | None = Field(None, description="Column of clusters, such as centre or family.")
    weights: str | None = Field(None, description="Column of sampling weights.")
    competing_value: Names = Field((), description="Values of `event` that are competing events.")
    time_unit: str | None = Field(None, description="The unit of time, for labels, such as `days`.")
