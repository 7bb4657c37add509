"""Classifies the exceptions of Python's sockets, `ssl` and `http.client`, wrapped or not.

requests, urllib3, botocore and urllib all report a reset during the TLS handshake as
`disconnected`.
"""

from __future__ import annotations

import errno
import http.client
import os
import re
import socket
import ssl
from collections.abc import Iterator
from traceback import walk_tb

from .._guard import causes, time_limit_in
from .._model import Cause, TransportFailure
from .._url import split
from . import client_of_exception

POOL_TIMEOUT = TransportFailure("pool_timeout", may_have_run=False, may_be_resent=False)
CONNECT_TIMEOUT = TransportFailure("connect_timeout", may_have_run=False)
CERTIFICATE = TransportFailure("certificate", retryable=False, may_be_resent=False)
REJECTED_TLS = TransportFailure("tls", may_be_resent=False)
#: A response that the client cannot parse. A resend would hardly get a better one.
GARBLED = TransportFailure("protocol", may_be_resent=False)

_DROPPED_TLS = (ssl.SSLEOFError, ssl.SSLZeroReturnError, ssl.SSLSyscallError, ssl.SSLWantReadError)
_NO_ROUTE = (errno.ENETUNREACH, errno.EHOSTUNREACH, errno.ENETDOWN, errno.EHOSTDOWN)
# This machine has no descriptor, port or buffer to give.
_LOCAL = (
    *(errno.EMFILE, errno.ENFILE, errno.EADDRNOTAVAIL, errno.EADDRINUSE),
    *(errno.ENOBUFS, errno.ENOMEM),
)
_NOT_HTTP = (http.client.BadStatusLine, http.client.LineTooLong, http.client.UnknownProtocol)
_MODULES = ("builtins", "socket", "ssl", "http.client")
_SOCKET_READERS = ("socket", "ssl", "asyncio.selector_events", "asyncio.proactor_events")
_UNREACHED = ("dns", "refused", "connect_timeout")
# libcurl's codes for a connection that was never made, as curl_cffi's exceptions carry them.
# https://curl.se/libcurl/c/libcurl-errors.html
_CURL_CAUSES: dict[int, Cause] = {5: "proxy", 6: "dns", 7: "refused"}


def failure_of(exception: BaseException) -> TransportFailure | None:
    """Classify an exception of the standard library. Return None if it is no network failure."""
    if type(exception).__module__ not in _MODULES or time_limit_in(exception):
        return None
    if isinstance(exception, ssl.SSLError):
        return _tls_failure(exception)
    if isinstance(exception, socket.gaierror):
        return TransportFailure("dns")
    if isinstance(exception, TimeoutError):
        is_handshake = str(exception).endswith("The handshake operation timed out")
        return CONNECT_TIMEOUT if is_handshake else TransportFailure("timeout")
    if isinstance(exception, ConnectionRefusedError):
        return TransportFailure("refused")
    if isinstance(exception, ConnectionError | http.client.IncompleteRead):
        return TransportFailure("disconnected")
    if isinstance(exception, _NOT_HTTP) or type(exception) is http.client.HTTPException:
        return TransportFailure("protocol")
    if not isinstance(exception, OSError):
        return None
    if exception.errno in _LOCAL:
        return TransportFailure("local")
    if exception.errno is not None and _arose_in_read(exception):
        return TransportFailure("disconnected")
    if exception.errno in _NO_ROUTE:
        return TransportFailure("refused")
    # A proxy's refusal to tunnel is a plain `OSError`, known only by its text:
    # https://github.com/python/cpython/blob/3.13/Lib/http/client.py
    tunnel = re.match("Tunnel connection failed: (.*)", str(exception))
    return tunnel_failure(tunnel[1]) if tunnel else None


def tunnel_failure(status_line: str) -> TransportFailure:
    """Classify a proxy's answer to CONNECT, which begins with its status. Nothing was sent."""
    will_pass = status_line.startswith(("502", "503", "504"))
    return TransportFailure(
        "proxy", may_have_run=False, retryable=will_pass, may_be_resent=will_pass
    )


def failed_connect(exception: BaseException, otherwise: Cause = "refused") -> TransportFailure:
    """Classify a library's exception for a failed connect. The result says that nothing was sent.

    The cause comes from the socket's error that it wraps, and is `otherwise` if there is none.
    """
    found = next(
        filter(None, map(failure_of, _with_groups(exception))), TransportFailure(otherwise)
    )
    # A connection that is lost before it is ready was lost in the TLS handshake.
    renamed: dict[Cause, Cause] = {"timeout": "connect_timeout", "disconnected": "tls"}
    return found._replace(cause=renamed.get(found.cause, found.cause), may_have_run=False)


