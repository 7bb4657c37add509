"""What a vendor's profile says about sending a request again.

Everything here is a pure function. `profile` is `None` for a vendor that has none, and `headers`
are the request's, in a mapping that finds a name in lower case.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

from .patterns import Route, RouteTarget, best_specificity, matches_any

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
    """Return True if it does no harm for the vendor to run this request a second time.

    That holds for a read-only route, for an idempotent method on a route not listed as unsafe, and
    for a request with an idempotency key, unless the profile says that the key is not honoured.
    """
    target = RouteTarget(method, url, headers)
    if profile is None:
        return method in _IDEMPOTENT_METHODS or any(map(target.header_values, _USUAL_KEY_HEADERS))
    named = profile.users.read_only_routes if profile.users else ()
    unsafe = _unsafe_specificity(
        profile.unsafe_routes + profile.unsafe_when_refused_routes, named, target
    )
    if is_unsafe_for_user(profile, method, url, headers):
        is_harmless = False
    else:
        is_read_only = best_specificity(profile.read_only_routes, target) > unsafe
        is_harmless = is_read_only or (method in _IDEMPOTENT_METHODS and not unsafe)
    has_key = bool(target.header_values(profile.idempotency_header.lower()))
    return is_harmless or (has_key and _honours_key(profile, target) is not False)


def is_unsafe_for_user(profile: Profile | None, method: str, url: str, headers: Headers) -> bool:
    """Return True if a user's profile lists this request as unsafe.

    A more specific read-only route of the user's overrides that.
    """
    if profile is None or (users := profile.users) is None:
        return False
    target = RouteTarget(method, url, headers)
    unsafe = best_specificity(users.unsafe_routes + users.unsafe_when_refused_routes, target)
    return unsafe > 0 and unsafe >= best_specificity(users.read_only_routes, target)


def _unsafe_specificity(
    unsafe: Iterable[Route], users: Iterable[Route], target: RouteTarget
) -> int:
    """Return the specificity of the best unsafe route that none of the user's routes spells out.

    A wide route such as `POST /*` was not written with `*/_bulk` in mind, so it does not lift that.
    """
    named = [route for route in users if route.matches(target)]
    left = (route for route in unsafe if not any(each.spells_out(route) for each in named))
    return best_specificity(left, target)


def _honours_key(profile: Profile, target: RouteTarget) -> bool | None:
    """Return whether the vendor honours an idempotency key here, or None if unknown."""
    first = profile.layers[0]
    if not first.ignores_idempotency_key and matches_any(first.idempotency_routes, target):
        return True
    if profile.ignores_idempotency_key:
        return False
    return matches_any(profile.idempotency_routes, target) if profile.idempotency_routes else None


def missing_idempotency_header(
    profile: Profile | None, method: str, url: str, headers: Mapping[str, object]
) -> str | None:
    """Return the name of the idempotency header, if it is honoured here and not in `headers`."""
    if profile is None or not profile.idempotency_routes or profile.idempotency_header in headers:
        return None
    is_honoured = _honours_key(profile, RouteTarget(method, url, headers))
    return profile.idempotency_header if is_honoured else None


def was_refused(profile: Profile | None, method: str, url: str, decoded: DecodedError) -> bool:
    """Return True if this error shows that the vendor rejected the request before running it."""
    if profile is None:
        return decoded.was_refused()
    target = RouteTarget(method, url)

    def refusing_routes(layer: Profile) -> list[Route]:
        return [
            route
            for refusal in layer.refusals
            if not decoded.partial
            and refusal.error.matches(decoded.error)
            and (not refusal.needs_envelope or decoded.has_envelope)
            for route in refusal.routes
        ]

    users = profile.users
    if users and matches_any(users.unsafe_when_refused_routes, target):
        return False
    named = refusing_routes(users) if users else ()
    if _unsafe_specificity(profile.unsafe_when_refused_routes, named, target):
        return False
    return decoded.was_refused() or matches_any(refusing_routes(profile), target)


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
