"""The real SDKs raise what they always raise, and the HTTP span has the code."""

import asyncio

import pytest

from tests.support.clients import resolved
from tests.support.server import Raw, Reply, chunk, head
from tests.support.telemetry import ours

openai = pytest.importorskip("openai")
anthropic = pytest.importorskip("anthropic")
stripe = pytest.importorskip("stripe")

MESSAGES = [{"role": "user", "content": "Hello"}]


async def call_openai(url, is_async, stream, retries=0):
    kind = openai.AsyncOpenAI if is_async else openai.OpenAI
    client = kind(base_url=url, api_key="key", max_retries=retries)
    try:
        create = client.chat.completions.create
        answer = await resolved(create(model="m", messages=MESSAGES, stream=stream))
        return [part async for part in answer] if is_async else list(answer)
    finally:
        await resolved(client.close())


async def call_anthropic(url, is_async, stream):
    kind = anthropic.AsyncAnthropic if is_async else anthropic.Anthropic
    client = kind(base_url=url, api_key="key", max_retries=0)
    try:
        create = client.messages.create
        await resolved(create(model="m", max_tokens=1, messages=MESSAGES, stream=stream))
    finally:
        await resolved(client.close())


async def call_stripe(url, is_async, stream):
    http = stripe.HTTPXClient() if is_async else stripe.RequestsClient()
    addresses = {"api": url, "files": url}
    client = stripe.StripeClient(
        "key", base_addresses=addresses, http_client=http, max_network_retries=0
    ).v1
    try:
        if stream:
            await resolved((client.quotes.pdf_async if is_async else client.quotes.pdf)("qt_1"))
        else:
            await resolved((client.charges.create_async if is_async else client.charges.create)())
    finally:
        await http.close_async() if is_async else http.close()


CASES = {
    "openai": (
        call_openai,
        Reply(429, {"error": {"code": "insufficient_quota"}}, {"x-request-id": "req_1"}),
        openai.RateLimitError,
        ("insufficient_quota", False),
    ),
    "anthropic": (
        call_anthropic,
        Reply(
            529, {"type": "error", "error": {"type": "overloaded_error"}}, {"request-id": "req_1"}
        ),
        anthropic.APIStatusError,
        ("overloaded_error", True),
    ),
    "stripe": (
        call_stripe,
        Reply(
            402, {"error": {"type": "card_error", "code": "card_declined"}}, {"Request-Id": "req_1"}
        ),
        stripe.CardError,
        ("card_declined", False),
    ),
}


@pytest.mark.parametrize("vendor", CASES)
@pytest.mark.parametrize("is_async", [False, True], ids=["sync", "async"])
@pytest.mark.parametrize("stream", [False, True], ids=["whole", "streaming"])
def test_the_same_exception_and_the_code(server, telemetry, vendor, is_async, stream):
    call, reply, exception, verdict = CASES[vendor]

    def outcome():
        server.script(reply)
        with pytest.raises(exception) as raised:
            asyncio.run(call(server.url, is_async, stream))
        return raised.type, str(raised.value), len(server.received)

    off = outcome()
    telemetry.instrument(hosts={server.host: vendor}, retry="*")
    assert outcome() == off
    found = ours(telemetry.span())
    assert (found["error.code"], found["error.retryable"]) == verdict
    assert (found["request_id"], found["errenvelope.retry.stop_reason"]) == ("req_1", "sdk_retries")


@pytest.mark.parametrize("is_async", [False, True], ids=["sync", "async"])
def test_the_sdks_own_retry_leads_to_an_untouched_stream(server, telemetry, is_async):
    telemetry.instrument(hosts={server.host: "openai"}, retry="*")
    headers = {"Content-Type": "text/event-stream", "Transfer-Encoding": "chunked"}
    events = chunk(b'data: {"id": "one"}\n\ndata: [DONE]\n\n') + chunk(b"")
    limited = Reply(429, {"error": {"code": "rate_limit_exceeded"}}, {"retry-after-ms": "1"})
    server.script(limited, Raw(head(200, headers) + events))
    [part] = asyncio.run(call_openai(server.url, is_async, stream=True, retries=1))
    failed, succeeded = map(ours, telemetry.spans())
    assert (part.id, failed["error.code"]) == ("one", "rate_limit_exceeded")
    assert succeeded == {"http.request.resend_count": 1}
