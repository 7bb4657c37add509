"""Bounded tables that threads, tasks and forked children can share."""

from __future__ import annotations

import os
import threading
import time
from collections.abc import Callable
from typing import Generic, TypeVar

V = TypeVar("V")

MAX_ENTRIES = 1024
# One lock for all tables, held for microseconds and never across a wait.
_lock = threading.RLock()


def _renew_lock() -> None:
    """Replace the lock in a forked child, where the thread that held it does not exist."""
    global _lock
    _lock = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_lock)


class Table(Generic[V]):
    """A dict of at most `MAX_ENTRIES`, which drops the entry that was updated longest ago."""

    def __init__(self) -> None:
        self.entries: dict[str, V] = {}

    def update(self, key: str, change: Callable[[V | None], V | None]) -> None:
        """Replace the entry atomically with `change(entry)`. None stands for no entry."""
        with _lock:
            value = change(self.entries.get(key))
            self.entries.pop(key, None)
            if value is not None:
                self.entries[key] = value
                if len(self.entries) > MAX_ENTRIES:
                    del self.entries[next(iter(self.entries))]

    def copy(self) -> dict[str, V]:
        with _lock:
            return self.entries.copy()

    def take_all(self) -> dict[str, V]:
        """Empty the table, and return the entries that it had."""
        with _lock:
            taken, self.entries = self.entries, {}
        return taken


class Countdowns:
    """Named periods that run out, in a bounded table."""

    def __init__(self) -> None:
        self._ends: Table[float] = Table()

    def extend(self, name: str, seconds: float) -> None:
        """Make the countdown `name` last at least `seconds` from now."""
        end = time.monotonic() + seconds
        self._ends.update(name, lambda earlier: max(end, earlier or end))

    def cancel(self, name: str) -> None:
        self._ends.update(name, lambda _: None)

    def left(self, name: str) -> float:
        """Return the seconds left of the countdown `name`, or 0."""
        end = self._ends.entries.get(name)
        return 0.0 if end is None else max(0.0, end - time.monotonic())

    def running(self) -> list[str]:
        """Return the names of the countdowns that have not run out."""
        return [name for name in self._ends.copy() if self.left(name)]
