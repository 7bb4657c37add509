"""Hooks, transports, subclasses and SDKs work beside retries as they do without."""

import json
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest

import otel_errenvelope
from otel_errenvelope import RetryPolicy, with_retries
from tests.support.clients import resolved
from tests.support.processes import python
from tests.support.retrying import client_for, network_errors, only, reasons, retrying
from tests.support.server import Reply

pytestmark = pytest.mark.usefixtures("waits")


@pytest.fixture
def http(request):
    return client_for(request.param)


def sent(server, header):
    return [request.headers[header] for request in server.received]


@only("requests", "httpx")
async def test_a_response_hook_gets_a_success_unread(http, server):
    def hook(response, **_):
        unread.append(not (response.raw.closed if http.is_requests else response.is_closed))

    unread, client = [], with_retries(http.client)
    (client.hooks if http.is_requests else client.event_hooks)["response"].append(hook)
    server.script(Reply(200, b"first"), Reply(503), Reply(200, b"second"))
    assert [(await http.get(server.url)).content for _ in range(2)] == [b"first", b"second"]
    assert unread == [True, True]


@only("requests", "httpx")
async def test_headers_that_the_caller_holds_stay_the_requests(http, server):
    client = with_retries(http.new(auth=lambda request: request))
    request = http.module.Request("GET", server.url)
    request = client.prepare_request(request) if http.is_requests else request
    held = request.headers
    server.script(Reply(503), Reply())
    await resolved(client.send(request))
    held["X-Page"] = "2"
    await resolved(client.send(request))
    assert sent(server, "X-Page") == [None, None, "2"]


def client_around(http, handle):
    methods = {"handle_request": lambda _, request: handle(request)}
    return http.new(transport=type("Transport", (http.module.BaseTransport,), methods)())


@only("httpx")
async def test_a_transport_finds_nothing_of_ours_in_the_extensions(http, server):
    def handle(request):
        seen.append(json.dumps(list(request.extensions)))
        return inner.handle_request(request)

    seen = []
    with http.transport() as inner:
        with_retries(client_around(http, handle))
        server.script(Reply(429), Reply())
        await http.post(server.url)
    assert seen == ['["timeout"]'] * 2


@only("requests", "httpx")
@pytest.mark.parametrize("fails_to_connect", [False, True])
async def test_of_a_double_only_the_status_is_evidence(http, fails_to_connect):
    def answer(request):
        calls.append(request)
        if fails_to_connect and len(calls) == 1:
            errors = http.module.exceptions if http.is_requests else http.module
            raise errors.ConnectTimeout("no connection")
        response = http.module.Response() if http.is_requests else http.module.Response(200)
        response.status_code = 429 if len(calls) == 1 else 200
        return response

    calls = []
    if http.is_requests:
        methods = {"send": lambda _, request, **__: answer(request), "close": lambda _: None}
        http.new().mount("http://", type("Double", (), methods)())
    else:
        client_around(http, answer)
    gave_up = retrying(http)
    with suppress(network_errors(http)):
        await http.post("http://mocked.test")
    assert (len(calls), reasons(gave_up)) == ((1, ["unsafe"]) if fails_to_connect else (2, []))


@only("httpx")
@pytest.mark.parametrize("inner", ["in a thread", "a mock", "an application"])
async def test_a_transport_that_sends_something_else_is_not_believed(
    http, server, closed_port, inner
):
    def write_and_poll(request):
        transport.handle_request(module.Request("POST", f"{server.url}/doc")).close()
        return transport.handle_request(module.Request("GET", f"{server.url}/job"))

    def in_thread(request):
        with ThreadPoolExecutor(1) as thread:
            return thread.submit(write_and_poll, request).result()

    def mock(request):
        return module.Response(202 if request.method == "POST" else 429)

    def application(request):
        return transport.handle_request(module.Request("POST", closed_port))

    module = http.module
    handle = {"in a thread": in_thread, "a mock": write_and_poll}.get(inner, application)
    server.script(Reply(202), Reply(429))
    with module.MockTransport(mock) if inner == "a mock" else http.transport() as transport:
        client_around(http, handle)
        gave_up = retrying(http)
        with suppress(http.connect_error):
            await http.post(f"{server.url}/doc")
    assert reasons(gave_up) == ["unsafe"]


@only("requests")
@pytest.mark.parametrize("setting", [None, "*"])
async def test_closing_a_session_leaves_the_wait_of_another(http, server, telemetry, setting):
    from otel_errenvelope import RetryAdapter

    telemetry.instrument(retry=setting)
    other = http.new()
    adapter = RetryAdapter(RetryPolicy(on_retry=lambda event: other.close()))
    for session in (other, http.new()):
        session.mount("http://", adapter)
    server.script(Reply(429), Reply())
    assert (await http.get(server.url)).status_code == 200


@only("aiohttp-asyncio")
@pytest.mark.parametrize(
    "options",
    [
        {"headers": {"X-Elastic-Client-Meta": "es=9.0.0"}},
        {"headers": {"User-Agent": "elasticsearch-py/9.0.0 (Python/3.11.0)"}},
        {"headers": {"X-HF-Download-Counter": "1"}},
        {"headers": {"User-Agent": "Python/3.11.0 slackclient/3.35.0 Linux/6.1"}},
        {"trace_request_ctx": {"current_attempt": 1}},
    ],
)
async def test_a_marked_call_is_left_to_its_own_retries(http, server, options):
    gave_up = retrying(http)
    server.script(Reply(503))
    await http.get(server.url, **options)
    assert (len(server.received), reasons(gave_up)) == (1, ["sdk_retries"])


