"""Gives every function that we patch one more keyword, and uses every client library.

Run as a program, since the hooks of retries stay for the life of a process. It prints, as JSON, the
number of patched functions that were called, those that were not, and those that lost the keyword.
"""

import json
import os
from contextlib import suppress
from importlib import import_module

import otel_errenvelope
from otel_errenvelope import _patching

from . import outages
from .callers import AWS_CALLERS, CALLERS, new_caller
from .clients import resolved
from .retrying import RETRY_KINDS, client_for
from .server import Raw, Reply, Server, chunk, failure, head
from .telemetry import Telemetry

patched, called, without_keyword = set(), set(), set()


def add_keyword_around_each_hook():
    """Put a caller that passes the keyword above each hook, and a callee that takes it beneath."""
    initialise = _patching.Patch.__init__

    def initialise_with_keyword(patch, root, path, make_hook):
        name = f"{getattr(root, '__name__', 'instance')}.{path}"
        name = "adapter.send" if path == "send" else name  # One hook serves every subclass.
        patched.add(name)
        initialise(patch, root, path, WithKeyword(name, make_hook))

    _patching.Patch.__init__ = initialise_with_keyword


class WithKeyword:
    def __init__(self, name, make_hook):
        self.name, self.make_hook = name, make_hook
        self.keyword = "new_in_" + name.replace(".", "_")

    def __eq__(self, other):
        return isinstance(other, WithKeyword) and other.make_hook == self.make_hook

    def __call__(self, original):
        def callee(*args, **kwargs):
            if not kwargs.pop(self.keyword, False):
                without_keyword.add(self.name)
            return original(*args, **kwargs)

        def caller(*args, **kwargs):
            called.add(self.name)
            return hook(*args, **kwargs, **{self.keyword: True})

        hook = self.make_hook(callee)
        return caller


async def observe(caller, server):
    chunked = Raw(head(400, {"Transfer-Encoding": "chunked"}), chunk(b"{}"), chunk(b""))
    for reply in (Reply(200, b"ok"), failure(400), chunked):
        for read in caller.readers.values():
            server.script(reply)
            with suppress(getattr(caller, "error", ())):
                response = await caller.open(server.url)
                [data async for data in read(response)]
                await caller.close(response)
    if caller.name in ("urllib3", "aiohttp"):
        server.script(Reply(503))
        if caller.name == "urllib3":
            retry = caller.module.Retry(1, status_forcelist=[503], raise_on_status=False)
            caller.client.request("GET", server.url, retries=retry)
        else:
            with suppress(caller.module.ClientResponseError):
                (await caller.open(server.url)).raise_for_status()
            (await caller.open(server.url)).close()
        server.script(Reply(407))
        refusals = (OSError, getattr(caller.module, "ClientError", OSError))
        with suppress(*refusals, import_module("urllib3").exceptions.ProxyError):
            await outages.call(caller, f"https://{server.host}", proxy=server.url)


async def retry(http, server):
    def sign(request):
        request.headers["Authorization"] = "signed"
        return request

    otel_errenvelope.with_retries(http.new(**{} if http.name == "aiohttp" else {"auth": sign}))
    server.script(Reply(429), Reply())
    assert (await http.post(server.url)).status_code == 200
    if http.name.startswith("httpx"):
        await through_other_transports(http, server)


async def through_other_transports(http, server):
    def wsgi(environ, start_response):
        start_response("200 OK", [])
        return []

    async def asgi(scope, receive, send):
        await send({"type": "http.response.start", "status": 200})
        await send({"type": "http.response.body"})

    module = http.module
    mock = module.MockTransport(lambda request: module.Response(200))
    application = module.ASGITransport(asgi) if http.loop else module.WSGITransport(wsgi)
    for transport in (mock, application):
        assert (await resolved(http.new(transport=transport).get(server.url))).status_code == 200
    http.stock().instrument_client(http.new(transport=module.MockTransport(mock.handler)))
    await http.get(server.url)


def use_the_rest(server, telemetry):
    with suppress(ImportError):
        from azure.core import PipelineClient
        from azure.core.pipeline.policies import DistributedTracingPolicy
        from azure.core.rest import HttpRequest

        with PipelineClient(server.url, policies=[DistributedTracingPolicy()]) as client:
            client.send_request(HttpRequest("GET", server.url), tracing_options={"enabled": True})
    from opentelemetry.sdk.trace import ConcurrentMultiSpanProcessor
    from opentelemetry.sdk.trace.export import BatchSpanProcessor

    processors = ConcurrentMultiSpanProcessor(), BatchSpanProcessor(telemetry.exporter)
    for each in (*telemetry.providers.values(), *processors):
        each.force_flush()
        each.shutdown()


def main():
    os.environ["OTEL_PYTHON_EXCLUDED_URLS"] = "/never-called"  # This brings hooks of its own.
    add_keyword_around_each_hook()
    telemetry = Telemetry()
    telemetry.instrument()
    with Server() as server, otel_errenvelope.skip_waits():
        for caller in map(new_caller, CALLERS + AWS_CALLERS):
            caller.run(lambda caller=caller: observe(caller, server))
        for http in map(client_for, RETRY_KINDS):
            http.run(lambda http=http: retry(http, server))
        use_the_rest(server, telemetry)
    otel_errenvelope.uninstrument()
    telemetry.instrument()
    found = {"never called": patched - called, "lost the keyword": without_keyword}
    print(json.dumps({"called": len(called), **{key: sorted(each) for key, each in found.items()}}))


if __name__ == "__main__":
    main()
