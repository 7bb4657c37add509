"""Errors inside a stream that began with a 200, on every client."""

import gzip
import threading
import time

import pytest
from opentelemetry.sdk.trace.sampling import ALWAYS_OFF
from opentelemetry.trace import SpanKind, StatusCode

from otel_errenvelope import error_of
from tests.support.callers import each, only
from tests.support.clients import resolved
from tests.support.server import DROP, Raw, Reply, chunk, head
from tests.support.streams import AWS, NDJSON, SSE, aws_event, aws_exception, line, sse
from tests.support.telemetry import Telemetry, ours

OVERLOADED = {"type": "error", "error": {"type": "overloaded_error", "message": "Overloaded"}}
TALK = {"delta": 'An "error": {"code": "x"} may occur.', "error": None}
END = chunk(b"")
FORMATS = {
    SSE: (sse(TALK), sse(OVERLOADED, "error"), "overloaded_error"),
    NDJSON: (line(TALK), line(OVERLOADED), "overloaded_error"),
    AWS: (
        aws_event("chunk", TALK),
        aws_exception("throttlingException", "Wait."),
        "throttlingException",
    ),
}


def start(content_type=SSE, **more):
    headers = {"Content-Type": content_type, "Transfer-Encoding": "chunked"}
    return head(200, {**headers, "X-Request-Id": "req_1", **more})


def spans_of(telemetry):
    """The client span, and the spans of failed streams."""
    spans = telemetry.exporter.get_finished_spans()
    [client] = telemetry.spans()
    return client, [span for span in spans if span is not client]


@pytest.fixture
def on(caller, telemetry):
    async def switch_on(**settings):
        telemetry.instrument(**settings)
        await caller.renew()

    return switch_on


@pytest.mark.parametrize("content_type", FORMATS)
@pytest.mark.parametrize("compressed", [False, True], ids=["plain", "gzip"])
async def test_every_reader_finds_the_error(
    caller, on, server, telemetry, content_type, compressed
):
    healthy, failed, code = FORMATS[content_type]
    wire = healthy * 3 + failed + failed
    wire = gzip.compress(wire) if compressed else wire
    pieces = b"".join(chunk(wire[at : at + 7]) for at in range(0, len(wire), 7))
    headers = {"Content-Encoding": "gzip"} if compressed else {}
    server.script(Raw(start(content_type, **headers) + pieces + END))

    async def read(reader):
        if reader is None:
            return await caller.fetch(server.url, "POST"), None
        response = await caller.open(server.url, "POST")
        data = b"".join([data async for data in reader(response)])
        await caller.close(response)
        return data, response

    readers = [None, *caller.readers.values()]
    off = [(await read(reader))[0] for reader in readers]
    await on()
    for reader, expected in zip(readers, off, strict=True):
        data, response = await read(reader)
        client, [stream] = spans_of(telemetry)
        assert (data, ours(client), client.status.status_code) == (expected, {}, StatusCode.UNSET)
        assert (stream.name, stream.kind) == ("POST stream", SpanKind.INTERNAL)
        assert stream.parent.span_id == client.context.span_id
        assert (stream.status.status_code, stream.attributes["error.type"]) == (
            StatusCode.ERROR,
            code,
        )
        assert (
            ours(stream).items()
            >= {
                "error.code": code,
                "request_id": "req_1",
                "error.retryable": True,
                "errenvelope.in_stream": True,
            }.items()
        )
        assert response is None or error_of(response).code == code
    assert telemetry.total("errenvelope.errors") == len(readers)


async def test_each_chunk_is_handed_on_before_the_next_is_sent(caller, on, server, telemetry):
    await on()
    turn = threading.Semaphore(0)
    events = [sse(TALK), sse(TALK), sse(OVERLOADED)]
    steps = [step for event in events for step in (chunk(event), turn.acquire)]
    server.script(Raw(start(), *steps, END))
    before = time.time_ns()
    response = await caller.open(server.url)
    opened, received = time.time_ns(), []
    name = "iter_raw" if "iter_raw" in caller.readers else None
    async for data in caller.readers[name](response) if name else caller.pieces(response):
        received.append(data)
        turn.release()
    client, [stream] = spans_of(telemetry)
    assert received == events
    assert before <= stream.start_time <= opened <= stream.end_time
    assert client.end_time <= opened


