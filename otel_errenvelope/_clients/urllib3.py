"""Observes urllib3 1.26 and 2. `_make_request` runs for each attempt, before `Retry` acts on it.

urllib3 has nothing public at that level, nor for what a response reads from or has preloaded:
https://github.com/urllib3/urllib3/blob/main/src/urllib3/connectionpool.py
https://github.com/urllib3/urllib3/blob/main/src/urllib3/response.py
"""

from __future__ import annotations

import http.client
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import Any, cast
from weakref import WeakKeyDictionary

import urllib3
from urllib3 import HTTPConnectionPool, HTTPResponse, exceptions
from urllib3.exceptions import HTTPError

from .._guard import causes, time_limit_in
from .._model import (
    Body,
    HeaderPairs,
    Headers,
    PlainRequest,
    Request,
    ResponseView,
    TransportFailure,
)
from .._observing import resends
from .._observing.call import CALL, Call, Connecting, is_left_to_layer_above, observe
from .._observing.response_recorder import ReadTiming
from .._observing.tracking import pass_on
from .._patching import Function, Patch
from . import file_reads, http_client, socket_errors

# In 1.26, the response of `http.client` carries its call until urllib3 has wrapped it.
_CALL = "_errenvelope_unwrapped"
_IS_1_26 = not hasattr(urllib3, "BaseHTTPResponse")
# The response for each exception of a broken body, since urllib3 may never return that response.
_broken: WeakKeyDictionary[HTTPError, HTTPResponse] = WeakKeyDictionary()
# The URL for each exception that `Retry` raises when it gives up.
_urls: WeakKeyDictionary[HTTPError, str] = WeakKeyDictionary()


class Urllib3Client(file_reads.FileLikeClient[HTTPResponse]):
    def hooks(self) -> list[Patch]:
        found = [
            Patch(urllib3, "HTTPConnectionPool._make_request", self._wrap_make_request),
            # An attempt that fails in one of these two never reaches `_make_request`.
            Patch(urllib3, "HTTPConnectionPool._get_conn", self._wrap_get_conn),
            Patch(urllib3, "HTTPSConnectionPool._prepare_proxy", self._wrap_prepare_proxy),
            Patch(urllib3, "Retry.increment", _wrap_increment),
            Patch(urllib3, "HTTPResponse.read", _wrap_read),
            Patch(urllib3, "HTTPResponse.read_chunked", _wrap_read_chunked),
            Patch(urllib3, "HTTPResponse.drain_conn", _wrap_drain_conn),
            Patch(urllib3, "HTTPResponse.close", self._wrap_close),
        ]
        if _IS_1_26:
            found.append(Patch(urllib3, "HTTPResponse.__init__", _wrap_init))
        if "read1" in vars(HTTPResponse):  # It came with 2.2.
            found.append(Patch(urllib3, "HTTPResponse.read1", _wrap_read1))
        return found

    def view(self, response: HTTPResponse) -> ResponseView:
        # The public `data` would read a body that has not been preloaded.
        preloaded, body = response._body, None
        if isinstance(preloaded, bytes) and preloaded:
            body = Body(preloaded, is_decompressed=response.decode_content)
        return ResponseView(response.status, _pairs_of(response.headers), body)

    def request_of(self, response: HTTPResponse) -> Request:
        """Rebuild the request's URL from the response's path and its pool's host."""
        target, pool = response.geturl() or "", response._pool
        return PlainRequest(None, target) if pool is None else _Request(pool, None, target, {})

    def peek(self, response: HTTPResponse, limit: int, seconds: float) -> Body:
        return peek(response, limit, seconds)

    def failure(self, exception: BaseException) -> TransportFailure | None:
        return failure_of(exception)

    def url_in(self, exception: BaseException) -> str:
        if isinstance(exception, HTTPError) and exception in _urls:
            return _urls[exception]
        return _url_of(vars(exception).get("pool"), vars(exception).get("url"))

    def probe(self, url: str) -> None:
        urllib3.PoolManager().request("GET", url)

    def _wrap_make_request(self, make_request: Function) -> Function:
        """Wrap `_make_request` to record each attempt, unless a library above does that."""

        def hook(*args: object, **kwargs: object) -> object:
            send: Function = make_request if is_left_to_layer_above(self) else observed
            return send(*args, **kwargs)

        def observed(
            pool: HTTPConnectionPool,
            conn: object,
            method: str,
            url: str,
            *args: object,
            **kwargs: object,
        ) -> object:
            headers = cast("Headers", kwargs.get("headers") or {})
            with observe(self, _Request(pool, method.upper(), url, headers)) as call:
                try:
                    response = make_request(pool, conn, method, url, *args, **kwargs)
                except HTTPError as error:
                    # A response gets its pool only once it has been preloaded.
                    if (broken := broken_by(error)) is not None and broken._pool is None:
                        _report(call, broken, error)
                    elif pool.proxy is not None:
                        call.failed(error, lambda e: socket_errors.through_proxy(failure_of(e)))
                    raise
                if isinstance(response, HTTPResponse):
                    _report(call, response, None)
                elif _IS_1_26:
                    setattr(response, _CALL, call)
            return response

        return hook

    def _wrap_get_conn(self, get_conn: Function) -> Function:
        """Wrap `_get_conn` to record a wait for a pooled connection that timed out."""

        def hook(*args: Any, **kwargs: object) -> object:
            try:
                return get_conn(*args, **kwargs)
            except exceptions.EmptyPoolError as error:
                with Connecting(self, _Request(args[0], None, "/", {})) as call:
                    call.failed(error)
                raise

        return hook

    def _wrap_prepare_proxy(self, prepare_proxy: Function) -> Function:
        """Wrap `_prepare_proxy` to record a failure to open a tunnel through the proxy."""

        def hook(pool: HTTPConnectionPool, *args: object, **kwargs: object) -> object:
            try:
                return prepare_proxy(pool, *args, **kwargs)
            except Exception as error:
                with Connecting(self, _Request(pool, None, "/", {})) as call:
                    call.failed(error, lambda e: _blame_proxy(failure_of(e)))
                raise

        return hook


