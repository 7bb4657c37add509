"""The public functions that work without instrumentation."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

from . import _clients, _state
from ._decoding import responses, sdk_errors
from ._guard import causes
from ._model import DecodedError, PlainRequest, VendorError
from ._observing import expectations
from ._observing.no_response import NO_RESPONSE, head_of, noted, verdict_on
from ._observing.tracking import TrackedResponse, left_on, track

if TYPE_CHECKING:
    from ._config import Settings
    from ._retry.policy import RetryPolicy

Headers = Mapping[Any, Any] | Iterable[tuple[Any, Any]] | None
ClientT = TypeVar("ClientT")


def decode(
    status: int, headers: Headers, body: bytes | str | None, *, url: object = None
) -> VendorError | None:
    """Decode a response, or return `None` if it is no error. It never raises for a bad body.

    `body` may still be compressed as its `Content-Encoding` says. `url` picks the profile. The
    method is unknown here, so the path alone decides whether to look for a failure inside a 2xx.
    """
    if not isinstance(status, int):
        raise TypeError(f"status must be an int, not {type(status).__name__}")
    if not isinstance(body, bytes | bytearray | memoryview | str | None):
        raise TypeError(f"body must be bytes or str, not {type(body).__name__}")
    pairs: Any = getattr(headers, "items", lambda: headers or ())()
    address = None if url is None else str(url)
    return _error(
        responses.decode_whole(_state.settings(), int(status), pairs, body or b"", address)
    )


def error_of(response_or_exception: object, *, no_response: bool = False) -> VendorError | None:
    """Return the `VendorError` of a client library's response, or of the one behind an exception.

    Return `None` for a success. A call that got no whole answer, such as one that timed out, also
    gives `None` unless `no_response` is set. The response stays as readable as it was.

    Without instrumentation there is only the exception to go by. A proxy that httpx or urllib
    cannot reach then has the cause `refused`, a wait for aiohttp's pool looks like a timeout, and
    urllib's read timeout has no URL and so no vendor.
    """
    subject, settings = response_or_exception, _state.settings()
    if subject is None:
        return None
    if isinstance(subject, BaseException):
        original = sdk_errors.original_of(subject)
        error = _error_in(original, subject, settings)
        if error is None and no_response:
            return _error(_failure_in((*causes(subject), *causes(original)), settings))
        return error
    tracked = _read(subject, settings)
    if tracked is None:
        raise TypeError(
            "expected a requests or httpx response, one of aiohttp, urllib3 or urllib, "
            f"or an exception, not {type(subject).__name__}"
        )
    return _error(tracked.verdict())


def with_retries(client: ClientT, policy: RetryPolicy | None = None) -> ClientT:
    """Make a session of requests or aiohttp, or a client of httpx, retry, and return it.

    Its adapters, transports and mounts stay as they are. A second call replaces the policy.
    """
    from ._retry.config import ATTRIBUTE, RetryConfig  # Most applications never ask for retries.

    library = _clients.library_of_session(client)
    support = library and _clients.client_named(library.name).retry
    if library is None or support is None:
        raise TypeError(
            "expected a requests Session, an httpx Client or AsyncClient, or an aiohttp "
            f"ClientSession, not {type(client)!r}"
        )
    install_hooks = partial(_clients.keep_retry_hooks, library.name)
    vars(client)[ATTRIBUTE] = RetryConfig(policy, install_hooks=install_hooks)
    support.adopt(client)
    return client


def _read(response: object, settings: Settings) -> TrackedResponse | None:
    """Track a client library's response and read its body ahead. Return None for other objects."""
    client = _clients.client_of_response(response)
    if client is None:
        return None
    tracked = track(client, response, settings)
    if tracked.wants_body:
        tracked.set_rest(client.read_ahead(response, tracked.head.limit))
    return tracked


def _error(decoded: DecodedError | None) -> VendorError | None:
    return None if decoded is None else decoded.error


def _with_expectations(raised: BaseException, decoded: DecodedError) -> DecodedError:
    """Return `decoded`, marked as expected if the call that raised `raised` expected it."""
    if _state.active is not None and _state.active.recorder.was_expected(decoded.error):
        return decoded.as_expected()
    return expectations.applied(expectations.of_exception(raised), decoded)


def _error_in(
    exception: BaseException, raised: BaseException, settings: Settings
) -> VendorError | None:
    """Decode the response that `exception` carries, or else the body that an SDK kept of it.

    `raised` is what the application caught, which may wrap `exception`.
    """
    verdicts = (tracked.verdict() for tracked in _responses_in(exception, settings))
    decoded = next(filter(None, verdicts), None)
    if decoded is not None and decoded.undecoded not in ("too_slow", "unreadable"):
        return decoded.error
    kept = None if _has_status_of_no_vendor(exception) else sdk_errors.error_in(exception, settings)
    if kept is not None and (decoded is None or kept.error.code or kept.error.fault == "network"):
        decoded = _with_expectations(raised, kept)
    return _error(decoded)


def _has_status_of_no_vendor(exception: BaseException) -> bool:
    """Return True if the exception's `status` is a proxy's, or made up for a garbled response."""
    with_status = (cause for cause in causes(exception) if "status" in vars(cause))
    return any(
        (client := _clients.client_of_exception(cause)) and client.failure(cause)
        for cause in with_status
    )


def _failure_in(chain: Sequence[BaseException], settings: Settings) -> DecodedError | None:
    """Return the no-response verdict for the first exception in `chain` that a client raised."""
    for cause in chain:
        if (client := _clients.client_that_raised(cause)) is None:
            continue
        if (failure := client.failure(cause)) is None:
            return None
        if (verdict := noted(cause)) is not None:
            return verdict
        url = client.url_in(cause)
        head = head_of(client, settings, PlainRequest(None, url), NO_RESPONSE)
        if not url and (of_sdk := settings.registry.profile_for_module(type(chain[0]).__module__)):
            head = head._replace(profile=of_sdk)
        return _with_expectations(chain[0], verdict_on(head, failure))
    return None


def _responses_in(exception: BaseException, settings: Settings) -> Iterator[TrackedResponse]:
    """Yield the `TrackedResponse` of each response that `exception` or its causes carry."""
    for cause in causes(exception):
        own, response = vars(cause), sdk_errors.attribute(cause, "response")
        is_mock = type(response).__module__ == "unittest.mock"
        if is_mock or (left_on(response) is None and sdk_errors.has_body_of_its_own(cause)):
            response = None  # It only stands in for a response.
        found = (
            _read(cause, settings)  # An exception may be a response itself.
            or left_on(cause)
            or _read(response, settings)
            # What an SDK raises for an error event has the event as its body, and the request.
            or (left_on(own.get("request")) if "body" in own else None)
        )
        if found is not None:
            yield found
