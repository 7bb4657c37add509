"""Finds a failure that is reported in the body of a 2xx.

Calling a success an error is worse than missing an error. So the general rules need a sign of
failure, and no payload beside it: a job that failed is a resource, fetched successfully.

In this module `fields` is the result of `_filled_fields`, and `payload` is the set of its keys that
hold a result, as opposed to an error, a status or metadata.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import starmap
from typing import NamedTuple

from ..._profiles.locations import Location, values_at
from ..._profiles.schema import SuccessError
from ..bodies.documents import PLAIN_TEXT
from ..fields.envelope import plain_key
from ..judging import wording
from ..judging.phrases import Wording
from .successes import GeneralRule, SuccessRule, is_attachment

# All keys below are normalised by `plain_key`: lower case, without punctuation.
_ERRORS = frozenset(
    {"error", "errors", "err", "errorresponse", "errormessage", "errormessages", "errormsg"}
    | {"errordescription", "errorcodes", "fault", "refusalreason", "errorarray", "errorlist"}
)
_ERROR_CODES = frozenset({"errcode", "errorcode", "errno", "errorno", "errornum", "retcode"})
# These hold a success as often as a failure, and vendors do not agree on its number.
_OUTCOME_CODES = frozenset({"code", "statuscode", "status", "ret", "resultcode", "responsecode"})
_MESSAGES = frozenset(
    {"message", "msg", "statusmsg", "statusmessage", "errmsg", "retmsg", "statusdescription"}
    | {"responsemessage", "longmessage", "shortmessage"}
)
_FLAGS = frozenset({"ok", "success", "issuccess", "successful", "succeeded"})
# These say "it failed" only beside a reason.
_STATUSES = frozenset(
    {"status", "stat", "result", "resultcode", "responsestatus", "responsestatusdescription"}
)
_OUTCOMES = _STATUSES | {"response", "type", "object"}
_TEXTS = (
    *("message", "msg", "errormsg", "errormessage", "description", "detail", "type", "reason"),
    *("faultstring", PLAIN_TEXT),
)
_NOTICES = frozenset({"note", "information"})
_WRAPPERS = frozenset(
    {"response", "baseresp", "meta", "status", "header", "responsemetadata", "responsestatus"}
    | {"reply"}
)
_RESOURCE_KEYS = frozenset(
    {"id", "uuid", "sid", "name", "url", "self", "createdat", "created", "updatedat", "startedat"}
    | {"finishedat", "completedat", "jobid", "taskid", "runid", "duration", "state", "progress"}
)
_SOAP_KEYS = frozenset({"header", "id", "encodingstyle"})
_XML_RPC_FAULT = Location(None, ("methodResponse", "fault", "value", "struct", "member"))
# Other keys that an error envelope may carry.
# `re` compiles this on first use, since few processes need it.
_METADATA_KEYS = (
    r"err(?:or)?(?:[a-z]{2,12})?|(?:req(?:uest)?|trace|correlation|log|user|account|session)id|[a-z]{0,8}time"
    r"|timestamp|ts|date|took|(?:api)?version|path|method|reason|details?|description|title|hint"
    r"|doc(?:s|umentation)?(?:url)?|moreinfo|help|warnings?|metadata|extensions|retryafter"
    r"|servedby|pspreference|jsonrpc|elapsed|creditcount|action|service|region|query"
    r"|(?:server|client)requestid|responseid|transactid"
)
_NO_ERROR = frozenset(
    {"", "ok", "success", "successful", "none", "null", "nil", "false", "no", "no error", "noerror"}
    | {"no_error", "no errors", "no_errors", "s_ok", "n/a", "-", "成功"}
    | {"200", "201", "202", "204"}
)
_FAILURE_WORDS = frozenset({"error", "fail", "failure", "false", "nok", "notok", "ko"})
# These words often give the outcome of a job or a check. A failed call tends to say "error".
_CHECK_FAILURES = ("fail", "failure")
# `re` compiles this on first use too. "Not completed successfully" must not match.
_SUCCESS_TEXT = (
    r"(?i)(?:(?!un|not?\b|never|partial|fail)\w+ ){0,4}(?:success(?:ful(?:ly)?)?|succeeded)\W*"
    r"|ok|no errors?\b.*"
)
_MAX_FIELDS = 24
_MAX_TEXT = 300
_MAX_ECHOES = 2
_MAX_XML_DEPTH = 6


class HiddenFailure(NamedTuple):
    """A failure that was found in a 2xx."""

    #: The document, or the part of it that describes the failure.
    document: object
    #: The response carries data beside its errors.
    is_partial: bool = False
    #: It has other fields, which seem to repeat the request but may show that work was done.
    has_more: bool = False


def may_be_in(rules: Sequence[SuccessRule], data: bytes) -> bool:
    """Return False if `rules` cannot find a failure in `data`, judging without parsing it.

    This spares most GraphQL responses, which can be large, from being parsed.
    """
    if any(rule is not GeneralRule.GRAPHQL for rule in rules):
        return True
    # Bytes that do not start as a JSON object may be compressed, so they cannot be searched.
    return bool(rules) and (b'"errors"' in data or not data.startswith(b'{"'))


def find(
    rules: Sequence[SuccessRule], headers: dict[str, str], document: object
) -> HiddenFailure | None:
    """Apply `rules` to a parsed body in order, and return the first failure found."""
    for rule in rules:
        if rule is GeneralRule.GRAPHQL:
            failure = _in_graphql(document)
        elif rule is GeneralRule.ANY_BODY:
            failure = _in_any_body(headers, document)
        else:
            failure = _by_profile(rule, headers, document)
        if failure is not None:
            return failure
    return None


def _by_profile(
    rule: SuccessError, headers: dict[str, str], document: object
) -> HiddenFailure | None:
    """Return the failure that a profile's rule finds. It is partial if `rule.data` has data."""
    if not _shows_failure(rule, headers, document):
        return None
    data = values_at([rule.data], {}, document) if rule.data else ()
    return HiddenFailure(document, any(map(_has_data, data)))


