"""Records the attempts of a retried request on spans and counters.

Usually each attempt has a stock span of its own, which is kept open until we know whether a resend
follows. So a failed attempt's span has its true end time, but is exported after the wait.

Sometimes one stock span encloses all attempts: when OpenTelemetry's transport wrapper is outside a
`RetryTransport`, or after requests followed a redirect or a challenge. That span then stands for
the last attempt, and we add a span for each earlier one.
"""

from __future__ import annotations

import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial

from opentelemetry import context, trace
from opentelemetry.trace import Span, SpanContext, SpanKind, StatusCode

from .. import _url
from .._client_interface import Library
from .._guard import Guard
from .._model import Request, Scalar
from .._observing import no_response
from .._profiles.origins import Origin
from .._telemetry import attributes, kept_spans, stock
from .._telemetry.recorder import Recorder
from .attempt import CHALLENGES, AnyAttempt

# The attributes that an added span copies from the stock span, in either semantic convention.
_COPIED = (
    *("http.method", "http.request.method", "http.request.method_original", "user_agent.original"),
    *("server.address", "server.port", "network.peer.address", "network.peer.port"),
)
_STATUS_KEYS = {
    "http.method": "http.status_code",
    "http.request.method": "http.response.status_code",
}
_URLS = ("http.url", "url.full")
_RECORDING = Guard("recording an attempt")


class AttemptSpans:
    """Writes the resend count, delay and stop reason of one call's attempts to their spans."""

    #: The first attempt's stock span, if the call has no parent and so began a trace with it.
    root: SpanContext | None = None
    _kept: kept_spans.KeptSpan | None = None

    def __init__(
        self, recorder: Recorder, origin: Origin, library: Library, request: Request
    ) -> None:
        self._recorder = recorder
        self._origin = origin
        self._library = library
        self._request = request
        self._outside = trace.get_current_span()
        self._start_time = self._end_time = 0

    @contextmanager
    def in_first_trace(self) -> Iterator[None]:
        """Make the first attempt's span the parent, so that a resend begins no trace of its own."""
        assert self.root is not None
        token = context.attach(trace.set_span_in_context(trace.NonRecordingSpan(self.root)))
        try:
            yield
        finally:
            context.detach(token)

    def begin(self) -> None:
        """Note an attempt's start time, and keep its stock span open if that has begun already."""
        self._start_time = time.time_ns()
        kept_spans.begin_attempt()
        self.keep_current_span()

    def end(self) -> None:
        """Note the time at which the attempt's send ended."""
        self._end_time = time.time_ns()

    @_RECORDING
    def keep_current_span(self) -> None:
        """Keep the current stock span open, and release the previous one. Ignore child spans.

        If a transport sends several requests, the last one's span stands for the attempt.
        """
        span, kept = stock.current_span_of(self._library), self._kept
        if span is None or span is self._outside or (kept and _is_within(span, kept.span)):
            return
        self.release()
        self._kept = kept_spans.keep_open(span)

    def release(self) -> None:
        """Let the stock span that is kept open end, if there is one."""
        kept, self._kept = self._kept, None
        if kept is not None:
            kept.release()

    @_RECORDING
    def record(self, number: int, attempt: AnyAttempt, is_last: bool) -> None:
        """Record attempt `number` unless it is a first-time success, and then release its span."""
        try:
            if attempt.event is not None or number > 1:
                self._record(number, attempt, is_last)
        finally:
            self.release()

    def record_abandoned(self, number: int) -> None:
        """Set the resend count on an interrupted resend's span, for `report`, and release it."""
        with _RECORDING:
            if number > 1 and (span := self._stock_span()) is not None and span.is_recording():
                span.set_attribute(attributes.RESEND_COUNT, number - 1)
        self.release()

    def _stock_span(self) -> Span | None:
        """Return the stock span that is kept open, or else the one that encloses all attempts."""
        kept = self._kept
        return kept.span if kept else stock.span_of(self._library, self._request, self._outside)

    def _record(self, number: int, attempt: AnyAttempt, is_last: bool) -> None:
        """Count a resend, and write the retry attributes to the stock span or to an added one."""
        event, kept = attempt.event, self._kept
        stop_reason = event.stop_reason if event else None
        found: dict[str, Scalar] = {}
        if number > 1:
            has_failed = attempt.verdict is not None or attempt.exception is not None
            is_success = not has_failed or (is_last and attempt.is_expected)
            self._count(stop_reason or ("success" if is_success else "retried"))
            found[attributes.RESEND_COUNT] = number - 1
        if event is not None and event.delay is not None:
            found[attributes.RETRY_DELAY_MS] = round(event.delay * 1000)
        if (span := self._stock_span()) is None:
            return
        if kept is None and not is_last:
            # With neither a hook nor a span, nothing counts the last attempt, nor any success.
            if attempt.was_counted_by_hook or self._outside.get_span_context().is_valid:
                self._add_attempt_span(span, attempt, found)
            return
        if kept is not None and self.root is None and not self._outside.get_span_context().is_valid:
            self.root = span.get_span_context()
        if span.is_recording():  # A flush during the wait has ended it otherwise.
            span.set_attributes(found)
            if stop_reason is not None:
                _record_stop(span, attempt, stop_reason)

    def _count(self, outcome: str) -> None:
        """Add one resend with this `outcome` to the `errenvelope.retries` counter."""
        profile = self._origin.profile(str(self._request.url))
        self._recorder.retry(self._origin.host, profile.name if profile else None, outcome)

    def _add_attempt_span(
        self, enclosing: Span, attempt: AnyAttempt, found: Mapping[str, Scalar]
    ) -> None:
        """Add a span for a retried attempt that has no stock span, and count its failure.

        The span gets the attributes in `found`, and is ended together with `enclosing`.
        """
        span = self._start_span(enclosing, attempt) if enclosing.is_recording() else enclosing
        tracked, verdict = attempt.tracked, attempt.verdict
        if tracked is not None and verdict is not None:
            self._recorder.annotate(span, verdict)
            if not attempt.was_counted_by_hook:
                head = tracked.head
                self._recorder.traffic.count(head.url, head.status, head.headers.items(), None)
            tracked.count(self._recorder, span, verdict)
        elif attempt.exception is not None and (failed := no_response.noted(attempt.exception)):
            self._recorder.annotate(span, failed)  # The hook that met it has counted it.
        if span is enclosing:
            return
        span.set_attributes(found)
        end = partial(_end_with_url, span, enclosing, str(self._request.url), self._end_time)
        if (kept := kept_spans.keep_open(enclosing)) is None:
            end()
        else:
            kept.before_end(end)
            kept.release()

    def _start_span(self, enclosing: Span, attempt: AnyAttempt) -> Span:
        """Start a failed attempt's span as a sibling of `enclosing`, or as its child if a root."""
        theirs = _attributes_of(enclosing)
        ours = {key: theirs[key] for key in _COPIED if key in theirs}
        # Only an exception's type is recorded, because its text quotes the URL with its query.
        kind = None if attempt.verdict else type(attempt.exception).__qualname__
        if attempt.verdict is not None:
            status = attempt.verdict.error.status
            ours |= {key: status for method, key in _STATUS_KEYS.items() if method in theirs}
            if "http.request.method" in theirs and status >= 400:
                ours["error.type"] = str(status)
        elif "http.request.method" in theirs:
            ours["error.type"] = str(kind)
        parent = _parent_of(enclosing)
        beneath = trace.set_span_in_context(trace.NonRecordingSpan(parent) if parent else enclosing)
        name = str(getattr(enclosing, "name", self._request.method))
        span = self._recorder.tracer.start_span(
            name, beneath, SpanKind.CLIENT, ours, start_time=self._start_time
        )
        span.set_status(StatusCode.ERROR, kind)
        return span


