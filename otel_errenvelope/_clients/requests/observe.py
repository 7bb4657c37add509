"""Observes requests, through `dispatch_hook` and `HTTPAdapter.send`.

The first gets each hop's response inside the stock span, with any adapter. The second gets each
request that really goes out. Only `_content` and `_content_consumed` show whether a body has been
read, without reading it:
https://github.com/psf/requests/blob/main/src/requests/models.py
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextvars import ContextVar
from functools import cached_property, partial
from typing import cast
from weakref import WeakSet

import requests
from requests import PreparedRequest, Response, exceptions
from requests.adapters import BaseAdapter, HTTPAdapter
from urllib3 import HTTPResponse, Retry
from urllib3.exceptions import HTTPError, ProtocolError

from ..._client_interface import Listener, RetrySupport
from ..._guard import causes, time_limit_in
from ..._model import (
    Body,
    HeaderPairs,
    Headers,
    PlainRequest,
    Request,
    ResponseView,
    TransportFailure,
)
from ..._observing.call import CALL, Call, Relay, observe
from ..._observing.no_response import NO_RESPONSE
from ..._observing.response_recorder import ReadTiming
from ..._patching import Function, Patch
from ..._telemetry import stock
from ..._telemetry.contrib import is_http_instrumentation_enabled
from .. import file_reads, socket_errors, urllib3

# What each exception means if it wraps none of urllib3's, as when a mock or an adapter made it.
_FAILURES = {
    exceptions.SSLError: socket_errors.REJECTED_TLS,
    exceptions.ProxyError: TransportFailure("proxy", may_be_resent=False),
    exceptions.ConnectTimeout: socket_errors.CONNECT_TIMEOUT,
    exceptions.Timeout: TransportFailure("timeout"),
    exceptions.ConnectionError: TransportFailure("disconnected"),
    exceptions.ChunkedEncodingError: TransportFailure("disconnected"),
    exceptions.ContentDecodingError: socket_errors.GARBLED,
}
_SUCCESSES = range(200, 300)
_REDIRECTS = range(300, 400)

# The URL from which `HTTPAdapter.send` got a plain success, or "" for any other response. It is
# None if that has not returned since `dispatch_hook` last ran.
_plain_url: ContextVar[object] = ContextVar("otel_errenvelope_plain_url", default=None)


class RequestsClient(file_reads.FileLikeClient[Response]):
    def hooks(self) -> list[Patch]:
        return [
            self.send_hook,
            Patch(requests.sessions, "dispatch_hook", self._wrap_dispatch_hook),
            # These two also serve adapters whose `raw` is not urllib3's.
            Patch(requests, "Response.iter_content", self._wrap_iter_content),
            Patch(requests, "Response.close", self._wrap_close),
        ]

    @cached_property
    def send_hook(self) -> Patch:
        """The patch on `HTTPAdapter.send`. Retries use it to see what a custom adapter sends."""
        return Patch(requests.adapters, "HTTPAdapter.send", self._wrap_send)

    def exclusion_hooks(self) -> list[Patch]:
        return [_PatchEveryAdapter(self._wrap_to_exclude)]

    @cached_property
    def retry(self) -> RetrySupport:
        from .retry import SessionRetries  # Most applications never ask for them.

        return SessionRetries(self, self.send_hook)

    def view(self, response: Response) -> ResponseView:
        body = None
        if isinstance(response._content, bytes):
            body = Body(response._content, is_decompressed=True)
        elif response.raw is None:
            body = Body()
        return ResponseView(response.status_code, _pairs_of(response.headers), body)

    def request_header_pairs(self, request: Request) -> Callable[[], HeaderPairs]:
        return partial(_pairs_of, request.headers)

    def request_of(self, response: Response) -> Request:
        """Return the response's request, or a stand-in: adapters and tests may leave it out."""
        return response.request or PlainRequest(None, response.url or "")

    def carriers(self, response: Response) -> tuple[object, ...]:
        """Return the response and its `raw`, which adapters and SDKs put into other responses."""
        return response, response.raw

    def peek(self, response: Response, limit: int, seconds: float) -> Body:
        if _is_used_up(response):
            return file_reads.UNREADABLE
        if isinstance(response.raw, HTTPResponse):
            return urllib3.peek(response.raw, limit, seconds)
        return file_reads.rest_of_file(response.raw, limit)

    def listen(self, response: Response, listener: Listener) -> object:
        if _is_used_up(response):
            listener.fail(None)  # A hook has iterated over the body, and kept it to itself.
        source = response.raw if isinstance(response.raw, HTTPResponse) else response
        return file_reads.listen(source, listener)

    def failure(self, exception: BaseException) -> TransportFailure | None:
        wrapped = next(iter(exception.args), None)
        usual = next((each for cls, each in _FAILURES.items() if isinstance(exception, cls)), None)
        if usual is None:  # requests lets some of urllib3's through, and `raw` raises no others.
            original = wrapped if isinstance(exception, exceptions.InvalidHeader) else exception
            found = urllib3.failure_of(original) if isinstance(original, Exception) else None
            return found and found.never_resent()
        if time_limit_in(exception) or _is_from_request_body(exception):
            return None
        if isinstance(wrapped, HTTPError):
            return urllib3.failure_of(wrapped)
        return socket_errors.relabelled(exception, usual)

    def url_in(self, exception: BaseException) -> str:
        return str(getattr(vars(exception).get("request"), "url", None) or "")

    def probe(self, url: str) -> None:
        requests.get(url)

    def _wrap_send(self, send: Function) -> Function:
        """Wrap `HTTPAdapter.send` to count each request, and to record a transport failure.

        A response is recorded later, in `dispatch_hook`, after the application's hooks have run.
        """

        def hook(
            adapter: HTTPAdapter, request: PreparedRequest, *args: object, **kwargs: object
        ) -> object:
            retry = getattr(adapter, "max_retries", None)  # Applications also set a number.
            if getattr(retry, "total", 0) != 0 or getattr(retry, "status_forcelist", None):
                call: Call[Response] = _CallWithRetry(self, request, retry)
            else:
                call = observe(self, request)
            with call:
                response = send(adapter, request, *args, **kwargs)
                _plain_url.set(_count(call, response))
            return response

        return hook

    def _wrap_to_exclude(self, send: Function) -> Function:
        """Wrap an adapter's `send` so that no lower library traces an excluded request."""

        def hook(
            adapter: BaseAdapter, request: PreparedRequest, *args: object, **kwargs: object
        ) -> object:
            # A stock span disables HTTP instrumentation beneath it. So if that is still enabled,
            # the stock instrumentor skipped this request, perhaps for an exclusion given in code.
            if is_http_instrumentation_enabled() and (
                stock.is_on(self.library) or stock.is_excluded(self.library, request)
            ):
                with stock.keeping_excluded():
                    return send(adapter, request, *args, **kwargs)
            return send(adapter, request, *args, **kwargs)

        return hook

    def _wrap_dispatch_hook(self, dispatch: Function) -> Function:
        """Wrap `dispatch_hook` to record the response that the application's hooks leave."""

        def dispatch_hook(
            key: str, hooks: object, hook_data: object, *args: object, **kwargs: object
        ) -> object:
            if (plain_url := _plain_url.get()) is None:
                self._count_unseen(hook_data)
            # The application's hooks go first: an auth handler may replace a 401 with a success.
            try:
                response = dispatch(key, hooks, hook_data, *args, **kwargs)
            except Exception as failure:
                if getattr(hook_data, "status_code", None) in _SUCCESSES and self.failure(failure):
                    raise  # The body broke off as a hook read it, which is recorded already.
                # A `Response` that failed is false, so `or` would pass it over.
                found = getattr(failure, "response", None)
                # As with `raise_for_status()` in a hook, requests will not read the body now.
                listener = self._report(hook_data if found is None else found, ReadTiming.IF_EVER)
                if listener is not None and not kwargs.get("stream"):
                    listener.close()
                raise
            finally:
                _plain_url.set(None)
            if kwargs.get("stream"):
                self._report(response, ReadTiming.IF_EVER)
            elif not plain_url or not _is_success_from(plain_url, response):
                self._report(response, ReadTiming.IN_SPAN)
            return response

        return dispatch_hook

    def _count_unseen(self, response: object) -> None:
        """Count the response of an adapter that has answered without `HTTPAdapter.send`."""
        if isinstance(response, Response) and isinstance(response.status_code, int):
            view = ResponseView(response.status_code, _pairs_of(response.headers))
            Relay(self, self.request_of(response)).count(view)

    def _report(self, response: object, timing: ReadTiming) -> Listener | None:
        """Record a response if it may be an error. Return the listener on its body, if any."""
        if not isinstance(response, Response) or not isinstance(response.status_code, int):
            return None  # It is a mock.
        request = self.request_of(response)
        call = Relay(self, request)
        call.is_counted = True  # That was done before the hooks ran.
        if response.status_code in _REDIRECTS and response.is_redirect:
            # The next hop is known by its `hooks`, the only object that it shares with this one.
            hooks = getattr(request, "hooks", None)
            call.redirected(lambda hop: getattr(hop, "hooks", None) is hooks)
            return None
        if timing is ReadTiming.IF_EVER:
            call.stay_with(response)
        if (recorder := call.responded(response)) is None:
            return None
        to_proxy = getattr(getattr(response.raw, "_pool", None), "proxy_headers", None)
        if to_proxy and isinstance(to_proxy, dict):
            recorder.tracked.add_request_headers(to_proxy.items())
        recorder.record(response, timing)
        return recorder.tracked.listener

    def _wrap_iter_content(self, iter_content: Function) -> Function:
        """Wrap `iter_content` to report its chunks to the listener, or a body that breaks off."""

        def hook(response: Response, *args: object, **kwargs: object) -> Iterator[object]:
            chunks: Iterator[object] = iter_content(response, *args, **kwargs)
            reads: file_reads.Reads | None = getattr(response, file_reads.READS, None)
            if reads is not None and reads.is_ready:
                # requests decompresses only through the `stream` method of `raw`.
                chunks = reads.iterate(chunks, hasattr(response.raw, "stream"))
            return file_reads.reporting_failure(chunks, response, self._report_broken)

        return hook

    def _report_broken(self, response: Response, exception: BaseException) -> None:
        """Record a 2xx whose body broke off. A streamed one has its span in its `CALL`."""
        if response.status_code in _SUCCESSES:
            call = vars(response).pop(CALL, None) or Relay(self, self.request_of(response))
            call.broken_off(response, exception)


