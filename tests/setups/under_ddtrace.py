"""Tests that run in a process which ddtrace traces. test_ddtrace.py starts it, once per set-up."""

import asyncio
from contextlib import suppress

import pytest
import requests
from ddtrace.opentelemetry import TracerProvider
from ddtrace.trace import TraceFilter
from ddtrace.trace import tracer as datadog
from opentelemetry import propagate, trace

import otel_errenvelope
from tests.support.callers import every_caller, only
from tests.support.clients import resolved
from tests.support.server import DROP, Raw, Reply, chunk, failure, head

if not isinstance(trace.get_tracer_provider(), TracerProvider):
    trace.set_tracer_provider(TracerProvider())
tracer = trace.get_tracer("application")
pytestmark = pytest.mark.usefixtures("patience")
CAUSE = "errenvelope.cause"
AWS_ERROR = b"<Error><Code>some_code</Code></Error>"


class Finished(TraceFilter):
    def __init__(self):
        self.spans = []

    def process_trace(self, spans):
        self.spans += spans

    def tagged(self, key):
        return [span for span in self.spans if key in {**span.get_tags(), **span.get_metrics()}]

    def verdicts(self):
        """The kind and the code or cause of each span that has a verdict."""
        return [
            (span.get_tag("span.kind"), span.get_tag("error.code") or span.get_tag(CAUSE))
            for span in self.tagged("error.retryable")
        ]


_finished = Finished()
datadog.configure(trace_processors=[_finished])


@pytest.fixture
def finished():
    _finished.spans.clear()
    yield _finished
    assert datadog.context_provider.active() is None


@pytest.fixture
def start(telemetry):
    async def start(caller, **settings):
        meters = telemetry.providers["meter_provider"]
        otel_errenvelope.instrument(meter_provider=meters, **settings)
        await caller.renew()

    return start


def error_for(caller, status=400):
    if "botocore" in caller.name:
        return Reply(status, AWS_ERROR, {"x-amz-request-id": "req_1"})
    return failure(status)


async def fetch(caller, url):
    with suppress(Exception):
        await caller.fetch(url)


def counts(telemetry):
    return telemetry.total("errenvelope.calls"), telemetry.total("errenvelope.errors")


@every_caller
async def test_an_error_is_on_one_client_span(caller, start, server, finished, telemetry):
    await start(caller)
    server.script(error_for(caller))
    await fetch(caller, server.url)
    with tracer.start_as_current_span("job"):
        await fetch(caller, server.url)
    assert finished.verdicts() == [("client", "some_code")] * 2
    assert [span.get_tag("request_id") for span in finished.tagged("request_id")] == ["req_1"] * 2
    assert counts(telemetry) == (2, 2)


@every_caller
async def test_a_success_is_only_counted(caller, start, server, finished, telemetry):
    await start(caller)
    await caller.fetch(server.url)
    assert (finished.verdicts(), counts(telemetry)) == ([], (1, 0))


@every_caller
async def test_a_refused_connection(caller, start, closed_port, finished, telemetry):
    await start(caller)
    with tracer.start_as_current_span("job"):
        await fetch(caller, closed_port)
    # ddtrace's own integration has a span for connecting, which hides the call's span from us.
    is_hidden = caller.name == "aiohttp" and any("Connector" in s.name for s in finished.spans)
    assert finished.verdicts() == ([] if is_hidden else [("client", "refused")])
    assert counts(telemetry) == (1, 1)


@every_caller
@pytest.mark.parametrize("kind", [trace.SpanKind.INTERNAL, trace.SpanKind.CLIENT])
@pytest.mark.parametrize("variable", ["DISABLED_INSTRUMENTATIONS", "EXCLUDED_URLS"])
async def test_an_untraced_call_leaves_the_applications_span_alone(
    caller, start, server, closed_port, finished, monkeypatch, kind, variable
):
    stocks = "requests,httpx,httpx2,aiohttp-client,urllib,urllib3,botocore,aiobotocore"
    monkeypatch.setenv(f"OTEL_PYTHON_{variable}", f"127.0.0.1,{stocks}")
    await start(caller)
    server.script(error_for(caller))
    with tracer.start_as_current_span("job", kind=kind):
        await fetch(caller, server.url)
        await fetch(caller, closed_port)
    assert "job" not in [span.resource for span in finished.tagged("error.retryable")]


@only("aiohttp")
@pytest.mark.parametrize("kind", [trace.SpanKind.INTERNAL, trace.SpanKind.CLIENT])
async def test_a_request_that_carries_the_applications_span(
    caller, server, closed_port, finished, kind
):
    """The session is older than the instrumentor, so the stock instrumentor makes no span."""
    otel_errenvelope.instrument()
    server.script(failure(400))
    with tracer.start_as_current_span("job", kind=kind):
        await fetch(caller, closed_port)
        propagate.inject(headers := {})
        async with caller.client.get(server.url, headers=headers) as response:
            await response.read()
    assert "job" not in [span.resource for span in finished.tagged("error.retryable")]


