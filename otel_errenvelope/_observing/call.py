"""Follows one attempt of an HTTP call. The hook of every client library uses `observe()`.

    with observe(client, request) as call:
        response = send(request)
        if not call.count_if_plain(status, headers, pairs):
            if recorder := call.responded(response):
                recorder.record(response)

Calls. A `Call` is one attempt as one library sees it. It ends in `responded`, or in `failed` if the
block raises. If the body breaks while it is read later, the hook calls `broken_off`. We make no
span for a call: the verdict goes on the "stock span", which OpenTelemetry's own instrumentor for
that library made.

Layers. Libraries send through one another: requests and botocore use urllib3. Each hook on the way
makes its own `Call`, called a layer, whose `outer` is the layer above it. An attempt must still be
counted once and recorded once. The lowest layer counts it, because only that layer sees every
resend. The layer that has the span records it, unless the outcome will never get that far up, as
when urllib3's `Retry` swallows a 503. `_claim` makes that choice.

Plain successes. Nearly every response is a 2xx that cannot hide an error: it is no stream, and no
profile or setting asks us to look into it. `count_if_plain` counts such a response and returns
True, and the hook returns at once, without touching the body or writing to the span. Keep that path
short: `python -m benchmarks.bytecodes` measures it.
"""

from __future__ import annotations

import sys
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, Generic, NamedTuple, Protocol, TypeAlias

from opentelemetry import context
from opentelemetry.trace import Span, get_current_span

from .. import _state
from .._client_interface import Client, ResponseT
from .._config import Settings
from .._decoding import streams
from .._decoding.in_2xx import successes
from .._guard import Guard, is_abandonment
from .._model import (
    Body,
    HeaderPairs,
    Headers,
    ParsedResult,
    Request,
    ResponseView,
    TransportFailure,
)
from .._patching import restore
from .._telemetry import attributes, datadog, error_log, kept_spans, stock
from . import no_response, resends
from .no_response import NO_RESPONSE
from .response_recorder import ResponseRecorder
from .tracking import left_on, track

#: Seconds to wait for a body that the application may never read. Many servers write the headers
#: and the body one after the other, so the two can be a moment apart.
ARRIVAL_WAIT = 0.005
#: The attribute that keeps a `Call` on its response, if the body is read after the stock span ends.
CALL = "_errenvelope_call"

_RECORDING = Guard("recording a call")
_CONTENT_TYPE = frozenset({"content-type", b"content-type"})
_EMPTY_BODY = Body()
_SUCCESSES = range(200, 300)


class Watcher(Protocol):
    """Is told when each `Call` begins and ends, even with the instrumentor off. Retries use it."""

    def began(self, call: AnyCall) -> None: ...

    def ended(self, call: AnyCall, exception: BaseException | None) -> None: ...


#: A call of any client library.
AnyCall: TypeAlias = "Call[Any]"

watcher: ContextVar[Watcher | None] = ContextVar("otel_errenvelope_watcher", default=None)
#: The watchers of requests that are sent from a thread which does not inherit the context.
watched_requests: dict[Request, Watcher] = {}

_current: ContextVar[AnyCall | None] = ContextVar("otel_errenvelope_call", default=None)


def watcher_of(request: Request) -> Watcher | None:
    """Return the current context's watcher, or else the one registered for `request`."""
    found = watcher.get()
    # Some requests are tuples, which cannot be looked up, and are never watched.
    if found is None and watched_requests and type(request).__hash__ is object.__hash__:
        return watched_requests.get(request)
    return found


def is_left_to_layer_above(client: Client[ResponseT]) -> bool:
    """Return True if an outer `Call` is sure to record this attempt, so `client` need not."""
    outer = _current.get()
    if outer is None or not outer.is_open:
        return False
    return outer.is_traced and outer.sees_all_beneath and client.stock_module not in sys.modules


class _Traced(NamedTuple):
    """A call, and the span on which its outcome belongs."""

    call: AnyCall
    span: Span


