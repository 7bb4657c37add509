"""A span that waits for its body is neither lost nor stretched."""

import asyncio
import gc
import json
import re
import sys
import threading
import time

import anyio
import pytest
from opentelemetry import trace
from opentelemetry.sdk.trace import SpanProcessor

from tests.support.callers import only
from tests.support.clients import LIBRARIES, only_httpx
from tests.support.processes import python
from tests.support.server import Raw, Reply, failure, head
from tests.support.telemetry import codes, ours

BODY = b'{"error": {"code": "some_code"}}'
HEADERS = {"Content-Length": len(BODY), "X-Request-Id": "req_1"}
PENDING = "otel_errenvelope._observing.pending"


def withheld(server, status=503):
    server.script(Raw(head(status, HEADERS), server.stall, BODY))


def span_from_the_watcher(telemetry):
    ended = threading.Event()

    class Signal(SpanProcessor):
        def on_end(self, span):
            ended.set()

    telemetry.providers["tracer_provider"].add_span_processor(Signal())
    assert telemetry.exporter.get_finished_spans() or ended.wait(20)
    return telemetry.span()


@pytest.fixture(autouse=True)
def _no_expiry(monkeypatch):
    monkeypatch.setattr(f"{PENDING}.MAX_KEEP", 600)


async def test_the_span_ends_with_the_body_and_keeps_the_stock_end_time(caller, server, telemetry):
    telemetry.instrument()
    await caller.renew()
    withheld(server)
    response = await caller.open(server.url)
    returned = time.time_ns()
    assert telemetry.spans() == []
    server.go_on.set()
    assert await caller.read(response) == BODY
    span = telemetry.span()
    assert (span.attributes["error.code"], span.end_time <= returned) == ("some_code", True)
    assert span.status.status_code is trace.StatusCode.ERROR
    assert telemetry.total("errenvelope.errors") == 1


async def test_a_success_is_never_kept_open(caller, server, telemetry):
    telemetry.instrument()
    await caller.renew()
    withheld(server, 200)
    response = await caller.open(server.url)
    assert ours(telemetry.span()) == {}
    await caller.close(response)


async def test_closed_before_the_body_came(caller, server, telemetry):
    telemetry.instrument()
    await caller.renew()
    withheld(server)
    await caller.close(await caller.open(server.url, timeout=None))
    found = ours(telemetry.span())
    assert (found["errenvelope.undecoded"], found["request_id"]) == ("too_slow", "req_1")
    assert found["error.retryable"] is True


@pytest.mark.usefixtures("patience")
@only("requests", "urllib3", "urllib", "aiohttp")
async def test_closed_after_a_part_was_read(caller, server, telemetry):
    telemetry.instrument()
    await caller.renew()
    server.script(Reply(400, BODY))
    response = await caller.open(server.url)
    source = getattr(
        response, {"requests": "raw", "aiohttp": "content"}.get(caller.name, ""), response
    )
    start = source.read(5)
    assert (await start if caller.loop else start) == BODY[:5]
    await caller.close(response)
    assert codes(telemetry) == ["some_code"]


async def test_neither_read_nor_closed(caller, server, telemetry, monkeypatch):
    telemetry.instrument()
    await caller.renew()
    withheld(server)
    response = await caller.open(server.url)
    monkeypatch.setattr(f"{PENDING}.MAX_KEEP", 0)
    assert ours(span_from_the_watcher(telemetry))["errenvelope.undecoded"] == "too_slow"
    server.go_on.set()
    assert await caller.read(response) == BODY
    assert (telemetry.spans(), telemetry.total("errenvelope.errors")) == ([], 1)


@pytest.mark.filterwarnings("ignore::ResourceWarning")
@only("requests", "httpx", "httpx2", "urllib3", "urllib")
async def test_collected(caller, server, telemetry):
    telemetry.instrument()
    await caller.renew()
    withheld(server)
    cycle = [await caller.open(server.url)]
    cycle.append(cycle)
    del cycle
    if caller.loop == "trio":
        # Until the task's next turn, trio keeps the cancellation that ended our brief wait, and
        # in Python 3.13 its traceback leads to the response.
        await anyio.sleep(0)
    gc.collect()
    assert ours(span_from_the_watcher(telemetry))["errenvelope.undecoded"] == "too_slow"


@only("requests", "urllib3")
async def test_a_dropped_response_frees_its_connection_at_once(caller, server, telemetry):
    telemetry.instrument()
    withheld(server)
    gc.disable()
    try:
        await caller.open(server.url)
        assert len(telemetry.spans()) == 1  # Collecting the response has closed it.
    finally:
        gc.enable()


@only("aiohttp")
async def test_aiohttp_needs_neither_a_read_nor_a_close(caller, server, telemetry):
    telemetry.instrument()
    await caller.renew()
    withheld(server)
    response = await caller.open(server.url)
    server.go_on.set()
    await response.content.wait_eof()
    assert codes(telemetry) == ["some_code"]
    assert await response.read() == BODY


