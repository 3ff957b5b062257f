"""Options that say where the work runs. None of them changes an estimate."""

import os
import sys
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, ByteSize, Field, model_validator

from ivsurv.estimators.options.base import OptionGroup

SMALLEST_WORKER = 500_000_000


def _as_text(value: Any) -> Any:
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _check_scheduler(value: Any) -> Any:
    # Whoever has a client has imported its module. A cluster of Dask Gateway has no base class of Dask's.
    is_client = "distributed" in sys.modules and isinstance(value, sys.modules["distributed"].Client)
    if not (isinstance(value, str | None) or is_client or hasattr(value, "scheduler_address")):
        raise ValueError(f"give an address, a Dask `Client` or a cluster, not {type(value).__name__}")
    return value


# In an analysis file, an option of this type is relative to the file.
AS_LOCATION = BeforeValidator(_as_text)


class ExecutionOptions(OptionGroup):
    workers: int | None = Field(
        None,
        ge=1,
        le=1024,
        description="Local worker processes to start. By default a command starts one for each core "
        "that the memory allows, or none for a small file. `estimate` uses threads of the calling process.",
    )
    worker_memory: ByteSize | None = Field(
        None, description="Memory limit of each local worker, such as `6GB`. By default, an equal share."
    )
    scheduler: Annotated[Any, AfterValidator(_check_scheduler)] = Field(
        None,
        description="Address of a running Dask scheduler to use. From Python, also a `Client` or a cluster, "
        "which brings its own security.",
    )
    tls_ca_file: Annotated[str | None, AS_LOCATION] = Field(
        None, description="For a `tls://` scheduler: the certificate of the authority that signed its own."
    )
    tls_cert: Annotated[str | None, AS_LOCATION] = Field(
        None, description="For a `tls://` scheduler: this client's certificate."
    )
    tls_key: Annotated[str | None, AS_LOCATION] = Field(
        None, description="For a `tls://` scheduler: this client's private key, unless `tls_cert` holds it."
    )
    worker_timeout: float = Field(
        120, gt=0, description="Seconds to wait while the cluster has no working worker, before giving up."
    )
    partition_rows: int = Field(250_000, ge=1, description="Most rows in one partition of the cohort.")
    checkpoints: Annotated[str | None, AS_LOCATION] = Field(
        None,
        description="Folder or URL for finished work, from which an interrupted run resumes. "
        "By default a command uses `<out>.checkpoints`, and `estimate` keeps none.",
    )
    tracking: bool = Field(
        True,
        description="Whether a command runs as a Prefect flow. Without that it starts sooner, and uses "
        "threads unless `workers` or `scheduler` is set. `serve` always uses Prefect, and `estimate` never.",
    )

    @model_validator(mode="after")
    def _check_cluster(self) -> Self:
        if self.scheduler and (self.workers or self.worker_memory):
            raise ValueError(
                "`workers` and `worker_memory` are for a local cluster: omit them or `scheduler`"
            )
        if self.worker_memory is not None and self.worker_memory < SMALLEST_WORKER:
            raise ValueError("`worker_memory` must be at least 500MB: give its unit, as in `6GB`")
        if self.tls_ca_file or self.tls_cert or self.tls_key:
            if not isinstance(self.scheduler, str | None):
                raise ValueError("A `Client` or a cluster brings its own security: omit the `tls_` options")
            if not (self.scheduler or "").startswith("tls://"):
                raise ValueError("The `tls_` options need a `scheduler` whose address starts with tls://")
            if not (self.tls_ca_file and self.tls_cert):
                raise ValueError("TLS needs both `tls_ca_file` and `tls_cert`")
        return self
