"""The two threads that do all of a process's Redis I/O. One sends updates, and one listens.

After a failure they reconnect at least every 2 s. The store counts as back, which is logged at
INFO, only once writes work. Each `CatchUp` posts this process's holds again, so they survive an
emptied Redis. A Redis user who may not subscribe gets holds by `CatchUp`, up to 2 s late.
"""

from __future__ import annotations

import _thread
import encodings.idna  # noqa: F401  (see `Link.start`)
import math
import os
import threading
import time
from collections.abc import Callable, Iterator

from ..._guard import logger
from ..._url import shown_store_url
from . import script
from .connection import Connection, StoreError, problem_of
from .holds import SharedHolds
from .outbox import CatchUp, Message, Outbox, UpdateBatch, is_in_event_loop
from .script import Notice, ScriptResult, Update

# All in seconds.
#: How often an idle thread wakes, to report successes or to see that the link is closed.
_TICK = 1.0
#: How often an idle connection is used, so that no firewall drops it and a dead one is noticed.
_HEARTBEAT = 30.0
_FIRST_PAUSE = 0.1
_LONGEST_PAUSE = 2.0
#: Failures closer together than this are one outage, and get one warning.
_SAME_OUTAGE = 300.0
_LONGEST_CLOSE = 0.1

_FAILED_SUBSCRIPTIONS_TO_WARN = 3


