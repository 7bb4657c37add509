import gc
import inspect
import logging
import os
import re
import socket
import ssl
from functools import cache

import pytest
import trustme
from hypothesis import HealthCheck, settings
from opentelemetry.instrumentation.instrumentor import BaseInstrumentor

import otel_errenvelope
from tests.support.callers import CALLERS, new_caller
from tests.support.clients import KINDS, Http, stock_instrumentors
from tests.support.server import Server
from tests.support.telemetry import Telemetry

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.load_profile("seeded")

for name in list(os.environ):
    if name.startswith(("OTEL_", "AWS_")) or name.lower().endswith(("_proxy", "_ca_bundle")):
        del os.environ[name]
os.environ.update(AWS_EC2_METADATA_DISABLED="true", AWS_CONFIG_FILE=os.devnull)

# Each instrumentor would read the metadata of the installed packages again in every test, which
# takes longer than most tests do. `instrument()` has no public way to remember the answer.
BaseInstrumentor._check_dependency_conflicts = cache(BaseInstrumentor._check_dependency_conflicts)

# Warnings that are no sign of a fault. The second is OpenTelemetry 1.27's, when any
# instrumentor is switched on a second time.
HARMLESS = re.compile(r"gave up on|An instrument with name .* created already")


# httpx2 shares our code with httpx, and trio with asyncio. By default they run on these files only.
CORE_SET = ("test_contract.py", "test_kept_spans.py", "test_streams.py", "test_ways_in.py")


def pytest_addoption(parser):
    parser.addoption("--all-variants", action="store_true", help="run httpx2 and trio everywhere")


def pytest_collection_modifyitems(config, items):
    if config.getoption("--all-variants") or "httpx" not in KINDS:
        return
    left_out = {item for item in items if item.path.name not in CORE_SET and is_variant(item)}
    config.hook.pytest_deselected(items=list(left_out))
    items[:] = [item for item in items if item not in left_out]


def is_variant(item):
    parameters = item.callspec.params if hasattr(item, "callspec") else {}
    kind = parameters.get("http") or parameters.get("caller") or parameters.get("library") or ""
    return "httpx2" in str(kind) or "trio" in str(kind)


def pytest_collection_finish():
    """Every collection of garbage would otherwise walk through all the SDKs and all the tests."""
    gc.collect()
    gc.freeze()


@pytest.hookimpl(tryfirst=True)
def pytest_pyfunc_call(pyfuncitem):
    """Runs an `async def` test on the event loop that its `http` or `caller` calls for."""
    if not inspect.iscoroutinefunction(pyfuncitem.obj):
        return None
    names = inspect.signature(pyfuncitem.obj).parameters
    arguments = {name: pyfuncitem.funcargs[name] for name in names}
    (arguments.get("http") or arguments["caller"]).run(lambda: pyfuncitem.obj(**arguments))
    return True


@pytest.fixture(params=KINDS)
def http(request):
    return Http(request.param)


@pytest.fixture(params=CALLERS)
def caller(request):
    return new_caller(request.param)


@pytest.fixture
def patience(monkeypatch):
    """A busy machine must not make a body that was sent at once look late."""
    monkeypatch.setattr("otel_errenvelope._observing.call.ARRIVAL_WAIT", 10)


@pytest.fixture
def server():
    with Server() as server:
        yield server


@pytest.fixture(scope="session")
def certificate(tmp_path_factory):
    """A server's TLS context, and the file of the authority that vouches for it."""
    authority = trustme.CA()
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    ca_file = str(tmp_path_factory.mktemp("tls") / "ca.pem")
    authority.cert_pem.write_to_path(ca_file)
    return context, ca_file


@pytest.fixture
def tls_server(certificate):
    """Its `ca_file` is what a client has to trust."""
    context, ca_file = certificate
    with Server(context) as server:
        server.ca_file = ca_file
        yield server


@pytest.fixture
def closed_port():
    """The URL of a port that we hold and that refuses connections."""
    with socket.socket() as holder:
        holder.bind(("127.0.0.1", 0))
        yield f"http://127.0.0.1:{holder.getsockname()[1]}"


@pytest.fixture
def telemetry():
    return Telemetry()


@pytest.fixture
def waits():
    with otel_errenvelope.skip_waits() as waits:
        yield waits


@pytest.fixture
def logged(caplog):
    """Gives our warnings so far."""
    return lambda: [r.getMessage() for r in caplog.records if r.name == "otel_errenvelope"]


@pytest.fixture(autouse=True)
def _leave_no_trace(request, caplog):
    """Faults are swallowed by design, so a test that meets one unawares fails here."""
    yield
    otel_errenvelope.uninstrument()
    for stock in stock_instrumentors():
        if stock.is_instrumented_by_opentelemetry:
            stock.uninstrument()
    if "logged" not in request.fixturenames:
        records = [r for r in caplog.get_records("call") if r.levelno >= logging.WARNING]
        messages = [r.getMessage() for r in records if r.name.startswith(("otel", "opentel"))]
        assert [message for message in messages if not HARMLESS.search(message)] == []