def _shows_failure(rule: SuccessError, headers: dict[str, str], document: object) -> bool:
    """Return True if a value at `rule.when` is `rule.equals` or, without that, is truthy."""
    values = values_at([rule.when], headers, document)
    if rule.equals is None:
        return any(values)
    is_flag = isinstance(rule.equals, bool)
    return any(value == rule.equals and isinstance(value, bool) == is_flag for value in values)


def _in_graphql(document: object) -> HiddenFailure | None:
    """Return the failure in a GraphQL response that has `errors`, or in a list of responses."""
    if isinstance(document, list):
        return _first_failure(
            document, [_in_graphql(item) for item in document if type(item) is dict]
        )
    if not isinstance(document, dict):
        return None
    errors = document.get("errors")
    if not (isinstance(errors, list) and errors and isinstance(errors[0], dict)):
        return None
    if "message" in errors[0] or document.keys() <= {"data", "errors", "extensions"}:
        return HiddenFailure(document, _has_data(document.get("data")))
    return None


def _has_data(data: object) -> bool:
    """Return True if `data` holds anything but nulls. GraphQL nulls each field that failed."""
    if isinstance(data, dict):
        return any(value is not None for value in data.values())
    return data is not None


def _first_failure(
    items: list[object], outcomes: list[HiddenFailure | None]
) -> HiddenFailure | None:
    """Return the first failure in `outcomes`, as partial unless all `items` failed wholly."""
    failed = [outcome for outcome in outcomes if outcome is not None]
    if not failed:
        return None
    is_partial = len(failed) < len(items) or any(failure.is_partial for failure in failed)
    return HiddenFailure(failed[0].document, is_partial)


def _in_any_body(headers: dict[str, str], document: object) -> HiddenFailure | None:
    """Return the failure that the general rules find in a body. Stored files are skipped.

    The rules know XML, JSON-RPC, search engines' bulk replies, GraphQL and error envelopes.
    """
    is_stored_file = ("last-modified" in headers and "etag" in headers) or is_attachment(headers)
    if is_stored_file:
        return None
    if "xml" in headers.get("content-type", "") and isinstance(document, dict):
        return _in_xml(document)
    if isinstance(document, list):
        return _first_failure(document, [_in_json_rpc(item) for item in document])
    if not isinstance(document, dict) or len(document) > _MAX_FIELDS:
        return None
    if "jsonrpc" in document or document.keys() == {"result", "error", "id"}:
        return _in_json_rpc({"jsonrpc": "", **document})
    if document.get("errors") is True and isinstance(items := document.get("items"), list):
        return _in_bulk(items)
    if _is_graphql(document):
        return _in_graphql(document)
    return (
        _envelope_failure(document)
        if _is_error_envelope(_filled_fields(document), may_unwrap=True)
        else None
    )


def _envelope_failure(source: dict[str, object]) -> HiddenFailure:
    """Wrap an error envelope, setting `has_more` if it has payload beside a failing status."""
    fields = _filled_fields(source)
    has_status = _has_failing_status(fields) or "ack" in fields
    return HiddenFailure(source, has_more=has_status and any(starmap(_is_payload, fields.items())))


