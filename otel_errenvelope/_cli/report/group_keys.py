"""Finds the text by which `--by` groups a call, and masks the ids in paths."""

from __future__ import annotations

from functools import lru_cache

from ... import _url
from ..._text import MASK, shortened
from .call_rows import RequestColumns
from .span_formats import Attributes

#: The one `--by` value that is not the name of an attribute.
ENDPOINT = "endpoint"
# These attributes may hold a password, a token in the query, or a webhook's secret path.
_URL_ATTRIBUTES = frozenset({"url.full", "http.url", "url.path", "http.target"})


def endpoint_of(request: RequestColumns) -> str | None:
    """Return the method and the masked path, such as `GET /v1/charges/***`."""
    return shortened(" ".join(filter(None, [request.method, masked_path(request.path)]))) or None


def attribute_key(attributes: Attributes, name: str) -> str | None:
    """Return an attribute's value as text that is the same in every format, or `None`."""
    text = _as_text(attributes.get(name))
    if text and name in _URL_ATTRIBUTES:
        host, _, path = _url.split(text)
        text = f"{host}{masked_path(path)}"
    return shortened(text) or None


def _as_text(value: object, depth: int = 0) -> str:
    """Format an attribute's value as text, joining an array's items with commas."""
    # OTLP wraps an array in {"values": [...]}, and each of its items in the name of its type.
    if isinstance(value, dict | list):
        items = value.values() if isinstance(value, dict) else value
        return ", ".join(_as_text(item, depth + 1) for item in items) if depth < 4 else ""
    if isinstance(value, bool):
        return str(value).lower()
    return "" if value is None else str(value)


def masked_path(path: str | None) -> str | None:
    """Replace the ids, numbers and secrets in a URL's path with `***`."""
    return path and "/".join(map(_masked_segment, path.split("/")))


@lru_cache(maxsize=4096)
def _masked_segment(segment: str) -> str:
    """Mask a path segment that a log would mask, or a number: ids split one error into many."""
    return MASK if segment.isdecimal() else _url.loggable(f"/{segment}").removeprefix(":///")
