"""Every client library that we observe behind one face, with each way that it can read a body.

A reader is an async generator of the bytes that it gets, so that a failure keeps what came before.
"""

import asyncio
import ssl
import urllib.error
import urllib.request
from contextlib import AsyncExitStack
from functools import cache
from importlib import import_module

import pytest

from .clients import KINDS, Http, resolved, stock_of

_OTHERS = [name for name in ("aiohttp", "urllib3", "urllib") if stock_of(name)]
#: These hand the application a response whose body it has yet to read.
CALLERS = [*KINDS, *_OTHERS]
#: These read and parse a failed response themselves.
AWS_CALLERS = [name for name in ("botocore", "aiobotocore") if stock_of(name)]


def only(*names):
    """Run a test with the callers of these libraries, as far as they are installed."""
    kinds = [kind for kind in CALLERS + AWS_CALLERS if kind.partition("-")[0] in names]
    return pytest.mark.parametrize("caller", kinds, indirect=True)


every_caller = pytest.mark.parametrize("caller", CALLERS + AWS_CALLERS, indirect=True)

# httpx and httpx2 share our code, so for the largest matrices it is enough to have each of the two,
# and each way of waiting, once.
_REPEATS = {"httpx-trio", "httpx2", "httpx2-asyncio"} if {"httpx", "httpx2"} <= {*KINDS} else ()
each_library_and_loop = pytest.mark.parametrize(
    "caller", [kind for kind in CALLERS if kind not in _REPEATS], indirect=True
)


async def each(chunks):
    if hasattr(chunks, "__aiter__"):
        async for chunk in chunks:
            yield chunk
    else:
        for chunk in chunks:
            yield chunk


async def until_empty(read):
    while data := await resolved(read()):
        yield data


async def once(read):
    yield await resolved(read()) or b""


def read_into(response):
    buffer = bytearray(4096)
    return bytes(buffer[: response.readinto(buffer)])


class Caller:
    #: The first reader takes the whole body, and the second takes it piece by piece.
    readers: dict
    loop = ""
    ca_file = None

    def __init__(self, kind):
        self.name = kind.partition("-")[0]
        self._closing = AsyncExitStack()

    def stock(self):
        return stock_of(self.name)

    def context(self):
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        if self.ca_file:
            context.load_verify_locations(self.ca_file)
        return context

    async def fetch(self, url, method="GET", **options):
        """Make a call the plainest way, and return its body."""
        response = await self.open(url, method, **options)
        try:
            return await self.read(response)
        finally:
            await self.close(response)

    async def read(self, response):
        return b"".join([data async for data in next(iter(self.readers.values()))(response)])

    def pieces(self, response):
        return list(self.readers.values())[1](response)

    async def close(self, response):
        response.close()

    def run(self, test):
        async def with_cleanup():
            async with self._closing:
                await self.renew()
                await test()

        if self.loop == "trio":
            import_module("trio").run(with_cleanup)
        else:
            asyncio.run(with_cleanup())


class RequestsOrHttpx(Caller):
    def __init__(self, kind):
        super().__init__(kind)
        self.http = Http(kind)
        self.loop = self.http.loop
        a = "a" * bool(self.loop)
        self.readers = {"whole": lambda response: once(lambda: self.http.read(response))}
        if self.http.is_requests:
            self.readers |= {
                "iter_content": lambda response: each(response.iter_content(4096)),
                "iter_lines": lambda response: each(response.iter_lines()),
                "raw.read": lambda response: until_empty(lambda: response.raw.read(4096)),
                "raw.stream": lambda response: each(response.raw.stream(4096)),
            }
        else:
            self.readers |= {
                "iter_bytes": lambda response: each(getattr(response, f"{a}iter_bytes")()),
                "iter_raw": lambda response: each(getattr(response, f"{a}iter_raw")()),
            }

    async def renew(self):
        client = self.http.new(**{} if self.http.is_requests else {"verify": self.context()})
        self._closing.push_async_callback(self.http.close, client)

    async def open(self, url, method="GET", timeout=10, stream=True):
        options = {"verify": self.ca_file} if self.http.is_requests and self.ca_file else {}
        return await self.http.request(method, url, stream=stream, timeout=timeout, **options)

    async def fetch(self, url, method="GET", **options):
        return (await self.open(url, method, stream=False, **options)).content

    async def close(self, response):
        await self.http.close(response)


