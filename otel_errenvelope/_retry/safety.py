"""Judges whether sending a failed request again could repeat a side effect."""

from __future__ import annotations

import uuid
from collections.abc import Mapping

from .._client_interface import ResponseT
from .._model import Headers
from .._profiles import resend_rules
from .._profiles.schema import Profile
from . import graphql, layers
from .attempt import Attempt, Send
from .decision import Delivery
from .sender import Sender


def delivery_of(
    attempt: Attempt[ResponseT],
    sender: Sender[ResponseT],
    profile: Profile | None,
    other_write: Send | None,
) -> Delivery:
    """Return how far a failed attempt got. `other_write` is from `layers.other_write()`."""
    if (exception := attempt.exception) is not None:
        failure = sender.client.failure(exception)
        if failure is None or not failure.may_be_resent:
            return Delivery.FINAL
        was_refused = not failure.may_have_run
    elif attempt.verdict is None or attempt.verdict.partial:
        return Delivery.FINAL
    else:
        was_refused = resend_rules.was_refused(profile, sender.method, sender.url, attempt.verdict)
    if other_write is not None and not layers.may_be_forwarded(other_write, sender):
        return Delivery.OTHER_WRITE
    is_refusal = was_refused and layers.is_own_failure(attempt, sender)
    return Delivery.REFUSED if is_refusal else Delivery.UNKNOWN


def can_run_twice(
    attempt: Attempt[ResponseT],
    sender: Sender[ResponseT],
    profile: Profile | None,
    added_key: Mapping[str, str],
) -> bool:
    """Return True if the request is harmless to repeat, even if the attempt did run.

    The evidence is its method and route, an idempotency key, or a GraphQL body with only queries.
    A key that a layer replaced or removed does not count. `added_key` is from `new_key`.
    """
    method, url = sender.method, sender.url
    headers: Headers = sender.headers
    # A layer that sets a key of its own would set another on a resend.
    if not layers.kept_keys({**sender.keys, **added_key}, attempt, sender):
        kept = {name: value for name, value in sender.headers.items() if name not in sender.keys}
        headers, added_key = _lower_case(kept), {}
    if resend_rules.can_run_twice(profile, method, url, headers):
        return True
    if added_key and resend_rules.can_run_twice(profile, method, url, _lower_case(added_key)):
        return True
    if resend_rules.is_unsafe_for_user(profile, method, url, headers):
        return False
    content_type = str(sender.headers.get("content-type", ""))
    return method == "POST" and graphql.is_read_only(url, content_type, sender.body())


def new_key(
    profile: Profile | None, method: str, url: str, headers: Mapping[str, str]
) -> dict[str, str]:
    """Return a new idempotency header if the vendor honours one here and the caller sent none.

    Each call gets its own. It shows on the caller's request only after a challenge, a 307 or a 308.
    """
    name = resend_rules.missing_idempotency_header(profile, method, url, headers)
    return {} if name is None else {name: str(uuid.uuid4())}


def callers_keys(profile: Profile | None, headers: Mapping[str, str]) -> dict[str, str]:
    """Return the idempotency headers among `headers`, which every resend must keep.

    An auth handler or a request hook may have generated them. If it generates others for a resend,
    which the vendor would take for a new request, the request goes out as it was first signed.
    """
    vendors = profile.idempotency_header.lower() if profile else None
    return {
        name: value
        for name, value in headers.items()
        if "idempoten" in name.lower() or name.lower() == vendors
    }


def has_keys(headers: Headers, keys: Mapping[str, str]) -> bool:
    """Return True if `headers` has each header in `keys`, with the same value."""
    return all(headers.get(name) == value for name, value in keys.items())


def _lower_case(headers: Mapping[str, str]) -> dict[str, str]:
    return {name.lower(): value for name, value in headers.items()}
