"""Decodes what SDKs raise, by the shapes that their exceptions have in common.

Most keep a status, headers and a body, on the exception itself or on a response class of their
own. Nothing here calls a method of either, or a property that might read a body.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from .._config import Settings
from .._guard import causes
from .._model import Body, DecodedError
from . import decoder, streams
from .bodies import documents
from .credentials import credentials, without_echoes
from .fields.envelope import RequestLine

_RESPONSE_NAMES = ("response", "raw_response", "http_response", "resp", "meta")
_STATUS_NAMES = ("status_code", "http_status", "status", "code")
_URL_NAMES = ("url", "api_url", "uri")
_BODY_NAMES = ("http_body", "body", "json_body", "data", "content", "error", "resp_body")
# `content` is a property that may read from the socket. `_content` is where azure-core and
# requests keep a body that has been read, and there is no public way to ask whether it has.
_STORED_BODY_NAMES = ("data", "body", "content", "text", "_content")
_SIGNS_OF_RESPONSE = frozenset({"http_body", "body", "data", "uri", "request_info"})
#: The parts of a body that an SDK keeps as attributes, when it does not keep the body.
_FIELD_NAMES = ("code", "status", "type", "title", "detail", "message", "msg", "reason")
_MAX_TRANSLATIONS = 8
# An exception can hold anything under any name, and these are what using it then raises.
_ODD_VALUE_ERRORS = (AttributeError, LookupError, RuntimeError, TypeError, ValueError)


class _KeptResponse(NamedTuple):
    """What an exception has kept of the vendor's response."""

    status: int
    headers: dict[str, str]
    #: Bytes or text, or what the SDK parsed from them.
    body: object
    url: str = ""
    #: The request's credentials, which the vendor may have echoed.
    sent: Sequence[str] = ()
    #: The code, where the SDK has already picked it out.
    code: str | None = None


def error_in(exception: BaseException, settings: Settings) -> DecodedError | None:
    """Decode the response kept by an SDK's exception or its causes. Return `None` if none is."""
    for cause in causes(exception):
        try:
            kept = _response_in(cause)
        except _ODD_VALUE_ERRORS:
            continue
        if kept is not None:
            return _decode(kept, type(cause).__module__, settings)
    return None


def has_body_of_its_own(exception: BaseException) -> bool:
    """Return True if the exception has a body and its response has none, as in users' tests."""
    own = vars(exception)
    has_body = _first_body([own.get("body")]) or _shows_failure(own.get("details"))
    return bool(has_body) and not _stored_body(attribute(exception, "response"))


def original_of(exception: BaseException) -> BaseException:
    """Return the exception that a library translated into this one, or else `exception` itself.

    Some libraries, such as litellm, translate an exception without `raise ... from`, and may attach
    a made-up response with another status and another vendor's URL. The provider's status and
    request id are then only in the `__context__`. That can also be an unrelated earlier failure, so
    it counts only if the new exception quotes it.
    """
    for _ in range(_MAX_TRANSLATIONS):
        original = exception.__context__
        if original is None or not _is_translation(exception, original):
            break
        exception = original
    return exception


def _is_translation(exception: BaseException, original: BaseException) -> bool:
    """Return True if `exception` has no real response, and repeats `original`'s message or body."""
    try:
        response = attribute(exception, "response")
        # An httpx response that came through a transport has extensions, such as `http_version`.
        if attribute(response, "extensions") == {} and attribute(exception, "status_code"):
            body = _stored_body(response)
            if body and body == _stored_body(attribute(original, "response")):
                return True
        elif response is not None or exception.__suppress_context__ or _response_in(exception):
            return False
        return bool(_message(original)) and _message(original) in _message(exception)
    except _ODD_VALUE_ERRORS:
        return False


def _message(exception: BaseException) -> str:
    """Return an exception's message, from its `message` attribute or its arguments."""
    # Not `str()`, since some exceptions read their response to describe themselves.
    texts = (attribute(exception, "message"), *exception.args)
    text = next((text for text in texts if isinstance(text, str | bytes)), "")
    return repr(text) if isinstance(text, bytes) else text  # as a format string quotes it


