"""No write that the server began to receive is sent again, whatever lies beneath the client.

The oracle is the server's own count, beside that of the same call without this package.
"""

import asyncio
import socket
import struct
from functools import partial

import aiohttp
import httpx
import openai
import pytest
import requests
from authlib.integrations.httpx_client import OAuth2Client
from google.auth.transport.requests import AuthorizedSession
from google.oauth2.credentials import Credentials
from requests_oauthlib import OAuth2Session

from otel_errenvelope import RetryPolicy, error_of, with_retries

from ..support.server import DROP, RESET, Raw, Reply, Server, head
from . import stacks

pytestmark = pytest.mark.usefixtures("waits")

BRIEF = 0.1
HANG_UP = Raw(DROP)
WAYS = ["with_retries", "setting"]
DEATHS = [
    *("mid-request", "hangs up", "resets", "stalls", "mid-headers", "mid-body", "nonsense"),
    *("reused connection", "redirects to a closed port"),
]


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # hishel keeps its cache in the current folder.


class Impatient(Server):
    """Resets the connection once it has the first bytes of a request."""

    def converse(self, connection, number):
        if connection.recv(8):
            self.began += 1
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))


def dying(death, server, closed_port):
    return {
        "hangs up": Raw(DROP),
        "reused connection": Raw(DROP),
        "resets": Raw(RESET),
        "stalls": Raw(server.stall),
        "mid-headers": Raw(b"HTTP/1.1 2", DROP),
        "mid-body": Raw(head(200, {"Content-Length": 9}) + b"{", DROP),
        "nonsense": Raw(b"nonsense\r\n\r\n", DROP),
        "redirects to a closed port": Reply(303, b"", {"Location": f"{closed_port}/done"}),
    }[death]


def retrying(way, make_client, telemetry, **options):
    if way == "setting":
        telemetry.instrument(retry="*")
    client = make_client()
    return with_retries(client, RetryPolicy(**options)) if way == "with_retries" else client


def skip_if_slow(stack, death, way):
    if "curl" in stack and death == "stalls" and (stack, way) != ("curl", "with_retries"):
        pytest.skip("libcurl takes seven seconds to notice a stall, so one case has to do")


async def writes_received(make_client, death, closed_port):
    client = make_client()
    with Impatient() if death == "mid-request" else Server() as server:
        server.began = 0
        if death == "reused connection":
            assert await stacks.send(client, "GET", server.url) == 200
        if death != "mid-request":
            server.script(dying(death, server, closed_port))
        await stacks.send(client, "POST", server.url, BRIEF if death == "stalls" else 10)
        await stacks.close(client)
    return server.began + len(server.received)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("death", DEATHS)
@pytest.mark.parametrize("stack", stacks.CLIENTS)
def test_a_write_is_not_repeated(stack, death, way, closed_port, telemetry):
    skip_if_slow(stack, death, way)
    make = stacks.CLIENTS[stack]
    control = asyncio.run(writes_received(make, death, closed_port))
    ours = asyncio.run(writes_received(partial(retrying, way, make, telemetry), death, closed_port))
    assert ours == control > 0


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("stack", stacks.CLIENTS)
def test_a_refused_write_is_resent(stack, way, server, closed_port, telemetry, waits):
    async def main():
        client = retrying(way, stacks.CLIENTS[stack], telemetry)
        exception = await stacks.send(client, "POST", closed_port)
        assert (len(waits), error_of(exception, no_response=True).cause) == (3, "refused")
        server.script(Reply(429), Reply())
        assert await stacks.send(client, "POST", server.url) == 200
        await stacks.close(client)

    asyncio.run(main())
    assert [request.body for request in server.received] == [b"payload"] * 2


@pytest.mark.parametrize("answer", [HANG_UP, Raw(RESET), Reply(503)], ids=["drop", "reset", "503"])
@pytest.mark.parametrize("stack", stacks.CLIENTS)
def test_a_read_is_resent(stack, answer, server):
    async def main():
        client = with_retries(stacks.CLIENTS[stack]())
        server.script(answer, answer, Reply())
        assert await stacks.send(client, "GET", server.url) == 200
        await stacks.close(client)

    if "curl" in stack and answer is HANG_UP:
        pytest.skip("httpx-curl-cffi raises a bare RequestError, which names no failure")
    asyncio.run(main())
    assert len(server.received) == 3


@pytest.mark.parametrize("name", ["httpx-aiohttp", "litellm", "curl async", "pyqwest async"])
def test_the_cause_of_a_hang_up_is_no_refusal(name, server, telemetry):
    from opentelemetry.instrumentation.httpx import HTTPXClientInstrumentor

    async def main():
        client = stacks.CLIENTS[name]()
        HTTPXClientInstrumentor().instrument_client(client, **telemetry.providers)
        exception = await stacks.send(client, "POST", server.url)
        await stacks.close(client)
        return exception

    telemetry.exporter.clear()
    telemetry.instrument_ours_alone()
    server.script(Raw(RESET))
    assert error_of(asyncio.run(main()), no_response=True).cause == "disconnected"
    causes = [span.attributes.get("errenvelope.cause") for span in telemetry.spans()]
    assert list(filter(None, causes)) == ["disconnected"]  # pyqwest makes a span of its own too.


