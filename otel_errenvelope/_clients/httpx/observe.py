"""Observes httpx. Beneath the stock wrapper of `handle_request`, the stock span is current.

Only the private `_transport_for_url` shows which transport a client sends a request through, and
only `_send_single_request` sees each hop above that transport:
https://github.com/encode/httpx/blob/master/httpx/_client.py
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial
from importlib import import_module
from typing import TYPE_CHECKING, TypeVar, cast

from ... import _state
from ..._client_interface import Client, Library, Listener, RetrySupport
from ..._guard import Guard, causes, time_limit_in
from ..._model import Body, HeaderPairs, PlainRequest, Request, ResponseView, TransportFailure
from ..._observing.call import Call, Relay, observe
from ..._observing.late_reads import reading_whole, reading_whole_async
from ..._observing.tracking import TrackedResponse, leave_on
from ..._patching import PROXY, Function, Patch
from ..._telemetry import stock
from .. import socket_errors
from . import body
from .send_options import current_send, noting_send, noting_send_async, reading_by

if TYPE_CHECKING:
    import httpx

T = TypeVar("T")

_MAX_TRANSPORTS = 8
# A plain transport has none of these as its own attribute.
_SIGNS_OF_WRAPPING = frozenset({"handle_request", "handle_async_request", "_transport"})
# What anyio and trio raise for a connection that is lost.
_DROPPED = ("BrokenResourceError", "EndOfStream")
# httpx has one exception for a server that hangs up and one that talks nonsense. These words are
# those of httpcore, h11 and h2 for the first.
_SIGNS_OF_HANGING_UP = ("disconnected", "closed connection", "ConnectionTerminated", "StreamReset")


class HttpxClient(Client["httpx.Response"]):
    def __init__(self, library: Library) -> None:
        super().__init__(library)
        self.module = module = import_module(library.name)
        # A client accepts only the streams of its own library.
        self._replay = _derived(body.ReplayStream, module.SyncByteStream)
        self._listening = _derived(body.ListeningStream, module.SyncByteStream)
        self._async_replay = _derived(body.AsyncReplayStream, module.AsyncByteStream)
        self._async_listening = _derived(body.AsyncListeningStream, module.AsyncByteStream)
        self._built_in_transports = (
            module.HTTPTransport | module.AsyncHTTPTransport | module.MockTransport
        )
        # Retries need these too: to know who streams, and what somebody's transport really sends.
        self._shared_hooks = [
            Patch(module, "Client.send", noting_send),
            Patch(module, "AsyncClient.send", noting_send_async),
            Patch(module, "HTTPTransport.handle_request", self._handling),
            Patch(module, "AsyncHTTPTransport.handle_async_request", self._handling_async),
        ]

    def hooks(self) -> list[Patch]:
        return [
            *self._shared_hooks,
            Patch(self.module, "Client._transport_for_url", self._choosing),
            Patch(self.module, "AsyncClient._transport_for_url", self._choosing),
            Patch(self.module, "Response.read", reading_whole),
            Patch(self.module, "Response.aread", reading_whole_async),
        ]

    def exclusion_hooks(self) -> list[Patch]:
        if not stock.has_exclusions(self.library):
            return []
        return [
            Patch(self.module, "Client._send_single_request", self._excluding),
            Patch(self.module, "AsyncClient._send_single_request", self._excluding_async),
        ]

    @cached_property
    def retry(self) -> RetrySupport:
        from .retry import ClientRetries  # Most applications never ask for them.

        return ClientRetries(self, self._shared_hooks)

    def view(self, response: httpx.Response) -> ResponseView:
        found = None
        if response.is_stream_consumed:
            with suppress(self.module.ResponseNotRead):
                found = Body(response.content, is_decompressed=True)
        return ResponseView(response.status_code, response.headers.raw, found)

    def request_header_pairs(self, request: Request) -> Callable[[], HeaderPairs]:
        return partial(getattr, request.headers, "raw", ())

    def request_of(self, response: httpx.Response) -> Request:
        try:
            return response.request
        except RuntimeError:  # The response was built by hand.
            return PlainRequest(None, "")

    def peek(self, response: httpx.Response, limit: int, seconds: float) -> Body:
        return body.peek(response.stream, limit, seconds if self._is_sync(response) else None)

    async def wait_for_body(self, response: httpx.Response, limit: int, seconds: float) -> None:
        await body.wait_for_body(response.stream, limit, seconds)

    def read_ahead(self, response: httpx.Response, limit: int) -> Body:
        if response.is_stream_consumed or response.is_closed:
            return Body(problem="unreadable")
        if not isinstance(response.stream, self.module.SyncByteStream):
            return Body(problem="too_slow")
        replay = self._replay(response.stream, self.module.TransportError)
        response.stream = cast("httpx.SyncByteStream", replay)
        return replay.read_ahead(limit, _length_of(response))

    async def read_ahead_async(self, response: httpx.Response, limit: int) -> Body:
        if response.is_stream_consumed or response.is_closed:
            return Body(problem="unreadable")
        replay = self._async_replay(response.stream, self.module.TransportError)
        response.stream = cast("httpx.AsyncByteStream", replay)
        version = response.extensions.get("http_version", b"")
        has_own_connection = "network_stream" in response.extensions and version[:6] == b"HTTP/1"
        return await replay.read_ahead(limit, _length_of(response), has_own_connection)

    async def close_async(self, response: httpx.Response) -> None:
        await response.aclose()

    def listen(self, response: httpx.Response, listener: Listener) -> object:
        kind = self._listening if self._is_sync(response) else self._async_listening
        response.stream = cast("httpx.SyncByteStream", kind(response.stream, listener))
        return response.stream

    def failure(self, exception: BaseException) -> TransportFailure | None:
        module = self.module
        if not isinstance(exception, module.RequestError) or time_limit_in(exception):
            return None
        if (claimed := self._failure_to_connect(exception)) is not None:
            is_own = type(exception.__cause__).__module__.startswith("httpcore")
            return claimed if is_own else socket_errors.relabelled(exception, claimed)
        if isinstance(exception, module.TimeoutException):
            return TransportFailure("timeout")
        if isinstance(exception, module.ReadError | module.WriteError):
            found = socket_errors.lost_connection(exception, TransportFailure("disconnected"))
            return found or TransportFailure("disconnected")  # httpx wraps nothing of the caller's.
        if isinstance(exception, module.RemoteProtocolError):
            has_hung_up = any(sign in str(exception) for sign in _SIGNS_OF_HANGING_UP)
            return TransportFailure("disconnected" if has_hung_up else "protocol")
        return socket_errors.GARBLED if isinstance(exception, module.DecodingError) else None

    def _failure_to_connect(self, exception: BaseException) -> TransportFailure | None:
        """Classify the exceptions whose class says that nothing was sent. Others give None."""
        module = self.module
        if isinstance(exception, module.PoolTimeout):
            return socket_errors.POOL_TIMEOUT
        if isinstance(exception, module.ConnectTimeout):
            return socket_errors.CONNECT_TIMEOUT
        if isinstance(exception, module.ConnectError):
            is_dropped = any(type(each).__name__ in _DROPPED for each in causes(exception))
            return socket_errors.failed_connect(exception, "tls" if is_dropped else "refused")
        is_from_proxy = isinstance(exception, module.ProxyError)
        return socket_errors.tunnel_failure(str(exception)) if is_from_proxy else None

    def url_in(self, exception: BaseException) -> str:
        return str(getattr(_request_in(exception), "url", ""))

    def probe(self, url: str) -> None:
        self.module.get(url)

    def _is_sync(self, response: httpx.Response) -> bool:
        """Some transports give a stream that is of both kinds, and then its client decides."""
        if not isinstance(response.stream, self.module.SyncByteStream):
            return False
        send = current_send.get()
        is_both = isinstance(response.stream, self.module.AsyncByteStream)
        return not (is_both and send is not None and send.is_async)

    def _handling(self, handle: Function, is_layer: bool = False) -> Function:
        """A layer is a transport that is traced by itself. It may send any number of requests."""

        observing = Relay if is_layer else observe

        def handle_request(
            transport: object, request: httpx.Request, *args: object, **kwargs: object
        ) -> object:
            with observing(self, request) as call:
                try:
                    response = handle(transport, request, *args, **kwargs)
                except Exception as exception:
                    call.failed(exception, partial(self._failure_in, transport, request))
                    raise
                if not _is_plain(call, response) and (recorder := call.responded(response)):
                    _note_proxy(transport, recorder.tracked)
                    recorder.record(response, reading_by(transport, response))
                    _note_stream(request, recorder.tracked)
                call.stay_with(response)
            return response

        return handle_request

    def _handling_async(self, handle: Function, is_layer: bool = False) -> Function:
        observing = Relay if is_layer else observe

        async def handle_async_request(
            transport: object, request: httpx.Request, *args: object, **kwargs: object
        ) -> object:
            with observing(self, request) as call:
                try:
                    response = await handle(transport, request, *args, **kwargs)
                except Exception as exception:
                    call.failed(exception, partial(self._failure_in, transport, request))
                    raise
                if not _is_plain(call, response) and (recorder := call.responded(response)):
                    _note_proxy(transport, recorder.tracked)
                    await recorder.record_async(response, reading_by(transport, response))
                    _note_stream(request, recorder.tracked)
                call.stay_with(response)
            return response

        return handle_async_request

    def _failure_in(
        self, transport: object, request: httpx.Request, exception: BaseException
    ) -> TransportFailure | None:
        """Only a transport's pool knows of its proxy.

        https://github.com/encode/httpcore/blob/master/httpcore/_sync/http_proxy.py
        """
        if _request_in(exception) not in (None, request):
            return None  # It is that of a download which is piped into this request.
        pool, failure = getattr(transport, "_pool", None), self.failure(exception)
        is_built_in = isinstance(transport, self._built_in_transports)
        if failure is not None and not is_built_in and socket_errors.is_bare(exception):
            return socket_errors.as_sent(
                failure
            )  # Only somebody's transport says that nothing was sent.
        return socket_errors.through_proxy(failure) if hasattr(pool, "_proxy_url") else failure

    def _choosing(self, transport_for_url: Function) -> Function:
        """Every request passes here, with whatever transport its client was given."""

        def hook(*args: object, **kwargs: object) -> object:
            transport = direct = transport_for_url(*args, **kwargs)
            if (
                not _SIGNS_OF_WRAPPING.isdisjoint(getattr(transport, "__dict__", ()))
                and _state.active
            ):
                direct = self._hook_traced_transports(transport)
            if (send := current_send.get()) is not None and send.client is args[0]:
                send.transport = direct
            return transport

        return hook

    @Guard("hooking a transport")
    def _hook_traced_transports(self, transport: object) -> object:
        """`instrument_client()` and the stock transports trace objects that may be of any class.

        Returns the first transport that is not merely a stock one.
        """
        direct = transport
        for _ in range(_MAX_TRANSPORTS):
            own = getattr(transport, "__dict__", {})
            if isinstance(own.get("handle_request"), PROXY):
                Patch(transport, "handle_request", self.tracing).install()
            if isinstance(own.get("handle_async_request"), PROXY):
                Patch(transport, "handle_async_request", self.tracing_async).install()
            inner = own.get("_transport")  # This is what wrappers commonly call the one they wrap.
            if inner is None:
                break
            if any(
                cls.__module__ == self.library.stock_module for cls in transport.__class__.__mro__
            ):
                if type(inner) is not _BeneathStockTransport:
                    inner = own["_transport"] = _BeneathStockTransport(inner, self)
                direct = inner.__wrapped__ if direct is transport else direct
                inner = inner.__wrapped__
            transport = inner
        return direct

    def tracing(self, handle: Function) -> Function:
        """A hook for the bound method of a transport that is traced by itself."""
        hook = self._handling(lambda _, *args, **kwargs: handle(*args, **kwargs), is_layer=True)
        return partial(hook, getattr(handle, "__self__", None))

    def tracing_async(self, handle: Function) -> Function:
        hook = self._handling_async(
            lambda _, *args, **kwargs: handle(*args, **kwargs), is_layer=True
        )
        return partial(hook, getattr(handle, "__self__", None))

    def _excluding(self, send: Function) -> Function:
        def hook(
            client: httpx.Client, request: httpx.Request, *args: object, **kwargs: object
        ) -> object:
            if not stock.is_excluded(self.library, request):
                return send(client, request, *args, **kwargs)
            with stock.keeping_excluded():
                return send(client, request, *args, **kwargs)

        return hook

    def _excluding_async(self, send: Function) -> Function:
        async def hook(
            client: httpx.Client, request: httpx.Request, *args: object, **kwargs: object
        ) -> object:
            if not stock.is_excluded(self.library, request):
                return await send(client, request, *args, **kwargs)
            with stock.keeping_excluded():
                return await send(client, request, *args, **kwargs)

        return hook


class _BeneathStockTransport(PROXY):  # type: ignore[misc]
    """Stands between a stock transport and the one that it wraps."""

    def __init__(self, transport: object, client: HttpxClient) -> None:
        super().__init__(transport)
        self._self_client = client

    def handle_request(self, *args: object, **kwargs: object) -> object:
        return self._self_client.tracing(self.__wrapped__.handle_request)(*args, **kwargs)

    async def handle_async_request(self, *args: object, **kwargs: object) -> object:
        handle = self._self_client.tracing_async(self.__wrapped__.handle_async_request)
        return await handle(*args, **kwargs)


def _is_plain(call: Call[httpx.Response], response: httpx.Response) -> bool | None:
    try:
        return call.count_if_plain(response.status_code, response.headers, response.headers.raw)
    except AttributeError:
        return False  # A test's double may return anything.


def _request_in(exception: BaseException) -> object:
    """The public `request` raises until a client has set it.

    https://github.com/encode/httpx/blob/master/httpx/_exceptions.py
    """
    return vars(exception).get("_request")


def _length_of(response: httpx.Response) -> int | None:
    """The length of a body that comes over a connection. A mock's headers may say anything."""
    headers = {name.lower(): value for name, value in response.headers.raw}
    is_framed = "network_stream" in response.extensions and b"transfer-encoding" not in headers
    length = headers.get(b"content-length", b"") if is_framed else b""
    return int(length) if length.isdigit() and len(length) < 20 else None


def _note_stream(request: httpx.Request, tracked: TrackedResponse) -> None:
    if tracked.head.is_stream:
        leave_on(request, tracked)  # An SDK's exception for an error event has the request.


def _derived(kind: type[T], base: type) -> type[T]:
    return cast("type[T]", type(kind.__name__, (kind, base), {}))


def _note_proxy(transport: object, tracked: TrackedResponse) -> None:
    """Add the headers that the transport sends to its proxy, which may echo the password.

    https://github.com/encode/httpcore/blob/master/httpcore/_sync/http_proxy.py
    """
    found = getattr(getattr(transport, "_pool", None), "_proxy_headers", None)
    if found and isinstance(found, list):
        tracked.add_request_headers(found)
