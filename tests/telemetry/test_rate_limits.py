"""The gauges of what is left of a vendor's rate limits."""

import json
import time
from email.utils import formatdate
from types import SimpleNamespace

import pytest

from tests.support.callers import only
from tests.support.server import Reply, failure


def readings(telemetry):
    """Each limit's name, to what remains and its size."""
    remaining, limit = (
        {labels["errenvelope.rate_limit.name"]: value for labels, value in points}
        for points in map(telemetry.points, (f"{GAUGE}.remaining", f"{GAUGE}.limit"))
    )
    assert limit.keys() <= remaining.keys()
    return {name: (value, limit.get(name)) for name, value in remaining.items()}


def usual(remaining, limit=None, reset=None):
    values = {"Remaining": remaining, "Limit": limit, "Reset": reset}
    return {f"X-RateLimit-{name}": value for name, value in values.items()}


GAUGE = "errenvelope.rate_limit"
USAGE = {"call_count": 28, "total_time": 60, "total_cputime": 25}
BUSINESS = {"123": [{"type": "pages", **USAGE, "estimated_time_to_regain_access": 190}]}
VENDORS = [
    (
        "openai",
        {
            "x-ratelimit-remaining-requests": 59,
            "x-ratelimit-limit-requests": 60,
            "x-ratelimit-reset-requests": "20ms",
            "x-ratelimit-remaining-project-tokens": 100,
            "x-ratelimit-limit-project-tokens": 150000,
            "x-ratelimit-reset-project-tokens": "6m0s",
        },
        {"requests": (59, 60), "project-tokens": (100, 150000)},
    ),
    (
        "anthropic",
        {
            "Date": "Sun, 15 Jun 2025 15:06:45 GMT",
            "anthropic-ratelimit-input-tokens-remaining": 7,
            "anthropic-ratelimit-input-tokens-limit": 10,
            "anthropic-ratelimit-input-tokens-reset": "2025-06-15T15:06:40Z",
        },
        {"input-tokens": (7, 10)},
    ),
    ("github", usual(9, 30) | {"x-ratelimit-resource": "code_search"}, {"code_search": (9, 30)}),
    (None, usual(4, 5) | {"x-ratelimit-bucket": "abcd1234"}, {"requests": (4, 5)}),
    (None, {"X-Rate-Limit-Remaining": "12.5"}, {"requests": (12.5, None)}),
    (
        None,
        {
            "ratelimit": '"default";r=50;t=30, "day";r=7;acme-r=1',
            "ratelimit-policy": '"day";q=9;w=86400, "default";q=100;w=60',
        },
        {"default": (50, 100), "day": (7, 9)},
    ),
    (
        None,  # Hugging Face
        {"ratelimit": '"api";r=7;t=55', "ratelimit-policy": '"fixed window";"api";q=500;w=300'},
        {"api": (7, 500)},
    ),
    (None, {"RateLimit": "limit=100, remaining=50, reset=5"}, {"requests": (50, 100)}),
    (None, {"RateLimit-Remaining": 1, "RateLimit-Limit": "10, 10;w=1"}, {"requests": (1, 10)}),
    (
        "azure",
        {"x-ms-ratelimit-remaining-subscription-reads": 11},
        {"subscription-reads": (11, None)},
    ),
    ("shopify", {"X-Shopify-Shop-Api-Call-Limit": "38/40"}, {"requests": (2, 40)}),
    ("salesforce", {"Sforce-Limit-Info": "api-usage=5018/5000"}, {"requests": (0, 5000)}),
    (
        "hubspot",
        {
            "X-HubSpot-RateLimit-Remaining": 99,
            "X-HubSpot-RateLimit-Max": 100,
            "X-HubSpot-RateLimit-Daily-Remaining": 5,
            "X-HubSpot-RateLimit-Daily": 250000,
        },
        {"requests": (99, 100), "daily": (5, 250000)},
    ),
    (
        "meta",
        {
            "x-app-usage": json.dumps(USAGE),
            "x-ad-account-usage": '{"acc_id_util_pct":9.5,"reset_time_duration":100}',
            "x-business-use-case-usage": json.dumps(BUSINESS),
        },
        {"app": (40, 100), "ad-account": (90.5, 100), "business-use-case": (40, 100)},
    ),
]
NONSENSE = [
    *(usual(value, 10) for value in (-1, "", "many", "nan", "inf", "1e99", 11, "²", "9" * 5000)),
    usual(0, 0),
    usual(0, 10, 1_600_000_000),
    {"RateLimit": ";;;,="},
]


