"""Copies a prepared request and sends it through an adapter."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping, MutableMapping
from contextlib import suppress
from typing import cast

from requests import PreparedRequest, Response, exceptions
from requests.cookies import RequestsCookieJar, extract_cookies_to_jar, get_cookie_header
from urllib3 import Retry

from ..._client_interface import Client
from ..._guard import causes
from ..._model import Headers, Request
from ..._retry.attempt import Attempt
from ..._retry.rewinding import BodyRewinder, CookieChanges
from ..._retry.sender import SyncSender, with_wrapped
from .. import socket_errors
from .auth import RenewAuth, copy_of, with_own_hooks

# The attribute in which a session or an adapter counts how often it was closed. Both can be used
# again afterwards, so neither has a state that says so.
_CLOSINGS = "_errenvelope_closings"


def note_closing(owner: object) -> None:
    """Count a closing of a session or adapter, so that its waiting calls stop."""
    vars(owner)[_CLOSINGS] = vars(owner).get(_CLOSINGS, 0) + 1


class AdapterSender(SyncSender[Response]):
    """The `Sender` for requests. `use_adapter` has to be called before it sends."""

    request: PreparedRequest
    #: The request that is sent next, or was sent last.
    copy: PreparedRequest
    lowest_sends = ("HTTPAdapter.send",)
    #: Whether `load` is to read the body, and how long that took.
    loads_body = False
    seconds_loading = 0.0

    def __init__(
        self,
        client: Client[Response],
        request: PreparedRequest,
        owner: object,
        jar: RequestsCookieJar | None = None,
        renew_auth: RenewAuth | None = None,
    ) -> None:
        """`owner` is the session or, if that is not known, the mounted adapter."""
        self.client, self.request, self.session = client, request, owner
        self.method, self.url = request.method or "", request.url or ""
        self.headers = cast("Mapping[str, str]", request.headers)
        self._rewinder = BodyRewinder([request.body])
        self._closings = vars(owner).get(_CLOSINGS)
        self._jar = jar
        self._cookie_changes = CookieChanges()
        self._renew_auth = renew_auth

    def use_adapter(
        self,
        adapter: object,
        send: Callable[[PreparedRequest], Response],
        *,
        is_plain: bool,
        is_streamed: bool,
    ) -> None:
        """Set the adapter, and the function that sends a copy through it."""
        self._adapter, self._send = adapter, send
        self.is_plain, self.is_streamed = is_plain, is_streamed

    def body(self) -> bytes | str | None:
        body = self.request.body
        return body if isinstance(body, bytes | str) else None

    def can_replay_body(self) -> bool:
        return self._rewinder.can_rewind()

    def make_copy(self, is_resend: bool) -> None:
        self.copy = with_own_hooks(self.request)
        if not is_resend:
            return
        self._rewinder.rewind()
        if self._renew_auth is not None:
            self._renew_auth(self.copy, self.keys, self._update_cookies)
            self._rewinder.rewind()  # An auth may read the body to sign it.
        self._update_cookies(self.copy)

    def copy_with(self, key: Mapping[str, str]) -> Request:
        # Add the key to a further copy, so that a redirect built from `copy` does not get it.
        self._sent = copy_of(self.copy) if key else self.copy
        if key:
            self._sent.headers.update(key)
        return self._sent

    def send(self, attempt: Attempt[Response]) -> Response:
        try:
            return self._send(self._sent)
        except Exception as exception:
            attempt.note_unhooked_failure(exception)
            raise

    def load(self, response: Response) -> None:
        if self.loads_body and response.status_code in range(200, 300):
            began = time.perf_counter()
            response.content  # noqa: B018
            self.seconds_loading = time.perf_counter() - began

    def discard(self, response: Response, is_whole: bool) -> bool:
        self._take_cookies(response)
        if is_whole:
            try:
                response.content  # noqa: B018
            except exceptions.RequestException:
                is_whole = False
        with suppress(AttributeError):  # A response that an adapter made up may have no `raw`.
            response.close()
        if not is_whole:
            # `Session.send` goes on to read the body, which may never end. There is no public way
            # to tell it that there is nothing left. See `observe.py` for the source.
            response._content = b""
        return is_whole

    def finish(self, attempt: Attempt[Response], key_to_leave: Mapping[str, str]) -> None:
        copy = self.copy
        copy.hooks = self.request.hooks
        if key_to_leave:
            copy.headers.update(key_to_leave)
        headers = self.request.headers  # The caller may have kept a reference to these.
        if vars(headers) != vars(copy.headers):
            headers.clear()
            headers.update(copy.headers)
        copy.headers = headers
        vars(self.request).update(vars(copy))
        for outcome in (attempt.response, attempt.exception):
            if outcome is not None and getattr(outcome, "request", None) is self._sent:
                outcome.request = self.request  # type: ignore[union-attr]

    def is_closed(self) -> bool:
        return bool(vars(self.session).get(_CLOSINGS) != self._closings)

    def closed_error(self) -> Exception:
        message = "The request could not be sent again after its wait."
        return exceptions.ConnectionError(message, request=self.request)

    def is_copy(self, request: Request) -> bool:
        """Return True if `request` shares our copy's hooks, which `request.copy()` passes on."""
        return getattr(request, "hooks", None) is self._sent.hooks

    def vouches_for(self, attempt: Attempt[Response]) -> bool:
        response, exception = attempt.response, attempt.exception
        if response is not None and response.url not in (None, self.url):
            return False
        if exception is not None and not socket_errors.is_evidence_about(exception, self.url):
            return False
        shown = self.requests_shown_by(attempt)
        return all(self.is_copy(each) and each.method == self.method for each in shown)

    def requests_shown_by(self, attempt: Attempt[Response]) -> list[Request]:
        outcomes = causes(attempt.exception) if attempt.exception else [attempt.response]
        shown = (getattr(each, "__dict__", {}).get("request") for each in outcomes)
        return [each for each in shown if isinstance(each, PreparedRequest)]

    def unseen_headers(self, attempt: Attempt[Response]) -> list[Headers]:
        shown = self.requests_shown_by(attempt)
        return [self._sent.headers, *(each.headers for each in shown if each.method == self.method)]

    def is_retried_by_others(self, failure: Response | Exception) -> bool:
        retries = (
            getattr(each, "max_retries", None) for each in with_wrapped(self._adapter, "send")
        )
        return any(self._acts_on(retry, failure) for retry in retries if isinstance(retry, Retry))

    def _acts_on(self, retry: Retry, failure: Response | Exception) -> bool:
        """Return True if urllib3's `retry` is set up to retry this response or exception."""
        if not isinstance(failure, Exception):
            has_wait = bool(failure.headers.get("Retry-After"))
            is_retry = retry.is_retry(self.method, failure.status_code, has_wait)
            return is_retry and _allows(retry.total, retry.status)
        if isinstance(failure, exceptions.RetryError):
            return _allows(retry.total, retry.status)
        if isinstance(failure, exceptions.SSLError):
            return _allows(retry.total, retry.other)
        if (found := self.client.failure(failure)) is None:
            return False
        # urllib3 counts a handshake that stalls as a failed read.
        if not found.may_have_run and not isinstance(failure, exceptions.ReadTimeout):
            return _allows(retry.total, retry.connect)
        is_allowed = not retry.allowed_methods or self.method in retry.allowed_methods
        return is_allowed and _allows(retry.total, retry.read)

    def _take_cookies(self, response: Response) -> None:
        """Put the cookies of a response that is being discarded into the jar."""
        if "Set-Cookie" not in response.headers:
            return
        if self._jar is None:
            self._jar = RequestsCookieJar()
        extract_cookies_to_jar(self._jar, self.request, response.raw)  # type: ignore[no-untyped-call]
        # The response's own headers join all of its cookies with commas, which dates contain too.
        list_of = getattr(getattr(response.raw, "headers", None), "getlist", None)
        self._cookie_changes.note(list_of("Set-Cookie") if list_of else ())

    def _update_cookies(self, request: PreparedRequest) -> None:
        """Update the request's `Cookie` header with the cookies that failed attempts set."""
        if self._cookie_changes and self._jar is not None:
            bare = copy_of(request)
            bare.headers.pop("Cookie", None)  # With one, the jar would add nothing.
            headers = cast("MutableMapping[str, str]", request.headers)
            from_jar = get_cookie_header(self._jar, bare)  # type: ignore[no-untyped-call]
            self._cookie_changes.apply(request.url or "", headers, from_jar)


def _allows(*counts: int | bool | None) -> bool:
    """Return True if each of a `Retry`'s counts permits a retry. None means no limit."""
    return all(count is None or count > 0 for count in counts)
