"""Retries the calls of an httpx client.

Two private methods are hooked, since httpx has nothing public at either level.
`_send_single_request` sends one hop, above the stock instrumentation and before the response hooks
run. `_send_handling_auth` is where the auth flow begins:
https://github.com/encode/httpx/blob/master/httpx/_client.py
"""

from __future__ import annotations

import sys
from contextvars import ContextVar
from functools import partial
from typing import TYPE_CHECKING, TypeVar, cast

from ... import _client_interface
from ..._observing.call import Untraced
from ..._patching import Function, Patch, restore, with_arguments
from ..._retry import loop
from ..._retry.attempt import note_failed, note_unseen
from ..._retry.config import RetryConfig, config_for
from ..._retry.retried_call import RetriedCall
from .auth import AuthFlow, StartAgain, gains_by_starting_again
from .send_options import current_send
from .sender import AsyncHttpxSender, HttpxSender, SyncHttpxSender

if TYPE_CHECKING:
    from httpx import AsyncClient, Auth, Client, Request, Response

SenderT = TypeVar("SenderT", bound=HttpxSender)

# The status noted if a WSGI or ASGI application raises: the request reached it, and may have run.
_REACHED = 500

_flow: ContextVar[AuthFlow | None] = ContextVar("otel_errenvelope_auth_flow", default=None)


class ClientRetries:
    """httpx's `RetrySupport`: the hooks that retry each hop and watch what it sends."""

    def __init__(
        self, client: _client_interface.Client[Response], shared_hooks: list[Patch]
    ) -> None:
        self._client = client
        module = sys.modules[client.library.name]
        self._hop = Patch(module, "Client._send_single_request", self._wrap_hop)
        self._async_hop = Patch(module, "AsyncClient._send_single_request", self._wrap_hop_async)
        self._hooks = [
            *shared_hooks,
            Patch(module, "Client._send_handling_auth", _wrap_auth_flow),
            Patch(module, "AsyncClient._send_handling_auth", _wrap_auth_flow_async),
            self._hop,
            self._async_hop,
            Patch(module, "Request.__init__", _wrap_request_init),
            # These are not traced, but a custom transport may send through them.
            Patch(module, "MockTransport.handle_request", self._wrap_handle),
            Patch(module, "MockTransport.handle_async_request", self._wrap_handle_async),
            Patch(module, "WSGITransport.handle_request", self._wrap_handle),
            Patch(module, "ASGITransport.handle_async_request", self._wrap_handle_async),
        ]

    def hooks(self) -> list[Patch]:
        return self._hooks

    def adopt(self, session: object) -> None:
        (self._async_hop if hasattr(session, "aclose") else self._hop).outlast_mock(session)

    def _wrap_hop(self, send: Function) -> Function:
        """Wrap `_send_single_request` to retry the hop, if retries apply to its client and URL."""

        def hook(client: Client, request: Request, *args: object, **kwargs: object) -> object:
            if (config := config_for(client, request.url)) is None:
                try:
                    return send(client, request, *args, **kwargs)
                except Exception as exception:
                    note_failed(request, exception)
                    raise
            send_hop = with_arguments(partial(send, client), args, kwargs)
            sender, call, flow = self._start(SyncHttpxSender, client, request, config, send_hop)
            response = send_hop(request) if call is None else loop.retry(call, sender)
            if flow is not None:
                flow.note_response(request, response)
            return response

        return hook

    def _wrap_hop_async(self, send: Function) -> Function:
        """Wrap the async `_send_single_request` to retry the hop, as `_wrap_hop` does."""

        async def hook(
            client: AsyncClient, request: Request, *args: object, **kwargs: object
        ) -> object:
            if (config := config_for(client, request.url)) is None:
                try:
                    return await send(client, request, *args, **kwargs)
                except Exception as exception:
                    note_failed(request, exception)
                    raise
            send_hop = with_arguments(partial(send, client), args, kwargs)
            sender, call, flow = self._start(AsyncHttpxSender, client, request, config, send_hop)
            response = await (send_hop(request) if call is None else loop.retry_async(call, sender))
            if flow is not None:
                flow.note_response(request, response)
            return response

        return hook

    def _start(
        self,
        kind: type[SenderT],
        client: Client | AsyncClient,
        request: Request,
        config: RetryConfig,
        send_hop: Function,
    ) -> tuple[SenderT, RetriedCall[Response] | None, AuthFlow | None]:
        """Return a hop's sender, its retried call (None to send it once) and its auth flow."""
        flow, send = _flow.get(), current_send.get()
        flow = flow if flow is not None and flow.client is client else None
        if flow is not None:
            flow.keep_keys(request)
        transport = client._transport_for_url(request.url)
        sender = kind(self._client, request, transport, send_hop, lambda: client.is_closed, client)
        # Assume that the caller streams, unless our hook on `send` saw otherwise.
        sender.is_streamed = True
        if send is not None and send.client is client:
            sender.is_streamed, sender.loads_body = send.is_streamed, send.reads_body_next()
        call = loop.start(config, sender)
        if call is not None and flow is not None:
            flow.join(call, sender)
        return sender, call, flow

    def _wrap_handle(self, handle: Function) -> Function:
        """Wrap a mock or WSGI transport's method, to tell the attempt of each request it gets."""

        def handle_request(
            transport: object, request: Request, *args: object, **kwargs: object
        ) -> object:
            with Untraced(self._client, request) as call:
                call.status = _REACHED if hasattr(transport, "app") else None
                response = handle(transport, request, *args, **kwargs)
                call.status = getattr(response, "status_code", None)
            return response

        return handle_request

    def _wrap_handle_async(self, handle: Function) -> Function:
        """Wrap a mock or ASGI transport's method, to tell the attempt of each request it gets."""

        async def handle_async_request(
            transport: object, request: Request, *args: object, **kwargs: object
        ) -> object:
            with Untraced(self._client, request) as call:
                call.status = _REACHED if hasattr(transport, "app") else None
                response = await handle(transport, request, *args, **kwargs)
                call.status = getattr(response, "status_code", None)
            return response

        return handle_async_request


