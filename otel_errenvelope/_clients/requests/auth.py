"""Applies a request's auth again, so that a resend has a new nonce and a current token.

requests applies auth once, as it prepares a request, and the result does not say what made it. So
we note the auth in `Session.prepare_request`. It cannot run again after `Request.prepare()`, nor
after a redirect that changed origin or removed `Authorization`.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from weakref import WeakKeyDictionary

from requests import PreparedRequest, Request, Session
from requests.auth import HTTPBasicAuth

from ... import _url
from ..._retry.rewinding import BodyRewinder
from ..._retry.safety import has_keys

Prepare = Callable[[Request], PreparedRequest]
Auth = Callable[[PreparedRequest], PreparedRequest]
Change = Callable[[PreparedRequest], None]
#: Signs a resend, given the idempotency keys to keep and a function that updates its cookies.
RenewAuth = Callable[[PreparedRequest, Mapping[str, str], Change], None]

# These are not kept on the request, which is pickled along with its response.
_signers: WeakKeyDictionary[PreparedRequest, Signer] = WeakKeyDictionary()


def copy_of(request: PreparedRequest) -> PreparedRequest:
    """Return a copy with its own headers. Unlike `copy()`, keep the class and added attributes."""
    duplicate = object.__new__(type(request))
    vars(duplicate).update(vars(request))
    duplicate.headers = request.headers.copy()
    return duplicate


def with_own_hooks(request: PreparedRequest) -> PreparedRequest:
    """Return a copy of the request that has its own headers and its own lists of hooks."""
    duplicate = copy_of(request)
    duplicate.hooks = {
        event: [listed] if callable(listed) else list(listed or ())
        for event, listed in (request.hooks or {}).items()
    }
    return duplicate


class Signer:
    """Wraps an auth while a request is prepared, so that it can sign that request's resends."""

    def __init__(self, auth: Auth) -> None:
        self._auth = auth

    def __call__(self, request: PreparedRequest) -> PreparedRequest:
        """Keep a copy of the unsigned request, and then apply the auth."""
        self._unsigned = with_own_hooks(request)
        self._rewinder = BodyRewinder([request.body])
        return self._auth(request)

    def note_result(self, prepared: PreparedRequest) -> None:
        """Keep a copy of the signed request, to tell the caller's later changes from the auth's."""
        self._signed = copy_of(prepared)

    def sign_again(
        self, resend: PreparedRequest, keys: Mapping[str, str], update_cookies: Change
    ) -> None:
        """Run the auth again and update `resend`, except where the caller has since changed it.

        If the auth replaces an idempotency key, the request is left as it was first signed.
        """
        if not self._rewinder.can_rewind():
            return
        self._rewinder.rewind()
        old, new = self._signed, with_own_hooks(self._unsigned)
        keys = {name: value for name, value in keys.items() if old.headers.get(name) == value}
        new.headers.update(keys)
        update_cookies(new)
        new.prepare_auth(self._auth, new.url or "")
        if not has_keys(new.headers, keys):
            return
        is_same_body = resend.body is old.body
        if resend.url == old.url:
            resend.url = new.url
        if is_same_body:
            resend.body = new.body
        for name in (*old.headers, *new.headers):
            is_untouched = resend.headers.get(name) == old.headers.get(name)
            if not is_untouched or (name.lower() == "content-length" and not is_same_body):
                continue
            if name in new.headers:
                resend.headers[name] = new.headers[name]
            else:
                resend.headers.pop(name, None)

    def authorize_again(
        self, resend: PreparedRequest, keys: Mapping[str, str], update_cookies: Change
    ) -> None:
        """Sign a later hop again, if it has `Authorization` and the first request's origin."""
        is_same_origin = _url.is_same_origin(resend.url or "", self._signed.url or "")
        if not is_same_origin or "Authorization" not in resend.headers:
            return
        new = with_own_hooks(resend)
        del new.headers["Authorization"]
        update_cookies(new)
        new = self._auth(new)
        is_same = new.url == resend.url and has_keys(new.headers, keys)
        if is_same and "Authorization" in new.headers:
            # The body is as the auth left it the first time, so it and its length stay.
            length = resend.headers.get("Content-Length")
            resend.headers = new.headers
            if length is not None:
                resend.headers["Content-Length"] = length


def signer_of(request: PreparedRequest) -> Signer | None:
    """Return the `Signer` that was noted when the request was prepared, or None."""
    return _signers.get(request)


def prepare_with_signer(prepare: Prepare, session: Session, request: Request) -> PreparedRequest:
    """Return `prepare(request)`, and remember its auth for resends, unless that is basic auth."""
    auth = session.auth if request.auth is None else request.auth
    if not callable(auth) or type(auth) is HTTPBasicAuth:
        return prepare(request)
    request = copy.copy(request)
    request.auth = signer = Signer(auth)
    prepared = prepare(request)
    if hasattr(signer, "_unsigned"):  # A mock may not have applied it.
        signer.note_result(prepared)
        _signers[prepared] = signer
    return prepared
