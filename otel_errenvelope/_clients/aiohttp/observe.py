"""Observes aiohttp. `ClientResponse.start` gets each response, inside the stock span.

The public `read()` is a coroutine, and only the private `_body` shows if a body has been read:
https://github.com/aio-libs/aiohttp/blob/master/aiohttp/client_reqrep.py

An attempt that gets no connection ends earlier, in the connector's `connect`. Only a call of
`_create_connection` shows that it did not spend its time waiting for the pool:
https://github.com/aio-libs/aiohttp/blob/master/aiohttp/connector.py
"""

from __future__ import annotations

import asyncio
import time
from contextvars import ContextVar
from functools import cached_property, partial
from typing import cast

import aiohttp
from aiohttp import ClientRequest, ClientResponse, StreamReader, client_proto
from aiohttp.connector import Connection
from aiohttp.http import HttpProcessingError

from ..._client_interface import Client, Listener, RetrySupport
from ..._guard import causes, time_limit_in
from ..._model import Body, Request, ResponseView, TransportFailure
from ..._observing import resends
from ..._observing.call import observe
from ..._observing.late_reads import reading_whole_async
from ..._observing.tracking import pass_on
from ..._patching import Function, Patch
from .. import socket_errors
from . import body

_HAS_LEFT_POOL = "_errenvelope_has_left_pool"
# These came with 3.10 and 3.11. Nothing is an instance of an empty tuple.
_DNS_ERROR = getattr(aiohttp, "ClientConnectorDNSError", ())
_CONNECT_TIMEOUT = getattr(aiohttp, "ConnectionTimeoutError", ())
_READ_TIMEOUT = getattr(aiohttp, "SocketTimeoutError", ())
_RESET = getattr(aiohttp, "ClientConnectionResetError", ())

# The timer of the last failed attempt. All attempts of a call share one, so the same timer shows
# a resend: by a middleware, or by aiohttp after an idempotent request's connection is dropped.
_timer_of_failure: ContextVar[object] = ContextVar("otel_errenvelope_timer", default=None)


class AiohttpClient(Client[ClientResponse]):
    def hooks(self) -> list[Patch]:
        return [
            Patch(client_proto, "ResponseHandler.set_response_params", _wrap_response_params),
            Patch(aiohttp, "BaseConnector.connect", self._wrap_connect),
            Patch(aiohttp, "TCPConnector._create_connection", _wrap_create_connection),
            Patch(aiohttp, "ClientResponse.start", self._wrap_start),
            Patch(aiohttp, "ClientResponse.read", reading_whole_async),
            Patch(aiohttp, "ClientResponse.release", _wrap_close),
            Patch(aiohttp, "ClientResponse.close", _wrap_close),
            Patch(aiohttp, "ClientResponse.raise_for_status", _wrap_raise_for_status),
        ]

    @cached_property
    def retry(self) -> RetrySupport:
        from .retry import SessionRetries  # Most applications never ask for them.

        return SessionRetries(self)

    def view(self, response: ClientResponse) -> ResponseView:
        data, found = response._body, None
        if isinstance(data, bytes):
            is_decompressed = body.is_decompressed(data, hasattr(response, body.LEFT_COMPRESSED))
            found = Body(data, is_decompressed=is_decompressed)
        return ResponseView(response.status, response.raw_headers or (), found)

    def request_of(self, response: ClientResponse) -> Request:
        return response.request_info

    def peek(self, response: ClientResponse, limit: int, seconds: float) -> Body:
        return body.peek(response, limit)

    async def wait_for_body(self, response: ClientResponse, limit: int, seconds: float) -> None:
        await body.wait_for_body(response.content, limit, seconds)

    def listen(self, response: ClientResponse, listener: Listener) -> object:
        content = body.ListeningContent(response, listener)
        response.content = cast("StreamReader", content)
        setattr(response, body.LISTENING, content)
        return response

    def failure(self, exception: BaseException) -> TransportFailure | None:
        if isinstance(exception, asyncio.TimeoutError):
            return _timeout_of(exception)
        if isinstance(exception, aiohttp.ClientHttpProxyError):
            return socket_errors.tunnel_failure(str(exception.status))
        untrusted = (aiohttp.ClientConnectorCertificateError, aiohttp.ServerFingerprintMismatch)
        if isinstance(exception, untrusted):
            return socket_errors.CERTIFICATE
        if isinstance(exception, aiohttp.ClientConnectorError):
            is_dns = isinstance(exception, _DNS_ERROR)
            found = socket_errors.failed_connect(exception, "dns" if is_dns else "refused")
            is_proxy = isinstance(exception, aiohttp.ClientProxyConnectionError)
            return socket_errors.through_proxy(found) if is_proxy else found
        if isinstance(exception, (aiohttp.ClientOSError, aiohttp.ServerDisconnectedError, _RESET)):
            return socket_errors.lost_connection(exception, TransportFailure("disconnected"))
        if isinstance(exception, aiohttp.ClientPayloadError) and "not completed" in str(exception):
            return TransportFailure("disconnected", may_be_resent=False)
        is_garbled = any(isinstance(each, HttpProcessingError) for each in causes(exception))
        return socket_errors.GARBLED if is_garbled else None

    def url_in(self, exception: BaseException) -> str:
        if isinstance(exception, aiohttp.ClientConnectorError):
            is_proxy = isinstance(exception, aiohttp.ClientProxyConnectionError)
            return "" if is_proxy else f"https://{exception.host}:{exception.port}/"
        return str(getattr(vars(exception).get("request_info"), "url", ""))

    def probe(self, url: str) -> None:
        async def call() -> None:
            async with aiohttp.ClientSession() as session, session.get(url) as response:
                await response.read()

        asyncio.run(call())

    def _wrap_connect(self, connect: Function) -> Function:
        """Wrap the connector's `connect` to note a resend, and to record a failed connect."""

        async def hook(
            connector: object, req: ClientRequest, *args: object, **kwargs: object
        ) -> object:
            if (timer := _timer_of_failure.get()) and timer is getattr(req, "_timer", None):
                resends.note_loop()
            began = time.monotonic()
            try:
                return await connect(connector, req, *args, **kwargs)
            except (Exception, asyncio.CancelledError) as exception:
                is_late = _is_out_of_time(req, kwargs.get("timeout"), began)
                classify = partial(self._failure_to_connect, connector, req, is_late)
                with observe(self, req) as call:
                    call.failed(exception, classify)
                raise

        return hook

    def _failure_to_connect(
        self, connector: object, request: ClientRequest, is_late: bool, exception: BaseException
    ) -> TransportFailure | None:
        """Classify an exception of `connect`. With `is_late`, a cancellation is a timeout."""
        is_timeout = is_late and isinstance(exception, asyncio.CancelledError)
        failure = TransportFailure("timeout") if is_timeout else self.failure(exception)
        if failure is not None and failure.cause == "timeout":
            if isinstance(connector, aiohttp.TCPConnector) and not hasattr(request, _HAS_LEFT_POOL):
                return socket_errors.POOL_TIMEOUT
            failure = socket_errors.CONNECT_TIMEOUT
        return socket_errors.through_proxy(failure) if request.proxy else failure

    def _wrap_start(self, start: Function) -> Function:
        """Wrap `ClientResponse.start` to record the response or the failure of each attempt."""

        async def hook(
            response: ClientResponse, connection: Connection, *args: object, **kwargs: object
        ) -> object:
            if response.method == "CONNECT":  # This is a proxy's answer, from within `connect`.
                return await start(response, connection, *args, **kwargs)
            if getattr(connection.protocol, body.LEFT_COMPRESSED, False):
                setattr(response, body.LEFT_COMPRESSED, True)
            with observe(self, response.request_info) as call:
                try:
                    result = await start(response, connection, *args, **kwargs)
                except Exception:
                    _timer_of_failure.set(getattr(response, "_timer", None))
                    raise
                is_plain = call.count_if_plain(
                    response.status, response.headers, response.raw_headers
                )
                if not is_plain and (recorder := call.responded(response)):
                    _timer_of_failure.set(getattr(response, "_timer", None))
                    await recorder.record_async(response)
                call.stay_with(response)
            return result

        return hook