class _Request:
    """Describes a request by its pool's origin and its target, without keeping the pool."""

    def __init__(
        self, pool: HTTPConnectionPool, method: str | None, target: str, headers: Headers
    ) -> None:
        self.method, self.headers = method, headers
        self._origin = pool.scheme, pool.host, pool.port
        self._target = target

    @property
    def url(self) -> str:
        if not self._target.startswith("/"):
            return self._target  # To a proxy, the target is the URL.
        scheme, host, port = self._origin
        host = f"[{host}]" if ":" in host and not host.startswith("[") else host
        is_usual_port = port in (None, 443 if scheme == "https" else 80)
        return f"{scheme}://{host}{'' if is_usual_port else f':{port}'}{self._target}"


def _url_of(pool: object, target: object) -> str:
    """Return the URL of a request for `target` through `pool`, or "" if that is no pool."""
    if not isinstance(pool, HTTPConnectionPool):
        return ""
    return _Request(pool, None, str(target or "/"), {}).url


def failure_of(exception: BaseException) -> TransportFailure | None:
    """Classify an exception of urllib3, or a socket's that it has yet to wrap. Others give None."""
    if not isinstance(exception, HTTPError):
        return socket_errors.failure_of(exception)
    if time_limit_in(exception):
        return None
    if isinstance(exception, exceptions.MaxRetryError):
        return None if exception.reason is None else failure_of(exception.reason)
    if isinstance(exception, exceptions.ProxyError):
        found = _blame_proxy(failure_of(exception.original_error))
        return found.never_resent() if found and found.may_have_run else found
    if isinstance(exception, exceptions.EmptyPoolError):
        return socket_errors.POOL_TIMEOUT
    # Version 1.26 leaves the socket's own exception only as the context of these three.
    original = (exception.__context__ if _IS_1_26 else exception.__cause__) or exception
    if isinstance(exception, exceptions.NewConnectionError):
        return socket_errors.failed_connect(original)
    if isinstance(exception, exceptions.ConnectTimeoutError):
        return socket_errors.CONNECT_TIMEOUT
    if isinstance(exception, exceptions.ReadTimeoutError):
        if socket_errors.failure_of(original) == socket_errors.CONNECT_TIMEOUT:
            return socket_errors.CONNECT_TIMEOUT  # The TLS handshake has stalled.
        proxy = getattr(exception.pool, "proxy", None)
        return TransportFailure("proxy" if proxy and exception.url == proxy.url else "timeout")
    if isinstance(exception, exceptions.SSLError):
        is_wrong_name = any(type(each).__name__ == "CertificateError" for each in exception.args)
        otherwise = socket_errors.CERTIFICATE if is_wrong_name else socket_errors.REJECTED_TLS
        return socket_errors.lost_connection(exception, otherwise)
    if isinstance(exception, exceptions.DecodeError | exceptions.InvalidHeader):
        return socket_errors.GARBLED
    is_lost = isinstance(exception, exceptions.ProtocolError | http.client.IncompleteRead)
    if is_lost and not isinstance(exception, exceptions.ResponseNotChunked):
        return socket_errors.lost_connection(exception, TransportFailure("disconnected"))
    return None