@pytest.mark.parametrize("ending", ["end", "abandoned"])
async def test_a_healthy_stream_adds_nothing(caller, on, server, telemetry, ending):
    await on()
    rest = [END] if ending == "end" else [server.stall]
    server.script(Raw(start() + chunk(sse(TALK) + sse("[DONE]")), *rest))
    response = await caller.open(server.url)
    assert len(telemetry.exporter.get_finished_spans()) == 1  # It is not kept open.
    if ending == "end":
        await caller.read(response)
    await caller.close(response)
    client, streams = spans_of(telemetry)
    assert (ours(client), streams, error_of(response)) == ({}, [], None)
    assert telemetry.total("errenvelope.errors") == 0


@pytest.mark.parametrize("where", ["between chunks", "in a chunk"])
async def test_a_stream_that_breaks_off(caller, on, server, telemetry, logged, where):
    await on(retry="*")
    cut = chunk(sse(TALK))[:20] if where == "in a chunk" else b""
    server.script(Raw(start() + chunk(sse(TALK)) + cut, server.stall, DROP))
    response = await caller.open(server.url)
    server.go_on.set()
    with pytest.raises(Exception) as raised:  # noqa: PT011  # Each client has its own.
        async for _ in caller.pieces(response):
            pass
    await caller.close(response)
    _, [stream] = spans_of(telemetry)
    assert ours(stream) == {
        "request_id": "req_1",
        "error.retryable": True,
        "errenvelope.category": "unavailable",
        "errenvelope.fault": "vendor",
        "errenvelope.cause": "disconnected",
        "errenvelope.in_stream": True,
    }
    assert stream.attributes["error.type"].endswith(("Error", "Read"))
    assert error_of(response).request_id == error_of(raised.value).request_id == "req_1"
    assert len(server.received) == 1
    assert [message for message in logged() if "retries need aiohttp 3.12" not in message] == []


@only("requests", "urllib", "aiohttp")
async def test_a_reader_that_stops_at_the_errors_line(caller, on, server, telemetry):
    await on()
    server.script(Raw(start() + chunk(sse(OVERLOADED)[:-1]), server.stall))
    response = await caller.open(server.url)
    lines = caller.readers["iter_lines" if caller.name == "requests" else "lines"](response)
    assert b"overloaded" in await anext(lines)
    await caller.close(response)
    _, [stream] = spans_of(telemetry)
    assert stream.attributes["error.code"] == "overloaded_error"


async def test_an_unsampled_failure_is_counted_without_a_span(caller, server):
    telemetry = Telemetry(ALWAYS_OFF)
    telemetry.instrument()
    await caller.renew()
    server.script(Raw(start() + chunk(sse(OVERLOADED)) + END))
    await caller.fetch(server.url)
    assert telemetry.exporter.get_finished_spans() == ()
    assert telemetry.total("errenvelope.errors") == 1


async def test_error_of_a_whole_stream_needs_no_instrumentation(http, server):
    server.script(Reply(200, sse(TALK) + sse(OVERLOADED), {"Content-Type": SSE}))
    assert error_of(await http.get(server.url)).code == "overloaded_error"


@only("botocore", "aiobotocore")
@pytest.mark.parametrize("content_type", [AWS, None])
async def test_an_aws_event_stream(caller, server, telemetry, content_type):
    telemetry.instrument()
    events = aws_event("Records", {}) + aws_exception("throttlingException", "Wait.")
    server.script(Reply(200, events, {"Content-Type": content_type, "x-amz-request-id": "req_1"}))
    client = await caller.client_for("s3", server.url)
    query = {"Expression": "SELECT 1", "ExpressionType": "SQL"}
    formats = {"InputSerialization": {}, "OutputSerialization": {}}
    result = await resolved(client.select_object_content(Bucket="b", Key="k", **query, **formats))
    with pytest.raises(caller.error):
        async for _ in each(result["Payload"]):
            pass
    _, [stream] = spans_of(telemetry)
    found = ours(stream)
    assert (found["error.code"], found["request_id"]) == ("throttlingException", "req_1")
