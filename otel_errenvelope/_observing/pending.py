"""Limits how long a span is kept open for a body: until a timer, a flush or the exit ends it."""

from __future__ import annotations

import gc
import os
import sys
import threading
import time
from collections import OrderedDict
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Protocol

from .._client_interface import MAX_WAIT
from .._guard import Guard
from .._patching import Function, Patch, PatchSet
from .._telemetry import kept_spans

#: Seconds for which a span is kept open for a body that is neither read nor closed.
MAX_KEEP = MAX_WAIT
MAX_PENDING = 1000
# The timer polls, because a finalizer must only set a flag: the collector can run inside the SDK's
# own locks, where ending a span or counting would deadlock.
_POLL_INTERVAL = 0.05
_MAX_SILENCE = 1.0

# The SDK's classes that export at `force_flush()` and `shutdown()`. A tracer provider passes both
# on to one of the first two, and so does the exit handler that it registers.
_FLUSHING = {
    "opentelemetry.sdk.trace": ("SynchronousMultiSpanProcessor", "ConcurrentMultiSpanProcessor"),
    "opentelemetry.sdk.trace.export": ("BatchSpanProcessor",),
    "opentelemetry.sdk.metrics": ("MeterProvider",),
}
# No call of the application's is there to receive an exception, such as a span processor's.
_UNATTENDED = Guard("ending a kept span", runs_users_code=True)


class Pending(Protocol):
    """A listener that keeps a span open while it waits for a body."""

    @property
    def is_abandoned(self) -> bool:
        """True if the application has dropped the response."""

    def finish(self) -> None:
        """Record what is known by now, and let the span end."""

    @property
    def is_read_elsewhere(self) -> bool:
        """True if another thread is reading a long body, so that a flush must not end the span."""

    def expire(self) -> None:
        """Let the span end, though the application may still read on."""

    def stop(self) -> object:
        """Stop listening, and record nothing."""


# When each listener was added or renewed, in the order in which they were added.
_pending: dict[Pending, float] = {}
_timer: _Timer | None = None

# The collector's latest phase is the last key. The callback must not be Python code: that is where
# a signal that came during the collection would be handled, and its exception thrown away.
_phases = OrderedDict.fromkeys(("start", "stop"))
_note_phase = _phases.move_to_end


def switch_on(patches: PatchSet) -> None:
    """Make the SDK's flush and shutdown finish pending listeners, and enable `is_collecting`."""
    gc.callbacks.append(_note_phase)  # type: ignore[arg-type]
    for module, classes in _FLUSHING.items():
        patches.add(module, partial(_flush_hooks, module, classes))


def switch_off() -> None:
    """Finish every waiting listener, and stop tracking the garbage collector."""
    finish_all()
    with suppress(ValueError):
        gc.callbacks.remove(_note_phase)  # type: ignore[arg-type]
    _note_phase("stop")


def is_collecting() -> bool:
    """Return True while the garbage collector runs, when the caller may be a finalizer."""
    return list(_phases)[-1] == "start"


def add(listener: Pending, *, from_finalizer: bool = False) -> None:
    """Put `listener` under the timer, and finish the oldest ones beyond `MAX_PENDING`.

    With `from_finalizer`, only add it: a finalizer must not end spans or start threads.
    """
    now = _pending.setdefault(listener, time.monotonic())
    if from_finalizer:
        return
    if len(_pending) > MAX_PENDING:
        for oldest in list(_pending)[:-MAX_PENDING]:
            oldest.finish()
    # Under gevent, a timer that was started in a pool's thread stops running when that goes idle.
    timer = _timer
    if timer is None or now - timer.last_seen > _MAX_SILENCE:
        _start_timer()


def renew(listener: Pending) -> None:
    """Start a listener's wait again, if it is waiting."""
    if listener in _pending:
        _pending[listener] = time.monotonic()


def discard(listener: Pending) -> None:
    _pending.pop(listener, None)


def finish_all() -> None:
    """Record every waiting response as far as it is known, and end every span that is kept open."""
    for listener in list(_pending):
        with _UNATTENDED:
            listener.finish()
    with _UNATTENDED:
        kept_spans.end_waiting_spans()


def _flush() -> None:
    """End the spans that are kept open, except those whose body another thread is reading."""
    for listener in list(_pending):
        with _UNATTENDED:
            if not listener.is_read_elsewhere:
                listener.expire()
    with _UNATTENDED:
        kept_spans.end_waiting_spans(spares_bodies=True)


def _flush_hooks(module: str, classes: tuple[str, ...]) -> list[Patch]:
    """Return patches that end kept spans before `force_flush` and `shutdown` of SDK `classes`."""
    hooks = {"force_flush": _flushing_first, "shutdown": _finishing_first}
    return [
        Patch(sys.modules[module], f"{cls}.{method}", hook)
        for cls in classes
        for method, hook in hooks.items()
    ]


def _preceded_by(step: Callable[[], None], method: Function) -> Function:
    """Wrap `method` so that `step` runs first."""

    def hook(*args: object, **kwargs: object) -> object:
        step()
        return method(*args, **kwargs)

    return hook


_flushing_first = partial(_preceded_by, _flush)
_finishing_first = partial(_preceded_by, finish_all)


def _start_timer() -> None:
    """Start a new timer thread. If no thread can start, finish every listener now."""
    global _timer
    _timer = timer = _Timer()
    try:
        threading.Thread(target=timer.run, name="otel_errenvelope", daemon=True).start()
    except RuntimeError:  # The process is exiting or out of threads, so nothing can wait.
        _timer = None
        finish_all()


class _Timer:
    """Expires overdue and abandoned listeners. It stops when none is left, or it is replaced."""

    def __init__(self) -> None:
        self.last_seen = time.monotonic()

    def run(self) -> None:
        global _timer
        pause = threading.Event()  # Applications' tests often replace `time.sleep`.
        while _timer is self:
            pause.wait(_POLL_INTERVAL)
            for listener, added in _pending.copy().items():
                self.last_seen = time.monotonic()
                if added <= self.last_seen - MAX_KEEP or listener.is_abandoned:
                    with _UNATTENDED:
                        listener.expire()
            if not _pending and _timer is self:
                _timer = None
                if _pending:  # Another thread just added one, saw this timer and started none.
                    _timer = self


def _forget_after_fork() -> None:
    """Drop all listeners in a forked child. Their spans and connections are the parent's."""
    global _timer
    _timer = None
    _note_phase("stop")
    kept_spans.forget_waiting_spans()
    for listener in list(_pending):
        listener.stop()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_after_fork)
# A child of `multiprocessing` runs no `atexit` handler, but it does run these. `concurrent.futures`
# uses the same private function: https://github.com/python/cpython/blob/3.13/Lib/threading.py
with suppress(AttributeError, RuntimeError):
    threading._register_atexit(finish_all)  # type: ignore[attr-defined]
