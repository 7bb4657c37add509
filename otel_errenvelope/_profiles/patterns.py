"""Parses and matches the patterns in a profile: hosts, routes and response headers."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from fnmatch import fnmatchcase
from functools import cached_property
from typing import NamedTuple
from urllib.parse import parse_qsl

from .. import _url
from .._model import Headers

_LABELS = r"[a-z0-9_-]+(?:\.[a-z0-9_-]+)*"
_HOST = (
    rf"(?i)(?P<host>(?:(?:[a-z0-9_-]+\.)?\*\.)?{_LABELS}|\[[0-9a-f:.]+\])\.?"
    r"(?::(?P<port>[0-9]{1,5}))?(?P<prefix>/[^\s?#*]*)?"
)
# Conditions follow a space, because `?` and `[` in a path are wildcards.
_ROUTE = r"(?:(?P<methods>[A-Z]+(?:,[A-Z]+)*) +)?(?P<path>[/*]\S*)(?P<conditions>(?: +\S+)*)"
_CONDITION = (
    r"(?P<negation>!?)(?:host:(?P<host>\S+)"
    r"|(?P<part>query|header):(?P<name>[\w.$@-]+)(?:=(?P<value>\S+))?)"
)


class HostPattern(NamedTuple):
    """`host[:port][/path/prefix]`.

    A leading `*.` stands for one or more labels. As the second label, `*` stands for exactly
    one, which is where many vendors put the region.
    """

    host: str
    port: int | None
    prefix: str

    @classmethod
    def parse(cls, text: str) -> HostPattern:
        match = re.fullmatch(_HOST, text.strip())
        if match is None or int(match["port"] or 0) > 65535:
            raise ValueError(
                f"{text!r} is no host; write it like 'api.example.com', '*.example.com' "
                "or 'localhost:8080', without a scheme"
            )
        port = int(match["port"]) if match["port"] else None
        return cls(match["host"].lower().strip("[]"), port, (match["prefix"] or "").rstrip("/"))

    def covers(self, path: str) -> bool:
        """Return True if `path` is this pattern's prefix, or lies below it."""
        return not self.prefix or f"{path}/".startswith(f"{self.prefix}/")

    def __str__(self) -> str:
        return self.host + (f":{self.port}" if self.port else "") + self.prefix


def host_keys(host: str) -> list[str]:
    """Return the `HostPattern.host` values that match `host`, the most specific first."""
    labels = host.split(".")
    any_region = [".".join([labels[0], "*", *labels[2:]])] if len(labels) > 2 else []
    suffixes = ("*." + ".".join(labels[start:]) for start in range(1, len(labels)))
    return [host, *any_region, *suffixes]


def any_glob(globs: Iterable[str], text: str) -> bool:
    return any(fnmatchcase(text, glob) for glob in globs)


def longest_literal(glob: str) -> str:
    """Return the longest part of `glob` without wildcards. Every match contains it."""
    return max(re.split(r"[*?]|\[.*\]", glob), key=len)


class RouteTarget:
    """The parts of one request that routes are matched against.

    If `method` or `headers` is None it is unknown, and satisfies every route's condition on it.
    """

    def __init__(self, method: str | None, url: str, headers: Headers | None = None) -> None:
        self.method = method
        self.host, _, self.path = _url.split(url)
        self._url = url
        self.knows_headers = headers is not None
        self._headers: Headers = headers or {}

    def header_values(self, name: str) -> list[str]:
        """Return the header's value as a list of one, or `[]` if it is missing or blank."""
        value = self._headers.get(name)
        if value is None:
            return []
        # requests lets a header's value be bytes.
        text = (value.decode("latin-1") if isinstance(value, bytes) else str(value)).strip()
        return [text] if text else []

    def query_values(self, name: str) -> list[str]:
        """Return every value of the query parameter whose lower-cased name is `name`."""
        return [value for key, value in self._query if key.lower() == name]

    @cached_property
    def _query(self) -> list[tuple[str, str]]:
        query = self._url.partition("#")[0].partition("?")[2]
        return parse_qsl(query, keep_blank_values=True)


