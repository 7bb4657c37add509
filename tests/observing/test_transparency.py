"""With us on, the application meets what it meets with us off."""

import gc
import gzip
import random
import re
import signal
import socket
import sys
import threading
import time
import traceback
import warnings
from contextlib import closing, contextmanager

import anyio
import pytest

import otel_errenvelope
from otel_errenvelope import error_of
from tests.support.callers import each, each_library_and_loop, every_caller, only
from tests.support.clients import ASYNC_KINDS, LIBRARIES, only_httpx, only_requests
from tests.support.server import DROP, RESET, Raw, Reply, chunk, failure, head
from tests.support.telemetry import codes, ours

JSON = b'{"error": {"code": "some_code", "message": "Words."}}'
LONG = JSON[:-1] + b', "padding": "' + b"x" * 30_000 + b'"}'
HUGE = random.Random(0).randbytes(500_000)
CHUNKED = head(400, {"Transfer-Encoding": "chunked"})
END = chunk(b"")
EVENTS = {"Content-Type": "text/event-stream"}


def sized(length):
    return head(400, {"Content-Length": length})


def gzipped(data):
    return Reply(400, data, {"Content-Encoding": "gzip"})


def pause():
    time.sleep(0.01)  # only to part two TCP segments


# The reply, then the code and the reason for having none that the span should show.
BODIES = {
    "plain": (Reply(400, JSON), "some_code", None),
    "past the read buffer": (Reply(400, LONG), "some_code", None),
    "late": (Raw(sized(len(JSON)), pause, JSON), "some_code", None),
    "chunked": (Raw(CHUNKED + chunk(JSON[:9]) + chunk(JSON[9:]) + END), "some_code", None),
    "chunked in parts": (Raw(CHUNKED + b"7", pause, chunk(LONG)[1:], END), "some_code", None),
    "trailers": (Raw(CHUNKED + chunk(JSON) + b"0;a=b\r\nX: y\r\n\r\n"), "some_code", None),
    "until close": (Raw(head(400, {"Connection": "close"}) + JSON, DROP), "some_code", None),
    "compressed": (gzipped(gzip.compress(JSON)), "some_code", None),
    "empty": (Reply(400), None, None),
    "head": (Reply(400, HUGE), None, None),
    "cut short": (Raw(sized(500) + JSON[:20], DROP), None, "unreadable"),
    "cut in a chunk": (Raw(CHUNKED + chunk(JSON)[:20], DROP), None, "unreadable"),
    "reset": (Raw(sized(500) + JSON[:20], pause, pause, pause, RESET), None, "unreadable"),
    "corrupt chunk": (Raw(CHUNKED + b"zz\r\n" + JSON, DROP), None, "unreadable"),
    "corrupt gzip": (gzipped(b"\x1f\x8b" + b"\xff" * 40), None, "malformed"),
    "500 kB": (Reply(400, HUGE), None, "too_large"),
    "500 kB chunked": (Raw(CHUNKED + chunk(HUGE) + END), None, "too_large"),
    "deeply nested": (Reply(400, b"[" * 60_000), None, "malformed"),
    "wrongly typed": (Reply(400, {"error": {"code": [{}], "message": 7}}), None, None),
    "mislabelled": (Reply(400, JSON, EVENTS), "some_code", None),
    "error event": (Reply(400, b"data: %s\n\n" % JSON, EVENTS), "some_code", None),
    "other events": (Reply(400, b"data: x\n\n", EVENTS), None, "streaming"),
}


async def experience(caller, server, method, reader):
    """The bytes, the exception and where it came, and whether the connection was used again."""
    await caller.renew()
    seen, stage, raised, response = bytearray(), "send", None, None
    try:
        if reader == "plainest":
            seen += await caller.fetch(server.url, method) or b""
        else:
            response = await caller.open(server.url, method)
            stage = "read"
            async for data in caller.readers[reader](response) if reader else each(()):
                seen += data
    except Exception as error:
        raised = (stage, type(error), re.sub("0x[0-9a-f]+", "", str(error)))
    if response is not None:
        await caller.close(response)
    await caller.fetch(server.url)
    first, second = server.received
    return bytes(seen), raised, first.connection == second.connection


