"""Writes the package's log records, and keeps them from handlers that are running.

We log from inside HTTP calls, and a log handler may have made the call, in its own thread or in a
worker that it waits for. A record given to that handler would deadlock or send its batch twice. A
handler counts as running while `handler.lock`, or any lock among its attributes, is held. One that
sends without such a lock, as a loguru sink may, can get the record about its own call. We never
replace `handler.lock`, which must keep its type.
"""

from __future__ import annotations

import logging
import threading
from collections.abc import Iterator, Mapping
from contextvars import ContextVar
from typing import Protocol, TypeVar, cast

T = TypeVar("T")

# Seconds to allow for a lock that another thread holds, which usually needs it for one write.
_PATIENCE = 0.1
_PATIENCE_WITH_STREAMS = 2.0
_LOCK_PACKAGES = ("_thread", "threading", "multiprocessing", "gevent", "eventlet")
_LOCK_CLASSES = frozenset({"lock", "Lock", "LockType", "RLock", "_RLock", "Condition", "Semaphore"})

_is_writing: ContextVar[bool] = ContextVar("otel_errenvelope_is_logging", default=False)


class _Lock(Protocol):
    def acquire(self, blocking: bool, timeout: float, /) -> bool: ...

    def release(self) -> None: ...


class Log:
    """Wraps the `logging.Logger` called `name`, and skips its handlers that are running."""

    def __init__(self, name: str) -> None:
        self._logger = logging.getLogger(name)

    def accepts(self, level: int) -> bool:
        """Return False if the level is off, or if a handler is running in this thread."""
        logger = self._logger
        # `isEnabledFor` may wait for the lock that `dictConfig` holds while handlers flush.
        if logger.disabled or level <= logger.manager.disable or level < logger.getEffectiveLevel():
            return False
        # This lists every handler, also one that only a `QueueListener` knows of.
        handlers = (reference() for reference in list(getattr(logging, "_handlerList", ())))
        is_in_handler = any(
            _is_held_by_this_thread(getattr(each, "lock", None)) for each in handlers
        )
        return not is_in_handler and not _is_writing.get()

    def info(self, message: str, *arguments: object) -> None:
        self.write(logging.INFO, message, arguments, {})

    def warning(self, message: str, *arguments: object) -> None:
        self.write(logging.WARNING, message, arguments, {})

    def write(
        self, level: int, message: str, arguments: tuple[object, ...], fields: Mapping[str, object]
    ) -> None:
        """Log a record with `fields` as extra attributes, to each handler that is not running."""
        if not self.accepts(level):
            return
        logger = self._logger
        record = logger.makeRecord(logger.name, level, __file__, 0, message, arguments, None)
        # `extra` would raise at a name that the application's record factory sets, as `request_id`.
        for name, value in fields.items():
            vars(record).setdefault(name, value)
        # A copy of the logger still runs its filters, and Sentry's hook on `callHandlers`.
        handlers = [*_handlers_of(logger)] or filter(None, [logging.lastResort])
        copy = _copy_of(logger, handlers=[*map(_IfIdle, handlers)], propagate=False)
        token = _is_writing.set(True)
        try:
            copy.handle(record)
        finally:
            _is_writing.reset(token)


class _IfIdle:
    """Passes a record to a handler, unless that handler or its `target` is running."""

    def __init__(self, handler: logging.Handler) -> None:
        self._handler = handler
        self.level = handler.level

    def handle(self, record: logging.LogRecord) -> None:
        """Pass `record` to the handler, or drop it if one of the handler's locks stays taken."""
        handler = self._handler
        is_stream = isinstance(handler, logging.StreamHandler) and _is_stock(handler.emit)
        patience = _PATIENCE_WITH_STREAMS if is_stream else _PATIENCE
        # Keep the lock that `handle` will take again, so that no other thread gets in between.
        kept = getattr(handler, "lock", None)
        if type(kept) is not type(threading.RLock()) or not _is_stock(handler.handle):
            kept = None
        if kept is not None and not kept.acquire(True, patience):
            return
        try:
            if all(lock is kept or _is_free(lock, patience) for lock in _locks_of(handler)):
                _without_flush(handler).handle(record)
        finally:
            if kept is not None:
                kept.release()


def _without_flush(handler: logging.Handler) -> logging.Handler:
    """Return `handler`, or a copy that does not flush if it is a buffer with a custom `flush`.

    That `flush` may be sending the buffer now, and takes no lock if `close` or a timer called it.
    Our record then goes out with the next flush.
    """
    is_buffering = hasattr(handler, "shouldFlush") and _is_stock(handler.emit)
    if is_buffering and getattr(handler, "buffer", None) and not _is_stock(handler.flush):
        return _copy_of(handler, shouldFlush=lambda record: False)
    return handler


def _copy_of(original: T, **changes: object) -> T:
    """Return a shallow copy of `original` with the attributes in `changes` replaced."""
    copy = object.__new__(type(original))
    vars(copy).update(vars(original), **changes)
    return copy


def _handlers_of(logger: logging.Logger) -> Iterator[logging.Handler]:
    """Yield the handlers of `logger`, and of the ancestors to which it propagates."""
    yield from logger.handlers
    if logger.propagate and logger.parent is not None:
        yield from _handlers_of(logger.parent)


def _locks_of(first: logging.Handler) -> Iterator[_Lock]:
    """Yield the locks among a handler's attributes, and those of the handlers that it wraps."""
    handlers = [first]
    for handler in handlers:  # The list grows as we go.
        for owner in (handler, *type(handler).__mro__):
            for value in list(vars(owner).values()):
                kind = type(value)
                if kind.__name__ in _LOCK_CLASSES and kind.__module__.startswith(_LOCK_PACKAGES):
                    yield cast("_Lock", value)
                elif issubclass(kind, logging.Handler) and value not in handlers:
                    handlers.append(value)


def _is_stock(method: object) -> bool:
    """Return True if `method` is the `logging` package's own, and no subclass's override."""
    return getattr(method, "__module__", None) in ("logging", "logging.handlers")


def _is_held_by_this_thread(lock: object) -> bool:
    """Return True if this thread holds a re-entrant lock. A plain lock does not know its holder."""
    return hasattr(lock, "_is_owned") and lock._is_owned() is True


def _is_free(lock: _Lock, patience: float) -> bool:
    """Return True if this thread does not hold `lock`, and can get it within `patience` seconds."""
    if _is_held_by_this_thread(lock) or not lock.acquire(True, patience):
        return False
    lock.release()
    return True