def relabelled(exception: BaseException, claimed: TransportFailure) -> TransportFailure | None:
    """Classify an exception that a custom transport or adapter raised, by what it wraps.

    `claimed` is what its class means, and is returned only if the exception `is_bare`. A class is
    no evidence that nothing was sent: httpx-aiohttp raises `ConnectError` when a server hangs up
    after reading the whole request. So check `is_evidence_about` before resending a write.
    """
    if is_bare(exception):
        return claimed
    wrapped = [each for each in _with_groups(exception) if each is not exception]
    for each in wrapped:
        if (client := client_of_exception(each)) and (found := client.failure(each)):
            return found
    if cause := next(filter(None, map(_cause_if_never_connected, wrapped)), None):
        return claimed._replace(cause=cause, may_have_run=False)
    return lost_connection(exception, as_sent(claimed))


def is_bare(exception: BaseException) -> bool:
    """Return True if the exception wraps and follows no other, as one that a mock raises."""
    if type(exception.__cause__).__module__.startswith("respx."):
        return True  # respx raises a route's `side_effect` from an exception of its own.
    return exception.__context__ is None and len(list(causes(exception))) == 1


def as_sent(failure: TransportFailure) -> TransportFailure:
    """Return the failure without its claim that nothing was sent."""
    renamed: dict[Cause, Cause] = {"connect_timeout": "timeout", "refused": "disconnected"}
    return failure._replace(cause=renamed.get(failure.cause, failure.cause), may_have_run=True)


def is_evidence_about(exception: BaseException, url: str) -> bool:
    """Return True if a layer's exception wraps another, and none of them names another host.

    The library beneath the layer may have followed a redirect, after the request had run.
    """
    clients = ((each, client_of_exception(each)) for each in causes(exception))
    urls = (client.url_in(each) for each, client in clients if client is not None)
    is_about_url = all(split(named)[:2] == split(url)[:2] for named in urls if named)
    return is_about_url and not is_bare(exception)


def lost_connection(
    exception: BaseException, otherwise: TransportFailure
) -> TransportFailure | None:
    """Classify a library's exception for a failure on an open connection, by what it wraps.

    Return None for the caller's own fault, such as a file that fails while it is being uploaded,
    and `otherwise` if the wrapped exceptions show nothing.
    """
    wrapped = [each for each in causes(exception) if type(each).__module__ in _MODULES]
    if any(getattr(each, "errno", None) in _NO_ROUTE for each in wrapped):
        return TransportFailure("disconnected")
    if found := next(filter(None, map(failure_of, wrapped)), None):
        return found
    return None if any(map(_is_callers_fault, wrapped)) else otherwise


def through_proxy(failure: TransportFailure | None) -> TransportFailure | None:
    """Blame a failure to connect on the proxy, which is the only host that the client dials."""
    return failure._replace(cause="proxy") if failure and failure.cause in _UNREACHED else failure


def _with_groups(exception: BaseException) -> Iterator[BaseException]:
    """Yield `causes()`, and the members of each group. anyio and trio group a host's addresses."""
    for each in causes(exception):
        yield each
        if type(each).__name__ == "ExceptionGroup":
            yield from getattr(each, "exceptions", ())


def _cause_if_never_connected(error: BaseException) -> Cause | None:
    """Return the cause if this is a socket's own error, of a kind that only a connect can meet."""
    if isinstance(error, socket.gaierror):
        return "dns"
    if type(error).__module__.startswith("curl_cffi."):
        return _CURL_CAUSES.get(getattr(error, "code", 0))
    # Native libraries, such as pyqwest, give the system's error only as text.
    is_quoted = isinstance(error, OSError) and os.strerror(errno.ECONNREFUSED) in str(error)
    return "refused" if is_quoted or isinstance(error, ConnectionRefusedError) else None


def _tls_failure(error: ssl.SSLError) -> TransportFailure:
    """Classify an `SSLError` as a dropped connection, a bad certificate or a rejected handshake."""
    if isinstance(error, _DROPPED_TLS):
        # Python takes this for the end of the data in any read but the handshake's.
        is_handshake = getattr(error, "reason", None) == "UNEXPECTED_EOF_WHILE_READING"
        return TransportFailure("tls" if is_handshake else "disconnected")
    # The server's alerts about the client's certificate have no class of their own.
    is_alert = any(sign in str(error).lower() for sign in ("certificate", "unknown ca"))
    is_certificate = is_alert or isinstance(error, ssl.SSLCertVerificationError)
    return CERTIFICATE if is_certificate else REJECTED_TLS


def _arose_in_read(error: OSError) -> bool:
    """Return True if the error came from reading a socket. A file can raise the same numbers."""
    return any(
        frame.f_globals.get("__name__") in _SOCKET_READERS and "read" in frame.f_code.co_name
        for frame, _ in walk_tb(error.__traceback__)
    )


def _is_callers_fault(error: BaseException) -> bool:
    """Return True if an error that is no network failure came from the caller's request or file."""
    # urllib3 turns what pyOpenSSL says of a lost connection into a bare `OSError`.
    is_from_openssl = type(error.__context__).__module__.startswith("OpenSSL")
    return isinstance(error, OSError | http.client.HTTPException) and not is_from_openssl
