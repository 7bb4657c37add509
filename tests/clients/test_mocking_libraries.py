"""Applications that are tested with mocks or recordings keep passing."""

import pytest

from otel_errenvelope import error_of
from tests.support.clients import KINDS
from tests.support.server import Reply
from tests.support.telemetry import codes

responses = pytest.importorskip("responses")
respx = pytest.importorskip("respx")
vcr = pytest.importorskip("vcr")

BODY = b'{"error": {"code": "some_code"}}'
each_way = pytest.mark.parametrize("stream", [False, True])


@each_way
@pytest.mark.parametrize("http", ["requests"], indirect=True)
async def test_responses(http, closed_port, telemetry, waits, stream):
    telemetry.instrument(retry="*")
    with responses.RequestsMock() as mock:
        mock.get(closed_port, status=503, body=BODY)
        mock.get(closed_port, status=400, body=BODY)
        assert (await http.get(closed_port, stream=stream)).content == BODY
        assert len(mock.calls) == 2
    assert codes(telemetry) == ["some_code"] * 2


@each_way
@pytest.mark.parametrize("http", [k for k in KINDS if k.split("-")[0] == "httpx"], indirect=True)
async def test_respx(http, closed_port, telemetry, waits, stream):
    telemetry.instrument(retry="*")
    with respx.mock() as mock:
        answers = [http.module.Response(status, content=BODY) for status in (429, 400)]
        route = mock.post(closed_port, content=b"sent").mock(side_effect=answers)
        response = await http.post(closed_port, content=b"sent", stream=stream)
        assert (await http.read(response), route.call_count) == (BODY, 2)
    assert codes(telemetry) == ["some_code"] * 2


@pytest.mark.parametrize("name", ["ConnectError", "ConnectTimeout"])
@pytest.mark.parametrize("http", ["httpx", "httpx-asyncio"], indirect=True)
async def test_a_failed_connect_in_respx_is_resent(http, closed_port, telemetry, waits, name):
    telemetry.instrument(retry="*")
    with respx.mock() as mock:
        answers = [getattr(http.module, name), http.module.Response(201)]
        mock.post(closed_port).mock(side_effect=answers)
        assert (await http.post(closed_port)).status_code == 201


@each_way
@pytest.mark.parametrize("http", ["requests", "httpx", "httpx-asyncio"], indirect=True)
async def test_vcrpy(http, server, telemetry, tmp_path, stream):
    telemetry.instrument()
    server.script(Reply(400, BODY))
    for _ in ("record", "replay"):
        with vcr.use_cassette(str(tmp_path / "cassette.yaml")):
            http.new()
            response = await http.get(server.url, stream=stream)
            assert await http.read(response) == BODY
            assert error_of(response).code == "some_code"
            await http.close(http.client)
    assert len(server.received) == 1
    # For httpx, vcrpy takes the place of the stock wrapper, so there is no span at all.
    assert codes(telemetry) == ["some_code"] * 2 * http.is_requests
