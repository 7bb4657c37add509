"""What a vendor's profile says about sending a request again.

Everything here is a pure function. `profile` is `None` for a vendor that has none, and `headers`
are the request's, in a mapping that finds a name in lower case.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

from .patterns import RouteTarget, best_specificity, matches_any

if TYPE_CHECKING:
    from .._model import DecodedError, Headers
    from .schema import Profile

_IDEMPOTENT_METHODS = frozenset({"GET", "HEAD", "OPTIONS", "TRACE", "PUT", "DELETE", "QUERY"})
_USUAL_KEY_HEADERS = ("idempotency-key", "x-idempotency-key")
# Far beyond any wait that a policy accepts, and small enough that a float cannot overflow.
_MAX_DOUBLINGS = 32
# The default interval, and what each `slow_down` adds: https://www.rfc-editor.org/rfc/rfc8628#section-3.5
_POLL_INTERVAL = 5.0


def can_run_twice(profile: Profile | None, method: str, url: str, headers: Headers) -> bool:
    """Whether it does no harm if the vendor runs this request a second time."""
    target = RouteTarget(method, url, headers)
    if profile is None:
        return method in _IDEMPOTENT_METHODS or any(map(target.header_values, _USUAL_KEY_HEADERS))
    for layer in profile.layers:
        if (is_harmless := _is_harmless(layer, target)) is not None:
            break
    else:
        is_harmless = method in _IDEMPOTENT_METHODS
    has_key = bool(target.header_values(profile.idempotency_header.lower()))
    return is_harmless or (has_key and _honours_key(profile, target) is not False)


def is_unsafe_for_user(profile: Profile | None, method: str, url: str, headers: Headers) -> bool:
    """Whether the user's own profile lists this request as unsafe."""
    users = profile and profile.users
    return users is not None and _is_harmless(users, RouteTarget(method, url, headers)) is False


def _is_harmless(layer: Profile, target: RouteTarget) -> bool | None:
    """Go by the longest route that matches. Return `None` if none does."""
    unsafe = best_specificity(layer.unsafe_routes + layer.unsafe_when_refused_routes, target)
    read_only = best_specificity(layer.read_only_routes, target)
    return read_only > unsafe if read_only or unsafe else None


def _honours_key(profile: Profile, target: RouteTarget) -> bool | None:
    """Whether the vendor honours an idempotency key here, or `None` if the profile does not say."""
    first = profile.layers[0]
    if not first.ignores_idempotency_key and matches_any(first.idempotency_routes, target):
        return True
    if profile.ignores_idempotency_key:
        return False
    return matches_any(profile.idempotency_routes, target) if profile.idempotency_routes else None


def missing_idempotency_header(
    profile: Profile | None, method: str, url: str, headers: Mapping[str, object]
) -> str | None:
    """The header to add, if the vendor honours an idempotency key here and the caller sent none."""
    if profile is None or not profile.idempotency_routes or profile.idempotency_header in headers:
        return None
    is_honoured = _honours_key(profile, RouteTarget(method, url, headers))
    return profile.idempotency_header if is_honoured else None


def was_refused(profile: Profile | None, method: str, url: str, decoded: DecodedError) -> bool:
    """Whether this error shows that the vendor turned the request away before running any of it."""
    target = RouteTarget(method, url)
    for layer in profile.layers if profile else ():
        if matches_any(layer.unsafe_when_refused_routes, target):
            return False
        if not decoded.partial and any(
            refusal.error.matches(decoded.error)
            and matches_any(refusal.routes, target)
            and (not refusal.needs_envelope or decoded.has_envelope)
            for refusal in layer.refusals
        ):
            return True
    return decoded.was_refused


def minimum_wait(profile: Profile | None, decoded: DecodedError, attempt: int) -> float:
    """Return the seconds that the vendor's docs, or a standard, ask for after this error.

    `attempt` is the number of the attempt that got this error, counted from 1.
    """
    for wait in profile.minimum_waits if profile and decoded.error.retry_after is None else ():
        if wait.error.matches(decoded.error):
            doublings = min(max(attempt - 1, 0), _MAX_DOUBLINGS) if wait.doubles else 0
            return wait.seconds * 2.0**doublings
    if decoded.is_device_poll:
        return _POLL_INTERVAL * (attempt if decoded.error.code == "slow_down" else 1)
    return 0.0
