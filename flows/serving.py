"""Keeps a recurring analysis on its schedule, through outages and restarts."""

import asyncio
import sys
import time
from contextlib import AbstractContextManager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any
from uuid import UUID

import httpx
from prefect import get_client
from prefect.client.orchestration import SyncPrefectClient
from prefect.client.schemas.actions import GlobalConcurrencyLimitUpdate
from prefect.client.schemas.filters import FlowRunFilter
from prefect.client.schemas.objects import ConcurrencyLimitConfig, ConcurrencyLimitStrategy
from prefect.deployments.runner import DeploymentApplyError
from prefect.exceptions import ObjectNotFound, TerminationSignal
from prefect.runner import Runner
from prefect.schedules import Cron
from prefect.settings import PREFECT_CLIENT_MAX_RETRIES, PREFECT_RUNNER_POLL_FREQUENCY, temporary_settings
from prefect.states import Cancelled, Crashed
from prefect.types.entrypoint import EntrypointType

from ivsurv.tasks.errors import InputError, ServiceError
from ivsurv.tasks.store.provenance import digest
from ivsurv.tasks.store.retries import is_refusal

from .recurring import recurring_analysis

_HOLDING_THE_SLOT = ["PENDING", "RUNNING", "CANCELLING"]
_ABANDONED = "The run ended while the server or the machine was down, and could not say how."
_OVERLAPPED = "The run before it was still going."
_WAITING = "The Prefect server does not answer. Runs resume once it does."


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
    deployment: Any = recurring_analysis.to_deployment(
        name,
        parameters={"analysis_file": str(path)},
        schedule=schedule,
        paused=False,
        concurrency_limit=ConcurrencyLimitConfig(
            limit=1, collision_strategy=ConcurrencyLimitStrategy.CANCEL_NEW
        ),
        entrypoint_type=EntrypointType.MODULE_PATH,
    )

    runner = Runner(name, prefetch_seconds=0, pause_on_shutdown=False)
    try:
        with _retrying():
            deployment_id: Any = runner.add_deployment(deployment)
    except (DeploymentApplyError, httpx.HTTPError) as error:
        raise ServiceError(f"The Prefect server did not register the schedule. {error}") from None
    print(f"Serving the deployment '{recurring_analysis.name}/{name}' until stopped.", file=sys.stderr)
    try:
        with suppress(KeyboardInterrupt, SystemExit, TerminationSignal):
            _follow_the_schedule(runner, deployment_id)
    finally:
        _pause(deployment_id)


def _follow_the_schedule(runner: Runner, deployment_id: UUID) -> None:
    """Start the runner for each run. Left to poll, it would end its run when the server went down."""
    has_started = False
    while not runner.stopping:
        try:
            with get_client(sync_client=True) as client:
                _free_the_slot(client, deployment_id)
                due = client.get_scheduled_flow_runs_for_deployments([deployment_id], datetime.now(UTC))
                # The first start, even with nothing due, shows at once whether the runner can work.
                if due or not has_started:
                    asyncio.run(runner.start(run_once=True))
                    has_started = True
                    _cancel_overlapping(client, deployment_id, [run.id for run in due])
        except RuntimeError as error:
            if not has_started:
                raise ServiceError(
                    f"The schedule could not be served ({error}). It needs WebSockets to the Prefect server, "
                    "so check that any proxy lets them through."
                ) from None
            print(_WAITING, file=sys.stderr)
        except (httpx.HTTPError, ExceptionGroup) as error:
            if is_refusal(error):
                raise ServiceError(f"The Prefect server ended the schedule. {error}") from None
            print(_WAITING, file=sys.stderr)
        time.sleep(0 if runner.stopping else PREFECT_RUNNER_POLL_FREQUENCY.value())


def _cancel_overlapping(client: SyncPrefectClient, deployment_id: UUID, ended: list[UUID]) -> None:
    """A queue would grow without end if runs took longer than the gap between them."""
    with suppress(ObjectNotFound):
        for end in filter(None, (client.read_flow_run(run_id).end_time for run_id in ended)):
            for run in client.get_scheduled_flow_runs_for_deployments([deployment_id], end):
                client.set_flow_run_state(run.id, Cancelled(message=_OVERLAPPED), force=True)


def _retrying() -> AbstractContextManager[object]:
    """A request that no later poll repeats must outlast a busy server, whatever the user's settings are."""
    return temporary_settings({PREFECT_CLIENT_MAX_RETRIES: max(PREFECT_CLIENT_MAX_RETRIES.value(), 3)})


def _pause(deployment_id: UUID) -> None:
    try:
        with _retrying(), suppress(ObjectNotFound), get_client(sync_client=True) as client:
            client.pause_deployment(deployment_id)
    except httpx.HTTPError:
        raise ServiceError("The Prefect server does not answer, so the schedule was not paused.") from None


def _free_the_slot(client: SyncPrefectClient, deployment_id: UUID) -> None:
    """Call this while no run is alive. A server that has been restarted forgets when a slot expires."""
    held = {"deployment_id": {"any_": [deployment_id]}, "state": {"type": {"any_": _HOLDING_THE_SLOT}}}
    with suppress(ObjectNotFound):  # Someone has just deleted a run, or the deployment.
        for run in client.read_flow_runs(flow_run_filter=FlowRunFilter.model_validate(held)):
            client.set_flow_run_state(run.id, Crashed(message=_ABANDONED), force=True)
        limit = client.read_deployment(deployment_id).global_concurrency_limit
        if limit and limit.active_slots:  # The run that held it was deleted.
            freed = GlobalConcurrencyLimitUpdate.model_validate({"active_slots": 0})
            client.update_global_concurrency_limit(limit.name, freed)
