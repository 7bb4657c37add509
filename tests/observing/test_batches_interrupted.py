"""A flush or the timer that comes while the application is reading the reply to a batch."""

import threading
import time
from types import SimpleNamespace

import pytest

from otel_errenvelope._decoding import responses
from tests.observing.test_batches import JSON, REJECTED, bulk, summary
from tests.support.callers import only
from tests.support.server import Raw, Reply, as_bytes, chunk, head

FAILED = dict.fromkeys(range(4900, 5000), (429, REJECTED))
BODY = as_bytes(bulk(5000, FAILED))
PENDING = "otel_errenvelope._observing.pending"


def in_thread(job):
    thread = threading.Thread(target=job)
    thread.start()
    thread.join()


async def test_another_threads_flush_leaves_the_batch_to_its_reader(caller, server, telemetry):
    telemetry.instrument()
    await caller.renew()
    server.script(Reply(200, BODY, JSON))
    flush = telemetry.providers["tracer_provider"].force_flush
    response = await caller.open(f"{server.url}/_bulk", "POST")
    in_thread(flush)
    async for _ in caller.pieces(response):
        in_thread(flush)
    await caller.close(response)
    assert summary(telemetry.span()) == (100, 5000, "unavailable", REJECTED, False)


@only("urllib")
async def test_a_flush_while_the_verdict_is_being_made(caller, server, telemetry, monkeypatch):
    def decode_batch(*arguments):
        in_thread(telemetry.providers["tracer_provider"].force_flush)
        return usual(*arguments)

    usual = responses.decode_batch
    monkeypatch.setattr(responses, "decode_batch", decode_batch)
    telemetry.instrument()
    server.script(Reply(200, BODY, JSON))
    await caller.fetch(f"{server.url}/_bulk", "POST")
    assert summary(telemetry.span())[:2] == (100, 5000)


@pytest.mark.parametrize("by", ["flush", "timer"])
async def test_a_batch_that_is_read_after_its_span_still_counts(
    caller, server, telemetry, monkeypatch, by
):
    telemetry.instrument()
    await caller.renew()
    server.script(Reply(200, BODY, JSON))
    response = await caller.open(f"{server.url}/_bulk", "POST")
    if by == "flush":
        telemetry.providers["tracer_provider"].force_flush()
    else:
        monkeypatch.setattr(f"{PENDING}.MAX_KEEP", 0)
    while not telemetry.spans():
        time.sleep(0.01)
    assert await caller.read(response) == BODY
    await caller.close(response)
    assert (telemetry.total("errenvelope.errors"), telemetry.spans()) == (1, [])


@only("urllib")
async def test_the_timer_waits_while_the_reader_goes_on(caller, server, telemetry, monkeypatch):
    def monotonic():
        if threading.current_thread().name == "otel_errenvelope":
            looks.release()
        return clock.now

    clock, looks = SimpleNamespace(now=time.monotonic()), threading.Semaphore(0)
    monkeypatch.setattr(f"{PENDING}.time", SimpleNamespace(monotonic=monotonic))
    monkeypatch.setattr(f"{PENDING}._timer", None)
    telemetry.instrument()
    server.script(Reply(200, BODY, JSON))
    with await caller.open(f"{server.url}/_bulk", "POST") as response:
        while len(response.read(100_000)) == 100_000:
            clock.now += 4
            while looks.acquire(blocking=False):
                pass
            assert looks.acquire(timeout=10)
    assert summary(telemetry.span())[:2] == (100, 5000)


@only("urllib")
@pytest.mark.parametrize("kind", ["batch", "stream"])
async def test_ending_in_the_middle_of_a_chunk(caller, server, telemetry, monkeypatch, kind):
    """A signal handler or another thread can do this while the reader is inside our decoder."""
    telemetry.instrument()
    if kind == "batch":
        place = "otel_errenvelope._decoding.in_2xx.batches.Tally.add"
        server.script(Reply(200, BODY, JSON))
    else:
        place = "otel_errenvelope._decoding.streams.text.ServerSentEventReader.feed"
        start = head(200, {"Content-Type": "text/event-stream", "Transfer-Encoding": "chunked"})
        server.script(Raw(start + chunk(b'event: error\ndata: {"code": "x"}\n\n') + chunk(b"")))
    module, owner, name = place.rsplit(".", 2)
    usual = getattr(getattr(pytest.importorskip(module), owner), name)

    def interrupted(*arguments):
        result = usual(*arguments)
        if "error" in str(arguments[1]):
            monkeypatch.undo()
            in_thread(response.close)
        return result

    response = await caller.open(f"{server.url}/_bulk", "POST")
    monkeypatch.setattr(place, interrupted)
    assert response.read1(100_000) if kind == "stream" else response.read(100_000)
    assert telemetry.total("errenvelope.errors") == 1