class Call(Generic[ResponseT]):
    """One attempt as one client library sees it. Enter it around the code that sends."""

    #: True if this `Call` wraps one network send. A `Relay` may wrap several.
    is_send = True
    #: True if every response and exception of the lower library reaches this hook.
    sees_all_beneath = True
    #: False if only a watcher is interested in the call.
    is_traced = True

    is_open = False
    status: int | None = None
    _has_failed = _is_abandoned = False
    #: True once this layer or a lower one has added the attempt to `errenvelope.calls`.
    is_counted = False
    #: The status that a lower layer last recorded, or 0 if it recorded that no response came.
    _status_recorded_beneath: int | None = None
    _watcher: Watcher | None = None
    #: The context in which the response came, if its body is read in another.
    _context: context.Context | None = None

    def __init__(self, client: Client[ResponseT], request: Request) -> None:
        self.client = client
        self.request = request
        # A task that was started during a call inherits the variable, and outlives the call.
        outer = _current.get()
        self.outer: AnyCall | None = outer if outer is not None and outer.is_open else None

    def __reduce__(self) -> tuple[type[None], tuple[()]]:
        """Pickle and copy as `None`, so that a pickled response loads without this package."""
        return type(None), ()

    def __enter__(self) -> Call[ResponseT]:
        if kept_spans.replaced_ends or datadog.OWNS_CONTEXT:  # Both are false for most calls.
            kept_spans.begin_attempt()
        if (found := watcher_of(self.request) if watched_requests else watcher.get()) is not None:
            self._watcher = found
            found.began(self)
        if (active := _state.active) is not None and active.settings.log_errors:
            error_log.note_start()
        self.is_open = True
        self._token = _current.set(self)
        return self

    def __exit__(self, kind: object, exception: BaseException | None, trace: object) -> None:
        self.is_open = False
        restore(_current, self._token)
        # The response may keep this call, and the token and the watcher can refer to the response.
        # Drop both, to avoid a reference cycle.
        del self._token
        if self._watcher is not None:
            watching, self._watcher = self._watcher, None
            watching.ended(self, exception)
        if exception is None or isinstance(exception, GeneratorExit):
            return
        if self.status is None:
            self.failed(exception)
        elif self.is_traced:  # The exception came while we read the body ahead.
            self._record_if_abandoned(exception)

    @_RECORDING
    def count_if_plain(self, status: int, headers: Headers, pairs: HeaderPairs) -> bool:
        """Count a success that needs no further look, and return True. Otherwise do nothing.

        Nearly every call ends here. `headers` and `pairs` are the response's headers in two forms.
        """
        active, url = _state.active, str(self.request.url)
        if (
            status not in _SUCCESSES
            or active is None
            or active.looks_at_every_success
            or self.is_counted
            or self.outer
            or resends.last_attempt.get()
            or streams.is_stream(headers.get("content-type"))
            or active.settings.registry.origin(url).find_hint(url)
        ):
            return False
        self.status = status
        self.is_counted = True
        if self.own_span() is not None:
            active.recorder.traffic.count(url, status, pairs, None)
        return True

    @_RECORDING
    def responded(self, response: ResponseT) -> ResponseRecorder[ResponseT] | None:
        """Count the attempt, and return a recorder if this layer has to record its response."""
        view = self.client.view(response)
        self.status = view.status
        if not self.is_send and view.status < 400:
            kept_spans.begin_attempt()  # A cache or a fallback may have hidden a failure.
        if (active := _state.active) is None:
            return None
        url = str(self.request.url)  # Some libraries put it together anew each time.
        if not self.is_counted:
            self._count(active, url, view)
        if view.status < 400 and not _needs_look(active.settings, self, url, view):
            return None
        if (traced := self._claim(view)) is None:
            return None
        tracked = track(self.client, response, active.settings, traced.call.request, view)
        if tracked.listener is not None:
            return None  # Another layer is listening.
        resends.note_outcome(tracked.resend, tracked.head)
        return ResponseRecorder(self.client, active, traced.span, tracked, ARRIVAL_WAIT)

    @_RECORDING
    def failed(
        self,
        exception: BaseException,
        classify: Callable[[BaseException], TransportFailure | None] | None = None,
        view: ResponseView = NO_RESPONSE,
    ) -> None:
        """Count the attempt, and record why `exception` left it without a whole response.

        `__exit__` calls this, and only the first call has an effect. So a hook that knows more can
        call it earlier: `classify` replaces `Client.failure`, and `view` is a response that the
        library dropped because its body broke off.
        """
        active = _state.active
        if active is None or self._has_failed or not self.is_traced:
            return
        self._has_failed, was_counted_beneath = True, self.is_counted
        self.count(view)
        if (failure := (classify or self.client.failure)(exception)) is None:
            # If the caller gave up between attempts, as in a `Retry`'s wait, keep the last error.
            if not was_counted_beneath or self._status_recorded_beneath is None:
                self._record_if_abandoned(exception)
            return
        if (traced := self._claim(NO_RESPONSE)) is None:
            return
        if self.request.method not in (None, traced.call.request.method):
            return  # This is a layer's own request, as for a token, beneath another's span.
        head = no_response.head_of(traced.call.client, active.settings, traced.call.request, view)
        verdict = no_response.verdict_on(head, failure)
        no_response.note(exception, verdict)
        no_response.record(active.recorder, traced.span, head, verdict)

    @_RECORDING
    def count(self, view: ResponseView) -> None:
        """Add the attempt to `errenvelope.calls` if no layer has yet. `responded` does so too."""
        if not self.is_counted and _state.active is not None:
            self._count(_state.active, str(self.request.url), view)

    def _count(self, active: _state.Active, url: str, view: ResponseView) -> None:
        """Count the attempt, and any resend, if it is traced. Mark all outer layers as counted."""
        self.is_counted = True
        if self.outer is not None and (span := self.outer.span_for_beneath()) is not None:
            call, url = self.outer, str(self.outer.request.url)
        elif (span := self.own_span()) is not None:
            call = self
        else:
            return
        outer = self.outer
        while outer is not None:
            outer.is_counted, outer = True, outer.outer
        active.recorder.traffic.count(url, view.status, view.headers, call.client.default_profile)
        if (last := resends.last_attempt.get()) is not None:
            sent = call.client.request_header_pairs(call.request)
            number = resends.count_if_resend(last, call.request.method, url, sent)
            if number and span.is_recording():
                span.set_attribute(attributes.RESEND_COUNT, number)

    @_RECORDING
    def _record_if_abandoned(
        self, exception: BaseException, view: ResponseView = NO_RESPONSE
    ) -> None:
        """Record the attempt as abandoned if `exception` is a cancellation or a time limit."""
        active = _state.active
        if active is None or self._is_abandoned or not is_abandonment(exception):
            return
        if (traced := self._traced()) is None:
            return
        self._is_abandoned = True
        self._mark_outer_layers(NO_RESPONSE.status)
        head = no_response.head_of(traced.call.client, active.settings, traced.call.request, view)
        with no_response.span_for_body(active.recorder, traced.span, head, None) as span:
            active.recorder.record_abandoned(span, head)

    def stay_with(self, response: ResponseT) -> None:
        """Store this call and the context on `response`, so that `broken_off` can find the span."""
        if _state.active is not None:
            self._context = None if datadog.OWNS_CONTEXT else context.get_current()
            getattr(response, "__dict__", {})[CALL] = self

    @_RECORDING
    def broken_off(self, response: ResponseT, exception: BaseException) -> None:
        """Record that reading the body of `response` raised `exception`, unless already counted."""
        active, failure = _state.active, self.client.failure(exception)
        tracked = next(filter(None, map(left_on, self.client.carriers(response))), None)
        if active is None or (tracked is not None and tracked.is_counted):
            return
        view = self.client.view(response)
        if failure is None:
            if view.status < 400:  # An error is counted as that, however little of it was read.
                self._record_if_abandoned(exception, view)
            return
        if (traced := self._traced()) is None:
            return
        self._mark_outer_layers(NO_RESPONSE.status)
        head = no_response.head_of(traced.call.client, active.settings, traced.call.request, view)
        verdict = no_response.verdict_on(head, failure)
        no_response.note(exception, verdict)
        if tracked is not None:
            tracked.is_counted = True
        if traced.span is get_current_span():
            no_response.record(active.recorder, traced.span, head, verdict)
        else:
            no_response.record_late(active.recorder, traced.span, head, verdict, exception)

    @_RECORDING
    def redirected(self, is_next_hop: Callable[[Request], bool]) -> None:
        """Let this call's span cover the redirect's new request, which `is_next_hop` recognises."""
        span = self.own_span() if _state.active is not None else None
        if span is not None and span.is_recording():
            stock.note_redirect(span, is_next_hop)

    def own_span(self) -> Span | None:
        """Return the span of this layer's library for the request. See `stock.span_of`."""
        return stock.span_of(self.client.library, self.request)

    def span_for_beneath(self) -> Span | None:
        """Return this call's span for a lower layer's outcome, or None if that has its own."""
        return self.own_span()

    def never_sees(self, view: ResponseView) -> bool:
        """Return True if the outcome `view` may not reach this layer, so a lower one records it."""
        return False

    def _claim(self, view: ResponseView) -> _Traced | None:
        """Return the call and span to record `view` on, and tell outer layers not to record it.

        Return None if another layer records this outcome, or if the call is not traced.
        """
        if view.status == self._status_recorded_beneath:
            return None
        above = self._traced_above()
        if above is not None and not above.call.never_sees(view):
            return None
        if (traced := above or self._traced_here()) is not None:
            self._mark_outer_layers(view.status)
        return traced

    def _traced(self) -> _Traced | None:
        """Return the outer layer and its span, or else this one, in the response's context."""
        token = None if self._context is None else context.attach(self._context)
        try:
            return self._traced_above() or self._traced_here()
        finally:
            if token is not None:
                context.detach(token)

    def _traced_here(self) -> _Traced | None:
        """Return this call and its span, or None if it is not traced."""
        span = self.own_span()
        return None if span is None else _Traced(self, span)

    def _traced_above(self) -> _Traced | None:
        """Return the outer call and its span, if this attempt's outcome belongs on that span."""
        if self.outer is None or (span := self.outer.span_for_beneath()) is None:
            return None
        return _Traced(self.outer, span)

    def _mark_outer_layers(self, status: int) -> None:
        """Note on each outer `Call` that an outcome with `status` has been recorded already."""
        outer = self.outer
        while outer is not None:
            outer._status_recorded_beneath, outer = status, outer.outer


