"""Keeps what is known of one response, for the hooks, the retry loop and `error_of()` to share."""

from __future__ import annotations

from dataclasses import replace
from weakref import WeakKeyDictionary

from opentelemetry.trace import Span

from .._client_interface import Client, Listener, ResponseT
from .._config import Settings
from .._decoding import responses
from .._model import (
    Body,
    DecodedError,
    HeaderPairs,
    ParsedError,
    ParsedResult,
    Request,
    ResponseView,
)
from .._telemetry import error_log
from .._telemetry.recorder import Recorder
from . import expectations
from .resends import Resend

# The attribute in which a client library's object carries its `TrackedResponse`.
_ATTRIBUTE = "_errenvelope_tracked"
# Exceptions get no attribute of ours, because log handlers serialise all of theirs.
_of_exceptions: WeakKeyDictionary[BaseException, TrackedResponse] = WeakKeyDictionary()


class BodyBuffer:
    """The start of a body, as far as the application has read it."""

    def __init__(self) -> None:
        self.data = bytearray()
        self.is_decompressed = False

    def followed_by(self, rest: Body, is_encoded: bool) -> Body:
        """Return the buffered bytes joined with `rest`. `is_encoded` means a `Content-Encoding`."""
        if not self.data or rest.is_from_start or rest.problem == "too_large":
            return rest
        if is_encoded and rest.data and self.is_decompressed and not rest.is_decompressed:
            return Body(bytes(self.data), "unreadable", True)  # The two parts cannot be joined.
        return Body(bytes(self.data) + rest.data, rest.problem, self.is_decompressed)


class TrackedResponse:
    """The head of one response, its body so far, and the verdict on them.

    It never refers to the response, so it does not keep one alive that the application drops.
    """

    #: True once no further byte of the body can change the verdict.
    is_final = False
    #: Set while the body is being listened to.
    listener: Listener | None = None
    #: Which attempt of our retries got this response.
    attempt = 1
    #: True once its error is in the metrics, so that no other layer counts it again.
    is_counted = False

    _body = Body(problem="too_slow")
    _parsed: ParsedError | ParsedResult | None = None
    _verdict: DecodedError | None = None
    _is_verdict_current = False

    def __init__(self, head: responses.Head) -> None:
        self.head = head
        self.buffer = BodyBuffer()
        #: True if reading ahead is worthwhile, since more of the body could change the verdict.
        self.wants_body = head.may_be_error
        # Taken now: the body may be read after the `expecting()` block, or by another thread.
        self._expectations = expectations.current()
        self.began = error_log.last_start()
        self.resend = Resend()

    def __reduce__(self) -> tuple[type[None], tuple[()]]:
        """Pickle and copy as `None`, so that a pickled response loads without this package."""
        return type(None), ()

    @property
    def looks_whole(self) -> bool:
        """True if the body so far can be decoded, even if the client has not yet seen its end."""
        verdict = self.verdict() if self._body.data else None
        return self.is_final or (verdict is not None and verdict.undecoded is None)

    def add_request_headers(self, pairs: HeaderPairs) -> None:
        """Add what a lower library sent to a proxy, so that an echo of its password is dropped."""
        others = self.head.request_headers
        self.head = self.head._replace(request_headers=lambda: [*others(), *pairs])

    def set_body(self, body: Body, parsed: ParsedError | ParsedResult | None = None) -> None:
        """Store the body from its first byte. A later call may replace a slow or broken one."""
        if self.is_final:
            return
        if body.problem == "too_large" and self.head.batch is not None:
            self.wants_body = False  # Only a listener can follow it to its end.
            return
        is_final = body.problem is None or body.problem == "too_large"
        if not is_final and len(body.data) < len(self._body.data):
            body = self._body._replace(problem=body.problem)  # A read that fails may lose bytes.
        self._body, self._parsed, self._is_verdict_current = body, parsed, False
        if is_final:
            self._become_final()

    def set_rest(self, rest: Body) -> None:
        """Store the body as what the application has read so far, followed by `rest`."""
        if self.head.batch is not None and len(rest.data) > self.head.limit:
            rest = Body(problem="too_large")  # A client stops reading ahead just past the limit.
        self.set_body(self.buffer.followed_by(rest, "content-encoding" in self.head.headers))

    def set_verdict(self, verdict: DecodedError | None) -> None:
        """Set the final verdict directly, for a stream or a long batch whose body is not kept."""
        self._verdict, self._is_verdict_current = verdict, True
        self._become_final()

    def verdict(self) -> DecodedError | None:
        """Return the error, from as much of the body as is known, or `None` for a success."""
        read = len(self.buffer.data)
        if not self.is_final and read > len(self._body.data):
            # The application may stop after the last byte, before the client reports the end.
            is_whole = not self.buffer.is_decompressed and read == self.head.declared_length
            self.set_rest(Body(problem=None if is_whole else "too_slow"))
        if not self._is_verdict_current:
            self._verdict = responses.decode_body(self.head, self._body, self._parsed)
            self._is_verdict_current = True
        verdict = self._verdict
        if verdict is not None and verdict.error.attempt != self.attempt:
            verdict = verdict._replace(error=replace(verdict.error, attempt=self.attempt))
        return verdict and expectations.applied(self._expectations, verdict)

    def count(self, recorder: Recorder, span: Span, verdict: DecodedError) -> None:
        """Put the error in the metrics and the log, unless another layer has."""
        if not self.is_counted:
            self.is_counted = True
            self.resend.note_failure(recorder.count(span, self.head, verdict, self.began))

    def _become_final(self) -> None:
        """Mark the verdict as final, free the buffer, and close the listener."""
        self.is_final, self.wants_body = True, False
        self.buffer.data.clear()
        if self.listener is not None:
            self.listener.close()


