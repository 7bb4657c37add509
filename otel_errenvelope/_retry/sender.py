"""The interface through which the retry loop copies and sends a client library's request."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from typing import Generic

from .._client_interface import Client, ResponseT
from .._guard import Guard
from .._model import Headers, Request
from . import sdks
from .attempt import Attempt

_MAX_WRAPPED = 16


class Sender(ABC, Generic[ResponseT]):
    """Copies one request, which is one hop of a redirect chain. Only the copies are ever sent."""

    client: Client[ResponseT]
    #: The caller's request, and its parts.
    request: Request
    method: str
    url: str
    headers: Mapping[str, str]
    #: The library's session or client, if that is known.
    session: object = None
    #: Whether the caller is known to stream the body, and so wants the headers at once.
    is_streamed = False
    #: True if there is no layer, so that the library's own code sends each copy exactly once.
    is_plain = True
    #: Whether the sender fills in `Attempt.sends` itself. Otherwise the library's lowest hooks do.
    notes_own_sends = False
    #: The paths of those hooks, where tests commonly put a mock.
    lowest_sends: tuple[str, ...] = ()
    #: The idempotency keys that the request came with. They are noted when an attempt fails.
    keys: Mapping[str, str] = {}

    @abstractmethod
    def body(self) -> bytes | str | None:
        """Return the request's body if it is in memory, and None otherwise."""

    @abstractmethod
    def can_replay_body(self) -> bool: ...

    @abstractmethod
    def make_copy(self, is_resend: bool) -> None:
        """Make the copy that is sent next. A resend gets current credentials and cookies."""

    @abstractmethod
    def copy_with(self, key: Mapping[str, str]) -> Request:
        """Return the copy to send, with the idempotency header in `key` added, if there is one."""

    @abstractmethod
    def finish(self, attempt: Attempt[ResponseT], key_to_leave: Mapping[str, str]) -> None:
        """Make the caller's request look as if it had been sent itself, once.

        `key_to_leave` is the idempotency header that a following redirect or auth resend needs.
        """

    @abstractmethod
    def is_closed(self) -> bool:
        """Return True if the client has been closed since the call began."""

    @abstractmethod
    def closed_error(self) -> Exception:
        """Return the exception to raise if a wait is cut short and leaves no usable response."""

    @Guard("watching what an attempt sends")
    def hook_lowest_sends(self) -> None:
        """Reinstall the hooks in `lowest_sends`, which a test's mock may have displaced."""
        support = self.client.retry
        for patch in support.hooks() if support else ():
            if patch.path in self.lowest_sends:
                patch.install()

    def is_copy(self, request: Request) -> bool:
        """Return True if `request`, seen below the loop, is the current copy or is made from it."""
        return False

    def vouches_for(self, attempt: Attempt[ResponseT]) -> bool:
        """Return True if the attempt's outcome can be trusted to answer our copy, not a later one.

        This is asked only if a send may have gone unseen, as with a test's double, or with an
        adapter that bypasses the lowest hook.
        """
        return False

    def requests_shown_by(self, attempt: Attempt[ResponseT]) -> list[Request]:
        """Return the requests that the attempt's response or exception says it belongs to."""
        return []

    def unseen_headers(self, attempt: Attempt[ResponseT]) -> list[Headers]:
        """Return the headers that may have gone out, for an attempt with no recorded send."""
        return [attempt.request.headers]

    def is_retried_by_others(self, failure: ResponseT | Exception) -> bool:
        """Return True if another retry layer, such as urllib3's `Retry`, covers `failure`."""
        return False

    def is_from_sdk(self) -> bool:
        """Return True if the request comes from an SDK that has a retry loop of its own."""
        return sdks.has_own_retries(self.method, self.url, self.headers, self.session)

    def time_left(self) -> float:
        """Return the seconds left of the client's own timeout for the whole call."""
        return math.inf


class SyncSender(Sender[ResponseT]):
    @abstractmethod
    def send(self, attempt: Attempt[ResponseT]) -> ResponseT:
        """Send the current copy, and return its response."""

    @abstractmethod
    def load(self, response: ResponseT) -> None:
        """Read the body of a 2xx now, if the client is about to, so that a break can be retried."""

    @abstractmethod
    def discard(self, response: ResponseT, is_whole: bool) -> bool:
        """Take the response's cookies and close it. Return True if its body is still readable.

        The body is read first if `is_whole` says that all of it has arrived.
        """

    def make_attempt(
        self, attempt: Attempt[ResponseT], send_and_decide: Callable[[], None]
    ) -> None:
        """Call `send_and_decide`. A subclass may wrap it in its library's own steps."""
        send_and_decide()

    def result(self, attempt: Attempt[ResponseT]) -> ResponseT:
        """Return the call's final response, or raise its exception."""
        return attempt.result()


class AsyncSender(Sender[ResponseT]):
    """A sender for an async client. `SyncSender` describes the methods."""

    @abstractmethod
    async def send(self, attempt: Attempt[ResponseT]) -> ResponseT: ...

    @abstractmethod
    async def load(self, response: ResponseT) -> None: ...

    @abstractmethod
    async def discard(self, response: ResponseT, is_whole: bool) -> bool: ...

    @abstractmethod
    async def sleep(self, seconds: float) -> None: ...


def with_wrapped(outermost: object, *methods: str) -> Iterator[object]:
    """Yield an adapter or transport, and those that it wraps, directly or not.

    An attribute counts as a wrapped one if its class has any of `methods`.
    """
    queue = [outermost]
    for each in queue:  # The queue grows as we go.
        yield each
        for value in list(getattr(each, "__dict__", {}).values()):
            if len(queue) < _MAX_WRAPPED and any(hasattr(type(value), name) for name in methods):
                queue.append(value)
