"""Retries for aiohttp, as a client middleware around the application's own.

Middlewares are public, but a session's are fixed when it is made, and one that is given to a call
replaces them all. So the private `ClientSession._request` is hooked, to add ours to every call:
https://github.com/aio-libs/aiohttp/blob/master/aiohttp/client.py
"""

from __future__ import annotations

import asyncio
import copy
import math
import time
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, cast

import aiohttp
from aiohttp import ClientRequest, ClientResponse, ClientSession, payload

from ..._client_interface import Client
from ..._guard import warn_once
from ..._model import PlainRequest, Request
from ..._observing.call import watcher
from ..._patching import Function, Patch
from ..._retry import loop, sdks
from ..._retry.attempt import Attempt, note_failed, note_unseen
from ..._retry.config import asked_by_code, config_for, is_setting_on
from ..._retry.rewinding import CookieChanges
from ..._retry.sender import AsyncSender

if TYPE_CHECKING:
    from aiohttp import ClientHandlerType

_HAS_MIDDLEWARES = hasattr(aiohttp, "ClientMiddlewareType")
_TOO_OLD = f"retries need aiohttp 3.12 or later, so calls through {aiohttp.__version__} get none"


class SessionRetries:
    """aiohttp's `RetrySupport`: the hook that adds the retry middleware to a session's calls."""

    def __init__(self, client: Client[ClientResponse]) -> None:
        self._client = client
        make_hook = self._wrap_with_middleware if _HAS_MIDDLEWARES else _wrap_with_warning
        self._request = Patch(aiohttp, "ClientSession._request", make_hook)

    def hooks(self) -> list[Patch]:
        return [self._request]

    def adopt(self, session: object) -> None:
        if _HAS_MIDDLEWARES:
            self._request.outlast_mock(session)
        else:
            warn_once(_TOO_OLD)

    def _wrap_with_middleware(self, request: Function) -> Function:
        """Wrap `_request` to put a `_RetryMiddleware` first, if the session may want retries."""

        async def hook(session: ClientSession, *arguments: object, **options: object) -> object:
            if watcher.get() is not None:  # A middleware is making a call of its own.
                note_unseen(_request_in(arguments, options))
            if asked_by_code(session) is not None or is_setting_on():
                given = cast("Sequence[object] | None", options.get("middlewares"))
                theirs = getattr(session, "_middlewares", None) or () if given is None else given
                # This hook may run twice, above and beneath another library's wrapper.
                if not any(isinstance(each, _RetryMiddleware) for each in theirs):
                    ours = _RetryMiddleware(self._client, session, options, is_plain=not theirs)
                    options["middlewares"] = (ours, *theirs, ours.note_send) if theirs else (ours,)
            try:
                return await request(session, *arguments, **options)
            except Exception as exception:
                note_failed(_request_in(arguments, options), exception)
                raise

        return hook


def _request_in(arguments: tuple[object, ...], options: Mapping[str, object]) -> Request:
    """Return the method and URL among the arguments of `ClientSession._request`."""
    named = dict(zip(("method", "str_or_url"), arguments, strict=False), **options)
    return PlainRequest(str(named.get("method")).upper(), str(named.get("str_or_url")))


def _wrap_with_warning(request: Function) -> Function:
    """Wrap `_request` to warn once that aiohttp is too old, when a call should get retries.

    Many applications import aiohttp and never call through it. Those need no warning.
    """

    async def hook(
        session: ClientSession, method: str, str_or_url: object, *args: object, **options: object
    ) -> object:
        if config_for(session, str_or_url):
            warn_once(_TOO_OLD)
        return await request(session, method, str_or_url, *args, **options)

    return hook


class _RetryMiddleware:
    """Retries one call of a session. aiohttp runs it once for each hop of a redirect chain."""

    attempt: Attempt[ClientResponse] | None = None
    #: An idempotency key that the next hop has to have too.
    key: Mapping[str, str] = {}
    _last_exception: Exception | None = None

    def __init__(
        self,
        client: Client[ClientResponse],
        session: ClientSession,
        options: Mapping[str, object],
        is_plain: bool,
    ) -> None:
        self.client, self.session, self.is_plain = client, session, is_plain
        self.is_retried_above = sdks.is_retrying_context(options.get("trace_request_ctx"))
        timeout = options.get("timeout", session.timeout)
        total = timeout.total if isinstance(timeout, aiohttp.ClientTimeout) else timeout
        #: When the total timeout strikes. It covers all attempts, and the waits between them.
        self.end = (
            time.monotonic() + total if total and isinstance(total, int | float) else math.inf
        )

    def __deepcopy__(self, memo: object) -> _RetryMiddleware:
        """Return self. aioresponses copies a call's arguments, and must not copy the session."""
        return self

    async def __call__(self, request: ClientRequest, handler: ClientHandlerType) -> ClientResponse:
        """Send one hop through `handler`, with retries if they apply to it."""
        # aiohttp itself sends an idempotent request once more when its connection is dropped.
        if self._last_exception is not None:
            raise self._last_exception
        if self.key:
            request.headers.update(self.key)
            self.key = {}
        if (config := config_for(self.session, request.url)) is None:
            return await handler(request)
        sender = _AiohttpSender(request, handler, self)
        if (call := loop.start(config, sender)) is None:
            return await handler(request)
        try:
            return await loop.retry_async(call, sender)
        except Exception as exception:
            if call.number > 1 or self.session.closed:
                self._last_exception = exception
            raise
        finally:
            self.attempt = None

    async def note_send(self, request: ClientRequest, handler: ClientHandlerType) -> ClientResponse:
        """Act as the innermost middleware, and note on the attempt each request really sent."""
        if (attempt := self.attempt) is None:
            return await handler(request)
        try:
            response = await handler(request)
        except Exception as exception:
            attempt.note_send(request, None, exception)
            raise
        attempt.note_send(request, response.status, None)
        return response


