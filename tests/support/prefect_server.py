"""A real `prefect server start` on loopback, with Prefect's default settings."""

import base64
import json
import select
import socket
import sqlite3
import subprocess
import threading
from contextlib import ExitStack, closing, contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import httpx

from .processes import BIN, PATIENCE, environment, free_port, running, wait_until


class Retrying(httpx.HTTPTransport):
    """The server answers 503 while its SQLite file is locked, and Prefect's own client then retries."""

    def handle_request(self, request):
        def answer():
            response = httpx.HTTPTransport.handle_request(self, request)
            return response.close() if response.status_code == 503 else response

        return wait_until(answer, "the Prefect server's database")


class Server:
    def __init__(self, home):
        self.home, self.port = home, free_port()
        self.url = f"http://127.0.0.1:{self.port}/api"
        self.env = environment(
            PREFECT_HOME=str(home),
            PREFECT_API_URL=self.url,
            PREFECT_SERVER_ANALYTICS_ENABLED="false",
            PREFECT_RUNNER_POLL_FREQUENCY="1",
        )
        self.http = httpx.Client(base_url=self.url, timeout=PATIENCE, trust_env=False, transport=Retrying())
        self._running = ExitStack()

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.kill()
        self.http.close()

    def start(self):
        command = (BIN / "prefect", "server", "start", "--host=127.0.0.1", f"--port={self.port}", "--no-ui")
        self.process = self._running.enter_context(running(*command, log=self.home / "log", env=self.env))
        wait_until(self.answers, "the Prefect server", self.process)

    def kill(self):
        self._running.close()

    def drop_scheduled_runs(self):
        """For when it is down. While it is up, its scheduler may still add runs of a deleted schedule."""
        with closing(sqlite3.connect(self.home / "prefect.db", timeout=PATIENCE)) as database, database:
            database.execute("delete from flow_run where state_type = 'SCHEDULED'")

    def answers(self):
        with suppress(httpx.TransportError):
            return self.http.get("/health").is_success

    def post(self, path, **body):
        response = self.http.post(path, json=body).raise_for_status()
        return response.json() if response.content else None

    def of_run(self, kind, run):
        return self.post(f"/{kind}/filter", flow_runs={"id": {"any_": [run["id"]]}})

    def runs(self, flow, *states):
        only = {"state": {"type": {"any_": states}}} if states else {}
        return self.post("/flow_runs/filter", flows={"name": {"any_": [flow]}}, flow_runs=only)

    def finished(self, run, process=None):
        def ended():
            now = self.http.get(f"/flow_runs/{run['id']}").json()
            return now["state_type"] in ("COMPLETED", "FAILED", "CRASHED", "CANCELLED") and now

        return wait_until(ended, "the flow run to end", process)

    def trigger(self, deployment_id, **parameters):
        return self.post(f"/deployments/{deployment_id}/create_flow_run", parameters=parameters)

    def table(self, run, key):
        (artifact,) = [each for each in self.of_run("artifacts", run) if each["key"] == key]
        return json.loads(artifact["data"])

    def holds(self, text):
        """Those of the tables, the database's files and the stored results that hold `text`."""
        return {place for place, content in self._contents() if text.encode() in content}

    def _contents(self):
        with closing(sqlite3.connect(self.home / "prefect.db", timeout=PATIENCE)) as database:
            for (table,) in database.execute(
                "select name from sqlite_master where type = 'table'"
            ).fetchall():
                yield table, repr(database.execute(f'select * from "{table}"').fetchall()).encode()
        for path in filter(lambda path: path.is_file(), self.home.rglob("*")):
            with suppress(FileNotFoundError):
                yield path.name, (content := path.read_bytes())
                if "storage" in path.parts:
                    # A pickle in base 64: bare for a flow, and inside JSON for a task.
                    encoded = json.loads(content)["result"] if content.startswith(b"{") else content
                    yield "storage", base64.b64decode(encoded)

    def command(self, *command, cwd=None, **env):
        return subprocess.run(
            list(map(str, command)),
            env=self.env | env,
            cwd=cwd,
            capture_output=True,
            text=True,
            timeout=PATIENCE,
        )


@contextmanager
def relay_to(server, failures, has_websockets=True):
    """The URL of a relay to `server`. `failures` has, by path, the statuses of its first answers there."""

    class Relay(BaseHTTPRequestHandler):
        def tunnel(self):
            with socket.create_connection(("127.0.0.1", server.port)) as upstream, suppress(OSError):
                headers = "".join(f"{name}: {value}\r\n" for name, value in self.headers.items())
                upstream.sendall(f"{self.requestline}\r\n{headers}\r\n".encode())
                other = {upstream: self.connection, self.connection: upstream}
                while content := (source := select.select(other, [], [])[0][0]).recv(2**16):
                    other[source].sendall(content)

        def relay(self):
            if has_websockets and "Upgrade" in self.headers:
                self.tunnel()
                return
            content = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            path, headers = self.path.removeprefix("/api"), {"Content-Type": "application/json"}
            if path in failures:
                status, *later = failures.pop(path)
                failures.update({path: later} if later else {})
                answer = httpx.Response(status, json={})
            else:
                answer = server.http.request(self.command, path, content=content, headers=headers)
            self.send_response_only(answer.status_code)
            self.end_headers()
            self.wfile.write(answer.content)

        do_GET = do_POST = do_PATCH = do_DELETE = relay

    with ThreadingHTTPServer(("127.0.0.1", 0), Relay) as relay:
        threading.Thread(target=relay.serve_forever, daemon=True).start()
        try:
            yield f"http://127.0.0.1:{relay.server_port}/api"
        finally:
            relay.shutdown()
