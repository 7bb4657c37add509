"""The entry points of decoding: chooses a response's profile and rules, and decodes its body."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

from .._config import Settings
from .._model import (
    TRANSIENT,
    Body,
    Category,
    Cause,
    DecodedError,
    HeaderPairs,
    ParsedError,
    ParsedResult,
    Undecoded,
    VendorError,
    never,
    usual_fault,
)
from .._profiles.patterns import RouteTarget
from .._profiles.schema import Batch, Profile, SuccessError
from . import decoder, streams
from .credentials import credentials, is_echo, without_echoes
from .fields.envelope import RequestLine, Verdict
from .in_2xx import batches, successes


class Head(NamedTuple):
    """All that is known of a response before its body."""

    method: str | None
    url: str
    host: str
    request_headers: Callable[[], HeaderPairs]
    status: int
    #: With lower-case names.
    headers: dict[str, str]
    profile: Profile | None
    #: The tests for a failure inside a 2xx.
    rules: Sequence[successes.SuccessRule]
    #: How to read the outcomes of the items, for a 2xx that answers a batch.
    batch: Batch | None
    is_stream: bool
    #: How much of the body is decoded.
    limit: int

    @property
    def request(self) -> RequestLine:
        return RequestLine(self.method, self.url)

    @property
    def may_be_error(self) -> bool:
        """True if the body as a whole can be an error. Error events in a stream do not count."""
        return self.status >= 400 or bool(self.rules) or self.batch is not None

    @property
    def declared_length(self) -> int | None:
        """The `Content-Length`, if it is a plain number that nothing overrides."""
        is_overridden = "transfer-encoding" in self.headers
        declared = "" if is_overridden else self.headers.get("content-length", "")
        return int(declared) if declared.isdecimal() and len(declared) < 20 else None


def head_of(
    settings: Settings,
    method: str | None,
    url: str,
    request_headers: Callable[[], HeaderPairs],
    status: int,
    header_pairs: HeaderPairs,
    default_profile: str | None = None,
    operation: str | None = None,
) -> Head:
    """Build a response's `Head`, choosing its profile and the rules for failures inside a 2xx.

    `operation` is the API operation's name, if the client library has parsed the response.
    """
    headers = decoder.plain_headers(header_pairs)
    origin = settings.registry.origin(url)
    profile = origin.profile(url, headers)
    if profile is None and default_profile is not None:
        profile = settings.registry.get(default_profile)
    is_stream = streams.is_stream(headers.get("content-type", ""))
    rules: Sequence[successes.SuccessRule] = ()
    batch = None
    if operation is not None and profile is not None:
        rules = [rule for rule in profile.success_errors if operation in rule.operations]
        batch = next((each for each in profile.batches if operation in each.operations), None)
    elif status < 400 and not is_stream and successes.may_hold_error(headers):
        rules = successes.rules_for(settings, origin, method, url, status)
        if profile is not None and profile.batches and 200 <= status < 300:
            target = RouteTarget(method, url, decoder.plain_headers(request_headers()) or None)
            batch = origin.batch(target, status, profile)
    if rules:
        rules = [rule for rule in rules if not _lacks_header(rule, headers)]
    return Head(
        method,
        url,
        origin.host,
        request_headers,
        status,
        headers,
        profile,
        rules,
        batch,
        is_stream,
        settings.max_body_bytes,
    )


def _lacks_header(rule: successes.SuccessRule, headers: dict[str, str]) -> bool:
    """Return True if `rule` tests a header that the response lacks, and so cannot match."""
    return isinstance(rule, SuccessError) and rule.when.header not in (None, *headers)


def decode_body(
    head: Head, body: Body, parsed: ParsedError | ParsedResult | None = None
) -> DecodedError | None:
    """Decode a response's body, stream or not. Return the error, or `None` for a success.

    `parsed` is what the client library made of the body, if it parsed it.
    """
    if isinstance(parsed, ParsedError) and head.status < 400:
        return decode_event(head, streams.ErrorEvent({"message": parsed.message}, parsed.code))
    headers = head.headers
    if body.is_decompressed and "content-encoding" in headers:
        headers = {name: value for name, value in headers.items() if name != "content-encoding"}
    decoded = _decode_document(head, headers, body, parsed)
    if head.is_stream and (decoded is None or decoded.undecoded):
        content_type, encoding = headers["content-type"], headers.get("content-encoding", "")
        reader = streams.reader_for(content_type, encoding, head.limit)
        if event := reader.feed(body.data) or reader.close():
            return decode_event(head, event)
        if reader.answer.is_unfinished and head.status < 300 and body.problem is None:
            return broken_stream(head, "truncated")
        if decoded is not None and "stream" in content_type.lower():
            decoded = decoded._replace(undecoded="streaming")
    return decoded and _without_echoes(head, decoded)


def _decode_document(
    head: Head, headers: dict[str, str], body: Body, parsed: object
) -> DecodedError | None:
    """Decode a body as one document. The user's `success_errors` go before a built-in batch."""
    if (batch := head.batch) is None:
        return _read(
            head, headers, body, head.rules, parsed if isinstance(parsed, ParsedError) else None
        )
    if decoded := _read(head, headers, body, _rules_before_batch(head)):
        return decoded
    if isinstance(parsed, ParsedResult):
        return decode_batch(head, batches.in_document(batch, parsed.document))
    if failed := batches.in_body(batch, headers, body, head.limit):
        return decode_batch(head, failed, body.problem)
    return _read(head, headers, body, head.rules)


