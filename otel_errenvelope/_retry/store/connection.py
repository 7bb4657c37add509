"""One connection to Redis, and what to tell the user when it fails."""

from __future__ import annotations

import importlib
import os
import ssl
from contextlib import suppress
from typing import Protocol

from ..._guard import causes

#: The seconds that Redis gets to answer. A retry waits no longer than this for its token.
PATIENCE = 0.5
_CONNECT_TIMEOUT = 2.0

# A URL is often shared with other users of Redis, whose options must not change how we use it.
_IGNORED_OPTIONS = ("max_connections", "timeout", "retry_on_timeout", "retry_on_error")
_OUR_OPTIONS = {
    "socket_timeout": PATIENCE,
    "socket_connect_timeout": _CONNECT_TIMEOUT,
    "health_check_interval": 0,
    "protocol": 2,
    "decode_responses": True,
    "encoding": "utf-8",
    "encoding_errors": "replace",
}

TOO_SLOW = f"it did not answer within {PATIENCE} s; check its load and the network to it"
_NO_PERMISSION = (
    "its user lacks a permission; allow the keys and channels `errenvelope:*`, "
    "and the commands that docs/fleet.md lists"
)
_BAD_PASSWORD = "it refused the user name or password; correct them in the URL"
_CLUSTER = "it is a node of a Redis Cluster; name a server that is not in cluster mode"
#: Keyed by words in an error's text or class name. Both are searched: errors within a script have
#: no class of their own, and where redis-py does give one a class, it drops the code from the text.
_REFUSALS = {
    "permission": _NO_PERMISSION,
    "can't access": _NO_PERMISSION,
    "can't run this command": _NO_PERMISSION,
    "password": _BAD_PASSWORD,
    "unauthenticated": _BAD_PASSWORD,
    "read only": "it is a read-only replica; name the primary in the URL",
    "maxmemory": "it is out of memory; free some, or raise its maxmemory",
    "db index": "it has no such database; correct the number in the URL",
    "cluster": _CLUSTER,
    "crossslot": _CLUSTER,
    "moved": _CLUSTER,
}


class StoreError(Exception):
    """A store problem and its remedy, in our own words, so that the text holds no secret."""


class _RedisConnection(Protocol):
    def on_connect(self) -> None: ...
    def send_command(self, *arguments: str | float) -> None: ...
    def read_response(self) -> object: ...
    def can_read(self, timeout: float) -> bool: ...
    def disconnect(self) -> None: ...


class Connection:
    """A Redis connection for one thread, which connects at first use and again after a failure.

    This wraps redis-py's `Connection`, not its `Redis` client, so that its traffic makes no spans.
    Tracing libraries wrap the client, and opentelemetry-instrumentation-redis long ignored
    suppression. The client also retries, for many seconds.
    """

    def __init__(self, url: str) -> None:
        self._pid = os.getpid()
        try:
            redis = importlib.import_module("redis")
            is_too_old = redis.VERSION[0] < 5
        except (ImportError, AttributeError):  # AttributeError: another module is named `redis`.
            raise StoreError("redis-py is not installed; run: pip install redis") from None
        if is_too_old:
            raise StoreError("redis-py is too old; run: pip install 'redis>=5'")
        try:
            options = redis.connection.parse_url(url) | _OUR_OPTIONS
            for name in _IGNORED_OPTIONS:
                options.pop(name, None)
            kind = options.pop("connection_class", redis.Connection)
            self._redis: _RedisConnection = kind(**options, redis_connect_func=self._log_in)
        except (TypeError, ValueError, redis.RedisError):
            raise StoreError(
                "redis-py does not accept the URL; check its port and the options after the `?`"
            ) from None
        #: Pub/sub knows no databases, so the name keeps their fleets apart.
        self.channel = f"errenvelope:notices:{options.get('db', 0)}"

    def call(self, *command: str | float) -> object:
        """Send a Redis command, and return its reply."""
        self.send(*command)
        return self.read()

    def send(self, *command: str | float) -> None:
        self._require_own_process()
        self._redis.send_command(*command)

    def read(self) -> object:
        return self._redis.read_response()

    def can_read(self, seconds: float) -> bool:
        """Wait up to `seconds` for data from Redis, and return True if there is some."""
        return self._redis.can_read(seconds)

    def close(self) -> None:
        """Disconnect, ignoring errors. In a forked child, the parent's end stays open."""
        with suppress(Exception):
            self._redis.disconnect()

    def _log_in(self, connection: _RedisConnection) -> None:
        """Run redis-py's handshake on a new socket, unless the process has forked meanwhile."""
        self._require_own_process()
        connection.on_connect()

    def _require_own_process(self) -> None:
        """Raise in a forked child. Under gevent, a connecting greenlet runs on in both."""
        if self._pid != os.getpid():
            raise StoreError("the connection belongs to the parent process")


def problem_of(error: Exception) -> str:
    """Return a description of a store error and its remedy, for the user.

    It never quotes `error`, since both redis-py and the server may repeat a password in it.
    """
    if isinstance(error, StoreError):
        return str(error)
    from redis import exceptions

    if isinstance(error, exceptions.AuthenticationError):
        return _BAD_PASSWORD
    if isinstance(error, exceptions.TimeoutError):
        return TOO_SLOW
    if isinstance(error, exceptions.BusyLoadingError):
        return "it is still loading its data; wait for it"
    if any(isinstance(cause, ssl.SSLError) for cause in (*causes(error), error.__context__)):
        return "TLS failed; check the certificate, and `ssl_ca_certs` in the URL"
    if isinstance(error, exceptions.ConnectionError):
        return "the connection failed; check that it is running, and the URL's scheme and address"
    for words, problem in _REFUSALS.items():
        if words in f"{type(error).__name__} {error}".lower():
            return problem
    return (
        f"its answer was not the expected one ({type(error).__name__}); "
        "use Redis 5 or later, or Valkey, and not in cluster mode"
    )
