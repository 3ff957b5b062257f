"""Options for what is written, which change no estimate."""

from typing import Annotated

from pydantic import BeforeValidator, Field

from ivsurv.estimators.options.base import OptionGroup
from ivsurv.estimators.options.method import as_table

from .execution import AS_LOCATION


class OutputOptions(OptionGroup):
    labels: Annotated[dict[str, Annotated[str, Field(min_length=1)]], BeforeValidator(as_table)] = Field(
        {},
        description="Words for the report, as a table (JSON in a flag). Its keys are `treated`, `untreated`, "
        "`event`, and the names of columns.",
    )
    scores: Annotated[str | None, AS_LOCATION] = Field(
        None,
        min_length=1,
        exclude=True,
        description="Folder or URL, outside the result, in which the workers write each subject's scores and "
        "predictions as Parquet.",
    )


# The keys of `labels` that are not columns.
LABELLED = ("treated", "untreated", "event")