class Condition(NamedTuple):
    """`query:name[=glob]`, `header:name[=glob]` or `host:glob`, in any case. `!` negates it.

    Behind a gateway, `host:` is compared with the gateway's host.
    """

    is_negated: bool
    part: str
    name: str
    value: str

    @classmethod
    def parse(cls, text: str) -> Condition:
        match = re.fullmatch(_CONDITION, text.lower())
        if match is None:
            raise ValueError(
                f"{text!r} is no condition; write it like 'query:op=send*' or '!header:if-match'"
            )
        is_negated = bool(match["negation"])
        if match["host"]:
            return cls(is_negated, "host", "", match["host"])
        return cls(is_negated, match["part"], match["name"], match["value"] or "*")

    @property
    def is_header(self) -> bool:
        return self.part == "header"

    def __str__(self) -> str:
        subject = f"{'!' if self.is_negated else ''}{self.part}:{self.name}"
        if self.part == "host":
            return subject + self.value
        return subject if self.value == "*" else f"{subject}={self.value}"

    def holds(self, target: RouteTarget) -> bool:
        """Return True if the request meets this condition. Unknown headers meet any condition."""
        if self.part == "host":
            values = [target.host]
        elif self.is_header:
            if not target.knows_headers:
                return True
            values = target.header_values(self.name)
        else:
            values = target.query_values(self.name)
        return any(fnmatchcase(value.lower(), self.value) for value in values) != self.is_negated


class Route(NamedTuple):
    """`[METHOD[,METHOD]] /path [condition ...]`, where `*` stands for any characters."""

    methods: frozenset[str]
    path: str
    conditions: tuple[Condition, ...] = ()

    @classmethod
    def parse(cls, text: str) -> Route:
        match = re.fullmatch(_ROUTE, text.strip())
        if match is None:
            raise ValueError(f"{text!r} is no route; write it like 'POST /v1/search' or '/v1/*'")
        methods = frozenset(filter(None, (match["methods"] or "").split(",")))
        return cls(methods, match["path"], tuple(map(Condition.parse, match["conditions"].split())))

    def matches(self, target: RouteTarget) -> bool:
        """Return True if method, path and conditions all match. An unknown method matches."""
        if self.methods and target.method is not None and target.method not in self.methods:
            return False
        return fnmatchcase(target.path, self.path) and all(
            condition.holds(target) for condition in self.conditions
        )

    def spells_out(self, other: Route) -> bool:
        """Return True if this route contains the other's path and all of its conditions."""
        return other.path.strip("*") in self.path and set(other.conditions) <= set(self.conditions)

    def __str__(self) -> str:
        methods = ",".join(sorted(self.methods))
        return " ".join([methods, self.path, *map(str, self.conditions)]).strip()

    @property
    def specificity(self) -> int:
        """One more than the number of characters that the route spells out."""
        spelled = self.path + "".join(each.name + each.value for each in self.conditions)
        return 1 + len(spelled.replace("*", ""))


def matches_any(routes: Iterable[Route], target: RouteTarget) -> bool:
    return any(route.matches(target) for route in routes)


def best_specificity(routes: Iterable[Route], target: RouteTarget) -> int:
    """Return the specificity of the most specific route that matches, or 0 if none does."""
    return max((route.specificity for route in routes if route.matches(target)), default=0)


class HeaderPattern(NamedTuple):
    """`name[=value]`: a response header that only one product sends. Case is ignored."""

    name: str
    value: str

    @classmethod
    def parse(cls, text: str) -> HeaderPattern:
        match = re.fullmatch(r"([a-z0-9_-]+)(?:=(.+))?", text.strip().lower())
        if match is None:
            raise ValueError(
                f"{text!r} is no header; write it like 'x-acme-version' or 'server=acme/*'"
            )
        return cls(match[1], match[2] or "*")

    def matches(self, headers: Mapping[str, str]) -> bool:
        """Return True if `headers`, which has lower-case names, has a matching header."""
        return self.name in headers and fnmatchcase(headers[self.name].strip().lower(), self.value)
