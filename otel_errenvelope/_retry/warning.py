"""Logs the warning about a call that retrying gave up on."""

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

# The time of each host's last warning, for each `Pacing`, so that `skip_waits()` starts afresh.
_last_warned: WeakKeyDictionary[Pacing, Table[float]] = WeakKeyDictionary()


def log_give_up(event: RetryEvent, address: str, began: float, pacing: Pacing) -> None:
    """Log that a call was given up on, at most once a minute for each host.

    A call that was never resent is logged only if it ran out of time or budget.
    """
    if event.stop_reason == "client_closed" or not logger.accepts(logging.WARNING):
        return
    if event.attempt == 1 and event.stop_reason not in _WORTH_A_WARNING:
        return
    if not _claim_warning(address, began, pacing):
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


def _claim_warning(address: str, began: float, pacing: Pacing) -> bool:
    """Return True, and note the time, if the call began a minute after the host's last warning.

    A log handler may ship the warning by a call that fails too. Going by when a call *began* ends
    that cycle, even if the handler sends from another thread and however long its call lasts.
    """
    is_due = False

    def change(last: float | None) -> float | None:
        nonlocal is_due
        is_due = last is None or began >= last + _QUIET_SECONDS
        return time.monotonic() if is_due else last

    _last_warned.setdefault(pacing, Table()).update(address, change)
    return is_due
