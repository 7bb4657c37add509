"""Decides whether an event reports that the stream failed, or only mentions an error.

Streams also carry generated text, tool results, log records and the results of batch jobs, and any
of them may have a key named `error`. Calling a success an error is the worse mistake, so an event
counts only in a shape that reports on the call itself.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import NamedTuple

from ..._model import Body
from ..bodies import documents
from ..fields.envelope import plain_key

# A key or a value that names an error, but not the `"error": null` that some send in each event.
_NAMES_ERROR = re.compile(rb'(?:rror(?:s|Detail)?|RROR|\.failed)"(?!\s{0,8}:\s{0,8}null)')

#: Names and types of events that end the call. Those of one failed step or tool are not here.
_FAILURES = frozenset(
    {"error", "response.error", "conversation.response.error", "run_error"}
    | {"response.failed", "thread.run.failed"}
)
#: Names and types that say nothing of what an event holds.
_NEUTRAL = frozenset({"", "message", "data", "chunk", "completion", "next"})
#: Cohere's last event, which gives the reason for stopping.
_ENDINGS = frozenset({"message-end", "stream-end"})

#: Keys, as `plain_key` spells them, that stand beside `error` in an envelope.
_ENVELOPE_KEYS = frozenset(
    {"error", "errors", "errordetail", "errortype", "errorcode", "errormessage", "errortext"}
    | {"errordescription", "code", "type", "object", "message", "detail", "details", "param"}
    | {"status", "statuscode", "httpstatuscode", "requestid", "retryafter", "extensions"}
    | {"ok", "success", "done", "model", "createdat"}
)
#: Keys that mark a log record, a tool's result, or the result for one item of many.
_RECORD_KEYS = frozenset(
    {"level", "loglevel", "levelname", "severity", "logger", "msg", "customid", "recordid"}
    | {"tool", "toolname", "toolcallid", "tooluseid", "callid", "jobid", "taskid", "itemid"}
)

# A string, which may lack its closing quote, or a character of JSON's structure.
_TOKEN = re.compile(rb'"[^"\\]*(?:\\.[^"\\]*)*("?)|[{}\[\],:]', re.DOTALL)
_CLOSERS = {b"{": b"}", b"[": b"]"}
# The cut may have split an escape sequence.
_LAST_ESCAPE = re.compile(rb"\\+(?:u[0-9a-fA-F]{0,3})?\Z")
_KEPT_OF_CUT_STRING = 2048

_Fields = Mapping[str, object]


class ErrorEvent(NamedTuple):
    """The event by which a stream said that it failed."""

    #: The parsed payload, or the part of it that holds the error.
    document: object
    #: The code, where the framing gives it and the payload does not.
    code: str | None = None


def may_hold_error(data: bytes) -> bool:
    """Return False if `data` cannot be an error event, judging by a quick text search."""
    return b"rror" in data or b"RROR" in data or b".failed" in data


def error_in_event(name: bytes, data: bytes, *, is_cut: bool) -> ErrorEvent | None:
    """Return the error in a server-sent event with these `event` and `data` fields, or None."""
    kind = name.decode("latin-1").lower()
    if kind in _FAILURES and may_hold_error(name):
        return ErrorEvent(error_part(parse_payload(data, is_cut=is_cut)))
    if kind not in _NEUTRAL and kind not in _ENDINGS:
        return None
    return _error_in(data, is_cut, may_be_record=False)


def error_in_line(line: bytes, *, is_cut: bool) -> ErrorEvent | None:
    """Return the error in one JSON line, or None.

    The test is stricter than for server-sent events, as logs and exports also come as JSON lines.
    """
    return _error_in(line, is_cut, may_be_record=True)


def error_part(document: object) -> object:
    """Return the error envelope inside an event's document.

    This drops the response or run around it, whose `status` and `id` are not the error's.
    """
    if not isinstance(document, dict):
        return document
    if _is_watch_error(document):
        return document["object"]
    if isinstance(response := document.get("response"), dict) and "error" not in document:
        return {"error": response.get("error")}
    if "last_error" in document:
        return {"error": document["last_error"]}
    # The type of the event is not the type of the error.
    return {
        key: value
        for key, value in document.items()
        if not (key in ("type", "event") and _lower(value) in _FAILURES - {"error"})
    }


def _error_in(payload: bytes, is_cut: bool, may_be_record: bool) -> ErrorEvent | None:
    """Parse an event's payload, and return its error if it reports that the call failed.

    `may_be_record` means that the stream could be a log or an export, so more proof is needed.
    """
    if not may_hold_error(payload) or not _NAMES_ERROR.search(payload):
        return None
    document = parse_payload(payload, is_cut=is_cut)
    if isinstance(document, list) and len(document) == 1:  # Google wraps its errors in a list
        document = document[0]
    if not isinstance(document, dict):
        return None
    if _is_watch_error(document):
        return ErrorEvent(error_part(document))
    fields = {plain_key(key[:64]): value for key, value in document.items() if value is not None}
    if not _RECORD_KEYS.isdisjoint(fields) or True in (fields.get("ok"), fields.get("success")):
        return None
    if _reports_failure(fields, may_be_record):
        return ErrorEvent(error_part(document))
    return _error_in_finish(fields)


def _reports_failure(fields: _Fields, may_be_record: bool) -> bool:
    """Return True if an event's type, or its `error` or `errors`, says that the call failed."""
    kind = _lower(fields.get("type") or fields.get("event"))
    error = fields.get("error") or fields.get("errordetail")
    is_envelope = fields.keys() <= _ENVELOPE_KEYS
    if kind in _FAILURES or fields.get("object") == "error":
        is_generic = kind in ("", "error")
        return is_envelope or not (may_be_record and is_generic) or _is_error_object(error)
    if kind not in _NEUTRAL and not kind.endswith("error"):
        return False  # an event of another type, with an error of its own
    if not _is_set(error):
        # GraphQL. With `data` beside them, the subscription goes on.
        errors = fields.get("errors")
        return is_envelope and isinstance(errors, list) and any(map(_is_error_object, errors))
    if is_envelope or "choices" in fields or "jsonrpc" in fields:
        return True
    return not may_be_record and _has_code(error)


