"""Looks at the body of an aiohttp response, which arrives whether or not anybody reads it.

Every public way to the bytes that have arrived consumes them, so we look into the reader's buffer:
https://github.com/aio-libs/aiohttp/blob/master/aiohttp/streams.py
"""

from __future__ import annotations

import asyncio
import copy
import weakref
from collections.abc import AsyncIterator, Awaitable, Callable
from typing import Any, TypeVar, cast

from aiohttp import ClientResponse, StreamReader

from ..._client_interface import Listener
from ..._model import Body
from ..._patching import PROXY

T = TypeVar("T")

#: Marks a response, and before that its connection, whose caller wants the body as it was sent.
LEFT_COMPRESSED = "_errenvelope_left_compressed"
#: SDKs replace `content` with wrappers of their own, so our `ListeningContent` is kept here too.
LISTENING = "_errenvelope_content"

# How often to look whether a body that has not ended has outgrown the limit, in seconds.
_SIZE_CHECK_INTERVAL = 0.02
_COMPRESSED_STARTS = (b"\x1f\x8b", b"\x28\xb5\x2f\xfd", b"\x78\x01", b"\x78\x9c", b"\x78\xda")


def peek(response: ClientResponse, limit: int) -> Body:
    """Return the part of the body that has arrived, without consuming it or waiting."""
    listening: ListeningContent | None = getattr(response, LISTENING, None)
    if listening is not None:
        return listening.peek(limit)
    found = _unread(response.content, limit, hasattr(response, LEFT_COMPRESSED))
    # Without a listener, bytes that the application has already read are lost to us.
    is_whole = len(found.data) >= min(response.content.total_bytes, limit + 1)
    return found if is_whole else found._replace(problem="unreadable")


async def wait_for_body(content: StreamReader, limit: int, seconds: float) -> None:
    """Wait until the body has arrived, has failed or is too large, for `seconds` at most.

    If the connection breaks meanwhile, the application's first read raises, where it might
    otherwise have got a part of the body first.
    """
    if content.is_eof():
        return
    ended = asyncio.Event()
    content.on_eof(ended.set)
    # The steps are counted, since applications' tests freeze the clock.
    step = min(seconds, _SIZE_CHECK_INTERVAL)
    for _ in range(round(seconds / step)):
        if content.is_eof() or content.exception() is not None or content.total_bytes > limit:
            return
        timer = asyncio.get_running_loop().call_later(step, ended.set)
        try:
            await ended.wait()
        finally:
            timer.cancel()
        ended.clear()


def is_decompressed(start: bytes, is_left_compressed: bool) -> bool:
    """Return True if a body that begins with `start` is not, or no longer, compressed.

    aiohttp decompresses unless the caller turns that off. Only our hooks see that option, so the
    first bytes are checked too.
    """
    return not is_left_compressed and not start.startswith(_COMPRESSED_STARTS)


def _unread(content: StreamReader, limit: int, is_left_compressed: bool) -> Body:
    """Return a copy of the unread bytes in the reader's buffer, stopping once past `limit`."""
    offset: int = getattr(content, "_buffer_offset", 0)
    data = bytearray()
    for block in getattr(content, "_buffer", ()):
        data += block[: offset + limit + 1]
        if len(data) > offset + limit:
            break
    found = bytes(data[offset:])
    decompressed = is_decompressed(found, is_left_compressed)
    if content.is_eof() or len(found) > limit:
        return Body(found, None, decompressed)
    return Body(found, "too_slow" if content.exception() is None else "unreadable", decompressed)


