"""The interface that each client library's module in `_clients/` implements."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import Generic, NamedTuple, Protocol, TypeVar

from ._model import Body, HeaderPairs, Request, ResponseView, TransportFailure
from ._patching import Patch

ResponseT = TypeVar("ResponseT")

#: The most seconds that a kept span, a retry or `error_of()` waits for a body.
MAX_WAIT = 5.0

#: Takes a size limit, and returns the unread part of a body as far as it has arrived.
Peek = Callable[[int], Body]


class Library(NamedTuple):
    """A row of the table of clients. It can be read without importing the library."""

    #: The name by which applications import it.
    name: str
    #: Our `Client` for it, as "module:Class" within `_clients`.
    client: str
    #: The library's classes of responses, for `error_of()`, each as "module:Class".
    responses: tuple[str, ...] = ()
    #: The library's classes that `with_retries()` takes.
    sessions: tuple[str, ...] = ()
    #: The module whose import brings our hooks in, if that is not the library itself.
    hooked_with: str = ""
    #: The libraries through which it may send a request.
    sends_through: tuple[str, ...] = ()
    #: True if it comes with Python or another client, so being installed does not show it is used.
    is_incidental: bool = False

    #: The package of the stock instrumentor that makes its spans, in OpenTelemetry's namespace.
    stock_package: str = ""
    stock_class: str = ""
    #: That instrumentor's name in `OTEL_PYTHON_DISABLED_INSTRUMENTATIONS`.
    entry_point: str = ""
    #: The `*` in that instrumentor's `OTEL_PYTHON_*_EXCLUDED_URLS` variable.
    excluded_urls: str = ""
    #: True if the instrumentor suppresses HTTP spans beneath its own, which shows that it made one.
    suppresses: bool = True
    #: True if the instrumentor puts the span's context into the request's headers.
    propagates: bool = True
    #: True if one span may cover several responses, as with a redirect or the library's retries.
    span_covers_resends: bool = True

    @property
    def stock_module(self) -> str:
        return f"opentelemetry.instrumentation.{self.stock_package}"

    @property
    def distribution(self) -> str:
        """The name by which pip installs the stock instrumentor."""
        return f"opentelemetry-instrumentation-{self.stock_package.replace('_', '-')}"


class Listener(Protocol):
    """Receives a body as the application reads it. No method lets a bug of ours raise."""

    #: False once the listener needs no more of the body.
    is_open: bool

    @property
    def wants_unread(self) -> bool:
        """True if the listener could use the part of the body that nobody has read."""

    def feed(self, chunk: bytes, is_decompressed: bool = False) -> None:
        """Take the next bytes that the application reads."""

    def end(self) -> None:
        """Note that the client library has reached the end of the body."""

    def fail(self, exception: BaseException | None) -> None:
        """Note that a read raised `exception`. `None` means that the body fell short silently."""

    def take_unread(self, peek: Peek) -> None:
        """Call `peek` for bytes that have arrived, since the application may never read them."""

    def close(self, peek: Peek | None = None) -> None:
        """Stop, as the application is done with the body. `peek` returns what it left unread."""


class RetrySupport(Protocol):
    """What a client library implements in order to offer retries."""

    def hooks(self) -> list[Patch]:
        """Return the hooks that retry a call if its client or the `retry` setting asks for that."""

    def adopt(self, session: object) -> None:
        """Make sure that the calls of `session`, given to `with_retries()`, reach the hooks."""


class Client(ABC, Generic[ResponseT]):
    """Adapts one client library. Its one instance is made after the library is imported."""

    #: The profile for a host that has none, if the library speaks one vendor's protocols.
    default_profile: str | None = None

    def __init__(self, library: Library) -> None:
        self.library = library
        self.stock_module = library.stock_module

    @abstractmethod
    def hooks(self) -> list[Patch]:
        """Return the hooks that pass each attempt to `observe()`, inside the stock span."""

    @abstractmethod
    def view(self, response: ResponseT) -> ResponseView:
        """Return the status, the headers and any body already read. This must be quick."""

    @abstractmethod
    def probe(self, url: str) -> None:
        """Make one call and read its response, for `doctor`."""

    def request_header_pairs(self, request: Request) -> Callable[[], HeaderPairs]:
        """Return a function that lists the request's headers, to find echoed credentials."""
        return request.headers.items

    def request_of(self, response: ResponseT) -> Request:
        """Return the request behind a response that no hook has seen."""
        raise NotImplementedError

    def carriers(self, response: ResponseT) -> Iterable[object]:
        """Return the objects to which the `TrackedResponse` of `response` should be attached."""
        return (response,)

    def peek(self, response: ResponseT, limit: int, seconds: float) -> Body:
        """Return the unread part of the body that arrives within `seconds`, and leave it readable.

        For an async response this does not wait. Call `wait_for_body` first.
        """
        return Body(problem="too_slow")

    async def wait_for_body(self, response: ResponseT, limit: int, seconds: float) -> None:
        """Let the body of an async response arrive, for `seconds` at most."""
        return

    def read_ahead(self, response: ResponseT, limit: int) -> Body:
        """Like `peek`, but wait up to `MAX_WAIT`, since the application has asked for the body."""
        return self.peek(response, limit, MAX_WAIT)

    async def read_ahead_async(self, response: ResponseT, limit: int) -> Body:
        await self.wait_for_body(response, limit, MAX_WAIT)
        return self.peek(response, limit, 0)

    def close(self, response: ResponseT) -> None:
        """Close a response that the application never gets, as our wait for it was interrupted."""
        response.close()  # type: ignore[attr-defined]

    async def close_async(self, response: ResponseT) -> None:
        self.close(response)

    def listen(self, response: ResponseT, listener: Listener) -> object:
        """Pass what the application reads of `response` to `listener`.

        Return the object whose garbage collection shows that the application has dropped the body.
        """
        return response

    def failure(self, exception: BaseException) -> TransportFailure | None:
        """Classify an exception that left a call without a whole response.

        Return `None` for a cancellation, a job's time limit, or a mistake of the caller's. Spans,
        `error_of()` and retries all go by this.
        """
        return None

    def url_in(self, exception: BaseException) -> str:
        """Return as much of the request's URL as `exception` contains, for `error_of()`."""
        return ""

    def exclusion_hooks(self) -> list[Patch]:
        """Return hooks that enter `stock.keeping_excluded`, if the library sends through others."""
        return []

    @property
    def retry(self) -> RetrySupport | None:
        """The library's `RetrySupport`, or None if we cannot retry its calls."""
        return None
