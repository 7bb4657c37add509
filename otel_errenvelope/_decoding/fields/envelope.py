"""Finds the objects in a document that describe the error, whatever their nesting or spelling."""

from __future__ import annotations

import re
from itertools import islice
from typing import NamedTuple

from ..._model import Category, Scalar
from ..bodies.documents import PLAIN_TEXT

#: How far an object is from the error itself. The values are penalties on a candidate's rank.
OUTER, LISTED, INNER = 0, 15, 100

#: An object's key in its parent, its fields by `plain_key`, and its distance.
Node = tuple[str, dict[str, object], int]

_MAX_NODES = 32
_MAX_ITEMS = 8
_MAX_FIELDS = 64
_MAX_KEY = 48

_WRAPPER = re.compile(
    r"error|fault|exception|^(?:err|envelope|body|response|results?|extensions|meta|status|header"
    r"|detail|problems?|issue|code|subcode|reason|message|sys|responsemetadata|responsestatus"
    r"|baseresp|reply)$"
)
_ASIDE = re.compile(
    r"^inner|(?:field|validation)errors|^(?:details|data|metadata|context|contextinfo|info"
    r"|parameters|causes?|messages[a-z]*|reasons|ratelimit|attributes|operations|throttle"
    r"|transaction|http)$"
)
_NOT_ALPHANUMERIC = re.compile(r"[^a-z0-9]")
# Stripped of punctuation these would collide with "type" and "text", which mean other things.
_KEPT = frozenset({"__type", "@type", PLAIN_TEXT})

MESSAGE_KEYS = (
    *("message", "errormessage", "errordescription", "errormsg", "errmsg", "msg", "detail"),
    *("description", "faultstring", "errorsummary", "developermessage", "statusmessage"),
    *("statusmsg", "retmsg", "refusalreason", "longmessage", "llongmessage0", "errtext"),
    *("statusdescription", "responsemessage", "errorstring", "oauthproblem"),
    *("errormessages", "errortext", "title", "error", "errors", "reason", "text", "info", "note"),
    *("information", PLAIN_TEXT),
)
_MESSAGE_RANKS = {key: rank for rank, key in enumerate(MESSAGE_KEYS)}
_MAX_MESSAGE = 2048
# Keys with broader names for the error than its code, and keys with more text than its message.
# A gateway puts what its provider said in `raw`.
_NAME_KEYS = frozenset(
    {"type", "errortype", "status", "category", "errorclass", "title", "error", "reason"}
)
_TEXT_KEYS = frozenset({*MESSAGE_KEYS, "raw", "details", "smsg", "result"}) - {PLAIN_TEXT}
_MAX_OTHER_WORDS = 3
_MAX_NAME = 100


class Verdict(NamedTuple):
    """An error's category and retryability, with a description of the rule that decided them."""

    category: Category
    retryable: bool
    rule: str
    #: The category rests on nothing but the message.
    is_from_prose: bool = False


class RequestLine(NamedTuple):
    """As much as is known of the request that a response answers."""

    method: str | None
    url: str


UNKNOWN_REQUEST = RequestLine(None, "")


class Facts:
    """A response, and the code, message, request id and wait found in it so far."""

    code: str | None = None
    request_id: str | None = None
    message: str | None = None
    wait: float | None = None
    #: The verdict if nothing in the response explains the failure. By default, the status's.
    if_unexplained: Verdict | None = None
    #: A verdict already given by `blocks` or a batch rule. Only the user's profile overrules it.
    settled: Verdict | None = None
    #: A CDN, firewall or proxy gave this response in place of the vendor.
    is_block = False
    _nodes: list[Node] | None = None

    def __init__(
        self, status: int, headers: dict[str, str], document: object, request: RequestLine
    ) -> None:
        self.request = request
        self.http_status = status
        #: The status to judge by. A failure inside a 2xx may name one of its own.
        self.status = status
        self.headers = headers
        self.document = document
        self.details: dict[str, Scalar] = {}

    @property
    def nodes(self) -> list[Node]:
        """The body's objects that may describe the error. Found lazily: a profile may need none."""
        if self._nodes is None:
            self._nodes = _nodes_of(self.document)
        return self._nodes