def _read(
    head: Head,
    headers: dict[str, str],
    body: Body,
    rules: Sequence[successes.SuccessRule],
    parsed: ParsedError | None = None,
) -> DecodedError | None:
    """Call `decoder.read` with the status, profile, size limit and request of `head`."""
    return decoder.read(
        head.status, headers, body, head.limit, head.profile, rules, parsed, request=head.request
    )


def _rules_before_batch(head: Head) -> list[successes.SuccessRule]:
    """Return the user's `success_errors` rules, or none if the batch rule is the user's too."""
    users = head.profile and head.profile.users
    if users is None or head.batch in users.batches:
        return []
    return [rule for rule in head.rules if rule in users.success_errors]


def decode_batch(
    head: Head, failed: batches.FailedBatch | None, problem: Undecoded | None = None
) -> DecodedError | None:
    """Return the error for a batch, judged by its most common failure, or `None` if none failed.

    `problem` is the reason why the body could not be read in full, if there is one.
    """
    if failed is None or head.batch is None:
        return None
    (status, code, document), counts, is_uniform, other_codes = failed
    arguments = (status or head.status, head.headers, document, head.profile)
    settled = None
    if status is None and code is None and (category := head.batch.category):
        settled = Verdict(category, category in TRANSIENT, "the profile's category for this batch")
    decoded = decoder.read_failure(*arguments, code=code, request=head.request, settled=settled)
    error, rule = replace(decoded.error, status=head.status), decoded.rule
    if other_codes and decoded.is_expected:
        decoded = decoded._replace(is_expected=False)
        error = replace(error, fault=usual_fault(error.category, None))
    is_partial = counts.size is None or counts.failed != counts.size
    if is_partial:
        error, rule = replace(error, retryable=False), "part of the request may have succeeded"
    decoded = decoded._replace(
        error=error,
        rule=rule,
        undecoded=problem if counts.failed is None else None,
        partial=is_partial,
        arrived=problem is None,
        was_refused=decoded.was_refused if is_uniform else never,
        batch=counts,
        other_codes=other_codes,
    )
    return _without_echoes(head, decoded)


def decode_event(head: Head, event: streams.ErrorEvent) -> DecodedError:
    """Return the error for an error event inside a stream."""
    arguments = (head.status, head.headers, event.document, head.profile)
    decoded = decoder.read_failure(*arguments, code=event.code, request=head.request)
    return _without_echoes(head, decoded)


def broken_stream(head: Head, cause: Cause) -> DecodedError:
    """Return a retryable error for a successful response whose body was cut short by `cause`."""
    error = VendorError(
        status=head.status,
        vendor=head.profile.name if head.profile else None,
        request_id=request_id(head),
        retryable=True,
        category=Category.UNAVAILABLE,
        cause=cause,
    )
    return DecodedError(error, f"no whole answer came: {cause}")


def request_id(head: Head) -> str | None:
    """Return the request id in the response's headers, unless it repeats a credential."""
    found = decoder.header_request_id(head.headers, head.profile)
    # Cloud Storage's id for the start of a resumable upload is that upload's credential.
    sent = credentials(head.headers.get("location", ""), ())
    sent += credentials(head.url, head.request_headers())
    return None if found is None or is_echo(found, sent) else found


def decode_whole(
    settings: Settings,
    status: int,
    header_pairs: HeaderPairs,
    body: bytes | bytearray | memoryview | str,
    url: str | None,
) -> DecodedError | None:
    """Decode a complete response that comes without a request, as for the public `decode()`."""
    head = head_of(settings, None, url or "", tuple, status, header_pairs)
    origin, limit = settings.registry.origin(head.url), head.limit
    rules = successes.rules_for(settings, origin, None, head.url, status)
    start = body if head.batch is not None else body[: limit + 1]
    data = start.encode("utf-8", "replace") if isinstance(start, str) else bytes(start)
    return _decode_document(head._replace(rules=rules), head.headers, Body(data), None)


def _without_echoes(head: Head, decoded: DecodedError) -> DecodedError:
    """Return `decoded` without any field that repeats one of the request's credentials."""
    sent = credentials(head.url, head.request_headers())
    error = without_echoes(decoded.error, sent) if sent else decoded.error
    return decoded if error is decoded.error else decoded._replace(error=error)
