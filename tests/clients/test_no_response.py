"""A call that gets no whole answer has a cause, on its span, in the count and from `error_of()`."""

import asyncio
import errno
import gc
import os
import pickle
import socket
import warnings
import weakref
from importlib import import_module

import pytest
from opentelemetry.sdk.trace.sampling import ALWAYS_OFF
from opentelemetry.trace import StatusCode

from otel_errenvelope import error_of
from tests.support import outages
from tests.support.callers import call_with_own_retries, every_caller, only
from tests.support.clients import resolved
from tests.support.outages import BRIEF, NO_SUCH_HOST, call
from tests.support.server import DROP, Raw, Reply, chunk, failure, head
from tests.support.telemetry import Telemetry, ours

VERDICTS = {
    "dns": ("dns", "network", True),
    "refused": ("refused", "network", True),
    "full backlog": ("connect_timeout", "network", True),
    "stalled handshake": ("connect_timeout", "network", True),
    "no tls": ("tls", "network", True),
    "dropped handshake": ("tls", "network", True),
    "untrusted": ("certificate", "network", False),
    "proxy refuses": ("proxy", "network", False),
    "proxy answers 403": ("proxy", "network", False),
    "proxy answers 502": ("proxy", "network", True),
    "proxy answers 503": ("proxy", "network", True),
    "proxy answers 504": ("proxy", "network", True),
    "proxy is down": ("proxy", "network", True),
    "plain proxy is down": ("proxy", "network", True),
    "stall": ("timeout", "vendor", True),
    "drop": ("disconnected", "vendor", True),
    "reset": ("disconnected", "vendor", True),
    "nonsense": ("protocol", "vendor", True),
}
HOSTS = {"127.0.0.1": "openai", NO_SUCH_HOST: "openai"}
CHUNKED = head(200, {"Transfer-Encoding": "chunked", "X-Request-Id": "req_1"}) + chunk(b"{")
SIZED = head(200, {"Content-Length": 10, "X-Request-Id": "req_1"}) + b"{"


@pytest.fixture(autouse=True)
def _no_name_server(monkeypatch):
    outages.without_dns(monkeypatch)


async def raised_by(awaitable):
    try:
        await awaitable
    except Exception as exception:
        return exception
    pytest.fail("the call succeeded")


def attributes(cause, fault, retryable=True):
    return {
        "errenvelope.cause": cause,
        "errenvelope.fault": fault,
        "errenvelope.category": "unavailable",
        "errenvelope.vendor": "openai",
        "error.retryable": retryable,
    }


def counted(telemetry):
    points = telemetry.points("errenvelope.errors")
    return {labels.get("errenvelope.cause"): count for labels, count in points}


def causes(telemetry):
    return [span.attributes.get("errenvelope.cause") for span in telemetry.spans()]