def track(
    client: Client[ResponseT],
    response: ResponseT,
    settings: Settings,
    request: Request | None = None,
    view: ResponseView | None = None,
) -> TrackedResponse:
    """Find or create the `TrackedResponse` of `response`, and update it without any reading."""
    view = view or client.view(response)
    carriers, tracked = client.carriers(response), None
    for carrier in carriers:
        tracked = tracked or left_on(carrier, view.status)
    if tracked is None:
        request = request or client.request_of(response)
        head = responses.head_of(
            settings,
            request.method or None,
            str(request.url),
            client.request_header_pairs(request),
            view.status,
            view.headers,
            client.default_profile,
            view.parsed.operation if isinstance(view.parsed, ParsedResult) else None,
        )
        tracked = TrackedResponse(head)
    for carrier in carriers:
        leave_on(carrier, tracked)
    head = tracked.head
    if view.body is not None:
        tracked.set_body(view.body, view.parsed)
    elif tracked.wants_body:
        length = head.declared_length
        if head.method == "HEAD" or length == 0:
            tracked.set_body(Body())
        elif (length or 1) > head.limit:
            tracked.set_body(Body(problem="too_large"))
    return tracked


def left_on(carrier: object, status: int | None = None) -> TrackedResponse | None:
    """Return the `TrackedResponse` that `leave_on` attached to `carrier`, if there is one.

    Return None if a response's `status` is given and differs, as when the application has changed
    it.
    """
    if isinstance(carrier, BaseException):
        return _of_exceptions.get(carrier) if _can_be_key(carrier) else None
    found = getattr(carrier, _ATTRIBUTE, None)
    is_valid = isinstance(found, TrackedResponse) and status in (None, found.head.status)
    return found if is_valid else None


def leave_on(carrier: object, tracked: TrackedResponse) -> None:
    """Attach `tracked` to a response, request or exception, if it allows that, for `left_on`."""
    if not isinstance(carrier, BaseException):
        try:
            setattr(carrier, _ATTRIBUTE, tracked)
        except AttributeError:
            return  # A file or a mock may take no attributes.
    elif _can_be_key(carrier):
        _of_exceptions[carrier] = tracked


def pass_on(response: object, exception: BaseException) -> None:
    """Attach the `TrackedResponse` of `response` to `exception`, for `error_of()` to find."""
    if (tracked := left_on(response)) is not None:
        leave_on(exception, tracked)


def _can_be_key(exception: BaseException) -> bool:
    """Return True if `exception` can be a key of a `WeakKeyDictionary`."""
    return hasattr(exception, "__weakref__") and type(exception).__hash__ is not None
