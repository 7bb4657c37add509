"""Logs failed calls for the setting `log_errors`, and thins out a flood of like errors."""

from __future__ import annotations

import logging
import os
import time
from contextvars import ContextVar
from typing import NamedTuple

from opentelemetry import trace

from .._guard import Guard
from .._logs import Log
from .._model import DecodedError, Scalar, VendorError
from .._text import shortened
from .._url import loggable
from . import attributes

logger = Log("otel_errenvelope.errors")

#: This many errors of one kind are logged, and then none until a pause of `QUIET` seconds.
BURST = 10
QUIET = 60.0
_MAX_KINDS = 1000
_WRITING = Guard("logging an error", runs_users_code=True)

_last_start: ContextVar[float] = ContextVar("otel_errenvelope_last_start", default=0.0)


def note_start() -> None:
    """Note that an attempt begins now in this thread or task."""
    _last_start.set(time.monotonic())


def last_start() -> float:
    """Return the `time.monotonic()` at which the latest attempt of this thread or task began."""
    return _last_start.get()


class Subject(NamedTuple):
    """The call that a log record is about."""

    method: str | None
    url: str
    host: str
    #: When it was sent, by `time.monotonic()`.
    began: float


class _LogAllowance:
    """Decides how many more errors of one kind are logged, and counts those that are left out."""

    def __init__(self) -> None:
        self.allowance = BURST
        self.last_written = time.monotonic()
        self.left_out = 0
        #: In a storm, a record is also written after 10, 100, 1,000 and so on have been left out.
        self.next_notice = 10
        #: The last error that was left out, which `ErrorLog.close` logs.
        self.example: tuple[Subject, DecodedError] | None = None

    def is_due(self, began: float) -> bool:
        """Return True, and use up allowance, if the error of a call that `began` then is logged.

        Only a call that *began* `QUIET` seconds after the last record renews the allowance. A
        handler may ship each record over HTTP from another thread, and fail. That chain then ends
        with the allowance, however long each of its calls lasts.
        """
        if began >= self.last_written + QUIET:
            self.allowance = BURST
        if self.allowance > 0:
            self.allowance -= 1
        elif self.left_out >= self.next_notice:
            self.next_notice *= 10
        else:
            return False
        self.last_written = time.monotonic()
        return True


class ErrorLog:
    """Writes one record for each error, within an allowance for each kind of error."""

    def __init__(self, capture_message: bool) -> None:
        self._capture_message = capture_message
        self._kinds: dict[object, _LogAllowance] = {}
        self._process = os.getpid()
        self._is_closed = False

    def write(self, subject: Subject, decoded: DecodedError) -> None:
        """Log an error, or count it as left out. The call's span must be the current one."""
        if self._is_closed or not logger.accepts(_level_of(decoded)):
            return
        kind = self._allowance_for(subject, decoded)
        if kind.is_due(subject.began):
            left_out, kind.left_out, kind.example = kind.left_out, 0, None
            self._emit(subject, decoded, left_out)
        else:
            kind.left_out += 1
            kind.example = subject, decoded

    def close(self) -> None:
        """Log the last left-out error of each kind, and write no more. This also runs at exit."""
        self._is_closed = True
        kinds, self._kinds = self._kinds, {}
        for kind in kinds.copy().values() if self._process == os.getpid() else ():
            if kind.example is not None:
                with trace.use_span(trace.INVALID_SPAN):
                    self._emit(*kind.example, kind.left_out - 1)

    def _allowance_for(self, subject: Subject, decoded: DecodedError) -> _LogAllowance:
        """Return the allowance for errors with this host, status, code, cause and fault."""
        error = decoded.error
        if self._process != os.getpid():  # After a fork, the parent logs what it left out.
            self._kinds, self._process = {}, os.getpid()
        key: object = (subject.host, error.status, error.code, error.cause, error.fault)
        if key not in self._kinds and len(self._kinds) >= _MAX_KINDS:
            key = error.vendor  # A crawler's hosts are thinned as one, and apart from any vendor's.
        return self._kinds.get(key) or self._kinds.setdefault(key, _LogAllowance())

    @_WRITING
    def _emit(self, subject: Subject, decoded: DecodedError, left_out: int) -> None:
        """Write one record, which says that `left_out` like errors were skipped before it."""
        error, url = decoded.error, loggable(subject.url)
        method = shortened(subject.method or "HTTP")
        fields = attributes.of_error(decoded, self._capture_message)
        fields["http.request.method"] = method
        fields[attributes.SERVER_ADDRESS] = shortened(subject.host)
        fields["url.full"] = url
        if error.status:
            fields["http.response.status_code"] = error.status
        span = trace.get_current_span().get_span_context()
        if span.is_valid:
            fields |= {"trace_id": f"{span.trace_id:032x}", "span_id": f"{span.span_id:016x}"}
        text = f"{described(error)} fault={error.fault} retryable={error.retryable}"
        if left_out:
            fields[attributes.LEFT_OUT] = left_out
            text += f" ({left_out} more like it were left out)"
        logger.write(_level_of(decoded), "%s %s failed: %s", (method, url, text), fields)


def described(error: VendorError) -> str:
    """Format the status, code, request id, cause and details as `name=value` pairs.

    These are what a vendor's support asks for. Every value is printable, and none is a secret.
    """
    facts: dict[str, Scalar | None] = {"status": error.status, "code": error.code}
    facts["request_id"] = error.request_id
    if error.cause is not None:
        facts = {name: value for name, value in facts.items() if value}
        facts["cause"] = error.cause
    pairs = (*facts.items(), *error.details.items())
    return " ".join(f"{name}={shortened(str(value))}" for name, value in pairs)


def _level_of(decoded: DecodedError) -> int:
    return logging.INFO if decoded.is_expected else logging.WARNING
