"""The rate-limit holds that go to the store and come from it."""

from __future__ import annotations

import hashlib
from functools import lru_cache

from ..table import MAX_ENTRIES, Countdowns
from .script import Notice

_HOLD = "hold "
# One absurd `Retry-After` must not stay with the whole fleet for good.
_MAX_SECONDS = 3600
_HASH_ROUNDS = 10_000


class SharedHolds:
    """The holds that this process has published, and those that it received from the store.

    `key` is a `pacing.hold_key`: an address, a space and a quick hash of the credentials.
    """

    def __init__(self) -> None:
        self._own = Countdowns()
        self._received = Countdowns()
        self._held_addresses = Countdowns()

    def add_own(self, key: str, seconds: float) -> None:
        """Remember a hold that this process publishes, for an hour at most."""
        self._own.extend(key, min(seconds, _MAX_SECONDS))

    def own_keys(self) -> list[str]:
        """Return the keys of this process's holds that are still in force."""
        return self._own.running()

    def notice_of(self, key: str) -> Notice:
        """Return the notice that publishes what is left of this process's hold on `key`."""
        return Notice(_name_in_store(key), self._own.left(key))

    def receive(self, notice: Notice) -> None:
        """Remember a notice from the store, if it is a hold."""
        if notice.name.startswith(_HOLD):
            self._received.extend(notice.name, notice.seconds)
            self._held_addresses.extend(_address(notice.name.removeprefix(_HOLD)), notice.seconds)

    def held_for(self, key: str) -> float:
        """Return the seconds left of the received hold on `key`, or 0."""
        # The slow hash is needed only while somebody is held at this address.
        if not self._held_addresses.left(_address(key)):
            return 0.0
        return self._received.left(_name_in_store(key))


def _address(key: str) -> str:
    return key.rpartition(" ")[0]


@lru_cache(maxsize=2 * MAX_ENTRIES)
def _name_in_store(key: str) -> str:
    """Return the name of a hold in Redis: its address, and 64 bits of PBKDF2-SHA256 of `key`.

    The hash takes about 3 ms on purpose, because a credential may be a weak, guessable password.
    """
    address = _address(key)
    salt = f"otel-errenvelope hold {address!a}".encode()
    digest = hashlib.pbkdf2_hmac("sha256", ascii(key).encode(), salt, _HASH_ROUNDS)
    return f"{_HOLD}{address} {digest[:8].hex()}"