class _AiohttpSender(AsyncSender[ClientResponse]):
    """Copies an aiohttp request, and sends the copies through the remaining middlewares."""

    request: ClientRequest
    # Only a middleware can tell the sends of this call from those of any other.
    notes_own_sends = True
    _copy: ClientRequest | None = None

    def __init__(
        self, request: ClientRequest, handler: ClientHandlerType, middleware: _RetryMiddleware
    ) -> None:
        self.client, self.request, self.session = middleware.client, request, middleware.session
        self.method, self.url, self.headers = request.method, str(request.url), request.headers
        self.is_plain = middleware.is_plain
        self._handler = handler
        self._middleware = middleware
        self._cookie_changes = CookieChanges()
        self._part_count = _count_parts(request.body)

    def body(self) -> str | None:
        body = self.request.body
        return body.decode(errors="replace") if isinstance(body, payload.BytesPayload) else None

    def can_replay_body(self) -> bool:
        # Attempts share one multipart body, so it is not resent if a middleware added a part.
        body = self.request.body
        return _can_replay(body) and _count_parts(body) == self._part_count

    def make_copy(self, is_resend: bool) -> None:
        self._previous = self._copy
        self._copy = request = copy.copy(self.request)
        request.headers = request.headers.copy()
        if is_resend:
            request.update_expect_continue()  # This makes a new future for the "100 Continue".
        if self._cookie_changes:
            jar = self._middleware.session.cookie_jar.filter_cookies(request.url)
            pairs = (f"{name}={morsel.coded_value}" for name, morsel in jar.items())
            self._cookie_changes.apply(self.url, request.headers, "; ".join(pairs))

    def copy_with(self, key: Mapping[str, str]) -> Request:
        assert self._copy is not None
        self._copy.headers.update(key)
        return self._copy

    async def send(self, attempt: Attempt[ClientResponse]) -> ClientResponse:
        assert self._copy is not None
        if self._previous is not None:
            await self._previous.close()  # Its upload must have stopped reading the body.
        self._middleware.attempt = attempt
        return await self._handler(self._copy)

    async def load(self, response: ClientResponse) -> None:
        """Do nothing, since aiohttp leaves every body for the caller to stream."""

    async def discard(self, response: ClientResponse, is_whole: bool) -> bool:
        if set_cookies := response.headers.getall("Set-Cookie", ()):
            self._middleware.session.cookie_jar.update_cookies(response.cookies, response.url)
            self._cookie_changes.note(set_cookies)
        try:
            if is_whole:
                await response.read()  # This frees the connection too.
                return True
        except aiohttp.ClientError:
            pass
        response.close()
        return False

    async def sleep(self, seconds: float) -> None:
        await asyncio.sleep(seconds)

    def is_from_sdk(self) -> bool:
        return self._middleware.is_retried_above or super().is_from_sdk()

    def is_closed(self) -> bool:
        return self._middleware.session.closed

    def closed_error(self) -> Exception:
        return aiohttp.ClientConnectionError("The request could not be sent again after its wait.")

    def time_left(self) -> float:
        return self._middleware.end - time.monotonic()

    def finish(self, attempt: Attempt[ClientResponse], key_to_leave: Mapping[str, str]) -> None:
        # The session goes on to close the body of the request that it made, or to redirect it.
        vars(self.request).update(vars(self._copy), headers=self.request.headers)
        self._middleware.key = key_to_leave


def _can_replay(body: object) -> bool:
    """Return True if a request's body can be sent again.

    A file's payload rewinds by itself, and is `consumed` if it cannot.
    """
    if isinstance(body, aiohttp.MultipartWriter):
        return not body.consumed and all(_can_replay(part) for part, _, _ in body)
    if isinstance(body, payload.BytesPayload | payload.IOBasePayload):
        return not body.consumed
    return isinstance(body, bytes)


def _count_parts(body: object) -> int:
    """Return the number of parts in a multipart body, nested ones included. Other bodies have 0."""
    if isinstance(body, aiohttp.MultipartWriter):
        return sum(1 + _count_parts(part) for part, _, _ in body)
    return 0