class _CallWithRetry(Call[Response]):
    """A call through an adapter with urllib3's `Retry`, which hides the failures it retries."""

    sees_all_beneath = False

    def __init__(self, client: RequestsClient, request: PreparedRequest, retry: object) -> None:
        super().__init__(client, request)
        self._retry = cast("Retry", retry)

    def never_sees(self, view: ResponseView) -> bool:
        if view.status < 400:
            return view is NO_RESPONSE
        has_wait = any(name.lower() == "retry-after" and value for name, value in view.headers)
        return self._retry.is_retry(self.request.method or "", view.status, has_wait)


class _PatchEveryAdapter(Patch):
    """Hooks the `send` of every adapter class, since a subclass need not call its parent's."""

    def __init__(self, make_hook: Callable[[Function], Function]) -> None:
        super().__init__(requests, "Session.mount", self._wrap_mount)
        self._make_send_hook = make_hook
        self._hooked_classes: WeakSet[type] = WeakSet()

    def install(self) -> None:
        super().install()
        classes: list[type] = [BaseAdapter]
        for cls in classes:  # The list grows as we go.
            classes += cls.__subclasses__()
            self._hook_class(cls)

    def remove(self) -> None:
        super().remove()
        for cls in list(self._hooked_classes):
            Patch(cls, "send", self._make_send_hook).remove()

    def _hook_class(self, cls: type) -> None:
        """Hook the `send` of one adapter class, unless that was done before."""
        if cls not in self._hooked_classes and callable(getattr(cls, "send", None)):
            self._hooked_classes.add(cls)
            Patch(cls, "send", self._make_send_hook).install()

    def _wrap_mount(self, mount: Function) -> Function:
        """Wrap `Session.mount` to hook adapter classes that are defined after `install()`."""

        def hook(
            session: object, prefix: str, adapter: object, *args: object, **kwargs: object
        ) -> object:
            self._hook_class(type(adapter))
            return mount(session, prefix, adapter, *args, **kwargs)

        return hook


