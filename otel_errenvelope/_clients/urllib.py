"""Observes urllib. `do_open` gets each response before a handler raises on it or follows it."""

from __future__ import annotations

import http.client
import urllib.request
from collections.abc import Iterator
from functools import partial
from http.client import HTTPResponse
from urllib.error import HTTPError, URLError
from urllib.parse import unquote, urlsplit

from .._client_interface import Listener
from .._model import Body, PlainRequest, Request, ResponseView, TransportFailure
from .._observing.call import CALL, observe
from .._patching import Function, Patch
from . import file_reads, http_client, socket_errors

#: urllib raises an `HTTPError` in the place of a failed response, and it can be read like one.
Response = HTTPResponse | HTTPError


class UrllibClient(file_reads.FileLikeClient[Response]):
    def hooks(self) -> list[Patch]:
        reads = ("read", "read1", "readline")
        return [
            Patch(urllib.request, "AbstractHTTPHandler.do_open", self._wrap_do_open),
            *(Patch(http.client, f"HTTPResponse.{method}", _wrap_read) for method in reads),
            Patch(http.client, "HTTPResponse.readinto", _wrap_readinto),
            Patch(http.client, "HTTPResponse.close", self._wrap_close),
        ]

    def view(self, response: Response) -> ResponseView:
        status = response.code if isinstance(response, HTTPError) else response.status
        # `items()` would have the e-mail package parse each value. A test may give a plain dict.
        headers = {} if response.headers is None else response.headers
        return ResponseView(status, [*getattr(headers, "raw_items", headers.items)()])

    def request_of(self, response: Response) -> Request:
        own = vars(response).get("filename" if isinstance(response, HTTPError) else "url")
        return PlainRequest(None, str(own or getattr(response, "url", "")))

    def carriers(self, response: Response) -> tuple[object]:
        return (_source_of(response),)

    def peek(self, response: Response, limit: int, seconds: float) -> Body:
        source = _source_of(response)
        if not isinstance(source, HTTPResponse):
            return file_reads.rest_of_file(source, limit)
        if not http_client.can_peek(source):
            return file_reads.UNREADABLE
        return http_client.peek(source, limit, seconds, _read_all)

    def failure(self, exception: BaseException) -> TransportFailure | None:
        if not isinstance(exception, URLError):
            return socket_errors.failure_of(exception)
        # `URLError` wraps failures of both connecting and sending, and does not say which.
        reason = exception.reason
        found = socket_errors.failure_of(reason) if isinstance(reason, Exception) else None
        return TransportFailure("connect_timeout") if found and found.cause == "timeout" else found

    def probe(self, url: str) -> None:
        try:
            urllib.request.urlopen(url).close()
        except HTTPError as response:
            with response:
                response.read()

    def _wrap_do_open(self, do_open: Function) -> Function:
        """Wrap `do_open` to record the response or the failure of each request."""

        def hook(
            handler: object,
            http_class: object,
            req: urllib.request.Request,
            *args: object,
            **kwargs: object,
        ) -> object:
            with observe(self, _Request(req)) as call:
                try:
                    response = do_open(handler, http_class, req, *args, **kwargs)
                except URLError as error:
                    call.failed(error, partial(self._failure_to_open, req))
                    raise
                if recorder := call.responded(response):
                    recorder.record(response)
                call.stay_with(response)
            return response

        return hook

    def _failure_to_open(
        self, req: urllib.request.Request, error: BaseException
    ) -> TransportFailure | None:
        """Classify an exception of `do_open`. A failed connect is the proxy's, if one is used."""
        # A proxy's handler puts its own host in the place of the URL's.
        is_direct = req.host == unquote(urlsplit(req.full_url).netloc)
        failure = self.failure(error)
        return failure if is_direct else socket_errors.through_proxy(failure)


class _Request:
    """Describes a request without keeping its body, since the response keeps this object."""

    def __init__(self, request: urllib.request.Request) -> None:
        self.method = request.get_method().upper()
        self.url = request.full_url
        self._headers = (request.unredirected_hdrs, request.headers)

    @property
    def headers(self) -> dict[str, str]:
        # A redirect capitalises the names that it copies.
        return {name.lower(): value for part in self._headers for name, value in part.items()}


def _source_of(response: Response) -> object:
    """Return the object that the body is read from: the response, or the file in an `HTTPError`."""
    return response.fp if isinstance(response, HTTPError) else response


def _read_all(response: HTTPResponse) -> Iterator[bytes]:
    """Yield the rest of the body in pieces. Raise `IncompleteRead` if it falls short."""
    while piece := response.read1(http_client.PIECE):
        yield piece
    if response.length:
        raise http.client.IncompleteRead(b"")  # Only `read()` of the whole body checks this.


def _wrap_read(read: Function) -> Function:
    """Wrap a reading method of `HTTPResponse` to report its bytes, or a body that breaks off."""

    def hook(response: HTTPResponse, *args: object, **kwargs: object) -> object:
        reads: file_reads.Reads | None = getattr(response, file_reads.READS, None)
        if reads is not None and reads.thread is not None:
            return read(response, *args, **kwargs)  # An enclosing read reports these bytes.
        try:
            if reads is None or not reads.is_ready:
                return read(response, *args, **kwargs)
            data = reads.call(read, response, *args, **kwargs)
        except BaseException as exception:
            if (call := vars(response).pop(CALL, None)) is not None:
                call.broken_off(response, exception)
            raise
        _report_read(reads.listener, response, data)
        return data

    return hook


def _wrap_readinto(readinto: Function) -> Function:
    """Wrap `HTTPResponse.readinto` to report the bytes that it reads to the listener."""

    def hook(response: HTTPResponse, b: bytearray, *args: object, **kwargs: object) -> object:
        reads: file_reads.Reads | None = getattr(response, file_reads.READS, None)
        if reads is None or not reads.is_ready:
            return readinto(response, b, *args, **kwargs)
        size = reads.call(readinto, response, b, *args, **kwargs)
        _report_read(reads.listener, response, bytes(memoryview(b).cast("B")[:size]))
        return size

    return hook


def _report_read(listener: Listener, response: HTTPResponse, data: bytes) -> None:
    """Give the listener the bytes of a read, and tell it if the body has ended or fallen short."""
    listener.feed(data)
    if response.isclosed() and response.length:
        listener.fail(None)  # A read of a given size raises nothing when it falls short.
    elif response.isclosed() or response.length == 0:
        listener.end()
