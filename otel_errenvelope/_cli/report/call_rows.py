"""Turns the span of an outgoing call into a row for the database."""

from __future__ import annotations

import re
from functools import lru_cache
from typing import NamedTuple, get_args

from ... import _url
from ..._decoding.judging.meanings import by_status
from ..._model import Category, Cause, Fault, usual_fault
from ..._profiles.registry import Registry
from ..._telemetry import attributes as ours
from ..._text import MAX_LENGTH, printable, shortened
from .span_formats import Attributes, ExportedSpan

_CATEGORIES = {category.value: category for category in Category}
_CAUSES: dict[str | None, Cause] = {cause: cause for cause in get_args(Cause)}
_FAULTS = get_args(Fault)
_TRUE = (True, "true")
_MAX_URL = 2048
_ORIGIN_AND_PATH = re.compile(r"((?:[A-Za-z][A-Za-z0-9+.-]{0,30}://)?[^/?#\\]*)([^?#]*)")
# The spans of these RPC systems stand for HTTP calls, which the named SDK makes.
_SDK_BY_RPC_SYSTEM: dict[str | None, str] = {"aws-api": "botocore"}
# asyncio's and trio's exceptions for a cancellation.
_CANCELLATIONS = ("CancelledError", "Cancelled")
# The fault for a span without our attributes. Names that could mean either side, such as
# requests' `ConnectionError`, are left out.
_FAULT_BY_EXCEPTION: dict[str | None, str] = {
    name: fault
    for fault, names in {
        "caller": "PoolTimeout EmptyPoolError",
        "vendor": "ReadTimeout ReadTimeoutError SocketTimeoutError RemoteProtocolError "
        "RemoteDisconnected ServerDisconnectedError ConnectionClosedError ChunkedEncodingError",
        "network": "ConnectTimeout ConnectTimeoutError ConnectionTimeoutError ConnectError "
        "NewConnectionError NameResolutionError EndpointConnectionError ClientConnectorError "
        "ClientConnectorDNSError ClientConnectorCertificateError SSLError ProxyError",
    }.items()
    for name in names.split()
}
# A successful span without any of these attributes needs no `OutcomeColumns`.
_OUTCOME_ATTRIBUTES = frozenset(
    {ours.CATEGORY, ours.FAULT, ours.CAUSE, ours.VENDOR, ours.IN_STREAM, ours.ABANDONED}
    | {ours.RESEND_COUNT, ours.RETRY_DELAY_MS, ours.RETRY_STOP_REASON, "retry_attempts"}
)


class RequestColumns(NamedTuple):
    """The columns that every call has."""

    #: The trace's id followed by the span's, as `unique_id` makes it.
    id: str | None
    parent: str | None
    time: float
    duration: float | None
    #: It includes the port, unless that is 80 or 443.
    host: str
    #: The unmasked path, or `None` if the span has no URL.
    path: str | None
    #: The HTTP method, or else the SDK's operation.
    method: str | None
    status: int | None
    #: The vendor that our profiles have for the URL, or "".
    known_vendor: str


class OutcomeColumns(NamedTuple):
    """The columns that a plain success leaves at their defaults."""

    #: The vendor that the span itself names.
    named_vendor: str | None = None
    service: str | None = None
    #: True for the span of a failed or abandoned stream, which is a child of its call's span.
    is_stream: bool = False
    is_abandoned: bool = False
    #: It is `None` if there was no error, and may be `unknown`.
    fault: str | None = None
    failed: bool = False
    #: True for a 2xx that has data beside its errors.
    is_partial: bool = False
    is_retryable: bool = False
    #: Only spans with our verdict have a category.
    category: str | None = None
    code: str | None = None
    #: Why no whole answer came: our cause, or else the type of the client's exception.
    cause: str | None = None
    request_id: str | None = None
    items: int | None = None
    failed_items: int | None = None
    #: How many of the requests that this span covers were resends.
    resends: int = 0
    #: The span's `http.request.resend_count`, if the earlier attempts have spans of their own.
    resend_count: int = 0
    #: True if our retry loop decided to send this attempt again.
    has_retry_delay: bool = False
    stop_reason: str | None = None


