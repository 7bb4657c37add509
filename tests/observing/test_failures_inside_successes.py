"""Failures inside a 2xx, and the successes that must not be touched."""

import asyncio
import contextvars
import sys

import pytest
import requests
from opentelemetry.instrumentation.requests import RequestsInstrumentor
from opentelemetry.trace import StatusCode

from otel_errenvelope import error_of
from tests.support.clients import only_httpx
from tests.support.server import Raw, Reply, head
from tests.support.telemetry import ours

SLACK = {"ok": False, "error": "not_authed"}
S3 = b"<Error><Code>InternalError</Code></Error>"
ERRORS = [{"type": "NOT_FOUND"}]


@pytest.mark.parametrize(
    ("vendor", "call", "body", "code", "status"),
    [
        ("slack", "POST /api/chat.postMessage", SLACK, "not_authed", StatusCode.ERROR),
        ("slack", "POST /api/chat.postMessage", {"ok": True}, None, StatusCode.UNSET),
        ("slack", "GET /files/report.json", SLACK, None, StatusCode.UNSET),
        ("github", "POST /graphql", {"errors": ERRORS}, "NOT_FOUND", StatusCode.ERROR),
        (
            "github",
            "POST /graphql",
            {"errors": ERRORS, "data": {"a": 1}},
            "NOT_FOUND",
            StatusCode.UNSET,
        ),
        ("github", "POST /graphql", {"errors": [], "data": {"a": 1}}, None, StatusCode.UNSET),
        ("aws", "PUT /bucket/copy", S3, "InternalError", StatusCode.ERROR),
        ("aws", "GET /bucket/saved-error.xml", S3, None, StatusCode.UNSET),
        ("ray9", "POST /api/graphql", SLACK | {"errors": ERRORS}, None, StatusCode.UNSET),
    ],
)
async def test_only_marked_routes(http, server, telemetry, vendor, call, body, code, status):
    telemetry.instrument(hosts={server.host: vendor})
    server.script(Reply(200, body))
    method, path = call.split()
    response = await http.request(method, server.url + path)
    span = telemetry.span()
    assert (span.attributes.get("error.code"), span.status.status_code) == (code, status)
    assert (response.content if body is S3 else response.json()) == body
    assert getattr(error_of(response), "code", None) == code
    assert code or ours(span) == {}


def test_an_adapter_that_pins_the_address_of_a_host(server, telemetry, monkeypatch):
    """Guards against SSRF send to the address that they checked, and then restore the URL."""

    class Pinning(requests.adapters.HTTPAdapter):
        def send(self, request, **options):
            url, request.url = request.url, server.url + request.path_url
            try:
                return super().send(request, **options)
            finally:
                request.url = url

    # Only without urllib3's instrumentor does requests' own hook count the call.
    monkeypatch.delitem(sys.modules, "opentelemetry.instrumentation.urllib3", raising=False)
    telemetry.instrument_ours_alone()
    RequestsInstrumentor().instrument(**telemetry.providers)
    server.script(Reply(200, SLACK))
    try:
        with requests.Session() as session:
            session.mount("https://", Pinning())
            session.trust_env = False
            contextvars.Context().run(session.get, "https://slack.com/api/auth.test")
    finally:
        RequestsInstrumentor().uninstrument()
    assert telemetry.span().attributes["error.code"] == "not_authed"


async def test_a_success_that_the_caller_streams_is_not_read(http, server, telemetry):
    telemetry.instrument(hosts={server.host: "slack"}, retry="*")
    server.script(Raw(head(200, {"Content-Length": 2}), server.stall, b"{}"))
    response = await http.post(f"{server.url}/api/x", stream=True, timeout=None)
    server.go_on.set()
    assert (await http.read(response), ours(telemetry.span())) == (b"{}", {})


@pytest.mark.parametrize(
    "headers", [{"Content-Type": "application/zip"}, {"Content-Disposition": "attachment"}]
)
async def test_a_download_on_a_marked_route_is_not_read(http, server, telemetry, headers):
    telemetry.instrument(hosts={server.host: "slack"})
    server.script(Reply(200, SLACK, headers))
    await http.get(f"{server.url}/api/admin.analytics.getFile")
    assert ours(telemetry.span()) == {}


async def test_a_success_too_large_to_check_stays_a_success(http, server, telemetry):
    telemetry.instrument(hosts={server.host: "slack"})
    server.script(Reply(200, {"ok": True, "members": "x" * 100_000}))
    await http.get(f"{server.url}/api/users.list")
    assert ours(telemetry.span()) == {}


@only_httpx
async def test_whether_the_caller_streams_is_not_guessed(http, server, telemetry):
    """This transport takes the call off the caller's stack."""
    if http.loop != "asyncio":
        pytest.skip("the shield is asyncio's")

    class Shielded(http.module.AsyncHTTPTransport):
        async def handle_async_request(self, request):
            return await asyncio.shield(super().handle_async_request(request))

    telemetry.instrument(hosts={server.host: "slack"})
    http.new(transport=Shielded(verify=False))
    server.script(Reply(200, SLACK))
    await http.post(f"{server.url}/api/chat.postMessage")
    assert ours(telemetry.span())["error.code"] == "not_authed"
