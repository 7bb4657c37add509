"""Starts a client's auth flow again for a resend, so that the auth and request hooks sign it.

A resend keeps its old signature after a redirect that changed origin or removed `Authorization`,
after any redirect if the auth needs the body or has its own flow, and if the auth built the request
itself (unless that was its first, and it added no idempotency key).
"""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import closing
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

from ... import _url
from ..._retry.attempt import CHALLENGES
from ..._retry.retried_call import RetriedCall
from ..._retry.safety import has_keys
from .sender import HttpxSender, copy_of, replace_request, rewinder_of, update_to_match

if TYPE_CHECKING:
    from httpx import AsyncClient, Auth, Client, Request, Response

_CONSTANT_AUTHS = ("Auth", "BasicAuth", "NetRCAuth")


class StartAgain(BaseException):
    """Raised to leave the auth flow, skipping the response hooks, and to run it again."""


class _HopResult(NamedTuple):
    """The status that one of a flow's requests got, and whether that was the caller's copy."""

    was_copy: bool
    status: int


def gains_by_starting_again(client: Client | AsyncClient, auth: Auth) -> bool:
    """Return True if the auth or a request hook might sign a resend differently."""
    return not _is_constant(auth) or bool(client.event_hooks["request"])


class AuthFlow:
    """The runs of an auth flow for one of the caller's requests. Each run gets a copy of it.

    The flow never starts again once the caller's request may have run, as before a redirect. The
    hop that failed, or a request of the flow's own, is then resent in place. A flow that never
    sends the copy that it was given is taken to have rebuilt it.
    """

    #: The hop whose failure led to this run.
    _failed: HttpxSender | None = None
    #: The call so far, whose count of attempts and deadline carry over new runs and challenges.
    _call: RetriedCall[Response] | None = None
    #: Whether the flow has ever sent the copy itself.
    _sends_copy = False
    #: The idempotency keys of an attempt that may have run.
    _keys: Mapping[str, str] = {}

    def __init__(self, client: Client | AsyncClient, request: Request, auth: Auth) -> None:
        self.client = client
        self._request = request
        self._auth = auth
        self._rewinder = rewinder_of(request)

    def begin_run(self) -> Request:
        """Return a new copy of the caller's request. After a failure, update cookies and keys."""
        self._hops: list[_HopResult] = []
        self._copy = copy = copy_of(self._request)
        if self._failed is not None:
            if self._rewinder is not None:
                self._rewinder.rewind()
            self._failed.update_cookies(copy)
            copy.headers.update(self._keys)
        return copy

    def end(self, outcome: Response | Exception) -> None:
        """Make the caller's request look as it would if it had been sent itself, once."""
        update_to_match(self._request, self._copy)
        for each in (outcome, *getattr(outcome, "history", ())):
            replace_request(each, self._copy, self._request)

    def keep_keys(self, request: Request) -> None:
        """Restore the idempotency keys of an earlier attempt, if `request` has lost them.

        An auth or a request hook may replace a key and sign the new one, so a resend then goes out
        as it was first signed.
        """
        if has_keys(request.headers, self._keys):
            return
        is_callers = self._is_callers(request)
        is_resend = is_callers and not any(hop.was_copy for hop in self._hops)
        if is_resend and self._failed is not None:
            update_to_match(request, copy_of(self._failed.request))
        elif is_callers or self._is_following_copy():
            request.headers.update(self._keys)

    def join(self, call: RetriedCall[Response], sender: HttpxSender) -> None:
        """Attach a hop that is about to be sent to this flow, which will sign its resends.

        If the hop repeats an earlier one, `call` takes over that one's count of attempts and
        deadline.
        """
        if sender.request is self._copy and not self._sends_copy:
            self._sends_copy, self._call = True, None  # The earlier ones were the flow's own.
        is_callers = self._is_callers(sender.request)
        is_rebuilt = not self._sends_copy and self._call is not None
        if is_callers or is_rebuilt:
            if self._call is not None:
                call.go_on_from(self._call, is_same_request=is_callers)
            if self._failed is not None:
                sender.cookie_changes = self._failed.cookie_changes
            self._call = call
        sender.renew_auth = partial(self._renew_auth, call)

    def note_response(self, request: Request, response: Response) -> None:
        """Remember the status that one of this run's requests got."""
        self._hops.append(_HopResult(request is self._copy, response.status_code))

    def _renew_auth(
        self, call: RetriedCall[Response], resend: Request, sender: HttpxSender
    ) -> None:
        """Raise `StartAgain` if the flow can safely run again. Otherwise sign `resend` in place."""
        if not self._can_start_again(call, sender):
            self._sign_later_hop(resend, sender)
            return
        self._call, self._failed = call, sender
        if sender.request is self._copy:
            self._keys = sender.keys
        raise StartAgain

    def _can_start_again(self, call: RetriedCall[Response], sender: HttpxSender) -> bool:
        """Return True if the body can be rewound and a new run would repeat nothing that ran."""
        # An auth flow may have read a one-shot body into memory, on its own copy.
        if self._rewinder is not None and not self._rewinder.can_rewind():
            return False
        if sender.request is self._copy:
            return not self._has_copy_run() and sender.method == self._request.method
        if self._sends_copy or any(hop.status not in CHALLENGES for hop in self._hops):
            return False
        # A rebuilt request is not recognised in the next run, so its keys could not be restored.
        return not call.key and has_keys(self._request.headers, sender.keys)

    def _sign_later_hop(self, request: Request, sender: HttpxSender) -> None:
        """Sign a redirected request again, if it has `Authorization` and the original's origin."""
        if _is_constant(self._auth) or _may_block(self._auth) or not self._has_copy_run():
            return
        is_same_origin = _url.is_same_origin(str(request.url), str(self._request.url))
        if not is_same_origin or "Authorization" not in request.headers:
            return
        new = copy_of(request)
        del new.headers["Authorization"]
        sender.update_cookies(new)
        with closing(self._auth.auth_flow(new)) as flow:
            is_signed = next(flow, None) is new and "Authorization" in new.headers
        is_same = new.url == request.url and new.stream is request.stream
        if is_signed and is_same and has_keys(new.headers, sender.keys):
            request.headers = new.headers

    def _is_callers(self, request: Request) -> bool:
        """Return True if `request` is this run's copy of the caller's, and has not run yet."""
        return request is self._copy and not self._has_copy_run()

    def _has_copy_run(self) -> bool:
        """Return True if this run's copy got any response but an auth challenge."""
        return any(each.was_copy and each.status not in CHALLENGES for each in self._hops)

    def _is_following_copy(self) -> bool:
        """Return True if the next hop is the copy, redirected only by 307s and 308s."""
        for hop in reversed(self._hops):
            if hop.status not in (307, 308):
                return False
            if hop.was_copy:
                return True
        return False


def _is_constant(auth: Auth) -> bool:
    """Return True for httpx's own auths that add the same header, or none, to every attempt."""
    return type(auth).__module__.startswith("httpx") and type(auth).__name__ in _CONSTANT_AUTHS


def _may_block(auth: Auth) -> bool:
    """Return True if running the auth a second time could block, or needs the request's body.

    An auth that takes a lock has to override a flow method, and its first run may still have the
    lock.
    """
    flows = (type(auth).sync_auth_flow, type(auth).async_auth_flow)
    overrides = any(not flow.__module__.startswith(("httpx.", "httpx2.")) for flow in flows)
    return overrides or auth.requires_request_body
