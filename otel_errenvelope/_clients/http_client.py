"""Reads ahead in a response of `http.client`, which urllib, urllib3 and requests all use.

We read a copy of the response, so that the library still parses the chunks. The bytes that this
takes from the connection are put back in front of the original, and the application sees no change.
"""

from __future__ import annotations

import http.client
import io
import selectors
import socket
import ssl
import time
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, cast

from .._guard import raise_time_limit
from .._model import Body, Undecoded

if TYPE_CHECKING:
    from _typeshed import WriteableBuffer

#: Reads the body of the copy, in pieces, the way that the client library would.
Reader = Callable[[http.client.HTTPResponse], Iterator[bytes]]

PIECE = 8192
# A chunk of one byte takes six on the wire. Extensions and trailers could take any number.
_MAX_WIRE_BYTES_PER_BYTE = 8


class _Stop(BaseException):
    """Ends the reading of the copy. It is no `Exception`, so that no client translates it."""

    def __init__(self, problem: Undecoded) -> None:
        self.problem = problem


def can_peek(response: object) -> bool:
    """Return True for a response of `http.client` whose socket can be read without blocking."""
    return isinstance(response, http.client.HTTPResponse) and _socket_of(response) is not None


def peek(
    response: http.client.HTTPResponse,
    limit: int,
    seconds: float,
    read: Reader,
    framing_errors: tuple[type[Exception], ...] = (),
) -> Body:
    """Return the unread part of the body, and leave it readable for the application.

    It stops after `limit` bytes, after `seconds`, or at the socket's own timeout. `framing_errors`
    are the exceptions by which `read` reports a malformed body.
    """
    connection = _socket_of(response)
    assert connection is not None
    max_wire_bytes = _MAX_WIRE_BYTES_PER_BYTE * limit + PIECE
    tap = _SocketTap(response.fp, connection, seconds, max_wire_bytes)
    duplicate = http.client.HTTPResponse.__new__(http.client.HTTPResponse)
    own = {name: value for name, value in vars(response).items() if "errenvelope" not in name}
    vars(duplicate).update(own, fp=io.BufferedReader(tap))
    data = bytearray()
    errors: tuple[type[Exception], ...] = (http.client.HTTPException, *framing_errors)
    try:
        for piece in read(duplicate):
            data += piece
            if len(data) > limit:
                return Body(problem="too_large")
        return Body(bytes(data))
    except _Stop as stop:
        return Body(bytes(data), stop.problem)
    except errors as error:
        raise_time_limit(error)
        # The application will meet the same fault, in the same bytes.
        return Body(bytes(data), "unreadable")
    finally:
        # Collected after its file, the copy would fail to flush that, which Python 3.13 prints.
        vars(duplicate)["fp"] = None
        if response.fp is tap.source and (tap.taken or tap.failure):
            response.fp = _ReplayFile(_Replay(tap))


def _socket_of(response: http.client.HTTPResponse) -> socket.socket | None:
    """Return the response's socket, or None if it has no non-blocking mode, as pyOpenSSL's.

    A response has no public way to its socket. A mock has a file in its place.
    https://github.com/python/cpython/blob/3.13/Lib/socket.py
    """
    found = getattr(getattr(response.fp, "raw", None), "_sock", None)
    return cast("socket.socket", found) if hasattr(found, "setblocking") else None


class _SocketTap(io.RawIOBase):
    """Reads from a connection, and keeps what it has read.

    It never lets the socket time out: Python refuses every later read from one that has.
    """

    def __init__(
        self, source: io.BufferedReader, connection: socket.socket, seconds: float, limit: int
    ) -> None:
        self.source = source
        self.taken = bytearray()
        #: The connection's own failure, which it would not report a second time.
        self.failure: OSError | None = None
        self._socket = connection
        self._deadline = time.monotonic() + seconds
        self._limit = limit

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: WriteableBuffer) -> int:
        """Fill `buffer` with the next bytes to arrive. Raise `_Stop` at the size or time limit."""
        if len(self.taken) > self._limit:
            raise _Stop("too_large")
        view = memoryview(buffer)
        data = self._read_arrived(len(view))
        # An empty read means either that nothing has arrived or that the connection has ended.
        # Straight after the socket became readable, it can only mean the second.
        if not data:
            self._wait()
            while (data := self._read_arrived(len(view))) is None:
                self._wait()
        view[: len(data)] = data
        return len(data)

    def _read_arrived(self, size: int) -> bytes | None:
        """Read and keep up to `size` bytes without blocking. Return None if TLS needs more."""
        timeout = self._socket.gettimeout()
        self._socket.setblocking(False)
        try:
            data = self.source.read1(size)
            self.taken += data
            return data
        except (ssl.SSLWantReadError, ssl.SSLWantWriteError):
            return None
        except OSError as failure:
            if failure.errno is None:
                raise  # Without an errno, it comes from a signal handler.
            self.failure = failure
            raise _Stop("unreadable") from None
        finally:
            self._socket.settimeout(timeout)

    def _wait(self) -> None:
        """Wait until the socket is readable. Raise `_Stop` at the deadline or its own timeout."""
        left, timeout = self._deadline - time.monotonic(), self._socket.gettimeout()
        with selectors.DefaultSelector() as selector:
            selector.register(self._socket, selectors.EVENT_READ)
            if not selector.select(max(0.0, left if timeout is None else min(left, timeout))):
                raise _Stop("too_slow")


class _ReplayFile(io.BufferedReader):
    def flush(self) -> None:
        """Do nothing. A response flushes as it closes, perhaps after this file was collected."""


class _Replay(io.RawIOBase):
    """A file that gives the bytes that a `_SocketTap` took, then its failure, then the rest."""

    def __init__(self, tap: _SocketTap) -> None:
        self._taken = tap.taken
        self._failure = tap.failure
        self._source = tap.source

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: WriteableBuffer) -> int:
        view = memoryview(buffer)
        if self._taken:
            data = bytes(self._taken[: len(view)])
            del self._taken[: len(data)]
        elif self._failure is not None:
            failure, self._failure = self._failure, None
            raise failure
        else:
            data = self._source.read1(len(view))  # `readinto1` may block with bytes in hand.
        view[: len(data)] = data
        return len(data)

    def fileno(self) -> int:
        return self._source.fileno()

    def close(self) -> None:
        super().close()
        self._source.close()

    def __getattr__(self, name: str) -> object:
        # Applications reach the socket as `response.raw._fp.fp.raw._sock`.
        return getattr(self._source.raw, name)
