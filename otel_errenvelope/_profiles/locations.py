"""Where in a response a profile finds a value: `error.code` or `header:x-request-id`."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple

_MAX_ITEMS = 16


class Location(NamedTuple):
    """Either a lower-case header name, or a path of keys and list indexes in the body."""

    header: str | None
    path: tuple[str, ...]

    @classmethod
    def parse(cls, text: str) -> Location:
        if text.lower().startswith("header:"):
            name = text[len("header:") :].strip().lower()
            if not re.fullmatch(r"[\w-]+", name):
                raise ValueError(f"{text!r} names no header; write it like 'header:x-request-id'")
            return cls(name, ())
        path = tuple(step.replace("\\.", ".") for step in re.split(r"(?<!\\)\.", text))
        if not all(path) or "[" in text or path[0] == "$":
            raise ValueError(f"{text!r} is no path; write it like 'error.code' or 'errors.0.code'")
        return cls(None, path)


def _from_items(items: list[object], step: str) -> list[object]:
    """Return the item at index `step`, or else the values of key `step` in the first items."""
    if step.isdecimal():
        return items[int(step) : int(step) + 1]
    return [item[step] for item in items[:_MAX_ITEMS] if isinstance(item, dict) and step in item]


def values_at(
    locations: Iterable[Location], headers: Mapping[str, str], document: object
) -> list[object]:
    """Return every value at `locations`, in order. A key after a list is looked up in its items."""
    found: list[object] = []
    for header, path in locations:
        if header is None:
            _follow(path, document, found)
        elif header in headers:
            found.append(headers[header])
    return found


def _follow(path: tuple[str, ...], value: object, found: list[object]) -> None:
    """Append to `found` every value that `path` leads to from `value`."""
    for taken, step in enumerate(path):
        if isinstance(value, dict) and step in value:
            value = value[step]
            continue
        for item in _from_items(value, step) if isinstance(value, list) else ():
            _follow(path[taken + 1 :], item, found)
        return
    found.append(value)
