"""The budget and holds that a fleet of workers shares through Redis, as one process sees them."""

from __future__ import annotations

import os

from ..budget import EARNED_PER_SUCCESS
from ..table import Countdowns
from .connection import PATIENCE, TOO_SLOW
from .holds import SharedHolds
from .link import Link
from .outbox import Deposit, Hold, TokenReply, Withdrawal, is_in_event_loop
from .script import LOW_BUDGET, Notice

# All in seconds.
#: How long a refused token is remembered, so that the store's load does not grow with the calls.
_REFUSAL_LASTS = 1.0
_LONGEST_SET_UP = 0.25
#: A forked child may first close all its files, or `exec`. No socket of ours should be among them.
_DELAY_AFTER_FORK = 0.1

_SUCCESSES_PER_TOKEN = round(1 / EARNED_PER_SUCCESS)


class Fleet:
    """One process's view of the shared budget and holds.

    During calls only a withdrawal waits for Redis. Other methods use the notices received so far.
    """

    def __init__(self, url: str) -> None:
        self._url = url
        self._holds = SharedHolds()
        self._low_hosts = Countdowns()
        self._refused_hosts = Countdowns()
        self._has_waited = False
        self._link = Link(url, self._holds, self._on_notice)

    def start(self) -> None:
        """Start the threads that talk to Redis."""
        self._link.start()

    def close(self) -> None:
        """Stop this process's threads, which get 0.1 s to send a last hold. A kill can lose it."""
        if self._link.pid == os.getpid():
            self._link.close()

    def reconnect_if_forked(self) -> None:
        """In a forked child, start new threads and connections, and keep the known notices."""
        inherited = self._link
        if inherited.pid != os.getpid():
            link = self._link = Link(self._url, self._holds, self._on_notice)
            inherited.abandon()
            link.start(_DELAY_AFTER_FORK)

    def wait_for_first_contact(self) -> None:
        """Wait up to 0.25 s for the store's first answer, and only the first time.

        An event loop is never blocked, so a client that is set up in one can miss a hold at first.
        """
        if not self._has_waited and not is_in_event_loop():
            self._has_waited = True
            self._link.first_contact.wait(_LONGEST_SET_UP)

    def withdraw(self, host: str) -> bool | None:
        """Ask Redis for a retry token. Return whether it gave one, or None without an answer."""
        if self._refused_hosts.left(host):
            return False
        answer = TokenReply()
        if self._link.send(Withdrawal(host, answer)) and not answer.wait(PATIENCE):
            self._link.fail(TOO_SLOW)
        return self._remember_refusal(host, answer.granted)

    async def withdraw_async(self, host: str) -> bool | None:
        """Do what `withdraw` does, without blocking the event loop."""
        if self._refused_hosts.left(host):
            return False
        answer = TokenReply()
        if self._link.send(Withdrawal(host, answer)) and not await answer.wait_async(PATIENCE):
            self._link.fail(TOO_SLOW)
        return self._remember_refusal(host, answer.granted)

    def deposit(self, host: str, retries: int) -> None:
        """Give back a successful call's tokens. With none, count it only if the budget is low."""
        if retries:
            self._link.send(Deposit(host, retries + EARNED_PER_SUCCESS))
            self._refused_hosts.cancel(host)
        elif self._low_hosts.left(host):
            successes = self._link.outbox.count_success(host)
            if successes % _SUCCESSES_PER_TOKEN == 0:
                self._refused_hosts.cancel(host)

    def hold(self, key: str, seconds: float) -> None:
        """Publish a hold of `seconds` on `key` to the other workers."""
        self._holds.add_own(key, seconds)
        self._link.send(Hold(key))

    def held_for(self, key: str) -> float:
        """Return the seconds left of a hold on `key` that came from the store, or 0."""
        return self._holds.held_for(key)

    def _remember_refusal(self, host: str, granted: bool | None) -> bool | None:
        """Return `granted`, and remember a refusal so that Redis is not asked again at once."""
        if granted is False:
            self._refused_hosts.extend(host, _REFUSAL_LASTS)
        return granted

    def _on_notice(self, notice: Notice) -> None:
        """Apply a notice from the store: either a host's budget is low, or there is a hold."""
        if notice.name.startswith(LOW_BUDGET):
            self._low_hosts.extend(notice.name.removeprefix(LOW_BUDGET), notice.seconds)
        else:
            self._holds.receive(notice)
