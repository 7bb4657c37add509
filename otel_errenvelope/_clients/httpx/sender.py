"""Copies an httpx request and sends it through a transport.

httpx exports neither the file of a body nor how often a transport tries to connect:
https://github.com/encode/httpx/blob/master/httpx/_content.py
https://github.com/encode/httpcore/blob/master/httpcore/_sync/connection_pool.py
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Protocol, cast, runtime_checkable

import anyio  # It comes with httpx, and serves asyncio and trio alike.

from ... import _model
from ..._client_interface import Client
from ..._guard import causes
from ..._patching import Function
from ..._retry.attempt import Attempt
from ..._retry.rewinding import BodyRewinder, CookieChanges
from ..._retry.sender import AsyncSender, Sender, SyncSender, with_wrapped
from .. import socket_errors

if TYPE_CHECKING:
    import httpx
    from httpx import Cookies, Request, Response

# These transports send the request once, and nothing else.
_PLAIN = ("HTTPTransport", "AsyncHTTPTransport", "MockTransport")


@runtime_checkable
class _Retry(Protocol):
    """The configuration of the httpx-retries package."""

    total: int

    def is_retryable_method(self, method: str) -> bool: ...

    def is_retryable_status_code(self, status_code: int) -> bool: ...

    def is_retryable_exception(self, exception: Exception) -> bool: ...


class HttpxSender(Sender["Response"]):
    """The part of httpx's `Sender` that sync and async clients share."""

    request: Request
    lowest_sends = ("HTTPTransport.handle_request", "AsyncHTTPTransport.handle_async_request")
    #: Whether `load` is to read the body.
    loads_body = False
    #: The client's cookies. A mounted transport cannot see them, and gets a jar of its own.
    jar: Cookies | None
    cookie_changes: CookieChanges | None = None
    #: Called with the copy for each resend, to sign it again.
    renew_auth: Callable[[Request, HttpxSender], None] | None = None
    _has_key = False

    def __init__(
        self,
        client: Client[Response],
        request: Request,
        transport: object,
        send_copy: Function,
        is_closed: Callable[[], bool],
        session: httpx.Client | httpx.AsyncClient | None = None,
    ) -> None:
        self.client, self.request, self.session = client, request, session
        self.jar = None if session is None else session.cookies
        self.method, self.url, self.headers = request.method, str(request.url), request.headers
        kind = transport.__class__
        self.is_plain = kind.__name__ in _PLAIN and kind.__module__.startswith("httpx")
        self._rewinder = rewinder_of(request)
        self._transport, self._send_copy = transport, send_copy
        self._is_closed = is_closed

    def body(self) -> bytes | None:
        return self.request.read() if self._rewinder is None else None

    def can_replay_body(self) -> bool:
        return self._rewinder is None or self._rewinder.can_rewind()

    def make_copy(self, is_resend: bool) -> None:
        self._copy = copy_of(self.request)
        if is_resend:
            if self._rewinder is not None:
                self._rewinder.rewind()
            if self.renew_auth is not None:
                self.renew_auth(self._copy, self)
            self.update_cookies(self._copy)
        # For `is_copy`: a transport that rebuilds a request passes on its body or extensions.
        self._parts = self._copy.stream, self._copy.extensions.get("timeout")

    def copy_with(self, key: Mapping[str, str]) -> _model.Request:
        self._has_key = bool(key)
        if key:
            self._copy.headers.update(key)
        return self._copy

    def update_cookies(self, request: Request) -> None:
        """Update the request's `Cookie` header with the cookies that failed attempts set."""
        if self.cookie_changes and self.jar is not None:
            bare = copy_of(request)
            bare.headers.pop("Cookie", None)  # With one, the jar would add nothing.
            self.jar.set_cookie_header(bare)
            self.cookie_changes.apply(str(request.url), request.headers, bare.headers.get("Cookie"))

    def finish(self, attempt: Attempt[Response], key_to_leave: Mapping[str, str]) -> None:
        request, copy = self.request, self._copy
        if not self._has_key:
            update_to_match(request, copy)
        elif key_to_leave:
            request.headers.update(key_to_leave)
        for outcome in filter(None, (attempt.response, attempt.exception)):
            replace_request(outcome, copy, request)

    def is_closed(self) -> bool:
        return self._is_closed()

    def closed_error(self) -> Exception:
        return RuntimeError("Cannot send the request again, as the client or body has been closed.")

    def is_copy(self, request: _model.Request) -> bool:
        stream, timeout = self._parts
        if request is self._copy or getattr(request, "stream", None) is stream:
            return True
        return timeout is not None and getattr(request, "extensions", {}).get("timeout") is timeout

    def vouches_for(self, attempt: Attempt[Response]) -> bool:
        """Return True if an outcome that no hook saw can be taken as the answer to our copy.

        If it came from httpcore without passing our hook, other requests may have been sent too.
        """
        if (exception := attempt.exception) is not None:
            modules = (type(cause).__module__ for cause in causes(exception))
            is_from_httpcore = any(module.startswith("httpcore") for module in modules)
            return not is_from_httpcore and socket_errors.is_evidence_about(exception, self.url)
        return attempt.response is not None and "network_stream" not in attempt.response.extensions

    def is_retried_by_others(self, failure: Response | Exception) -> bool:
        transports = list(with_wrapped(self._transport, "handle_request", "handle_async_request"))
        # `HTTPTransport(retries=n)` repeats failed connects. Only its pool remembers the number.
        found = self.client.failure(failure) if isinstance(failure, Exception) else None
        pools = (getattr(each, "_pool", None) for each in transports)
        if found and not found.may_have_run and any(getattr(pool, "_retries", 0) for pool in pools):
            return True
        # httpx-retries notes on the request what applies to it, even if it is above our hook.
        noted = self._copy.extensions.get("retry")
        retries = [noted] if noted else [getattr(each, "retry", None) for each in transports]
        return any(_acts_on(each, self.method, failure) for each in retries)

    def _take_cookies(self, response: Response) -> None:
        """Put the cookies of a response that is being discarded into the jar."""
        if "Set-Cookie" not in response.headers:
            return
        if self.cookie_changes is None:
            self.cookie_changes = CookieChanges()
        if self.jar is None:
            self.jar = sys.modules[self.client.library.name].Cookies()
        self.cookie_changes.note(response.headers.get_list("Set-Cookie"))
        response.request = self._copy
        self.jar.extract_cookies(response)

    def _errors(self) -> tuple[type[Exception], ...]:
        """Return the exception classes that reading or closing a response may raise."""
        library = sys.modules[self.client.library.name]
        return library.HTTPError, library.StreamError


