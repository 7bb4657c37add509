"""Keeps a stock span open past its `end()`, without changing the time at which it ended."""

from __future__ import annotations

import time
import weakref
from collections.abc import Callable

from opentelemetry.trace import Span, get_current_span

from . import datadog

#: One entry for each span whose `end` we have replaced. It is usually empty.
replaced_ends: set[weakref.ref[_DeferredEnd]] = set()
# The spans whose `end()` has been called, and that only a `KeptSpan` keeps open.
_waiting: set[_DeferredEnd] = set()


class _DeferredEnd:
    """Replaces the `end` method of one span, until the span has really ended.

    It uses no lock, because a signal handler or a fork could leave one locked. `end()` and
    `release()` each record their own step before they check the other's, and only one of them can
    pop the real `end`.
    """

    def __init__(self, span: Span) -> None:
        self.keepers: set[KeptSpan] = set()
        #: How many attempts have begun beneath the span since it was first kept.
        self.attempts = 0
        #: The functions that write the outcome of the latest attempt.
        self.outcome: list[Callable[[], object]] = []
        self.callbacks: list[Callable[[], object]] = []
        self._span = span
        self._end_time: int | None = None
        self._real_end = [span.end]
        self._was_overridden = "end" in getattr(span, "__dict__", ())
        self._entry = weakref.ref(self, replaced_ends.discard)
        replaced_ends.add(self._entry)

    def __call__(self, end_time: int | None = None) -> None:
        self._end_time = self._end_time or end_time or time.time_ns()
        _waiting.add(self)
        self.end_if_free()

    def end_if_free(self) -> None:
        """Write the outcome and end the span, if `end()` was called and no keeper is left."""
        if self._end_time is None or self.keepers:
            return
        _waiting.discard(self)
        try:
            real_end = self._real_end.pop()
        except IndexError:
            return
        replaced_ends.discard(self._entry)
        try:
            for steps in (self.outcome, self.callbacks):
                while steps:
                    steps.pop(0)()
        finally:
            if self._was_overridden:
                self._span.end = real_end  # type: ignore[method-assign]
            else:
                del self._span.end
            real_end(self._end_time)


class KeptSpan:
    """Keeps one span open. The span ends once `end()` was called and every keeper is released."""

    #: True if a body's listener releases this, after it has written the verdict.
    is_for_body = False

    def __init__(self, span: Span, deferred: _DeferredEnd) -> None:
        self.span = span
        self._deferred = deferred
        self._attempt = deferred.attempts
        deferred.keepers.add(self)

    def release(self) -> None:
        """Stop keeping the span open. It ends now if it was waiting only for this keeper."""
        self._deferred.keepers.discard(self)
        self._deferred.end_if_free()

    def write_if_last(self, write: Callable[[], object]) -> None:
        """Call `write` as the span ends, unless another attempt has begun beneath it by then.

        OpenTelemetry cannot remove an attribute, so an earlier attempt's must never be written.
        """
        if self._attempt == self._deferred.attempts:
            self._deferred.outcome.append(write)

    def before_end(self, callback: Callable[[], object]) -> None:
        """Call `callback` just before the span really ends."""
        self._deferred.callbacks.append(callback)


def keep_open(span: Span) -> KeptSpan | None:
    """Keep `span` open. Return None if it is not recording, or if its `end` cannot be replaced."""
    if not span.is_recording() or datadog.OWNS_CONTEXT:
        return None
    deferred = span.end
    if not isinstance(deferred, _DeferredEnd):
        deferred = _DeferredEnd(span)
        try:
            span.end = deferred  # type: ignore[method-assign]
        except AttributeError:
            return None
    return KeptSpan(span, deferred)


def begin_attempt() -> None:
    """Discard the current span's outcome so far, because a new request is starting within it."""
    if datadog.OWNS_CONTEXT:  # Its spans cannot be kept open, so verdicts are written at once.
        datadog.erase_verdict(get_current_span())
    elif replaced_ends and isinstance(deferred := get_current_span().end, _DeferredEnd):
        deferred.attempts += 1
        deferred.outcome.clear()


def end_waiting_spans(*, spares_bodies: bool = False) -> None:
    """End every span that waits only for a `KeptSpan`, with the attributes that it has so far.

    With `spares_bodies`, leave open those that a body's listener keeps.
    """
    for deferred in list(_waiting):
        for kept in list(deferred.keepers):
            if not (spares_bodies and kept.is_for_body):
                deferred.keepers.discard(kept)
        deferred.end_if_free()


def forget_waiting_spans() -> None:
    """Drop the waiting spans in a forked child, since the parent process ends them."""
    _waiting.clear()
