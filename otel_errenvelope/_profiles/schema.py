"""The types of a loaded vendor profile. docs/profiles.md describes the file."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

from .._model import TRANSIENT, Category, Scalar, VendorError
from .locations import Location
from .patterns import HeaderPattern, HostPattern, Route

FORMAT = 1


class Ruling(NamedTuple):
    """What a profile says about an error. `None` leaves that part to the usual rules."""

    category: Category | None
    retryable: bool | None

    @property
    def is_retryable(self) -> bool:
        return self.category in TRANSIENT if self.retryable is None else self.retryable


class Rule(NamedTuple):
    """A ruling with conditions. All that are given must hold; within one, any value will do."""

    statuses: tuple[int, ...]
    codes: tuple[str, ...]
    #: Lower-case phrases, one of which the message must contain.
    phrases: tuple[str, ...]
    where: tuple[tuple[Location, tuple[str, ...]], ...]
    routes: tuple[Route, ...]
    hosts: tuple[str, ...]
    #: `None` if the rule only says whether the error is expected.
    ruling: Ruling | None
    is_expected: bool | None
    description: str


class SuccessError(NamedTuple):
    """Routes where a 2xx is a failure if the value at `when` is `equals`, or else is truthy."""

    routes: tuple[Route, ...]
    hosts: tuple[str, ...]
    when: Location
    equals: Scalar | None
    data: Location | None
    operations: tuple[str, ...]


class Batch(NamedTuple):
    """Routes whose 2xx reports on each of many items, and how to read it."""

    routes: tuple[Route, ...]
    hosts: tuple[str, ...]
    operations: tuple[str, ...]
    statuses: tuple[int, ...]
    #: Where the reply's summary is. Its value is falsy if nothing failed.
    when: Location | None
    items: tuple[Location, ...]
    failures: tuple[Location, ...]
    successes: tuple[Location, ...]
    may_omit_successes: bool
    item_when: Location | None
    item_status: Location | None
    item_error: Location | None
    item_code: Location | None
    #: The codes of items that failed only because another did.
    secondary_codes: tuple[str, ...]
    #: The category of a failure that has no status and no code.
    category: Category | None


def plain_phrase(text: str) -> str:
    """Lower-case `text` and replace no-break spaces, which text from vendors' pages often has."""
    return text.lower().replace("\N{NO-BREAK SPACE}", " ")


class ErrorPattern(NamedTuple):
    """Conditions on a decoded error. All that are given must hold; in one, any value will do."""

    statuses: tuple[int, ...]
    codes: tuple[str, ...]
    categories: tuple[Category, ...]
    #: Lower-case phrases. The message must contain one of the first, and none of the second.
    phrases: tuple[str, ...]
    excluded_phrases: tuple[str, ...]

    def matches(self, error: VendorError) -> bool:
        message = plain_phrase(error.message or "")
        return (
            (not self.statuses or error.status in self.statuses)
            and (not self.codes or error.code in self.codes)
            and (not self.categories or error.category in self.categories)
            and (not self.phrases or any(phrase in message for phrase in self.phrases))
            and not any(phrase in message for phrase in self.excluded_phrases)
        )


class Refusal(NamedTuple):
    """An error which, on these routes, means that the vendor did not run the request."""

    routes: tuple[Route, ...]
    error: ErrorPattern
    #: The body must be an error envelope, since a gateway can send the same status.
    needs_envelope: bool


class MinimumWait(NamedTuple):
    """The wait that a vendor's docs ask for after an error that states none."""

    error: ErrorPattern
    seconds: float
    #: Each further attempt waits twice as long.
    doubles: bool


class RateLimit(NamedTuple):
    """The names of the headers that report one rate limit. An unused name is empty."""

    name: str
    #: What `header` holds: `remaining`, `used` or `percent_used`.
    form: str
    header: str
    limit: str = ""
    reset: str = ""
    #: The header that says which of several limits this is.
    name_header: str = ""
    #: The members of a `percent_used` header that count.
    fields: tuple[str, ...] = ()

    @property
    def headers(self) -> tuple[str, ...]:
        return self.header, self.limit, self.reset


class Profile(NamedTuple):
    """All that is known of one vendor. Most fields are the file's keys of the same name."""

    name: str
    file: str
    extends: str | None = None
    #: Other names by which people look for this profile.
    aliases: tuple[str, ...] = ()
    sources: tuple[str, ...] = ()
    hosts: tuple[HostPattern, ...] = ()
    except_hosts: tuple[str, ...] = ()
    #: These two identify a self-hosted product, on a host that no profile lists.
    response_headers: tuple[HeaderPattern, ...] = ()
    paths: tuple[str, ...] = ()
    #: The modules of the vendor's SDKs, for an exception that does not give its URL.
    sdk_modules: tuple[str, ...] = ()
    code: tuple[Location, ...] = ()
    request_id: tuple[Location, ...] = ()
    message: tuple[Location, ...] = ()
    retry_after: tuple[Location, ...] = ()
    retry_after_ms: tuple[Location, ...] = ()
    details: Mapping[str, tuple[Location, ...]] = {}
    codes: Mapping[str, Ruling] = {}
    rules: tuple[Rule, ...] = ()
    heuristics: bool = True
    success_errors: tuple[SuccessError, ...] = ()
    batches: tuple[Batch, ...] = ()
    rate_limits: tuple[RateLimit, ...] = ()
    read_only_routes: tuple[Route, ...] = ()
    unsafe_routes: tuple[Route, ...] = ()
    unsafe_when_refused_routes: tuple[Route, ...] = ()
    refusals: tuple[Refusal, ...] = ()
    minimum_waits: tuple[MinimumWait, ...] = ()
    idempotency_header: str = "Idempotency-Key"
    idempotency_routes: tuple[Route, ...] = ()
    ignores_idempotency_key: bool = False
    hook: str | None = None
    #: The fields above are merged from two parts: what users' files say, and the built-in profile
    #: that they extend. These two hold the parts. In a built-in profile, both are `None`.
    users: Profile | None = None
    built_in: Profile | None = None
    #: This is the `users` part of another profile.
    is_users: bool = False

    @property
    def is_built_in(self) -> bool:
        return self.users is None and not self.is_users

    def names_code(self, code: str | None) -> bool:
        """Return True if `codes` or one of `rules` mentions this error code."""
        return code in self.codes or any(code in rule.codes for rule in self.rules)

    @property
    def layers(self) -> tuple[Profile, ...]:
        """The user's part and then the built-in part. The first that has an answer decides.

        Where one key can overrule another, as a rule does a code, check all of those keys in one
        layer before the next. Then nothing that we add to a built-in profile outranks a user's
        entry.
        """
        return tuple(filter(None, (self.users, self.built_in))) or (self,)
