"""Each resend cancels one failure, so calls and errors minus resends count operations."""

import asyncio
from contextlib import suppress
from importlib import import_module

import pytest
from opentelemetry.sdk.trace.sampling import ALWAYS_OFF, ALWAYS_ON

from tests.support.callers import call_with_own_retries, only
from tests.support.clients import resolved
from tests.support.layers import client_with_layer
from tests.support.retrying import RETRY_KINDS, WAYS, client_for, over, retrying, switch_on
from tests.support.server import DROP, Raw, Reply, failure, head
from tests.support.telemetry import Telemetry

CUT_SHORT = Raw(head(200, {"Transfer-Encoding": "chunked"}) + b"1\r\n{\r\n", DROP)
sampled_or_not = pytest.mark.parametrize("sampler", [ALWAYS_ON, ALWAYS_OFF], ids=["on", "off"])
plain_callers = only("requests", "httpx", "httpx2", "aiohttp", "urllib3", "urllib")


@pytest.fixture(params=RETRY_KINDS)
def http(request):
    return client_for(request.param)


def totals(telemetry):
    return tuple(telemetry.total(f"errenvelope.{name}") for name in ("calls", "errors", "resends"))


def resend_counts(telemetry):
    return [span.attributes.get("http.request.resend_count") for span in telemetry.spans()]


async def post(caller, url, headers):
    """Make one POST and read its body, whatever comes of it."""
    with suppress(Exception):
        if caller.name == "urllib":
            request = import_module("urllib.request").Request(url, b"", headers)
            try:
                response = caller.client.open(request)
            except OSError as error:
                response = error
            with response:
                response.read()
            return
        client = caller.http.client if hasattr(caller, "http") else caller.client
        response = await resolved(client.request("POST", url, headers=headers))
        if caller.name == "aiohttp":
            await response.read()


MARKS = {
    "stainless": lambda number: {"X-Stainless-Retry-Count": str(number)},
    "key": lambda number: {"Idempotency-Key": "k1"},
    "google": lambda number: {"X-Goog-API-Client": f"gccl-invocation-id/a attempt/{number}"},
}


@plain_callers
@sampled_or_not
@pytest.mark.parametrize("mark", MARKS)
async def test_a_marked_attempt_is_a_resend(caller, server, sampler, mark):
    telemetry = Telemetry(sampler)
    telemetry.instrument()
    await caller.renew()
    server.script(failure(503, "busy"), Raw(DROP), CUT_SHORT, Reply())
    for number in range(4):
        await post(caller, server.url, MARKS[mark](number))
    assert totals(telemetry) == (4, 3, 3)
    assert telemetry.points("errenvelope.resends") == telemetry.points("errenvelope.errors")
    assert resend_counts(telemetry) == ([None, 1, 2, 3] if sampler is ALWAYS_ON else [])


@plain_callers
@pytest.mark.parametrize(
    "headers",
    [
        lambda number: {},
        lambda number: {"X-Stainless-Retry-Count": "0"},
        lambda number: {"Idempotency-Key": f"k{number}"},
        lambda number: {"X-Goog-API-Client": "gl-python/3.11"},
    ],
)
async def test_a_failing_poller_is_no_retry(caller, server, telemetry, headers):
    telemetry.instrument()
    await caller.renew()
    server.script(failure(503))
    for number in range(3):
        await post(caller, server.url, headers(number))
    assert (totals(telemetry), resend_counts(telemetry)) == ((3, 3, 0), [None] * 3)


@only("requests")
async def test_nor_is_one_that_keeps_its_key_for_ever(caller, server, telemetry):
    telemetry.instrument()
    server.script(failure(503))
    for _ in range(43):
        await post(caller, server.url, {"Idempotency-Key": "always"})
    assert totals(telemetry) == (43, 43, 40)


@only("requests")
@pytest.mark.parametrize(
    ("paths", "first"), [("aa", Reply()), ("ab", failure(503)), ("aba", failure(503))]
)
async def test_only_the_same_call_after_a_failure_counts(caller, server, telemetry, paths, first):
    telemetry.instrument()
    server.script(first, Reply())
    for path in paths:
        await post(caller, f"{server.url}/{path}", {"Idempotency-Key": "k"})
    assert telemetry.total("errenvelope.resends") == 0


