"""`report` and the metrics count the same operations on the same real traffic."""

import asyncio
from contextlib import nullcontext, suppress

import pytest

from otel_errenvelope import expecting, with_retries
from tests.support.callers import only
from tests.support.cli import cli as cli
from tests.support.clients import resolved
from tests.support.exported_spans import console
from tests.support.exported_spans import data as data
from tests.support.retrying import AIOHTTP
from tests.support.server import DROP, Raw, Reply, chunk, failure, head

pytestmark = pytest.mark.usefixtures("patience")

RETRYING_AIOHTTP = ["aiohttp"] if AIOHTTP else []  # Retries need 3.12 or later.


@pytest.fixture
def both(telemetry, data):
    """The operations, failed operations and abandoned calls, once the two sides agree on them."""

    def failures(name):
        points = telemetry.points(f"errenvelope.{name}")
        return sum(value for labels, value in points if labels["errenvelope.fault"] != "none")

    def both():
        found = data(console(telemetry.exporter.get_finished_spans()))
        reported = found["operations"], found["failed_operations"], found["abandoned"]
        assert reported == (
            telemetry.total("errenvelope.calls") - telemetry.total("errenvelope.resends"),
            failures("errors") - failures("resends"),
            telemetry.total("errenvelope.abandoned"),
        )
        return reported

    return both


@pytest.fixture(params=["with a parent span", "without"])
def parent(request, telemetry):
    if request.param == "without":
        return nullcontext
    return lambda: telemetry.tracer.start_as_current_span("job")


async def test_our_loop(http, server, telemetry, waits, logged, parent, both):
    telemetry.instrument()
    with_retries(http.client)
    scripts = [failure(503), failure(429), Reply()], [failure(503)], [failure(401)], [Reply()]
    for script in scripts:
        server.script(*script)
        with parent():
            await http.get(f"{server.url}/v1/things/th_4f3A2c9B1d7E")
    server.script(failure(503), failure(404))
    with parent(), expecting(404):
        await http.get(server.url)
    assert both() == (5, 2, 0)


@only(*RETRYING_AIOHTTP)
def test_our_loop_within_one_stock_span(caller, server, telemetry, waits, logged, parent, both):
    telemetry.instrument()

    async def test():
        with_retries(caller.client)
        for script in [failure(401)], [failure(503), failure(503), Reply()], [failure(503)]:
            server.script(*script)
            with parent():
                await caller.fetch(f"{server.url}/v1/things/th_4f3A2c9B1d7E")

    caller.run(test)
    assert both() == (3, 2, 0)


async def test_an_sdks_loop_and_a_poller(http, server, telemetry, parent, both):
    telemetry.instrument()
    for script in [failure(500), Reply()], [failure(500), Raw(DROP), failure(500)]:
        server.script(*script)
        with parent():
            for number in range(len(script)):
                with suppress(Exception):
                    await http.get(server.url, headers={"x-stainless-retry-count": str(number)})
    with parent():
        for _ in range(3):
            await http.get(server.url)
    assert both() == (5, 4, 0)


def test_urllib3s_retry(server, telemetry, parent, both):
    requests = pytest.importorskip("requests")
    telemetry.instrument()
    retry = requests.adapters.Retry(2, status_forcelist=[503], raise_on_status=False)
    with requests.Session() as session, parent():
        session.mount("http://", requests.adapters.HTTPAdapter(max_retries=retry))
        for script in [failure(500)], [failure(503), Reply()], [failure(503)]:
            server.script(*script)
            session.get(server.url)
    assert both() == (3, 2, 0)


@only("botocore", "aiobotocore")
def test_botocores_loop(caller, server, telemetry, both, monkeypatch):
    monkeypatch.setattr("botocore.retries.standard.ExponentialBackoff.delay_amount", lambda *_: 0)
    telemetry.instrument()

    async def test():
        client = await caller.client_for("s3", server.url, attempts=3)
        for script in [Reply(503)], [Reply(503), Reply()], [Raw(DROP)], [Reply()]:
            server.script(*script)
            with suppress(Exception):
                await resolved(client.head_object(Bucket="b", Key="k"))

    caller.run(test)
    assert both() == (4, 2, 0)


@only("httpx", "aiohttp", "aiobotocore")
def test_abandoned_calls(caller, server, telemetry, both):
    if caller.loop != "asyncio":
        pytest.skip("it cancels an asyncio task")
    telemetry.instrument()

    async def test():
        loop, arrived = asyncio.get_running_loop(), asyncio.Event()
        server.script(Reply(), Raw(lambda: loop.call_soon_threadsafe(arrived.set), server.stall))
        await caller.fetch(server.url)
        task = asyncio.create_task(caller.fetch(server.url))
        await arrived.wait()
        task.cancel()
        with pytest.raises(asyncio.CancelledError):
            await task

    caller.run(test)
    assert both() == (2, 0, 1)


@only("httpx", *RETRYING_AIOHTTP)
def test_an_abandoned_resend(caller, server, telemetry, waits, parent, both):
    if caller.loop != "asyncio":
        pytest.skip("it cancels an asyncio task")
    telemetry.instrument()

    async def test():
        with_retries(getattr(caller, "http", caller).client)
        with parent():
            loop, task = asyncio.get_running_loop(), asyncio.create_task(caller.fetch(server.url))
            cancel = Raw(lambda: loop.call_soon_threadsafe(task.cancel), server.stall)
            server.script(failure(503), cancel)
            with pytest.raises(asyncio.CancelledError):
                await task

    caller.run(test)
    assert both() == (1, 0, 1)


def test_a_failed_stream(caller, server, telemetry, both):
    telemetry.instrument()
    headers = {"Content-Type": "text/event-stream", "Transfer-Encoding": "chunked"}
    event = b'event: error\ndata: {"error": {"type": "overloaded_error"}}\n\n'
    server.script(Raw(head(200, headers), chunk(event), chunk(b"")), Reply())

    async def test():
        for _ in range(2):
            await caller.fetch(server.url)

    caller.run(test)
    assert both() == (2, 1, 0)
