"""Finds the vendor's error code, and rejects prose or a repeated status in its place."""

from __future__ import annotations

import re
from functools import lru_cache
from http import HTTPStatus
from itertools import islice

from ..._text import MAX_LENGTH, looks_random
from .envelope import INNER, MESSAGE_KEYS, OUTER, Facts, Node, find_message, plain_key

# The lowest rank wins. From _WEAK on, a key means other things as often as it means a code.
_WEAK = 40
_RANKS = {
    **dict.fromkeys(("errorcode", "errcode", "exceptioncode", "scimtype", "__type"), 0),
    **dict.fromkeys(("code", "ecode", "errorkey", "errorslug", "errorname", "errortag"), 10),
    **dict.fromkeys(("oauthproblem", "codemessage"), 26),
    **dict.fromkeys(("error", "err", "errortype", "errorid", "errno", "errornum"), 20),
    **dict.fromkeys(
        ("errornumber", "erroridentifier", "errorreason", "reasoncode", "resultcode", "retcode"), 26
    ),
    **dict.fromkeys(("messagecode", "messageid", "responsecode", "issue", "subcode"), 30),
    "faultcode": 35,
    "processorresponsecode": 35,
    **dict.fromkeys(("reason", "tag", "symbol", "errorstatus", "errorclass", "number"), _WEAK),
    "type": 50,
    **dict.fromkeys(("name", "slug", "label", "category", "classification", "exception"), 60),
    **dict.fromkeys(("status", "statuscode", "id", "key", "errors", "data"), 70),
}
_PREFIXED_RANK = 24
_HEADER_RANK = 28
_UNRANKED = 1000

# A pattern that is left as text is seldom needed, so `re` compiles it on first use.
_IDENTIFIER = re.compile(r"(?:-|/(?=[A-Z]{2}))?\w(?:[\w\u0300-\u036f.:/#+-]*[\w\u0300-\u036f])?")
# Smithy protocols wrap a code as `name.space#Name:uri` or `Name;Sender`.
_SHAPE = re.compile(r"(?:\w+\.[\w.]+#)?([\w.]+)(?::(?:https?://.*)?|;(?:Sender|Receiver))?")
_CODE_HEADER = re.compile(r"(?:^|-)(?:err|error|exception)-?(?:code|type|name)$|-query-error$")
# RFC 9457 allows any URI reference as a problem's type.
_PROBLEM_TYPE = r"(?:\.{0,2}/|#|tag:[\w.@-]{1,100},[0-9-]{4,10}:)[\w.:/#+-]{1,200}"
_CHALLENGE = r'\berror=(?:"([\w.-]{1,100})"|([\w.-]{1,100})(?=\s*(?:[,;]|$)|\s+\w+=))'
_NO_MEANING = frozenset(
    {"error", "errors", "err", "fail", "failed", "failure", "fault", "exception", "ko", "nok"}
    | {"ok", "success", "true", "false", "null", "none", "undefined", "0", "about:blank"}
    | {"error.list", "errorlist", "errorresponse", "error_response"}
)
# Problem types that only point at the definition of the status.
_STATUS_PAGE = (
    r"https?://(?:[\w-]+\.){0,3}(?:ietf\.org|rfc-editor\.org|w3\.org|mozilla\.org|httpstatus\w*\.)"
)
# The name of a page that lists all of the vendor's errors.
_OVERVIEW = r"(?:api-)?errors?(?:-(?:codes|glossary|handling|reference))?(?:\.html)?"
# Python's names for these changed in 3.13; servers use both.
_PHRASES = frozenset(
    {status.phrase for status in HTTPStatus}
    | {"Unprocessable Entity", "Unprocessable Content", "Request Entity Too Large"}
)
_PLAIN_PHRASES = frozenset(re.sub(r"\W", "", phrase.lower()) for phrase in _PHRASES)
# Codes that only name a class of errors: status phrases, gRPC's names, and OpenAI's, which many
# APIs copy.
_BROAD = _PLAIN_PHRASES | {
    *("invalidargument", "failedprecondition", "permissiondenied", "unauthenticated", "internal"),
    *("resourceexhausted", "unavailable", "invalidrequesterror", "ratelimiterror", "apierror"),
}
_SOAP_CLASSES = ("Client", "Server", "Sender", "Receiver")
_NAMING_KEYS = ("id", "name", "key", "label", "slug")
_MAX_TAGS = 4
_ERROR_TREES = ("errors", "error")
_MAX_NESTED = 48


def as_code(value: object, status: int) -> str | None:
    """Return `value` as a code, or `None` if it is prose, repeats `status` or looks random."""
    if type(value) is int or (type(value) is float and value.is_integer() and abs(value) < 1e18):
        value = str(int(value))
    if not isinstance(value, str):
        return None
    return _text_as_code(value.strip()[: MAX_LENGTH + 1], status)


