"""The Prefect server of a run: the user's if PREFECT_API_URL is set, or else a temporary one.

Prefect reads its settings when it is imported, so enter `PrefectServer` before importing any flow.
"""

import os
import secrets
from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any, Self

from ivsurv.tasks.errors import InputError
from ivsurv.tasks.redaction import redact
from ivsurv.tasks.runtime.processes import Helper
from ivsurv.tasks.store.retries import is_refusal

from .prefect_internals import reread_settings, send_last_events

API_URL = "PREFECT_API_URL"
HOW_TO_START = f"""Start one in another terminal, with a password of your own, by
    export PREFECT_SERVER_API_AUTH_STRING=user:password
    export DO_NOT_TRACK=1 PREFECT_SERVER_ANALYTICS_ENABLED=false
    export PREFECT_SERVER_CONCURRENCY_LEASE_STORAGE=prefect.server.concurrency.lease_storage.filesystem
    prefect server start
and name it with
    export {API_URL}=http://127.0.0.1:4200/api PREFECT_API_AUTH_STRING=user:password"""

_QUIET = {
    "PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL": "CRITICAL",
    "PREFECT_LOGGING_INTERNAL_LEVEL": "CRITICAL",
}
_TEMPORARY_SERVER = {
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    "PREFECT_SERVER_DATABASE_MIGRATE_ON_START": "false",
    "PREFECT_SERVER_REGISTER_BLOCKS_ON_START": "false",
    "PREFECT_SERVER_UI_ENABLED": "false",
}
_TEMPORARY_CLIENT = {
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
    "PREFECT_TELEMETRY_ENABLE_RESOURCE_METRICS": "false",
    "PREFECT_CLIENT_SERVER_VERSION_CHECK_ENABLED": "false",
    "PREFECT_LOGGING_TO_API_ENABLED": "false",
}


class PrefectServer:
    """Entering starts a temporary server without waiting; `wait` before running a flow."""

    def __init__(self, patience: float = 0) -> None:
        self._patience = patience
        self._helper: Helper | None = None
        self._cleanup = ExitStack()

    def __enter__(self) -> Self:
        with ExitStack() as cleanup:
            original = dict(os.environ)
            cleanup.callback(_use_environment, original)
            if original.get(API_URL):
                _use_environment(_QUIET | original)
            else:
                foreign = {name: value for name, value in original.items() if not name.startswith("PREFECT_")}
                password = f"ivsurv:{secrets.token_hex()}"
                settings = _TEMPORARY_SERVER | {"PREFECT_SERVER_API_AUTH_STRING": password}
                helper = Helper("ivsurv.flows.temporary_server", {}, foreign | settings, self._patience)
                self._helper = cleanup.enter_context(helper)
                _use_environment(foreign | _client_settings(self._helper, password))
            self._cleanup = cleanup.pop_all()
        return self

    def __exit__(self, *failure: Any) -> None:
        self._cleanup.__exit__(*failure)

    def wait(self) -> None:
        if self._helper:
            self._helper.receive()
        else:
            check_users_server()
        self._cleanup.callback(send_last_events)


def check_users_server() -> None:
    if not (url := os.environ.get(API_URL)):
        raise InputError(
            f"This needs a Prefect server that stays up, and {API_URL} is not set. {HOW_TO_START}"
        )
    import httpx
    from prefect import get_client

    with get_client(sync_client=True, httpx_settings={"timeout": 10}) as client:
        error = client.api_healthcheck()
        try:
            # The check of health needs no credentials.
            if not error:
                client.read_flows(limit=1)
        except httpx.HTTPError as failure:
            if is_refusal(failure):
                raise InputError(
                    redact(f"The Prefect server at {API_URL}={url} refuses this client. ")
                    + "Set PREFECT_API_AUTH_STRING, or for Prefect Cloud PREFECT_API_KEY."
                ) from None
    if error:
        raise InputError(redact(f"No Prefect server answers at {API_URL}={url} ({error}). ") + HOW_TO_START)


def _client_settings(helper: Helper, password: str) -> dict[str, str]:
    """Settings under which no profile, key or proxy of the user's takes a request elsewhere."""
    direct = ",".join(filter(None, [os.environ.get("no_proxy") or os.environ.get("NO_PROXY"), "127.0.0.1"]))
    return {
        **_QUIET,
        **_TEMPORARY_CLIENT,
        API_URL: f"http://127.0.0.1:{helper.receive()}/api",
        "PREFECT_API_AUTH_STRING": password,
        "PREFECT_HOME": str(helper.folder),
        "PREFECT_RESULTS_LOCAL_STORAGE_PATH": str(helper.folder / "storage"),
        "PREFECT_PROFILES_PATH": str(helper.folder / "profiles.toml"),
        "NO_PROXY": direct,
        "no_proxy": direct,
    }


def _use_environment(environment: Mapping[str, str]) -> None:
    for name in os.environ.keys() - environment.keys():
        del os.environ[name]
    os.environ.update(environment)
    if API_URL in environment:
        reread_settings()
