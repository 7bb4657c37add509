"""What the module for a client library gives the rest of the package. `_clients/` has them all."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import Generic, NamedTuple, Protocol, TypeVar

from ._model import Body, HeaderPairs, Request, ResponseView, TransportFailure
from ._patching import Patch

ResponseT = TypeVar("ResponseT")

#: The longest that anything of ours waits for a body: a held span, a retry or `error_of()`.
MAX_WAIT = 5.0

#: Given a size limit, returns what can be had now of the part of a body that nobody has read.
Peek = Callable[[int], Body]


class Library(NamedTuple):
    """A row of the table of clients. It can be read without importing the library."""

    #: The name by which applications import it.
    name: str
    #: Our `Client` for it, as "module:Class" within `_clients`.
    client: str
    #: The library's classes of responses, for `error_of()`, each as "module:Class".
    responses: tuple[str, ...] = ()
    #: Its classes that `with_retries()` takes.
    sessions: tuple[str, ...] = ()
    #: The module whose import brings our hooks in, if that is not the library itself.
    hooked_with: str = ""
    #: The libraries through which it may send a request.
    sends_through: tuple[str, ...] = ()
    #: It comes with Python or another client, so its presence does not show that it is called.
    is_incidental: bool = False

    #: The package of the stock instrumentor that makes its spans, in OpenTelemetry's namespace.
    stock_package: str = ""
    stock_class: str = ""
    #: That instrumentor's name in `OTEL_PYTHON_DISABLED_INSTRUMENTATIONS`.
    entry_point: str = ""
    #: Its part of the name of an `OTEL_PYTHON_*_EXCLUDED_URLS` variable.
    excluded_urls: str = ""
    #: It suppresses HTTP spans beneath its own, which shows that it made one.
    suppresses: bool = True
    #: It puts the span's context into the request's headers.
    propagates: bool = True
    #: One of its spans may cover several responses, as with a redirect or the library's retries.
    span_covers_resends: bool = True

    @property
    def stock_module(self) -> str:
        return f"opentelemetry.instrumentation.{self.stock_package}"

    @property
    def distribution(self) -> str:
        """The stock instrumentor, as pip knows it."""
        return f"opentelemetry-instrumentation-{self.stock_package.replace('_', '-')}"


class Listener(Protocol):
    """Is told of a body as the application reads it. No method lets a fault of ours out."""

    #: It still wants to be told.
    is_open: bool

    @property
    def wants_unread(self) -> bool:
        """Whether the part of the body that nobody has read is worth a look."""

    def feed(self, chunk: bytes, is_decompressed: bool = False) -> None:
        """The application is getting these bytes."""

    def end(self) -> None:
        """The client has found the end of the body."""

    def fail(self, exception: BaseException | None) -> None:
        """A read raised this. `None` stands for a body that fell short, at which nothing raises."""

    def take_unread(self, peek: Peek) -> None:
        """More of the body has arrived, which nobody may read."""

    def close(self, peek: Peek | None = None) -> None:
        """The application has lost interest. `peek` gives a last look at what it leaves."""


class RetrySupport(Protocol):
    def hooks(self) -> list[Patch]:
        """The hooks that retry a call if its client or the `retry` setting asks for that."""

    def adopt(self, session: object) -> None:
        """Make sure that the calls of a client which `with_retries()` was given reach the hooks."""


class Client(ABC, Generic[ResponseT]):
    """All that we know of one client library. There is one instance, made after it is imported."""

    #: The profile for a host that has none, if the library speaks one vendor's protocols.
    default_profile: str | None = None

    def __init__(self, library: Library) -> None:
        self.library = library
        self.stock_module = library.stock_module

    @abstractmethod
    def hooks(self) -> list[Patch]:
        """The hooks that pass each attempt to `observe()`, from where the stock span is current."""

    @abstractmethod
    def view(self, response: ResponseT) -> ResponseView:
        """Every response is asked for this, so it has to be quick."""

    @abstractmethod
    def probe(self, url: str) -> None:
        """Make one call and read its response, for `doctor`."""

    def request_header_pairs(self, request: Request) -> Callable[[], HeaderPairs]:
        """They are needed only once there is a verdict, to check it for echoed credentials."""
        return request.headers.items

    def request_of(self, response: ResponseT) -> Request:
        """For a response that no hook has seen."""
        raise NotImplementedError

    def carriers(self, response: ResponseT) -> Iterable[object]:
        """The objects on which to leave what we know of a response, for others to find."""
        return (response,)

    def peek(self, response: ResponseT, limit: int, seconds: float) -> Body:
        """The unread part of the body, as far as it comes in `seconds`. It stays readable.

        An async response is not waited for here, but in `wait_for_body`.
        """
        return Body(problem="too_slow")

    async def wait_for_body(self, response: ResponseT, limit: int, seconds: float) -> None:
        """Let the body of an async response arrive, for `seconds` at most."""
        return

    def read_ahead(self, response: ResponseT, limit: int) -> Body:
        """Like `peek`, for a body that the application has asked for and so can wait for."""
        return self.peek(response, limit, MAX_WAIT)

    async def read_ahead_async(self, response: ResponseT, limit: int) -> Body:
        await self.wait_for_body(response, limit, MAX_WAIT)
        return self.peek(response, limit, 0)

    def close(self, response: ResponseT) -> None:
        """For a response that never reaches the application, since our wait for it was ended."""
        response.close()  # type: ignore[attr-defined]

    async def close_async(self, response: ResponseT) -> None:
        self.close(response)

    def listen(self, response: ResponseT, listener: Listener) -> object:
        """Have the listener told of what the application reads.

        Returns the object whose collection shows that the application has dropped the body.
        """
        return response

    def failure(self, exception: BaseException) -> TransportFailure | None:
        """Why no whole answer came. Spans, `error_of()` and retries all go by this.

        It is `None` for a cancellation, a job's time limit, and a mistake of the caller's.
        """
        return None

    def url_in(self, exception: BaseException) -> str:
        """As much of the URL as the exception of a failure tells, for `error_of()`."""
        return ""

    def exclusion_hooks(self) -> list[Patch]:
        """For a library that `sends_through` others: hooks that enter `stock.keeping_excluded`."""
        return []

    @property
    def retry(self) -> RetrySupport | None:
        return None
