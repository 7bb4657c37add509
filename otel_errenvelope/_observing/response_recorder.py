"""Gets the body of a response that may be an error, and records the verdict on its span."""

from __future__ import annotations

from enum import Enum, auto
from functools import partial
from typing import Generic

from opentelemetry.trace import Span

from .. import _state
from .._client_interface import Client, ResponseT
from .._decoding import responses
from .._guard import Guard
from .._model import DecodedError
from .._telemetry import attributes, kept_spans, stock
from .body_listener import listener_for
from .no_response import cause_of_failed_read
from .stream_listener import StreamListener
from .tracking import TrackedResponse

_RECORDING = Guard("recording a response")


class ReadTiming(Enum):
    """When the client library will read a response's body."""

    #: Next, before the stock span ends. We listen.
    IN_SPAN = auto()
    #: Next, but after the stock span has ended. We read it ahead, and put it back.
    AFTER_SPAN = auto()
    #: When the application asks, if ever. We take what has arrived, and keep the span open for
    #: more.
    IF_EVER = auto()


class ResponseRecorder(Generic[ResponseT]):
    """Writes one response's verdict on its span. It must not keep the response itself alive."""

    _kept: kept_spans.KeptSpan | None = None

    def __init__(
        self,
        client: Client[ResponseT],
        active: _state.Active,
        span: Span,
        tracked: TrackedResponse,
        arrival_wait: float,
    ) -> None:
        self.tracked = tracked
        self._client = client
        self._active = active
        self._span = span
        self._arrival_wait = arrival_wait
        #: True if the span may go on to cover a later response, whose verdict then wins.
        self._may_be_resent = client.library.span_covers_resends or stock.was_redirected(span)

    def record(self, response: ResponseT, reading: ReadTiming = ReadTiming.IF_EVER) -> None:
        """Record the verdict now if the body is available, and otherwise once it has been read."""
        if self.tracked.wants_body and reading is not ReadTiming.IN_SPAN:
            try:
                self._take_body(response, reading)
            except BaseException:  # A job's time limit has struck.
                self._client.close(response)
                raise
        self._write_or_listen(response, reading)

    async def record_async(
        self, response: ResponseT, reading: ReadTiming = ReadTiming.IF_EVER
    ) -> None:
        """Do what `record` does, without blocking the event loop."""
        if self.tracked.wants_body and reading is not ReadTiming.IN_SPAN:
            try:
                await self._take_body_async(response, reading)
            except GeneratorExit:
                raise  # A coroutine that is being collected must not await anything.
            except BaseException:  # The call was cancelled.
                await self._client.close_async(response)
                raise
        self._write_or_listen(response, reading)

    @_RECORDING
    def _take_body(self, response: ResponseT, reading: ReadTiming) -> None:
        """Give `tracked` the body: read ahead for `AFTER_SPAN`, or else what has arrived by now."""
        client, tracked = self._client, self.tracked
        if reading is ReadTiming.AFTER_SPAN:
            tracked.set_rest(client.read_ahead(response, tracked.head.limit))
        else:
            tracked.set_rest(client.peek(response, tracked.head.limit, self._arrival_wait))

    async def _take_body_async(self, response: ResponseT, reading: ReadTiming) -> None:
        """Do what `_take_body` does, without blocking the event loop."""
        client, tracked, limit = self._client, self.tracked, self.tracked.head.limit
        with _RECORDING:
            if reading is ReadTiming.AFTER_SPAN:
                tracked.set_rest(await client.read_ahead_async(response, limit))
                return
            tracked.set_rest(client.peek(response, limit, 0))
            # While we wait, the event loop may find the connection broken, and then keep from the
            # application what had arrived. So we wait only if we have to.
            if not tracked.looks_whole:
                await client.wait_for_body(response, limit, self._arrival_wait)
                tracked.set_rest(client.peek(response, limit, 0))

    @_RECORDING
    def _write_or_listen(self, response: ResponseT, reading: ReadTiming) -> None:
        """Write the verdict now, or attach a listener that does so as the body is read."""
        tracked, client = self.tracked, self._client
        cause_of = partial(cause_of_failed_read, client)
        if tracked.head.is_stream and not tracked.head.may_be_error:
            self._write_success()
            if 200 <= tracked.head.status < 300:
                stream = StreamListener(tracked, cause_of, self._active, self._span)
                if tracked.is_final:
                    stream.record()
                else:
                    client.listen(response, stream)
            return
        is_unfinished = tracked.head.may_be_error and not tracked.is_final
        is_late = is_unfinished and reading is not ReadTiming.IN_SPAN
        span_can_wait = self._keep_open() if is_late or self._may_be_resent else True
        if not is_unfinished or (is_late and not span_can_wait):
            self._write()
            return
        listener = listener_for(tracked, cause_of, self._write)
        owner: object = response
        try:
            owner = client.listen(response, listener)
        finally:
            if is_late or self._may_be_resent:
                listener.wait_for(owner)

    def _keep_open(self) -> bool:
        """Keep the span open. Return False if it is recording but cannot be kept open."""
        self._kept = kept_spans.keep_open(self._span)
        if self._kept is not None:
            self._kept.is_for_body = True
        return self._kept is not None or not self._span.is_recording()

    @_RECORDING
    def _write(self) -> None:
        """Write the verdict on the span, count the error, and let the span end."""
        tracked, kept = self.tracked, self._kept
        try:
            if (verdict := tracked.verdict()) is None:
                self._write_success()
                return
            if kept is not None and self._may_be_resent:
                kept.write_if_last(partial(self._annotate, verdict))
            else:
                self._annotate(verdict)
            tracked.count(self._active.recorder, self._span, verdict)
        finally:
            if kept is not None:
                kept.release()

    def _write_success(self) -> None:
        """Put the request id on the span, if the setting `request_id_on_success` is on."""
        is_wanted = self._active.settings.request_id_on_success and self._span.is_recording()
        if is_wanted and (found := responses.request_id(self.tracked.head)):
            self._span.set_attribute(attributes.REQUEST_ID, found)

    @_RECORDING
    def _annotate(self, verdict: DecodedError) -> None:
        self._active.recorder.annotate(self._span, verdict)
