"""Options that say where the work runs. None of them changes an estimate."""

from pydantic import Field

from ivsurv.tasks.options.base import OptionGroup


class ExecutionOptions(OptionGroup):
    workers: int | None = Field(None, ge=1, le=1024, description="Local worker processes to start.")
    scheduler: str | None = Field(None, description="Address of a running Dask scheduler to use.")
    partition_rows: int = Field(250_000, ge=1, description="Most rows in one partition of the cohort.")