class SyncHttpxSender(HttpxSender, SyncSender["Response"]):
    def send(self, attempt: Attempt[Response]) -> Response:
        return cast("Response", self._send_copy(self._copy))

    def load(self, response: Response) -> None:
        if self.loads_body and 200 <= response.status_code < 300:
            response.read()

    def discard(self, response: Response, is_whole: bool) -> bool:
        self._take_cookies(response)
        try:
            if is_whole:
                response.read()
        except self._errors():
            is_whole = False
        with suppress(*self._errors()):
            response.close()
        return is_whole


class AsyncHttpxSender(HttpxSender, AsyncSender["Response"]):
    async def send(self, attempt: Attempt[Response]) -> Response:
        return cast("Response", await self._send_copy(self._copy))

    async def load(self, response: Response) -> None:
        if self.loads_body and 200 <= response.status_code < 300:
            await response.aread()

    async def discard(self, response: Response, is_whole: bool) -> bool:
        self._take_cookies(response)
        try:
            if is_whole:
                await response.aread()
        except self._errors():
            is_whole = False
        with suppress(*self._errors()):
            await response.aclose()
        return is_whole

    async def sleep(self, seconds: float) -> None:
        await anyio.sleep(seconds)


def copy_of(request: Request) -> Request:
    """Return a copy of the request with its own headers and extensions, and the same body."""
    copy = object.__new__(type(request))  # `copy.copy()` would drop the stream.
    vars(copy).update(vars(request))
    copy.headers = request.headers.copy()
    copy.extensions = dict(request.extensions)
    return copy


def update_to_match(request: Request, sent: Request) -> None:
    """Make `request` look like its copy `sent`. Headers and extensions are changed in place.

    The caller may have kept a reference to them.
    """
    headers, extensions = request.headers, request.extensions
    if headers.raw != sent.headers.raw:
        headers.clear()
        headers.update(sent.headers)
    if extensions != sent.extensions:
        extensions.clear()
        extensions.update(sent.extensions)
    vars(request).update(vars(sent), headers=headers, extensions=extensions)


def replace_request(outcome: object, copy: Request, request: Request) -> None:
    """Set the `request` of a response or an exception to `request`, if it is `copy`."""
    # Both raise RuntimeError while their request is not set, as it is not in a transport.
    with suppress(RuntimeError):
        if getattr(outcome, "request", None) is copy:
            outcome.request = request  # type: ignore[attr-defined]


def rewinder_of(request: Request) -> BodyRewinder | None:
    """Return a rewinder for the files in the request's body, or None if the body is in memory."""
    stream = request.stream
    kind = type(stream).__name__  # httpx exports only `ByteStream`.
    if kind == "ByteStream":
        return None
    if kind == "MultipartStream":
        return BodyRewinder(getattr(field, "file", None) for field in vars(stream)["fields"])
    is_wrapped = kind == "IteratorByteStream"
    return BodyRewinder([getattr(stream, "_stream", stream) if is_wrapped else stream])


def _acts_on(retry: object, method: str, failure: Response | Exception) -> bool:
    """Return True if `retry` is a configuration of httpx-retries that retries this failure."""
    if not isinstance(retry, _Retry) or not retry.total or not retry.is_retryable_method(method):
        return False
    if isinstance(failure, Exception):
        return retry.is_retryable_exception(failure)
    return retry.is_retryable_status_code(failure.status_code)
