"""Errors that the application, or a profile, calls a normal outcome."""

import asyncio
from concurrent.futures import ThreadPoolExecutor

import pytest
from opentelemetry.trace import StatusCode

from otel_errenvelope import Category, decode, error_of, expecting
from tests.support import outages
from tests.support.callers import every_caller, only
from tests.support.clients import resolved
from tests.support.retrying import RETRY_KINDS, client_for, retrying
from tests.support.server import Raw, Reply, failure, head

pytestmark = pytest.mark.usefixtures("patience")

EXPECTED = ("none", StatusCode.OK)
FAILED = ("caller", StatusCode.ERROR)


def outcomes(telemetry):
    return [(s.attributes["errenvelope.fault"], s.status.status_code) for s in telemetry.spans()]


@every_caller
@pytest.mark.parametrize(
    ("expected", "outcome"), [(404, EXPECTED), ("NoSuchKey", EXPECTED), (403, FAILED)]
)
async def test_by_status_or_code(caller, server, telemetry, expected, outcome):
    telemetry.instrument()
    await caller.renew()
    body = b"<Error><Code>NoSuchKey</Code></Error>"
    server.script(Reply(404, body))
    with expecting("Other", expected):
        if "botocore" in caller.name:
            with pytest.raises(caller.error) as raised:
                await caller.fetch(server.url)
            assert error_of(raised.value).fault == outcome[0]
        else:
            assert await caller.fetch(server.url) == body
    span = telemetry.span()
    assert (span.attributes["errenvelope.fault"], span.status.status_code) == outcome
    [(labels, count)] = telemetry.points("errenvelope.errors")
    found = [labels[key] for key in ("error.code", "errenvelope.category", "errenvelope.fault")]
    assert (found, count) == (["NoSuchKey", "not_found", outcome[0]], 1)


async def test_blocks_nest_and_end(http, server, telemetry):
    telemetry.instrument()
    server.script(failure(404), failure(409), failure(409), failure(404))
    with expecting(404):
        with expecting(409):
            first = await http.get(server.url)
            await http.get(server.url)
        await http.get(server.url)
    await http.get(server.url)
    assert outcomes(telemetry) == [EXPECTED, EXPECTED, FAILED, FAILED]
    assert error_of(first).fault == "none"


async def test_a_body_that_is_read_after_the_block(caller, server, telemetry, monkeypatch):
    monkeypatch.setattr("otel_errenvelope._observing.call.ARRIVAL_WAIT", 0.001)
    telemetry.instrument()
    await caller.renew()
    body = b'{"code": "gone"}'
    server.script(Raw(head(410, {"Content-Length": len(body)}), server.stall, body))
    with expecting("gone"):
        response = await caller.open(server.url)
    server.go_on.set()
    await caller.read(response)
    await caller.close(response)
    assert outcomes(telemetry) == [EXPECTED]


@only("aiohttp")
async def test_tasks_share_one_block_but_not_its_effect(caller, server, telemetry):
    telemetry.instrument()
    await caller.renew()
    server.script(failure(404))
    block, entered, done = expecting(404), asyncio.Event(), asyncio.Event()

    async def look_up():
        with block:
            entered.set()
            await done.wait()
            await caller.fetch(server.url)

    task = asyncio.create_task(look_up())
    await entered.wait()
    with block:
        await caller.fetch(server.url)
    await caller.fetch(server.url)
    done.set()
    await task
    assert outcomes(telemetry) == [EXPECTED, FAILED, EXPECTED]


@only("urllib")
async def test_another_thread_is_not_affected(caller, server, telemetry):
    telemetry.instrument()
    server.script(failure(404))
    with ThreadPoolExecutor(1) as pool:
        pool.submit(int).result()
        with expecting(404):
            pool.submit(asyncio.run, caller.fetch(server.url)).result()
    assert outcomes(telemetry) == [FAILED]


@pytest.mark.parametrize(
    ("arguments", "says"),
    [((), "needs a status"), (([404],), "not list"), ((True,), "not bool"), ((20404,), "a string")],
)
def test_bad_arguments(arguments, says):
    with pytest.raises((TypeError, ValueError), match=says):
        expecting(*arguments)


@only("botocore", "aiobotocore")
async def test_a_profile_expects_a_404_from_head_object(caller, server, telemetry, tmp_path):
    file = tmp_path / "aws.toml"
    file.write_text(
        "format = 1\nextends = 'aws'\n[[rules]]\nroutes = 'HEAD /*'\nstatus = 404\nexpected = true"
    )
    telemetry.instrument(profiles=file)
    client = await caller.client_for("s3", server.url)
    server.script(Reply(404))
    for method in (client.head_object, client.get_object):
        with pytest.raises(caller.error):
            await resolved(method(Bucket="b", Key="k"))
    assert outcomes(telemetry) == [EXPECTED, FAILED]


