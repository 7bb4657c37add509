"""The public `RetryPolicy`, and the `RetryEvent` that its callbacks get."""

import inspect
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field, fields
from random import SystemRandom
from typing import Literal, Protocol

from .._model import VendorError
from .._url import checked_store_url, loggable

StopReason = Literal[
    "sdk_retries",
    "not_retryable",
    "unsafe",
    "body_not_replayable",
    "attempts_exhausted",
    "wait_too_long",
    "deadline",
    "budget_exhausted",
    "client_closed",
]


@dataclass(frozen=True, kw_only=True)
class RetryEvent:
    """A failed attempt. It has an `error` if a response came, and an `exception` if none did."""

    method: str
    #: Without query or userinfo. `should_retry`, `is_safe` and `backoff` get the real path. For
    #: `on_retry` and `on_give_up`, and in `repr()`, path segments that may be secrets are masked.
    url: str
    #: The attempt's number, starting at 1.
    attempt: int
    error: VendorError | None = None
    #: A client's exception quotes the whole URL, so `repr()` leaves it out.
    exception: Exception | None = field(default=None, repr=False)
    #: For `on_retry`: the seconds until the next attempt.
    delay: float | None = None
    #: For `on_give_up`: why no retry follows.
    stop_reason: StopReason | None = None

    def __repr__(self) -> str:
        values = {**vars(self), "url": loggable(self.url)}
        shown = (f"{each.name}={values[each.name]!r}" for each in fields(self) if each.repr)
        return f"{type(self).__qualname__}({', '.join(shown)})"


class Budget(Protocol):
    """Limits retries across calls. `host` is `name:port`. Called from any thread."""

    def withdraw(self, host: str, /) -> bool:
        """Take a token for one retry to `host`. Return False if there is none."""

    def deposit(self, host: str, retries: int, /) -> None:
        """Credit `host` for a call that succeeded after `retries` retries."""


def _random() -> float:
    """Return a number from 0 to 1, without advancing an application's seeded `random` module."""
    return SystemRandom().random()


@dataclass(frozen=True)
class RetryPolicy:
    """When to send a failed request again. Times are in seconds.

    Only `is_safe` can allow a resend that may repeat a side effect. No option resends sooner than
    the vendor asked.
    """

    #: The most attempts for one request, including the first.
    max_attempts: int = 4
    #: The backoff is random, up to a limit that starts at `base_delay` and doubles to `max_delay`.
    base_delay: float = 0.5
    max_delay: float = 20
    #: If the vendor asks for a longer wait than this, the call is not retried.
    max_wait: float = 60
    #: No attempt starts later than this after the call began.
    deadline: float = 120
    _: KW_ONLY
    #: Overrules whether an error is retryable. `None` keeps our verdict.
    should_retry: Callable[[RetryEvent], bool | None] | None = None
    #: Overrules whether the request may run twice. `None` keeps our verdict.
    is_safe: Callable[[RetryEvent], bool | None] | None = None
    #: The seconds to wait, in place of the exponential backoff.
    backoff: Callable[[RetryEvent], float] | None = None
    #: By default, one `RetryBudget` that the whole process shares.
    budget: Budget | None = None
    #: A Redis URL, through which processes share the default budget and the rate-limit holds.
    store: str | None = field(default=None, repr=False)
    on_retry: Callable[[RetryEvent], object] | None = None
    on_give_up: Callable[[RetryEvent], object] | None = None
    #: Retry a vendor SDK's requests too. Switch its own retries off first.
    retry_sdk_calls: bool = False
    #: A stated rate-limit wait also holds other calls to that host with the same credential.
    share_rate_limits: bool = False
    #: The source of jitter, from 0 to 1.
    random: Callable[[], float] = field(default=_random, repr=False)

    def __post_init__(self) -> None:
        require_number("max_attempts", self.max_attempts, 1, whole=True)
        for name in ("base_delay", "max_delay", "max_wait", "deadline"):
            require_number(name, getattr(self, name), 0)
        for name in ("should_retry", "is_safe", "backoff", "on_retry", "on_give_up", "random"):
            function = getattr(self, name)
            if function is None and name != "random":
                continue
            if not callable(function) or inspect.iscoroutinefunction(function):
                raise TypeError(f"{name} must be a plain function, not {function!r}")
        if self.budget is not None and not all(
            callable(getattr(self.budget, name, None)) for name in ("withdraw", "deposit")
        ):
            raise TypeError("budget must have the methods withdraw() and deposit()")
        if self.store is not None:
            try:
                checked_store_url(self.store)
            except (TypeError, ValueError) as error:
                raise type(error)(f"store: {error}") from None

    def __getstate__(self) -> dict[str, object]:
        """Leave `_random` out of pickles, so that later releases are free to move it."""
        return {name: value for name, value in vars(self).items() if value is not _random}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update({"random": _random, **state})


# Pickles then refer to these classes by their public names.
RetryEvent.__module__ = RetryPolicy.__module__ = "otel_errenvelope"


def require_number(name: str, value: object, least: int, *, whole: bool = False) -> None:
    """Raise TypeError or ValueError, naming `name`, unless `value` is a number >= `least`."""
    if isinstance(value, bool) or not isinstance(value, int if whole else (int, float)):
        raise TypeError(f"{name} must be a {'whole ' * whole}number, not {value!r}")
    if not value >= least:  # NaN fails too
        raise ValueError(f"{name} must be {least} or more, not {value!r}")