@lru_cache(maxsize=512)
def _text_as_code(text: str, status: int) -> str | None:
    """Do the work of `as_code` for text, first removing any Smithy wrapping or URL query."""
    first, comma, rest = text.partition(", ")
    if comma and rest.startswith(first):  # a header sent twice, and joined by the client
        text = first
    if shape := _SHAPE.fullmatch(text):
        text = shape[1]
    elif text.startswith(("http://", "https://")):
        text = text.partition("?")[0]
        if re.match(_STATUS_PAGE, text) or _is_general_page(text, status):
            return None
    if not _IDENTIFIER.fullmatch(text.rstrip("/")) or looks_random(text):
        return None
    lowered = text.lower()
    if lowered in _NO_MEANING or text in _PHRASES:
        return None
    if re.sub(r"^http[_-]?", "", lowered) == str(status):
        return None
    return text[:MAX_LENGTH]


def find_code(status: int, headers: dict[str, str], nodes: list[Node]) -> str | None:
    """Return the likeliest error code in a body or headers, by the rank of its key, or `None`."""
    best, best_rank = None, _UNRANKED
    for name, fields, distance in nodes:
        if standard := _by_standard(status, name, fields):
            return standard
        for key, value in fields.items():
            rank = _rank(key)
            if rank + distance >= best_rank:
                continue
            if rank >= _WEAK and not _weak_key_counts(headers, name, fields, distance, key):
                continue
            code = as_code(value, status)
            if key == "type" and isinstance(value, str) and not code:
                code = _problem_type(value, status)
            if key == "tag" and code:
                code = _with_inner_tags(code, fields)
            if code is None or (not code.isascii() and "code" not in key):
                continue  # Chinese and Japanese prose has no spaces
            if key in ("errorid", "messageid", "id") and _is_occurrence(code):
                continue
            if key == "type" and ("/" in code or code.startswith(("tag:", "#"))):
                rank = _RANKS["error"]  # RFC 9457: the type URI is the identifier
            elif rank >= _WEAK and plain_key(code) in _PLAIN_PHRASES:
                rank += INNER  # `UNPROCESSABLE_ENTITY` yields to anything more specific
            if rank + distance < best_rank:
                best, best_rank = code, rank + distance
    if best_rank > _HEADER_RANK and (in_header := _from_headers(status, headers)):
        return in_header
    if best is None:
        return (
            _from_challenge(status, headers)
            or _in_nested_errors(status, nodes)
            or _from_error_header(status, headers)
        )
    if _is_broad(best):
        return _narrower(status, nodes, is_weak=best_rank >= _WEAK) or best
    return best


def specific_code(facts: Facts) -> str | None:
    """Return the specific code of a SOAP or Google Ads error whose code is only a broad class."""
    code, status = facts.code or "", facts.status
    if code.rpartition(":")[2] in _SOAP_CLASSES:
        text = find_message(facts.nodes, code) or ""
        return as_code(text, status) if "_" in text or text.isupper() else None
    if _is_broad(code):
        # Google Ads: `"errorCode": {"requestError": "EXPIRED_PAGE_TOKEN"}`
        for name, fields, _ in facts.nodes:
            if name == "errorcode" and len(fields) == 1:
                return as_code(next(iter(fields.values())), status)
    return None


def _is_broad(code: str) -> bool:
    """Return True if `code` only names a class of errors, as `BadRequest` does."""
    return plain_key(code) in _BROAD


def _narrower(status: int, nodes: list[Node], *, is_weak: bool) -> str | None:
    """Return a more specific code from an error's `details` or inner error, or `None`.

    A plain `code` in `details` usually describes one field. It counts only if the outer code came
    from an ambiguous key (`is_weak`).
    """
    for name, fields, _ in nodes:
        if name == "details" or name.startswith("inner"):
            value = fields.get("errorcode")
            if value is None and (is_weak or name != "details"):
                value = fields.get("code")
            if (code := as_code(value, status)) and not code.isdigit():
                return code
    return None


def _in_nested_errors(status: int, nodes: list[Node]) -> str | None:
    """Return the first code among errors that are nested under field names, at any depth."""
    queue = [(key, each[key]) for _, each, _ in nodes for key in _ERROR_TREES if key in each]
    for name, item in islice(queue, _MAX_NESTED):  # the queue grows as we go
        if isinstance(item, list):
            queue += [("error", each) for each in item[:_MAX_NESTED]]
        elif isinstance(item, dict):
            # Anywhere else, or without a message beside it, `code` may be the caller's field.
            is_error = name == "error" and isinstance(item.get("message"), str)
            if is_error and (code := as_code(item.get("code"), status)):
                return code
            inner = islice(item.items(), _MAX_NESTED)
            queue += [(key, each) for key, each in inner if isinstance(each, dict | list)]
    return None


def _problem_type(value: str, status: int) -> str | None:
    """Return an RFC 9457 `type` that is a relative or `tag:` URI as a code, or else `None`."""
    if _is_general_page(value, status) or not re.fullmatch(_PROBLEM_TYPE, value):
        return None
    return None if looks_random(value) else value[:MAX_LENGTH]


