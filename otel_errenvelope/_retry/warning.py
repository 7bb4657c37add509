"""The warning about a call that was given up on."""

from __future__ import annotations

import logging
import time
from weakref import WeakKeyDictionary

from .._guard import logger
from .._telemetry.error_log import described
from .._text import printable
from .pacing import Pacing
from .policy import RetryEvent
from .table import Table

_QUIET_SECONDS = 60
_WORTH_A_WARNING = ("wait_too_long", "deadline", "budget_exhausted")

# When each host was last warned of. It is kept per `Pacing`, so that `skip_waits()` starts afresh.
_last_warned: WeakKeyDictionary[Pacing, Table[float]] = WeakKeyDictionary()


def warn_of(event: RetryEvent, address: str, began: float, pacing: Pacing) -> None:
    """Log that a call was given up on, at most once a minute for each host."""
    if event.stop_reason == "client_closed" or not logger.accepts(logging.WARNING):
        return
    if event.attempt == 1 and event.stop_reason not in _WORTH_A_WARNING:
        return
    if not _takes_turn(address, began, pacing):
        return
    outcome = (
        described(event.error) if event.error else f"exception={type(event.exception).__name__}"
    )
    logger.warning(
        "otel_errenvelope: gave up on %s %s: %s attempts=%d reason=%s",
        printable(event.method),
        event.url,
        printable(outcome),
        event.attempt,
        event.stop_reason,
    )


def _takes_turn(address: str, began: float, pacing: Pacing) -> bool:
    """Only a call that *began* well after the host's last warning gets one.

    So the chain also ends when a handler ships from another thread, however long its call lasts.
    """
    is_due = False

    def change(last: float | None) -> float | None:
        nonlocal is_due
        is_due = last is None or began >= last + _QUIET_SECONDS
        return time.monotonic() if is_due else last

    _last_warned.setdefault(pacing, Table()).update(address, change)
    return is_due
