"""No span misses a flush, and nothing is recorded where the garbage collector runs."""

import gc
import threading
import time

import pytest
from opentelemetry.sdk.trace import ConcurrentMultiSpanProcessor, SpanProcessor, TracerProvider
from opentelemetry.sdk.trace.export import BatchSpanProcessor

from otel_errenvelope import RetryPolicy, with_retries
from tests.support.callers import only
from tests.support.processes import python
from tests.support.server import Raw, Reply, chunk, failure, head
from tests.support.streams import SSE
from tests.support.telemetry import codes, ours

BODY = b'{"error": {"code": "some_code"}}'
HEAD = head(503, {"Content-Length": len(BODY), "X-Request-Id": "req_1"})


@pytest.fixture(autouse=True)
def _no_expiry(monkeypatch):
    monkeypatch.setattr("otel_errenvelope._observing.pending.MAX_KEEP", 600)


@pytest.mark.parametrize("method", ["force_flush", "shutdown"])
@pytest.mark.parametrize("flushed", ["provider", "concurrent provider", "processor"])
async def test_a_span_that_waits_for_its_body_is_exported(
    caller, server, telemetry, flushed, method
):
    processors = ConcurrentMultiSpanProcessor() if "concurrent" in flushed else None
    provider = TracerProvider(active_span_processor=processors, shutdown_on_exit=False)
    provider.add_span_processor(batch := BatchSpanProcessor(telemetry.exporter))
    telemetry.providers["tracer_provider"] = provider
    telemetry.instrument()
    await caller.renew()
    server.script(Raw(HEAD, server.stall, BODY))
    response = await caller.open(server.url)
    getattr(batch if flushed == "processor" else provider, method)()
    assert ours(telemetry.span())["request_id"] == "req_1"
    server.go_on.set()
    assert await caller.read(response) == BODY
    assert (telemetry.spans(), telemetry.total("errenvelope.errors")) == ([], 1)
    if method == "force_flush":
        provider.shutdown()


async def test_its_error_is_counted_before_the_metrics_are_flushed(caller, server, telemetry):
    telemetry.instrument()
    await caller.renew()
    server.script(Raw(HEAD, server.stall, BODY))
    response = await caller.open(server.url)
    telemetry.providers["meter_provider"].force_flush()
    assert telemetry.total("errenvelope.errors") == 1
    await caller.close(response)


async def test_a_span_that_waits_for_a_retry_is_exported(http, server, telemetry, waits):
    def flush(event):
        telemetry.providers["tracer_provider"].force_flush()
        exported.extend(codes(telemetry))

    exported = []
    telemetry.instrument()
    with_retries(http.client, RetryPolicy(on_retry=flush))
    server.script(failure(503), Reply())
    assert (await http.get(server.url)).status_code == 200
    assert (exported, codes(telemetry)) == (["some_code"], [None])


@pytest.mark.filterwarnings("ignore::ResourceWarning")
@only("requests", "urllib3", "urllib")
@pytest.mark.parametrize("status", [200, 503])
async def test_nothing_is_recorded_from_a_finalizer(caller, server, telemetry, status):
    """The collector can run inside the SDK's locks, where counting would deadlock."""
    threads, ended = [], threading.Event()

    class Noting(SpanProcessor):
        def on_end(self, span):
            threads.append(threading.current_thread())
            ended.set()

    telemetry.instrument()
    await caller.renew()
    start = head(200, {"Content-Type": SSE, "Transfer-Encoding": "chunked"})
    events = start + chunk(b"data: %s\n" % BODY)
    server.script(Raw(HEAD if status == 503 else events, server.stall))
    response = await caller.open(server.url)
    if status == 200:
        getattr(response, "raw", response).read(len(BODY) + 7)
    telemetry.providers["tracer_provider"].add_span_processor(Noting())
    # The response is older than the cycle, so it is not found with it, but freed by it.
    gc.collect()
    cycle = [response]
    cycle.append(cycle)
    del cycle, response
    gc.collect(0)
    gc.collect()
    assert status == 200 or ended.wait(20)
    assert threading.current_thread() not in threads


@only("urllib")
async def test_an_unread_error_that_is_collected_in_a_cycle_prints_nothing(caller, server):
    server.script(failure(404))
    code = """
import gc, sys, urllib.request, otel_errenvelope
from opentelemetry.sdk.trace import TracerProvider
otel_errenvelope.instrument(tracer_provider=TracerProvider())
def call():
    try:
        urllib.request.urlopen(sys.argv[1])
    except OSError as error:
        last = error
        # Whichever of the two the collector finalises first, the other must not mind.
        if len(sys.argv) > 2:
            error.fp.fp.raw.close()
for _ in range(20):
    call()
    gc.collect()
"""
    for arguments in ([], ["the file first"]):
        done = python(code, server.url, *arguments, env={"PYTHONDEVMODE": "1"})
        assert "I/O operation on closed file" not in done.stderr


@pytest.mark.usefixtures("patience")
@pytest.mark.parametrize("is_late", [False, True], ids=["with the headers", "a moment later"])
async def test_an_error_that_is_kept_unread_has_its_code_at_once(
    caller, server, telemetry, is_late
):
    telemetry.instrument()
    await caller.renew()
    server.script(Raw(HEAD, lambda: time.sleep(0.01), BODY) if is_late else Raw(HEAD + BODY))
    response = await caller.open(server.url)
    assert codes(telemetry) == ["some_code"]
    assert await caller.read(response) == BODY


async def test_a_late_body_that_is_closed_unread_has_its_code(caller, server, telemetry):
    sent = threading.Event()
    telemetry.instrument()
    await caller.renew()
    server.script(Raw(HEAD, server.stall, BODY, sent.set))
    response = await caller.open(server.url)
    server.go_on.set()
    sent.wait()
    if caller.name == "aiohttp":
        await response.content.wait_eof()
    await caller.close(response)
    assert codes(telemetry) == ["some_code"]
