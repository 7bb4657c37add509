"""A layer's word is no evidence that nothing was sent, nor is its failure always the request's.

tests/sdks/test_writes.py has the real transports that these stand for.
"""

import asyncio
import http.client
from contextlib import closing, suppress
from urllib.parse import urlsplit

import pytest

from otel_errenvelope import RetryPolicy, error_of, with_retries
from tests.support.layers import client_with_layer, status_of
from tests.support.retrying import RETRY_KINDS, client_for, network_errors, only, reasons, retrying
from tests.support.server import DROP, Raw, Reply
from tests.support.telemetry import ours

pytestmark = pytest.mark.usefixtures("waits")


@pytest.fixture(name="http", params=RETRY_KINDS)
def _http(request):
    return client_for(request.param)


def client_on_own_sockets(library, error_class, chaining):
    """Its transport or adapter calls every failure one to connect, as httpx-aiohttp does."""

    def send(request, **options):
        with closing(http.client.HTTPConnection(urlsplit(str(request.url)).netloc)) as connection:
            try:
                connection.request(request.method, "/", b"x")
                connection.getresponse()
            except OSError as error:
                if chaining != "later":
                    raise error_class("failed") from (error if chaining == "from" else None)
        raise error_class("failed")

    layer = type("Layer", (), {"close": lambda _: None})()
    layer.send = layer.handle_request = send
    library.new().mount("http://", layer) if library.is_requests else library.new(transport=layer)


def class_named(http, name):
    if not http.is_requests:
        return getattr(http.module, name)
    return getattr(
        http.module.exceptions, "ConnectTimeout" if "Timeout" in name else "ConnectionError"
    )


@only("requests", "httpx")
@pytest.mark.parametrize("chaining", ["from", "from None", "later"])
@pytest.mark.parametrize("name", ["ConnectError", "ConnectTimeout", "PoolTimeout"])
async def test_a_class_is_no_evidence(http, server, name, chaining):
    client_on_own_sockets(http, class_named(http, name), chaining)
    retrying(http)
    server.script(Raw(DROP))
    with pytest.raises(network_errors(http)) as raised:
        await http.post(server.url)
    assert len(server.received) == 1
    if chaining == "from":
        assert error_of(raised.value, no_response=True).cause == "disconnected"


@only("requests", "httpx")
async def test_the_sockets_own_refusal_is(http, closed_port):
    client_on_own_sockets(http, class_named(http, "ConnectError"), "from")
    gave_up = retrying(http)
    with pytest.raises(network_errors(http)):
        await http.post(closed_port)
    assert reasons(gave_up) == ["attempts_exhausted"]


@only("httpx")
@pytest.mark.parametrize("chaining", ["from", "from None", "later"])
async def test_the_span_goes_by_the_same_evidence(http, server, telemetry, chaining):
    client_on_own_sockets(http, http.module.ConnectError, chaining)
    telemetry.instrument_ours_alone()
    http.new(transport=http.stock_transport(http.client._transport, **telemetry.tracing))
    server.script(Raw(DROP))
    with pytest.raises(http.module.ConnectError):
        await http.post(server.url)
    assert ours(telemetry.span())["errenvelope.cause"] == "disconnected"


def refreshing_first(message):
    response = yield message.new("POST", f"{message.url}token", b"once")
    return (yield message) if status_of(response) == 200 else response


def refreshing_on_challenge(message):
    yield message
    return (yield from refreshing_first(message))


@pytest.mark.parametrize("layer", [refreshing_first, refreshing_on_challenge])
@pytest.mark.parametrize("answer", [Raw(DROP), Reply(503)], ids=["dropped", "503"])
@pytest.mark.parametrize("method", ["GET", "POST"])
async def test_a_failed_refresh_is_not_repeated(http, server, layer, answer, method):
    async def refreshes():
        server.received.clear()
        key = {} if http.name == "aiohttp" else {"Idempotency-Key": "k"}  # Its copy would keep it.
        with suppress(network_errors(http)):
            await http.request(method, f"{server.url}/", headers=key)
        return [request.target for request in server.received].count("/token")

    server.respond = lambda request: answer if request.target == "/token" else Reply(401)
    client_with_layer(http, layer)
    without_us = await refreshes()  # aiohttp itself runs a GET's middlewares again after a drop.
    gave_up = retrying(http)
    assert await refreshes() == without_us > 0
    assert set(reasons(gave_up)) == {"unsafe"}


@only("requests", "httpx")
async def test_is_safe_speaks_for_a_post_and_not_for_its_refresh(http, server):
    client_with_layer(http, refreshing_first)
    gave_up = retrying(http, is_safe=lambda event: True)
    server.script(Raw(DROP))
    with pytest.raises(network_errors(http)):
        await http.post(f"{server.url}/search/")
    assert (len(server.received), reasons(gave_up)) == (1, ["unsafe"])


@pytest.mark.parametrize("library", ["httpx", "aiohttp"])
@pytest.mark.parametrize("by_setting", [False, True])
def test_a_refresh_that_calls_share_is_not_repeated(server, telemetry, library, by_setting):
    """A one-time token must be refreshed once for all waiting calls, so that runs in one task."""
    module = pytest.importorskip(library)
    if library == "aiohttp" and not hasattr(module, "ClientHandlerType"):
        pytest.skip("this aiohttp has no middlewares")
    tasks, retries = [], []

    async def refresh_first(request, handler=None):
        await tasks[0]

    async def main():
        if library == "httpx":
            transport = module.AsyncBaseTransport()
            transport.handle_async_request = refresh_first
            client, tokens = module.AsyncClient(transport=transport), module.AsyncClient()
        else:
            client = module.ClientSession(middlewares=[refresh_first])
            tokens = module.ClientSession()
        async with with_retries(client, RetryPolicy(on_retry=retries.append)), tokens:
            tasks.append(asyncio.ensure_future(tokens.post(f"{server.url}/token")))
            with pytest.raises(module.HTTPError if library == "httpx" else module.ClientError):
                await client.get(server.url)

    if by_setting:
        telemetry.instrument(retry="*")
    server.script(Raw(DROP))
    asyncio.run(main())
    assert (retries, len(server.received)) == ([], 1)


async def test_a_read_is_resent_after_a_refresh_that_worked(http, server):
    client_with_layer(http, refreshing_first)
    retrying(http)
    server.script(Reply(), Reply(503), Reply())
    assert (await http.get(f"{server.url}/")).status_code == 200