class Link:
    """Runs the two threads. It never waits for Redis in a caller's thread, except in `close`."""

    def __init__(self, url: str, holds: SharedHolds, on_notice: Callable[[Notice], None]) -> None:
        self.pid = os.getpid()
        self.outbox = Outbox()
        #: While this is False, calls skip the store, and the sending thread tries to reconnect.
        self.is_up = True
        #: Set once the store has answered for the first time, or failed to.
        self.first_contact = threading.Event()
        # gevent may patch this between the starts of the two threads, which must be of one kind.
        self._start_new_thread = _thread.start_new_thread
        self._url = url
        self._holds = holds
        self._on_notice = on_notice
        self._connections: list[Connection] = []
        self._is_closed = False
        #: Ends the threads' pauses. They avoid `time.sleep`, which applications' tests patch.
        self._closing = threading.Event()
        self._has_sent = False
        #: What could not be delivered since the store was last up.
        self._failed_hosts: set[str] = set()
        self._failed_hold_keys: set[str] = set()
        self._sender_ended = threading.Event()
        self._last_failure = -math.inf
        self._warning_lock = threading.RLock()

    def start(self, delay: float = 0) -> None:
        """Start the sending thread, which connects after `delay` or at the first message.

        The modules that the threads need are imported in the caller's thread. A fork during another
        thread's import would leave that module locked in the child, for the application too.
        """
        try:
            self._connections = [Connection(self._url), Connection(self._url)]
            self._start_thread(lambda: self._send_until_closed(delay))
        except StoreError as error:
            self.fail(str(error))

    def send(self, message: Message) -> bool:
        """Queue `message`. Return False if the store is down, the link closed or the queue full."""
        self._has_sent = True
        return self.is_up and not self._is_closed and self.outbox.put(message)

    def fail(self, problem: str) -> None:
        """Mark the store as down, and warn of `problem`."""
        self.is_up = False
        self._warn(problem, "Until it is back, this process has its own retry budget and holds.")
        self.first_contact.set()

    def close(self) -> None:
        """Stop the threads. Wait briefly for queued messages, such as a job's last hold, to go."""
        self._is_closed = True
        self._closing.set()
        self.outbox.wake()
        if self._has_sent and self.is_up and not is_in_event_loop():
            self._sender_ended.wait(_LONGEST_CLOSE)

    def abandon(self) -> None:
        """Close the link in a forked child, without taking a lock that a lost thread may hold.

        Under gevent the threads are greenlets, which do live on in the child. They must not read
        what Redis sends to the parent.
        """
        self._is_closed = True
        for connection in self._connections:
            connection.close()

    def _start_thread(self, function: Callable[[], None]) -> None:
        """Start a daemon thread without waiting for it.

        `Thread.start()` does wait. Under gevent that runs the application's other greenlets, which
        must not happen inside a fork handler: the child may be about to `exec`.
        """
        try:
            self._start_new_thread(function, ())
        except RuntimeError:
            raise StoreError("no thread could be started; allow this process two more") from None

    def _send_until_closed(self, delay: float) -> None:
        """Run the sending thread: deliver the outbox's batches, and reconnect after failures.

        It also starts the listening thread, once the store has answered.
        """
        connection, pauses = self._connections[0], _pauses()
        catch_up_at, wait, is_listening = 0.0, delay, False
        while True:
            was_closed = self._is_closed
            batch, wait = self.outbox.take(0 if was_closed else wait), _TICK
            if self.pid != os.getpid():
                return
            if not self._is_closed and (not self.is_up or time.monotonic() >= catch_up_at):
                batch.add(CatchUp())
                catch_up_at = time.monotonic() + _HEARTBEAT
            try:
                if not batch.is_empty():
                    self._deliver(connection, batch)
                    pauses = _pauses()
                if not is_listening and not self._is_closed:
                    self._start_thread(self._listen_until_closed)
                    is_listening = True
            except Exception as error:
                connection.close()
                self.fail(problem_of(error))
                self._failed_hosts.update(batch.update.budgets)
                self._failed_hold_keys.update(batch.hold_keys)
                for withdrawal in [*batch.withdrawals, *self.outbox.take(0).withdrawals]:
                    withdrawal.answer.give(None)
                if self._is_closed:
                    break
                self._closing.wait(next(pauses))
                wait = 0
            if was_closed:
                break
        connection.close()
        self._sender_ended.set()

    def _deliver(self, connection: Connection, batch: UpdateBatch) -> None:
        """Send `batch` to Redis, and hand out the notices and tokens in the reply.

        If the store was down, first test it with real writes, and mark it as up if all goes well.
        """
        update = batch.update
        is_recovering = update.wants_notices and not self.is_up
        if is_recovering:
            self._try_out(connection)
        if update.wants_notices:
            batch.hold_keys.update(self._holds.own_keys())
        update.notices = [self._holds.notice_of(key) for key in batch.hold_keys]
        granted, notices = self._run(connection, update)
        for notice in notices:
            self._on_notice(notice)
        for host, answer in batch.withdrawals:
            answer.give(granted[host] > 0)
            granted[host] -= 1
        if is_recovering:
            self._failed_hosts.clear()
            self._failed_hold_keys.clear()
            self.is_up = True
            logger.info("otel_errenvelope: the retry store %s is back.", shown_store_url(self._url))
        self.first_contact.set()

    def _try_out(self, connection: Connection) -> None:
        """Raise unless Redis accepts real updates, including the kinds that failed before.

        A catch-up proves too little, since it names one key and may add nothing to it. So it passes
        on a cluster, on a server that is out of memory, and for a user with too few rights.
        """
        notices = [self._holds.notice_of(key) for key in self._failed_hold_keys]
        script.try_out(connection, self._failed_hosts, notices)

    def _run(self, connection: Connection, update: Update) -> ScriptResult:
        """Run the script for `update`, and once more if a working connection was dropped."""
        from redis import exceptions

        try:
            return script.run(connection, update)
        except exceptions.ConnectionError:
            if not self.is_up:
                raise
        # Servers close idle connections, which is no outage. At worst a token is counted twice.
        connection.close()
        return script.run(connection, update)

    def _listen_until_closed(self) -> None:
        """Run the listening thread: subscribe to the notices, and again after each failure."""
        connection, pauses = self._connections[1], _pauses()
        failures = 0
        while not self._is_closed:
            try:
                if self.is_up:
                    connection.call("SUBSCRIBE", connection.channel)
                    failures, pauses = 0, _pauses()
                    self.outbox.put(CatchUp())
                    self._listen(connection)
            except Exception as error:
                # The sending thread then fetches missed notices, or finds that the store is down.
                self.outbox.put(CatchUp())
                failures += 1
                if failures >= _FAILED_SUBSCRIPTIONS_TO_WARN:
                    self._warn(problem_of(error), "Other workers' holds may reach this one late.")
            connection.close()
            self._closing.wait(next(pauses))

    def _listen(self, connection: Connection) -> None:
        """Pass on published notices until the link is closed. Ping Redis if the channel is idle."""
        ping_at = time.monotonic() + _HEARTBEAT
        while not self._is_closed:
            if not connection.can_read(_TICK):
                if time.monotonic() < ping_at:
                    continue
                connection.send("PING")
            match connection.read():
                case ["message", _, str(text)] if notice := script.parse_notice(text):
                    self._on_notice(notice)
            ping_at = time.monotonic() + _HEARTBEAT

    def _warn(self, problem: str, consequence: str) -> None:
        """Log that the store cannot be used, once for each outage, and without its password."""
        if self._is_closed:
            return
        with self._warning_lock:
            previous, self._last_failure = self._last_failure, time.monotonic()
        if time.monotonic() - previous > _SAME_OUTAGE:
            logger.warning(
                "otel_errenvelope: the retry store %s cannot be used: %s. %s",
                shown_store_url(self._url),
                problem,
                consequence,
            )


def _pauses() -> Iterator[float]:
    """Yield the seconds to wait between attempts to reconnect, doubling up to a limit."""
    pause = _FIRST_PAUSE
    while True:
        yield pause
        pause = min(2 * pause, _LONGEST_PAUSE)
