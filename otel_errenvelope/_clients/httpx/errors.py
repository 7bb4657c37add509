"""Classifies the exceptions of httpx and httpx2. `module` is the one of the two that raised."""

from __future__ import annotations

from types import ModuleType, UnionType

from ..._guard import causes, time_limit_in
from ..._model import Request, TransportFailure
from .. import socket_errors

# What anyio and trio raise for a connection that is lost.
_DROPPED = ("BrokenResourceError", "EndOfStream")
# httpx raises `RemoteProtocolError` both for a server that hangs up and for one that sends invalid
# HTTP. These words, from httpcore, h11 and h2, mean that it hung up.
_SIGNS_OF_HANGING_UP = ("disconnected", "closed connection", "ConnectionTerminated", "StreamReset")


def failure_of(module: ModuleType, exception: BaseException) -> TransportFailure | None:
    """Classify an exception by itself. Return None if it is no network failure."""
    if not isinstance(exception, module.RequestError) or time_limit_in(exception):
        return None
    if (claimed := _failure_to_connect(module, exception)) is not None:
        is_from_httpcore = type(exception.__cause__).__module__.startswith("httpcore")
        return claimed if is_from_httpcore else socket_errors.relabelled(exception, claimed)
    if isinstance(exception, module.TimeoutException):
        return TransportFailure("timeout")
    if isinstance(exception, module.ReadError | module.WriteError):
        found = socket_errors.lost_connection(exception, TransportFailure("disconnected"))
        return found or TransportFailure("disconnected")  # httpx wraps nothing of the caller's.
    if isinstance(exception, module.RemoteProtocolError):
        has_hung_up = any(sign in str(exception) for sign in _SIGNS_OF_HANGING_UP)
        return TransportFailure("disconnected" if has_hung_up else "protocol")
    return socket_errors.GARBLED if isinstance(exception, module.DecodingError) else None


def failure_in_transport(
    module: ModuleType,
    built_in: UnionType,
    transport: object,
    request: Request,
    exception: BaseException,
) -> TransportFailure | None:
    """Classify an exception that `transport` raised for `request`, allowing for its proxy.

    `built_in` is httpx's own transport classes. Only a transport's private pool shows its proxy:
    https://github.com/encode/httpcore/blob/master/httpcore/_sync/http_proxy.py
    """
    if request_in(exception) not in (None, request):
        return None  # A download that is piped into this request has failed.
    pool, failure = getattr(transport, "_pool", None), failure_of(module, exception)
    if failure and not isinstance(transport, built_in) and socket_errors.is_bare(exception):
        # A custom transport's own word is no evidence that nothing was sent.
        return socket_errors.as_sent(failure)
    return socket_errors.through_proxy(failure) if hasattr(pool, "_proxy_url") else failure


def request_in(exception: BaseException) -> object:
    """Return the exception's request, or None. The public `request` raises until it is set.

    https://github.com/encode/httpx/blob/master/httpx/_exceptions.py
    """
    return vars(exception).get("_request")


def _failure_to_connect(module: ModuleType, exception: BaseException) -> TransportFailure | None:
    """Classify the exceptions whose class says that nothing was sent. Others give None."""
    if isinstance(exception, module.PoolTimeout):
        return socket_errors.POOL_TIMEOUT
    if isinstance(exception, module.ConnectTimeout):
        return socket_errors.CONNECT_TIMEOUT
    if isinstance(exception, module.ConnectError):
        is_dropped = any(type(each).__name__ in _DROPPED for each in causes(exception))
        return socket_errors.failed_connect(exception, "tls" if is_dropped else "refused")
    is_from_proxy = isinstance(exception, module.ProxyError)
    return socket_errors.tunnel_failure(str(exception)) if is_from_proxy else None