def _timeout_of(exception: asyncio.TimeoutError) -> TransportFailure | None:
    """Classify a timeout of connecting, reading or the whole call. A job's own limit gives None."""
    if isinstance(exception, _READ_TIMEOUT):
        return TransportFailure("timeout")
    # Before 3.10, only the text distinguishes a connect timeout from a read timeout.
    is_old = isinstance(exception, aiohttp.ServerTimeoutError) and not _CONNECT_TIMEOUT
    if isinstance(exception, _CONNECT_TIMEOUT) or (is_old and str(exception).startswith("Connect")):
        return socket_errors.CONNECT_TIMEOUT
    if exception.args and time_limit_in(exception):
        return None  # The total timeout has no text.
    return TransportFailure("timeout", may_be_resent=False)


def _is_out_of_time(request: ClientRequest, limits: object, began: float) -> bool:
    """Return True if aiohttp's total or `connect` timeout has expired for the request.

    aiohttp implements its total timeout by cancelling, and only `request._timer` shows that. In 3.9
    the `connect` timeout cancels too.
    https://github.com/aio-libs/aiohttp/blob/master/aiohttp/helpers.py
    """
    if getattr(getattr(request, "_timer", None), "_cancelled", False):
        return True
    limit = getattr(limits, "connect", None)
    # aiohttp started its clock a moment before `began`.
    return bool(limit and time.monotonic() - began > limit - 0.001)


def _wrap_create_connection(create_connection: Function) -> Function:
    """Wrap `_create_connection` to mark the request as no longer waiting for the pool."""

    async def hook(connector: object, req: object, *args: object, **kwargs: object) -> object:
        setattr(req, _HAS_LEFT_POOL, True)
        return await create_connection(connector, req, *args, **kwargs)

    return hook


def _wrap_response_params(set_response_params: Function) -> Function:
    """Wrap `set_response_params` to note on the connection whether `auto_decompress` is off.

    The session passes that option to the connection before each request, and never to the response.
    """

    def hook(protocol: object, *args: object, **options: object) -> object:
        setattr(protocol, body.LEFT_COMPRESSED, not options.get("auto_decompress", True))
        return set_response_params(protocol, *args, **options)

    return hook


def _wrap_close(close: Function) -> Function:
    """Wrap a response's `close` or `release` to close its listener first."""

    def hook(response: ClientResponse, *args: object, **kwargs: object) -> object:
        try:
            if (content := getattr(response, body.LISTENING, None)) is not None:
                content.stop_listening()
        finally:
            result = close(response, *args, **kwargs)
        return result

    return hook


def _wrap_raise_for_status(raise_for_status: Function) -> Function:
    """Wrap `raise_for_status` to pass the verdict to its exception, which lacks the response."""

    def hook(response: ClientResponse, *args: object, **kwargs: object) -> object:
        try:
            return raise_for_status(response, *args, **kwargs)
        except aiohttp.ClientResponseError as error:
            pass_on(response, error)
            raise

    return hook