PROFILE = """
format = 1
hosts = ["*.acme.example"]
rules = [
    { routes = ["/v1/users/me"], status = 404, expected = false },
    { routes = ["/v1/users/*", "HEAD /*"], status = 404, expected = true },
    { hosts = ["eu.*"], code = "busy", category = "quota" },
]
codes = { busy = "unavailable", gone = "conflict" }
"""


@pytest.mark.parametrize(
    ("url", "status", "code", "verdict"),
    [
        ("us.acme.example/v1/users/7", 404, "gone", ("conflict", "none")),
        ("us.acme.example/v1/users/7", 400, "gone", ("conflict", "caller")),
        ("us.acme.example/v1/users/me", 404, "gone", ("conflict", "caller")),
        ("us.acme.example/v1/orders/7", 404, "gone", ("conflict", "caller")),
        ("eu.acme.example/", 400, "busy", ("quota", "caller")),
        ("us.acme.example/", 400, "busy", ("unavailable", "vendor")),
    ],
)
def test_routes_and_hosts_narrow_a_rule(telemetry, tmp_path, url, status, code, verdict):
    (tmp_path / "acme.toml").write_text(PROFILE)
    telemetry.instrument(profiles=tmp_path)
    error = decode(status, {}, f'{{"code": "{code}"}}', url=f"https://{url}")
    assert (error.category, error.fault) == verdict


async def test_a_firewalls_403_is_not_the_one_that_was_expected(http, server, telemetry):
    telemetry.instrument()
    server.script(Reply(403, b"<html>", {"cf-mitigated": "challenge"}))
    with expecting(403):
        await http.get(server.url)
    assert outcomes(telemetry) == [("network", StatusCode.ERROR)]


@pytest.mark.parametrize(
    ("expected", "outcome"),
    [(Category.NOT_FOUND, EXPECTED), ("not_found", FAILED), (Category.CONFLICT, FAILED)],
)
async def test_by_category(http, server, telemetry, expected, outcome):
    telemetry.instrument()
    server.script(failure(404, "no_such_thing"))
    with expecting(expected):
        await http.get(server.url)
    assert outcomes(telemetry) == [outcome]


@every_caller
@pytest.mark.parametrize("cause", ["timeout", ["dns", "timeout"], "refused"])
async def test_by_cause_as_for_an_idle_long_poll(caller, server, telemetry, cause):
    telemetry.instrument()
    server.script(Raw(server.stall))
    with pytest.raises(Exception, match=r"|") as raised, expecting(cause=cause):
        await outages.call(caller, server.url, timeout=4 * outages.BRIEF)
    outcome = EXPECTED if "timeout" in cause else ("vendor", StatusCode.ERROR)
    assert outcomes(telemetry) == [outcome]
    assert error_of(raised.value, no_response=True).fault == outcome[0]


def test_an_unknown_cause_is_refused():
    with pytest.raises(ValueError, match=r"'timout' is no cause; choose from .*timeout"):
        expecting(cause="timout")


@only("botocore", "aiobotocore")
@pytest.mark.parametrize("is_caught_inside", [False, True])
async def test_an_exception_keeps_its_fault_after_the_block(
    caller, server, telemetry, is_caught_inside
):
    async def failed():
        with pytest.raises(caller.error) as raised:
            await caller.fetch(server.url)
        return raised.value

    telemetry.instrument()
    body = b"<Error><Code>NoSuchKey</Code></Error>"
    server.script(*(Reply(404, body, {"x-amz-request-id": name}) for name in ("A1", "B2")))
    if is_caught_inside:
        with expecting(404):
            inside = await failed()
    else:
        with pytest.raises(caller.error) as raised, expecting(404):
            await caller.fetch(server.url)
        inside = raised.value
    outside = await failed()
    assert [error_of(each).fault for each in (inside, outside)] == ["none", "caller"]
    assert outcomes(telemetry) == [EXPECTED, FAILED]


@pytest.mark.parametrize("kind", RETRY_KINDS)
def test_a_retry_that_reaches_an_expected_answer_has_succeeded(
    kind, server, telemetry, waits, logged
):
    async def main():
        gave_up = retrying(client)
        with expecting(404):
            assert (await client.request("DELETE", server.url)).status_code == 404
        assert gave_up == []

    client = client_for(kind)
    telemetry.instrument()
    server.script(Reply(503), Reply(404))
    client.run(main)
    [(labels, _)] = telemetry.points("errenvelope.retries")
    assert (labels["errenvelope.retry.outcome"], logged()) == ("success", [])
    assert "errenvelope.retry.stop_reason" not in telemetry.spans()[-1].attributes
