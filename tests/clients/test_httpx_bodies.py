"""Our own reads of an httpx body take nothing from the application, and raise nothing into it."""

import asyncio
import gc
import os
import ssl

import anyio
import pytest
from h2.config import H2Configuration
from h2.connection import H2Connection
from h2.events import RequestReceived

from otel_errenvelope import error_of
from tests.support.clients import ASYNC_KINDS, only_httpx, resolved
from tests.support.server import Raw, Server, head
from tests.support.telemetry import codes

BODY = b'{"error": {"code": "some_code"}}'
SIZED = head(400, {"Content-Length": len(BODY)})
CORRUPT_RECORD = b"\x17\x03\x03\x00\x20" + b"x" * 32

only_async = pytest.mark.parametrize("http", ASYNC_KINDS, indirect=True)
only_asyncio = pytest.mark.parametrize(
    "http", [kind for kind in ASYNC_KINDS if "asyncio" in kind], indirect=True
)


def before_body_reads(http, monkeypatch, act):
    """Calls `act` with the timeout of each read from the network but the first, of the headers."""
    core = http.name.replace("httpx", "httpcore")
    name = {"": "sync.Sync", "asyncio": "anyio.AnyIO", "trio": "trio.Trio"}[http.loop]
    module, _, kind = name.partition(".")
    stream = getattr(pytest.importorskip(f"{core}._backends.{module}"), f"{kind}Stream")
    original = stream.read

    def read(self, max_bytes, timeout=None):
        if vars(self).get("has_headers"):
            act(timeout)
        self.has_headers = True
        return original(self, max_bytes, timeout)

    monkeypatch.setattr(stream, "read", read)


@only_asyncio
@pytest.mark.parametrize("during", ["send", "close"])
async def test_a_cancellation_in_the_same_turn_as_our_timeout(
    http, server, telemetry, monkeypatch, during
):
    loop, stage = asyncio.get_running_loop(), "send"
    clock = loop.time

    def jump(seconds):
        monkeypatch.setattr(loop, "time", lambda: clock() + seconds)

    def collide(timeout):
        if stage == during:
            # Both timers are overdue at the loop's next turn, and ours is the earlier.
            loop.call_later(60, task.cancel)
            loop.call_soon(jump, 120)

    async def call():
        nonlocal stage
        response = await http.get(server.url, stream=True, timeout=None)
        stage = "close"
        await response.aclose()

    telemetry.instrument()
    before_body_reads(http, monkeypatch, collide)
    server.script(Raw(SIZED, server.stall))
    task = asyncio.create_task(call())
    await asyncio.wait([task])
    assert (task.cancelled(), stage, len(telemetry.spans())) == (True, during, 1)


@pytest.mark.usefixtures("patience")
@only_async
async def test_a_cancelled_scope_ends_our_wait(http, server, telemetry, monkeypatch):
    telemetry.instrument()
    before_body_reads(http, monkeypatch, lambda timeout: scope.cancel())
    server.script(Raw(SIZED, server.stall))
    with anyio.CancelScope() as scope, pytest.raises(anyio.get_cancelled_exc_class()):
        await http.get(server.url, stream=True)
    assert len(telemetry.spans()) == 1


@only_async
async def test_our_fault_in_a_wait_is_only_logged(http, server, telemetry, monkeypatch, logged):
    telemetry.instrument()
    monkeypatch.setattr("otel_errenvelope._clients.httpx.peeking._Received.time_left", lambda _: 10)
    monkeypatch.setattr("otel_errenvelope._clients.httpx.peeking._Received.add", lambda *_: 1 / 0)
    before_body_reads(http, monkeypatch, lambda timeout: server.connections[0].sendall(b" "))
    server.script(Raw(SIZED, server.stall))
    await http.close(await http.get(server.url, stream=True))
    assert ["ZeroDivisionError" in message for message in logged()] == [True, True]


