"""Follows a body that may be an error to its end, as the application reads it."""

from __future__ import annotations

import threading
import weakref
from collections.abc import Callable

from .._client_interface import Peek
from .._decoding import responses
from .._decoding.in_2xx.batches import BatchReader
from .._guard import Guard
from .._model import Body, Cause
from .._profiles.schema import Batch
from . import pending
from .tracking import TrackedResponse, leave_on

#: Returns why the connection failed, given an exception from a read. It returns `None` for a
#: cancellation or a job's time limit, which say nothing about the server.
CauseOf = Callable[[BaseException], Cause | None]

_READING = Guard("reading a response")


class BodyListener:
    """Copies a body as the application reads it, and calls `record` once when it is done.

    It implements the protocols `Listener` and `pending.Pending`, which describe most of its
    methods.
    """

    is_open = True
    _is_closed_by_collector = False
    _owner: Callable[[], object] | None = None

    def __init__(
        self, tracked: TrackedResponse, cause_of: CauseOf, record: Callable[[], object]
    ) -> None:
        self._tracked = tracked
        self._cause_of = cause_of
        # The reader, the timer and a closing thread can race. Only one of them can pop this.
        self._record = [record]
        tracked.listener = self

    def wait_for(self, owner: object) -> None:
        """Have the timer give up on the body after `MAX_KEEP`, or once `owner` is collected."""
        self._owner = weakref.ref(owner)
        pending.add(self)

    @property
    def is_abandoned(self) -> bool:
        return self._is_closed_by_collector or (self._owner is not None and self._owner() is None)

    @property
    def wants_unread(self) -> bool:
        return self.is_open and not self.is_abandoned

    @property
    def is_read_elsewhere(self) -> bool:
        return False

    def feed(self, chunk: bytes, is_decompressed: bool = False) -> None:
        """Append `chunk` to the copy. If that would pass the size limit, record it as too large."""
        if not self.is_open or not chunk:
            return
        buffer = self._tracked.buffer
        if len(buffer.data) + len(chunk) > self._tracked.head.limit:
            self.finish(Body(problem="too_large"))
            return
        if not buffer.data:
            buffer.is_decompressed = is_decompressed
        buffer.data += chunk

    def end(self) -> None:
        self.finish(Body())

    def fail(self, exception: BaseException | None) -> None:
        """Record the body as unreadable, or just close if `exception` is a cancellation."""
        if exception is not None and not isinstance(exception, Exception):
            self.close()
            return
        if exception is not None and self.is_open and self._cause_of(exception):
            leave_on(exception, self._tracked)
        self.finish(Body(problem="unreadable"))

    def take_unread(self, peek: Peek) -> None:
        with _READING:
            if self.wants_unread:
                self._tracked.set_rest(peek(self._tracked.head.limit))

    def close(self, peek: Peek | None = None) -> None:
        """Record the response with what `peek` adds. In a finalizer, leave that to the timer."""
        if pending.is_collecting():
            self._is_closed_by_collector = True  # The timer records it in a moment.
            pending.add(self, from_finalizer=True)
            return
        try:
            if peek is not None:
                self.take_unread(peek)
        finally:
            self.finish()

    def expire(self) -> None:
        self.finish()

    def finish(self, rest: Body | None = None) -> None:
        """Stop listening and record the response, with `rest` as the body's end if it is given."""
        if (record := self.stop()) is None:
            return
        try:
            if rest is not None:
                with _READING:
                    self._tracked.set_rest(rest)
        finally:
            record()

    def stop(self) -> Callable[[], object] | None:
        """Stop listening. Only the first caller gets the function that records the response."""
        self.is_open = False
        self._tracked.listener = None
        pending.discard(self)
        try:
            return self._record.pop()
        except IndexError:
            return None


class BatchListener(BodyListener):
    """Counts the failed items of a batch's reply as it is read. A long reply is not kept."""

    _reader: BatchReader | None = None

    def __init__(
        self,
        batch: Batch,
        tracked: TrackedResponse,
        cause_of: CauseOf,
        record: Callable[[], object],
    ) -> None:
        super().__init__(tracked, cause_of, record)
        self._batch = batch
        self._thread = threading.get_ident()

    @property
    def is_read_elsewhere(self) -> bool:
        return self._thread != threading.get_ident() and not self.is_abandoned

    @property
    def wants_unread(self) -> bool:
        return self._reader is None and self._tracked.wants_body and super().wants_unread

    @_READING
    def feed(self, chunk: bytes, is_decompressed: bool = False) -> None:
        """Keep `chunk` while the reply is within the size limit, and after that count its items."""
        tracked = self._tracked
        if not self.is_open or not chunk:
            return
        self._thread = threading.get_ident()
        pending.renew(self)
        if (reader := self._reader) is None:  # Another thread may call `finish` at any line.
            kept = tracked.buffer.data
            if tracked.wants_body and len(kept) + len(chunk) <= tracked.head.limit:
                super().feed(chunk, is_decompressed)
                return
            encoding = "" if is_decompressed else tracked.head.headers.get("content-encoding", "")
            self._reader = reader = BatchReader(self._batch, encoding)
            tracked.wants_body = False
            chunk = bytes(kept) + chunk if kept else chunk
            kept.clear()
        reader.feed(chunk)
        if reader.is_done:
            self.finish(Body())

    def expire(self) -> None:
        """Let the span end. If no item has failed yet, keep listening, to count a later failure."""
        reader, failure = self._reader, None
        with _READING:
            failure = self._tracked.verdict() if reader is None else reader.result()
        if failure is not None or self.is_abandoned or not self.is_open:
            self.finish()
            return
        pending.discard(self)
        for record in self._record.copy():
            record()

    def finish(self, rest: Body | None = None) -> None:
        """Stop listening and record the response, by the items that were counted so far."""
        reader, self._reader = self._reader, None
        if reader is None:
            super().finish(rest)
        elif (record := self.stop()) is not None:
            with _READING:
                problem = "too_slow" if rest is None else rest.problem
                verdict = responses.decode_batch(self._tracked.head, reader.result(), problem)
                if verdict is not None or reader.is_done:
                    self._tracked.set_verdict(verdict)
            record()


def listener_for(
    tracked: TrackedResponse, cause_of: CauseOf, record: Callable[[], object]
) -> BodyListener:
    """Return a `BatchListener` for the reply to a batch, and otherwise a `BodyListener`."""
    if (batch := tracked.head.batch) is not None:
        return BatchListener(batch, tracked, cause_of, record)
    return BodyListener(tracked, cause_of, record)
