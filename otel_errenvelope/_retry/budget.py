"""The retry budget, which stops retry storms by limiting the retries to each host."""

import time
from collections.abc import Callable

from .policy import require_number
from .table import Table

DEFAULT_TOKENS = 100
DEFAULT_REFILL_PER_SECOND = 0.5
EARNED_PER_SUCCESS = 0.1


class RetryBudget:
    """A token bucket for each host and port.

    A retry takes a token. A call that succeeds returns those it took, and earns a tenth of one.
    Buckets are kept for the 1,024 hosts that failed most recently. A forked child gets a copy.
    """

    def __init__(
        self,
        tokens: float = DEFAULT_TOKENS,
        refill_per_second: float = DEFAULT_REFILL_PER_SECOND,
        *,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        require_number("tokens", tokens, 0)
        require_number("refill_per_second", refill_per_second, 0)
        self._capacity = tokens
        self._refill = refill_per_second
        self._clock = clock
        #: The tokens left, and the time of that count. A host with a full bucket has no entry.
        self._buckets: Table[tuple[float, float]] = Table()

    def withdraw(self, host: str, /) -> bool:
        """Take a token for one retry to `host`. Return False if there is none."""
        return self._add(host, -1)

    def deposit(self, host: str, retries: int, /) -> None:
        """Credit `host` for a call that succeeded after `retries` retries."""
        if host in self._buckets.entries:
            self._add(host, retries + EARNED_PER_SUCCESS)

    def __getstate__(self) -> dict[str, object]:
        """Pickle the buckets as a plain dict, so that the pickle names no private class."""
        return {**vars(self), "_buckets": self._buckets.copy()}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        if isinstance(buckets := state["_buckets"], dict):  # Up to 0.2, it was the table itself.
            self._buckets = Table()
            self._buckets.entries.update(buckets)

    def _add(self, host: str, amount: float) -> bool:
        """Refill the bucket, and add `amount` unless that overdraws it. Return True if added."""
        covered = False

        def change(bucket: tuple[float, float] | None) -> tuple[float, float] | None:
            nonlocal covered
            now = self._clock()
            tokens, then = bucket or (self._capacity, now)
            tokens = min(self._capacity, tokens + (now - then) * self._refill)
            covered = tokens + amount >= 0
            tokens += amount if covered else 0
            return (tokens, now) if tokens < self._capacity else None

        self._buckets.update(host, change)
        return covered


# Pickles then refer to the class by its public name.
RetryBudget.__module__ = "otel_errenvelope"
