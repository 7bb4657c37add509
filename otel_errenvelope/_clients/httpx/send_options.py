"""Keeps the options of a client's `send` for our transport hooks, to which httpx passes none."""

from __future__ import annotations

from contextvars import ContextVar
from functools import partial
from typing import TYPE_CHECKING

from ..._guard import Guard
from ..._observing.response_recorder import ReadTiming
from ..._patching import Function, restore

if TYPE_CHECKING:
    from httpx import AsyncClient, Client, Response

_MAX_LAYERS = 16


class ClientSend:
    """One call of a client's `send` that is under way."""

    #: The transport that the client has chosen for the hop that is under way.
    transport: object = None

    def __init__(self, client: Client | AsyncClient, is_streamed: bool, is_async: bool) -> None:
        self.client = client
        self.is_streamed = is_streamed
        self.is_async = is_async

    def reads_body_next(self) -> bool:
        """Return True if the client reads the body as soon as the transport returns.

        It is False if the caller streams, or has a response hook, which may raise before the read.
        """
        return not self.is_streamed and not self.client.event_hooks["response"]


current_send: ContextVar[ClientSend | None] = ContextVar("otel_errenvelope_send", default=None)


def wrap_send(send: Function) -> Function:
    """Wrap `Client.send` to set `current_send` for the duration of the call."""

    def hook(client: Client, *args: object, **kwargs: object) -> object:
        token = current_send.set(ClientSend(client, bool(kwargs.get("stream")), is_async=False))
        try:
            return send(client, *args, **kwargs)
        finally:
            restore(current_send, token)

    return hook


def wrap_send_async(send: Function) -> Function:
    """Wrap `AsyncClient.send` to set `current_send` for the duration of the call."""

    async def hook(client: AsyncClient, *args: object, **kwargs: object) -> object:
        token = current_send.set(ClientSend(client, bool(kwargs.get("stream")), is_async=True))
        try:
            return await send(client, *args, **kwargs)
        finally:
            restore(current_send, token)

    return hook


def read_timing(transport: object, response: Response) -> ReadTiming:
    """Return `AFTER_SPAN` if we are to read this response's body ahead, and else `IF_EVER`.

    A response hook or an outer transport may leave the body unread. A body that stalls must not
    delay such a call, so we read ahead only where we have to.
    """
    send = current_send.get()
    if send is None or send.is_streamed:
        return ReadTiming.IF_EVER
    is_read_next = send.transport is transport and send.reads_body_next()
    if is_read_next or _is_http2(response) or _has_stock_response_hook(send, transport):
        return ReadTiming.AFTER_SPAN
    return ReadTiming.IF_EVER


def _is_http2(response: Response) -> bool:
    """Return True for HTTP/2, where a brief wait's timeout would end all the connection's calls."""
    return getattr(response, "extensions", {}).get("http_version") == b"HTTP/2"


@Guard("looking for a response hook")
def _has_stock_response_hook(send: ClientSend, transport: object) -> bool:
    """Return True if the stock instrumentor has a `response_hook` on a transport of the client.

    Such a hook runs before the client reads the body, and may count on our attributes. Neither a
    client's transports nor the stock instrumentor's hooks are public:
    https://github.com/encode/httpx/blob/master/httpx/_client.py
    https://github.com/open-telemetry/opentelemetry-python-contrib/tree/main/instrumentation/opentelemetry-instrumentation-httpx
    """
    method = "handle_async_request" if send.is_async else "handle_request"
    if _is_wrapped_with_hook(getattr(transport, method, None)):
        return True
    queue: list[object] = [send.client._transport, *send.client._mounts.values()]
    for each in queue:  # The queue grows by the transports that each one wraps.
        own = getattr(each, "__dict__", {})
        if own.get("_response_hook") or _is_wrapped_with_hook(own.get(method)):
            return True
        if len(queue) < _MAX_LAYERS:
            queue += [inner for inner in own.values() if hasattr(type(inner), method)]
    return False


def _is_wrapped_with_hook(handle: object) -> bool:
    """Return True if a transport's method has a stock wrapper with a response hook.

    The stock instrumentor gives wrapt a `partial`, which has the hook as a keyword.
    """
    for _ in range(_MAX_LAYERS):
        if handle is None:
            break
        wrapper = getattr(handle, "_self_wrapper", None)
        options = wrapper.keywords if isinstance(wrapper, partial) else {}
        if options.get("response_hook") or options.get("async_response_hook"):
            return True
        handle = getattr(handle, "__wrapped__", None)
    return False
