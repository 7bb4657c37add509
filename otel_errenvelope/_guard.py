"""Stops our own bugs from reaching the application, while letting a job's time limit through.

A job's time limit is an exception that a signal handler raises, at any line of ours or of a client
library. This is the only module that knows how to tell it from a bug.
"""

from __future__ import annotations

import logging
import signal
import sys
import traceback
from collections.abc import Callable, Iterator
from functools import wraps
from typing import ParamSpec, TypeVar

from ._logs import Log
from ._text import printable

P = ParamSpec("P")
T = TypeVar("T")

logger = Log("otel_errenvelope")

_MAX_REMEMBERED = 1024
_MAX_CAUSES = 16
_TLS_TIMEOUTS = tuple(f"The {what} operation timed out" for what in ("read", "write", "handshake"))
_TIMING_LIBRARIES = ("gevent", "eventlet", "aiohttp")
# What Python raises when code is wrong, or when a library is not as we expect it.
_PROGRAMMING_ERRORS = (
    *(ArithmeticError, AssertionError, AttributeError, BufferError, ImportError, LookupError),
    *(MemoryError, NameError, OSError, RuntimeError, StopIteration, TypeError, ValueError),
)

_warned: set[object] = set()


class Guard:
    """Swallows an exception from a bug of ours, and logs it once for each `doing` and type.

    It catches built-in errors such as `AttributeError`. Others pass, so that a job's time limit
    still works. Use it as a `with` block, or to decorate a function, which then returns `None` on a
    bug.
    """

    def __init__(self, doing: str, *, runs_users_code: bool = False) -> None:
        """`doing` completes "while ..." in the log. `runs_users_code` catches every `Exception`."""
        self._doing = doing
        self._runs_users_code = runs_users_code

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, exception: BaseException | None, trace: object) -> bool:
        return isinstance(exception, Exception) and self._absorbs(exception)

    def __call__(self, function: Callable[P, T]) -> Callable[P, T | None]:
        @wraps(function)
        def guarded(*args: P.args, **kwargs: P.kwargs) -> T | None:
            try:
                return function(*args, **kwargs)
            except Exception as exception:
                if not self._absorbs(exception):
                    raise
                return None

        return guarded

    def _absorbs(self, exception: Exception) -> bool:
        """Return True if `exception` is to be swallowed, and log the first of each type."""
        if not self._runs_users_code and may_be_time_limit(exception):
            return False
        if _is_first_warning((self._doing, type(exception))):
            # Frames only: the exception's text may quote a body, a header or a URL.
            logger.warning(
                "otel_errenvelope: %s while %s. The call went ahead; this is logged once.\n%s",
                type(exception).__name__,
                self._doing,
                "".join(traceback.format_tb(exception.__traceback__)),
            )
        return True


def may_be_time_limit(exception: Exception) -> bool:
    """Return False for a standard error such as `KeyError`, which in our code means a bug.

    Return True for a `TimeoutError`, an `InterruptedError`, or another package's class.
    """
    package = type(exception).__module__.partition(".")[0]
    is_standard = package in sys.stdlib_module_names or package == __package__
    is_fault = is_standard and isinstance(exception, _PROGRAMMING_ERRORS)
    return not is_fault or isinstance(exception, TimeoutError | InterruptedError)


def time_limit_in(exception: BaseException) -> TimeoutError | None:
    """Return the `TimeoutError` of a job's time limit, if a client wrapped one in `exception`.

    Blocking clients take any `TimeoutError` in a read for their socket's, also one from a signal
    handler. A socket's own has an error number or says what timed out.
    """
    for cause in causes(exception):
        # Some translations name no cause, and leave the original only as their context.
        is_translation = type(cause).__name__.endswith("TimeoutError") and not cause.__cause__
        found = (
            cause if isinstance(cause, TimeoutError) or not is_translation else cause.__context__
        )
        if isinstance(found, TimeoutError) and not _is_network_timeout(found):
            return found
    return None


def is_abandonment(exception: BaseException) -> bool:
    """Return True if the caller stopped waiting: by a cancellation, or by a job's time limit."""
    if not isinstance(exception, Exception):
        return not isinstance(exception, GeneratorExit)
    # A limit may raise any class, but only from a signal's handler, which is still installed.
    handlers = map(signal.getsignal, signal.valid_signals())
    codes = {getattr(getattr(each, "func", each), "__code__", None) for each in handlers}
    frames = (
        frame for each in causes(exception) for frame, _ in traceback.walk_tb(each.__traceback__)
    )
    return time_limit_in(exception) is not None or any(frame.f_code in codes for frame in frames)


def raise_time_limit(exception: BaseException) -> None:
    """Raise the job's time limit inside `exception`, if any, before a failed read is ignored."""
    if (time_limit := time_limit_in(exception)) is not None:
        raise time_limit from None


def causes(exception: BaseException) -> Iterator[BaseException]:
    """Yield `exception` and those that it wraps as a cause, an argument or an attribute."""
    queue = [exception]
    for item in queue:  # The queue grows as we go.
        yield item
        own = vars(item)
        keywords = own["kwargs"] if isinstance(own.get("kwargs"), dict) else {}
        named = (own.get("reason"), own.get("inner_exception"), keywords.get("error"))
        wrapped = (item.__cause__, *item.args, *named)
        if len(queue) < _MAX_CAUSES:
            queue += [inner for inner in wrapped if isinstance(inner, BaseException)]


def warn_once(message: str) -> None:
    """Log `message` as a warning, unless it has been logged already."""
    if _is_first_warning(message):
        logger.warning("otel_errenvelope: %s", printable(message))


def forget_warnings() -> None:
    """Let each warning be logged again, as is right for new settings."""
    _warned.clear()


def _is_network_timeout(error: TimeoutError) -> bool:
    """Return True if a socket, TLS, an event loop or a timing library raised `error`."""
    if error.errno is not None or type(error).__module__.startswith(_TIMING_LIBRARIES):
        return True
    if type(error.__context__).__name__ == "CancelledError":
        return True  # This is how a timeout comes about on an event loop.
    text = str(error)
    return type(error) is TimeoutError and (text == "timed out" or text.endswith(_TLS_TIMEOUTS))


def _is_first_warning(key: object) -> bool:
    """Return True the first time that a warning with this `key` can be logged, and remember it."""
    if key in _warned or len(_warned) >= _MAX_REMEMBERED or not logger.accepts(logging.WARNING):
        return False
    _warned.add(key)
    return True
