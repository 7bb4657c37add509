"""Parses a body into dicts, lists and scalars. The content decides the format, not the header."""

from __future__ import annotations

import codecs
import json
import re
from contextlib import suppress
from encodings.aliases import aliases
from itertools import accumulate
from urllib.parse import parse_qsl
from xml.parsers import expat

from ..._model import Body, Undecoded
from ..._text import unicode_encoding
from .compression import decompress

#: A body that is neither JSON, XML nor a form becomes `{PLAIN_TEXT: the text}`.
PLAIN_TEXT = "#text"
MAX_DEPTH = 200
# An empty object takes 3 bytes on the wire and 70 in memory, so size alone bounds too little.
_BYTES_PER_CONTAINER = 16
_MIN_CONTAINERS = 4096

# `re` compiles this on first use, since few bodies are in a legacy charset.
_CHARSET = r"(?i)(?:charset|encoding) {0,3}= {0,3}[\"']?([\w.:-]{1,40})"
_FORM = r"\w{1,64}=[^\s&]*(?:&\w{1,64}=[^\s&]*){1,63}"
_OUTCOME_IN_FORM = r"(?i)(?:^|&)\w{0,32}?(?:err|problem|result|status|success|ack)\w{0,32}="
_BRACKETS = {"[": 1, "{": 1, "]": -1, "}": -1}

# Python imports a codec at its first use, which must not be in the middle of a call. These are the
# ones that `unicode_encoding` can name.
for _encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32"):
    codecs.lookup(_encoding)


class _TooManyContainers(Exception):
    """The body has so many objects, lists or elements that parsing would take too much memory."""