CallRow = tuple[RequestColumns, OutcomeColumns | None]


def row_of(span: ExportedSpan, registry: Registry) -> CallRow | None:
    """Return the row for an outgoing call or a failed stream, and `None` for any other span."""
    found = span.attributes
    is_stream = found.get(ours.IN_STREAM) in _TRUE
    if not is_stream and span.kind not in ("CLIENT", "PRODUCER"):
        return None
    method = _text(found.get("http.request.method") or found.get("http.method"))
    rpc_system = found.get("rpc.system") or found.get("rpc.system.name")
    sdk = _SDK_BY_RPC_SYSTEM.get(_text(rpc_system)) if rpc_system else None
    if not ((method and span.kind == "CLIENT") or sdk or is_stream or found.get(ours.CATEGORY)):
        return None

    url, has_path = _url_of(found)
    match = _ORIGIN_AND_PATH.match(url)
    assert match is not None  # Every part of the pattern is optional.
    host = _host_and_port(match[1])
    profile = registry.origin(url).profile(url) if host else None
    if sdk:
        profile = profile or registry.profile_for_module(sdk)
        names = _text(found.get("rpc.service")), _text(found.get("rpc.method"))
        method = ".".join(filter(None, names))
    status = _number(found.get("http.response.status_code") or found.get("http.status_code"))
    request = RequestColumns(
        unique_id(span, span.id),
        unique_id(span, span.parent_id),
        span.time,
        span.duration,
        host,
        (match[2] or "/") if has_path else None,
        method,
        status or None,
        profile.name if profile else "",
    )
    is_success = status and status < 400 and span.status != "ERROR"
    if is_success and _OUTCOME_ATTRIBUTES.isdisjoint(found):
        return request, None
    return request, _outcome_of(span, request.status, is_stream, is_sdk=bool(sdk))


def unique_id(span: ExportedSpan, span_id: str) -> str | None:
    """Join the span's trace id and `span_id` into 32 characters that SQLite can store."""
    if not span_id:
        return None
    joined = span.trace_id.zfill(16) + span_id
    return joined if joined.isascii() else ascii(joined)


def _outcome_of(
    span: ExportedSpan, status: int | None, is_stream: bool, *, is_sdk: bool
) -> OutcomeColumns:
    """Read a span's error, fault and retries. `is_sdk` is True for a span such as botocore's."""
    found = span.attributes
    category, cause = _text(found.get(ours.CATEGORY)), _text(found.get(ours.CAUSE))
    if cause is None and span.status == "ERROR" and not category and (status or 0) < 400:
        cause = _exception_of(span)
    is_abandoned = found.get(ours.ABANDONED) in _TRUE or (
        not (category or is_sdk) and _looks_abandoned(span, status, cause)
    )
    fault = None if is_abandoned else _fault_of(span, status, category, cause)
    failed = fault not in (None, "none")
    resend_count = _number(found.get(ours.RESEND_COUNT)) or 0
    # botocore's one span covers all of its attempts.
    sdk_resends = (_number(found.get("retry_attempts")) or resend_count) if is_sdk else 0
    # Without a category, `error.code` and `request_id` come from another library and mean
    # something else.
    code = _text(found.get(ours.CODE)) if category else None
    request_id = (category and found.get(ours.REQUEST_ID)) or found.get("aws.request_id")
    return OutcomeColumns(
        named_vendor=_text(found.get(ours.VENDOR)),
        service=_text(span.resource.get("service.name")),
        is_stream=is_stream,
        is_abandoned=is_abandoned,
        fault=fault,
        failed=failed,
        is_partial=failed and span.status != "ERROR" and 200 <= (status or 0) < 300,
        is_retryable=found.get(ours.RETRYABLE) in _TRUE,
        category=category,
        code=code,
        cause=cause,
        request_id=_text(request_id) if failed else None,
        items=_number(found.get(ours.BATCH_SIZE)),
        failed_items=_number(found.get(ours.BATCH_FAILED)),
        resends=sdk_resends or min(resend_count, 1),
        resend_count=0 if is_sdk else resend_count,
        has_retry_delay=ours.RETRY_DELAY_MS in found,
        stop_reason=_text(found.get(ours.RETRY_STOP_REASON)),
    )


