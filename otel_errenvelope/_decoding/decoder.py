"""Decodes a status, headers and a body into a `DecodedError`, given the vendor's profile."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from .._guard import Guard
from .._model import (
    Body,
    Category,
    DecodedError,
    HeaderPairs,
    ParsedError,
    Undecoded,
    VendorError,
    never,
)
from .._profiles.locations import Location, values_at
from .._profiles.schema import Profile
from .._text import as_detail
from . import hooks
from .bodies import documents
from .fields import waits
from .fields.codes import as_code, find_code, specific_code
from .fields.envelope import UNKNOWN_REQUEST, Facts, RequestLine, Verdict, as_message, find_message
from .fields.request_ids import as_request_id, find_request_id
from .in_2xx import hidden_failures
from .in_2xx.successes import SuccessRule
from .judging import blocks, refusals, verdicts
from .judging.meanings import by_status, embedded_status

_MAX_HEADERS = 128
_MAX_HEADER_NAME = 64
_MAX_HEADER_VALUE = 1024
_MAX_JOINED = 32
# Each line of these adds to a list. A second line of any other header is a proxy's repeat.
_LIST_HEADERS = frozenset({"ratelimit", "www-authenticate", "content-encoding"})
_BROKE_OFF = Verdict(Category.SERVER, True, "the answer had begun, and no cause is given")
_KEEP_POLLING = ("authorization_pending", "slow_down")
_OAUTH_CODE = (Location(None, ("error",)),)
_DECODING = Guard("decoding a response")


def plain_headers(pairs: HeaderPairs) -> dict[str, str]:
    """Return headers as a dict of text with lower-case names, limited in number and length."""
    headers: dict[str, str] = {}
    for raw_name, raw_value in pairs:
        if raw_value is None or len(raw_name) > _MAX_HEADER_NAME:
            continue
        name = (raw_name.decode("latin-1") if isinstance(raw_name, bytes) else raw_name).lower()
        value = raw_value.decode("latin-1") if isinstance(raw_value, bytes) else str(raw_value)
        if name not in headers:
            if len(headers) < _MAX_HEADERS:
                headers[name] = value[:_MAX_HEADER_VALUE]
        elif not headers[name]:
            headers[name] = value[:_MAX_HEADER_VALUE]
        elif name in _LIST_HEADERS:
            headers[name] = f"{headers[name]}, {value}"[:_MAX_HEADER_VALUE]
    return headers


def read(
    status: int,
    headers: dict[str, str],
    body: Body,
    limit: int,
    profile: Profile | None,
    rules: Sequence[SuccessRule] = (),
    parsed: ParsedError | None = None,
    *,
    request: RequestLine = UNKNOWN_REQUEST,
) -> DecodedError | None:
    """Decode a response, or return `None` for a success.

    `rules` are the tests for a failure inside a 2xx, from `successes.rules_for`.
    """
    code, message = parsed or (None, None)
    with _DECODING:
        if status < 400 and not hidden_failures.may_be_in(rules, body.data):
            return None
        document, undecoded = documents.parse(body, headers, limit)
        is_partial = has_more = False
        if status < 400:
            if (failure := hidden_failures.find(rules, headers, document)) is None:
                return None
            document, is_partial, has_more = failure
        elif blocked := read_block(status, headers, document, body, limit, profile, request):
            undecoded = None if undecoded == "malformed" else undecoded  # We understood the page.
            return blocked._replace(undecoded=undecoded, arrived=body.problem is None)
        facts = _gather_facts(request, status, headers, document, profile, code, message)
        if undecoded and _needs_no_body(facts, code, message):
            undecoded = None
        decoded = _judge(facts, profile, is_partial, undecoded, body.problem is None)
        is_long = undecoded == "too_large" and refusals.is_too_long(headers, limit)
        return decoded._replace(was_refused=never) if is_partial or has_more or is_long else decoded
    return _by_status_alone(status) if status >= 400 else None


def read_failure(
    status: int,
    headers: dict[str, str],
    document: object,
    profile: Profile | None,
    *,
    code: str | None = None,
    request: RequestLine = UNKNOWN_REQUEST,
    settled: Verdict | None = None,
) -> DecodedError:
    """Decode a parsed document that is known to be a failure, whatever the status.

    That is an error event inside a stream, or the body that an SDK's exception carries.
    """
    with _DECODING:
        facts = _gather_facts(request, status, headers, document, profile, code, None)
        facts.settled = settled
        if facts.status < 400 and facts.code is None:
            facts.if_unexplained = _BROKE_OFF
        decoded = _judge(facts, profile)
        # Below 400 the vendor had begun to answer, so the request ran.
        return decoded if status >= 400 else decoded._replace(was_refused=never)
    return _by_status_alone(status)


def read_block(
    status: int,
    headers: dict[str, str],
    document: object,
    body: Body,
    limit: int,
    profile: Profile | None,
    request: RequestLine,
) -> DecodedError | None:
    """Decode an error from a CDN, firewall or proxy. Return `None` if the vendor itself answered.

    The vendor did not write such a response, so a built-in profile gives it only the vendor's name.
    The user's own profile applies in full.
    """
    block = blocks.find(status, headers, document, body, limit, request.url)
    if block is None:
        return None
    users = profile and profile.users
    facts = _gather_facts(request, status, headers, document, users, None, None)
    verdict = Verdict(block.category, False, "")
    if block.category is Category.RATE_LIMIT:
        facts.status = 429
        verdict, facts.wait = verdicts.judge(facts, None)
    facts.settled = verdict._replace(rule=f"{block.by} answered in place of the vendor")
    facts.is_block = True
    facts.request_id = as_request_id(block.request_id) or facts.request_id
    if not (users and users.names_code(facts.code)):
        # The general rules would take a firewall's reference for a code.
        facts.code = block.code or (facts.code if block.cause else None)
    decoded = _judge(facts, users)
    error = decoded.error
    error = replace(
        error,
        vendor=profile.name if profile else None,
        cause=block.cause,
        fault="none" if error.fault == "none" else block.fault,
    )
    is_users_limit = error.category is Category.RATE_LIMIT and error.category != verdict.category
    was_refused = error.retryable and (status == 429 or is_users_limit)
    return decoded._replace(error=error, was_refused=lambda: was_refused)


def header_request_id(headers: dict[str, str], profile: Profile | None) -> str | None:
    """Return the request id in `headers`, found by the profile or else by the general rules."""
    facts = Facts(200, headers, None, UNKNOWN_REQUEST)
    if profile is not None:
        _apply_profile(profile, facts)
    return facts.request_id or find_request_id(headers, [], None)


def _by_status_alone(status: int) -> DecodedError:
    """Build an error from the status only. It is the fallback when decoding raises."""
    category, retryable, rule, _ = by_status(status)
    return DecodedError(VendorError(status=status, retryable=retryable, category=category), rule)


def _gather_facts(
    request: RequestLine,
    status: int,
    headers: dict[str, str],
    document: object,
    profile: Profile | None,
    code: str | None,
    message: str | None,
) -> Facts:
    """Collect a response's code, message, request id, wait and details.

    Each comes from the client library (`code`, `message`), or else the profile, or else the general
    rules.
    """
    facts = Facts(status, headers, document, request)
    if status < 400:
        facts.status = embedded_status(facts.nodes) or status
    if code or message:
        facts.code, facts.message = _usable_code(code, facts, profile), as_message(message)
    if profile is not None:
        _apply_profile(profile, facts)
    facts.code = facts.code or find_code(facts.status, headers, facts.nodes)
    if not (profile and profile.users and profile.users.names_code(facts.code)):
        facts.code = specific_code(facts) or facts.code
    facts.message = facts.message or find_message(facts.nodes, facts.code)
    facts.request_id = facts.request_id or find_request_id(
        headers, facts.nodes, facts.code, facts.message
    )
    if facts.wait is None:
        facts.wait = waits.stated_wait(headers, facts.nodes)
    return facts


def _needs_no_body(facts: Facts, code: str | None, message: str | None) -> bool:
    """Return True if the client library parsed the body, or the whole body is just the code."""
    if message or (code and as_code(code, facts.status)):
        return True
    return facts.document == {documents.PLAIN_TEXT: facts.code}


def _judge(
    facts: Facts,
    profile: Profile | None,
    is_partial: bool = False,
    undecoded: Undecoded | None = None,
    arrived: bool = True,
) -> DecodedError:
    """Build the `DecodedError` for `facts`: judge them, then apply the profile's hook."""
    verdict, wait = verdicts.judge(facts, profile)
    if is_partial:
        verdict = verdict._replace(retryable=False, rule="part of the request succeeded")
    error = VendorError(
        status=facts.http_status,
        vendor=profile.name if profile else None,
        code=facts.code,
        request_id=facts.request_id,
        retryable=verdict.retryable,
        retry_after=wait,
        category=verdict.category,
        message=facts.message,
        details=facts.details,
    )
    rule = verdict.rule
    if profile is not None and profile.hook is not None:
        refined = hooks.refine(profile.hook, error, facts)
        if refined is not error:
            error, rule = refined, f"profile {profile.name}: hook {profile.hook}"
    refused = refusals.check_for(facts, error.category, verdict.is_from_prose)
    decoded = DecodedError(error, rule, undecoded, is_partial, arrived, refused)
    if facts.code in _KEEP_POLLING and facts.code in values_at(_OAUTH_CODE, {}, facts.document):
        decoded = decoded._replace(is_device_poll=True)
    if profile is not None and profile.refusals:
        decoded = decoded._replace(has_envelope=refusals.has_envelope(facts, profile))
    return decoded.as_expected() if profile and verdicts.is_expected(facts, profile) else decoded