@pytest.fixture
def _leaks_of_libraries():
    """With us off too, Python 3.10 leaves the socket of a refused tunnel to the collector."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"unclosed <socket.socket \[closed\]", ResourceWarning)
        yield
        gc.collect()


@every_caller
@pytest.mark.usefixtures("_leaks_of_libraries")
@pytest.mark.parametrize("outage", VERDICTS)
async def test_each_cause(caller, server, tls_server, closed_port, telemetry, outage):
    cause, fault, retryable = VERDICTS[outage]
    with outages.staged(outage, server, tls_server, closed_port) as (url, options):
        off = await raised_by(call(caller, url, **options))
        unaided = error_of(off, no_response=True)
        telemetry.instrument(hosts=HOSTS)
        on = await raised_by(call(caller, url, **options))
    assert (type(on), vars(on).keys()) == (type(off), vars(off).keys())
    span = telemetry.span()
    assert ours(span) == attributes(cause, fault, retryable)
    assert span.status.status_code is StatusCode.ERROR
    assert counted(telemetry) == {cause: 1}
    error = error_of(on, no_response=True)
    assert (error.status, error.cause, error.fault, error.retryable) == (0, cause, fault, retryable)
    # A built-in exception has no URL, and nothing can be noted of it.
    assert error.vendor == "openai" or type(on).__module__ == "builtins"
    assert (error_of(on), error_of(off)) == (None, None)
    # Only a hook can tell that these libraries were connecting to a proxy.
    is_proxy_unknown = "is down" in outage and caller.name in ("httpx", "httpx2", "urllib")
    assert (unaided.cause, unaided.retryable) == (
        "refused" if is_proxy_unknown else cause,
        retryable,
    )


@every_caller
@pytest.mark.parametrize("number", [errno.EMFILE, errno.EADDRNOTAVAIL, errno.ENOBUFS])
async def test_this_machine_has_nothing_to_give(caller, server, telemetry, monkeypatch, number):
    def connect(*arguments):
        raise OSError(number, os.strerror(number))

    telemetry.instrument(hosts=HOSTS)
    monkeypatch.setattr(socket.socket, "connect", connect)
    if caller.loop == "trio":
        monkeypatch.setattr("trio.socket.socket", connect)
    exception = await raised_by(call(caller, server.url))
    assert ours(telemetry.span()) == attributes("local", "caller")
    assert error_of(exception, no_response=True).cause == "local"


@only("requests", "httpx", "aiohttp", "urllib3", "urllib", "botocore")
@pytest.mark.parametrize("number", [errno.EHOSTUNREACH, errno.ENETRESET, errno.EIO])
async def test_any_error_of_a_read(caller, server, telemetry, monkeypatch, number):
    def failing(read):
        def method(connection, *arguments):
            if connection.family == socket.AF_INET and connection.getpeername()[1] == server.port:
                raise OSError(number, os.strerror(number))
            return read(connection, *arguments)

        return method

    if caller.loop == "trio":
        pytest.skip("trio keeps the socket's methods from before the test")
    telemetry.instrument(hosts=HOSTS)
    for name in ("recv", "recv_into"):
        monkeypatch.setattr(socket.socket, name, failing(getattr(socket.socket, name)))
    exception = await raised_by(call(caller, server.url))
    assert ours(telemetry.span()) == attributes("disconnected", "vendor")
    assert error_of(exception, no_response=True).cause == "disconnected"


@every_caller
@pytest.mark.parametrize("is_body", [False, True])
async def test_an_unsampled_call_is_counted(caller, server, is_body):
    telemetry = Telemetry(ALWAYS_OFF)
    telemetry.instrument()
    server.script(Raw(CHUNKED * is_body, DROP))
    await raised_by(call(caller, server.url))
    assert counted(telemetry) == {"disconnected": 1}


@every_caller
async def test_a_call_that_is_not_traced_is_not_counted(caller, closed_port, telemetry):
    telemetry.instrument_ours_alone()
    with telemetry.tracer.start_as_current_span("handler") as span:
        await raised_by(call(caller, closed_port))
    assert (ours(span), counted(telemetry)) == ({}, {})


@every_caller
@pytest.mark.parametrize("settings", [{}, {"errors_in_success": "*"}], ids=["plain", "listened"])
@pytest.mark.parametrize(
    ("start", "cause"),
    [(CHUNKED, "disconnected"), (CHUNKED, "timeout"), (SIZED, "timeout")],
    ids=["dropped", "chunks stall", "stalls"],
)
async def test_a_body_that_breaks_off(caller, server, telemetry, start, cause, settings):
    server.script(Raw(start, DROP if cause == "disconnected" else server.stall))
    timeout = 4 * BRIEF if cause == "timeout" else 10
    telemetry.instrument(hosts=HOSTS, **settings)
    exception = await raised_by(call(caller, server.url, timeout))
    spans = telemetry.exporter.get_finished_spans()
    [failed] = [span for span in spans if ours(span)]
    is_late = caller.name in ("httpx", "httpx2", "aiohttp", "urllib")
    late = {"errenvelope.in_stream": True} if is_late else {}
    assert ours(failed) == {**attributes(cause, "vendor"), "request_id": "req_1", **late}
    assert failed.status.status_code is StatusCode.ERROR
    assert [failed.parent] * is_late == [span.context for span in spans if span is not failed]
    assert counted(telemetry) == {cause: 1}
    error = error_of(exception, no_response=True)
    assert error.cause == cause
    assert (error.status, error.request_id) == (200, "req_1") or type(exception) is TimeoutError
    assert error_of(exception) is None


@only("requests")
@pytest.mark.parametrize("settings", [{}, {"errors_in_success": "*"}], ids=["plain", "looked at"])
async def test_a_body_that_breaks_off_as_a_hook_reads_it(caller, server, telemetry, settings):
    import requests

    telemetry.instrument(**settings)
    server.script(Raw(head(200, {"Transfer-Encoding": "chunked"}) + chunk(b"{"), DROP))
    with pytest.raises(requests.exceptions.ChunkedEncodingError):
        requests.get(server.url, hooks={"response": lambda response, **_: response.content})
    assert ours(telemetry.span())["errenvelope.cause"] == "disconnected"
    assert counted(telemetry) == {"disconnected": 1}


@only("botocore")
async def test_a_short_body_that_botocore_lets_pass(caller, server, telemetry):
    telemetry.instrument()
    client = await caller.client_for("dynamodb", server.url)
    server.script(Raw(head(200, {"Content-Length": 99}) + b'{"TableNames": ["a', DROP))
    assert "TableNames" not in client.list_tables()
    assert ours(telemetry.span())["errenvelope.cause"] == "disconnected"
    assert (counted(telemetry), telemetry.total("errenvelope.calls")) == ({"disconnected": 1}, 1)


@every_caller
async def test_an_error_whose_body_breaks_off_stays_that_error(caller, server, telemetry):
    telemetry.instrument()
    server.script(Raw(head(429, {"Transfer-Encoding": "chunked"}) + chunk(b"{"), DROP))
    exception = await raised_by(call(caller, server.url))
    if caller.name == "urllib":
        exception.close()
    assert ours(telemetry.span())["errenvelope.category"] == "rate_limit"
    assert counted(telemetry) == {None: 1}


@only("httpx", "httpx2", "aiohttp")
async def test_a_response_keeps_nothing_of_a_call_once_it_is_read(caller, server, telemetry):
    telemetry.instrument()
    await caller.renew()
    response = await caller.open(server.url)
    if caller.name != "aiohttp":
        assert b"errenvelope." not in pickle.dumps(response)
    await caller.read(response)
    assert "_errenvelope_call" not in vars(response)


@only("httpx", "httpx2", "aiohttp", "urllib3")
async def test_a_full_pool(caller, server, telemetry):
    telemetry.instrument(hosts=HOSTS)
    server.script(Raw(SIZED, server.stall))
    module = import_module(caller.name)

    async def second():
        if caller.name == "urllib3":
            pool.urlopen("GET", "/", pool_timeout=BRIEF)
        elif caller.name == "aiohttp":
            await pool.get(server.url, timeout=module.ClientTimeout(connect=BRIEF))
        else:
            await resolved(pool.get(server.url, timeout=module.Timeout(10, pool=BRIEF)))

    if caller.name == "urllib3":
        pool = module.HTTPConnectionPool("127.0.0.1", server.port, maxsize=1, block=True)
        first = pool.urlopen("GET", "/", preload_content=False)
    elif caller.name == "aiohttp":
        pool = module.ClientSession(connector=module.TCPConnector(limit=1))
        first = await pool.get(server.url)
    else:
        pool = caller.http.new_with_one_connection()
        first = await caller.open(server.url)
    exception = await raised_by(second())
    await caller.close(first)
    await (caller.close(pool) if "httpx" in caller.name else resolved(pool.close()))
    assert list(map(ours, telemetry.spans())) == [{}, attributes("pool_timeout", "caller")]
    assert error_of(exception, no_response=True).cause == "pool_timeout"


@only("aiohttp")
@pytest.mark.parametrize("cause", ["pool_timeout", "connect_timeout", "timeout"])
async def test_where_the_total_timeout_of_aiohttp_strikes(caller, server, telemetry, cause):
    telemetry.instrument()
    aiohttp = caller.module
    server.script(Raw(SIZED * (cause == "pool_timeout"), server.stall))
    async with aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=1)) as session:
        first = await session.get(server.url) if cause == "pool_timeout" else None
        with outages.unanswered_port(is_full=True) as host:
            url = f"http://{host}" if cause == "connect_timeout" else server.url
            limit = aiohttp.ClientTimeout(total=4 * BRIEF)
            exception = await raised_by(session.get(url, timeout=limit))
        first and first.close()
    assert (causes(telemetry)[-1], counted(telemetry)) == (cause, {cause: 1})
    assert error_of(exception, no_response=True).category == "unavailable"


@only("httpx", "aiohttp", "aiobotocore")
@pytest.mark.parametrize("during", ["connect", "wait", "body"])
async def test_cancellation_has_no_verdict(caller, server, telemetry, during):
    if caller.name != "aiobotocore" and caller.loop != "asyncio":
        pytest.skip("it cancels with asyncio")
    telemetry.instrument()
    server.script(Raw(SIZED * (during == "body"), server.stall))
    with outages.unanswered_port(is_full=True) as host:
        url = f"http://{host}" if during == "connect" else server.url
        exception = await raised_by(asyncio.wait_for(call(caller, url), 4 * BRIEF))
    assert isinstance(exception, asyncio.TimeoutError)
    assert (any(causes(telemetry)), counted(telemetry)) == (False, {})
    assert error_of(exception, no_response=True) is None


@only("requests", "httpx", "urllib3", "urllib", "botocore")
@pytest.mark.parametrize("during", ["connect", "recv"])
async def test_a_time_limit_has_no_verdict(caller, server, telemetry, monkeypatch, during):
    if caller.loop:
        pytest.skip("a signal's handler does not raise into an async read")

    def strike(*arguments):
        raise TimeoutError("time is up")

    class Struck(socket.socket):
        connect = strike if during == "connect" else socket.socket.connect

        def recv(self, *arguments, read=socket.socket.recv):
            is_client = self.getpeername()[1] == server.port
            return strike() if is_client else read(self, *arguments)

        def recv_into(self, *arguments, read=socket.socket.recv_into):
            return Struck.recv(self, *arguments, read=read)

    telemetry.instrument()
    monkeypatch.setattr(socket, "socket", Struck)
    exception = await raised_by(call(caller, server.url))
    assert (causes(telemetry), counted(telemetry)) == ([None], {})
    assert error_of(exception, no_response=True) is None


@only("requests", "httpx", "aiohttp", "urllib3")
@pytest.mark.parametrize("mistake", ["url", "header", ValueError(), OSError(errno.EIO, "disk")])
async def test_a_mistake_of_the_caller_has_no_verdict(caller, server, telemetry, mistake):
    def body():
        yield b"start"
        raise mistake

    async def async_body():
        for piece in body():
            yield piece

    async def send():
        client = caller.http.client if hasattr(caller, "http") else caller.client
        url, options = "http://" if mistake == "url" else server.url, {}
        if mistake == "header":
            options["headers"] = {"Name": "a\r\nb"}
        elif mistake != "url":
            name = {"httpx": "content", "urllib3": "body"}.get(caller.name, "data")
            options[name] = async_body() if caller.loop else body()
        await resolved(client.request("POST", url, **options))

    telemetry.instrument()
    await caller.renew()
    server.script(Raw(server.stall))
    exception = await raised_by(send())
    assert (any(causes(telemetry)), counted(telemetry)) == (False, {})
    assert error_of(exception, no_response=True) is None


@only("requests", "urllib3", "botocore", "aiobotocore")
@pytest.mark.parametrize("last", [Raw(DROP), Reply(200), failure(400)], ids=["drop", "200", "400"])
async def test_a_librarys_own_retries(caller, server, telemetry, monkeypatch, last):
    """Each failed attempt is counted, and the span tells of the last."""
    telemetry.instrument()
    server.script(Raw(b"nonsense\r\n\r\n"), Raw(DROP), last)
    retry = import_module("urllib3").Retry(2)
    if "botocore" in caller.name:
        monkeypatch.setattr("botocore.retries.standard.ExponentialBackoff._MAX_BACKOFF", 0)
        server.script(Raw(DROP), Raw(DROP), last)
    await asyncio.gather(call_with_own_retries(caller, server.url, retry), return_exceptions=True)
    assert len(server.received) == 3
    status = getattr(last, "status", 0)
    found = ours(telemetry.span())
    assert found.get("errenvelope.cause") == (None if status else "disconnected")
    assert found.pop("http.request.resend_count", None) == (2 if "boto" in caller.name else None)
    assert bool(found) == (status != 200)
    assert telemetry.total("errenvelope.errors") == 2 + (status != 200)


@only("requests")
async def test_an_adapter_that_makes_up_for_a_failure(caller, closed_port, telemetry):
    requests = caller.http.module

    class Fallback(requests.adapters.HTTPAdapter):
        def send(self, request, **options):
            try:
                return super().send(request, **options)
            except requests.ConnectionError:
                response = requests.Response()
                vars(response).update(status_code=200, request=request, _content=b"")
                return response

    telemetry.instrument()
    caller.http.client.mount("http://", Fallback())
    await caller.fetch(closed_port)
    assert (ours(telemetry.span()), counted(telemetry)) == ({}, {"refused": 1})


@only("httpx")
@pytest.mark.parametrize("is_global", [False, True])
async def test_transports_on_top_of_each_other(caller, closed_port, telemetry, is_global):
    telemetry.instrument() if is_global else telemetry.instrument_ours_alone()
    http = caller.http
    http.new(transport=http.stock_transport(http.transport(), **telemetry.tracing))
    await raised_by(http.get(closed_port))
    assert list(filter(None, causes(telemetry))) == ["refused"]
    assert counted(telemetry) == {"refused": 1}


@only("requests")
async def test_the_span_that_azure_makes(caller, closed_port, telemetry, monkeypatch):
    core = pytest.importorskip("azure.core")
    from azure.core.pipeline.policies import DistributedTracingPolicy
    from azure.core.rest import HttpRequest

    monkeypatch.setattr(
        "opentelemetry.trace._TRACER_PROVIDER", telemetry.tracing["tracer_provider"]
    )
    telemetry.instrument(hosts=HOSTS)
    client = core.PipelineClient(closed_port, policies=[DistributedTracingPolicy()])
    with client, pytest.raises(core.exceptions.ServiceRequestError) as raised:
        client.send_request(HttpRequest("GET", closed_port), tracing_options={"enabled": True})
    span = telemetry.span()
    assert span.instrumentation_scope.name.startswith("azure")
    assert (ours(span), counted(telemetry)) == (attributes("refused", "network"), {"refused": 1})
    assert error_of(raised.value, no_response=True).cause == "refused"


@only("requests", "httpx", "urllib3", "urllib")
@pytest.mark.parametrize("is_body", [False, True])
async def test_the_exception_lives_no_longer_than_without_us(caller, server, telemetry, is_body):
    async def is_freed_at_once():
        return weakref.ref(await raised_by(call(caller, server.url)))() is None

    server.script(Raw(CHUNKED * is_body, DROP))
    gc.disable()
    try:
        caller.stock().instrument(**telemetry.providers)
        off = await is_freed_at_once()
        telemetry.instrument_ours_alone()
        assert await is_freed_at_once() == off
    finally:
        gc.enable()
    assert counted(telemetry) == {"disconnected": 1}


def test_the_failure_of_something_else_than_http(closed_port):
    with pytest.raises(ConnectionRefusedError) as raised:
        socket.create_connection(("127.0.0.1", int(closed_port.rpartition(":")[2])))
    assert error_of(raised.value, no_response=True) is None


@pytest.mark.parametrize("vendor", ["openai", "anthropic", "stripe"])
@pytest.mark.parametrize("is_async", [False, True], ids=["sync", "async"])
@pytest.mark.parametrize("is_on", [False, True], ids=["off", "on"])
def test_through_an_sdk(closed_port, telemetry, monkeypatch, vendor, is_async, is_on):
    send = getattr(pytest.importorskip("tests.clients.test_vendor_sdks"), f"call_{vendor}")
    monkeypatch.setenv("OTEL_PYTHON_ERRENVELOPE_HOSTS", f"127.0.0.1={vendor}")
    if is_on:
        telemetry.instrument()
    exception = asyncio.run(raised_by(send(closed_port, is_async, stream=False)))
    error = error_of(exception, no_response=True)
    assert (type(exception).__name__, error_of(exception)) == ("APIConnectionError", None)
    assert (error.status, error.vendor, error.cause) == (0, vendor, "refused")
    assert causes(telemetry) == ["refused"] * is_on


def test_the_timeout_of_an_sdk_that_retries(server, telemetry, monkeypatch):
    openai = pytest.importorskip("openai")
    monkeypatch.setattr("time.sleep", lambda seconds: None)
    telemetry.instrument()
    server.script(Raw(server.stall))
    options = {"base_url": server.url, "api_key": "key", "timeout": 4 * BRIEF, "max_retries": 1}
    with openai.OpenAI(**options) as client, pytest.raises(openai.APITimeoutError) as raised:
        client.models.list()
    assert error_of(raised.value, no_response=True).cause == "timeout"
    assert (causes(telemetry), counted(telemetry)) == (["timeout"] * 2, {"timeout": 2})
