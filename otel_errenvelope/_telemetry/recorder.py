"""Writes verdicts to spans, counters and the log."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Callable, Mapping
from functools import partial

from opentelemetry import context, metrics, trace
from opentelemetry.trace import Span, SpanContext, SpanKind, StatusCode

from .._config import Settings
from .._decoding.responses import Head
from .._model import Category, DecodedError, Scalar, VendorError
from .._text import shortened
from .._version import __version__
from . import attributes, datadog
from .error_log import ErrorLog, Subject
from .traffic import traffic_of

_SCOPE = "otel_errenvelope"
_ERROR_TYPE = "error.type"
_MAX_EXPECTED = 1000


class Recorder:
    """Owns the tracer, the counters and the error log while the instrumentor is on."""

    def __init__(
        self,
        settings: Settings,
        tracer_provider: trace.TracerProvider | None,
        meter_provider: metrics.MeterProvider | None,
    ) -> None:
        self._capture_message = settings.capture_message
        self.log = ErrorLog(settings.capture_message) if settings.log_errors else None
        self.tracer = trace.get_tracer(_SCOPE, __version__, tracer_provider)
        meter = metrics.get_meter(_SCOPE, __version__, meter_provider)
        self._errors = meter.create_counter(
            "errenvelope.errors", "{error}", "Outgoing HTTP calls that failed."
        )
        self._retries = meter.create_counter(
            "errenvelope.retries", "{retry}", "Requests sent again, by what came of them."
        )
        self._resends = meter.create_counter(
            "errenvelope.resends", "{resend}", "Attempts that repeat a failed one, by its error."
        )
        self._abandoned = meter.create_counter(
            "errenvelope.abandoned", "{call}", "Calls whose caller stopped waiting for a response."
        )
        self.traffic = traffic_of(meter_provider, meter, settings.registry)
        self._labels = self.traffic.labels
        self._expected: OrderedDict[object, None] = OrderedDict()

    def annotate(self, span: Span, decoded: DecodedError) -> None:
        """Set a verdict's attributes on `span`, and its status where the stock one would be wrong.

        An expected error or an empty result becomes OK, and a failure inside a 2xx becomes ERROR.
        """
        if not span.is_recording():
            return
        error = decoded.error
        span.set_attributes(attributes.of_error(decoded, self._capture_message))
        if decoded.is_expected or error.category is Category.EMPTY:
            span.set_status(StatusCode.OK)  # This is final, whatever the stock code sets later.
        elif 0 < error.status < 400 and not decoded.partial:
            span.set_status(StatusCode.ERROR)
            if _ERROR_TYPE not in getattr(span, "attributes", ()):
                span.set_attribute(_ERROR_TYPE, error.code or error.cause or error.category.value)

    def count(
        self, span: Span, head: Head, decoded: DecodedError, began: float
    ) -> Callable[[], None]:
        """Put an error in the metrics and the log. Return a function that counts its resend.

        `began` is from `error_log.last_start()`.
        """
        if decoded.is_expected or self._expected:
            self._remember(decoded)
        self.traffic.catch_up()
        labels = self._labels.of_error(head.host, head.status, decoded.error)
        # An exemplar and a log record lead to the current span, and ours may no longer be current.
        is_elsewhere = span.is_recording() and trace.get_current_span() is not span
        should_attach = is_elsewhere and not datadog.OWNS_CONTEXT
        token = context.attach(trace.set_span_in_context(span)) if should_attach else None
        try:
            self._add(self._errors, labels)
            if self.log is not None:
                self.log.write(Subject(head.method, head.url, head.host, began), decoded)
        finally:
            if token is not None:
                context.detach(token)
        return partial(self._add, self._resends, labels)

    def was_expected(self, error: VendorError) -> bool:
        """Return True if `error` was expected when it was last counted. `_identity` matches them.

        `error_of()` asks for the exceptions of boto3 and stripe, which keep no response.
        """
        return _identity(error) in self._expected

    def record_abandoned(self, span: Span, head: Head) -> None:
        """Mark and count an attempt that its caller stopped waiting for, after `traffic.count`."""
        if span.is_recording():
            span.set_attribute(attributes.ABANDONED, True)
        self.traffic.catch_up()
        vendor = None if head.profile is None else head.profile.name
        self._add(self._abandoned, self._labels.of_call(head.host, vendor, head.status))

    def start_stream_span(
        self, parent: SpanContext, method: str, start_time: int, failure: BaseException | None
    ) -> Span:
        """Start a child span for a failed stream, since the HTTP span ended with the headers."""
        found: dict[str, Scalar] = {attributes.IN_STREAM: True}
        if failure is not None:
            found[_ERROR_TYPE] = type(failure).__qualname__
        beneath = trace.set_span_in_context(trace.NonRecordingSpan(parent))
        name = f"{shortened(method)} stream"
        return self.tracer.start_span(
            name, beneath, SpanKind.INTERNAL, found, start_time=start_time
        )

    def retry(self, host: str, vendor: str | None, outcome: str) -> None:
        """Count one of our own retries in `errenvelope.retries`, with its `outcome`."""
        self.traffic.catch_up()
        labels = self._labels.of_call(host, vendor)
        self._add(self._retries, {**labels, attributes.RETRY_OUTCOME: outcome})

    def _remember(self, decoded: DecodedError) -> None:
        """Note whether the error was expected, for `was_expected`."""
        key = _identity(decoded.error)
        self._expected.pop(key, None)
        if decoded.is_expected:
            self._expected[key] = None
            if len(self._expected) > _MAX_EXPECTED:
                self._expected.popitem(last=False)

    def _add(self, counter: metrics.Counter, labels: Mapping[str, Scalar]) -> None:
        """Give the SDK the host's calls, and then add one to `counter`.

        A forked child inherits all that the SDK has, so that must never be an error without a call.
        """
        host, vendor = labels[attributes.SERVER_ADDRESS], labels.get(attributes.VENDOR)
        self.traffic.hand_over((str(host), None if vendor is None else str(vendor)))
        counter.add(1, labels)


def _identity(error: VendorError) -> object:
    """Return a key that is equal for a recorded error and one rebuilt from an SDK's exception."""
    return error.status, error.request_id or error.code, error.cause
