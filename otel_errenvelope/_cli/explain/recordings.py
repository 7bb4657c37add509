"""Reads the files that hold many calls: a browser's HAR, and VCR cassettes.

HAR: http://www.softwareishard.com/blog/har-12-spec/
vcrpy's cassettes: https://github.com/kevin1024/vcrpy/blob/master/vcr/serialize.py
Those of Ruby's VCR and of Betamax: https://docs.rs/vcr-cassette
"""

from __future__ import annotations

import base64
import re
import textwrap
from importlib import import_module
from typing import Any, NamedTuple
from urllib.parse import urlencode

from ..._decoding.bodies.documents import JSON
from ..output import BadInput
from . import pasted
from .saved_responses import SavedResponse

_HAR, _CASSETTE = "HAR file", "VCR cassette"
# Patterns recognise the format, so that a damaged file gets an error that names it.
_HAR_START = r'(?s)\W{0,99}(?:log\W{1,99}(?:version|creator|pages|entries)\W|.*?"startedDateTime")'
_JSON_CASSETTE = r'"(?:http_)?interactions"\s*:\s*\[\s*\{\s*"(?:request|response|recorded_at)"'
_YAML_CASSETTE = r"(?m)^ *(?:http_)?interactions:\s*(?:\[\]|- )"
_HAR_KEY = "startedDateTime"
_PREFIX_LENGTH = 1 << 16


class Recording(NamedTuple):
    """The calls in a HAR file or VCR cassette. `kind` names the format for messages."""

    kind: str
    entries: list[SavedResponse]


def read(text: str) -> Recording | None:
    """Parse a HAR file or a VCR cassette. Return `None` if `text` is neither.

    Raise `BadInput` if it is damaged. The message never quotes the file, which holds secrets.
    """
    text = pasted.unwrap_body(text).text
    start = text[:_PREFIX_LENGTH].lstrip()
    if start.startswith(("{", "[")):
        kind, entries = _json_entries(text.strip())
    elif start.startswith("HTTP/"):
        return None
    elif after_prose := re.search(r'(?m)^\{\s*"log"\s*:\s*\{', text[:_PREFIX_LENGTH]):
        kind, entries = _json_entries(text[after_prose.start() :])
    elif re.search(_YAML_CASSETTE, start):
        kind, entries = _CASSETTE, _interactions(_parse_yaml(textwrap.dedent(text)))
    else:
        return None
    if kind is None:
        return None
    if not isinstance(entries, list):
        raise BadInput(f"this {kind} has no list of entries")
    saved = []
    for number, entry in enumerate(entries, 1):
        try:
            saved.append(_parse_entry(entry))
        except ValueError as error:
            raise BadInput(f"entry {number} of this {kind} {error}") from None
    return Recording(kind, saved)


def _json_entries(text: str) -> tuple[str | None, object]:
    """Return the kind of recording that JSON `text` is, and its raw entries, or two `None`s."""
    start = text[:_PREFIX_LENGTH]
    kind = _CASSETTE if re.search(_JSON_CASSETTE, start) else None
    kind = _HAR if re.match(_HAR_START, start) else kind
    if kind is None and '"entries"' not in text:
        return None, None
    try:
        document = JSON.raw_decode(text)[0]
    except (ValueError, RecursionError):
        if kind is None:
            return None, None
        raise BadInput(f"this {kind} {pasted.json_fault(text)}; export it again") from None
    if kind == _CASSETTE:
        return kind, _interactions(document)
    # People cut a HAR down to its entries, or to one of them.
    for entries in (_at(document, "log", "entries"), _at(document, "entries"), document):
        listed = entries if isinstance(entries, list) else [entries]
        first = listed[0] if listed else None
        if _at(first, "request", "url") and (entries is not document or _at(first, _HAR_KEY)):
            return _HAR, listed
    is_har = _at(document, "log", "version") or _at(document, "log", "creator")
    return (_HAR, _at(document, "log", "entries")) if kind and is_har else (None, None)


def _interactions(document: object) -> object:
    """Return a cassette's list of calls, under vcrpy's key or that of Ruby's VCR and Betamax."""
    return _at(document, "interactions") or _at(document, "http_interactions") or []


