"""Follows a successful stream as the application reads it, until it fails or ends."""

from __future__ import annotations

import time

from opentelemetry.trace import INVALID_SPAN, Span

from .. import _state
from .._client_interface import Peek
from .._decoding import responses, streams
from .._guard import Guard, is_abandonment
from .._model import Cause
from . import pending
from .body_listener import CauseOf
from .tracking import TrackedResponse, leave_on

_READING = Guard("reading a response")


class StreamListener:
    """Scans a 2xx stream for its first error or a missing end. It keeps no span open.

    It implements the protocol `Listener`, which describes its public methods.
    """

    is_open = True
    wants_unread = False
    _reader: streams.StreamReader | None = None
    _is_feeding = False

    def __init__(
        self, tracked: TrackedResponse, cause_of: CauseOf, active: _state.Active, span: Span
    ) -> None:
        self._tracked = tracked
        self._cause_of = cause_of
        self._active = active
        self._parent = span.get_span_context() if span.is_recording() else None
        self._start_time = time.time_ns()
        tracked.listener = self

    def feed(self, chunk: bytes, is_decompressed: bool = False) -> None:
        """Scan `chunk`. At the first error event, record it and stop listening."""
        # Set this before checking `is_open`. `_conclude` clears `is_open` before checking this, so
        # two threads never use the reader at once.
        self._is_feeding = True
        try:
            if not self.is_open or not chunk:
                return
            reader = self._reader or self._start_reading(is_decompressed)
            if (event := reader.feed(chunk)) is not None:
                self._stop()
                self._tracked.set_verdict(responses.decode_event(self._tracked.head, event))
                self.record()
        except BaseException:
            self._stop()  # With a chunk missed, a whole answer could look truncated.
            with _READING:  # Entered only on failure, since `feed` runs for every chunk.
                raise
        finally:
            self._is_feeding = False

    def end(self) -> None:
        self._conclude(is_at_end=True)

    def fail(self, exception: BaseException | None) -> None:
        """Record a broken connection, or a caller that gave up before the first byte, and stop."""
        cause = "disconnected" if exception is None else self._cause_of(exception)
        if cause is None:
            if exception is not None and self.is_open and self._reader is None:
                self._record_if_abandoned(exception)
            self.close()
            return
        if exception is not None and self.is_open:
            leave_on(exception, self._tracked)  # It leads `error_of()` to the broken stream.
        self._conclude(cause, exception)

    def take_unread(self, peek: Peek) -> None:
        pass

    def close(self, peek: Peek | None = None) -> None:
        if pending.is_collecting():
            self._stop()
        # A caller that reads by line stops at an error's last line, before the blank one after it.
        self._conclude()

    def record(self, exception: BaseException | None = None) -> None:
        """If the stream has failed, give it a span of its own, and count it."""
        self._stop()
        tracked, recorder = self._tracked, self._active.recorder
        verdict = tracked.verdict()
        if verdict is None or tracked.is_counted or _state.active is not self._active:
            return
        span = self._start_span(exception)
        try:
            recorder.annotate(span, verdict)
            tracked.count(recorder, span, verdict)
        finally:
            span.end()

    @_READING
    def _record_if_abandoned(self, exception: BaseException) -> None:
        """Count a stream whose caller stopped waiting for its first byte.

        A later cancellation is no sign of trouble: that is how a chat or a watch is stopped.
        """
        if is_abandonment(exception) and _state.active is self._active:
            self._tracked.is_counted = True
            span = self._start_span(None)
            self._active.recorder.record_abandoned(span, self._tracked.head)
            span.end()

    def _start_span(self, exception: BaseException | None) -> Span:
        """Start a child span for the stream. Return `INVALID_SPAN` if it has no parent."""
        if self._parent is None:
            return INVALID_SPAN
        method, recorder = self._tracked.head.method or "HTTP", self._active.recorder
        return recorder.start_stream_span(self._parent, method, self._start_time, exception)

    def _start_reading(self, is_decompressed: bool) -> streams.StreamReader:
        """Create and return the reader for the stream's content type and encoding."""
        head = self._tracked.head
        encoding = "" if is_decompressed else head.headers.get("content-encoding", "")
        self._reader = streams.reader_for(head.headers["content-type"], encoding, head.limit)
        return self._reader

    @_READING
    def _conclude(
        self,
        cause: Cause | None = None,
        exception: BaseException | None = None,
        *,
        is_at_end: bool = False,
    ) -> None:
        """Stop listening, and record an error in the last event, a missing end, or `cause`."""
        was_open, reader, head = self.is_open, self._reader, self._tracked.head
        self._stop()
        if not was_open or self._is_feeding:  # Another thread may close a stream during a read.
            return
        # A server that is about to drop the connection may not end its last event properly.
        if reader is not None and (event := reader.close()) is not None:
            self._tracked.set_verdict(responses.decode_event(head, event))
            self.record()
            return
        if is_at_end and reader is not None and reader.answer.is_unfinished:
            cause = "truncated"
        if cause is not None:
            self._tracked.set_verdict(responses.broken_stream(head, cause))
            self.record(exception)

    def _stop(self) -> None:
        self.is_open, self._reader, self._tracked.listener = False, None, None