@pytest.mark.usefixtures("patience")
@only_httpx
@pytest.mark.parametrize("way", ["fetch", "read", "close", "close later", "error_of"])
async def test_a_corrupt_tls_record(http, tls_server, telemetry, monkeypatch, way):
    def corrupt(timeout=None):
        if is_due:
            os.write(tls_server.connections[-1].fileno(), CORRUPT_RECORD)

    async def meet():
        nonlocal is_due
        is_due, stage = way not in ("close later", "error_of"), "send"
        http.new(verify=ssl.create_default_context(cafile=tls_server.ca_file))
        try:
            response = await http.get(tls_server.url, stream=way != "fetch")
            is_due, stage = True, "read"
            try:
                if way == "error_of":
                    error_of(response)
                if "close" not in way:
                    await http.read(response)
            finally:
                await http.close(response)
        except Exception as error:
            return stage, type(error), str(error)

    is_due = False
    if way in ("close later", "error_of"):
        monkeypatch.setattr("otel_errenvelope._observing.call.ARRIVAL_WAIT", 0)
    before_body_reads(http, monkeypatch, corrupt)
    tls_server.script(Raw(SIZED, tls_server.stall))
    off = await meet()
    telemetry.instrument()
    assert await meet() == off
    assert (off is None, len(telemetry.spans())) == ("close" in way, 1)


def send_body_only_to_a_patient_read(http, monkeypatch, patient):
    """So the body is late for our brief look, however busy the machine is."""
    before_body_reads(http, monkeypatch, lambda timeout: timeout > 1 and patient.set())


def wrapped(http, inner):
    class Wrapper(http.module.BaseTransport, http.module.AsyncBaseTransport):
        def __init__(self):
            self.inner = inner

        def handle_request(self, request):
            return inner.handle_request(request)

        async def handle_async_request(self, request):
            return await inner.handle_async_request(request)

        def close(self):
            inner.close()

        async def aclose(self):
            await inner.aclose()

    return Wrapper()


@only_httpx
@pytest.mark.parametrize("traced_by", ["instrument", "instrument_client", "stock transport"])
@pytest.mark.parametrize("between", ["event hook", "wrapper", "mounted wrapper"])
async def test_a_stock_response_hook_finds_the_code_of_a_late_body(
    http, server, telemetry, monkeypatch, traced_by, between
):
    def hook(span, request, response):
        seen.append(span.attributes["error.code"])

    async def async_hook(*arguments):
        hook(*arguments)

    async def idle(response):
        pass

    seen, transport = [], http.transport()
    tracing = {"tracer_provider": telemetry.providers["tracer_provider"]}
    tracing["response_hook"] = async_hook if http.loop else hook
    if traced_by == "instrument":
        http.stock().instrument(**tracing, async_response_hook=async_hook)
    elif traced_by == "stock transport":
        transport = http.stock_transport(transport, **tracing)
    telemetry.instrument_ours_alone()
    if between == "event hook":
        http.new(transport=transport, event_hooks={"response": [idle if http.loop else id]})
    elif between == "wrapper":
        http.new(transport=wrapped(http, transport))
    elif http.is_traced_per_client and traced_by != "stock transport":
        pytest.skip("this stock instrumentor does not trace mounts")
    else:
        http.new(mounts={"http://": wrapped(http, transport)})
    if traced_by == "instrument_client":
        http.stock().instrument_client(http.client, **tracing)
    send_body_only_to_a_patient_read(http, monkeypatch, server.go_on)
    server.script(Raw(SIZED, server.stall, BODY))
    assert (await http.get(server.url)).content == BODY
    assert seen == codes(telemetry) == ["some_code"]


class LateHttp2Server(Server):
    """Answers one request, and sends the body when it is told to go on."""

    def converse(self, connection, number):
        h2 = H2Connection(H2Configuration(client_side=False))
        h2.initiate_connection()
        while data := connection.recv(65536):
            if any(isinstance(event, RequestReceived) for event in h2.receive_data(data)):
                h2.send_headers(1, [(":status", "400"), ("content-length", str(len(BODY)))])
                connection.sendall(h2.data_to_send())
                self.stall()
                h2.send_data(1, BODY, end_stream=True)
                connection.sendall(h2.data_to_send())


@only_httpx
async def test_a_hook_that_raises_for_status_keeps_the_code_over_http2(http, telemetry):
    def go_on(event, info):
        if event == "http2.receive_response_body.started":
            server.go_on.set()
        return resolved(None) if http.loop else None

    async def check(response):
        response.raise_for_status()

    telemetry.instrument()
    hook = check if http.loop else http.module.Response.raise_for_status
    http.new(http1=False, http2=True, event_hooks={"response": [hook]})
    with LateHttp2Server() as server, pytest.raises(http.module.HTTPStatusError):
        await http.get(server.url, extensions={"trace": go_on})
    gc.collect()  # trio would warn of a generator that we had left suspended.
    assert codes(telemetry) == ["some_code"]