def _count(call: Call[Response], response: Response) -> object:
    """Count the response of `HTTPAdapter.send`. Return its URL if it needs no further look."""
    try:
        status, pairs = response.status_code, _pairs_of(response.headers)
    except AttributeError:
        return ""  # A test's double may return anything.
    if call.count_if_plain(status, response.headers, pairs):
        return call.request.url
    if isinstance(status, int):
        call.status = status
        call.count(ResponseView(status, pairs))
    return ""


def _is_success_from(url: object, response: Response) -> bool:
    """Return True if `response` is a 2xx for `url`. An adapter or a hook may have changed either.

    An adapter that pins a host's address, for one, sends to another URL and then restores it.
    """
    try:
        return response.status_code in _SUCCESSES and response.request.url == url
    except AttributeError:
        return False


def _is_from_request_body(exception: BaseException) -> bool:
    """Return True if the failure is that of a download which is being piped into this upload.

    urllib3 reports that as a failure of the upload's own connection.
    """
    aborted = (each for each in causes(exception) if isinstance(each, ProtocolError))
    return any(isinstance(arg, requests.RequestException) for each in aborted for arg in each.args)


def _is_used_up(response: Response) -> bool:
    """Return True if the response's body has already been read or iterated over."""
    return bool(vars(response).get("_content_consumed"))


def _pairs_of(headers: Headers | None) -> HeaderPairs:
    """Return the headers as pairs. This runs for every response, and `items()` is slower.

    https://github.com/psf/requests/blob/main/src/requests/structures.py
    """
    store: dict[str, tuple[str, object]] | None = getattr(headers, "_store", None)
    if store is not None:
        return store.values()
    return headers.items() if headers else ()
