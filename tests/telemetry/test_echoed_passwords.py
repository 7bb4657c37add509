"""A server that echoes the request's Basic credentials, as reported against 0.3.0."""

import urllib.error
import urllib.request
from base64 import b64encode
from urllib.parse import quote

import pytest

from otel_errenvelope import error_of
from tests.support.callers import only
from tests.support.clients import resolved
from tests.support.server import Reply, failure
from tests.support.telemetry import ours

pytestmark = pytest.mark.usefixtures("patience")


def basic(pair):
    return b64encode(pair.encode()).decode()


async def get(caller, url, headers):
    if caller.name == "urllib":
        try:
            return caller.client.open(urllib.request.Request(url, headers=headers))
        except urllib.error.HTTPError as error:
            return error
    client = getattr(caller, "http", None) or caller.client
    return await resolved(client.request("GET", url, headers=headers))


@pytest.mark.parametrize("header", ["Authorization", "Proxy-Authorization"])
@pytest.mark.parametrize(
    ("pair", "echo"),
    [
        ("jo:hunter2", "hunter2"),
        ("jo:swordfish", "jo:swordfish"),
        ("jo:correct-horse", "bad_correct-horse"),
        ("jo:s3cr:t/pä55", quote("s3cr:t/pä55", safe="")),
        ("jo:before-comma,after", "before-comma,after"),
        ("user:pass", basic("user:pass")),
        ("user:words", basic("user:words").rstrip("=")),
        ("key-as-user-1:X", "key-as-user-1"),
        ("keyasuser:", "keyasuser"),
    ],
)
async def test_it_is_neither_code_nor_request_id(caller, server, telemetry, header, pair, echo):
    telemetry.instrument()
    await caller.renew()
    server.script(failure(401, echo, echo))
    response = await get(caller, server.url, {header: f"Basic {basic(pair)}"})
    error = error_of(response)
    await caller.close(response)
    assert (error.code, error.request_id) == (None, None)
    assert {"error.code", "request_id"}.isdisjoint(ours(telemetry.span()))


@only("requests", "httpx", "aiohttp")
async def test_a_password_in_the_url(caller, server, telemetry):
    telemetry.instrument(request_id_on_success=True)
    await caller.renew()
    server.script(Reply(200, b"", {"X-Request-Id": "p@ss"}))
    await caller.fetch(f"http://jo:p%40ss@{server.host}/")
    assert ours(telemetry.span()) == {}


async def test_a_token_that_is_too_long_to_keep_whole(http, server, telemetry):
    telemetry.instrument()
    server.script(failure(401, request_id="t0ken" * 100))
    await http.get(server.url, headers={"Authorization": "Bearer " + "t0ken" * 100})
    assert "request_id" not in ours(telemetry.span())


@pytest.mark.parametrize("sent", [basic("user:password"), basic("user:1"), "not base64!", "é"])
@only("requests")
async def test_a_plain_word_in_a_password_costs_nothing(caller, server, telemetry, sent):
    telemetry.instrument()
    server.script(failure(401, "invalid_user_password"))
    await get(caller, server.url, {"Authorization": f"Basic {sent}"})
    found = ours(telemetry.span())
    assert (found["error.code"], found["request_id"]) == ("invalid_user_password", "req_1")


@pytest.mark.parametrize("status", [403, 407])
async def test_the_password_of_a_proxy(http, server, telemetry, closed_port, monkeypatch, status):
    monkeypatch.setenv("http_proxy", f"http://jo:swordfish@{server.host}")
    telemetry.instrument()
    server.script(failure(status, "swordfish", "swordfish"))
    http.new()
    await http.get(closed_port)
    assert len(server.received) == 1
    assert "swordfish" not in str(ours(telemetry.span()))


@only("urllib3")
async def test_userinfo_that_urllib3_shows_to_a_proxy(caller, server, telemetry, closed_port):
    telemetry.instrument()
    server.script(failure(403, "swordfish", "swordfish"))
    with caller.module.ProxyManager(server.url) as manager:
        manager.request("GET", closed_port.replace("//", "//jo:swordfish@"))
    assert "swordfish" not in str(ours(telemetry.span()))
