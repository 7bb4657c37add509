"""The data types that the whole package shares: verdicts, bodies, requests and responses."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from enum import Enum
from types import MappingProxyType
from typing import Literal, NamedTuple, Protocol, cast

from . import _subclassing

Scalar = str | bool | int | float
Undecoded = Literal["too_large", "too_slow", "unreadable", "malformed", "streaming"]
#: Why no whole answer came.
Cause = Literal[
    "pool_timeout",
    "local",
    "dns",
    "refused",
    "connect_timeout",
    "tls",
    "certificate",
    "proxy",
    "timeout",
    "disconnected",
    "protocol",
    "truncated",
]
#: Who has to act on an error.
Fault = Literal["caller", "vendor", "network", "none"]
#: Header names and their values, as text or bytes.
HeaderPairs = Iterable[tuple[str | bytes, object]]


class Category(str, Enum):
    """One vocabulary for every vendor's errors. Members compare equal to their values."""

    INVALID_REQUEST = "invalid_request"
    AUTHENTICATION = "authentication"
    PERMISSION = "permission"
    BILLING = "billing"
    QUOTA = "quota"
    RATE_LIMIT = "rate_limit"
    NOT_FOUND = "not_found"
    CONFLICT = "conflict"
    DECLINED = "declined"
    EMPTY = "empty"
    UNAVAILABLE = "unavailable"
    SERVER = "server"

    def __str__(self) -> str:
        return self.value


#: The categories that are retryable, unless a profile or the response says otherwise.
TRANSIENT = frozenset({Category.RATE_LIMIT, Category.UNAVAILABLE, Category.SERVER})

_FAULT_BY_CAUSE: dict[Cause, Fault] = {
    "pool_timeout": "caller",
    "local": "caller",
    "dns": "network",
    "refused": "network",
    "connect_timeout": "network",
    "tls": "network",
    "certificate": "network",
    "proxy": "network",
    "timeout": "vendor",
    "disconnected": "vendor",
    "protocol": "vendor",
    "truncated": "vendor",
}
_FAULT_BY_CATEGORY: dict[Category, Fault] = {
    Category.UNAVAILABLE: "vendor",
    Category.SERVER: "vendor",
    Category.DECLINED: "none",
    Category.EMPTY: "none",
}


def usual_fault(category: Category, cause: Cause | None) -> Fault:
    """Return the fault that `cause` implies or, without a cause, that `category` does.

    A firewall's block and an expected error get another fault later.
    """
    return _FAULT_BY_CAUSE[cause] if cause else _FAULT_BY_CATEGORY.get(category, "caller")


@dataclass(frozen=True, kw_only=True)
class VendorError:
    """The verdict on a failed call. A field is `None` if the response does not give it."""

    #: The HTTP status, or 0 if no response came.
    status: int
    vendor: str | None = None
    #: What the vendor tells clients to branch on, verbatim.
    code: str | None = None
    request_id: str | None = None
    #: The identical request can succeed within about an hour with nobody acting.
    #: This does not say that sending it again is safe.
    retryable: bool
    #: The wait that the response states, in seconds.
    retry_after: float | None = None
    category: Category
    #: The vendor's message, unmasked. Messages echo keys and user input, so `repr()` leaves it out.
    message: str | None = field(default=None, repr=False)
    #: The values that the vendor's profile lists as safe to record.
    details: Mapping[str, Scalar] = field(default_factory=dict, hash=False)
    #: Which attempt of our retries got this response. It is 1 where we did not retry.
    attempt: int = 1
    #: Why no whole answer came.
    cause: Cause | None = None
    #: Who has to act. Left out, it follows from the category and the cause. It is not compared, so
    #: that a verdict stays equal to one that a program wrote out before there was this field.
    fault: Fault = field(default=cast("Fault", None), compare=False)

    def __post_init__(self) -> None:
        """Fill in `fault` if it was left out, unless a subclass defines its own."""
        if type(self) is VendorError:
            vars(self)["fault"] = self.fault or usual_fault(self.category, self.cause)
        elif not _subclassing.redefines(type(self), VendorError, "fault") and not self.fault:
            cause = None if _subclassing.is_property(type(self), "cause") else self.cause
            is_known = isinstance(cause, str) and cause in _FAULT_BY_CAUSE
            object.__setattr__(
                self, "fault", usual_fault(self.category, cause if is_known else None)
            )

    def __init_subclass__(cls, **kwargs: object) -> None:
        super().__init_subclass__(**kwargs)
        _subclassing.adapt(cls, VendorError.__setstate__)

    def __setstate__(self, state: object) -> None:
        """Load a pickle of any release, and fill in the fields that it lacks."""
        _subclassing.restore(self, VendorError, state)
        VendorError.__post_init__(self)  # Pickles of 0.1 and 0.2 have no fault.