class Aiohttp(Caller):
    loop = "asyncio"

    def __init__(self, kind):
        super().__init__(kind)
        self.module = import_module("aiohttp")
        self.readers = {
            "whole": lambda response: once(response.read),
            "iter_any": lambda response: each(response.content.iter_any()),
            "iter_chunked": lambda response: each(response.content.iter_chunked(4096)),
            "iter_chunks": self._http_chunks,
            "read": lambda response: until_empty(lambda: response.content.read(4096)),
            "lines": lambda response: each(response.content),
        }

    async def _http_chunks(self, response):
        if not response.content.at_eof():  # aiohttp's shared empty reader would go on for ever.
            async for data, _ in response.content.iter_chunks():
                yield data

    async def renew(self, **options):
        """The stock instrumentor traces only the sessions that are made after it."""
        connector = self.module.TCPConnector(ssl=self.context())
        self.client = self.module.ClientSession(connector=connector, **options)
        self._closing.push_async_callback(self.client.close)

    async def open(self, url, method="GET", timeout=10):
        limits = self.module.ClientTimeout(sock_read=timeout)
        return await self.client.request(method, url, timeout=limits)

    async def close(self, response):
        await response.__aexit__(None, None, None)


class Urllib3(Caller):
    def __init__(self, kind):
        super().__init__(kind)
        self.module = import_module("urllib3")
        self.readers = {
            "whole": lambda response: once(lambda: response.data),
            "stream": lambda response: each(response.stream(4096, decode_content=True)),
            "read": lambda response: until_empty(lambda: response.read(4096)),
            "undecoded": lambda response: once(lambda: response.read(decode_content=False)),
            "lines": each,
        }
        if "read1" in vars(self.module.HTTPResponse):
            self.readers["read1"] = lambda response: until_empty(response.read1)

    async def renew(self):
        context = self.context()
        context.check_hostname = False  # urllib3 then checks it. 1.26 tells `ssl` of no IP address.
        self.client = self.module.PoolManager(ssl_context=context, retries=False)
        self._closing.callback(self.client.clear)

    async def open(self, url, method="GET", timeout=10, stream=True):
        return self.client.urlopen(method, url, timeout=timeout, preload_content=not stream)

    async def fetch(self, url, method="GET", **options):
        return (await self.open(url, method, stream=False, **options)).data


class Urllib(Caller):
    def __init__(self, kind):
        super().__init__(kind)
        self.readers = {
            "whole": lambda response: once(response.read),
            "read1": lambda response: until_empty(lambda: response.read1(4096)),
            "read": lambda response: until_empty(lambda: response.read(4096)),
            "readinto": lambda response: until_empty(lambda: read_into(response)),
            "lines": each,
        }

    async def renew(self):
        secure = urllib.request.HTTPSHandler(context=self.context())
        self.client = urllib.request.build_opener(secure)

    async def open(self, url, method="GET", timeout=10):
        try:
            return self.client.open(urllib.request.Request(url, method=method), timeout=timeout)
        except urllib.error.HTTPError as error:
            return error


@cache
def _aws_session(name):
    """Loading a service's model takes a tenth of a second, and a session keeps it."""
    return import_module(f"{name}.session").get_session()


class Botocore(Caller):
    """Its calls are S3's, to the server of the URL."""

    def __init__(self, kind):
        super().__init__(kind)
        self.error = import_module("botocore.exceptions").ClientError
        self.readers = {
            "whole": lambda body: once(body.read),
            "iter_chunks": lambda body: each(body.iter_chunks(4096)),
        }

    async def renew(self):
        self._clients = {}

    async def client_for(self, service, url, attempts=1, timeout=10):
        config = import_module("botocore.config").Config(
            retries={"total_max_attempts": attempts, "mode": "standard"}, read_timeout=timeout
        )
        client = _aws_session(self.name).create_client(
            service,
            "us-east-1",
            endpoint_url=url,
            verify=self.ca_file or False,
            aws_access_key_id="dummy",
            aws_secret_access_key="dummy",
            config=config,
        )
        if self.name == "aiobotocore":
            return await self._closing.enter_async_context(client)
        self._closing.callback(client.close)
        return client

    async def open(self, url, method="GET", timeout=10):
        if url not in self._clients:
            self._clients[url] = await self.client_for("s3", url, timeout=timeout)
        return (await resolved(self._clients[url].get_object(Bucket="b", Key="k")))["Body"]

    async def close(self, body):
        await resolved(body.close())


def new_caller(kind):
    others = {"aiohttp": Aiohttp, "urllib3": Urllib3, "urllib": Urllib}
    return (Botocore if "botocore" in kind else others.get(kind, RequestsOrHttpx))(kind)


async def call_with_own_retries(caller, url, retry):
    """Make one call that the library retries: by urllib3's `retry`, or in botocore's 3 attempts."""
    if caller.name == "requests":
        adapter = caller.http.module.adapters.HTTPAdapter(max_retries=retry)
        caller.http.client.mount("http://", adapter)
        await caller.fetch(url)
    elif caller.name == "urllib3":
        caller.client.request("GET", url, retries=retry)
    else:
        await resolved((await caller.client_for("dynamodb", url, 3)).list_tables())
