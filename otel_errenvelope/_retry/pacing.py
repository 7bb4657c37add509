"""The retry state that all calls share: the default budget and the rate-limit holds.

A *hold* is a rate limit's wait that also applies to other calls with the same host and credentials.
"""

from __future__ import annotations

import atexit
import hashlib
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from .budget import RetryBudget
from .table import Countdowns

if TYPE_CHECKING:
    from .store.fleet import Fleet

_MAX_STORES = 16


class Pacing:
    """The default budget and the rate-limit holds of one process."""

    def __init__(self, skipped: list[float] | None = None) -> None:
        #: Set by `skip_waits()`: waits are appended to this list instead of being slept.
        self.skipped = skipped
        self._budget = RetryBudget()
        self._holds = Countdowns()

    def withdraw(self, host: str, /) -> bool:
        """Take a token for one retry, and return False if there is none. A store may block this."""
        return self._budget.withdraw(host)

    async def withdraw_async(self, host: str, /) -> bool:
        """Do what `withdraw` does, without blocking the event loop."""
        return self._budget.withdraw(host)

    def deposit(self, host: str, retries: int, /) -> None:
        """Credit the budget of `host` for a call that succeeded after `retries` retries."""
        self._budget.deposit(host, retries)

    def hold(self, key: str, seconds: float) -> None:
        """Hold the calls with this `hold_key` for `seconds`, unless they are held for longer."""
        self._holds.extend(key, seconds)

    def held_for(self, key: str) -> float:
        """Return the seconds left of the hold on `key`, or 0."""
        return self._holds.left(key)


class SharedPacing(Pacing):
    """The budget and holds that a fleet shares in Redis, falling back on those of the process."""

    def __init__(self, local: Pacing, fleet: Fleet) -> None:
        self.skipped = None
        self._budget = local._budget
        self._holds = local._holds
        self.fleet = fleet

    def withdraw(self, host: str, /) -> bool:
        granted = self.fleet.withdraw(host)
        return self._budget.withdraw(host) if granted is None else granted

    async def withdraw_async(self, host: str, /) -> bool:
        granted = await self.fleet.withdraw_async(host)
        return self._budget.withdraw(host) if granted is None else granted

    def deposit(self, host: str, retries: int, /) -> None:
        self._budget.deposit(host, retries)
        self.fleet.deposit(host, retries)

    def hold(self, key: str, seconds: float) -> None:
        """Make the calls with this `hold_key` wait `seconds`, here and in the other workers."""
        super().hold(key, seconds)
        self.fleet.hold(key, seconds)

    def held_for(self, key: str) -> float:
        return max(self._holds.left(key), self.fleet.held_for(key))


_local = Pacing()
_shared: dict[str, SharedPacing] = {}


def current(store_url: str | None) -> Pacing:
    """Return the pacing that is shared through `store_url`, or else that of the process."""
    local = _local
    if store_url is None or local.skipped is not None:
        return local
    shared = _shared.get(store_url) or _connect(store_url, local)
    # A server that forks in C, as uWSGI does, runs none of Python's fork handlers.
    shared.fleet.reconnect_if_forked()
    return shared


def prepare(store_url: str | None, *, share_rate_limits: bool) -> None:
    """Connect to the store while a client is set up, so that its first call knows of any holds."""
    pacing = current(store_url)
    if share_rate_limits and isinstance(pacing, SharedPacing):
        pacing.fleet.wait_for_first_contact()


def disconnect(store_url: str) -> None:
    """End the threads and connections of a store. Its next use starts new ones."""
    if shared := _shared.pop(store_url, None):
        shared.fleet.close()


def _connect(store_url: str, local: Pacing) -> SharedPacing:
    """Create and start the pacing for a store. Disconnect the oldest if there are too many."""
    from .store.fleet import Fleet

    new = SharedPacing(local, Fleet(store_url))
    shared = _shared.setdefault(store_url, new)
    if shared is new:  # Otherwise another thread was quicker.
        new.fleet.start()
        # A password that is rotated makes a new URL each time.
        for oldest in list(_shared)[:-_MAX_STORES]:
            disconnect(oldest)
    return shared


def _reconnect_after_fork() -> None:
    for shared in list(_shared.values()):
        shared.fleet.reconnect_if_forked()


def _disconnect_at_exit() -> None:
    for store_url in list(_shared):
        disconnect(store_url)


atexit.register(_disconnect_at_exit)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_reconnect_after_fork)


def hold_key(address: str, credentials: Iterable[str]) -> str:
    """Return the key of the calls that share a rate limit. It is the same in every process.

    Every call computes this, so the hash is a quick one. It stays in the process: a store gets
    only a slow hash of it, against which a weak password is costly to guess.
    """
    digest = hashlib.sha256(ascii(sorted(set(credentials))).encode())
    return f"{address} {digest.hexdigest()}"


@contextmanager
def skip_waits() -> Iterator[list[float]]:
    """For tests: retry without sleeping, in every thread, on a fresh default budget.

    Yields the list of the waits skipped, in seconds. They still count towards the deadline.
    No store is used meanwhile.
    """
    global _local
    waits: list[float] = []
    previous, _local = _local, Pacing(waits)
    try:
        yield waits
    finally:
        _local = previous
