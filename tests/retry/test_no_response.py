"""Our retries go by the same reading of a failure as its span does."""

import gc

import pytest

from tests.support import outages
from tests.support.retrying import RETRY_KINDS, client_for, network_errors, reasons, retrying
from tests.support.server import DROP, Raw, Reply, chunk, head
from tests.support.telemetry import ours

pytestmark = pytest.mark.usefixtures("waits")


@pytest.fixture(params=RETRY_KINDS)
def http(request):
    return client_for(request.param)


@pytest.mark.parametrize(
    ("outage", "cause", "reason"),
    [
        ("dns", "dns", "attempts_exhausted"),
        ("full backlog", "connect_timeout", "attempts_exhausted"),
        ("stalled handshake", "connect_timeout", "attempts_exhausted"),
        ("no tls", "tls", "not_retryable"),
        ("untrusted", "certificate", "not_retryable"),
        ("stall", "timeout", "unsafe"),
        ("reset", "disconnected", "unsafe"),
    ],
)
async def test_a_post_is_resent_only_if_nothing_went_out(
    http, server, tls_server, closed_port, telemetry, monkeypatch, outage, cause, reason
):
    outages.without_dns(monkeypatch)
    telemetry.instrument()
    gave_up = retrying(http, max_attempts=2)
    with outages.staged(outage, server, tls_server, closed_port) as (url, options):
        if http.name == "aiohttp" and (limit := options.get("timeout")):
            options["timeout"] = http.module.ClientTimeout(sock_connect=limit, sock_read=limit)
        with pytest.raises(network_errors(http)):
            await http.post(url, content=b"x", **options)
    attempts = 2 if reason == "attempts_exhausted" else 1
    assert (reasons(gave_up), gave_up[0].error) == ([reason], None)
    assert [ours(span)["errenvelope.cause"] for span in telemetry.spans()] == [cause] * attempts
    assert telemetry.total("errenvelope.errors") == attempts


@pytest.mark.parametrize("is_body", [False, True])
async def test_the_attempt_that_succeeds_has_no_cause(http, server, telemetry, is_body):
    if is_body and http.name == "aiohttp":
        pytest.skip("aiohttp's bodies are read after our retries")
    telemetry.instrument()
    retrying(http)
    start = head(200, {"Transfer-Encoding": "chunked"}) + chunk(b"{")
    server.script(Raw(start * is_body, DROP), Reply())
    await http.get(server.url)
    failed, succeeded = map(ours, telemetry.spans())
    assert failed["errenvelope.cause"] == "disconnected"
    assert succeeded == {"http.request.resend_count": 1}
    assert telemetry.total("errenvelope.errors") == 1


@pytest.mark.filterwarnings("ignore::ResourceWarning")  # See `_leaks_of_libraries`.
@pytest.mark.parametrize(("status", "attempts"), [(407, 1), (403, 1), (502, 4), (503, 4), (504, 4)])
async def test_a_proxy_that_cannot_tunnel_has_sent_nothing(http, server, status, attempts):
    proxies = {"requests": {"proxies": {"https": server.url}}}
    http.new(**proxies.get(http.name, {"proxy": server.url}))
    retrying(http)
    server.script(Reply(status))
    with pytest.raises(network_errors(http)):
        await http.post(f"https://{outages.NO_SUCH_HOST}", content=b"x")
    assert [request.method for request in server.received] == ["CONNECT"] * attempts
    gc.collect()  # Otherwise the warning comes in a later test.
