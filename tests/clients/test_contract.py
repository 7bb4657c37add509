"""What holds for every client in the table. A new one is tested by giving it a `Caller`."""

from contextlib import suppress

import pytest

from otel_errenvelope import error_of
from otel_errenvelope._clients import LIBRARIES
from otel_errenvelope._observing.call import Call
from tests.support.callers import AWS_CALLERS, CALLERS, every_caller
from tests.support.clients import stock_of
from tests.support.server import DROP, Raw, failure
from tests.support.telemetry import codes, ours


@pytest.fixture
def outcomes(monkeypatch, telemetry):
    """What `observe()` takes for the outcome of an attempt, in whichever layer."""
    found, claim = [], Call._claim

    def noting(call, view):
        if (traced := claim(call, view)) is not None:
            found.append(view.status or "exception")
        return traced

    monkeypatch.setattr(Call, "_claim", noting)
    return found


def test_every_client_in_the_table_has_a_caller():
    called = {kind.partition("-")[0] for kind in CALLERS + AWS_CALLERS}
    assert {name for name in LIBRARIES if stock_of(name)} == called


@every_caller
@pytest.mark.parametrize("outcome", [200, 400, "exception"])
async def test_each_attempt_is_seen_once(caller, server, telemetry, outcomes, outcome):
    """Every stock instrumentor is on, and so are the hooks of any library beneath this one."""
    telemetry.instrument(request_id_on_success=True)
    await caller.renew()
    server.script(Raw(DROP) if outcome == "exception" else failure(outcome))
    with suppress(Exception):
        await caller.fetch(server.url)
    assert outcomes == [outcome] * len(server.received) != []
    found = ours(telemetry.span())
    assert found.get("request_id") == (None if outcome == "exception" else "req_1")
    assert found.get("errenvelope.cause") == ("disconnected" if outcome == "exception" else None)
    assert telemetry.total("errenvelope.errors") == (outcome != 200) * len(outcomes)


@pytest.mark.parametrize("is_on", [False, True])
async def test_error_of_takes_its_responses_and_leaves_them_readable(
    caller, server, telemetry, is_on
):
    if is_on:
        telemetry.instrument()
    await caller.renew()
    server.script(failure(400))
    response = await caller.open(server.url)
    assert error_of(response).request_id == "req_1"
    assert b"some_code" in await caller.read(response)
    assert codes(telemetry) == ["some_code"] * is_on