def parse(body: Body, headers: dict[str, str], limit: int) -> tuple[object, Undecoded | None]:
    """Decompress and parse a body. Return the document, and the reason if that failed.

    `limit` is the most bytes to accept. A body that was cut short counts if it still parses.
    """
    data, problem = body.data, body.problem
    if len(data) > limit:
        return None, "too_large"
    if data[:2] == b'{"' and data.count(b"{") + data.count(b"[") <= MAX_DEPTH:
        # This is nearly every error body. It comes before decompression, since the client may have
        # done that already, and these bytes can also be the start of valid deflate.
        try:
            text = data.decode()
            document, end = JSON.raw_decode(text)
            if not text[end:].strip():
                return document, None
        except (ValueError, RecursionError):
            pass
    if data and "content-encoding" in headers:
        plain = decompress(data, headers["content-encoding"], limit)
        data, problem = plain.data, problem or plain.problem
    content_type = headers.get("content-type", "")
    text = _decode_text(data, content_type).strip()
    if not text:
        return None, problem
    max_containers = max(_MIN_CONTAINERS, limit // _BYTES_PER_CONTAINER)
    try:
        if text[0] == "<":
            return _parse_xml(text, max_containers), None
        if text[0] not in "{[" and not problem and _is_form(text, content_type):
            return dict(parse_qsl(text, max_num_fields=64)), None
        return _parse_json(text, max_containers), None
    except _TooManyContainers:
        return None, "too_large"
    except (ValueError, RecursionError):
        is_prose = not problem and text[0] not in "<{["
        return {PLAIN_TEXT: text} if is_prose else None, problem or "malformed"


def _is_form(text: str, content_type: str) -> bool:
    """Return True if `text` is a URL-encoded form, by its content type or its shape.

    OAuth 1 servers and older payment APIs label their forms as text or HTML.
    """
    if "urlencoded" in content_type:
        return "=" in text
    # Without a key for the outcome, it may be the caller's own form, quoted back.
    return bool(re.fullmatch(_FORM, text) and re.search(_OUTCOME_IN_FORM, text))


def page(body: Body, headers: dict[str, str], limit: int) -> str:
    """Return the first `limit` bytes of a body as text, or "" if it starts as JSON does."""
    data = body.data[:limit]
    if data and "content-encoding" in headers:
        data = decompress(data, headers["content-encoding"], limit).data
    text = _decode_text(data, headers.get("content-type", "")).strip()
    return "" if re.match(r'\[|"|\{\s*"', text) else text


def _decode_text(data: bytes, content_type: str) -> str:
    """Decode `data` as Unicode, else in its declared charset, else as UTF-8 with replacements."""
    # UTF-8 first: text in a legacy charset is hardly ever valid UTF-8, and labels are often wrong.
    try:
        return data.decode(unicode_encoding(data))
    except UnicodeDecodeError:
        pass
    prolog = data[:100].decode("latin-1") if data.startswith(b"<?xml") else ""
    if declared := re.search(_CHARSET, content_type[:200]) or re.search(_CHARSET, prolog):
        name = declared[1].lower().replace("-", "_")
        # Known charsets only: Python remembers every name that it fails to find.
        if name in aliases or name in aliases.values():
            with suppress(LookupError, ValueError):
                return data.decode(name, "replace")
    return data.decode("utf-8-sig", "replace")


def _integer(digits: str) -> int | None:
    """Convert a JSON integer, or return None if it is too long to convert cheaply."""
    return int(digits) if len(digits) <= 40 else None


JSON = json.JSONDecoder(strict=False, parse_int=_integer)


def _parse_json(text: str, max_containers: int) -> object:
    """Parse JSON within the limits on depth and size, or raise ValueError or _TooManyContainers."""
    containers = text.count("[") + text.count("{")
    if containers > MAX_DEPTH:
        check_nesting(text if containers <= max_containers else text[:max_containers])
    if containers > max_containers:
        raise _TooManyContainers
    return JSON.decode(text.removeprefix(")]}'").lstrip(",\n"))  # a guard against script inclusion


def check_nesting(text: str) -> None:
    """Raise ValueError if JSON `text` is nested deeper than `MAX_DEPTH`.

    The C parser recurses, and can overflow a small stack before Python's own limit stops it.
    """
    unescaped = text.replace("\\\\", "").replace('\\"', "")
    brackets = re.sub(r'"[^"]*"?|[^"\[\]{}]+', "", unescaped)
    if max(accumulate(map(_BRACKETS.__getitem__, brackets)), default=0) > MAX_DEPTH:
        raise ValueError("nested too deeply")


def _parse_xml(text: str, max_containers: int) -> object:
    """Parse XML into nested dicts, or raise ValueError or _TooManyContainers. HTML is rejected."""
    if text.count("<") + text.count("=") > max_containers:
        raise _TooManyContainers
    tree = _XmlTree()
    parser = expat.ParserCreate("utf-8")
    parser.buffer_text = True
    parser.StartDoctypeDeclHandler = _refuse_doctype
    parser.StartElementHandler = tree.start
    parser.CharacterDataHandler = tree.text
    parser.EndElementHandler = tree.end
    try:
        parser.Parse(text.encode("utf-8", "replace"), True)
    except expat.ExpatError as error:
        raise ValueError("not XML") from error
    return tree.root


def _refuse_doctype(*_: object) -> None:
    # Entities can be declared only inside a DOCTYPE, so none is ever expanded.
    raise ValueError("has a DOCTYPE")


class _XmlTree:
    """Builds nested dicts in `root` from expat's callbacks.

    Elements and attributes become keys without their prefix; repeated elements become lists.
    """

    def __init__(self) -> None:
        self.root: dict[str, object] = {}
        self._open: list[tuple[dict[str, object], list[str]]] = [(self.root, [])]

    def start(self, name: str, attributes: dict[str, str]) -> None:
        """Open an element. Raise ValueError if it is too deep, or is the root of an HTML page."""
        if len(self._open) > MAX_DEPTH or (len(self._open) == 1 and name.lower() == "html"):
            raise ValueError("no error envelope")
        fields: dict[str, object] = {
            key.rpartition(":")[2]: value
            for key, value in attributes.items()
            if not key.startswith(("xml", "xsi:"))
        }
        self._open.append((fields, []))

    def text(self, text: str) -> None:
        self._open[-1][1].append(text)

    def end(self, name: str) -> None:
        """Close the current element, and store its fields or its text in its parent."""
        fields, pieces = self._open.pop()
        text = "".join(pieces).strip()
        if fields and text:
            fields[PLAIN_TEXT] = text
        parent, key, value = self._open[-1][0], name.rpartition(":")[2], fields or text
        if key not in parent:
            parent[key] = value
        elif isinstance(earlier := parent[key], list):
            earlier.append(value)
        else:
            parent[key] = [earlier, value]
