"""Retries the calls of a session.

The loop surrounds `Session.send`, and with it the stock instrumentation, so that each attempt has
a span of its own. But an attempt has to be decided deep inside that method: after the adapter has
answered, and before response hooks run and redirects are followed. So one attempt goes like this:

1. The loop calls `make_attempt`, which enters the real `Session.send` with a copy of the request.
2. That asks `get_adapter` for an adapter, and gets an `_AdapterProxy`.
3. The proxy's `send` is `send_through`, which has the loop send the copy and decide.
4. `Session.send` goes on, without hooks if there is to be a retry, and returns to `make_attempt`.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable
from contextvars import ContextVar
from datetime import timedelta
from functools import partial
from typing import cast
from weakref import ref

import requests
from requests import PreparedRequest, Request, Response, Session
from requests.adapters import BaseAdapter, HTTPAdapter
from requests.hooks import dispatch_hook

from ..._client_interface import Client
from ..._guard import Guard
from ..._patching import PROXY, Function, Patch, package_of, restore, with_arguments
from ..._retry import loop
from ..._retry.attempt import Attempt, enclosing_attempt
from ..._retry.config import RetryConfig, asked_by_code, config_for
from ..._telemetry.contrib import BaseInstrumentor
from . import auth
from .sender import AdapterSender, note_closing

#: The attribute by which a `RetryAdapter` is known.
ADAPTER_CONFIG = "_errenvelope_config"
# To undo its work, the stock instrumentor replaces a `send` that has this with its `__wrapped__`:
# https://github.com/open-telemetry/opentelemetry-python-contrib/blob/main/instrumentation/opentelemetry-instrumentation-requests/src/opentelemetry/instrumentation/requests/__init__.py
_STOCK_FLAG = "opentelemetry_instrumentation_requests_applied"

Options = dict[str, object]
_SendThrough = Callable[[BaseAdapter, PreparedRequest, Options], Response]

_current: ContextVar[_SessionSender | None] = ContextVar("otel_errenvelope_session", default=None)
# The session that last handed out a `RetryAdapter` in this context, and that adapter.
_last_use: ContextVar[tuple[ref[Session], ref[object]] | None] = ContextVar(
    "otel_errenvelope_adapter_use", default=None
)


class SessionRetries:
    """requests' `RetrySupport`: the hooks that retry a session's calls and watch what they send."""

    def __init__(self, client: Client[Response], adapter_hook: Patch) -> None:
        self._client = client
        self._send = _PatchAboveStock(requests, "Session.send", self._wrap_send)
        self._get_adapter = Patch(requests, "Session.get_adapter", self._wrap_get_adapter)
        self._hooks = [
            adapter_hook,
            # An adapter that writes out `send` for itself still calls these two.
            Patch(requests.adapters, "HTTPAdapter.request_url", _wrap_request_url),
            Patch(requests.adapters, "HTTPAdapter.build_response", _wrap_build_response),
            self._send,
            Patch(BaseInstrumentor, "instrument", self._send.wrap_instrument),
            self._get_adapter,
            Patch(requests, "Session.prepare_request", _wrap_prepare_request),
            Patch(requests, "Session.close", _wrap_close),
        ]

    def hooks(self) -> list[Patch]:
        return self._hooks

    def adopt(self, session: object) -> None:
        """Do nothing, since every session goes through the hooked methods of its class."""

    def _wrap_send(self, send: Function) -> Function:
        """Wrap `Session.send` to retry the request, if retries apply to its session and URL."""

        def hook(
            session: Session, request: PreparedRequest, *args: object, **options: object
        ) -> object:
            is_prepared = isinstance(request, PreparedRequest) and request.headers is not None
            config = config_for(session, request.url) if is_prepared else None
            outer = _current.get()
            # This hook may run twice, above and beneath another library's wrapper of `send`.
            is_nested = outer is not None and outer.is_sending(session, request)
            # requests passes only keywords. A positional argument might be anything, even `stream`.
            if config is None or is_nested or args:
                return send(session, request, *args, **options)
            is_hooked = self._get_adapter.is_hook(getattr(session.get_adapter, "__func__", None))
            send_copy = partial(send, session if is_hooked else _SessionProxy(session))
            sender = _SessionSender(
                self._client, session, request, config, outer, send_copy, options
            )
            call = loop.start(config, sender)
            return send(session, request, **options) if call is None else loop.retry(call, sender)

        return hook

    def _wrap_get_adapter(self, get_adapter: Function) -> Function:
        """Wrap `Session.get_adapter` to return an `_AdapterProxy` where the call is retried."""

        def hook(session: Session, *args: object, **kwargs: object) -> object:
            adapter, sender = get_adapter(session, *args, **kwargs), _current.get()
            if hasattr(type(adapter), ADAPTER_CONFIG):
                _last_use.set((ref(session), ref(adapter)))
            if sender is not None and sender.awaits_adapter and sender.session is session:
                return _AdapterProxy(adapter, sender.send_through)
            # A subclass may call the adapter itself, so `with_retries()` proxies it. The `retry`
            # setting does not, since code that only inspects an adapter must get the real one.
            if (config := asked_by_code(session)) is not None:
                self._send.put_back()  # A mock of `send` that ended may have removed our hook.
                retry = partial(_retry_at_adapter, self._client, session, config, None)
                return _AdapterProxy(adapter, retry)
            return adapter

        return hook


def session_using(adapter: object) -> Session | None:
    """Return the session that last chose this `RetryAdapter` in this context, or None.

    Sessions may share an adapter, and only closing the caller's own should end a wait. If the
    adapter is inside another, the session is unknown, and closing any of them ends it.
    """
    use = _last_use.get()
    return use[0]() if use is not None and use[1]() is adapter else None


class _SessionSender(AdapterSender):
    """Makes the attempts for one call of `Session.send`. Each hop of a redirect has its own.

    A wrapper of `Session.send` that was there before ours runs with each attempt, as does the stock
    `response_hook`. If the wrapper raises or returns another response, the call ends. So it does if
    the hook raises, unless the exception carries the response.
    """

    session: Session
    #: Set from the start of an attempt until it has come to the adapter.
    _waiting: tuple[Attempt[Response], Callable[[], None]] | None = None
    _hooks: object = None
    #: What `Session.send` made of the last attempt, after hooks and redirects.
    _final: list[Response]

    def __init__(
        self,
        client: Client[Response],
        session: Session,
        request: PreparedRequest,
        config: RetryConfig,
        outer: _SessionSender | None,
        send_copy: partial[Response],
        options: Options,
    ) -> None:
        """`send_copy` is the method beneath our hook, and `options` are its keywords."""
        own = auth.signer_of(request)
        # A redirect is followed from within the call of the hop before it, with the same hooks.
        is_next_hop = outer is not None and outer.request.hooks is request.hooks
        self._signer: auth.Signer | None = outer._signer if outer and is_next_hop else own
        renew_auth = own.sign_again if own else _reauthorizer_of(self._signer)
        super().__init__(client, request, session, session.cookies, renew_auth)
        self._config, self._send_copy, self._options = config, send_copy, options
        self._final = []

    @property
    def awaits_adapter(self) -> bool:
        """True from the start of an attempt until it reaches the adapter."""
        return self._waiting is not None

    def is_sending(self, session: Session, request: PreparedRequest) -> bool:
        """Return True if `request` is the copy that this sender is passing through `session`."""
        # A `_SessionProxy` equals its session.
        return session == self.session and request.hooks is self._hooks

    def make_attempt(self, attempt: Attempt[Response], send_and_decide: Callable[[], None]) -> None:
        """Enter the real `Session.send` with the copy, and keep its result if that is final."""
        self._waiting, self._hooks = (attempt, send_and_decide), self.copy.hooks
        self.seconds_loading = 0.0
        token = _current.set(self)
        try:
            response = self._send_copy(self.copy, **self._options)
        except Exception as exception:
            if attempt.will_be_retried and self._only_reports_failure(exception, attempt):
                return
            raise
        finally:
            self._waiting = None
            restore(_current, token)
        if self.seconds_loading and attempt.response is not None:
            # `elapsed` is the time until the headers came, so our reading is no part of it.
            attempt.response.elapsed -= timedelta(seconds=self.seconds_loading)
        # A wrapper of `Session.send` may have replaced the failure, perhaps by sending again.
        is_replaced = attempt.will_be_retried and response is not attempt.response
        attempt.was_replaced_by_wrapper = is_replaced
        if is_replaced or not attempt.will_be_retried:
            self._final.append(response)

    def send_through(
        self, adapter: BaseAdapter, request: PreparedRequest, options: Options
    ) -> Response:
        """Send the attempt through `adapter`, from inside `Session.send`, and let the loop decide.

        If there is to be a retry, the request's response hooks are removed so that they do not run.
        """
        send = partial(cast("Function", adapter.send), **options)
        if self._waiting is None or request.hooks is not self._hooks:
            return cast("Response", send(request))
        (attempt, send_and_decide), self._waiting = self._waiting, None
        self.copy = request
        # `Session.send` already has this dict, and runs its hooks next.
        hooks = cast("dict[str, list[object]]", request.hooks)
        is_streamed = bool(options.get("stream"))
        self.use_adapter(adapter, send, is_plain=_is_plain(adapter), is_streamed=is_streamed)
        # A hook may mean to look at a response before its body is read.
        self.loads_body = not is_streamed and not hooks.get("response")
        send_and_decide()
        if attempt.will_be_retried:
            hooks["response"] = []
            if attempt.exception is not None:
                raise attempt.exception
            return cast("Response", attempt.response)
        response = attempt.result()
        if response.status_code == 401 and getattr(response, "connection", None) is adapter:
            # Auth handlers answer a challenge through `connection.send`, so retry that too.
            answer = partial(
                _retry_at_adapter, self.client, self.session, self._config, self._signer
            )
            response.connection = _AdapterProxy(adapter, answer)
        return response

    def result(self, attempt: Attempt[Response]) -> Response:
        if self._final:
            return self._final.pop()
        # The retry was called off during its wait, so the hooks that the attempt skipped are due.
        run_hooks: Callable[..., Response] = dispatch_hook
        return run_hooks("response", self.request.hooks, attempt.result(), **self._options)

    def _only_reports_failure(self, exception: Exception, attempt: Attempt[Response]) -> bool:
        """Return True if an exception of `Session.send` merely restates the attempt's failure.

        That is the attempt's own exception, or one from `raise_for_status()` in a stock
        `response_hook`. A custom wrapper of `Session.send` does not count: it may first have fallen
        back on another request, which it would repeat with each attempt.
        """
        if exception is attempt.exception:
            return True
        send, response = self._send_copy.func, getattr(exception, "response", None)
        layers = package_of(send), package_of(getattr(send, "__wrapped__", None))
        is_stock_alone = layers == ("opentelemetry", "requests")
        return is_stock_alone and response is not None and response is attempt.response


def _retry_at_adapter(
    client: Client[Response],
    session: Session,
    config: RetryConfig,
    signer: auth.Signer | None,
    adapter: BaseAdapter,
    request: PreparedRequest,
    options: Options,
) -> Response:
    """Send a request through `adapter` with retries, when it has bypassed `Session.send`."""
    sender = AdapterSender(client, request, session, session.cookies, _reauthorizer_of(signer))
    send: Callable[[PreparedRequest], Response] = partial(cast("Function", adapter.send), **options)
    is_plain, is_streamed = _is_plain(adapter), bool(options.get("stream"))
    sender.use_adapter(adapter, send, is_plain=is_plain, is_streamed=is_streamed)
    call = loop.start(config, sender)
    return send(request) if call is None else loop.retry(call, sender)


def _is_plain(adapter: BaseAdapter) -> bool:
    """Return True for an unmodified `HTTPAdapter`, which sends the request and nothing else."""
    return adapter.__class__ is HTTPAdapter and "send" not in vars(adapter)


def _reauthorizer_of(signer: auth.Signer | None) -> auth.RenewAuth | None:
    """Return the signer's method for signing a later hop again, or None without a signer."""
    return None if signer is None else signer.authorize_again