# With us off too, httpx abandons its own generators when decompression fails.
ABANDONS = {"corrupt gzip": pytest.mark.filterwarnings("ignore:Async generator 'http")}
BROKEN = ("cut short", "cut in a chunk", "reset", "corrupt chunk", "corrupt gzip")


@each_library_and_loop
@pytest.mark.parametrize("body", [pytest.param(b, marks=ABANDONS.get(b, ())) for b in BODIES])
async def test_every_reader_meets_the_same(caller, server, telemetry, body):
    reply, code, undecoded = BODIES[body]
    method = "HEAD" if body == "head" else "GET"

    async def meet(reader):
        server.script(reply, Reply())
        seen, raised, is_reused = await experience(caller, server, method, reader)
        if caller.name == "aiohttp" and body in BROKEN:
            # What it hands over before it raises, and where it raises, depends on timing.
            return raised is not None
        if caller.name == "aiohttp" and raised:
            return raised[:2]  # A line is too long.
        return seen, raised, is_reused

    readers = ["plainest", *caller.readers]
    caller.stock().instrument(**telemetry.providers)
    off = [await meet(reader) for reader in readers]
    telemetry.spans()
    telemetry.instrument_ours_alone()
    for reader, expected in zip(readers, off, strict=True):
        assert await meet(reader) == expected, reader
        found = ours(telemetry.spans()[0])
        if body in BROKEN and (not found or "errenvelope.cause" in found):
            # These two can fail before they have a response to show.
            assert caller.name == "aiohttp" or (caller.name, reader) == ("urllib3", "plainest")
            continue
        assert (found.get("error.code"), found["error.retryable"]) == (code, False), reader
        # A reader that decompresses fails on what we would otherwise find malformed.
        also = ["unreadable"] if body == "corrupt gzip" else []
        if (caller.name, reader, body) == ("urllib", "lines", "corrupt chunk"):
            also = [None]  # `readline()` takes it for the end of the body.
        assert found.get("errenvelope.undecoded") in [undecoded, *also], reader
    if body in ABANDONS:
        gc.collect()


@pytest.mark.usefixtures("patience")
@pytest.mark.parametrize("body", ["plain", "past the read buffer", "500 kB chunked", "cut short"])
async def test_closing_unread_meets_the_same(caller, server, telemetry, body):
    server.script(BODIES[body][0], Reply())
    off = await experience(caller, server, "GET", None)
    telemetry.instrument()
    server.script(BODIES[body][0], Reply())
    on = await experience(caller, server, "GET", None)
    # aiohttp keeps a connection if the body happens to have arrived.
    assert on[:2] == off[:2] if caller.name == "aiohttp" else on == off
    assert codes(telemetry)[0] == BODIES[body][1]


def framings(body):
    """The headers, the bytes on the wire, and whether every client finds their end unaided."""
    chunked = chunk(body[:9]) + chunk(body[9:]) + END
    return [
        (b"Content-Length: %d" % len(body), body, True),
        (b"content-length:   0%d " % len(body), body, True),
        (b"Content-Length: %d\r\nContent-Length: %d" % (len(body), len(body)), body, True),
        (b"Content-Length: %d, %d" % (len(body), len(body)), body, False),
        (b"Content-Length: 0\r\nContent-Length: 0", b"", True),
        (b"Transfer-Encoding: chunked", chunked, True),
        (b"Transfer-Encoding: Chunked", chunked, True),
        (b"Transfer-Encoding: identity, chunked", chunked, False),
        (b"Transfer-Encoding: chunked\r\nContent-Length: 3", chunked, False),
        (b"X-Framing: none", body, False),
    ]


@pytest.fixture
def _leaks_of_others(caller, secure):
    """These warn with us off too.

    The stock urllib instrumentor raises on a list of lengths, and drops the response. Python 3.10's
    asyncio takes a TLS connection that the server has closed for one that was left open.
    """
    if caller.name == "urllib":
        warnings.filterwarnings("ignore", r"unclosed <\S+ \[closed\]", ResourceWarning)
    if caller.name == "aiohttp" and secure and sys.version_info < (3, 11):
        warnings.filterwarnings("ignore", "unclosed", ResourceWarning)
    yield
    gc.collect()