def test_the_manuals_recipe_for_an_sdk(server):
    async def main():
        client = with_retries(openai.DefaultAioHttpClient(), RetryPolicy(retry_sdk_calls=True))
        options = {"base_url": server.url, "api_key": "key", "max_retries": 0}
        async with openai.AsyncOpenAI(http_client=client, **options) as sdk:
            with pytest.raises(openai.APIConnectionError):
                await sdk.batches.cancel("batch_1")

    server.script(Raw(DROP))
    asyncio.run(main())
    assert len(server.received) == 1


class RefreshingTransport(httpx.BaseTransport):
    """POSTs a one-time token before each request. A failure of that is what the caller gets."""

    def __init__(self, inner):
        self.inner = inner

    def token_request(self, request):
        url = request.url.join("/token")
        return httpx.Request("POST", url, content=b"once", extensions=request.extensions)

    def handle_request(self, request):
        response = self.inner.handle_request(self.token_request(request))
        response.read()
        return response if response.is_error else self.inner.handle_request(request)

    def close(self):
        self.inner.close()


class AsyncRefreshingTransport(RefreshingTransport, httpx.AsyncBaseTransport):
    async def handle_async_request(self, request):
        response = await self.inner.handle_async_request(self.token_request(request))
        await response.aread()
        return response if response.is_error else await self.inner.handle_async_request(request)

    async def aclose(self):
        await self.inner.aclose()


class RefreshingAdapter(requests.adapters.BaseAdapter):
    def __init__(self, inner):
        self.inner = inner

    def send(self, request, **options):
        with stacks.session(self.inner) as session:
            response = session.post(f"{request.url}token", b"once", timeout=options["timeout"])
        return self.inner.send(request, **options) if response.ok else response

    def close(self):
        pass


async def refreshing_middleware(request, handler):
    limits = aiohttp.ClientTimeout(sock_read=BRIEF)
    async with aiohttp.ClientSession(timeout=limits) as session:
        response = await session.post(request.url.with_path("/token"), data=b"once")
        await response.read()
    return await handler(request) if response.ok else response


def over_transport(name, url):
    inner = stacks.TRANSPORTS[name]()
    kind = AsyncRefreshingTransport if stacks.is_async(inner) else RefreshingTransport
    return stacks.httpx_client(kind(inner))


def google_session(url):
    keys = {"refresh_token": "once", "client_id": "id", "client_secret": "key"}
    credentials = Credentials(None, token_uri=f"{url}/token", **keys)
    return AuthorizedSession(credentials)


EXPIRED = {"access_token": "old", "refresh_token": "once", "token_type": "Bearer", "expires_at": 1}
REFRESHERS = {
    **{name: partial(over_transport, name) for name in stacks.TRANSPORTS},
    **{
        name: lambda url, make=make: stacks.session(RefreshingAdapter(make()))
        for name, make in stacks.ADAPTERS.items()
    },
    "aiohttp": lambda url: aiohttp.ClientSession(middlewares=[refreshing_middleware]),
    "authlib": lambda url: OAuth2Client(
        "id", token=dict(EXPIRED), token_endpoint=f"{url}/token", timeout=BRIEF
    ),
    "google-auth": google_session,
    "requests-oauthlib": lambda url: OAuth2Session(
        "id", token=dict(EXPIRED), auto_refresh_url=f"{url}/token", token_updater=lambda token: None
    ),
}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("death", ["hangs up", "resets", "stalls", "mid-body", "500"])
@pytest.mark.parametrize("stack", REFRESHERS)
def test_a_refresh_is_not_repeated_for_a_get(stack, death, way, server, telemetry, monkeypatch):
    async def refreshes(make_client):
        server.script(Reply(500) if death == "500" else dying(death, server, ""))
        client = make_client()
        await stacks.send(client, "GET", f"{server.url}/", BRIEF if death == "stalls" else 10)
        await stacks.close(client)
        return [(request.method, request.target) for request in server.received]

    skip_if_slow(stack, death, way)
    monkeypatch.setenv("OAUTHLIB_INSECURE_TRANSPORT", "1")
    monkeypatch.setattr("time.sleep", lambda seconds: None)  # google-auth retries a 500 itself.
    make = partial(REFRESHERS[stack], server.url)
    control = asyncio.run(refreshes(make))
    ours = asyncio.run(
        refreshes(
            partial(retrying, way, make, telemetry, is_safe=lambda event: event.method == "GET")
        )
    )
    assert ours == control
    assert set(control) == {("POST", "/token")}
