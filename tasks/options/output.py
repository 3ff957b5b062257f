"""Options for what is written besides the result."""

from typing import Annotated

from pydantic import Field

from ivsurv.estimators.options.base import OptionGroup

from .execution import AS_LOCATION


class OutputOptions(OptionGroup):
    scores: Annotated[str | None, AS_LOCATION] = Field(
        None,
        min_length=1,
        exclude=True,
        description="Folder or URL, outside the result, in which the workers write each subject's scores and "
        "predictions as Parquet.",
    )