@only("requests")
@pytest.mark.parametrize(
    ("vendor", "headers", "expected"), VENDORS + [(None, h, {}) for h in NONSENSE]
)
async def test_headers(caller, server, telemetry, vendor, headers, expected):
    telemetry.instrument(hosts={server.host: vendor} if vendor else {})
    server.script(Reply(200, {}, headers))
    await caller.fetch(server.url)
    assert readings(telemetry) == expected


@pytest.mark.parametrize("status", [200, 429])
async def test_every_client_reads_successes_and_errors(caller, server, telemetry, status):
    telemetry.instrument(hosts={server.host: "github"})
    await caller.renew()
    server.script(Reply(status, {}, usual(0, 60)))
    await caller.fetch(server.url)
    labels = {"server.address": "127.0.0.1", "errenvelope.vendor": "github"}
    labels["errenvelope.rate_limit.name"] = "requests"
    assert telemetry.points(f"{GAUGE}.limit") == [(labels, 60)]


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=time.time())
    monkeypatch.setattr(
        "otel_errenvelope._telemetry.traffic.time", SimpleNamespace(time=lambda: clock.now)
    )
    return clock


@only("urllib")
@pytest.mark.parametrize(
    ("steps", "expected"),
    [
        ([usual(50, 100), usual(10, 100), usual(30, 100)], (10, 100)),
        ([usual(20, 10000), usual(5, 10)], (20, 10000)),
        ([usual(10, 100), 30, usual(90, 100), 31], (90, 100)),
        ([usual(5, 100), 30, usual(20, 100), 10, usual(90, 100), 25], (20, 100)),
        ([usual(0, 100, "2s"), usual(10, 100), usual(90, 100), 3], (10, 100)),
        ([usual(5, 100), 30, *(usual(n, 100) for n in range(20, 60)), 35], (20, 100)),
        ([*(step for n in range(20) for step in (usual(n, 100), 7))], (12, 100)),
        ([usual(0, 100, "2s"), 3, usual(99, 100)], (99, 100)),
        ([usual(10, 100, 1), 59], (10, 100)),
        ([usual(10, 100), 61], None),
        ([usual(0, 100, 900), 899], (0, 100)),
        ([usual(0, 100, 900), 901], None),
        ([usual(0, 100, 86400), 3601], None),
    ],
)
async def test_the_tightest_recent_reading(caller, server, telemetry, clock, steps, expected):
    """A number among the steps is the seconds that pass."""
    telemetry.instrument()
    for step in steps:
        if isinstance(step, int):
            clock.now += step
        else:
            server.script(Reply(200, {}, step))
            await caller.fetch(server.url)
    assert readings(telemetry).get("requests") == expected


@only("urllib")
async def test_a_reset_goes_by_the_servers_clock(caller, server, telemetry, clock):
    telemetry.instrument()
    behind = int(clock.now) - 7200
    server.script(Reply(200, {}, usual(0, 10, behind + 600) | {"Date": formatdate(behind)}))
    await caller.fetch(server.url)
    clock.now += 590
    assert readings(telemetry) == {"requests": (0, 10)}


ABSURD_DATES = [
    "Fri, 31 Dec 9999 23:59:59 -2359",
    "Fri, 31 Dec 9999 23:59:59 GMT",
    "Mon, 01 Jan 0001 00:00:00 GMT",
    "Thu, 01 Jan 1970 00:00:00 GMT",
    "Thu, 01 Jan 99999999999999999999 00:00:00 GMT",
    "Thu, 01 Jan 2026 00:00:00 +99999999999999999999",
    "Thu, 01 Jan 2026 , GMT",
]


@only("urllib")
@pytest.mark.parametrize("date", ABSURD_DATES)
async def test_an_absurd_date_gives_way_to_our_clock(caller, server, telemetry, clock, date):
    telemetry.instrument()
    server.script(Reply(200, {}, usual(3, 10, int(clock.now) + 600) | {"Date": date}))
    await caller.fetch(server.url)
    clock.now += 590
    assert readings(telemetry) == {"requests": (3, 10)}
    clock.now += 20
    assert readings(telemetry) == {}


@only("urllib")
@pytest.mark.parametrize(
    "reset", ["nan", "inf", "-1", "1e308", "9" * 400, "9999-12-31T23:59:59-23:59", "," * 99]
)
async def test_an_absurd_reset_costs_no_reading(caller, server, telemetry, reset):
    telemetry.instrument()
    server.script(Reply(200, {}, usual(3, 10, reset)))
    await caller.fetch(server.url)
    assert readings(telemetry) == {"requests": (3, 10)}


@only("urllib")
async def test_names_are_bounded(caller, server, telemetry):
    telemetry.instrument()
    for number in range(40):
        server.script(failure(429, **usual(1), x_ratelimit_resource=f"bucket{number}"))
        await caller.fetch(server.url)
    assert len(readings(telemetry)) == 16