def _response_in(exception: BaseException) -> _KeptResponse | None:
    """Collect the status, headers, body and URL that one exception kept, or return `None`."""
    for parsed in _values([exception], ("response", "last_response")):
        if isinstance(parsed, dict) and isinstance(parsed.get("Error"), dict):
            return _response_in_dict(parsed)
        if isinstance(parsed, dict) and parsed.get("ok") is False:  # as tests of slack_sdk pass it
            return _KeptResponse(200, {}, parsed)

    response = _response_object(exception)
    holders = (response, exception)
    request = next(_values(holders, ["request"]), None)
    status = _status(response) or _status(exception)
    body = _stored_body(response) or _kept_body(exception)
    if status is None:
        # An error event. The SDK keeps the request, and what was under the event's `error`.
        if request is None or not isinstance(body, dict | str):
            return None
        status, body = 200, body if _shows_failure(body) else {"error": body}
    elif response is None and body is None and not _stands_for_response(exception, request):
        return None
    request = request or attribute(exception, "request_info")  # This is aiohttp's name for it.
    url = _url(exception, response, request)
    sent = credentials(url, _pairs(attribute(request, "headers")))
    return _KeptResponse(status, _headers(holders), body or _fields(exception), url, sent)


def _response_in_dict(parsed: dict[str, object]) -> _KeptResponse:
    """Read the dict in which botocore keeps an error. One from an event stream has no metadata."""
    metadata = parsed.get("ResponseMetadata")
    metadata = metadata if isinstance(metadata, dict) else {}
    error = parsed["Error"]
    code = error.get("Code") if isinstance(error, dict) else None
    return _KeptResponse(
        _as_status(metadata.get("HTTPStatusCode")) or 200,
        decoder.plain_headers(_pairs(metadata.get("HTTPHeaders"))),
        {"Error": error, "RequestId": metadata.get("RequestId")},
        code=code if isinstance(code, str) else None,
    )


def _stands_for_response(exception: BaseException, request: object) -> bool:
    """Return True if an exception with a status, but no response or body, came from a vendor.

    A web framework's exception has a status to answer with, but no place for a body or an address.
    An SDK that keeps a request and no response has given a timeout a status of its own choosing.
    """
    return request is None and not _SIGNS_OF_RESPONSE.isdisjoint(dir(exception))


def _response_object(exception: BaseException) -> object:
    """Return the first of the exception's response attributes and arguments that has a status."""
    candidates = (*_values([exception], _RESPONSE_NAMES), *exception.args)
    for candidate in candidates:
        if not isinstance(candidate, BaseException) and _status(candidate):
            return candidate
    return None


def _status(holder: object) -> int | None:
    """Return the HTTP status in one of the usual attributes of `holder`, or `None`."""
    return next(filter(None, map(_as_status, _values([holder], _STATUS_NAMES))), None)


def _as_status(value: object) -> int | None:
    return int(value) if isinstance(value, int) and 200 <= value < 600 else None


def _headers(holders: tuple[object, object]) -> dict[str, str]:
    """Return the first headers found on the response or the exception, which are the `holders`."""
    # httplib2's response is itself the dictionary of its headers.
    for headers in (*_values(holders, ["headers", "resp_headers"]), holders[0]):
        if pairs := _pairs(headers):
            return decoder.plain_headers(pairs)
    return {}


def _pairs(headers: object) -> list[tuple[str | bytes, object]]:
    """Return the name and value pairs of any library's headers object, or an empty list."""
    # `email.message.Message` is no Mapping, and websockets' `items` raises for a repeated name.
    items = attribute(headers, "raw_items") or attribute(headers, "items")
    pairs = items() if callable(items) else headers if isinstance(headers, list) else ()
    if not isinstance(pairs, Iterable):
        return []  # It is a mock.
    return [pair for pair in pairs if isinstance(pair, tuple) and isinstance(pair[0], str | bytes)]


def _stored_body(response: object) -> object:
    """Return the body that `response` has already read, without running any of its properties."""
    for holder in (response, attribute(response, "internal_response")):
        stored = getattr(holder, "__dict__", {})
        if body := _first_body(stored.get(name) for name in _STORED_BODY_NAMES):
            return body
    return None