def _is_general_page(uri: str, status: int) -> bool:
    """Return True if `uri` ends in the status, or in the name of a page that lists all errors."""
    page = uri.rstrip("/").rpartition("/")[2]
    return page == str(status) or re.fullmatch(_OVERVIEW, page) is not None


def _with_inner_tags(tag: str, fields: dict[str, object]) -> str:
    """Join the nested tags of a tagged union into one code, such as `path/not_found`.

    Such a union keeps its detail under the tag's name: `{".tag": "path", "path": {...}}`.
    """
    tags, detail = [tag], fields.get(plain_key(tag))
    while isinstance(detail, dict) and len(tags) < _MAX_TAGS:
        union = detail.get("reason", detail)
        inner = as_code(union.get(".tag"), 0) if isinstance(union, dict) else None
        if inner is None:
            break
        tags.append(inner)
        detail = union.get(inner)
    return "/".join(tags)[:MAX_LENGTH]


def _rank(key: str) -> int:
    """Return how likely `key` is to have the error code as its value. Lower is likelier."""
    # A form numbers its errors from 0.
    is_prefixed = key.endswith(("errorcode", "errcode", "errorcode0"))
    is_prefixed = is_prefixed and not key.startswith(("http", "sub"))
    return _RANKS.get(key, _PREFIXED_RANK if is_prefixed else _UNRANKED)


def _by_standard(status: int, name: str, fields: dict[str, object]) -> str | None:
    """Return the code of a Kubernetes, google.rpc or SOAP 1.2 object, or `None` for any other."""
    if "reason" in fields:
        reason = fields["reason"]
        if fields.get("kind") == "Status" and isinstance(reason, str):  # Kubernetes
            return reason if reason in _PHRASES and reason.isalpha() else as_code(reason, status)
        if str(fields.get("@type"))[-9:] == "ErrorInfo":  # google.rpc.Status
            return as_code(reason, status)
    if name in ("code", "subcode") and "value" in fields and "subcode" not in fields:  # SOAP 1.2
        return as_code(fields["value"], status)
    return None


def _weak_key_counts(
    headers: dict[str, str], name: str, fields: dict[str, object], distance: int, key: str
) -> bool:
    """Return True if an ambiguous `key`, such as `type` or `name`, may be a code in this object."""
    value = fields[key]
    if distance == INNER:
        return False
    if key in ("status", "statuscode"):
        text = str(value) if isinstance(value, (str, int)) else ""
        return not (len(text) == 3 and text.isdigit())
    if key == "number":
        if type(value) is str and "xml" not in headers.get("content-type", ""):
            return False  # In JSON, a number in quotes is a PIN's or a phone's.
        # Not a field of that name, nor a card's or a phone's number.
        return name == "error" and len(str(value)) <= 8 and str(value)[:1].isdigit()
    if not isinstance(value, str):
        return False
    if key in _NAMING_KEYS and _names_callers_object(value, name, fields, distance):
        return False
    if key == "errors":
        return "_" in value
    if key == "data":
        return "_" in value and len(fields) == 2 and "error" in fields.values()
    if key == "type" and value in ("Sender", "Receiver"):
        return False
    if name == "error" or "/" in value or value.startswith("tag:") or fields.get("type") == "Error":
        return True
    # `{"errors": {"name": "taken"}}` is about a field called name.
    return any(other in fields for other in MESSAGE_KEYS if other != key) or "_" in value


def _names_callers_object(value: str, name: str, fields: dict[str, object], distance: int) -> bool:
    """Return True if an `id` or `name` value names the caller's object, not the kind of error."""
    is_quoted = any(f"{mark}{value}{mark}" in str(fields.get("message")) for mark in "'\"`")
    is_plain_word = value.islower() and value.replace("-", "").isalnum()
    return is_quoted or (distance > OUTER and (name == "meta" or is_plain_word))


def _is_occurrence(code: str) -> bool:
    """Return True if an id has so many digits that it names one failure, not a kind of error."""
    digits = sum(map(str.isdigit, code))
    return digits > 6 or (digits > 1 and len(code) > 12)


def _from_headers(status: int, headers: dict[str, str]) -> str | None:
    """Return the code in a header such as `x-amzn-errortype` or `x-error-code`, or `None`."""
    for name in filter(_CODE_HEADER.search, headers):
        if code := as_code(headers[name], status):
            return code
    return None


def _from_error_header(status: int, headers: dict[str, str]) -> str | None:
    """Return the code in a header such as `x-acme-error`. It is often prose, so is tried last."""
    codes = (as_code(value, status) for name, value in headers.items() if name.endswith("-error"))
    return next((code for code in codes if code and not code.isdigit()), None)


def _from_challenge(status: int, headers: dict[str, str]) -> str | None:
    """Return the code in `WWW-Authenticate: Bearer error="invalid_token"` (RFC 6750), or `None`."""
    match = re.search(_CHALLENGE, headers.get("www-authenticate", ""))
    return as_code(match[1] or match[2], status) if match else None