@only("aiohttp-asyncio")
async def test_a_part_that_a_middleware_appends_is_never_sent_twice(http, server):
    async def appending(request, send):
        request.body.append("extra")
        request.headers["Content-Length"] = str(request.body.size)
        return await send(request)

    body = http.module.MultipartWriter()
    body.append("part")
    http.new(middlewares=[appending])
    gave_up = retrying(http)
    server.script(Reply(429), Reply())
    await http.post(server.url, content=body)
    assert (len(server.received), reasons(gave_up)) == (1, ["body_not_replayable"])


@only("aiohttp-asyncio")
@pytest.mark.filterwarnings("ignore:Inheritance class:DeprecationWarning")
async def test_a_subclasss_default_middlewares_run_on_every_attempt(http, server):
    async def signing(request, send):
        request.headers["Authorization"] = "token"
        return await send(request)

    class Session(http.module.ClientSession):
        async def _request(self, *arguments, **options):
            options.setdefault("middlewares", (signing,))
            return await super()._request(*arguments, **options)

    server.script(Reply(503), Reply())
    async with with_retries(Session()) as session, session.get(server.url):
        assert sent(server, "Authorization") == ["token"] * 2


@only("requests")
async def test_each_attempt_is_traced_if_requests_is_imported_after_the_setting(http, server):
    server.script(Reply(503), Reply())
    done = python(
        """
import sys
from opentelemetry.sdk.trace import TracerProvider
import otel_errenvelope

assert "requests" not in sys.modules
otel_errenvelope.instrument(retry="*", tracer_provider=TracerProvider())
import requests

with otel_errenvelope.skip_waits():
    requests.get(sys.argv[1])
""",
        server.url,
    )
    assert (len(set(sent(server, "traceparent"))), "is missing" in done.stderr) == (2, False)


@only("requests", "httpx")
async def test_a_client_keeps_its_type(http, server):
    class Counting(http.module.Session if http.is_requests else http.module.Client):
        calls = 0

        def send(self, request, **options):
            type(self).calls += 1
            return super(self.__class__, self).send(request, **options)

    server.script(Reply(503), Reply())
    with with_retries(Counting()) as client:
        assert client.get(server.url).status_code == 200
    assert (type(client), Counting.calls, len(server.received)) == (Counting, 1, 2)


@only("requests")
async def test_a_subclass_that_picks_its_own_adapter_retries(http, server):
    class Picking(http.module.Session):
        def get_adapter(self, url):
            return self.adapters["http://"]

    server.script(Reply(503))
    for session in (with_retries(Picking()), Picking()):
        with session:
            session.get(server.url)
    assert len(server.received) == 4 + 1


@only("requests")
async def test_a_subclass_that_overrides_get_adapter_is_left_as_it_was(http, server):
    class Pooled(http.module.Session):
        def get_adapter(self, url, pool="main"):
            return super().get_adapter(url)

    before = dict(vars(Pooled))
    challenge = Reply(401, headers={"WWW-Authenticate": 'Digest realm="r", nonce="n"'})
    server.script(Reply(503), challenge, Reply(503), Reply())
    with with_retries(Pooled()) as session:
        assert session.get(server.url, auth=http.module.auth.HTTPDigestAuth("me", "pw")).ok
        assert session.get_adapter(server.url, pool="other") == session.adapters["http://"]
        assert "get_adapter" not in vars(session)
    assert vars(Pooled) == before


@only("requests", "httpx", "httpx-asyncio")
async def test_the_plain_names_are_left_to_subclasses_of_ours(http, server):
    names = ["_config", "_retry_config", "_lock", "_default", "_method", "_sender", "_use"]
    transport = "AsyncRetryTransport" if http.loop else "RetryTransport"
    base = getattr(otel_errenvelope, "RetryAdapter" if http.is_requests else transport)
    layer = type("Layer", (base,), dict.fromkeys(names, "theirs"))()
    assert [getattr(layer, name) for name in names] == ["theirs"] * len(names)
    http.new().mount("http://", layer) if http.is_requests else http.new(transport=layer)
    server.script(Reply(503), Reply())
    assert (await http.get(server.url)).status_code == 200


@only("requests")
async def test_a_stock_hook_that_raises_for_the_status_ends_no_retry(http, server, telemetry):
    http.stock().instrument(
        response_hook=lambda span, request, response: response.raise_for_status(),
        **telemetry.providers,
    )
    with_retries(http.client)
    server.script(Reply(503), Reply(), Reply(503))
    assert (await http.get(server.url)).status_code == 200
    with pytest.raises(http.module.HTTPError):
        await http.get(server.url)
    assert len(server.received) == 2 + 4


@only("requests")
@pytest.mark.parametrize("is_traced", [False, True])
async def test_the_fallback_of_a_wrapper_that_raises_is_not_repeated(
    http, server, telemetry, monkeypatch, is_traced
):
    def raising(session, request, **options):
        response = send(session, request, **options)
        urllib.request.urlopen(f"{server.url}/backup", b"").close()
        response.raise_for_status()

    send = http.module.Session.send
    monkeypatch.setattr(http.module.Session, "send", raising)
    if is_traced:
        telemetry.instrument()
    server.script(Reply(429), Reply(200), Reply(429))
    with pytest.raises(http.module.HTTPError):
        with_retries(http.client).post(server.url)
    otel_errenvelope.uninstrument()
    assert [each.target for each in server.received] == ["/", "/backup"]


@only("requests")
async def test_a_wrapper_that_has_sent_again_and_raises_ends_the_call(http, server, monkeypatch):
    def raising(session, request, **options):
        send(session, request, **options)
        send(session, request, **options).raise_for_status()

    send = http.module.Session.send
    monkeypatch.setattr(http.module.Session, "send", raising)
    server.script(Reply(429), Reply(500))
    with pytest.raises(http.module.HTTPError):
        with_retries(http.client).post(server.url)
    assert len(server.received) == 2