def _kept_body(exception: BaseException) -> object:
    """Return the body that is kept on the exception itself, or `None`."""
    if hasattr(exception, "read"):  # it is the response as well, so its properties may read
        return _stored_body(exception)
    details = attribute(exception, "details")  # the whole body for some, and one field for others
    return _first_body(_values([exception], _BODY_NAMES)) or (
        details if _shows_failure(details) else None
    )


def _first_body(values: Iterable[object]) -> object:
    """Return the first value that is non-empty bytes, text, a dict or a list, or else `None`."""
    plain = (bytes(v) if isinstance(v, bytearray | memoryview) else v for v in values)
    return next((v for v in plain if isinstance(v, bytes | str | dict | list) and v), None)


def _fields(exception: BaseException) -> dict[str, object]:
    """Rebuild a body from the exception's attributes, such as `code` and `message`."""
    fields = {name: attribute(exception, name) for name in _FIELD_NAMES}
    # Beside a status, `reason` is the phrase of the status line.
    fields["message"] = fields["message"] or fields["msg"] or fields["reason"]
    del fields["reason"]
    return {name: value for name, value in fields.items() if isinstance(value, str | int)}


def _url(exception: BaseException, response: object, request: object) -> str:
    """Return the request's URL from any of the three objects, or an empty string."""
    holders = [response, request, exception]
    # An SDK that copies urllib's error leaves the URL behind in the original.
    headers = attribute(exception, "headers")
    if headers is not None and attribute(exception.__context__, "headers") is headers:
        holders.append(exception.__context__)
    for url in map(str, _values(holders, _URL_NAMES)):
        if url.startswith(("http://", "https://")):
            return url
    node = attribute(response, "node")  # of a cluster
    scheme, host, port = (attribute(node, name) for name in ("scheme", "host", "port"))
    return f"{scheme}://{host}:{port}/" if scheme and host and port else ""


def _decode(kept: _KeptResponse, module: str, settings: Settings) -> DecodedError | None:
    """Decode a kept response, or return `None` if it shows no failure.

    `module` is where the exception's class is defined. It identifies the vendor if there is no URL.
    """
    status, headers, document, url, sent, code = kept
    body, limit = Body(), settings.max_body_bytes
    if isinstance(document, bytes | str):
        start = document[: limit + 1]
        body = Body(start.encode("utf-8", "replace") if isinstance(start, str) else start)
        document, _ = documents.parse(body, headers, limit)
    is_failed_redirect = status >= 300 and status != 304 and not (code or "0").isdecimal()
    if status < 400 and not is_failed_redirect:
        # SDKs also raise over a good response, such as one that does not fit their schema.
        is_prose = isinstance(document, dict) and documents.PLAIN_TEXT in document
        is_event = is_prose and streams.is_stream(headers.get("content-type", ""))
        if status >= 300 or not (is_event or _shows_failure(document)):
            return None
    registry = settings.registry
    profile = registry.origin(url).profile(url, headers)
    if not url:
        profile = profile or registry.profile_for_module(module)
    request = RequestLine(None, url)
    decoded = decoder.read_block(status, headers, document, body, limit, profile, request)
    if decoded is None:
        decoded = decoder.read_failure(
            status, headers, document, profile, code=code, request=request
        )
    return decoded._replace(error=without_echoes(decoded.error, sent))


def _shows_failure(document: object) -> bool:
    """Return True if a parsed body has an error key, `"ok": false` or `"type": "error"`."""
    if not isinstance(document, Mapping):
        return False
    has_error = any(document.get(key) for key in ("error", "errors", "Error"))
    return has_error or document.get("ok") is False or document.get("type") == "error"


def _values(holders: Iterable[object], names: Iterable[str]) -> Iterator[object]:
    """Yield each attribute in `names` of each holder, skipping those that are missing or `None`."""
    found = (attribute(holder, name) for holder in holders for name in names)
    return (value for value in found if value is not None)


def attribute(holder: object, name: str) -> object:
    """Return an attribute of any object, or `None` if it is missing or reading it raises."""
    try:
        return getattr(holder, name, None)
    except Exception as fault:  # A property can raise, as httpx's `request` does if it is unset.
        if isinstance(fault, TimeoutError):
            raise  # This is a job's time limit.
        return None