def broken_by(exception: BaseException) -> HTTPResponse | None:
    """Return the response whose body was being read when the exception arose, or None."""
    found = (_broken.get(each) for each in causes(exception) if isinstance(each, HTTPError))
    return next((response for response in found if response is not None), None)


def _blame_proxy(failure: TransportFailure | None) -> TransportFailure | None:
    """Return the failure with the cause `proxy`, if it is a timeout or a failure to connect."""
    if failure is not None and failure.cause == "timeout":
        return failure._replace(cause="proxy")
    return socket_errors.through_proxy(failure)


def _pairs_of(headers: Headers) -> HeaderPairs:
    """Return the headers as pairs. This runs for every response, and `items()` is slower.

    https://github.com/urllib3/urllib3/blob/main/src/urllib3/_collections.py
    """
    if (lines := getattr(headers, "_container", None)) is None:
        return headers.items()
    return [(line[0], value) for line in lines.values() for value in line[1:]]


def peek(response: HTTPResponse, limit: int, seconds: float) -> Body:
    """Return the unread part of the body, waiting `seconds` at most, and leave it readable."""
    original = getattr(response, "_original_response", None)
    if original is not None and http_client.can_peek(original):
        read = partial(_read_like, response)
        return http_client.peek(original, limit, seconds, read, (HTTPError,))
    if not response.isclosed():
        return file_reads.rest_of_file(response._fp, limit)
    is_empty = response.tell() == 0 and not response.length_remaining and original is not None
    return Body() if is_empty else file_reads.UNREADABLE


def _read_like(response: HTTPResponse, duplicate: http.client.HTTPResponse) -> Iterator[bytes]:
    """Yield the raw body of `duplicate`, parsed as urllib3 would parse that of `response`.

    urllib3 accepts more spellings of `chunked` than `http.client` does.
    """
    reader = HTTPResponse(
        duplicate, response.headers, response.status, preload_content=False, decode_content=False
    )
    reader.chunk_left, reader.length_remaining = response.chunk_left, response.length_remaining
    if duplicate.chunk_left is not None:
        # `read()` leaves the chunks to `http.client`, and the application has begun that way.
        reader.chunked = False
    yield from reader.stream(http_client.PIECE, decode_content=False)
    if reader.length_remaining:
        raise http.client.IncompleteRead(b"")  # Version 1.26 does not check this.


def _report(call: Call[HTTPResponse], response: HTTPResponse, failure: HTTPError | None) -> None:
    """Count a new response, and record it if it may be an error.

    Unless the caller streams, the response's constructor has read the body, or has raised
    `failure`.
    """
    is_read = failure is not None or response.isclosed()
    is_plain = call.count_if_plain(response.status, response.headers, _pairs_of(response.headers))
    if not is_plain and (recorder := call.responded(response)):
        recorder.record(response, ReadTiming.IN_SPAN if is_read else ReadTiming.IF_EVER)
        if is_read and (listener := recorder.tracked.listener):
            listener.end() if failure is None else listener.fail(failure)
    if failure is not None:
        call.broken_off(response, failure)
    elif not is_read and call.outer is None:
        call.stay_with(response)


def _wrap_init(initialise: Function) -> Function:
    """Wrap `HTTPResponse.__init__` to report the response, which 1.26 builds after our hook."""

    def __init__(response: HTTPResponse, *args: object, **kwargs: object) -> None:
        original = kwargs.get("original_response")
        call = getattr(original, "__dict__", {}).pop(_CALL, None)
        try:
            initialise(response, *args, **kwargs)
        except HTTPError as failure:
            if call is not None:
                _report(call, response, failure)
            raise
        except BaseException as exception:  # A job's time limit may end the read of the body.
            if call is not None:
                call.failed(exception)
            raise
        if call is not None:
            _report(call, response, None)

    return __init__