def _record_stop(span: Span, attempt: AnyAttempt, reason: str) -> None:
    """Write the stop reason to `span`. After a challenge, do so only if no request follows."""
    write = partial(span.set_attribute, attributes.RETRY_STOP_REASON, reason)
    # An auth handler may yet turn a challenge into a success on the same span.
    is_challenge = attempt.verdict is not None and attempt.verdict.error.status in CHALLENGES
    if is_challenge and (kept := kept_spans.keep_open(span)) is not None:
        kept.write_if_last(write)
        kept.release()
    else:
        write()


def _end_with_url(span: Span, enclosing: Span, sent_to: str, end_time: int) -> None:
    """Copy the URL from `enclosing` to `span`, with secrets masked, and end `span`.

    This runs as `enclosing` ends, when the application's hooks have scrubbed the URL there.
    """
    theirs = _attributes_of(enclosing)
    for key in _URLS:
        if key in theirs:
            url = str(theirs[key])
            is_scrubbed = _url.split(url) != _url.split(sent_to)
            span.set_attribute(key, _url.without_query(url) if is_scrubbed else _url.loggable(url))
    span.end(end_time)


def _is_within(span: Span, other: Span) -> bool:
    """Return True if `span` is `other`, or a direct child of it."""
    return span is other or _parent_of(span) == other.get_span_context()


# The API's spans are write-only. The SDK's spans also expose their attributes and their parent.


def _attributes_of(span: Span) -> Mapping[str, Scalar]:
    return getattr(span, "attributes", None) or {}


def _parent_of(span: Span) -> SpanContext | None:
    return getattr(span, "parent", None)