@pytest.mark.usefixtures("_leaks_of_others")
@every_caller
@pytest.mark.parametrize("secure", [False, True], ids=["plain", "tls"])
async def test_no_response_makes_a_call_differ_or_wait(caller, request, telemetry, secure):
    """The server sends a withheld body only once the application asks, so waiting would hang."""
    server = request.getfixturevalue("tls_server" if secure else "server")
    caller.ca_file = getattr(server, "ca_file", None)
    is_aws = "botocore" in caller.name

    async def meet(status, method, interim, framing, sent_at_once, reader):
        headers, wire, ends_by_itself = framing
        if method == "HEAD" or status in (204, 304):
            # http.client believes in the chunks even of a response that can have no body.
            wire, ends_by_itself = b"", b"chunked" not in headers.lower()
        asked = threading.Event()
        if reader == "plainest" or (is_aws and status >= 300):
            asked.set()
        start = interim + b"HTTP/1.1 %d Status\r\n%s\r\n\r\n" % (status, headers)
        rest = [asked.wait, wire[sent_at_once:], *[DROP] * (not ends_by_itself)]
        server.script(Raw(start + wire[:sent_at_once], *rest))
        await caller.renew()
        seen, stage, response = bytearray(), "send", None
        try:
            if reader == "plainest":
                return await caller.fetch(server.url, method)
            response = await caller.open(server.url, method)
            stage = "read"
            if reader:
                asked.set()
                async for data in caller.readers[reader](response):
                    seen += data
            return bytes(seen)
        except Exception as error:
            if "timeout" in type(error).__name__.lower() or "timed out" in str(error):
                raise
            return stage, type(error)
        finally:
            if response is not None:
                await caller.close(response)
            asked.set()

    chance = random.Random(f"{caller.name} {caller.loop} {secure}")
    # http.client knows only 100, and takes any other interim response for the final one.
    is_lenient = caller.name.startswith(("httpx", "aio"))
    interims = [b"", b"", b"HTTP/1.1 100 Continue\r\n\r\n"]
    interims += [b"HTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\n"] * is_lenient
    cases = [
        (
            chance.choice([200, 201, 204, 304, 404, 429, 500]),
            "GET" if is_aws else chance.choice(["GET", "HEAD", "POST", "PUT"]),
            chance.choice(interims),
            chance.choice(framings(JSON)),
            chance.choice([0, 0, 5, 1000]),
            chance.choice([None, None, "plainest", *caller.readers]),
        )
        for _ in range(12 if is_aws else 40)
    ]
    caller.stock().instrument(**telemetry.providers)
    off = [await meet(*case) for case in cases]
    # This profile looks into the successes of POST and PUT too.
    telemetry.instrument_ours_alone(hosts={server.host: "aws"})
    for case, expected in zip(cases, off, strict=True):
        assert await meet(*case) == expected, case
    assert telemetry.total("errenvelope.errors") > 0


@only_requests
@pytest.mark.parametrize(
    ("start", "code"),
    [
        (b"204 No Content\r\n\r\n", None),
        (b"404 Not Found\r\nContent-Length: 0\r\nContent-Length: 0\r\n\r\n", None),
        (
            b"500 Oops\r\nTransfer-Encoding: identity, chunked\r\n\r\n" + chunk(JSON) + END,
            "some_code",
        ),
        (b"102 Processing\r\n\r\n", None),
    ],
)
async def test_a_complete_response_on_a_connection_that_stays_open(
    http, server, telemetry, start, code
):
    telemetry.instrument(hosts={server.host: "aws"})
    server.script(Raw(b"HTTP/1.1 " + start))
    response = await http.request("PUT", f"{server.url}/bucket/key", content=b"upload")
    assert (response.status_code, codes(telemetry)) == (int(start[:3]), [code])


def raising_hook(http):
    async def check(response):
        response.raise_for_status()

    if http.is_requests:
        http.client.hooks["response"].append(lambda response, **_: response.raise_for_status())
    else:
        http.new(
            event_hooks={
                "response": [check if http.loop else http.module.Response.raise_for_status]
            }
        )