def _wrap_increment(increment: Function) -> Function:
    """Wrap `Retry.increment` to note each resend.

    When the retries are used up, link the exception to the response and the URL.
    """

    def hook(*args: object, **kwargs: object) -> object:
        try:
            following = increment(*args, **kwargs)
        except HTTPError as error:
            pass_on(kwargs.get("response"), error)
            _urls[error] = _url_of(kwargs.get("_pool"), args[2] if len(args) > 2 else None)
            raise
        resends.note_loop()
        return following

    return hook


def _wrap_read(read: Function, *, fills_amount: bool = True) -> Function:
    """Wrap a reading method to report its bytes, and the body's end or failure, to the listener.

    `fills_amount` means that the method returns fewer bytes than asked for only at the body's end.
    """

    def hook(response: HTTPResponse, *args: object, **kwargs: object) -> object:
        reads: file_reads.Reads | None = getattr(response, file_reads.READS, None)
        try:
            if reads is None or not reads.is_ready:
                return read(response, *args, **kwargs)
            result = reads.call(read, response, *args, **kwargs)
        except BaseException as error:
            _note_broken(response, error)
            raise
        data = result or b""
        amount, decodes = _read_arguments(*args, **kwargs)
        is_decompressed = response.decode_content if decodes is None else decodes
        reads.listener.feed(data, is_decompressed)
        if _body_has_ended(response, len(data), amount, fills_amount, is_decompressed):
            # Before version 2, and in a read of a given size, a truncated body raises nothing.
            reads.listener.fail(None) if response.length_remaining else reads.listener.end()
        return result

    return hook


def _wrap_read1(read1: Function) -> Function:
    """Wrap `read1` like `read`, except that a short result does not mean the body has ended."""
    return _wrap_read(read1, fills_amount=False)


def _body_has_ended(
    response: HTTPResponse, size: int, amount: int | None, fills_amount: bool, decodes: bool
) -> bool:
    """Return True if a read that asked for `amount` bytes and got `size` was the body's last."""
    if fills_amount and amount is None:
        return True
    # In 1.26, a read also gives nothing while it is inside the header of a compressed body.
    if size == 0 and amount != 0 and not _IS_1_26:
        return True
    if not response.isclosed():
        return False
    # Once the connection is done with, decompressed bytes can still be waiting in urllib3 2.
    may_have_more = decodes and not _IS_1_26 and bool(response.headers.get("content-encoding"))
    fell_short = fills_amount and amount is not None and (amount < 0 or size < amount)
    return fell_short or not may_have_more


def _read_arguments(
    amt: Any = None, decode_content: Any = None, *_: object, **__: object
) -> tuple[int | None, bool | None]:
    """Return the two arguments that all reading methods share, however they were passed."""
    return amt, decode_content


def _wrap_read_chunked(read_chunked: Function) -> Function:
    """Wrap `read_chunked` to report its chunks to the listener, or a body that breaks off."""

    def hook(response: HTTPResponse, *args: object, **kwargs: object) -> Iterator[bytes]:
        chunks: Iterator[bytes] = read_chunked(response, *args, **kwargs)
        reads: file_reads.Reads | None = getattr(response, file_reads.READS, None)
        if reads is None or not reads.is_ready:
            return file_reads.reporting_failure(chunks, response, _note_broken)
        amount, decodes = _read_arguments(*args, **kwargs)
        return chunks if amount == 0 else reads.iterate(chunks, bool(decodes))

    return hook


def _note_broken(response: HTTPResponse, error: BaseException) -> None:
    """Link a failed read's exception to the response. Record it, if the span has ended."""
    if isinstance(error, HTTPError):
        _broken[error] = response
    if (call := vars(response).pop(CALL, None)) is not None:
        call.broken_off(response, error)


def _wrap_drain_conn(drain: Function) -> Function:
    """Wrap `drain_conn`, by which `Retry` discards a body, to show it to the listener first.

    Draining waits for every byte anyway, so this adds no wait.
    """

    def drain_conn(response: HTTPResponse, *args: object, **kwargs: object) -> object:
        reads: file_reads.Reads | None = getattr(response, file_reads.READS, None)
        if reads is not None and reads.is_ready:
            try:
                # These are the failures that draining ignores.
                with suppress(HTTPError, OSError, http.client.HTTPException):
                    is_unread = response.tell() == 0
                    while is_unread and reads.listener.wants_unread:
                        is_unread = bool(response.read(http_client.PIECE, decode_content=False))
            finally:
                reads.listener.close()
        return drain(response, *args, **kwargs)

    return drain_conn