def _in_xml(document: dict[str, object]) -> HiddenFailure | None:
    """Return the failure in an XML document: an XML-RPC fault, or an error envelope.

    The search descends from the root, and through SOAP's body, while an element wraps just one
    other.
    """
    if fault := _xml_rpc_fault(document):
        return HiddenFailure(fault)
    element, is_answer = document, True
    for _ in range(_MAX_XML_DEPTH):
        fields = _filled_fields(element)
        for key in _SOAP_KEYS if is_answer else ():
            fields.pop(key, None)
        if fields.keys() & {"error", "errors", "fault"} and _is_error_envelope(fields):
            return _envelope_failure(element)
        children = [key for key in fields if key in _ERRORS or not _is_metadata(key)]
        if len(children) != 1:
            break
        name, child = children[0], fields[children[0]]
        if not isinstance(child, dict) or len(child) > _MAX_FIELDS:
            break
        # Below the root or SOAP's body, only an element that is named for an outcome counts.
        if is_answer or name in ("result", "response", "reply"):
            inner = _filled_fields(child)
            if _is_error_envelope(inner, may_unwrap=True) or _is_failed_xml_answer(inner):
                return _envelope_failure(child)
        element, is_answer = child, name in ("envelope", "body")
    return None


def _xml_rpc_fault(document: dict[str, object]) -> dict[str, object] | None:
    """Return an XML-RPC fault as `{"faultCode": ..., "faultString": ...}`, or None."""
    fault = {}
    for members in values_at([_XML_RPC_FAULT], {}, document):
        for member in members[:2] if isinstance(members, list) else ():
            if isinstance(member, dict):
                value = member.get("value")
                typed = next(iter(value.values()), None) if isinstance(value, dict) else value
                fault[str(member.get("name"))] = typed
    return fault or None


def _is_failed_xml_answer(fields: dict[str, object]) -> bool:
    """Return True if an element has an error and a failing status, and is no resource or report.

    Other payload is allowed, as XML answers often keep the skeleton of a result beside an error.
    """
    errors = [value for key, value in fields.items() if _holds_error(key, value)]
    # A filter is only what the request asked for.
    payload = {k for k, v in fields.items() if _is_payload(k, v) and not k.startswith("filter")}
    is_resource = any(key.endswith("id") or key in _RESOURCE_KEYS for key in payload)
    # A line of text beside other facts is how the report on a job looks.
    is_report = bool(payload) and all(isinstance(error, str) for error in errors)
    return bool(errors) and _has_failing_status(fields) and not is_resource and not is_report


def _in_json_rpc(item: object) -> HiddenFailure | None:
    """Return a failure if `item` is a JSON-RPC response with an error object and no result."""
    if not isinstance(item, dict) or "jsonrpc" not in item or item.get("result") is not None:
        return None
    error = item.get("error")
    is_error = isinstance(error, dict) and ("code" in error or "message" in error)
    return HiddenFailure(item) if is_error else None


def _in_bulk(items: list[object]) -> HiddenFailure | None:
    """Return the first failed action in the `items` of a search engine's bulk reply.

    Each action is reported as `{"index": {"status": 429, "error": {...}}}`.
    """
    reports = [next(iter(item.values()), None) for item in items if isinstance(item, dict)]
    failed = [report for report in reports if isinstance(report, dict) and report.get("error")]
    if not failed:
        return None
    # The failure is partial unless every action failed with the same status as the first.
    alike = [report for report in failed if report.get("status") == failed[0].get("status")]
    described = {key: failed[0].get(key) for key in ("status", "error")}
    return HiddenFailure(described, is_partial=len(alike) < len(items))


def _is_graphql(document: dict[str, object]) -> bool:
    """Return True if `document` has GraphQL-shaped `errors`, and else only data and metadata."""
    errors = document.get("errors")
    others = document.keys() - {"data", "errors"}
    if not isinstance(errors, list) or not all(_is_metadata(plain_key(key[:64])) for key in others):
        return False
    first = errors[0] if errors and isinstance(errors[0], dict) else {}
    return "message" in first and not first.keys().isdisjoint(("path", "locations", "extensions"))


def _filled_fields(source: dict[str, object]) -> dict[str, object]:
    """Return the fields that are not null or empty, with their keys normalised by `plain_key`."""
    return {
        plain_key(key[:64]): value
        for key, value in source.items()
        if value is not None and (value or not isinstance(value, str | list | dict))
    }