def plain_key(key: str) -> str:
    """Lower-case `key` and drop its punctuation, so that `requestId` equals `Request-ID`."""
    return key if key in _KEPT else _NOT_ALPHANUMERIC.sub("", key.lower())


def _distance(key: str) -> int | None:
    """Return `OUTER` if `key` wraps the error, `INNER` if it has side details, or else `None`."""
    if _ASIDE.search(key):
        return INNER
    return OUTER if _WRAPPER.search(key) else None


def _nodes_of(document: object) -> list[Node]:
    """List the objects in `document` that may describe the error, outermost first.

    The application's own data, which may use the same keys, is skipped.
    """
    if isinstance(document, str):
        document = {PLAIN_TEXT: document}
    items = document[:_MAX_ITEMS] if isinstance(document, list) else [document]
    queue: list[tuple[str, object, int]] = [("", item, OUTER) for item in items]
    nodes: list[Node] = []
    for name, source, distance in islice(queue, _MAX_NODES):  # the queue grows as we go
        if not isinstance(source, dict):
            continue
        fields: dict[str, object] = {}
        nodes.append((name, fields, distance))
        for spelled, value in islice(source.items(), _MAX_FIELDS):
            if value is None or len(spelled) > _MAX_KEY:
                continue
            key = plain_key(spelled)
            fields.setdefault(key, value)
            if not isinstance(value, (dict, list)) or (key == "data" and "errors" in source):
                continue
            further = _distance(key)
            if further is None and len(source) == 1 and name in ("", "detail"):
                further = OUTER  # an XML root, or a wrapper named for the error
            if further is None:
                continue
            if isinstance(value, dict):
                queue.append((key, value, max(distance, further)))
            else:
                queue += [
                    (key, item, max(distance, further, LISTED)) for item in value[:_MAX_ITEMS]
                ]
    return nodes


def soap_fault_code(nodes: list[Node]) -> str:
    """Return the outer code of a SOAP 1.1 or 1.2 fault without its prefix, or an empty string."""
    for name, fields, _ in nodes:
        if isinstance(fault := fields.get("value" if name == "code" else "faultcode"), str):
            return fault.rpartition(":")[2]
    return ""


def as_message(value: object) -> str | None:
    """Return `value` as a message of limited length, unwrapping a list or an object, or `None`."""
    if isinstance(value, list) and value:
        value = value[0]
    if isinstance(value, dict):  # OData 3 and SOAP 1.2 add a language
        value = value.get("value") or value.get(PLAIN_TEXT)
    return value[:_MAX_MESSAGE] if isinstance(value, str) and value else None


def find_message(nodes: list[Node], code: str | None) -> str | None:
    """Return the likeliest error message in `nodes` that is not just the code, or `None`."""
    best, best_rank = None, 1000
    for _, fields, distance in nodes:
        for key in fields:
            rank = _MESSAGE_RANKS.get(key, 1000) + (INNER if distance == INNER else 0)
            if (
                rank < best_rank
                and (text := as_message(fields[key]))
                and text not in (code, "error")
            ):
                best, best_rank = text, rank
    return best


def other_words(facts: Facts) -> tuple[tuple[str, ...], str]:
    """Return the error's names other than its code (such as `type`), and all its prose, joined."""
    names: list[str] = []
    texts = [facts.message] if facts.message else []
    for _, fields, distance in facts.nodes:
        for key, value in fields.items():
            if value is facts.message or type(value) is not str:
                continue
            if " " in value or not value.isascii():
                # Inner objects mostly describe single fields, and quote them.
                if key in _TEXT_KEYS and (distance < INNER or key in ("raw", "smsg")):
                    texts.append(value[:_MAX_MESSAGE])
            elif (
                key in _NAME_KEYS
                and value != facts.code
                and (distance < INNER or key == "errortype")
            ):
                names.append(value[:_MAX_NAME])
    return tuple(names[:_MAX_OTHER_WORDS]), "\n".join(texts[:_MAX_OTHER_WORDS])[:_MAX_MESSAGE]
