"""Keeps a recurring analysis on its schedule, through outages and restarts."""

import asyncio
import sys
from collections.abc import Awaitable, Callable
from contextlib import AbstractContextManager, suppress
from pathlib import Path
from uuid import UUID

import httpx
from prefect import get_client
from prefect.client.schemas.actions import GlobalConcurrencyLimitUpdate
from prefect.client.schemas.filters import FlowRunFilter
from prefect.client.schemas.objects import ConcurrencyLimitConfig, ConcurrencyLimitStrategy
from prefect.deployments.runner import DeploymentApplyError
from prefect.exceptions import ObjectNotFound, TerminationSignal
from prefect.schedules import Cron
from prefect.settings import PREFECT_CLIENT_MAX_RETRIES, temporary_settings
from prefect.states import Crashed
from prefect.types.entrypoint import EntrypointType

from ivsurv.tasks.errors import InputError, ServiceError
from ivsurv.tasks.store.provenance import digest

from .prefect_internals import runner_polling_through
from .recurring import recurring_analysis
from .server import is_refusal

_HOLDING_THE_SLOT = ["PENDING", "RUNNING", "CANCELLING"]
_ABANDONED = "The run ended while the server or the machine was down, and could not say how."


def serve(analysis_file: str, cron: str, timezone: str) -> None:
    """Register the deployment and run it on schedule, until interrupted."""
    try:
        schedule = Cron(cron, timezone=timezone)
    except ValueError:
        raise InputError(
            f'Option `cron`: {cron!r} is not minute, hour, day, month and weekday, such as "0 6 * * 1".'
        ) from None
    path = Path(analysis_file).expanduser().absolute()
    # Two trials' files may both be called analysis.toml.
    name = f"{''.join(char if char.isalnum() else '-' for char in path.stem)}-{digest(str(path))[:6]}"
    deployment = recurring_analysis.to_deployment(
        name,
        parameters={"analysis_file": str(path)},
        schedule=schedule,
        paused=False,
        # A queue would grow without end if runs took longer than the gap between them.
        concurrency_limit=ConcurrencyLimitConfig(
            limit=1, collision_strategy=ConcurrencyLimitStrategy.CANCEL_NEW
        ),
        entrypoint_type=EntrypointType.MODULE_PATH,
    )

    async def poll(fetch_runs: Callable[[], Awaitable[None]], is_idle: bool) -> None:
        # Prefect's runner would stop after three failed polls, and end the run that it has going.
        try:
            if is_idle:
                with suppress(ObjectNotFound):  # Someone has just deleted a run, or the deployment.
                    await free_the_slot(deployment_id)
            await fetch_runs()
        except httpx.HTTPError as error:
            if is_refusal(error):
                raise
            print("The Prefect server does not answer. Runs resume once it does.", file=sys.stderr)

    runner = runner_polling_through(poll, name)
    try:
        with _retrying():
            deployment_id = runner.add_deployment(deployment)
    except (DeploymentApplyError, httpx.HTTPError) as error:
        raise ServiceError(f"The Prefect server did not register the schedule. {error}") from None
    print(f"Serving the deployment '{recurring_analysis.name}/{name}' until stopped.", file=sys.stderr)
    try:
        with suppress(KeyboardInterrupt, TerminationSignal):
            asyncio.run(runner.start())
    except RuntimeError as error:
        if runner.started:
            raise
        raise ServiceError(
            f"The schedule could not be served ({error}). It needs WebSockets to the Prefect server, so "
            "check that any proxy lets them through."
        ) from None
    except httpx.HTTPError as error:
        if is_refusal(error) or not runner.stopping:
            raise ServiceError(f"The Prefect server ended the schedule. {error}") from None
        _pause(deployment_id)


def _retrying() -> AbstractContextManager[object]:
    """A request that no later poll repeats must outlast a busy server, whatever the user's settings are."""
    return temporary_settings({PREFECT_CLIENT_MAX_RETRIES: max(PREFECT_CLIENT_MAX_RETRIES.value(), 3)})


def _pause(deployment_id: UUID) -> None:
    """For when the runner's own attempt, on its way out, met a server that was busy or down."""
    try:
        with _retrying(), get_client(sync_client=True) as client:
            client.pause_deployment(deployment_id)
    except httpx.HTTPError:
        raise ServiceError("The Prefect server does not answer, so the schedule was not paused.") from None


async def free_the_slot(deployment_id: UUID) -> None:
    """For when none of the deployment's runs is alive. A restarted server forgets when a slot expires."""
    held = {"deployment_id": {"any_": [deployment_id]}, "state": {"type": {"any_": _HOLDING_THE_SLOT}}}
    async with get_client() as client:
        for run in await client.read_flow_runs(flow_run_filter=FlowRunFilter.model_validate(held)):
            await client.set_flow_run_state(run.id, Crashed(message=_ABANDONED), force=True)
        limit = (await client.read_deployment(deployment_id)).global_concurrency_limit
        if limit and limit.active_slots:  # The run that held it was deleted.
            freed = GlobalConcurrencyLimitUpdate.model_validate({"active_slots": 0})
            await client.update_global_concurrency_limit(limit.name, freed)
