"""What the retry loop asks of a client library: to copy one request, and to send the copies."""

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
    """One request of a redirect chain. The request itself is never sent: each attempt is a copy."""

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
    #: Whether only the library's own code lies beneath, which sends the copy once and no more.
    is_plain = True
    #: Whether it fills in an attempt's `sends` itself. Otherwise the library's hooks do.
    notes_own_sends = False
    #: The paths of those hooks, where tests commonly put a mock.
    lowest_sends: tuple[str, ...] = ()
    #: The idempotency keys that the request came with. They are noted when an attempt fails.
    keys: Mapping[str, str] = {}

    @abstractmethod
    def body(self) -> bytes | str | None:
        """The body, if it is in memory."""

    @abstractmethod
    def can_replay_body(self) -> bool: ...

    @abstractmethod
    def make_copy(self, is_resend: bool) -> None:
        """Make the copy that is sent next. A resend gets current credentials and cookies."""

    @abstractmethod
    def copy_with(self, key: Mapping[str, str]) -> Request:
        """The copy as it is to go out, with the idempotency key that we add, if any."""

    @abstractmethod
    def finish(self, attempt: Attempt[ResponseT], key_to_leave: Mapping[str, str]) -> None:
        """Make the caller's request look as it would if it had been sent itself, once."""

    @abstractmethod
    def is_closed(self) -> bool:
        """Whether the client has been closed since the call began."""

    @abstractmethod
    def closed_error(self) -> Exception:
        """What to raise if there is nothing to return from a call whose wait was ended."""

    @Guard("watching what an attempt sends")
    def hook_lowest_sends(self) -> None:
        """A mock may have taken a hook's place, or have taken the hook with it when it ended."""
        support = self.client.retry
        for patch in support.hooks() if support else ():
            if patch.path in self.lowest_sends:
                patch.install()

    def is_copy(self, request: Request) -> bool:
        """Whether a request that turns up beneath us is our copy, or is made from it."""
        return False

    def vouches_for(self, attempt: Attempt[ResponseT]) -> bool:
        """Whether to believe that the outcome answers our copy, and not a later request.

        This is asked only if a send may have gone unseen, as with a test's double, or with an
        adapter that passes the lowest hook by.
        """
        return False

    def requests_shown_by(self, attempt: Attempt[ResponseT]) -> list[Request]:
        """Return the requests that the attempt's response or exception says it belongs to."""
        return []

    def unseen_headers(self, attempt: Attempt[ResponseT]) -> list[Headers]:
        """Where no send was seen: the headers that may have gone out."""
        return [attempt.request.headers]

    def is_retried_by_others(self, failure: ResponseT | Exception) -> bool:
        """Whether a retry layer of the library's is set up to act on this very failure."""
        return False

    def is_from_sdk(self) -> bool:
        return sdks.has_own_retries(self.method, self.url, self.headers, self.session)

    def time_left(self) -> float:
        """The seconds until the client's own limit on the whole call."""
        return math.inf


class SyncSender(Sender[ResponseT]):
    @abstractmethod
    def send(self, attempt: Attempt[ResponseT]) -> ResponseT: ...

    @abstractmethod
    def load(self, response: ResponseT) -> None:
        """Read the body of a 2xx now, if the client is about to, so that a break can be retried."""

    @abstractmethod
    def discard(self, response: ResponseT, is_whole: bool) -> bool:
        """Take the cookies and free the connection. Tells whether the body is still all there."""

    def make_attempt(
        self, attempt: Attempt[ResponseT], send_and_decide: Callable[[], None]
    ) -> None:
        """A library may have steps of its own to take around each attempt."""
        send_and_decide()

    def result(self, attempt: Attempt[ResponseT]) -> ResponseT:
        return attempt.result()


class AsyncSender(Sender[ResponseT]):
    @abstractmethod
    async def send(self, attempt: Attempt[ResponseT]) -> ResponseT: ...

    @abstractmethod
    async def load(self, response: ResponseT) -> None: ...

    @abstractmethod
    async def discard(self, response: ResponseT, is_whole: bool) -> bool: ...

    @abstractmethod
    async def sleep(self, seconds: float) -> None: ...


def with_wrapped(outermost: object, *methods: str) -> Iterator[object]:
    """An adapter or transport, and all that it holds which have one of these methods too."""
    queue = [outermost]
    for each in queue:  # The queue grows as we go.
        yield each
        for value in list(getattr(each, "__dict__", {}).values()):
            if len(queue) < _MAX_WRAPPED and any(hasattr(type(value), name) for name in methods):
                queue.append(value)