async def test_kept_spans_are_bounded(caller, server, telemetry, monkeypatch):
    monkeypatch.setattr(f"{PENDING}.MAX_PENDING", 3)
    telemetry.instrument()
    await caller.renew()
    withheld(server)
    responses = [await caller.open(server.url) for _ in range(5)]
    assert codes(telemetry) == [None] * 2
    server.go_on.set()
    assert [await caller.read(response) for response in responses] == [BODY] * 5
    assert codes(telemetry) == ["some_code"] * 3


async def test_another_thread_or_task_may_read(caller, server, telemetry):
    if caller.loop == "trio":
        pytest.skip("the same code serves asyncio")
    telemetry.instrument()
    await caller.renew()
    withheld(server)
    with telemetry.tracer.start_as_current_span("parent") as parent:
        response = await caller.open(server.url)
    server.go_on.set()
    read = caller.read(response)
    assert await (
        asyncio.create_task(read) if caller.loop else asyncio.to_thread(asyncio.run, read)
    )
    span = telemetry.span()
    assert (span.attributes["error.code"], span.parent) == ("some_code", parent.get_span_context())


@only_httpx
async def test_a_transport_that_raises_without_closing(http, server, telemetry):
    inner, kept = http.transport(), []

    class Strict(http.module.BaseTransport, http.module.AsyncBaseTransport):
        def handle_request(self, request):
            kept.append(inner.handle_request(request))
            raise LookupError

        async def handle_async_request(self, request):
            kept.append(await inner.handle_async_request(request))
            raise LookupError

    telemetry.instrument()
    http.new(transport=Strict())
    server.script(failure(400))
    with pytest.raises(LookupError):
        await http.get(server.url)
    spans = telemetry.spans()
    await http.close(kept[0])
    await http.close(inner)
    # A span around the whole of the transport tells of its answer, and it gave none.
    expected = None if http.is_traced_per_client else "req_1"
    assert [ours(span).get("request_id") for span in spans] == [expected]


async def test_a_span_that_cannot_be_kept_open(http, server, telemetry, monkeypatch):
    def refuse(span, name, value):
        if name == "end":
            raise AttributeError(name)
        object.__setattr__(span, name, value)

    monkeypatch.setattr("opentelemetry.sdk.trace.Span.__setattr__", refuse)
    telemetry.instrument()
    withheld(server)
    response = await http.get(server.url, stream=True)
    assert ours(telemetry.span())["request_id"] == "req_1"
    await http.close(response)


KEEPING = """
import os, sys, warnings
{first}
from opentelemetry.sdk.trace import TracerProvider, export
import otel_errenvelope, {library}
warnings.simplefilter("ignore")
provider = TracerProvider()
provider.add_span_processor(export.{processor}SpanProcessor(export.ConsoleSpanExporter()))
otel_errenvelope.instrument(tracer_provider=provider)
kept = []
def hold():
    if "{library}" == "requests":
        kept.append({library}.get(sys.argv[1], stream=True))
    else:
        client = {library}.Client()
        kept.append((client, client.send(client.build_request("GET", sys.argv[1]), stream=True)))
{then}
"""
ENDINGS = {
    "exit": ("", "Batch", "hold()"),
    "fork": ("", "Simple", "hold()\nif child := os.fork(): os.waitpid(child, 0)"),
    "multiprocessing": (
        "import multiprocessing",
        "Simple",
        "multiprocessing.get_context('fork').Process(target=hold).start()",
    ),
    "gevent": (
        "from gevent import monkey, sleep, spawn; monkey.patch_all()",
        "Simple",
        "spawn(hold).get()\nfrom otel_errenvelope._observing import pending\n"
        "pending.MAX_KEEP = 0\nwhile pending._pending: sleep(0.01)\nsleep(0)\n"
        "sys.stdout.flush(); os._exit(0)",
    ),
}


@pytest.mark.skipif(sys.platform == "win32", reason="it forks")
@pytest.mark.parametrize("library", LIBRARIES[:2])
@pytest.mark.parametrize("ending", ENDINGS)
def test_a_kept_span_is_exported_once_however_the_process_goes_on(server, library, ending):
    if ending == "gevent":
        pytest.importorskip("gevent")
    first, processor, then = ENDINGS[ending]
    if ending == "gevent":
        first = "sys.modules['trio'] = None\n" + first  # trio cannot be imported under gevent.
    withheld(server)
    code = KEEPING.format(first=first, library=library, processor=processor, then=then)
    done = python(code, server.url)
    [span] = map(json.loads, re.findall(r"(?ms)^\{.*?^\}", done.stdout))
    assert (span["attributes"]["request_id"], done.stderr) == ("req_1", "")
