"""All that a call needs is loaded before it is made, so that none waits for a disk."""

import pytest

from tests.support.clients import LIBRARIES
from tests.support.processes import python
from tests.support.server import Reply, failure
from tests.support.streams import SSE

# Each path is answered in another format. The first round has the client load what it needs.
PROGRAM = """
import asyncio, sys
import {library} as library
from opentelemetry.sdk.trace import TracerProvider
import otel_errenvelope
from otel_errenvelope import RetryPolicy, error_of, with_retries

async def call_all(client):
    for path in sys.argv[2:]:
        response = await client.get(sys.argv[1] + path)
        await (response.read() if "{library}" == "aiohttp" else response.aread())
        print(path, getattr(error_of(response), "code", None)) if is_watching else None

def new_client():
    if "{library}" == "aiohttp":
        return library.ClientSession()
    return library.AsyncClient(verify=False)

async def main(client):
    async with {wrap} as client:
        global is_watching
        is_watching = is_measured
        await call_all(client)
        is_watching = False

def note(event, arguments):
    if is_watching and event in ("import", "open", "os.listdir", "os.scandir"):
        loaded.append(arguments[0])

async def warm_up():
    async with new_client() as client:
        await call_all(client)

loaded, is_watching, is_measured = [], False, True
asyncio.run(warm_up())
sys.addaudithook(note)
{switch_on}
early = None if "{library}" == "aiohttp" else new_client()
{around}
    asyncio.run(main(early))
# httpcore tries to import sniffio on each call.
print(*(name for name in loaded if name != "sniffio"), file=sys.stderr, end="")
"""
REPLIES = {
    "/ok": Reply(200, {}),
    "/json": failure(400),
    "/busy": failure(503, Retry_After="Wed, 21 Oct 2015 07:28:00 GMT"),
    "/xml": Reply(400, b"\xef\xbb\xbf<Error><Code>some_code</Code></Error>"),
    "/stream": Reply(200, b'data: {"error": {"code": "some_code"}}\n\n', {"Content-Type": SSE}),
}


@pytest.mark.parametrize("library", ["httpx", "aiohttp"])
@pytest.mark.parametrize("way", ["instrument", "setting", "with_retries"])
def test_no_call_reads_a_file_or_imports_a_module(server, library, way):
    pytest.importorskip(library if library in ("aiohttp", *LIBRARIES) else "a_traced_httpx")
    pytest.importorskip("blockbuster")
    server.respond = lambda request: REPLIES[request.target]
    client = "(client or new_client())"
    settings = "retry='*', retry_max_attempts=1" if way == "setting" else ""
    switch_on = f"otel_errenvelope.instrument(tracer_provider=TracerProvider(), {settings})"
    code = PROGRAM.format(
        library=library,
        wrap=f"with_retries({client}, RetryPolicy(2, 0))" if way == "with_retries" else client,
        switch_on="" if way == "with_retries" else switch_on,
        around="from blockbuster import blockbuster_ctx\nwith blockbuster_ctx():",
    )
    done = python(code, server.url, *REPLIES)
    assert done.stdout.split()[1::2] == ["None", *["some_code"] * 4]
    assert [line for line in done.stderr.splitlines() if "gave up on" not in line] == []
