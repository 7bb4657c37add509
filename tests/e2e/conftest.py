"""Runs Jaeger on loopback."""

import os
import socket
import subprocess
import time
from contextlib import ExitStack

import pytest

from .jaeger_build import MODULE, executable

pytest.register_assert_rewrite("tests.e2e.environments")


def pytest_itemcollected(item):
    """Allow the tests of this folder half an hour: they fill environments or build Jaeger."""
    item.add_marker(pytest.mark.timeout(1800))


def free_ports(count):
    with ExitStack() as stack:
        held = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [str(each.getsockname()[1]) for each in held]


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", int(port))) == 0


@pytest.fixture(scope="session")
def jaeger(tmp_path_factory):
    """The URLs of its query API and of its OTLP receiver."""
    given = os.environ.get("JAEGER_QUERY_URL"), os.environ.get("JAEGER_OTLP_URL")
    if any(given):
        assert all(given), "set both JAEGER_QUERY_URL and JAEGER_OTLP_URL"
        yield given
        return
    command = [executable(), "--config", MODULE / "config.yaml"]
    query, grpc, otlp = free_ports(3)
    ports = {"QUERY_PORT": query, "GRPC_PORT": grpc, "OTLP_PORT": otlp}
    # Or Jaeger would send traces of its own queries to the default OTLP port.
    environment = {**os.environ, **ports, "OTEL_TRACES_SAMPLER": "always_off"}
    log = tmp_path_factory.mktemp("jaeger") / "log"
    with log.open("w") as out, subprocess.Popen(command, env=environment, stderr=out) as process:
        try:
            deadline = time.monotonic() + 60
            while not (is_listening(query) and is_listening(otlp)):
                assert process.poll() is None, log.read_text()
                assert time.monotonic() < deadline, log.read_text()
                time.sleep(0.1)
            yield f"http://127.0.0.1:{query}", f"http://127.0.0.1:{otlp}"
        finally:
            process.terminate()