async def test_a_hook_that_raises_for_status_does_not_wait_for_the_body(http, server, telemetry):
    telemetry.instrument()
    raising_hook(http)
    server.script(Raw(head(503, {"Content-Length": len(JSON)}), server.stall, JSON))
    with pytest.raises(Exception, match="503") as raised:
        await http.get(server.url, timeout=None)
    assert ours(telemetry.span())["errenvelope.undecoded"] == "too_slow"
    server.go_on.set()
    if http.is_requests:
        assert raised.value.response.content == JSON


@pytest.mark.usefixtures("patience")
@pytest.mark.parametrize("body", ["plain", "late", "past the read buffer", "chunked", "compressed"])
async def test_a_hook_that_raises_for_status_keeps_the_code(http, server, telemetry, body):
    telemetry.instrument()
    raising_hook(http)
    server.script(BODIES[body][0])
    with pytest.raises(Exception, match="400") as raised:
        await http.get(server.url)
    assert (codes(telemetry), error_of(raised.value).code) == (["some_code"], "some_code")
    if http.is_requests:
        assert raised.value.response.json()["error"]["code"] == "some_code"


@only("requests", "urllib3", "urllib")
@pytest.mark.parametrize("secure", [False, True], ids=["plain", "tls"])
async def test_looking_at_a_slow_body_again_and_again_leaves_it_readable(
    caller, request, telemetry, secure
):
    server = request.getfixturevalue("tls_server" if secure else "server")
    caller.ca_file = getattr(server, "ca_file", None)
    telemetry.instrument()
    await caller.renew()
    server.script(Raw(CHUNKED + chunk(JSON[:9]), server.stall, chunk(JSON[9:]) + END))
    # For the handshake, which has the same timeout, a moment may not be enough.
    response = await caller.open(server.url, timeout=0.5)
    if caller.name == "requests":
        raw, response = response.raw, type(response)()
        response.status_code, response.raw, response.headers = 400, raw, raw.headers
    assert error_of(response).code is None
    server.go_on.set()
    assert [error_of(response).code for _ in range(2)] == ["some_code"] * 2
    assert await caller.read(response) == JSON
    assert codes(telemetry) == ["some_code"]


@each_library_and_loop
@pytest.mark.parametrize("stream", [False, True])
async def test_a_read_timeout_comes_at_the_same_call(caller, server, telemetry, stream):
    async def meet():
        server.script(Raw(sized(500) + JSON[:5], server.stall))
        await caller.renew()
        stage = "send"
        try:
            response = await (caller.open if stream else caller.fetch)(server.url, timeout=0.3)
            stage = "read"
            await caller.read(response)
        except Exception as error:
            if stream:
                await caller.close(response)
            return stage, type(error), str(error)

    off = await meet()
    telemetry.instrument()
    assert await meet() == off
    assert off[0] == ("read" if stream else "send")


@pytest.mark.parametrize("http", ASYNC_KINDS, indirect=True)
async def test_cancelling_during_the_read_frees_the_connection(http, server, telemetry):
    async def cancel_once_reading(event, info):
        if event.endswith("receive_response_body.started"):
            scope.cancel()

    telemetry.instrument()
    http.new_with_one_connection()
    server.script(Raw(sized(500), server.stall), Reply())
    with anyio.CancelScope() as scope:
        await http.get(server.url, extensions={"trace": cancel_once_reading})
    assert scope.cancelled_caught
    assert (await http.get(server.url, timeout=2)).status_code == 200


@only_httpx
async def test_a_stock_response_hook_can_still_look_at_the_stream(http, server, telemetry):
    seen = []

    def hook(span, request, response):
        seen.append(isinstance(response.stream, base))

    async def async_hook(*arguments):
        hook(*arguments)

    base = http.module.AsyncByteStream if http.loop else http.module.SyncByteStream
    http.stock().instrument(
        **telemetry.providers, response_hook=hook, async_response_hook=async_hook
    )
    telemetry.instrument()
    server.script(failure(400))
    assert (await http.get(server.url)).json() == {"error": {"code": "some_code"}}
    assert (seen, codes(telemetry)) == ([True], ["some_code"])