@only("botocore", "aiobotocore")
@pytest.mark.parametrize("recovers", [True, False])
async def test_a_span_tells_of_botocores_last_attempt(
    caller, start, server, finished, telemetry, recovers
):
    await start(caller)
    first = Reply(503, b"<Error><Code>SlowDown</Code></Error>", {"Retry-After": "1"})
    server.script(first, Reply() if recovers else error_for(caller))
    client = await caller.client_for("s3", server.url, attempts=2)
    with suppress(caller.error):
        await resolved(client.delete_object(Bucket="b", Key="k"))
    assert finished.verdicts() == ([] if recovers else [("client", "some_code")])
    assert finished.tagged("error.retry_after_ms") == []
    assert counts(telemetry) == (2, 1 if recovers else 2)


@only("requests", "httpx", "aiohttp")
@pytest.mark.usefixtures("waits")
async def test_our_retries(caller, start, server, finished, telemetry):
    await start(caller, retry="*")
    server.script(failure(503), Reply(200, b"fine"))
    with tracer.start_as_current_span("job") as job:
        assert await caller.fetch(server.url) == b"fine"
        assert trace.get_current_span().get_span_context().span_id == job.get_span_context().span_id
    # ddtrace's own span for requests covers both attempts, and tells of the last.
    is_covered = any(span.name == "requests.request" for span in finished.spans)
    assert finished.verdicts() == ([] if is_covered else [("client", "some_code")])
    assert "200" not in [span.get_tag("http.status_code") for span in finished.tagged("error.code")]
    assert (counts(telemetry), telemetry.total("errenvelope.retries")) == ((2, 1), 1)


EVENTS = {"Content-Type": "text/event-stream", "Transfer-Encoding": "chunked"}
ERROR_EVENT = chunk(b'event: error\ndata: {"error": {"code": "some_code"}}\n\n') + chunk(b"")


@only("requests", "httpx", "aiohttp", "urllib3", "urllib")
@pytest.mark.parametrize("what", ["stream", "late body", "cut body", "cut success"])
async def test_a_late_failure_is_counted_and_leaves_the_active_span_as_it_was(
    caller, start, server, finished, telemetry, monkeypatch, what
):
    monkeypatch.setattr("otel_errenvelope._observing.call.ARRIVAL_WAIT", 0.005)
    await start(caller)
    steps = {
        "stream": (head(200, EVENTS), server.stall, ERROR_EVENT),
        "late body": (head(400, {"Content-Length": 2}), server.stall, b"{}"),
        "cut body": (head(400, {"Content-Length": 9}), server.stall, b"{", DROP),
        "cut success": (head(200, {"Content-Length": 9}), server.stall, b"{", DROP),
    }
    server.script(Raw(*steps[what]))
    with tracer.start_as_current_span("job"):
        response = await caller.open(server.url)
        with tracer.start_as_current_span("reading"):
            server.go_on.set()
            with suppress(Exception):
                await caller.read(response)
            await caller.close(response)
            tracer.start_span("next").end()
    named = {span.resource: span for span in finished.spans}
    assert named["reading"].parent_id == named["job"].span_id
    assert named["next"].parent_id == named["reading"].span_id
    with_verdict = [span.resource for span in finished.tagged("error.retryable")]
    assert {"job", "reading"}.isdisjoint(with_verdict)
    if what != "cut success":
        assert (len(with_verdict), counts(telemetry)) == (1, (1, 1))


@only("requests", "httpx", "aiohttp", "urllib3")
async def test_a_success_that_breaks_off(caller, start, server, finished, telemetry):
    await start(caller)
    server.script(Raw(head(200, {"Content-Length": 9}), b"{", DROP))
    with tracer.start_as_current_span("job") as job:
        await fetch(caller, server.url)
        assert trace.get_current_span().get_span_context().span_id == job.get_span_context().span_id
    assert "job" not in [span.resource for span in finished.tagged("error.retryable")]
    assert counts(telemetry) == (1, 1)


def codes_by_path(finished):
    spans = finished.tagged("error.code")
    return sorted((s.get_tag("http.url").split("/")[-1], s.get_tag("error.code")) for s in spans)


@pytest.mark.parametrize("caller", ["aiohttp", "httpx-asyncio"], indirect=True)
async def test_concurrent_calls_keep_their_own_codes(caller, start, server, finished):
    await start(caller)
    server.respond = lambda request: failure(400, request.target[1:])
    names = [f"code_{letter}" for letter in "abcdefgh"]
    with tracer.start_as_current_span("job"):
        await asyncio.gather(*(caller.fetch(f"{server.url}/{name}") for name in names))
    assert codes_by_path(finished) == [(name, name) for name in names]


@only("requests")
async def test_a_call_from_a_response_hook(caller, start, server, finished):
    await start(caller)
    server.respond = lambda request: failure(400, request.target[1:])
    requests.get(
        f"{server.url}/outer_code",
        hooks={"response": lambda *_, **__: requests.get(f"{server.url}/inner_code").close()},
    )
    # With OpenTelemetry's own context, the stock instrumentor suppresses the inner call's span.
    names = ["inner_code", "outer_code"] if len(finished.spans) > 1 else ["outer_code"]
    assert codes_by_path(finished) == [(name, name) for name in names]
