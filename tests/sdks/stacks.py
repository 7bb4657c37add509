"""Clients with other people's transports, adapters, middlewares, caches and signers.

curl_cffi and pyqwest open their sockets in native code, which the guard in `isolation` cannot see.
They are only ever given a loopback address, and the environment has no proxy.
"""

import ssl
from functools import partial

import aiohttp
import anthropic
import httpx
import httpx2
import httpx_aiohttp
import httpx_auth
import httpx_curl_cffi
import openai
import pyqwest.httpx
import requests
import requests_cache
from cachecontrol import CacheControlAdapter
from hishel.httpx import AsyncCacheTransport, CacheTransport
from litellm.llms.custom_httpx.aiohttp_transport import LiteLLMAiohttpTransport
from requests.adapters import HTTPAdapter
from requests_aws4auth import AWS4Auth
from requests_oauthlib import OAuth1
from requests_toolbelt.adapters.source import SourceAddressAdapter

from ..support.clients import resolved

_NO_ROOTS = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
# Nothing shows that pyqwest has followed a redirect. The manual says to leave that to httpx.
_NO_REDIRECTS = {"follow_redirects": False}

#: Each makes a transport of httpx.
TRANSPORTS = {
    "httpx": lambda: httpx.HTTPTransport(_NO_ROOTS),
    "httpx async": lambda: httpx.AsyncHTTPTransport(_NO_ROOTS),
    "httpx-aiohttp": lambda: httpx_aiohttp.AiohttpTransport(_NO_ROOTS),
    "litellm": lambda: LiteLLMAiohttpTransport(aiohttp.ClientSession()),
    "curl": httpx_curl_cffi.CurlTransport,
    "curl async": httpx_curl_cffi.AsyncCurlTransport,
    "pyqwest": lambda: pyqwest.httpx.PyqwestTransport(pyqwest.SyncHTTPTransport(**_NO_REDIRECTS)),
    "pyqwest async": lambda: pyqwest.httpx.AsyncPyqwestTransport(
        pyqwest.HTTPTransport(**_NO_REDIRECTS)
    ),
    "hishel": lambda: CacheTransport(httpx.HTTPTransport(_NO_ROOTS)),
    "hishel async": lambda: AsyncCacheTransport(httpx.AsyncHTTPTransport(_NO_ROOTS)),
}
#: Each makes an adapter of requests.
ADAPTERS = {
    "requests": HTTPAdapter,
    "CacheControl": CacheControlAdapter,
    "toolbelt": lambda: SourceAddressAdapter("127.0.0.1"),
}


def is_async(transport):
    return hasattr(transport, "handle_async_request")


def httpx_client(transport, **options):
    return (httpx.AsyncClient if is_async(transport) else httpx.Client)(
        transport=transport, **options
    )


def session(adapter=None, auth=None):
    made = requests.Session()
    made.auth = auth
    if adapter is not None:
        made.mount("http://", adapter)
    return made


def _around(make_client, make_layer):
    return make_client(make_layer())


CLIENTS = {
    **{name: partial(_around, httpx_client, make) for name, make in TRANSPORTS.items()},
    **{name: partial(_around, session, make) for name, make in ADAPTERS.items()},
    "openai on aiohttp": lambda: openai.DefaultAioHttpClient(verify=_NO_ROOTS),
    "anthropic on aiohttp": lambda: anthropic.DefaultAioHttpClient(verify=_NO_ROOTS),
    "httpx-auth": lambda: httpx_client(
        httpx_aiohttp.AiohttpTransport(_NO_ROOTS), auth=httpx_auth.AWS4Auth("id", "key", "r", "s")
    ),
    "requests-cache": lambda: requests_cache.CachedSession(backend="memory"),
    "requests-aws4auth": lambda: session(auth=AWS4Auth("id", "key", "region", "service")),
    "requests-oauthlib": lambda: session(auth=OAuth1("id", "key")),
    "aiohttp": aiohttp.ClientSession,
    "aiohttp digest": lambda: aiohttp.ClientSession(
        middlewares=[aiohttp.DigestAuthMiddleware("user", "password")]
    ),
}


async def send(client, method, url, timeout=10):
    """Make one call, and return its status or else its exception."""
    body = b"payload" if method == "POST" else None
    try:
        if isinstance(client, aiohttp.ClientSession):
            limits = aiohttp.ClientTimeout(sock_read=timeout)
            async with client.request(method, url, data=body, timeout=limits) as response:
                await response.read()
                return response.status
        is_httpx = isinstance(client, httpx.Client | httpx.AsyncClient | httpx2.AsyncClient)
        options = {"content" if is_httpx else "data": body, "timeout": timeout}
        return (await resolved(client.request(method, url, **options))).status_code
    except Exception as exception:
        return exception


async def close(client):
    await resolved(
        getattr(client, "aclose", None)() if hasattr(client, "aclose") else client.close()
    )