@only("aiohttp")
async def test_tasks_that_inherit_a_failure_cancel_it_once(caller, server, telemetry):
    telemetry.instrument()
    await caller.renew()
    server.script(failure(503), Reply())
    await post(caller, server.url, {"Idempotency-Key": "k"})
    await asyncio.gather(*(post(caller, server.url, {"Idempotency-Key": "k"}) for _ in range(3)))
    assert totals(telemetry) == (4, 1, 1)


@only("requests")
async def test_an_error_whose_body_is_read_after_its_resend(caller, server, telemetry):
    telemetry.instrument()
    server.script(Raw(head(503, {"Content-Length": 2}), server.stall, b"{}"), Reply())
    send = caller.http.client.post
    with send(server.url, headers={"Idempotency-Key": "k"}, stream=True) as late:
        send(server.url, headers={"Idempotency-Key": "k"})
        assert totals(telemetry) == (2, 0, 0)
        server.go_on.set()
        assert late.content == b"{}"
    assert totals(telemetry) == (2, 1, 1)


@sampled_or_not
@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("headers", [{}, {"Idempotency-Key": "k"}], ids=["plain", "keyed"])
async def test_our_own_loop(http, server, waits, sampler, way, headers):
    telemetry = Telemetry(sampler)
    switch_on(http, telemetry, [way])
    server.script(failure(503), Raw(DROP), Reply(), failure(500))
    for _ in range(3):
        await http.get(server.url, headers=headers)
    # The last call has the key of the failed one before it, so it continues that operation.
    assert (len(server.received), totals(telemetry)) == (11, (11, 10, 8 + bool(headers)))


async def test_our_loop_does_not_make_a_run_endless(http, server, telemetry, waits):
    telemetry.instrument()
    retrying(http, max_attempts=2)
    server.script(failure(503))
    for _ in range(43):
        await http.get(server.url, headers={"Idempotency-Key": "always"})
    assert totals(telemetry) == (86, 86, 83)


async def test_our_loop_through_a_layer_that_asks_for_a_token(http, server, telemetry, waits):
    def layer(message):
        yield message.new("GET", f"{server.url}/token")
        return (yield message)

    telemetry.instrument()
    client_with_layer(http, layer)
    retrying(http)
    server.script(Reply(), failure(503), Reply())
    await http.get(server.url)
    assert totals(telemetry)[1:] == (1, 1)


@over([kind for kind in RETRY_KINDS if kind.startswith("httpx")])
async def test_our_loop_with_an_auth_that_starts_again(http, server, telemetry, waits):
    telemetry.instrument()
    http.new(auth=lambda request: request)
    retrying(http)
    server.script(failure(503), Raw(DROP), Reply())
    await http.get(server.url)
    assert totals(telemetry) == (3, 2, 2)


@only("requests", "urllib3", "botocore", "aiobotocore")
@sampled_or_not
@pytest.mark.parametrize("last", [Reply(200, {}), failure(500)], ids=["saved", "lost"])
async def test_a_librarys_own_loop(caller, server, sampler, monkeypatch, last):
    monkeypatch.setattr("botocore.retries.standard.ExponentialBackoff._MAX_BACKOFF", 0)
    telemetry = Telemetry(sampler)
    telemetry.instrument()
    retry = import_module("urllib3").Retry(2, status_forcelist=[500])
    for _ in range(2):
        server.script(failure(500), Raw(DROP), last)
        with suppress(Exception):
            await call_with_own_retries(caller, server.url, retry)
    assert totals(telemetry) == (6, 4 if last.status == 200 else 6, 4)
    if sampler is ALWAYS_ON:
        assert resend_counts(telemetry) == [2 if "botocore" in caller.name else None] * 2


@only("aiohttp")
async def test_aiohttp_repeats_a_dropped_read_by_itself(caller, server, telemetry):
    telemetry.instrument()
    await caller.renew()
    server.script(Reply(), Raw(DROP), Reply(), failure(503))
    for _ in range(4):
        with suppress(caller.module.ServerDisconnectedError):  # Older versions do not.
            await caller.fetch(server.url)
    calls, _, resends = totals(telemetry)
    assert (calls, calls - resends) == (len(server.received), 4)
