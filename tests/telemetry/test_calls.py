"""`errenvelope.calls`: every attempt once, so that errors over calls is the failing share."""

import os
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest
from opentelemetry.sdk.metrics import Counter, MeterProvider
from opentelemetry.sdk.metrics.export import AggregationTemporality, InMemoryMetricReader
from opentelemetry.sdk.trace.sampling import ALWAYS_OFF

from otel_errenvelope import instrument, uninstrument, with_retries
from tests.support.callers import every_caller, only
from tests.support.clients import resolved
from tests.support.processes import python
from tests.support.server import DROP, Raw, Reply, failure
from tests.support.telemetry import Telemetry

pytestmark = pytest.mark.usefixtures("patience")

CALLS, ERRORS = "errenvelope.calls", "errenvelope.errors"
EVENTS = {"Content-Type": "text/event-stream"}


@every_caller
@pytest.mark.parametrize("sampler", [None, ALWAYS_OFF], ids=["sampled", "unsampled"])
async def test_every_outcome_is_counted_once(caller, server, closed_port, sampler):
    telemetry = Telemetry(sampler)
    telemetry.instrument(hosts={"127.0.0.1": "ray9"})
    await caller.renew()
    server.script(Reply(200), Reply(200), failure(400))
    for url in (server.url, server.url, server.url, closed_port):
        with suppress(Exception):
            await caller.fetch(url)
    labels = {"server.address": "127.0.0.1", "errenvelope.vendor": "ray9"}
    assert (telemetry.points(CALLS), telemetry.total(ERRORS)) == ([(labels, 4)], 2)


async def test_our_retries(http, server, telemetry, waits):
    telemetry.instrument(retry="*")
    server.script(failure(503), Raw(DROP), Reply(200))
    await http.get(server.url)
    assert (telemetry.total(CALLS), telemetry.total(ERRORS)) == (3, 2)


@only("requests", "httpx", "aiohttp", "urllib")
async def test_each_hop_of_a_redirect(caller, server, telemetry):
    telemetry.instrument()
    await caller.renew()
    if caller.name == "httpx":
        caller.http.client.follow_redirects = True
    server.script(Reply(302, b"", {"Location": "/next"}), failure(404))
    await caller.fetch(server.url)
    assert (telemetry.total(CALLS), telemetry.total(ERRORS)) == (2, 1)


@only("requests")
async def test_layers_that_send_again(caller, server, telemetry):
    import requests
    from urllib3 import Retry

    telemetry.instrument()
    with requests.Session() as session:
        retry = Retry(3, status_forcelist=[503])
        session.mount("http://", requests.adapters.HTTPAdapter(max_retries=retry))
        challenge = Reply(401, b"", {"WWW-Authenticate": 'Digest realm="r", nonce="n"'})
        server.script(failure(503), Raw(DROP), challenge, Reply(200))
        assert session.get(server.url, auth=requests.auth.HTTPDigestAuth("u", "p")).ok
    assert (telemetry.total(CALLS), telemetry.total(ERRORS)) == (len(server.received), 2)


@only("botocore", "aiobotocore")
async def test_botocores_own_attempts(caller, server, telemetry, monkeypatch):
    monkeypatch.setattr("random.random", lambda: 0)
    telemetry.instrument()
    client = await caller.client_for("dynamodb", server.url, attempts=2)
    server.script(Reply(500, {"__type": "InternalServerError"}), Reply(200, {}))
    await resolved(client.list_tables())
    labels = {"server.address": "127.0.0.1", "errenvelope.vendor": "aws"}
    assert (telemetry.points(CALLS), telemetry.total(ERRORS)) == ([(labels, 2)], 1)


async def test_a_product_that_is_known_by_its_responses(http, server, telemetry):
    telemetry.instrument()
    marked = {"X-Elastic-Product": "Elasticsearch"}
    server.script(Reply(200, {}, marked), Reply(500, {}, marked))
    await http.get(server.url)
    await http.get(server.url)
    labels = {"server.address": "127.0.0.1", "errenvelope.vendor": "elasticsearch"}
    assert telemetry.points(CALLS) == [(labels, 2)]


@only("requests")
async def test_what_is_not_traced_is_not_counted(caller, server, telemetry):
    from opentelemetry.instrumentation.utils import suppress_instrumentation

    telemetry.instrument()
    with suppress_instrumentation():
        await caller.fetch(server.url)
    assert telemetry.points(CALLS) == []


@only("requests")
async def test_a_crawler_costs_nobody_a_label(caller, server, telemetry):
    import requests

    telemetry.instrument()
    with requests.Session() as session:
        session.proxies["http"] = server.url
        for number in range(120):
            session.get(f"http://site{number}.test/")
        server.script(failure(500))
        for host in ("broken.test", *(f"down{n}.test" for n in range(110)), "api.stripe.com"):
            session.get(f"http://{host}/")
    for name in (CALLS, ERRORS):
        counts = {labels["server.address"]: count for labels, count in telemetry.points(name)}
        assert (counts["broken.test"], counts["api.stripe.com"]) == (1, 1)
    assert (len(telemetry.points(CALLS)), telemetry.total(CALLS)) == (202, 232)


