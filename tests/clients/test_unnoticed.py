"""Our hooks and proxies pass on what they do not know, and keep no upload alive."""

import gc
import http.client
import urllib.error
import urllib.request
import weakref

import pytest

from otel_errenvelope import error_of
from tests.support.callers import only
from tests.support.clients import resolved
from tests.support.server import Raw, Reply, chunk, failure, head

pytestmark = pytest.mark.usefixtures("patience")

EVENTS = head(200, {"Content-Type": "text/event-stream", "Transfer-Encoding": "chunked"})
MARKERS = []


class Upload(bytearray):
    """Unlike `bytes`, this can be weakly referenced."""


async def post(caller, url, upload):
    if caller.name == "aiohttp":
        return await caller.client.post(url, data=upload)
    if caller.name == "urllib3":
        return caller.client.urlopen("POST", url, body=upload, preload_content=False)
    try:
        return caller.client.open(url, upload)
    except urllib.error.HTTPError as error:
        return error.with_traceback(None)  # urllib's own frames refer to the request.


# The responses of requests and httpx keep their requests themselves.
@only("urllib", "urllib3", "aiohttp")
@pytest.mark.parametrize("is_on", [False, True])
@pytest.mark.parametrize(
    ("path", "reply"),
    [
        ("/", Reply(200, b"fine")),
        ("/", failure(400)),
        ("/_bulk", Reply(200, {"errors": False})),
        ("/", Raw(EVENTS + chunk(b"data: 1\n\n") + chunk(b""))),
    ],
)
async def test_a_closed_response_keeps_no_upload(caller, server, telemetry, is_on, path, reply):
    if is_on:
        telemetry.instrument()
    await caller.renew()
    server.script(reply)
    upload = Upload(b"x" * 100)
    alive = weakref.ref(upload)
    response = await post(caller, server.url + path, upload)
    await caller.read(response)
    await caller.close(response)
    del upload
    gc.collect()
    assert alive() is None


def remember(error, headers, document):
    """A profile's hook, which puts an object that can be weakly referenced into the parsed body."""
    document["marker"] = marker = Upload()
    MARKERS.append(weakref.ref(marker))


async def test_a_response_keeps_no_parsed_body(http, server, telemetry, tmp_path):
    """A long list of validation errors takes several times the memory of its text."""
    hook = f"{__name__}:remember"
    (tmp_path / "acme.toml").write_text(f'format = 1\nhosts = "{server.host}"\nhook = "{hook}"')
    telemetry.instrument(profiles=tmp_path)
    server.script(failure(422))
    response = await http.request("GET", server.url)
    gc.collect()
    assert MARKERS.pop()() is None
    assert error_of(response).code == "some_code"


@only("urllib")
async def test_urllibs_hooks_pass_on_new_arguments(caller, server, telemetry, monkeypatch):
    seen = []

    def extend(owner, name, known):
        def newer(self, *args, new=None, **kwargs):
            seen.append((name, args[known:], new))
            return original(self, *args[:known], **kwargs)

        original = getattr(owner, name)
        monkeypatch.setattr(owner, name, newer)

    extend(urllib.request.AbstractHTTPHandler, "do_open", 2)
    extend(http.client.HTTPResponse, "readinto", 1)
    telemetry.instrument()
    server.script(Raw(EVENTS + chunk(b"data: 1\n\n") + chunk(b"")))

    class Handler(urllib.request.HTTPHandler):
        def http_open(self, request):
            return self.do_open(http.client.HTTPConnection, request, "more", new=1)

    with urllib.request.build_opener(Handler).open(server.url) as response:
        assert response.readinto(bytearray(4), "more", new=1) == 4
    assert seen == [("do_open", ("more",), 1), ("readinto", ("more",), 1)]


@only("aiohttp")
@pytest.mark.parametrize(
    "method",
    [
        *("read", "readany", "readexactly", "readline", "readuntil", "readchunk", "read_nowait"),
        *("iter_any", "iter_chunked", "iter_chunks"),
    ],
)
async def test_aiohttps_reader_gets_exactly_what_it_was_given(
    caller, server, telemetry, monkeypatch, method
):
    def newer(self, *args, **kwargs):
        seen.append((args, kwargs))
        result = (b"", False) if method == "readchunk" else b""
        return result if method.startswith(("iter", "read_")) else resolved(result)

    seen = []
    telemetry.instrument()
    await caller.renew()
    server.script(Raw(EVENTS + chunk(b"data: 1\n\n"), server.stall))
    async with await caller.open(server.url) as response:
        monkeypatch.setattr(caller.module.StreamReader, method, newer)
        await resolved(getattr(response.content, method)())
        await resolved(getattr(response.content, method)(1, 2, new=3))
    assert seen == [((), {}), ((1, 2), {"new": 3})]
