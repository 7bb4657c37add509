"""The record of one attempt: what went out, what came back, and what was decided.

A *layer* is a user's or a third party's adapter, transport or middleware, between the retry loop
and the network. The *lowest hook* is our hook on the library's own send, below all layers.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, Generic, NamedTuple, TypeAlias
from weakref import WeakKeyDictionary

from .._client_interface import ResponseT
from .._guard import Guard, causes
from .._model import DecodedError, Request
from .._observing.call import AnyCall, watched_requests, watcher, watcher_of
from .._observing.resends import Resend
from .._observing.tracking import TrackedResponse
from .._patching import restore
from .policy import RetryEvent

#: Authentication challenges. The request has not run, and an auth handler may send it again.
CHALLENGES = (401, 407)

_RETRIED_AT = "_errenvelope_retried_at"

AnyAttempt: TypeAlias = "Attempt[Any]"


class Send(NamedTuple):
    """One request that went out during an attempt, with its status or exception if we saw one."""

    method: str | None
    url: str
    #: With lower-case names.
    headers: Mapping[str, object]
    status: int | None
    exception: BaseException | None

    @classmethod
    def of(cls, request: Request, status: int | None, exception: BaseException | None) -> Send:
        headers = {name.lower(): value for name, value in request.headers.items()}
        return cls(request.method, str(request.url), headers, status, exception)

    @property
    def target(self) -> tuple[str | None, str]:
        return self.method, self.url

    @property
    def has_outcome(self) -> bool:
        return self.status is not None or self.exception is not None


class Attempt(Generic[ResponseT]):
    """One sending of a copy of the request, with its outcome and the decision about it.

    A body that breaks off leaves both a response and an exception.

    Between `open` and `close`, the attempt is the `Watcher` of the calls made within it. A layer
    may send more than the request that it was given, or pass it to another client that retries too.
    """

    #: The copy that was sent.
    request: Request
    response: ResponseT | None = None
    exception: Exception | None = None
    #: Set if the response may be an error.
    tracked: TrackedResponse | None = None
    verdict: DecodedError | None = None
    #: Counts the resend of this attempt, if a hook has counted its failure.
    resend: Resend | None = None
    #: The application has said that this error, or this lack of an answer, is a normal outcome.
    is_expected = False
    #: Set if the attempt failed, once it is decided what to do.
    event: RetryEvent | None = None
    #: The retry is decided on, and the budget has agreed.
    will_be_retried = False
    #: A third party's wrapper of `Session.send` returned another response in place of this failure.
    was_replaced_by_wrapper = False
    #: False once the response has been closed with a part of its body unread.
    is_intact = True

    #: True while the attempt is being sent.
    is_open = False
    #: This loop comes from the `retry` setting, and an inner loop that code asked for took over.
    is_left_to_inner_loop = False
    #: The request goes through a layer.
    is_layered = False
    #: A send bypassed the lowest hook, so there may have been others that we did not see.
    has_unhooked_sends = False
    #: An instrumentation hook saw the request go out, and has counted it.
    was_counted_by_hook = False
    _was_retried_by_inner_loop = False
    _watched_library: str | None = None

    def __init__(
        self,
        is_by_setting: bool,
        attempts_left: int,
        outer: AnyAttempt | None,
        is_copy: Callable[[Request], bool],
        on_call: Callable[[], None] | None,
    ) -> None:
        """`attempts_left` includes this one. `on_call` runs as each call within it begins."""
        self.is_by_setting = is_by_setting
        self.attempts_left = attempts_left
        #: Whether a request is this attempt's, or is made from it.
        self.is_copy = is_copy
        #: The first sending of the request, and whatever was sent after it.
        self.sends: list[Send] = []
        #: The last request that was seen to go out. It may be an earlier one, as for a token.
        self.last_send: Send | None = None
        #: Requests that were made during the attempt, and may have gone out where we cannot see.
        self.unseen: list[Send] = []
        self._outer = outer
        self._on_call = on_call
        self._calls: list[AnyCall] = []

    def open(self, request: Request, watched_library: str | None) -> None:
        """Start watching the calls made to send `request`. Note the sends of `watched_library`."""
        self.request, self.is_open, self._began = request, True, time.perf_counter()
        self._token = watcher.set(self)
        if self.is_layered:
            self._target = request.method, str(request.url)
        if watched_library is not None:
            self._watched_library = watched_library
            watched_requests[request] = self

    def close(self) -> None:
        """Stop watching calls, and restore the previous watcher."""
        self.is_open = False
        restore(watcher, self._token)
        if self._watched_library is not None:
            watched_requests.pop(self.request, None)
            self._calls.clear()

    def began(self, call: AnyCall) -> None:
        """Note that an observed call has begun within this attempt."""
        if self.is_open and self._on_call is not None:
            self._on_call()
        self._watch(call)

    def ended(self, call: AnyCall, exception: BaseException | None) -> None:
        """Record a finished call as a seen or an unseen send, here and in enclosing attempts."""
        self.was_counted_by_hook |= call.is_counted
        if call in self._calls:
            self.note_send(call.request, call.status, exception)
        elif call.is_send and call.request.method:
            self.note_unseen(call.request)  # A layer sends through another library.
        if self._outer is not None:
            self._outer.ended(call, exception)

    def note_unhooked_send(self, library: str, request: Request, status: int | None) -> None:
        """Record a send of `library` if it bypassed the lowest hook, also in enclosing attempts.

        This is called as the send begins, with no `status`, and again with the response's.
        """
        is_watched = self.is_open and library == self._watched_library
        if is_watched and not any(call.is_open for call in self._calls):
            self.has_unhooked_sends = True
            if status is not None and self.sends and not self.sends[-1].has_outcome:
                self.sends.pop()
            self.note_send(request, status, None)
        if self._outer is not None:
            self._outer.note_unhooked_send(library, request, status)

    def note_unhooked_failure(self, exception: Exception) -> None:
        """Record `exception` as the outcome of the last send, if that has none yet."""
        if self.sends and not self.sends[-1].has_outcome:
            self.sends[-1] = self.last_send = self.sends[-1]._replace(exception=exception)

    def note_send(
        self, request: Request, status: int | None, exception: BaseException | None
    ) -> None:
        """Record a request that went out, and its outcome."""
        self.last_send = send = Send.of(request, status, exception)
        self.unseen = [each for each in self.unseen if each.target != send.target]
        # Leave out of `sends` what a library's hooks see before our request, such as a token call.
        is_ours = (
            self._watched_library is None or self.is_copy(request) or send.target == self._target
        )
        if self.sends or is_ours:
            self.sends.append(send)

    def note_unseen(self, request: Request) -> None:
        """Add a layer's request to `unseen`, unless it is made from within a watched send."""
        if self.is_open and self.is_layered and not any(call.is_open for call in self._calls):
            self.unseen.append(Send.of(request, None, None))

    def was_retried_by_inner_loop(self) -> bool:
        """Return True if an inner loop of ours has already retried this attempt's failure."""
        # A mock or a cache may hand out a result that an earlier call has marked.
        retried_at = getattr(self.exception or self.response, _RETRIED_AT, None)
        is_marked = isinstance(retried_at, float) and retried_at >= self._began
        return self._was_retried_by_inner_loop or is_marked

    def mark_as_retried(self) -> None:
        """Tell enclosing retry loops that this call was already retried.

        The response or exception is marked too, for a loop that we cannot reach, as when a layer
        sends a new request from another thread.
        """
        if self._outer is not None:
            self._outer._was_retried_by_inner_loop = True
        with suppress(AttributeError):
            setattr(self.exception or self.response, _RETRIED_AT, time.perf_counter())

    def result(self) -> ResponseT:
        """Return the attempt's response, or raise its exception."""
        exception = self.exception
        self.forget_exception()
        if exception is None:
            assert self.response is not None
            return self.response
        context = exception.__context__
        try:
            raise exception
        finally:
            exception.__context__ = context  # `raise` overwrites it inside a caller's `except`.
            del exception

    def forget_exception(self) -> None:
        """Drop every reference to the exception.

        Its traceback refers to this attempt, and that cycle would keep the client's sockets open.
        """
        self.exception = self.event = self.last_send = None
        self.sends.clear()

    def _watch(self, call: AnyCall) -> None:
        """Add `call` to the watched calls of this and each enclosing attempt that it sends for."""
        is_watched = call.is_send and call.client.library.name == self._watched_library
        if self.is_open and is_watched and not self._is_within_a_send(call):
            self._calls.append(call)
        if self._outer is not None:
            self._outer._watch(call)

    def _is_within_a_send(self, call: AnyCall) -> bool:
        """Return True if `call` is nested in a watched call, as an in-process WSGI app's are."""
        outer = call.outer
        while outer is not None and outer not in self._calls:
            outer = outer.outer
        return outer is not None


@Guard("watching what an attempt sends")
def note_unseen(request: Request) -> None:
    """Record a request that a layer makes, on the attempt that is under way, if any."""
    if isinstance(attempt := watcher.get(), Attempt):
        attempt.note_unseen(request)


_failed_requests: WeakKeyDictionary[BaseException, Send] = WeakKeyDictionary()


@Guard("watching what an attempt sends")
def note_failed(request: Request, exception: Exception) -> None:
    """Remember which request first raised an exception.

    A token refresh may run in a thread or a shared task, where the attempt cannot watch it.
    """
    with suppress(TypeError):  # Built-in exceptions take no weak references.
        _failed_requests.setdefault(exception, Send.of(request, None, None))


def requests_that_raised(exception: BaseException) -> list[Send]:
    """Return the requests that `note_failed` recorded for `exception` and for its causes."""
    found = []
    for each in causes(exception):
        with suppress(TypeError, KeyError):
            found.append(_failed_requests[each])
    return found


def enclosing_attempt(request: Request) -> AnyAttempt | None:
    """Return the open attempt within which `request` is being sent, or None."""
    found = watcher_of(request)
    # A task that was started during an attempt inherits the variable, and outlives the attempt.
    return found if isinstance(found, Attempt) and found.is_open else None