@only("urllib")
async def test_threads_and_switching_on_again(caller, server, telemetry, logged):
    def call(_):
        caller.client.open(server.url).close()

    for _ in range(2):
        telemetry.instrument()
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(call, range(40)))
        uninstrument()
    assert (telemetry.total(CALLS), logged()) == (80, [])


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@only("urllib")
async def test_deltas_across_a_fork(caller, server, telemetry):
    delta = InMemoryMetricReader({Counter: AggregationTemporality.DELTA})
    telemetry.reader = delta
    instrument(meter_provider=MeterProvider([delta], shutdown_on_exit=False), **telemetry.tracing)
    server.script(Reply(200, b"", {"X-RateLimit-Remaining": 5}))
    for _ in range(3):
        await caller.fetch(server.url)
    assert telemetry.total(CALLS) == 3
    await caller.fetch(server.url)
    server.script(Reply(200))
    if (child := os.fork()) == 0:
        try:
            inherited = telemetry.points("errenvelope.rate_limit.remaining")
            await caller.fetch(server.url)
            await caller.fetch(server.url)
            os._exit(100 * len(inherited) + telemetry.total(CALLS))
        finally:
            os._exit(99)
    assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == 2
    assert [telemetry.total(CALLS), telemetry.total(CALLS)] == [1, 0]


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@only("requests")
@pytest.mark.parametrize("temporality", ["DELTA", "CUMULATIVE"])
@pytest.mark.parametrize("outcome", [failure(500), Raw(DROP), Reply(200, {"ok": False})])
async def test_a_child_inherits_no_error_without_its_call(
    caller, server, telemetry, temporality, outcome
):
    """gunicorn's --preload forks workers from a process that may have made calls."""
    telemetry.reader = InMemoryMetricReader({Counter: AggregationTemporality[temporality]})
    meters = MeterProvider([telemetry.reader], shutdown_on_exit=False)
    instrument(meter_provider=meters, **telemetry.tracing, hosts={server.host: "slack"})
    server.script(outcome)
    with suppress(OSError):
        await caller.fetch(f"{server.url}/api/chat.postMessage")
    if (child := os.fork()) == 0:
        try:
            [scope] = [
                scope
                for scope in telemetry.reader.get_metrics_data().resource_metrics[0].scope_metrics
                if scope.scope.name == "otel_errenvelope"
            ]
            counts = {each.name: each.data.data_points[0].value for each in scope.metrics}
            os._exit(10 * counts.get(CALLS, 0) + counts.get(ERRORS, 0))
        finally:
            os._exit(99)
    assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == 11


@only("requests")
async def test_a_failure_in_a_2xx_has_the_host_label_of_its_call(caller, server, telemetry):
    import requests

    telemetry.instrument()
    with requests.Session() as session:
        session.proxies["http"] = server.url
        for number in range(100):
            session.get(f"http://site{number}.test/")
        server.script(Reply(200, b'event: error\ndata: {"error": {"code": "x"}}\n\n', EVENTS))
        session.get("http://late.test/")
    other = ({"server.address": "_OTHER"}, 1)
    assert [labels["server.address"] for labels, _ in telemetry.points(ERRORS)] == ["_OTHER"]
    assert other in telemetry.points(CALLS)


_SWITCHING = """
import sys, urllib.request
from opentelemetry import metrics
from otel_errenvelope import instrument, uninstrument
from tests.support.telemetry import Telemetry

telemetry = Telemetry()
meters = telemetry.providers["meter_provider"]
given = {"own": meters, "stand-in": metrics.get_meter_provider(), "default": None}
for step in sys.argv[2:]:
    if step == "set":
        metrics.set_meter_provider(meters)
    elif step == "call":
        urllib.request.urlopen(sys.argv[1]).close()
    else:
        uninstrument()
        instrument(meter_provider=given[step], **telemetry.tracing)
print(telemetry.total("errenvelope.calls"), telemetry.total("errenvelope.rate_limit.remaining"))
"""


@pytest.mark.parametrize(
    "steps",
    [
        "own call set default call",
        "own call set own call",
        "own call default set call",
        "default set call own call",
        "default own call set default call",
        "stand-in set call stand-in call",
    ],
)
def test_a_provider_that_becomes_global(server, steps):
    server.script(*(Reply(200, {}, {"X-RateLimit-Remaining": left}) for left in (8, 7)))
    assert python(_SWITCHING, server.url, *steps.split()).stdout.split() == ["2", "7"]


@only("httpx")
async def test_retries_through_a_custom_transport_are_counted_only_if_traced(
    caller, telemetry, waits
):
    import httpx

    answers = [httpx.Response(503), httpx.Response(200)]
    telemetry.instrument()
    client = httpx.Client(transport=httpx.MockTransport(lambda request: answers.pop(0)))
    assert with_retries(client).get("http://vendor.test/").status_code == 200
    expected = (2, 1) if telemetry.spans() else (0, 0)  # Old instrumentors trace any transport.
    assert (telemetry.total(CALLS), telemetry.total(ERRORS)) == expected
