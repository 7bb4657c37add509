import dataclasses
import gzip
import pickle

import pytest

from otel_errenvelope import Category, VendorError, decode, error_of
from tests.support.clients import only_httpx
from tests.support.server import Reply, failure

BODY = b'{"code": "some_code", "message": "Words."}'


async def test_a_response_and_its_exception_without_instrumentation(http, server):
    headers = {"Content-Encoding": "gzip", "Retry-After": "2", "X-Request-Id": "req_1"}
    server.script(Reply(429, gzip.compress(BODY), headers))
    response = await http.get(server.url)
    expected = VendorError(
        status=429,
        code="some_code",
        request_id="req_1",
        retryable=True,
        retry_after=2,
        category=Category.RATE_LIMIT,
        message="Words.",
    )
    with pytest.raises(Exception, match="429") as raised:
        response.raise_for_status()
    wrapped = RuntimeError()
    wrapped.__cause__ = raised.value
    assert [error_of(each) for each in (response, raised.value, wrapped)] == [expected] * 3


async def test_an_unread_stream_stays_readable(http, server):
    server.script(Reply(400, BODY))
    response = await http.get(server.url, stream=True)
    assert error_of(response).code == (None if http.loop else "some_code")
    assert await http.read(response) == BODY
    assert error_of(response).code == "some_code"


@pytest.mark.usefixtures("patience")
async def test_a_stream_closed_unread_keeps_what_the_hook_saw(http, server, telemetry):
    telemetry.instrument()
    server.script(failure(400))
    response = await http.get(server.url, stream=True)
    await http.close(response)
    assert error_of(response).code == "some_code"


async def test_a_decoded_response_can_still_be_pickled(http, server, telemetry):
    telemetry.instrument()
    server.script(Reply(400, BODY))
    assert error_of(pickle.loads(pickle.dumps(await http.get(server.url)))).code == "some_code"


async def test_no_error(http, server, closed_port):
    assert error_of(await http.get(server.url)) is None
    with pytest.raises(http.connect_error) as raised:
        await http.get(closed_port)
    assert error_of(raised.value) is None


@only_httpx
def test_a_response_built_by_hand(http):
    assert error_of(http.module.Response(400, content=BODY)).code == "some_code"


def test_mistakes_are_named():
    with pytest.raises(TypeError, match="expected a requests or httpx response"):
        error_of({"status": 400})
    with pytest.raises(TypeError, match="status must be an int"):
        decode("400", {}, b"")
    with pytest.raises(TypeError, match="body must be bytes or str"):
        decode(400, {}, {"code": "x"})


def test_a_vendor_error_is_a_frozen_value():
    error = decode(400, {}, BODY)
    with pytest.raises(dataclasses.FrozenInstanceError):
        error.code = "other"
    assert {error} == {pickle.loads(pickle.dumps(error))}
    assert "Words" not in repr(error)


async def test_a_response_that_cannot_be_hashed(http, server):
    server.script(Reply(400, BODY))
    response = await http.get(server.url)
    response.__class__ = type("Cached", (type(response),), {"__hash__": None})
    assert error_of(response).code == "some_code"


@pytest.mark.parametrize("read_first", [False, True])
async def test_the_response_of_every_client(caller, server, read_first):
    server.script(Reply(400, BODY, {"X-Request-Id": "req_1"}))
    response = await caller.open(server.url)
    if read_first:
        assert await caller.read(response) == BODY
    error = error_of(response)
    assert (error.status, error.request_id) == (400, "req_1")
    # urllib keeps no body that it has handed over, and an async one cannot be awaited here.
    has_body = caller.name != "urllib" if read_first else not caller.loop
    assert error.code == "some_code" or not has_body
    assert read_first or await caller.read(response) == BODY
    await caller.close(response)
