"""The queue of messages from calls to the sending thread, and the replies to their withdrawals."""

from __future__ import annotations

import sys
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

from ..budget import EARNED_PER_SUCCESS
from ..table import Table
from .script import Update

_MAX_MESSAGES = 10_000


class TokenReply:
    """Carries the answer to a `Withdrawal` to the waiting thread, asyncio task or trio task."""

    def __init__(self) -> None:
        #: Whether a token was granted. None means that the store gave no answer.
        self.granted: bool | None = None
        self._given = threading.Event()
        self._wake_task: Callable[[], object] | None = None

    def give(self, granted: bool | None) -> None:
        """Set the answer, and wake the thread or task that waits for it."""
        self.granted = granted
        self._given.set()
        if self._wake_task:
            with suppress(RuntimeError):  # The task's event loop has ended meanwhile.
                self._wake_task()

    def wait(self, seconds: float) -> bool:
        """Wait up to `seconds` for the answer, and return True if it came."""
        self._given.wait(seconds)
        return self._given.is_set()

    async def wait_async(self, seconds: float) -> bool:
        """Do what `wait` does, in an asyncio or trio task."""
        if _is_in_asyncio_task() or "trio" not in sys.modules:
            await self._wait_in_asyncio(seconds)
        else:
            await self._wait_in_trio(seconds)
        return self._given.is_set()

    async def _wait_in_asyncio(self, seconds: float) -> None:
        import asyncio

        loop, woken = asyncio.get_running_loop(), asyncio.Event()
        self._wake_task = lambda: loop.call_soon_threadsafe(woken.set)
        if not self._given.is_set():
            # Not `wait_for`, which can swallow a cancellation before Python 3.12.
            timer = loop.call_later(seconds, woken.set)
            try:
                await woken.wait()
            finally:
                timer.cancel()

    async def _wait_in_trio(self, seconds: float) -> None:
        import trio

        token, woken = trio.lowlevel.current_trio_token(), trio.Event()
        self._wake_task = lambda: token.run_sync_soon(woken.set)
        if not self._given.is_set():
            with trio.move_on_after(seconds):
                await woken.wait()


class Withdrawal(NamedTuple):
    host: str
    answer: TokenReply


class Deposit(NamedTuple):
    host: str
    tokens: float


class Hold(NamedTuple):
    key: str


class CatchUp:
    """Asks for all notices, and posts this process's holds again, in case any were lost."""


Message = Withdrawal | Deposit | Hold | CatchUp


@dataclass
class UpdateBatch:
    """The messages that go in one run of the script."""

    update: Update = field(default_factory=Update)
    withdrawals: list[Withdrawal] = field(default_factory=list)
    hold_keys: set[str] = field(default_factory=set)

    def add(self, message: Message) -> None:
        """Merge `message` into the batch."""
        match message:
            case Withdrawal(host):
                self.update.budgets[host].wanted += 1
                self.withdrawals.append(message)
            case Deposit(host, tokens):
                self.update.budgets[host].returned += tokens
            case Hold(key):
                self.hold_keys.add(key)
            case CatchUp():
                self.update.wants_notices = True

    def is_empty(self) -> bool:
        return not (self.update.budgets or self.hold_keys or self.update.wants_notices)


class Outbox:
    """A bounded queue of messages, which any thread fills and the sending thread empties.

    It is not a `queue.SimpleQueue`, because on Python 3.10 that class's `get` can overrun a short
    timeout and then wait for ever.
    """

    def __init__(self) -> None:
        self._messages: deque[Message] = deque()
        #: Released to wake the sending thread. Unlike setting an `Event`, that cannot block.
        self._signal = threading.Lock()
        self._signal.acquire()
        #: By host: how many calls succeeded without a retry, and when the first did.
        self._successes: Table[tuple[int, float]] = Table()

    def put(self, message: Message) -> bool:
        """Queue `message` without waiting. Return False if the queue is full."""
        has_room = len(self._messages) < _MAX_MESSAGES
        if has_room:
            self._messages.append(message)
            self.wake()
        return has_room

    def wake(self) -> None:
        """End the sending thread's wait in `take`."""
        with suppress(RuntimeError):  # It is released already.
            self._signal.release()

    def count_success(self, host: str) -> int:
        """Count a success for the next batch, waking no thread. Return the host's count so far."""
        count = 0

        def add_one(counted: tuple[int, float] | None) -> tuple[int, float]:
            nonlocal count
            earlier, since = counted or (0, time.monotonic())
            count = earlier + 1
            return count, since

        self._successes.update(host, add_one)
        return count

    def take(self, seconds: float) -> UpdateBatch:
        """Wait up to `seconds` for a message. Remove and return all that is queued, as a batch."""
        batch = UpdateBatch()
        self._signal.acquire(timeout=seconds)
        for _ in range(len(self._messages)):
            batch.add(self._messages.popleft())
        for host, (count, since) in self._successes.take_all().items():
            change = batch.update.budgets[host]
            change.earned, change.earned_over = count * EARNED_PER_SUCCESS, time.monotonic() - since
        return batch


def is_in_event_loop() -> bool:
    """Return True if this thread is running an asyncio or trio event loop."""
    if asyncio := sys.modules.get("asyncio"):
        with suppress(RuntimeError):
            asyncio.get_running_loop()
            return True
    if trio := sys.modules.get("trio"):
        with suppress(RuntimeError):
            trio.lowlevel.current_trio_token()
            return True
    return False


def _is_in_asyncio_task() -> bool:
    """Return True in an asyncio task. A running loop is not enough: trio can be its guest."""
    asyncio = sys.modules.get("asyncio")
    try:
        return asyncio is not None and asyncio.current_task() is not None
    except RuntimeError:
        return False