class _AdapterProxy(PROXY):  # type: ignore[misc]
    """A proxy for an adapter, whose `send` calls the given function instead."""

    def __init__(self, adapter: BaseAdapter, send: _SendThrough) -> None:
        super().__init__(adapter)
        self._self_send = send

    def send(self, request: PreparedRequest, *arguments: object, **options: object) -> Response:
        if arguments:
            names = ("stream", "timeout", "verify", "cert", "proxies")
            options.update(zip(names, arguments, strict=False))
        return self._self_send(self.__wrapped__, request, options)


class _SessionProxy(PROXY):  # type: ignore[misc]
    """The `self` that `Session.send` gets if the session's `get_adapter` is overridden or mocked.

    An override need not call the method that we hook, and its class is not ours to change.
    """

    def get_adapter(self, *args: object, **kwargs: object) -> object:
        """Return the session's adapter, in an `_AdapterProxy` if an attempt is waiting for one."""
        adapter, sender = self.__wrapped__.get_adapter(*args, **kwargs), _current.get()
        if sender is None or not sender.awaits_adapter:
            return adapter
        is_proxy = type(adapter) is _AdapterProxy  # The override called our hook.
        return _AdapterProxy(adapter.__wrapped__ if is_proxy else adapter, sender.send_through)


class _PatchAboveStock(Patch):
    """A patch on `Session.send` that stays above the stock wrapper, so each attempt gets a span.

    The stock instrumentor assumes that its own wrapper is the top one. If our hook ends up beneath
    it all the same, retries still work, within one stock span.
    """

    _is_wanted = False
    _is_aside = False

    def put_back(self) -> None:
        """Install the hook again, unless another thread is making room for the stock wrapper."""
        if not self._is_aside:
            self.install()

    def install(self) -> None:
        self._is_wanted = True
        super().install()

    def remove(self) -> None:
        self._is_wanted = self.is_kept
        super().remove()

    def wrap_instrument(self, instrument: Function) -> Function:
        """Wrap `BaseInstrumentor.instrument` to remove our hook first and reinstall it on top."""

        def hook(*arguments: object, **options: object) -> object:
            if not self._is_wanted:
                return instrument(*arguments, **options)
            self._is_aside = True
            self._take_out()
            try:
                return instrument(*arguments, **options)
            finally:
                self.install()
                self._is_aside = False

        return hook

    def _hook_around(self, original: Function) -> Function:
        """Return the hook, set up so that the stock `uninstrument()` leaves a hook of ours too."""
        hook = super()._hook_around(original)
        if hasattr(original, _STOCK_FLAG):
            untraced = inspect.unwrap(original, stop=lambda layer: not hasattr(layer, _STOCK_FLAG))
            vars(hook)["__wrapped__"] = super()._hook_around(untraced)
        return hook


