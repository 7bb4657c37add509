"""Starts auto-instrumentation in a child process, which calls a local server that fails."""

from __future__ import annotations

import json
import os
import re
import subprocess
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler
from importlib import resources
from socketserver import ThreadingTCPServer
from typing import TYPE_CHECKING, NamedTuple

from ... import _config

if TYPE_CHECKING:
    from ..._client_interface import Library

#: The attributes that each call's span must have.
EXPECTED = {"error.code": "DoctorProbe", "request_id": "req_doctor"}
_TIMEOUT = 120
# The probe's calls must be traced, must not be retried, and must use no proxy or credential.
# Other checks report what these variables do to the application.
_LEFT_OUT = re.compile(
    rf"(?i){_config.PREFIX}.*|OTEL_SDK_DISABLED|OTEL_PYTHON_.*EXCLUDED_URLS|OTEL_.*CONFIG_FILE"
    r"|.*_proxy"
)
# `opentelemetry-instrument`, the Kubernetes operator and `ddtrace-run` put these folders on the
# path. Each has a sitecustomize.py that would start real exporters before the script's first line.
_LAUNCHER_FOLDER = re.compile(r"(auto_instrumentation|ddtrace[/\\]bootstrap)[/\\]*$")


class Exporter(NamedTuple):
    signal: str
    name: str
    error: str | None


class ProbeCall(NamedTuple):
    #: The attributes of the stock instrumentor's span, or None if there was no such span.
    attributes: dict[str, str] | None
    #: The version of the library that the stock instrumentor wants, if it refuses this one.
    conflict: str | None
    error: str | None
    warnings: list[str]


class ProbeResult(NamedTuple):
    #: The errors that stopped auto-instrumentation from starting.
    errors: list[str]
    exporters: list[Exporter]
    calls: dict[str, ProbeCall]


def run(clients: Sequence[Library]) -> ProbeResult:
    """Run probe_script.py in a child process, to make one failing call through each client."""
    # The script goes to standard input. That works from a zip too, and imports nothing of this
    # package before OpenTelemetry does.
    script = resources.files(__name__.rpartition(".")[0]).joinpath("probe_script.py").read_bytes()
    with _failing_server() as port:
        task = {
            "port": port,
            "path": _without_launchers(sys.path),
            "clients": [(each.name, each.stock_module, each.stock_class) for each in clients],
        }
        try:
            done = subprocess.run(
                [sys.executable, "-", json.dumps(task)],
                input=script,
                env=_environment(),
                capture_output=True,
                timeout=_TIMEOUT,
            )
        except subprocess.TimeoutExpired:
            return ProbeResult([f"it had not finished after {_TIMEOUT} s"], [], {})
        except OSError as error:
            return ProbeResult([f"{sys.executable} cannot be started: {error.strerror}"], [], {})
    try:
        found = json.loads(done.stdout.splitlines()[-1])
    except (IndexError, ValueError):
        return ProbeResult([f"the process ended early, with exit code {done.returncode}"], [], {})
    return ProbeResult(
        found["errors"],
        [Exporter(*exporter) for exporter in found["exporters"]],
        {name: ProbeCall(**call) for name, call in found["calls"].items()},
    )


def _environment() -> dict[str, str]:
    """Return the child's environment, without our settings, proxies, exclusions or launchers."""
    kept = {name: value for name, value in os.environ.items() if not _LEFT_OUT.fullmatch(name)}
    if kept.get("OTEL_PYTHON_CONTEXT") == "ddcontextvars_context":
        del kept["OTEL_PYTHON_CONTEXT"]  # It would import ddtrace, which dials from native code.
    path = _without_launchers(kept.get("PYTHONPATH", "").split(os.pathsep))
    return {**kept, "no_proxy": "127.0.0.1", "PYTHONPATH": os.pathsep.join(path)}


def _without_launchers(path: list[str]) -> list[str]:
    """Return an import path without the folders whose sitecustomize.py starts tracing."""
    return [entry for entry in path if not _LAUNCHER_FOLDER.search(entry)]


class _Handler(BaseHTTPRequestHandler):
    """Answers every request with a 400 that has the `EXPECTED` code and request id."""

    def do_POST(self) -> None:
        self.rfile.read(int(self.headers.get("Content-Length", 0)))
        code, request_id = EXPECTED["error.code"], EXPECTED["request_id"]
        # botocore finds the code in `__type`, and the id in its own header.
        body = json.dumps({"__type": code, "error": {"code": code}}).encode()
        self.send_response(400)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(body)))
        self.send_header("X-Request-Id", request_id)
        self.send_header("X-Amzn-RequestId", request_id)
        self.end_headers()
        self.wfile.write(body)

    do_GET = do_POST

    def log_message(self, format: str, *arguments: object) -> None:
        pass


@contextmanager
def _failing_server() -> Iterator[int]:
    """Run a loopback server that answers every request with a 400, and yield its port."""
    # HTTPServer would look up its own host name.
    with ThreadingTCPServer(("127.0.0.1", 0), _Handler) as server:
        server.daemon_threads = True
        threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
        try:
            yield server.server_address[1]
        finally:
            server.shutdown()
