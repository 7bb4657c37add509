"""Looks at what has arrived of an httpx response's body, and leaves it for the client to read.

A stream can be iterated only once, and a timeout in that ends the connection. So where the caller
must not wait, we look beneath the stream at what the connection has received. httpx and httpcore
have no public way there. If one of these names has moved, the body simply counts as late:
https://github.com/encode/httpx/blob/master/httpx/_transports/default.py
https://github.com/encode/httpcore/blob/master/httpcore/_sync/http11.py
https://github.com/encode/httpcore/blob/master/httpcore/_sync/http2.py
"""

from __future__ import annotations

import copy
import time
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any, NoReturn

import anyio  # It comes with httpx, and serves asyncio and trio alike.

from ..._guard import may_be_time_limit, raise_time_limit
from ..._model import Body, Undecoded

_LATE = Body(problem="too_slow")
PIECE = 65536
# Each chunk that is kept takes memory, however small it is.
_MAX_CHUNKS = 8192
# A socket takes a timeout of 0 to mean something else, and an event loop needs a turn or two.
_SHORTEST_WAIT = 0.001


def peek(stream: object, limit: int, seconds: float | None = None) -> Body:
    """Return what has arrived of an unread body, and leave it readable.

    With `seconds`, which only a sync HTTP/1 connection may be given, wait that long for more.
    """
    inner = _httpcore_stream(stream)
    connection = getattr(inner, "_connection", None)
    if not hasattr(connection, "_h11_state"):
        return _parsed_by_h2(inner)
    received = _Received(connection, limit, seconds or 0)
    while seconds is not None and received.wants_more():
        try:
            data = received.network.read(PIECE, received.time_left())
        except Exception as failure:
            raise_time_limit(failure)
            if may_be_time_limit(failure) and not type(failure).__module__.startswith("httpcore"):
                raise
            received.fail(failure)
        else:
            received.add(data)
    return received.body()


async def wait_for_body(stream: object, limit: int, seconds: float) -> None:
    """Receive an async HTTP/1 body for `seconds` at most, so that `peek` can then see it."""
    connection = getattr(_httpcore_stream(stream), "_connection", None)
    if not hasattr(connection, "_h11_state"):
        return
    received = _Received(connection, limit, seconds)

    async def read() -> None:
        while received.wants_more():
            try:
                data = await received.network.read(PIECE, received.time_left())
            except Exception as failure:
                received.fail(failure)
            else:
                received.add(data)

    if received.wants_more():
        await _keeping_cancellation(read)


async def _keeping_cancellation(read: Callable[[], Awaitable[None]]) -> None:
    """Await `read()`, on asyncio in a child task, so that its timeout hides no cancellation.

    On asyncio a timeout cancels the task that reads. If the application cancels it in the same turn
    of the loop, the two become one, and anyio reports only the timeout. trio tells them apart.
    """
    if anyio.get_cancelled_exc_class().__module__.startswith("trio"):
        await read()
        return
    faults: list[Exception] = []

    async def child() -> None:
        try:
            await read()
        except Exception as fault:
            faults.append(fault)  # The task group would wrap it in an `ExceptionGroup`.

    async with anyio.create_task_group() as group:
        group.start_soon(child)
    if faults:
        raise faults.pop()


def _httpcore_stream(stream: object) -> Any:
    """Return httpcore's stream beneath a transport's own stream, or None.

    A wrapped stream gives None, since the wrapper may have taken a part of the body already.
    """
    pooled = getattr(stream, "__dict__", {}).get("_httpcore_stream")
    return getattr(pooled, "_stream", None)


def _parsed_by_h2(inner: Any) -> Body:
    """Return the HTTP/2 body parsed so far. Other calls share the connection, so read nothing."""
    try:
        events = list(inner._connection._events[inner._stream_id])
    except (AttributeError, KeyError):
        return _LATE
    data = b"".join(event.data for event in events if type(event).__name__ == "DataReceived")
    has_ended = any(type(event).__name__ == "StreamEnded" for event in events)
    return Body(data, None if has_ended else "too_slow")


class _Received:
    """The part of a body that an HTTP/1 connection has received.

    We parse with a copy of the connection's h11 parser. The real parser gets each byte that we read
    too, and keeps it until the client asks.
    """

    def __init__(self, connection: Any, limit: int, seconds: float) -> None:
        self.network = connection._network_stream
        self._parser = connection._h11_state
        self._copy = copy.deepcopy(self._parser)
        self._body = ReadAheadBuffer(limit, seconds)
        self._has_ended = False
        self._has_read = False
        self._parse()

    def wants_more(self) -> bool:
        """Return True if the body is incomplete and within limits. One read is always allowed."""
        is_out_of_time = self._has_read and self._body.time_left() <= 0
        return not self._has_ended and self._body.problem is None and not is_out_of_time

    def time_left(self) -> float:
        return max(_SHORTEST_WAIT, self._body.time_left())

    def add(self, data: bytes) -> None:
        """Give bytes from the network to both parsers, and collect the body that they contain."""
        self._has_read = True
        self._parser.receive_data(data)
        self._copy.receive_data(data)
        self._parse()

    def fail(self, failure: Exception) -> None:
        """Note a failed read. Unless it timed out, make the client's next read raise it too.

        A connection reports its failure only once.
        """
        is_late = type(failure).__name__ == "ReadTimeout"
        self._body.problem = "too_slow" if is_late else "unreadable"
        if not is_late:
            self.network.read = partial(_raise, failure)

    def body(self) -> Body:
        """Return the bytes so far, marked `too_slow` if the body has neither ended nor failed."""
        found = self._body.body()
        return found if self._has_ended or found.problem else found._replace(problem="too_slow")

    def _parse(self) -> None:
        """Move the body's bytes from our parser to the buffer, and note the end or a fault."""
        try:
            while hasattr(event := self._copy.next_event(), "data"):
                if not self._body.add(event.data):
                    return
        except Exception as error:
            if not type(error).__module__.startswith("h11"):
                raise
            self._body.problem = "unreadable"  # The client will meet the same fault.
        else:
            self._has_ended = type(event).__name__ == "EndOfMessage"


def _raise(failure: Exception, *args: object, **kwargs: object) -> NoReturn:
    raise failure


class ReadAheadBuffer:
    """Collects the chunks of a body that we read ourselves, with a size limit and a deadline."""

    problem: Undecoded | None = None

    def __init__(self, limit: int, seconds: float) -> None:
        self.data = bytearray()
        self._chunks = 0
        self._limit = limit
        self._deadline = time.monotonic() + seconds

    def time_left(self) -> float:
        return self._deadline - time.monotonic()

    def add(self, chunk: bytes) -> bool:
        """Append a chunk and return True, or drop everything and return False at the limit."""
        self._chunks += 1
        if len(self.data) + len(chunk) > self._limit or self._chunks > _MAX_CHUNKS:
            self.data.clear()
            self.problem = "too_large"
        else:
            self.data += chunk
        return self.problem is None

    def body(self) -> Body:
        return Body(bytes(self.data), self.problem, is_from_start=True)