# Pickles name a class by its module, and this name is the one that stays. Annotations in here are
# not postponed, because `typing.get_type_hints` would look for their names in that module.
Category.__module__ = VendorError.__module__ = "otel_errenvelope"


class Body(NamedTuple):
    """As much of a response body as is available."""

    data: bytes = b""
    #: Why `data` may not be all of it.
    problem: Undecoded | None = None
    #: True if the client library has undone its `Content-Encoding`.
    is_decompressed: bool = False
    #: True if `data` that was read ahead starts at the first byte, so includes what a listener saw.
    is_from_start: bool = False


class BatchCounts(NamedTuple):
    """How many items of a batch failed, and how many it had. What is not known is `None`."""

    failed: int | None
    size: int | None


def never() -> bool:
    return False


class DecodedError(NamedTuple):
    """The verdict on a failed call, shared by the span, the counter and the retry loop."""

    error: VendorError
    #: Names the rule that gave the verdict, for people to read.
    rule: str
    undecoded: Undecoded | None = None
    #: True for a 2xx that carries data beside its errors.
    partial: bool = False
    #: True if the whole body has arrived, so draining the connection cannot block.
    arrived: bool = False
    #: Returns whether the vendor refused the request before running it. Only retries call this.
    was_refused: Callable[[], bool] = never
    #: True if the message is the vendor's and no gateway's. It is set only where a profile may ask.
    has_envelope: bool = False
    #: True if the application or a profile has said that this is a normal outcome.
    is_expected: bool = False
    batch: BatchCounts | None = None
    #: The codes of a batch's other failures. The batch is expected only if these are too.
    other_codes: frozenset[str | None] = frozenset()
    #: True if the error tells a client of OAuth's device flow to go on polling.
    is_device_poll: bool = False

    def as_expected(self) -> "DecodedError":
        """Return a copy that is marked as expected and has the fault `none`."""
        return self._replace(error=replace(self.error, fault="none"), is_expected=True)


class TransportFailure(NamedTuple):
    """What a client library's exception says of a request that got no whole answer."""

    cause: Cause
    #: False only where it is certain that nothing of the request went out.
    may_have_run: bool = True
    retryable: bool = True
    #: False if our retries must leave it alone, since seconds will not mend it, as with a full
    #: pool.
    may_be_resent: bool = True

    def never_resent(self) -> "TransportFailure":
        """Return a copy that our retries will not send again."""
        return self._replace(may_be_resent=False)


class Headers(Protocol):
    """A client library's own headers, which find a name in any case."""

    def get(self, name: str, /) -> object: ...

    def items(self) -> Iterable[tuple[str, object]]: ...


class Request(Protocol):
    """What the requests of every client library have in common."""

    @property
    def method(self) -> str | None:
        """In upper case, if it is known."""

    @property
    def url(self) -> object:
        """Its `str()` is the URL."""

    @property
    def headers(self) -> Headers: ...


class PlainRequest(NamedTuple):
    """A `Request` for client libraries that have no such object, or have not kept it."""

    method: str | None
    url: str
    headers: Headers = MappingProxyType({})


class ParsedError(NamedTuple):
    """The code and message that a client library parsed from an error. They override the body's."""

    code: str | None
    message: str | None


class ParsedResult(NamedTuple):
    """The document that a client library parsed from a success. It is used in place of the body."""

    #: The operation's name, as in a profile's `operations`.
    operation: str
    document: object


class ResponseView(NamedTuple):
    """What the responses of every client library have in common."""

    status: int
    #: The headers, in the form that the library can give most cheaply.
    headers: HeaderPairs
    #: The body, if the library has read it already.
    body: Body | None = None
    parsed: ParsedError | ParsedResult | None = None
