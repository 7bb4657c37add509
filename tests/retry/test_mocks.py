"""Retries beside mocks of the methods that we hook, while they last and after they end.

Hooks stay for the life of a process, so a test of the first `with_retries` has one of its own.
"""

from unittest import mock

import pytest

from otel_errenvelope import with_retries
from tests.support.processes import python
from tests.support.retrying import client_for, only, reasons, retrying
from tests.support.server import Reply

pytestmark = pytest.mark.usefixtures("waits")

FIRST_USE_IN_A_MOCK = """
import asyncio, functools, inspect, sys, {library}
from unittest import mock
from otel_errenvelope import RetryPolicy, with_retries

async def main():
    real = {target}
    recorder = functools.wraps(real)(lambda *args, **kwargs: real(*args, **kwargs))
    with mock.patch("{target}", {options}):
        client = with_retries({library}.{client}, RetryPolicy(2, 0))
    if inspect.isawaitable(call := client.post(sys.argv[1])):
        await call

class Transport(getattr({library}, "HTTPTransport", object)):
    pass

asyncio.run(main())
"""


@pytest.fixture
def http(request):
    return client_for(request.param)


def after_first_use_in_a_mock(server, target, client, options):
    """How many requests it takes to send a write that is refused at first."""
    server.script(Reply(429), Reply())
    library = target.partition(".")[0]
    program = FIRST_USE_IN_A_MOCK.format(
        library=library, target=target, client=client, options=options
    )
    python(program, server.url)
    return len(server.received)


@only("aiohttp-asyncio")
@pytest.mark.parametrize("options", ["", "autospec=True", "new=recorder"])
def test_a_session_of_aiohttp_retries_after_a_mock(http, server, options):
    target = "aiohttp.ClientSession._request"
    assert after_first_use_in_a_mock(server, target, "ClientSession()", options) == 2


@only("requests")
@pytest.mark.parametrize("method", ["send", "get_adapter"])
def test_a_session_of_requests_retries_after_a_mock(http, server, method):
    assert after_first_use_in_a_mock(server, f"requests.Session.{method}", "Session()", "") == 2


@only("httpx")
@pytest.mark.parametrize(
    ("target", "client"),
    [
        ("httpx.Client._send_single_request", "Client()"),
        ("httpx.AsyncClient._send_single_request", "AsyncClient()"),
        ("httpx.HTTPTransport.handle_request", "Client(transport=Transport())"),
    ],
)
def test_a_client_of_httpx_retries_after_a_mock(http, server, target, client):
    assert after_first_use_in_a_mock(server, target, client, "new=recorder") == 2


@only("httpx")
async def test_a_mock_of_the_lowest_send_is_watched(http, closed_port):
    class Polling(http.module.HTTPTransport):
        def handle_request(self, request):
            super().handle_request(request)
            return super().handle_request(http.module.Request("GET", f"{closed_port}/job"))

    def answer(_, request):
        methods.append(request.method)
        return http.module.Response(202 if request.method == "POST" else 429)

    methods = []
    http.new(transport=Polling(verify=False))
    gave_up = retrying(http)
    with mock.patch("httpx.HTTPTransport.handle_request", answer):
        await http.post(closed_port)
    assert (methods, reasons(gave_up)) == (["POST", "GET"], ["unsafe"])


@only("requests")
@pytest.mark.parametrize(("method", "reason"), [("POST", "unsafe"), ("GET", "sdk_retries")])
async def test_what_responses_answers_is_watched(http, closed_port, method, reason):
    """The `responses` library replaces `HTTPAdapter.send`, where our lowest hook is."""

    class Polling(http.module.adapters.HTTPAdapter):
        def send(self, request, **options):
            super().send(request, **options)
            poll = http.module.Request("GET", closed_port).prepare()
            response = super().send(poll, **options)
            response.request = request
            return response

    responses = pytest.importorskip("responses")
    http.client.mount("http://", Polling())
    gave_up = retrying(http)
    with responses.RequestsMock(assert_all_requests_are_fired=False) as mocked:
        mocked.post(closed_port, status=202)
        mocked.get(closed_port, status=429)
        await http.request(method, closed_port)
        assert (len(mocked.calls), reasons(gave_up)) == (2, [reason])


@only("requests")
async def test_an_autospec_mock_gets_what_the_caller_gave(http, closed_port):
    with mock.patch.object(http.module.Session, "send", autospec=True) as send:
        session = with_retries(http.client)
        request = session.prepare_request(http.module.Request("GET", closed_port))
        session.send(request)
        assert http.module.Session.send is send
    send.assert_called_once_with(session, request)