def _usable_code(value: object, facts: Facts, profile: Profile | None) -> str | None:
    """Return `value` as a code, or `None` if it is prose or only repeats the status."""
    # A code that the profile lists is one, even if it reads like prose or repeats the status.
    if profile is not None and isinstance(value, str) and value in profile.codes:
        return value
    code = as_code(value, facts.http_status)
    is_listed = profile is not None and code in profile.codes
    return code if is_listed or code != str(facts.status) else None


def _apply_profile(profile: Profile, facts: Facts) -> None:
    """Fill in `facts` from the profile's locations. For each fact, the first usable value wins."""
    headers, document = facts.headers, facts.document
    for value in values_at(profile.code, headers, document):
        facts.code = facts.code or _usable_code(value, facts, profile)
    for value in values_at(profile.request_id, headers, document):
        facts.request_id = facts.request_id or as_request_id(value)
    for value in values_at(profile.message, headers, document):
        facts.message = facts.message or as_message(value)
    for layer in profile.layers:
        for locations, unit in ((layer.retry_after_ms, 0.001), (layer.retry_after, 1.0)):
            for value in values_at(locations, headers, document):
                if facts.wait is None:
                    facts.wait = waits.seconds(value, headers, unit)
    for key, locations in profile.details.items():
        for location in locations:
            for value in _details_at(location, headers, document):
                if (detail := as_detail(value)) is not None:
                    facts.details.setdefault(key, detail)


def _details_at(location: Location, headers: dict[str, str], document: object) -> list[object]:
    """Return the values of a detail at `location`. A last step of `*` joins a list's strings."""
    if "loc" in location.path and _names_unknown_field(location, document):
        return []
    if location.path[-1:] != ("*",):
        return values_at([location], headers, document)
    lists = values_at([location._replace(path=location.path[:-1])], headers, document)
    return [
        ",".join(item for item in items[:_MAX_JOINED] if isinstance(item, str) and as_detail(item))
        for items in lists
        if isinstance(items, list)
    ]


def _names_unknown_field(location: Location, document: object) -> bool:
    """Return True if `location` is in the `loc` of a Pydantic error about an unknown key.

    That `loc` repeats the caller's input, where any other names one of the API's fields.

    https://docs.pydantic.dev/latest/errors/validation_errors/#extra_forbidden
    """
    if location.path[-2:-1] != ("loc",) or location.path[-1] == "0":
        return False
    kind = location._replace(path=(*location.path[:-2], "type"))
    return "extra_forbidden" in values_at([kind], {}, document)
