"""A call that its caller stops waiting for is neither an error nor a success."""

import asyncio
import signal
import threading
from contextlib import suppress

import pytest
from opentelemetry.sdk.trace.sampling import ALWAYS_OFF, ALWAYS_ON

from tests.support import outages
from tests.support.callers import every_caller, only
from tests.support.server import DROP, Raw, Reply, head
from tests.support.telemetry import Telemetry, ours

STARTED = head(200, {"Content-Length": 10}) + b"{"
SILENT_STREAM = head(200, {"Content-Type": "text/event-stream", "Transfer-Encoding": "chunked"})


class JobTimeout(Exception):
    """Celery's soft limit and RQ's timeout are classes like this one."""


def totals(telemetry):
    return tuple(
        telemetry.total(f"errenvelope.{name}") for name in ("calls", "errors", "abandoned")
    )


async def stopped(caller, server, start, limit):
    """Make a call that the server leaves hanging after `start`, and stop it then."""
    main = threading.get_ident()

    def strike(*_):
        raise limit

    if caller.loop == "trio":
        import trio

        token, scope = trio.lowlevel.current_trio_token(), trio.CancelScope()
        server.script(Raw(start, pause, lambda: token.run_sync_soon(scope.cancel), server.stall))
        with scope:
            await outages.call(caller, server.url)
    elif caller.loop or caller.name == "aiobotocore":
        task, loop = (
            asyncio.create_task(outages.call(caller, server.url)),
            asyncio.get_running_loop(),
        )
        server.script(
            Raw(start, pause, lambda: loop.call_soon_threadsafe(task.cancel), server.stall)
        )
        with pytest.raises(asyncio.CancelledError):
            await task
    else:
        before = signal.signal(signal.SIGUSR1, strike)
        server.script(
            Raw(start, pause, lambda: signal.pthread_kill(main, signal.SIGUSR1), server.stall)
        )
        try:
            with suppress(Exception, limit):
                await outages.call(caller, server.url)
        finally:
            signal.signal(signal.SIGUSR1, before)


def pause():
    """Let the client get to its wait, which nothing announces."""
    threading.Event().wait(0.2)


@every_caller
@pytest.mark.parametrize("sampler", [ALWAYS_ON, ALWAYS_OFF], ids=["sampled", "unsampled"])
@pytest.mark.parametrize("start", [b"", STARTED, SILENT_STREAM], ids=["headers", "body", "stream"])
async def test_it_is_counted_apart(caller, server, sampler, start):
    telemetry = Telemetry(sampler)
    telemetry.instrument(hosts={"127.0.0.1": "openai"})
    await stopped(caller, server, start, JobTimeout)
    assert totals(telemetry) == (1, 0, 1)
    assert telemetry.points("errenvelope.abandoned") == telemetry.points("errenvelope.calls")
    marked = [found for span in telemetry.exporter.get_finished_spans() if (found := ours(span))]
    assert [each["errenvelope.abandoned"] for each in marked] == [True] * (sampler is ALWAYS_ON)
    assert all(each.keys() <= {"errenvelope.abandoned", "errenvelope.in_stream"} for each in marked)


@only("requests", "httpx", "urllib3", "urllib", "botocore")
@pytest.mark.parametrize("limit", [TimeoutError, RuntimeError, SystemExit])
@pytest.mark.parametrize("start", [b"", STARTED], ids=["headers", "body"])
async def test_a_time_limit_may_raise_anything(caller, server, telemetry, limit, start):
    if caller.loop:
        pytest.skip("a signal's handler does not raise into an async read")
    telemetry.instrument()
    await stopped(caller, server, start, limit)
    assert totals(telemetry) == (1, 0, 1)


@only("requests", "httpx")
async def test_a_fault_of_the_callers_upload_is_not(caller, server, telemetry):
    def body():
        yield b"start"
        raise JobTimeout

    if caller.loop:
        pytest.skip("the upload is a plain generator")
    telemetry.instrument()
    server.script(Reply())
    with pytest.raises(JobTimeout):
        await caller.http.post(server.url, content=body())
    assert telemetry.total("errenvelope.abandoned") == 0


@only("requests", "urllib3", "botocore")
@pytest.mark.parametrize("sampler", [ALWAYS_ON, ALWAYS_OFF], ids=["sampled", "unsampled"])
async def test_a_download_that_breaks_off_after_the_span_is_an_error(caller, server, sampler):
    telemetry = Telemetry(sampler)
    telemetry.instrument()
    server.script(Raw(head(200, {"Transfer-Encoding": "chunked"}) + b"1\r\n{\r\n", DROP))
    response = await caller.open(server.url)
    for _ in range(2):
        with suppress(Exception):
            await caller.read(response)
    assert totals(telemetry) == (1, 1, 0)
    causes = [
        ours(span).get("errenvelope.cause") for span in telemetry.exporter.get_finished_spans()
    ]
    assert causes == ([None, "disconnected"] if sampler is ALWAYS_ON else [])