def _error_in_finish(fields: _Fields) -> ErrorEvent | None:
    """Return an error if the finish reason is "error", as at Mistral, OpenRouter and Cohere."""
    choices = fields.get("choices")
    if isinstance(choices, list):
        endings = choices
    elif _lower(fields.get("type") or fields.get("eventtype")) in _ENDINGS:
        endings = [fields.get("delta") or {"finish_reason": fields.get("finishreason")}]
    else:
        return None
    for ending in endings:
        if isinstance(ending, dict) and ending.get("finish_reason") in ("error", "ERROR"):
            return ErrorEvent({"error": ending.get("error")})
    return None


def _is_watch_error(document: _Fields) -> bool:
    """Return True for the ERROR event of a Kubernetes watch.

    https://kubernetes.io/docs/reference/using-api/api-concepts/#410-gone-responses
    """
    status = document.get("object")
    return document.get("type") == "ERROR" and isinstance(status, dict) and "code" in status


def _is_set(error: object) -> bool:
    """Return True if an `error` field is `true`, real text, or an object with some value.

    A number is a measurement, and some serialisers write an unset error with empty fields.
    """
    if isinstance(error, dict):
        return any(error.values())
    if isinstance(error, str):
        return error.strip().lower() not in ("", "null", "none", "false")
    return error is True


def _is_error_object(error: object) -> bool:
    return isinstance(error, dict) and any(map(error.get, ("message", "code", "type", "title")))


def _has_code(error: object) -> bool:
    return isinstance(error, dict) and any(map(error.get, ("code", "type", "status")))


def _lower(value: object) -> str:
    """Return `value` in lower case, or "" if it is not a string."""
    return value.lower() if isinstance(value, str) else ""


def parse_payload(payload: bytes, *, is_cut: bool) -> object:
    """Parse an event's payload, or return None. If `is_cut`, close the truncated JSON first."""
    if is_cut and payload.lstrip().startswith((b"{", b"[")):
        payload = _close_json(payload)
    return documents.parse(Body(payload), {}, len(payload))[0]


def _close_json(start: bytes) -> bytes:
    """Close JSON that was cut short, and drop the member that the cut went through.

    A string that is a member's value is kept in part, since it may be the error's message.
    """
    closers: list[bytes] = []
    end, previous = 0, b""
    for match in _TOKEN.finditer(start):
        token = match[0]
        if token in _CLOSERS:
            closers.append(_CLOSERS[token])
            end = match.end()
        elif token in (b"}", b"]"):
            del closers[-1:]
            end = match.end()
        elif token == b",":
            end = match.start()
        elif previous == b":" and match[1]:
            end = match.end()
        elif previous == b":":
            text = _LAST_ESCAPE.sub(b"", token[:_KEPT_OF_CUT_STRING])
            return start[: match.start()] + text + b'"' + b"".join(reversed(closers))
        previous = token
    return start[:end] + b"".join(reversed(closers))