class ListeningContent(PROXY):  # type: ignore[misc]
    """Wraps a response's `StreamReader`, and reports each read to a listener.

    It is a proxy because `StreamReader` has no room for another attribute.
    """

    def __init__(self, response: ClientResponse, listener: Listener) -> None:
        super().__init__(response.content)
        self._self_listener = listener
        self._self_is_left_compressed = hasattr(response, LEFT_COMPRESSED)
        self._self_is_reading = False
        if listener.wants_unread:
            # Applications often look at the status alone, since aiohttp frees the connection.
            take_arrived = weakref.WeakMethod(self._take_arrived)
            response.content.on_eof(lambda: _call_if_alive(take_arrived))

    def __copy__(self) -> StreamReader:
        """Return a copy of the wrapped reader, to which nobody listens."""
        return cast("StreamReader", copy.copy(self.__wrapped__))

    def peek(self, limit: int) -> Body:
        """Return the bytes that have arrived and are unread, without consuming them."""
        if self._self_is_reading:  # That read has bytes which are neither fed nor in the buffer.
            return Body(problem="too_slow")
        return _unread(self.__wrapped__, limit, self._self_is_left_compressed)

    def stop_listening(self) -> None:
        """Close the listener, and give it a last look at the unread bytes."""
        self._self_listener.close(self.peek)

    async def read(self, *args: object, **kwargs: object) -> bytes:
        return self._feed(await self._await(self.__wrapped__.read(*args, **kwargs)))

    async def readany(self, *args: object, **kwargs: object) -> bytes:
        return self._feed(await self._await(self.__wrapped__.readany(*args, **kwargs)))

    async def readexactly(self, *args: object, **kwargs: object) -> bytes:
        return self._feed(await self._await(self.__wrapped__.readexactly(*args, **kwargs)))

    async def readline(self, *args: object, **kwargs: object) -> bytes:
        return self._feed(await self._await(self.__wrapped__.readline(*args, **kwargs)))

    async def readuntil(self, *args: object, **kwargs: object) -> bytes:
        return self._feed(await self._await(self.__wrapped__.readuntil(*args, **kwargs)))

    async def readchunk(self, *args: object, **kwargs: object) -> tuple[bytes, bool]:
        chunk: tuple[bytes, bool] = await self._await(self.__wrapped__.readchunk(*args, **kwargs))
        self._feed(chunk[0])
        return chunk

    def read_nowait(self, *args: object, **kwargs: object) -> bytes:
        return self._feed(self.__wrapped__.read_nowait(*args, **kwargs))

    # The reader's own iterators would call its reading methods, and bypass the listener.

    def __aiter__(self) -> AsyncIterator[bytes]:
        return StreamReader.__aiter__(self)

    def iter_any(self, *args: Any, **kwargs: Any) -> AsyncIterator[bytes]:
        return StreamReader.iter_any(self, *args, **kwargs)

    def iter_chunked(self, *args: Any, **kwargs: Any) -> AsyncIterator[bytes]:
        return StreamReader.iter_chunked(self, *args, **kwargs)

    def iter_chunks(self, *args: Any, **kwargs: Any) -> AsyncIterator[tuple[bytes, bool]]:
        return StreamReader.iter_chunks(self, *args, **kwargs)

    async def _await(self, read: Awaitable[T]) -> T:
        """Await a read, and report any exception but a cancellation to the listener."""
        self._self_is_reading = True
        try:
            return await read
        except (asyncio.CancelledError, GeneratorExit):
            raise  # `wait_for` cancels a read, and the application may well try again.
        except BaseException as exception:
            self._self_listener.fail(exception)
            raise
        finally:
            self._self_is_reading = False

    def _feed(self, data: bytes) -> bytes:
        """Give the listener the bytes of a read, and tell it if they are the last. Return them."""
        self._self_listener.feed(data, is_decompressed(data, self._self_is_left_compressed))
        if self.__wrapped__.at_eof():
            self._self_listener.end()
        return data

    def _take_arrived(self) -> None:
        """Offer the listener the unread bytes, once the whole body has arrived."""
        self._self_listener.take_unread(self.peek)


def _call_if_alive(method: weakref.WeakMethod[Callable[[], None]]) -> None:
    if (alive := method()) is not None:
        alive()