def _is_error_envelope(fields: dict[str, object], *, may_unwrap: bool = False) -> bool:
    """Return True if `fields` report that this call failed, and do not describe a result.

    With `may_unwrap`, also look one level down, inside wrappers such as `response` or `meta`.
    """
    if _claims_success(fields):
        return False
    if fields.get("ack") == "Failure":
        return fields.keys().isdisjoint(_RESOURCE_KEYS - {"id"})
    payload = {key for key, value in fields.items() if _is_payload(key, value)}
    has_error = any(_holds_error(key, value) for key, value in fields.items())
    message = next((value for key, value in fields.items() if key in _MESSAGES), None)

    if any(_means_failure(fields[key]) or fields[key] == 0 for key in _FLAGS.intersection(fields)):
        is_explained = has_error or message is not None or "description" in fields
        return not payload or (is_explained and payload.isdisjoint(_RESOURCE_KEYS))
    texts = (fields[key] for key in fields if key in _ERRORS or key == "errortext")
    if any(isinstance(it, str) and re.fullmatch(_SUCCESS_TEXT, it[:_MAX_TEXT]) for it in texts):
        return False
    if not payload and (has_error or (message is not None and _says_it_failed(fields))):
        return True
    if _has_failing_status(fields) and _is_explained(fields, payload, message, has_error):
        return True
    text = message or fields.get("detail")
    if (
        payload <= {"data", "result"}
        and isinstance(text, str)
        and _has_failing_number(fields, text)
    ):
        return True
    if payload == {"status"} and str(fields["status"]).lower() == "failed":
        # A job may have "failed" too, but seldom because of this call's credential or rate.
        refusals = (wording.BAD_API_KEY, wording.BAD_CREDENTIAL, wording.THROTTLED)
        return not _meanings(message).isdisjoint(refusals)
    if len(fields) == 1 and not _NOTICES.isdisjoint(fields):
        said = _meanings(*fields.values())
        windows = (wording.SHORT_WINDOW, wording.LONG_WINDOW)
        return wording.THROTTLED in said and not said.isdisjoint(windows)
    return may_unwrap and any(map(_is_error_envelope, _wrapped_outcomes(fields, payload)))


def _wrapped_outcomes(fields: dict[str, object], payload: set[str]) -> list[dict[str, object]]:
    """Return the fields of each wrapper such as `response`, unless there is other payload."""
    messages = fields.get("messages")
    if "baseresp" in payload:  # This and `messages` come beside an empty result.
        payload = {"baseresp"}
    elif isinstance(messages, dict) and "resultCode" in messages:
        payload = {"messages"}
    elif payload == {"request", "reply"}:
        payload = {"reply"}
    elif not all(
        key in _WRAPPERS or (len(fields) == 1 and key.endswith("response")) for key in payload
    ):
        return []
    wrapped = (fields[key] for key in payload)
    inner = [
        _filled_fields(it) for it in wrapped if isinstance(it, dict) and len(it) <= _MAX_FIELDS
    ]
    for outcome in inner if payload == {"status"} else ():
        outcome.pop("createdat", None)  # the time of the answer, not of a resource
    return inner


def _has_failing_status(fields: dict[str, object]) -> bool:
    """Return True if a status field is false or a word like "error", or the message is NOTOK."""
    statuses = (fields[key] for key in _STATUSES.intersection(fields))
    return any(map(_means_failure, statuses)) or fields.get("message") == "NOTOK"


def _is_explained(
    fields: dict[str, object], payload: set[str], message: object, has_error: bool
) -> bool:
    """Return True if a failing status comes with an error or a failure message, and no result."""
    if has_error:
        is_of_check = any(str(fields.get(key)).lower() in _CHECK_FAILURES for key in _STATUSES)
        return not is_of_check and _are_echoes(fields, payload)
    if isinstance(message, dict | list):
        return payload <= _MESSAGES and _holds_error("error", message)
    is_bare = payload <= {"data", "result"} and _are_echoes(fields, payload)
    failures = {*wording.OF_FAILURE, wording.ALREADY_EXISTS, wording.NOT_FOUND}
    return is_bare and not _meanings(message or fields.get("data")).isdisjoint(failures)


def _are_echoes(fields: dict[str, object], payload: set[str]) -> bool:
    """Return True if `payload` is only a few strings that seem to repeat the request.

    An id, a time or a count would instead describe something that exists.
    """
    held = [key for key in payload if key != "id" or fields[key] != 0]
    return len(held) <= _MAX_ECHOES and all(
        isinstance(value := fields[key], str)
        and not value.isdecimal()  # In XML, a count is text too.
        and key not in _RESOURCE_KEYS
        and not key.endswith(("id", "at", "job", "task"))
        for key in held
    )


def _meanings(text: object) -> frozenset[Wording]:
    """Return the meanings that `wording` finds at the start of `text`, if that is a string."""
    return wording.in_message(text[:_MAX_TEXT]) if isinstance(text, str) else frozenset()