def _wrap_request_init(initialise: Function) -> Function:
    """Wrap `Request.__init__` to tell an attempt of each request that is built during it.

    That is all we see of a token refresh through a transport that is not built on `HTTPTransport`.
    """

    def __init__(request: Request, *args: object, **kwargs: object) -> None:
        initialise(request, *args, **kwargs)
        note_unseen(request)

    return __init__


def _wrap_auth_flow(send: Function) -> Function:
    """Wrap `_send_handling_auth` to run the auth flow again each time `StartAgain` is raised."""

    def hook(
        client: Client, request: Request, auth: Auth, *rest: object, **options: object
    ) -> object:
        flow = _flow_for(client, request, auth)
        token = _flow.set(flow)
        try:
            while flow is not None:
                try:
                    response = send(client, flow.begin_run(), auth, *rest, **_copy_history(options))
                except StartAgain:
                    continue
                except Exception as exception:
                    flow.end(exception)
                    raise
                flow.end(response)
                return response
            return send(client, request, auth, *rest, **options)
        finally:
            restore(_flow, token)

    return hook


def _wrap_auth_flow_async(send: Function) -> Function:
    """Wrap the async `_send_handling_auth` to run the auth flow again on each `StartAgain`."""

    async def hook(
        client: AsyncClient, request: Request, auth: Auth, *rest: object, **options: object
    ) -> object:
        flow = _flow_for(client, request, auth)
        token = _flow.set(flow)
        try:
            while flow is not None:
                try:
                    response = await send(
                        client, flow.begin_run(), auth, *rest, **_copy_history(options)
                    )
                except StartAgain:
                    continue
                except Exception as exception:
                    flow.end(exception)
                    raise
                flow.end(response)
                return response
            return await send(client, request, auth, *rest, **options)
        finally:
            restore(_flow, token)

    return hook


def _flow_for(client: Client | AsyncClient, request: Request, auth: Auth) -> AuthFlow | None:
    """Return an `AuthFlow` if the request gets retries and may need signing again, or else None."""
    if gains_by_starting_again(client, auth) and config_for(client, request.url) is not None:
        return AuthFlow(client, request, auth)
    return None


def _copy_history(options: dict[str, object]) -> dict[str, object]:
    """Return the options with a copy of the `history` list, to which each auth flow appends."""
    if "history" not in options:
        return options
    return {**options, "history": list(cast("list[Response]", options["history"]))}
