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
from ..._guard import Guard
from ..._model import Body, HeaderPairs, PlainRequest, Request, ResponseView, TransportFailure
from ..._observing.call import Call, Relay, observe
from ..._observing.late_reads import reading_whole, reading_whole_async
from ..._observing.tracking import TrackedResponse, leave_on
from ..._patching import PROXY, Function, Patch
from ..._telemetry import stock
from . import body, errors, peeking
from .send_options import current_send, read_timing, wrap_send, wrap_send_async

if TYPE_CHECKING:
    import httpx

T = TypeVar("T")

_MAX_TRANSPORTS = 8
# Only a traced transport, or one that wraps another, has any of these in its `__dict__`.
_SIGNS_OF_WRAPPING = frozenset({"handle_request", "handle_async_request", "_transport"})


class HttpxClient(Client["httpx.Response"]):
    def __init__(self, library: Library) -> None:
        super().__init__(library)
        self.module = module = import_module(library.name)
        # A client accepts only the streams of its own library.
        self._replay = _with_base(body.ReplayStream, module.SyncByteStream)
        self._listening = _with_base(body.ListeningStream, module.SyncByteStream)
        self._async_replay = _with_base(body.AsyncReplayStream, module.AsyncByteStream)
        self._async_listening = _with_base(body.AsyncListeningStream, module.AsyncByteStream)
        built_in = module.HTTPTransport | module.AsyncHTTPTransport | module.MockTransport
        self._failure_in = partial(errors.failure_in_transport, module, built_in)
        # Retries need these too: to see `stream=`, and what a custom transport really sends.
        self._shared_hooks = [
            Patch(module, "Client.send", wrap_send),
            Patch(module, "AsyncClient.send", wrap_send_async),
            Patch(module, "HTTPTransport.handle_request", self._wrap_handle),
            Patch(module, "AsyncHTTPTransport.handle_async_request", self._wrap_handle_async),
        ]

    def hooks(self) -> list[Patch]:
        return [
            *self._shared_hooks,
            Patch(self.module, "Client._transport_for_url", self._wrap_transport_for_url),
            Patch(self.module, "AsyncClient._transport_for_url", self._wrap_transport_for_url),
            Patch(self.module, "Response.read", reading_whole),
            Patch(self.module, "Response.aread", reading_whole_async),
        ]

    def exclusion_hooks(self) -> list[Patch]:
        if not stock.has_exclusions(self.library):
            return []
        return [
            Patch(self.module, "Client._send_single_request", self._wrap_to_exclude),
            Patch(self.module, "AsyncClient._send_single_request", self._wrap_to_exclude_async),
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
        return peeking.peek(response.stream, limit, seconds if self._is_sync(response) else None)

    async def wait_for_body(self, response: httpx.Response, limit: int, seconds: float) -> None:
        await peeking.wait_for_body(response.stream, limit, seconds)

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
        return errors.failure_of(self.module, exception)

    def url_in(self, exception: BaseException) -> str:
        return str(getattr(errors.request_in(exception), "url", ""))

    def probe(self, url: str) -> None:
        self.module.get(url)

    def _is_sync(self, response: httpx.Response) -> bool:
        """Return True if the body is read synchronously. For a dual stream, the client decides."""
        if not isinstance(response.stream, self.module.SyncByteStream):
            return False
        send = current_send.get()
        is_both = isinstance(response.stream, self.module.AsyncByteStream)
        return not (is_both and send is not None and send.is_async)

    def _wrap_handle(self, handle: Function, is_layer: bool = False) -> Function:
        """Wrap a transport's `handle_request` to record the response or failure of a request.

        `is_layer` is for a transport that is traced individually, and may send any number of
        requests.
        """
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
                if not _count_if_plain(call, response) and (recorder := call.responded(response)):
                    _note_proxy_headers(transport, recorder.tracked)
                    recorder.record(response, read_timing(transport, response))
                    _note_stream(request, recorder.tracked)
                call.stay_with(response)
            return response

        return handle_request

    def _wrap_handle_async(self, handle: Function, is_layer: bool = False) -> Function:
        """Wrap a transport's `handle_async_request`, as `_wrap_handle` does the sync method."""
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
                if not _count_if_plain(call, response) and (recorder := call.responded(response)):
                    _note_proxy_headers(transport, recorder.tracked)
                    await recorder.record_async(response, read_timing(transport, response))
                    _note_stream(request, recorder.tracked)
                call.stay_with(response)
            return response

        return handle_async_request

    def _wrap_transport_for_url(self, transport_for_url: Function) -> Function:
        """Wrap `_transport_for_url` to note the chosen transport, and to hook it if traced.

        Every request passes here, whichever transport its client was given.
        """

        def hook(*args: object, **kwargs: object) -> object:
            transport = direct = transport_for_url(*args, **kwargs)
            attributes = getattr(transport, "__dict__", ())
            if not _SIGNS_OF_WRAPPING.isdisjoint(attributes) and _state.active:
                direct = self._hook_traced_transports(transport)
            if (send := current_send.get()) is not None and send.client is args[0]:
                send.transport = direct
            return transport

        return hook

    @Guard("hooking a transport")
    def _hook_traced_transports(self, transport: object) -> object:
        """Hook each individually traced transport among `transport` and those that it wraps.

        Return the outermost one that is not a stock wrapper. `instrument_client()` and the stock
        transports trace objects of any class, which our hooks on httpx's classes would miss.
        """
        direct = transport
        for _ in range(_MAX_TRANSPORTS):
            own = getattr(transport, "__dict__", {})
            if isinstance(own.get("handle_request"), PROXY):
                Patch(transport, "handle_request", self.wrap_layer).install()
            if isinstance(own.get("handle_async_request"), PROXY):
                Patch(transport, "handle_async_request", self.wrap_layer_async).install()
            inner = own.get("_transport")  # This is what wrappers commonly call the one they wrap.
            if inner is None:
                break
            classes = transport.__class__.__mro__
            if any(cls.__module__ == self.library.stock_module for cls in classes):
                if type(inner) is not _BeneathStockTransport:
                    inner = own["_transport"] = _BeneathStockTransport(inner, self)
                direct = inner.__wrapped__ if direct is transport else direct
                inner = inner.__wrapped__
            transport = inner
        return direct

    def wrap_layer(self, handle: Function) -> Function:
        """Wrap the bound `handle_request` of an individually traced transport, to observe it."""
        hook = self._wrap_handle(lambda _, *args, **kwargs: handle(*args, **kwargs), is_layer=True)
        return partial(hook, getattr(handle, "__self__", None))

    def wrap_layer_async(self, handle: Function) -> Function:
        """Wrap a bound `handle_async_request`, as `wrap_layer` does the sync method."""
        hook = self._wrap_handle_async(
            lambda _, *args, **kwargs: handle(*args, **kwargs), is_layer=True
        )
        return partial(hook, getattr(handle, "__self__", None))

    def _wrap_to_exclude(self, send: Function) -> Function:
        """Wrap `_send_single_request` so that no lower library traces an excluded URL."""

        def hook(
            client: httpx.Client, request: httpx.Request, *args: object, **kwargs: object
        ) -> object:
            if not stock.is_excluded(self.library, request):
                return send(client, request, *args, **kwargs)
            with stock.keeping_excluded():
                return send(client, request, *args, **kwargs)

        return hook

    def _wrap_to_exclude_async(self, send: Function) -> Function:
        """Wrap the async `_send_single_request` so that no lower library traces an excluded URL."""

        async def hook(
            client: httpx.Client, request: httpx.Request, *args: object, **kwargs: object
        ) -> object:
            if not stock.is_excluded(self.library, request):
                return await send(client, request, *args, **kwargs)
            with stock.keeping_excluded():
                return await send(client, request, *args, **kwargs)

        return hook


class _BeneathStockTransport(PROXY):  # type: ignore[misc]
    """Observes requests on their way from a stock transport to the one that it wraps."""

    def __init__(self, transport: object, client: HttpxClient) -> None:
        super().__init__(transport)
        self._self_client = client

    def handle_request(self, *args: object, **kwargs: object) -> object:
        return self._self_client.wrap_layer(self.__wrapped__.handle_request)(*args, **kwargs)

    async def handle_async_request(self, *args: object, **kwargs: object) -> object:
        handle = self._self_client.wrap_layer_async(self.__wrapped__.handle_async_request)
        return await handle(*args, **kwargs)


def _count_if_plain(call: Call[httpx.Response], response: httpx.Response) -> bool | None:
    """Count a success that needs no further look, and return True. Otherwise do nothing."""
    try:
        return call.count_if_plain(response.status_code, response.headers, response.headers.raw)
    except AttributeError:
        return False  # A test's double may return anything.


def _length_of(response: httpx.Response) -> int | None:
    """Return the `Content-Length`, or None if the body is chunked or not from a connection.

    A mock's headers may say anything.
    """
    headers = {name.lower(): value for name, value in response.headers.raw}
    is_framed = "network_stream" in response.extensions and b"transfer-encoding" not in headers
    length = headers.get(b"content-length", b"") if is_framed else b""
    return int(length) if length.isdigit() and len(length) < 20 else None


def _note_stream(request: httpx.Request, tracked: TrackedResponse) -> None:
    """Attach an event stream's tracked response to its request, for `error_of()` to find."""
    if tracked.head.is_stream:
        leave_on(request, tracked)  # An SDK's exception for an error event has the request.


def _with_base(kind: type[T], base: type) -> type[T]:
    """Return a subclass of `kind` with the same name, which also derives from `base`."""
    return cast("type[T]", type(kind.__name__, (kind, base), {}))


def _note_proxy_headers(transport: object, tracked: TrackedResponse) -> None:
    """Add the headers that the transport sends to its proxy, which may echo the password.

    https://github.com/encode/httpcore/blob/master/httpcore/_sync/http_proxy.py
    """
    found = getattr(getattr(transport, "_pool", None), "_proxy_headers", None)
    if found and isinstance(found, list):
        tracked.add_request_headers(found)
