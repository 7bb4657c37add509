"""The SDKs' own retries are counted as resends. The oracle is the server's own count."""

import asyncio
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress

import aiobotocore.session
import anthropic
import boto3
import botocore.config
import openai
import pytest
import stripe
from google.auth.credentials import AnonymousCredentials
from google.cloud import storage
from google.cloud.storage.retry import DEFAULT_RETRY

from otel_errenvelope import error_of, expecting

from ..support.server import DROP, Raw, Reply
from .calls import KEY

#: How many times the server fails each operation. Every SDK makes three attempts at most.
FAILURES = [0, 1, 2, 3, 1, 0, 3, 2]
AWS = {"region_name": "us-east-1", "aws_access_key_id": KEY, "aws_secret_access_key": KEY}
THREE_ATTEMPTS = botocore.config.Config(retries={"total_max_attempts": 3, "mode": "standard"})


@pytest.fixture(autouse=True)
def _no_waits(monkeypatch):
    monkeypatch.setattr("time.sleep", lambda seconds: None)
    monkeypatch.setattr("botocore.retries.standard.ExponentialBackoff._MAX_BACKOFF", 0)
    monkeypatch.setattr(stripe.HTTPClient, "_sleep_time_seconds", lambda *_: 0)
    for sdk in (openai, anthropic):
        monkeypatch.setattr(sdk._base_client, "INITIAL_RETRY_DELAY", 0)


def stainless(kind):
    def call(url, name):
        with kind(base_url=url, api_key=KEY) as client:
            getattr(client, "messages", client).batches.cancel(name)

    return call


def stainless_async(kind, make_http_client=lambda: None):
    async def call(url, name):
        async with kind(base_url=url, api_key=KEY, http_client=make_http_client()) as client:
            await getattr(client, "messages", client).batches.cancel(name)

    return call


def stripe_client(url):
    return stripe.StripeClient(KEY, base_addresses={"api": url}, max_network_retries=2)


async def stripe_async(url, name):
    await stripe_client(url).v1.customers.update_async(name)


def s3(url, name):
    with _creating:
        client = boto3.client("s3", endpoint_url=url, config=THREE_ATTEMPTS, **AWS)
    with closing(client):
        client.delete_object(Bucket="b", Key=name)


async def s3_async(url, name):
    async with _aio.create_client("s3", endpoint_url=url, config=THREE_ATTEMPTS, **AWS) as client:
        await client.delete_object(Bucket="b", Key=name)


def google_storage(url, name):
    answers = iter([True, True, False])  # Its own loop is bounded by time, and not by a count.
    retry = DEFAULT_RETRY.with_predicate(lambda error: next(answers))
    client = storage.Client("p", AnonymousCredentials(), client_options={"api_endpoint": url})
    with closing(client):
        client.bucket("b").blob(name).reload(retry=retry)


_creating, _aio = threading.Lock(), aiobotocore.session.get_session()
CALLS = {
    "openai": stainless(openai.OpenAI),
    "openai async": stainless_async(openai.AsyncOpenAI),
    "openai aiohttp": stainless_async(openai.AsyncOpenAI, openai.DefaultAioHttpClient),
    "anthropic": stainless(anthropic.Anthropic),
    "anthropic async": stainless_async(anthropic.AsyncAnthropic),
    "stripe": lambda url, name: stripe_client(url).v1.customers.update(name),
    "stripe async": stripe_async,
    "boto3": s3,
    "aiobotocore": s3_async,
    "google-cloud-storage": google_storage,
}


def run_at_once(call, url):
    names = [f"op{number}" for number in range(len(FAILURES))]

    async def in_tasks():
        await asyncio.gather(*(call(url, name) for name in names), return_exceptions=True)

    if asyncio.iscoroutinefunction(call):
        asyncio.run(in_tasks())
    else:
        with ThreadPoolExecutor(4) as threads:
            [threads.submit(call, url, name) for name in names]


@pytest.mark.parametrize("answer", [Reply(503, {}), Raw(DROP)], ids=["503", "none"])
@pytest.mark.parametrize("sdk", CALLS)
def test_the_counts_are_the_servers(sdk, answer, server, telemetry):
    def respond(request):
        number = int(request.target.partition("/op")[2].rpartition("op")[2][0])
        seen[number] += 1
        return (
            answer if seen[number] <= FAILURES[number] else Reply(200, b"" if "boto" in sdk else {})
        )

    seen, server.respond = Counter(), respond
    telemetry.exporter.clear()
    telemetry.instrument()
    run_at_once(CALLS[sdk], server.url)
    calls, errors, resends = (
        telemetry.total(f"errenvelope.{name}") for name in ("calls", "errors", "resends")
    )
    lost = sum(seen[number] <= failures for number, failures in enumerate(FAILURES))
    assert calls == len(server.received) > len(FAILURES)
    assert (calls - resends, errors - resends) == (len(FAILURES), lost)
    # anthropic makes a span of its own around all attempts.
    spans = [
        each for each in telemetry.spans() if "anthropic" not in each.instrumentation_scope.name
    ]
    counts = [span.attributes.get("http.request.resend_count") for span in spans]
    if "boto" in sdk:  # One span covers all attempts.
        assert 0 < sum(filter(None, counts)) <= resends  # aiohttp's own resends get no number.
    else:
        assert sorted(filter(None, counts)) == sorted(
            n for each in seen.values() for n in range(1, each)
        )


@pytest.mark.parametrize("sdk", ["openai", "stripe", "boto3", "google-cloud-storage"])
def test_a_poller_that_fails_is_many_operations(sdk, server, telemetry):
    telemetry.instrument()
    server.script(Reply(503, {}))
    for _ in range(5):
        with suppress(Exception):
            CALLS[sdk](server.url, "same")
    assert (len(server.received), telemetry.total("errenvelope.resends")) == (15, 10)


@pytest.mark.parametrize("sdk", ["openai async", "openai aiohttp", "stripe async", "aiobotocore"])
def test_a_vendor_that_hangs(sdk, server, telemetry):
    async def main():
        task, loop = asyncio.create_task(CALLS[sdk](server.url, "op")), asyncio.get_running_loop()
        server.script(Raw(lambda: loop.call_soon_threadsafe(task.cancel), server.stall))
        await asyncio.wait([task])

    telemetry.instrument()
    asyncio.run(main())
    totals = [telemetry.total(f"errenvelope.{name}") for name in ("calls", "errors", "abandoned")]
    assert totals == [1, 0, 1]


@pytest.mark.parametrize("is_caught_inside", [False, True])
@pytest.mark.parametrize("sdk", ["openai", "stripe", "boto3", "google-cloud-storage"])
def test_an_expected_error_stays_so_after_the_block(sdk, is_caught_inside, server, telemetry):
    def fail():
        with pytest.raises(Exception, match=r"|") as raised:
            CALLS[sdk](server.url, "op")
        return raised.value

    telemetry.instrument()
    server.script(Reply(404, {"error": {"code": "resource_missing"}}, {"Request-Id": "req_1"}))
    if is_caught_inside:
        with expecting(404):
            exception = fail()
    else:
        with pytest.raises(Exception, match=r"|") as raised, expecting(404):
            CALLS[sdk](server.url, "op")
        exception = raised.value
    assert error_of(exception).fault == "none"
    assert error_of(fail()).fault == "caller"
