"""Reports the reads of file-like responses to a `Listener`, through hooks on their class.

An override on the response itself would have to refer to it. That cycle would keep the connection
of a dropped response open until the next garbage collection.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import IO, TypeVar, cast

from .._client_interface import Client, Listener, ResponseT
from .._model import Body
from .._patching import Function

T = TypeVar("T")

#: The attribute in which a response has its `Reads`. Hooks look for it on every read.
READS = "_errenvelope_reads"
UNREADABLE = Body(problem="unreadable")


class FileLikeClient(Client[ResponseT]):
    """A client library whose responses are read like files: urllib, urllib3 or requests."""

    def listen(self, response: ResponseT, listener: Listener) -> object:
        return listen(response, listener)

    def _wrap_close(self, close: Function) -> Function:
        """Wrap a response's `close`, which also runs on collection, to close its listener first."""

        def hook(response: ResponseT, *args: object, **kwargs: object) -> object:
            reads: Reads | None = getattr(response, READS, None)
            # A read that fails may close the response first, and will then report why.
            if reads is None or not reads.listener.is_open or reads.thread == threading.get_ident():
                return close(response, *args, **kwargs)
            try:
                peek = partial(self.peek, response, seconds=0) if reads.thread is None else None
                reads.listener.close(peek)
            finally:
                result = close(response, *args, **kwargs)
            return result

        return hook


class Reads:
    """Reports the reads of one response to its listener."""

    #: The thread that is in a read. Reading methods call one another, and only the outermost one's
    #: bytes count.
    thread: int | None = None

    def __init__(self, listener: Listener) -> None:
        self.listener = listener

    def __reduce__(self) -> tuple[type[None], tuple[()]]:
        """Become None in a pickled or copied response."""
        return type(None), ()

    @property
    def is_ready(self) -> bool:
        """True if the next read is to be reported: none is under way and the listener is open."""
        return self.thread is None and self.listener.is_open

    def call(self, read: Callable[..., T], *args: object, **kwargs: object) -> T:
        """Call `read` as the outermost read. Report an exception, but not the bytes returned."""
        self.thread = threading.get_ident()
        try:
            return read(*args, **kwargs)
        except BaseException as exception:
            self.listener.fail(exception)
            raise
        finally:
            self.thread = None

    def iterate(self, chunks: Iterable[T], is_decompressed: bool) -> Iterator[T]:
        """Yield the chunks of a body, and report each one and the body's end to the listener."""
        chunks = iter(chunks)
        try:
            while (chunk := self.call(next, chunks, None)) is not None:
                # requests hands out text if it is asked to.
                data = chunk.encode(errors="replace") if isinstance(chunk, str) else chunk
                if isinstance(data, bytes | bytearray):
                    self.listener.feed(bytes(data), is_decompressed)
                yield chunk
            self.listener.end()
        except GeneratorExit:
            # urllib3 now drops the connection, and the next read would look like the body's end.
            self.listener.close()
            raise
        finally:
            if hasattr(chunks, "close"):
                chunks.close()


def listen(response: object, listener: Listener) -> object:
    """Attach a `Reads` to the response, so that the hooks report its reads. Return the response."""
    setattr(response, READS, Reads(listener))
    return response


def reporting_failure(
    chunks: Iterable[T], response: ResponseT, report: Callable[[ResponseT, BaseException], object]
) -> Iterator[T]:
    """Yield the chunks. If reading them raises, call `report(response, exception)` and re-raise."""
    try:
        yield from chunks
    except GeneratorExit:
        raise
    except BaseException as exception:
        report(response, exception)
        raise


def rest_of_file(source: object, limit: int) -> Body:
    """Return up to `limit + 1` unread bytes of a file, and seek back to leave them unread.

    Mocks and recorders keep a response's body in a file. One that cannot seek gives `UNREADABLE`.
    """
    file = cast("IO[bytes]", source)
    try:
        position = file.tell()
        file.seek(position)
    except (AttributeError, NotImplementedError, OSError, ValueError):
        return UNREADABLE
    try:
        # vcrpy's `read` counts as reading the response, and its `read1` does not.
        data = getattr(file, "read1", file.read)(limit + 1)
    finally:
        file.seek(position)
    return Body(data) if isinstance(data, bytes) else UNREADABLE
