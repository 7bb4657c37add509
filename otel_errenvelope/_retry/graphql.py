"""Recognises a GraphQL request that only reads. In any doubt, the answer is no."""

from __future__ import annotations

import json
import re

_MAX_BODY = 1 << 20
# All that the GraphQL over HTTP specification puts in a request. Other APIs have a `query` too.
_FIELDS = {"query", "variables", "operationName", "extensions"}
_TOKEN = re.compile(
    r"""
    (?P<ignored>[\s,\ufeff]+|\#[^\n\r]*)
    |(?P<string>"{3}(?:\\"{3}|(?!"{3}).)*"{3}|"(?!"")(?:\\.|[^"\\\n\r])*")
    |(?P<name>[_A-Za-z][_0-9A-Za-z]*)
    |(?P<other>\.{3}|.)
    """,
    re.VERBOSE | re.DOTALL,
)


def is_read_only(url: str, content_type: str, body: bytes | str | None) -> bool:
    """Return True if `body` is a GraphQL request, or a batch of them, with nothing but queries."""
    # Some servers prefer a document in the URL to the one in the body.
    if not body or len(body) > _MAX_BODY or re.search("[?&]query=", url):
        return False
    try:
        if content_type.partition(";")[0].strip().lower() == "application/graphql":
            return _has_only_queries(body if isinstance(body, str) else body.decode())
        parsed = json.loads(body)
    except (ValueError, RecursionError):
        return False
    batch = parsed if isinstance(parsed, list) else [parsed]
    return bool(batch) and all(map(_is_query_request, batch))


def _is_query_request(request: object) -> bool:
    """Return True if `request` is a GraphQL request object whose document has only queries."""
    if not isinstance(request, dict) or not request.keys() <= _FIELDS:
        return False
    document = request.get("query")
    return isinstance(document, str) and _has_only_queries(document)


def _has_only_queries(document: str) -> bool:
    """Return True if a GraphQL document has at least one query, and otherwise only fragments.

    This is no full parser. It checks how each definition begins, and that braces hold only fields.
    """
    braces = parentheses = 0
    starts: list[str] = []
    is_between_definitions = True
    for match in _TOKEN.finditer(document):
        kind, token = match.lastgroup, match[0]
        if kind == "ignored":
            continue
        if is_between_definitions:
            starts.append(token)
            is_between_definitions = False
        if token == '"':  # a string that never ends
            return False
        if token in ("(", ")"):
            parentheses += 1 if token == "(" else -1
        elif parentheses:
            continue
        elif token in ("{", "}"):
            braces += 1 if token == "{" else -1
            is_between_definitions = braces == 0
        elif kind != "name" and token not in (":", "@", "..."):
            return False
        if braces < 0 or parentheses < 0:
            return False
    operations = set(starts) - {"fragment"}
    return is_between_definitions and bool(operations) and operations <= {"query", "{"}