def _wrap_request_url(request_url: Function) -> Function:
    """Wrap `HTTPAdapter.request_url` to tell the attempt that a request is about to go out."""

    def hook(adapter: object, request: PreparedRequest, *args: object, **kwargs: object) -> object:
        _note_send(request, None)
        return request_url(adapter, request, *args, **kwargs)

    return hook


def _wrap_build_response(build_response: Function) -> Function:
    """Wrap `HTTPAdapter.build_response` to tell the attempt which status a request got."""

    def hook(adapter: object, req: PreparedRequest, *args: object, **kwargs: object) -> object:
        response = build_response(adapter, req, *args, **kwargs)
        _note_send(req, getattr(response, "status_code", None))
        return response

    return hook


@Guard("watching what an attempt sends")
def _note_send(request: PreparedRequest, status: int | None) -> None:
    """Tell the enclosing attempt, if any, of a send that may have bypassed `HTTPAdapter.send`."""
    if (attempt := enclosing_attempt(request)) is not None:
        attempt.note_unhooked_send("requests", request, status)


def _wrap_prepare_request(prepare_request: Function) -> Function:
    """Wrap `Session.prepare_request` to remember the auth of a request that may be retried."""

    def hook(session: Session, request: Request, *args: object, **kwargs: object) -> object:
        if (request.auth or session.auth) is None or config_for(session, request.url) is None:
            return prepare_request(session, request, *args, **kwargs)
        prepare = with_arguments(partial(prepare_request, session), args, kwargs)
        return auth.prepare_with_signer(prepare, session, request)

    return hook


def _wrap_close(close: Function) -> Function:
    """Wrap `Session.close` to count the closing, which ends the waits of the session's calls."""

    def hook(session: Session, *args: object, **kwargs: object) -> object:
        note_closing(session)
        return close(session, *args, **kwargs)

    return hook
