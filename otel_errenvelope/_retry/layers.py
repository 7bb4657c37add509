"""Works out what a layer (an adapter, transport or middleware) did with a failed attempt.

A layer may send requests of its own before or after ours, resend ours, or change its headers. Its
requests are repeated with the next attempt, such as a token refresh that succeeded.

We see the sends that pass these places:

 * requests: `HTTPAdapter.send`, `request_url` and `build_response`.
 * httpx: `HTTPTransport`, `MockTransport`, `WSGITransport` and `ASGITransport`. An exception from
   a WSGI or ASGI application is no refusal.
 * aiohttp: each call of a middleware's `handler`.

A response that passes none of them is taken as the answer to our request, unless the layer built
another `httpx.Request`.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from .._client_interface import ResponseT
from .._guard import causes
from .._model import Headers
from .._profiles import resend_rules
from .._profiles.schema import Profile
from .._url import split
from .attempt import CHALLENGES, AnyAttempt, Attempt, Send, requests_that_raised
from .sender import Sender


def is_own_failure(attempt: Attempt[ResponseT], sender: Sender[ResponseT]) -> bool:
    """Return True if the attempt's request went out at most once, and the failure is its own.

    A layer may follow a POST with a poll, whose 429 does not mean that the POST was refused.
    """
    if sender.is_plain:
        return True
    if attempt.last_send is None:
        sent = attempt.request.method, str(attempt.request.url)
        is_alone = all(_is_same_call(each, sender.method, sender.url) for each in attempt.unseen)
        return sent == (sender.method, sender.url) and is_alone and sender.vouches_for(attempt)
    if not attempt.sends or (attempt.has_unhooked_sends and not sender.vouches_for(attempt)):
        return False
    *earlier, last = attempt.sends
    if last.method != sender.method or any(send.status not in CHALLENGES for send in earlier):
        return False
    return _has_attempts_outcome(last, attempt)


def other_write(
    attempt: Attempt[ResponseT], sender: Sender[ResponseT], profile: Profile | None
) -> Send | None:
    """Return a layer's own write if the failure may be that one's, and the write may have run.

    For example, an adapter times out POSTing a one-time refresh token before our GET. Resending the
    GET would repeat that POST.
    """
    if sender.is_plain:
        return None
    last = attempt.last_send
    if last is not None and _has_attempts_outcome(last, attempt):
        failure = last.exception and sender.client.failure(last.exception)
        suspects = [] if failure and not failure.may_have_run else [last]
    else:
        shown = [Send.of(each, None, None) for each in sender.requests_shown_by(attempt)]
        suspects = [*attempt.unseen, *shown]
        if attempt.exception is not None:
            suspects += requests_that_raised(attempt.exception)
            if last is not None:
                suspects.append(last)  # The exception may come from reading its body.
    own_urls = [sender.url, *(send.url for send in attempt.sends[:1])]
    for send in suspects:
        is_own = any(_is_same_call(send, sender.method, url) for url in own_urls)
        if not is_own and not resend_rules.can_run_twice(
            profile, send.method or "", send.url, send.headers
        ):
            return send
    return None


def may_be_forwarded(send: Send, sender: Sender[ResponseT]) -> bool:
    """Return True if a layer may have rebuilt our request for a gateway, which keeps its path."""
    return send.method == sender.method and split(send.url).path.endswith(split(sender.url).path)


def is_retried_elsewhere(attempt: Attempt[ResponseT], sender: Sender[ResponseT]) -> bool:
    """Return True if another layer has retried this failure, or is set up to."""
    if attempt.was_retried_by_inner_loop():
        return True
    exception, response = attempt.exception, attempt.response
    if exception is not None and response is not None:
        return False  # The body broke off, after every layer had returned.
    if _was_sent_again(attempt):
        return True
    failure = exception if response is None else response
    return failure is not None and sender.is_retried_by_others(failure)


def kept_keys(
    keys: Mapping[str, str], attempt: Attempt[ResponseT], sender: Sender[ResponseT]
) -> bool:
    """Return True if these idempotency keys went out, and no layer replaced or removed them."""
    seen = [send.headers for send in attempt.sends if send.method == sender.method]
    sent: Sequence[Headers] = seen or sender.unseen_headers(attempt)
    return all(
        {headers.get(name.lower()) for headers in sent} - {None} == {value}
        for name, value in keys.items()
    )


def _has_attempts_outcome(send: Send, attempt: AnyAttempt) -> bool:
    """Return True if the attempt's exception or status is the one that this send got."""
    if attempt.exception is not None:
        is_cause = any(each is send.exception for each in causes(attempt.exception))
        return send.status is None and is_cause
    return attempt.tracked is not None and send.status == attempt.tracked.head.status


def _is_same_call(send: Send, method: str, url: str) -> bool:
    """Return True if method, host, port and path match. A signing layer may change the query."""
    return send.method == method and split(send.url) == split(url)


def _was_sent_again(attempt: AnyAttempt) -> bool:
    """Return True if some layer sent the request again, and it failed in the same way."""
    if len(attempt.sends) < 2:
        return False
    before, last = attempt.sends[-2:]
    is_same = (before.method, before.status) == (last.method, last.status)
    return is_same and last.status not in CHALLENGES
