"""Each part of Prefect that we lean on, alone, so that an upgrade which moves one says which."""

import subprocess
import sys

from support.processes import PATIENCE, environment

CHECKS = """
import asyncio, os, sqlite3, sys
import ivsurv.flows.server, ivsurv.flows.services
assert "prefect" not in sys.modules, "Prefect is imported before its settings are chosen"
assert os.environ["PREFECT_SERVER_ANALYTICS_ENABLED"] == "false", "its own server would call home"
import prefect.settings
from ivsurv.flows import prefect_internals as internals

assert "/api" in [route.path for route in internals.server_app().routes], "server_app has no API"
asyncio.run(internals.create_tables())
tables = sqlite3.connect(os.environ["PREFECT_HOME"] + "/prefect.db").execute("select name from sqlite_master")
assert {("flow_run",), ("artifact",)} <= set(tables), "create_tables made no tables"
os.environ["PREFECT_API_URL"] = "http://127.0.0.1:1/api"
internals.reread_settings()
assert prefect.settings.get_current_settings().api.url == "http://127.0.0.1:1/api", "reread_settings did not"
internals.send_last_events()
"""


def test_prefects_internals_are_where_they_were(tmp_path):
    settings = environment(PREFECT_HOME=str(tmp_path), PREFECT_CLIENT_SERVER_VERSION_CHECK_ENABLED="false")
    done = subprocess.run(
        [sys.executable, "-c", CHECKS], env=settings, capture_output=True, text=True, timeout=PATIENCE
    )
    assert done.returncode == 0, done.stderr