def _parse_yaml(text: str) -> object:
    """Parse a YAML cassette safely. Raise `BadInput` if it is invalid or PyYAML is missing."""
    try:
        yaml = import_module("yaml")
    except ImportError:
        raise BadInput("this is a VCR cassette in YAML; to read it, pip install pyyaml") from None

    def other_tag(loader: Any, tag: str, node: Any) -> object:
        """Read a node with a recorder's own tag as text or bytes, and never build an object."""
        if not isinstance(node, yaml.ScalarNode):
            return None
        return loader.construct_yaml_binary(node) if tag.endswith("binary") else node.value

    loader: Any = type("Loader", (getattr(yaml, "CSafeLoader", yaml.SafeLoader),), {})
    loader.add_multi_constructor("", other_tag)
    try:
        return yaml.load(text, loader)
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        mark = getattr(error, "problem_mark", None)
        place = f" at line {mark.line + 1}" if mark else ""
        raise BadInput(f"this {_CASSETTE} is not valid YAML{place}") from None


def _parse_entry(entry: object) -> SavedResponse:
    """Convert one HAR entry or cassette interaction. Raise `ValueError` for a bad URL or status."""
    request, response = _at(entry, "request"), _at(entry, "response")
    url = _text(_at(request, "url") or _at(request, "uri")).strip()
    if not url:
        raise ValueError("has no request with a URL")
    statuses = (_at(response, *path) for path in (["status", "code"], ["status_code"], ["code"]))
    status = str(next(filter(None, statuses), _at(response, "status") or 0))
    status = status.strip().removesuffix(".0")
    # Where there was no response, browsers write 0 and Playwright writes -1.
    if not re.fullmatch(r"-1|0|[1-9][0-9]{2}", status):
        raise ValueError("has a status that is no HTTP status")
    cookies = [
        *_name_value_pairs(_at(request, "cookies")),
        *_name_value_pairs(_at(response, "cookies")),
    ]
    form = urlencode(_name_value_pairs(_at(request, "postData", "params")))
    sent = _at(request, "postData", "text") or form or _at(request, "body", "string")
    return SavedResponse(
        status=max(int(status), 0),
        headers=_name_value_pairs(_at(response, "headers")),
        body=_body_bytes(_at(response, "content") or _at(response, "body")),
        url=url,
        method=_text(_at(request, "method")).strip().upper() or None,
        request_headers=(
            *_name_value_pairs(_at(request, "headers")),
            *(("cookie", f"{name}={value}") for name, value in cookies),
        ),
        request_body=_text(sent or _at(request, "body")),
        failure=_text(_at(response, "_error") or _at(response, "_failureText")),
    )


def _body_bytes(body: object) -> bytes:
    """Return the bytes of a HAR `content` or a cassette's `body`, decoding any base64."""
    encoded = _at(body, "base64_string")
    if isinstance(body, dict):
        is_base64 = _text(body.get("encoding")).strip().lower() == "base64"
        body = body.get("text") or body.get("string")
        encoded = body if is_base64 else encoded
    if encoded:
        try:
            return base64.b64decode("".join(_text(encoded).split()) + "==")
        except ValueError:
            # Tools that take secrets out of a HAR put plain text here, but keep `encoding: base64`.
            body = encoded
    return body if isinstance(body, bytes) else _text(body).encode("utf-8", "replace")


def _name_value_pairs(headers: object) -> list[tuple[str, str]]:
    """Convert HAR's list of names and values, or a cassette's mapping, to pairs.

    Names are put in lower case. HTTP/2 pseudo-headers, such as `:status`, are left out.
    """
    if isinstance(headers, list):
        pairs = [(_at(each, "name"), _at(each, "value")) for each in headers]
    else:
        pairs = list(headers.items()) if isinstance(headers, dict) else []
    return [
        (_text(name).strip().lower(), _text(value).strip())
        for name, values in pairs
        if not _text(name).startswith(":")
        for value in (values if isinstance(values, list) else [values])
    ]


def _text(value: object) -> str:
    """Return bytes, a string or a number as text, and "" for any other value."""
    if isinstance(value, bytes):
        return value.decode("utf-8", "replace")
    return str(value) if isinstance(value, str | int | float) else ""


def _at(value: object, *keys: str) -> object:
    """Follow `keys` through nested dicts. Return `None` if one is missing."""
    for key in keys:
        value = value.get(key) if isinstance(value, dict) else None
    return value
