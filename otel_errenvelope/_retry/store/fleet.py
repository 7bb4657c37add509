"""The fleet's budget and holds, as one process sees them."""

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
#: How long a refusal is taken as the answer, so that the store's load does not grow with the calls.
_REFUSAL_LASTS = 1.0
_LONGEST_SET_UP = 0.25
#: A forked child may first close all its files, or `exec`. No socket of ours should be among them.
_DELAY_AFTER_FORK = 0.1

_SUCCESSES_PER_TOKEN = round(1 / EARNED_PER_SUCCESS)


class Fleet:
    """Only a withdrawal waits for the store. The rest works on what the link has heard."""

    def __init__(self, url: str) -> None:
        self._url = url
        self._holds = SharedHolds()
        self._low_hosts = Countdowns()
        self._refused_hosts = Countdowns()
        self._has_waited = False
        self._link = Link(url, self._holds, self._hear)

    def start(self) -> None:
        self._link.start()

    def close(self) -> None:
        if self._link.pid == os.getpid():
            self._link.close()

    def reconnect_if_forked(self) -> None:
        """The child keeps what the parent had heard, and gets threads and sockets of its own."""
        inherited = self._link
        if inherited.pid != os.getpid():
            link = self._link = Link(self._url, self._holds, self._hear)
            inherited.abandon()
            link.start(_DELAY_AFTER_FORK)

    def wait_for_first_contact(self) -> None:
        """Briefly, only once, and never in an event loop."""
        if not self._has_waited and not is_in_event_loop():
            self._has_waited = True
            self._link.first_contact.wait(_LONGEST_SET_UP)

    def withdraw(self, host: str) -> bool | None:
        """Whether a token was granted, or `None` if the store cannot say."""
        if self._refused_hosts.left(host):
            return False
        answer = TokenReply()
        if self._link.send(Withdrawal(host, answer)) and not answer.wait(PATIENCE):
            self._link.fail(TOO_SLOW)
        return self._note(host, answer.granted)

    async def withdraw_async(self, host: str) -> bool | None:
        if self._refused_hosts.left(host):
            return False
        answer = TokenReply()
        if self._link.send(Withdrawal(host, answer)) and not await answer.wait_async(PATIENCE):
            self._link.fail(TOO_SLOW)
        return self._note(host, answer.granted)

    def deposit(self, host: str, retries: int) -> None:
        if retries:
            self._link.send(Deposit(host, retries + EARNED_PER_SUCCESS))
            self._refused_hosts.cancel(host)
        elif self._low_hosts.left(host):
            successes = self._link.outbox.count_success(host)
            if successes % _SUCCESSES_PER_TOKEN == 0:
                self._refused_hosts.cancel(host)

    def hold(self, key: str, seconds: float) -> None:
        self._holds.add_own(key, seconds)
        self._link.send(Hold(key))

    def held_for(self, key: str) -> float:
        return self._holds.held_for(key)

    def _note(self, host: str, granted: bool | None) -> bool | None:
        if granted is False:
            self._refused_hosts.extend(host, _REFUSAL_LASTS)
        return granted

    def _hear(self, notice: Notice) -> None:
        if notice.name.startswith(LOW_BUDGET):
            self._low_hosts.extend(notice.name.removeprefix(LOW_BUDGET), notice.seconds)
        else:
            self._holds.hear(notice)