def _claims_success(fields: dict[str, object]) -> bool:
    """Return True if a flag, a status or an error code such as 0 says that the call worked."""
    for key, value in fields.items():
        text = value if isinstance(value, str) else ""
        if key in _FLAGS and (value == 1 or text.lower() in ("true", "1")):
            return True
        if key in _OUTCOMES and text.lower() in ("ok", "success"):
            return True
        if key in _ERROR_CODES and not _is_failing_code(value):
            return True
    return False


def _is_payload(key: str, value: object) -> bool:
    """Return True if a field holds a result, and not an error, a status or metadata."""
    if key in _OUTCOMES or key in _OUTCOME_CODES:
        # "failed" and "running" are the states of a job. "REQUEST_DENIED" is a code.
        if isinstance(value, str):
            is_code = key not in _OUTCOMES or "_" in value or value.lstrip("-").isdigit()
            return not (is_code or value.lower() in _FAILURE_WORDS or value == "Refused")
        return isinstance(value, list | dict) or value is True
    if key in _MESSAGES:
        return not isinstance(value, str)
    return not (key in _ERRORS or key in _ERROR_CODES or key in _FLAGS or _is_metadata(key))


def _is_metadata(key: str) -> bool:
    """Return True for a key that error envelopes also carry, such as a request id or a time."""
    return re.fullmatch(_METADATA_KEYS, key) is not None


def _holds_error(key: str, value: object) -> bool:
    """Return True if `key` names an error or an error code, and `value` reports a real one."""
    if key in _ERROR_CODES:
        return _is_failing_code(value)
    if key not in _ERRORS:
        return False
    if isinstance(value, list):
        first = value[0]
        if isinstance(first, dict) and any(plain_key(key[:64]) == "createdat" for key in first):
            return False  # a list of errors that were logged
        return _describes_error(first)
    return (value is True and key != "errors") or _describes_error(value)


def _describes_error(value: object) -> bool:
    """Return True if the value of an error field is text or an object that reports a failure.

    A bare number is a count or a measurement, and some vendors send `{"code": "ok"}` on success.
    """
    if isinstance(value, str):
        return _is_failing_code(value) and not value.replace(".", "").isdigit()
    if not isinstance(value, dict):
        return False
    fields = _filled_fields(value)
    codes = [fields[key] for key in ("code", "errorcode", "errcode", "number") if key in fields]
    if codes:
        code = codes[0]  # SOAP 1.2 has its code in a `Value`.
        return _is_failing_code(code.get("Value") if isinstance(code, dict) else code)
    if fields.keys() == {"error"}:  # XML's `<Errors><Error>`
        return not isinstance(fields["error"], str) and _holds_error("error", fields["error"])
    return any(isinstance(fields.get(key), str) and _is_failing_code(fields[key]) for key in _TEXTS)


def _is_failing_code(code: object) -> bool:
    """Return True for a string or integer other than zero, "ok", 200 and their like."""
    if isinstance(code, bool) or not isinstance(code, str | int):
        return False
    text = str(code).strip().lower()
    return text not in _NO_ERROR and text.strip("0") != ""


def _means_failure(value: object) -> bool:
    """Return True for `False`, or a word such as "error" or "fail"."""
    return value is False or (isinstance(value, str) and value.lower() in _FAILURE_WORDS)


def _says_it_failed(fields: dict[str, object]) -> bool:
    """Return True if `error` is a failing number, or an outcome field such as `status` fails."""
    if isinstance(number := fields.get("error"), int) and _is_failing_code(number):
        return True
    return any(_means_failure(fields[key]) for key in _OUTCOMES.intersection(fields))


def _has_failing_number(fields: dict[str, object], message: str) -> bool:
    """Return True if a numeric code and `message` together show a failure.

    Success is 0 for some vendors and 1, 200 or 10000 for others, so the message must speak of
    failure too, unless the code is a 4xx or 5xx with no result beside it.
    """
    keys = _OUTCOME_CODES.intersection(fields) | _ERROR_CODES.intersection(fields)
    codes = [str(fields[key]) for key in keys if _is_failing_code(fields[key])]
    numbers = [code for code in codes if code.lstrip("-").isdigit()]
    if not numbers:
        return False
    said = _meanings(message)
    if wording.SUCCEEDED in said:
        return False
    is_status = any(len(code) == 3 and code[0] in "45" for code in numbers)
    has_result = "data" in fields or "result" in fields
    return (is_status and not has_result) or not said.isdisjoint(wording.OF_FAILURE)
