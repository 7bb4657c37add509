"""Judges and records an attempt that got no response, or whose body broke off."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from weakref import WeakKeyDictionary

from opentelemetry.trace import INVALID_SPAN, Span

from .._client_interface import Client, ResponseT
from .._config import Settings
from .._decoding import responses
from .._guard import Guard, causes
from .._model import Body, Cause, DecodedError, Request, ResponseView, TransportFailure
from .._telemetry import error_log, kept_spans
from .._telemetry.recorder import Recorder
from . import expectations, resends

#: Stands for the response of an attempt that got none.
NO_RESPONSE = ResponseView(0, ())

_RECORDING = Guard("recording a failure")
# Exceptions get no attribute of ours, because log handlers serialise all of theirs.
_verdicts: WeakKeyDictionary[BaseException, DecodedError] = WeakKeyDictionary()


def head_of(
    client: Client[ResponseT], settings: Settings, request: Request, view: ResponseView
) -> responses.Head:
    """Build the decoder's `Head` from a request and its response's `view`, or `NO_RESPONSE`."""
    sent = client.request_header_pairs(request)
    arguments = (request.method or None, str(request.url), sent, view.status, view.headers)
    return responses.head_of(settings, *arguments, client.default_profile)


def verdict_on(head: responses.Head, failure: TransportFailure) -> DecodedError:
    """Return the verdict on `failure`. `head` has the status 0, unless only the body broke off."""
    if head.status == NO_RESPONSE.status:
        verdict = responses.broken_stream(head, failure.cause)
        found = verdict._replace(error=replace(verdict.error, retryable=failure.retryable))
    else:
        # The status of an error says more than the loss of its body does.
        is_error = head.status >= 400
        error = responses.decode_body(head, Body(problem="unreadable")) if is_error else None
        found = error or responses.broken_stream(head, _cause_in_body(failure))
    return expectations.applied(expectations.current(), found)


def cause_of_failed_read(client: Client[ResponseT], exception: BaseException) -> Cause | None:
    """Return the cause for an exception from reading a body, or None if no connection failed."""
    failure = client.failure(exception)
    return None if failure is None else _cause_in_body(failure)


def note(exception: BaseException, verdict: DecodedError) -> None:
    """Keep the verdict on the exception for `error_of()`, since it lacks the URL and the proxy."""
    for each in causes(exception):
        with suppress(TypeError):  # Built-in exceptions take no weak references.
            _verdicts[each] = verdict
            return


def noted(exception: BaseException) -> DecodedError | None:
    """Return the verdict that `note` kept for `exception` or for one that it wraps."""
    for each in causes(exception):
        # An event loop's timeout may have the cancellation that a hook met only as its context.
        context = None if isinstance(each.__context__, Exception) else each.__context__
        for key in (each, context or each):
            with suppress(TypeError, KeyError):
                return _verdicts[key]
    return None


def record(recorder: Recorder, span: Span, head: responses.Head, verdict: DecodedError) -> None:
    """Count a failure now, and write it on `span` as that ends, unless another attempt follows."""
    # Without a status, marking the span is left to the stock instrumentor, which has the exception.
    unmarked = verdict._replace(error=replace(verdict.error, status=NO_RESPONSE.status))
    annotate = _RECORDING(partial(recorder.annotate, span, unmarked))
    if (kept := kept_spans.keep_open(span)) is None:
        annotate()
    else:
        kept.write_if_last(annotate)
        kept.release()
    _count(recorder, span, head, verdict)


def record_late(
    recorder: Recorder,
    span: Span,
    head: responses.Head,
    verdict: DecodedError,
    exception: BaseException,
) -> None:
    """Count a body that broke off late, and write it on a child span if `span` has ended."""
    with span_for_body(recorder, span, head, exception) as open_span:
        recorder.annotate(open_span, verdict)
        _count(recorder, open_span, head, verdict)


@contextmanager
def span_for_body(
    recorder: Recorder, span: Span, head: responses.Head, exception: BaseException | None
) -> Iterator[Span]:
    """Yield the stock span or, if that has ended, a new child span for the reading of its body."""
    own: Span = INVALID_SPAN
    # The SDK's spans have an `end_time`, which is when the body began.
    if not span.is_recording() and (ended := getattr(span, "end_time", None)):
        parent, method = span.get_span_context(), head.method or "HTTP"
        span = own = recorder.start_stream_span(parent, method, ended, exception)
    try:
        yield span
    finally:
        own.end()


def _count(recorder: Recorder, span: Span, head: responses.Head, verdict: DecodedError) -> None:
    """Count and log the error, and remember it in case the next attempt is its resend."""
    count_resend = recorder.count(span, head, verdict, error_log.last_start())
    resend = resends.Resend()
    resend.note_failure(count_resend)
    resends.note_outcome(resend, head)


def _cause_in_body(failure: TransportFailure) -> Cause:
    """Return the cause for a body that broke off: `timeout`, `protocol` or `disconnected`."""
    return failure.cause if failure.cause in ("timeout", "protocol") else "disconnected"