@pytest.mark.parametrize(
    "broken",
    [
        "_decoding.bodies.documents.parse",
        "_decoding.decoder.plain_headers",
        "_observing.tracking.TrackedResponse.set_body",
        "_profiles.registry.Registry.origin",
        "_telemetry.attributes.of_error",
        "_telemetry.stock.span_of",
    ],
)
async def test_our_fault_is_logged_once_and_never_reaches_the_caller(
    caller, server, telemetry, logged, monkeypatch, broken
):
    def fail(*arguments, **options):
        raise ZeroDivisionError("secret")

    telemetry.instrument()
    await caller.renew()
    monkeypatch.setattr(f"otel_errenvelope.{broken}", fail)
    server.script(Reply(400, LONG))
    for _ in range(3):
        assert await caller.fetch(server.url) == LONG
        assert len(telemetry.spans()) == 1
    messages = logged()
    assert 0 < len(messages) == len({message.partition("\n")[0] for message in messages})
    for message in messages:
        assert "ZeroDivisionError" in message
        assert "secret" not in message.replace('ZeroDivisionError("secret")', "")


async def test_uninstrumenting_does_not_disturb_a_response_in_hand(caller, server, telemetry):
    telemetry.instrument()
    await caller.renew()
    server.script(Raw(sized(len(LONG)), server.stall, LONG))
    response = await caller.open(server.url)
    otel_errenvelope.uninstrument()
    assert ours(telemetry.span())["errenvelope.undecoded"] == "too_slow"
    server.go_on.set()
    assert await caller.read(response) == LONG


class TimeIsUp(Exception):
    pass


class TimeLimit:
    """A signal handler that is no plain function."""

    def __init__(self, kind):
        self.kind = kind

    def __call__(self, number, frame):
        raise self.kind("time is up")


@contextmanager
def time_limit(kind):
    previous = signal.signal(signal.SIGUSR1, TimeLimit(kind))
    try:
        with pytest.raises(Exception, match=r"time is up|timed out") as raised:
            yield
        # With us off too, clients take a `TimeoutError` in their read for their own.
        assert "time is up" in "".join(traceback.format_exception(raised.value))
    finally:
        signal.signal(signal.SIGUSR1, previous)


@pytest.mark.parametrize("http", LIBRARIES, indirect=True)
@pytest.mark.parametrize("kind", [TimeIsUp, TimeoutError])
@pytest.mark.parametrize("during", ["read", "close", "error_of", "retry"])
async def test_a_time_limit_that_strikes_in_a_read_is_not_held_back(
    http, server, telemetry, waits, monkeypatch, kind, during
):
    def receive(self, *arguments):
        if self.getpeername()[1] == server.port and (reads.append(1) or len(reads) == 2):
            signal.raise_signal(signal.SIGUSR1)
        return getattr(socket.SocketType, name)(self, *arguments)

    async def call():
        with closing(await http.get(server.url, stream=True)) as response:
            if during == "read":
                await http.read(response)
            elif during == "error_of":
                error_of(response)

    telemetry.instrument(retry="*" if during == "retry" else "")
    reads, name = [], "recv_into" if http.is_requests else "recv"
    monkeypatch.setattr(socket.socket, name, receive, raising=False)
    server.script(Raw(head(503, {"Content-Length": 5}), server.stall))
    with time_limit(kind):
        await call()
    gc.collect()  # A socket left open would warn.
    assert (len(server.received), len(telemetry.spans())) == (1, 1)


@only("requests", "httpx", "httpx2", "urllib3")
@pytest.mark.parametrize("kind", [TimeIsUp, TimeoutError])
@pytest.mark.parametrize(
    "place", ["_decoding.bodies.documents.parse", "_telemetry.attributes.of_error"]
)
async def test_a_time_limit_that_strikes_in_our_code_is_not_swallowed(
    caller, server, telemetry, monkeypatch, kind, place
):
    telemetry.instrument()
    await caller.renew()
    monkeypatch.setattr(f"otel_errenvelope.{place}", lambda *_: signal.raise_signal(signal.SIGUSR1))
    server.script(failure(400))
    with time_limit(kind):
        await caller.fetch(server.url)
    assert len(telemetry.spans()) == 1
