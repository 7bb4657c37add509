"""Wrappers for an httpx response's stream, which replay what we read ahead or report reads."""

from __future__ import annotations

from collections import deque
from collections.abc import AsyncGenerator, AsyncIterator, Iterator
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any

import anyio

from ..._client_interface import MAX_WAIT, Listener
from ..._guard import Guard, may_be_time_limit, time_limit_in
from ..._model import Body
from ..._observing.call import ARRIVAL_WAIT
from .peeking import PIECE, ReadAheadBuffer, peek, wait_for_body

if TYPE_CHECKING:
    from httpx import AsyncByteStream, SyncByteStream


class _StreamWrapper:
    """Replaces a response's stream, and forwards unknown attributes to the original."""

    _source: Any = None

    def __getattr__(self, name: str) -> object:
        return getattr(self._source, name)  # httpx2 keeps `elapsed` on the stream.


class _ReplayBase(_StreamWrapper):
    """A stream that gives the chunks that we read ahead, then any failure, then the rest."""

    _failure: Exception | None = None

    def __init__(self, source: object, read_error: type[Exception]) -> None:
        self._source = source
        self._read_error = read_error
        self._chunks: deque[bytes] = deque()

    def _keep(self, chunk: bytes, buffer: ReadAheadBuffer, length: int | None) -> bool:
        """Keep a chunk for replay and add it to `buffer`. Return True to go on reading."""
        self._chunks.append(chunk)
        if not buffer.add(chunk):
            return False
        # Reading on to the end would hand the connection back before the client has decided to.
        if len(buffer.data) == length:
            return False
        if buffer.time_left() < 0:
            buffer.problem = "too_slow"
        return buffer.problem is None

    def _raise_failure(self) -> None:
        """Raise the exception that reading ahead met, if any, and only once."""
        failure, self._failure = self._failure, None
        if failure is not None:
            raise failure


class ReplayStream(_ReplayBase):
    def read_ahead(self, limit: int, length: int | None) -> Body:
        """Read and return the body, within `limit` bytes and `MAX_WAIT`, and keep it for replay."""
        self._rest: Iterator[bytes] = iter(self._source)
        buffer = ReadAheadBuffer(limit, MAX_WAIT)
        try:
            for chunk in self._rest:
                if not self._keep(chunk, buffer, length):
                    break
        except Exception as failure:
            is_of_read = isinstance(failure, self._read_error) or not may_be_time_limit(failure)
            if not is_of_read or time_limit_in(failure):
                raise
            self._failure, buffer.problem = failure, "unreadable"
        return buffer.body()

    def __iter__(self) -> Iterator[bytes]:
        while self._chunks:
            yield self._chunks.popleft()
        self._raise_failure()
        yield from self._rest

    def close(self) -> None:
        self._source.close()


class AsyncReplayStream(_ReplayBase):
    """The async `ReplayStream`. It is no generator, since callers may abandon it."""

    _is_reading = False

    async def read_ahead(self, limit: int, length: int | None, has_own_connection: bool) -> Body:
        """Read and return the body, within `limit` bytes and `MAX_WAIT`, and keep it for replay."""
        self._rest: AsyncIterator[bytes] = aiter(self._source)
        self._has_own_connection = has_own_connection
        if not has_own_connection:
            length = None  # Only reading to the end finishes the generators of a shared connection.
        buffer = ReadAheadBuffer(limit, MAX_WAIT)
        try:
            async for chunk in self._rest:
                if not self._keep(chunk, buffer, length):
                    break
        except Exception as failure:  # Not all are translated: httpx lets `ssl.SSLError` through.
            self._failure, buffer.problem = failure, "unreadable"
        return buffer.body()

    def __aiter__(self) -> AsyncIterator[bytes]:
        return self

    async def __anext__(self) -> bytes:
        if self._chunks:
            return self._chunks.popleft()
        self._raise_failure()
        self._is_reading = True
        try:
            return await anext(self._rest)
        finally:
            self._is_reading = False

    async def aclose(self) -> None:
        """Close the stream, and finish the generators left suspended, of which trio would warn."""
        await self._source.aclose()
        if self._is_reading:
            return
        if self._has_own_connection:
            # In httpx, `aclose()` ends only the outermost. A closed connection ends them all.
            with suppress(Exception):
                async for _ in self._rest:
                    pass
        elif isinstance(self._rest, AsyncGenerator):
            await self._rest.aclose()


class _Listening(_StreamWrapper):
    """A stream that reports each chunk, and the body's end or failure, to a listener."""

    _is_started = False

    def __init__(self, source: SyncByteStream | AsyncByteStream, listener: Listener) -> None:
        self._source = source
        self.listener = listener


class ListeningStream(_Listening):
    def __iter__(self) -> Iterator[bytes]:
        self._is_started = True
        listener = self.listener
        try:
            for chunk in self._source:
                listener.feed(chunk)
                yield chunk
        except GeneratorExit:
            raise  # This may be the garbage collector. The response's `close` is still to come.
        except BaseException as exception:
            listener.fail(exception)
            raise
        listener.end()

    def close(self) -> None:
        """Close the listener, letting it see what has arrived of an unread body, and the stream."""
        try:
            self.listener.close(
                None if self._is_started else partial(peek, self._source, seconds=0)
            )
        finally:
            self._source.close()


class AsyncListeningStream(_Listening):
    def __aiter__(self) -> AsyncIterator[bytes]:
        self._is_started = True
        return _AsyncChunks(self, self._source.__aiter__())

    async def aclose(self) -> None:
        """Close the listener and the stream. First wait briefly for a body that is unread."""
        is_unread = not self._is_started and self.listener.wants_unread
        try:
            if is_unread:
                # httpcore shields its closing, so closing must not begin to raise a cancellation.
                with Guard("reading a response"), anyio.CancelScope(shield=True):
                    await wait_for_body(self._source, PIECE, ARRIVAL_WAIT)
        finally:
            try:
                self.listener.close(partial(peek, self._source) if is_unread else None)
            finally:
                await self._source.aclose()


class _AsyncChunks(AsyncGenerator[bytes, None]):
    """Iterates over the original stream's generator, and reports each chunk to the listener.

    A real generator here would be one more for the event loop to finalise, or to warn of, when the
    application abandons the stream.
    """

    def __init__(self, stream: AsyncListeningStream, chunks: Any) -> None:
        self._stream = stream  # While this is being read, the stream must not count as dropped.
        self._chunks = chunks

    async def __anext__(self) -> bytes:
        listener = self._stream.listener
        try:
            chunk: bytes = await self._chunks.__anext__()
        except StopAsyncIteration:
            listener.end()
            raise
        except GeneratorExit:
            raise  # The collector is closing an abandoned task.
        except BaseException as exception:
            listener.fail(exception)
            raise
        listener.feed(chunk)
        return chunk

    async def asend(self, value: None) -> bytes:
        return await self.__anext__()

    async def athrow(self, *arguments: object) -> bytes:
        chunk: bytes = await self._chunks.athrow(*arguments)
        return chunk

    async def aclose(self) -> None:
        if isinstance(self._chunks, AsyncGenerator):
            await self._chunks.aclose()
