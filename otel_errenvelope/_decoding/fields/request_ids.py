"""Finds the request id: the one that the vendor's support would ask for."""

from __future__ import annotations

import re
from functools import lru_cache

from ..._text import MAX_LENGTH, has_key_prefix, looks_random
from .envelope import Node

# The lowest rank wins.
_BODY_RANKS = {
    **dict.fromkeys(("requestid", "reqid", "requestuuid", "xrequestid", "requestidentifier"), 0),
    **dict.fromkeys(("correlationid", "debugid", "fbtraceid", "logid", "trackingid"), 15),
    **dict.fromkeys(("traceid", "trace", "activityid", "logref", "supportid"), 25),
    **dict.fromkeys(("errorid", "incidentid", "errorinstanceid", "errorref", "refid"), 35),
    **dict.fromkeys(("operationid", "transactionid", "referenceid", "eventid", "processid"), 55),
    **dict.fromkeys(("pspreference", "queryid", "guid", "transactid"), 55),
    **dict.fromkeys(("responseid", "traceidentifier", "errorreference", "supportcode"), 36),
    **dict.fromkeys(("id", "instance"), 45),
}
# These keys also carry codes and the application's own ids, so the value must look generated.
_AMBIGUOUS = frozenset({"errorid", "trace", "id", "instance", "guid", "responseid"})
_ABOUT_THE_ERROR = ("", "error", "errors")
# A key with a vendor's prefix, such as `acme_trace_id`. The caller's id and a pull request's are
# excluded.
_PREFIXED = re.compile(
    r"(?!client|original|parent|pull|merge|payment|signature)\w+?(requestid|traceid|correlationid)"
)

_IN_FRONT = (
    *("cf", "cloudflare", "cloudfront", "fastly", "akamai", "bunny", "cdn", "edge", "varnish"),
    *("fly", "nf", "netlify", "vercel", "railway", "render", "heroku"),
    *("kong", "apigw", "envoy", "nginx", "proxy", "lb", "ingress", "waf", "b3"),
)
# The rank of headers that may also carry a constant, such as the number of a process.
_LOOSE = 59
# `re` compiles these on first use, which an id in the body or a profile often spares.
_HEADER_RANKS = (
    # Echoes of what the caller sent, and ids of something else.
    (r"client|original|parent|idempoten|session|span|^access-control", None),
    # CDNs, hosts and gateways in front of the vendor.
    (r"^(?:cf-ray|x-amz-cf-id|x-azure-ref|x-vercel-id|x-amzn-trace-id|x-msedge-ref)$", 90),
    (r"^(?:akamai-grn|x-amz-apigw-id|rndr-id|x-sucuri-id|eagleid)$", 91),
    (rf"(?:^|-)(?:{'|'.join(_IN_FRONT)})-(?:req|trace|correlation|log)", 92),
    # The id of the provider behind a gateway. The gateway is whom the caller can ask.
    (r"(?:^|-)(?:provider|upstream)-.*id$", 60),
    # Microsoft sends these beside the id of the request itself.
    (r"-(?:correlation|routing|service)-request-id$", 28),
    (r"^(?:x-amzn?|apim)-request-?id$", 40),
    (r"^(?:x-)?req(?:uest)?-?(?:uu)?id$", 20),
    (r"req(?:uest)?-?(?:uu|gu)?id$|-debug-?id$", 10),
    (r"(?:correlation|corr|tracking|transaction|activity|log|trans|call|txn?)-?id$", 30),
    (r"(?:audit|error|support|incident|diagnostic|operation)-id$", 50),
    (r"trace-?id$|request-(?:trace|token|ref)$|-correlation$|-[rt]id$", 50),
    (r"(?:query|generation|inference)-id$|^x-guploader-uploadid$", 52),
    (r"^x-[a-z]{2,12}-uuid$", 58),
    (r"(?:^|-)(?:process|response|reference|unique|event|execution)-?id$|^x-trace$", _LOOSE),
)
_UNRANKED = 1000
_MESSAGE_RANK = 80
_IN_MESSAGE = r"(?i)\brequest[ _-]?id\b[ :=\"']{1,4}([\w-]{12,100})(?![\w-])"


def as_request_id(value: object) -> str | None:
    """Return `value` as a request id, or `None` if it is prose, a placeholder or an API key."""
    if type(value) is int:
        return str(value)
    if not isinstance(value, str):
        return None
    # A header that a proxy set a second time arrives joined with a comma.
    text = value.partition(",")[0].strip()[:MAX_LENGTH]
    if not text or " " in text or not text.isprintable() or has_key_prefix(text):
        return None
    return None if text in {"-", "null", "None", "undefined", "unknown"} else text


def _body_rank(key: str) -> int:
    """Return how likely a body's `key` is to name the request id. Lower is likelier."""
    if key in _BODY_RANKS:
        return _BODY_RANKS[key]
    prefixed = _PREFIXED.fullmatch(key)
    return _BODY_RANKS[prefixed[1]] + 22 if prefixed else _UNRANKED


@lru_cache(maxsize=1024)
def _header_rank(name: str) -> int:
    """Return how likely the header `name` is to carry the request id. Lower is likelier."""
    name = name.replace("_", "-")
    for pattern, rank in _HEADER_RANKS:
        if re.search(pattern, name):
            return _UNRANKED if rank is None else rank
    return _UNRANKED


def find_request_id(
    headers: dict[str, str], nodes: list[Node], code: str | None, message: str | None = None
) -> str | None:
    """Return the likeliest request id in the body, the headers or the message, or `None`."""
    best, best_rank = None, _UNRANKED
    for name, fields, _ in nodes:
        for key in fields:
            rank = _body_rank(key)
            if rank >= best_rank or (found := as_request_id(fields[key])) in (None, code):
                continue
            if key == "operationid" and not _is_generated(found):
                continue  # OpenAPI's name for the endpoint
            if key not in _AMBIGUOUS or (name in _ABOUT_THE_ERROR and _is_generated(found)):
                best, best_rank = found, rank
    if best_rank > 0:
        for header in headers:
            rank = _header_rank(header)
            found = as_request_id(headers[header]) if rank < best_rank else None
            if found and (rank != _LOOSE or _is_generated(found)):
                best, best_rank = found, rank
    if best_rank > _MESSAGE_RANK and message:
        return _in_message(message) or best
    return best


def _in_message(message: str) -> str | None:
    """Return the id that follows the words "request id" in `message`, if it looks generated."""
    match = re.search(_IN_MESSAGE, message)
    return as_request_id(match[1]) if match and _is_generated(match[1]) else None


def _is_generated(text: str | None) -> bool:
    """Return True if `text` looks like a random id, and not like a word or a path."""
    # A problem's `instance` is often just the path.
    return text is not None and "/" not in text and looks_random(text)
