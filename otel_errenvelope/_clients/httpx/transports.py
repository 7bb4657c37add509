"""`RetryTransport` and `AsyncRetryTransport`, for applications that mount their own transports."""

import threading
from contextlib import suppress
from importlib import import_module
from types import ModuleType
from typing import Any, TypeVar

from ..._retry import loop
from ..._retry.config import RetryConfig
from ..._retry.policy import RetryPolicy
from .. import client_named, keep_retry_hooks

_MODULES: list[ModuleType] = []
for _name in ("httpx", "httpx2"):
    with suppress(ImportError):
        _MODULES.append(import_module(_name))
if not _MODULES:
    raise ImportError("RetryTransport and AsyncRetryTransport need httpx or httpx2", name="httpx")

from .sender import AsyncHttpxSender, HttpxSender, SyncHttpxSender  # noqa: E402  # Needs httpx.

SenderT = TypeVar("SenderT", bound=HttpxSender)


def _base(name: str) -> Any:
    """Return a class that derives from the class `name` of each of httpx and httpx2 installed."""
    return type(name, tuple(dict.fromkeys(getattr(module, name) for module in _MODULES)), {})


_BaseTransport: Any = _base("BaseTransport")
_AsyncBaseTransport: Any = _base("AsyncBaseTransport")


def _install_hooks() -> None:
    for module in _MODULES:
        keep_retry_hooks(module.__name__)


class _Wrapper:
    """The common part of the two retrying transports.

    A transport sees neither the client's auth, its cookies nor `stream=`. Attribute names are long
    so as to leave the plain ones to subclasses. `_transport` is the exception: wrappers commonly
    use that name for what they wrap, and our observing hooks look for it.
    """

    #: A transport can be used again after it was closed, so this is a count and not a state.
    _errenvelope_closings = 0
    _errenvelope_default: str
    _errenvelope_method: str

    def __init__(self, transport: Any = None, policy: RetryPolicy | None = None) -> None:
        if transport is not None and not hasattr(transport, self._errenvelope_method):
            expected, given = self._errenvelope_default, type(transport).__name__
            raise TypeError(f"transport must be one like {expected}, not {given}")
        self._transport = transport
        self._errenvelope_config = RetryConfig(policy, True, _install_hooks)
        self._errenvelope_lock = threading.Lock()

    def _errenvelope_sender(
        self, kind: type[SenderT], request: Any, /, *args: Any, **kwargs: Any
    ) -> SenderT:
        """Return a sender of class `kind` for the request. Make the default transport if needed."""
        # Only a request tells which library the client is from.
        module = next((each for each in _MODULES if isinstance(request, each.Request)), _MODULES[0])
        if self._transport is None:
            with self._errenvelope_lock:
                if self._transport is None:
                    self._transport = getattr(module, self._errenvelope_default)()
        transport, closings = self._transport, self._errenvelope_closings
        return kind(
            client_named(module.__name__),
            request,
            transport,
            # Look the method up on each send: our hook on it may be reinstalled after a mock.
            send_copy=lambda copy: getattr(transport, self._errenvelope_method)(
                copy, *args, **kwargs
            ),
            is_closed=lambda: self._errenvelope_closings != closings,
        )


class RetryTransport(_Wrapper, _BaseTransport):  # type: ignore[misc]
    """Retries what `transport` sends; by default, that is a new `HTTPTransport`."""

    _errenvelope_default = "HTTPTransport"
    _errenvelope_method = "handle_request"

    def handle_request(self, request: Any, *args: Any, **kwargs: Any) -> Any:
        sender = self._errenvelope_sender(SyncHttpxSender, request, *args, **kwargs)
        send = self._transport.handle_request
        call = loop.start(self._errenvelope_config, sender)
        return send(request, *args, **kwargs) if call is None else loop.retry(call, sender)

    def __enter__(self) -> "RetryTransport":
        if self._transport is not None:
            self._transport.__enter__()
        return self

    def __exit__(self, *exception: object) -> None:
        self._errenvelope_closings += 1
        if self._transport is not None:
            self._transport.__exit__(*exception)

    def close(self) -> None:
        self._errenvelope_closings += 1
        if self._transport is not None:
            self._transport.close()


class AsyncRetryTransport(_Wrapper, _AsyncBaseTransport):  # type: ignore[misc]
    """Retries what `transport` sends; by default, that is a new `AsyncHTTPTransport`."""

    _errenvelope_default = "AsyncHTTPTransport"
    _errenvelope_method = "handle_async_request"

    async def handle_async_request(self, request: Any, *args: Any, **kwargs: Any) -> Any:
        sender = self._errenvelope_sender(AsyncHttpxSender, request, *args, **kwargs)
        send = self._transport.handle_async_request
        call = loop.start(self._errenvelope_config, sender)
        return await (
            send(request, *args, **kwargs) if call is None else loop.retry_async(call, sender)
        )

    async def __aenter__(self) -> "AsyncRetryTransport":
        if self._transport is not None:
            await self._transport.__aenter__()
        return self

    async def __aexit__(self, *exception: object) -> None:
        self._errenvelope_closings += 1
        if self._transport is not None:
            await self._transport.__aexit__(*exception)

    async def aclose(self) -> None:
        self._errenvelope_closings += 1
        if self._transport is not None:
            await self._transport.aclose()