observe = Call


class Relay(Call[ResponseT]):
    """A layer that passes a request on. Any number may go out, each with a span of its own."""

    is_send = sees_all_beneath = False
    _span: Span | None = None

    def __enter__(self) -> Call[ResponseT]:
        self._span = get_current_span()
        return super().__enter__()

    def count_if_plain(self, status: int, headers: Headers, pairs: HeaderPairs) -> bool:
        return False  # `responded` must run, to discard a failure that this success replaces.

    def own_span(self) -> Span | None:
        """Return the library's span for the request, as it was current when the relay began."""
        return stock.span_of(self.client.library, self.request, self._span)

    def span_for_beneath(self) -> Span | None:
        """Return this relay's span, or None if another span has become current since."""
        return self.own_span() if self._span is get_current_span() else None

    def never_sees(self, view: ResponseView) -> bool:
        """Return True only for an attempt without a response, which a layer between may resend."""
        return view is NO_RESPONSE


class Untraced(Call[ResponseT]):
    """A call in which only a watcher is interested, such as one through a mock transport."""

    is_traced = False

    def own_span(self) -> Span | None:
        return None


class Connecting(Call[ResponseT]):
    """An attempt that failed before the library beneath the span had been given its headers."""

    def own_span(self) -> Span | None:
        """Return the stock span without looking for its id in the request's headers."""
        return stock.span_of(self.client.library._replace(propagates=False), self.request)


def _needs_look(settings: Settings, call: AnyCall, url: str, view: ResponseView) -> bool:
    """Return True if a response below 400 may contain a failure, or its request id is wanted."""
    if settings.request_id_on_success:
        return True
    if isinstance(view.parsed, ParsedResult):
        profile = settings.registry.get(call.client.default_profile or "")
        return successes.is_marked(profile, view.parsed.operation)
    if view.parsed is not None:
        return True
    if view.body == _EMPTY_BODY:
        return False
    content_types = (value for name, value in view.headers if name.lower() in _CONTENT_TYPE)
    if streams.is_stream(next(content_types, None)):
        return True
    return successes.may_be_error(settings, call.request.method, url, view.status)