def _looks_abandoned(span: ExportedSpan, status: int | None, exception: str | None) -> bool:
    """True if a span without our attributes shows a cancelled call, as those of 0.3 do.

    aiohttp's instrumentor records the cancellation as an error. Python's other instrumentors
    leave the span with neither an error nor an HTTP status. Tracers in other languages may omit
    the status of a success, so there its absence proves nothing.
    """
    if span.status == "UNSET" and status is None:
        return span.resource.get("telemetry.sdk.language") == "python"
    return exception in _CANCELLATIONS


def _fault_of(
    span: ExportedSpan, status: int | None, category: str | None, cause: str | None
) -> str | None:
    """Return the fault that the span states, or else infer it. `None` means no error."""
    if (stated := _text(span.attributes.get(ours.FAULT))) in _FAULTS:
        return stated
    has_error_status = status is not None and status >= 400
    if span.status == "OK":  # The application has marked this outcome as normal.
        return "none" if category or has_error_status else None
    if category in _CATEGORIES:
        return usual_fault(_CATEGORIES[category], _CAUSES.get(cause))
    if status is not None and has_error_status:
        return usual_fault(by_status(status).category, None)
    if category or span.status == "ERROR":
        return _FAULT_BY_EXCEPTION.get(cause, "unknown")
    return None


def _exception_of(span: ExportedSpan) -> str | None:
    """Return the name of the exception's class. Its message is not used, as it quotes the URL."""
    name = _text(span.attributes.get("error.type")) or span.exception
    return shortened(name.rpartition(".")[2]) if isinstance(name, str) else None


def _url_of(found: Attributes) -> tuple[str, bool]:
    """Return the URL, from either semantic convention, and whether the span gives its path."""
    url = found.get("url.full") or found.get("http.url")
    if isinstance(url, str) and not url.startswith("/"):
        # Remove the userinfo first, since the limit could cut off the `@` that marks it.
        return printable((_url.origin_and_path(url) if "@" in url else url)[:_MAX_URL]), True
    name = found.get(ours.SERVER_ADDRESS) or found.get("net.peer.name") or found.get("http.host")
    host = _text(name) or ""
    port = _number(found.get("server.port") or found.get("net.peer.port"))
    path = _text(found.get("url.path") or found.get("http.target") or url) or ""
    address = f"{host}:{port}" if host and port and ":" not in host else host
    return f"https://{address}/{path.removeprefix('/')}", bool(path)


@lru_cache(maxsize=1024)
def _host_and_port(origin: str) -> str:
    """Return the host of `scheme://host:port`, with the port unless that is 80 or 443."""
    host, port, _ = _url.split(origin)
    if port not in (None, 80, 443):
        host = f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
    return shortened(host)


def _text(value: object) -> str | None:
    """Return an attribute's value as short, printable text, or `None` if it is absent or empty."""
    if value is None:
        return None
    text = str(value)
    return (text or None) if len(text) <= MAX_LENGTH and text.isprintable() else shortened(text)


def _number(value: object) -> int | None:
    """Return an attribute's value as a small whole number, or `None` if it is not one."""
    if value is None:
        return None
    text = str(value).removesuffix(".0")
    return int(text) if text.isdecimal() and len(text) < 10 else None
