"""Loads the settings from `instrument()`'s keywords, or else `OTEL_PYTHON_ERRENVELOPE_*`."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from ._profiles.discovery import files_in
from ._profiles.patterns import HostPattern, host_keys
from ._profiles.registry import Registry
from ._profiles.toml_tables import suggestion
from ._url import checked_store_url, split

PREFIX = "OTEL_PYTHON_ERRENVELOPE_"
IGNORED = ". This is ignored."
_EVERY_HOST = HostPattern("*", None, "")
_FLAGS = dict.fromkeys(("true", "1", "yes", "on"), True) | dict.fromkeys(
    ("false", "0", "no", "off"), False
)


class Settings(NamedTuple):
    registry: Registry
    hosts: tuple[tuple[HostPattern, str], ...] = ()
    profiles: tuple[Path, ...] = ()
    max_body_bytes: int = 65536
    capture_message: bool = False
    request_id_on_success: bool = False
    #: Here and in `retry`, a vendor's name is stored as a host of one label; `*` is every host.
    errors_in_success: tuple[HostPattern, ...] = ()
    retry: tuple[HostPattern, ...] = ()
    retry_max_attempts: int = 4
    retry_max_wait: float = 60.0
    retry_deadline: float = 120.0
    retry_share_rate_limits: bool = False
    #: A Redis URL. It may contain a password, so show it only through `shown_store_url`.
    retry_store: str | None = None
    log_errors: bool = False

    def retries(self, url: str) -> bool:
        """Return whether the `retry` setting covers `url`."""
        return self._covers(self.retry, url)

    def checks_successes(self, url: str) -> bool:
        """Return whether the `errors_in_success` setting covers `url`."""
        return self._covers(self.errors_in_success, url)

    def _covers(self, patterns: tuple[HostPattern, ...], url: str) -> bool:
        """Return whether one of `patterns` matches `url`, by its host or by its vendor's name."""
        if not patterns or _EVERY_HOST in patterns:
            return bool(patterns)
        host, port, path = split(url)
        profile = self.registry.origin(url).profile(url)
        names = [*host_keys(host), *([profile.name] if profile else [])]
        return any(
            pattern.host in names and pattern.port in (None, port) and pattern.covers(path)
            for pattern in patterns
        )


def load(keywords: Mapping[str, Any], warn: Callable[[str], None]) -> Settings:
    """Build the settings from `keywords` and the environment.

    A bad keyword raises. A bad variable or profile file is reported to `warn` and left out.
    """
    for name in keywords:
        if name not in NAMES:
            raise TypeError(f"unknown setting {name!r}; {suggestion(name, NAMES)}")
    for variable in os.environ:
        if variable.startswith(PREFIX) and variable not in VARIABLES:
            warn(f"{variable} is no setting; {suggestion(variable, VARIABLES)}")

    source = _SettingSource(keywords, warn)
    paths = source.each("profiles", _path)
    rejected: list[str] = []

    def reject(message: str) -> None:
        rejected.append(message)
        warn(message)

    registry = Registry([file for path in paths for file in files_in(path)], reject)

    def gateway(item: object) -> tuple[HostPattern, str] | None:
        pattern, name = _gateway(item)
        try:
            registry.require(name)
        except ValueError:
            if not rejected:
                raise
            return None  # Its profile is probably in a rejected file, which had its warning.
        registry.add_gateway(pattern, name)
        return pattern, name

    def hosts_or_vendors(name: str) -> tuple[HostPattern, ...]:
        return tuple(filter(None, source.each(name, lambda item: _host_or_vendor(item, registry))))

    return Settings(
        registry,
        hosts=tuple(filter(None, source.each("hosts", gateway))),
        profiles=paths,
        errors_in_success=hosts_or_vendors("errors_in_success"),
        retry=hosts_or_vendors("retry"),
        **source.scalars(),
    )


class _SettingSource:
    """Reads and parses each setting from the keywords, or else from its environment variable."""

    def __init__(self, keywords: Mapping[str, Any], warn: Callable[[str], None]) -> None:
        self._keywords = {name: value for name, value in keywords.items() if value is not None}
        self._warn = warn

    def scalars(self) -> dict[str, Any]:
        """Return the parsed value of each single-valued setting that is set and valid."""
        return {
            name: parsed
            for name, parse in _SCALARS.items()
            if (value := self._get(name)) is not None
            for parsed in self._parse(name, [value], parse)
        }

    def each(self, name: str, parse: Callable[[Any], Any]) -> tuple[Any, ...]:
        """Split the list setting `name` and parse each item. A variable's bad items are skipped."""
        value = self._get(name)
        items: Iterable[object]
        if isinstance(value, str) and not (name == "profiles" and os.path.exists(value)):
            separators = f"[,{os.pathsep}]" if name == "profiles" else ","
            items = filter(None, map(str.strip, re.split(separators, value)))
        elif isinstance(value, Mapping):
            items = [f"{host}={vendor}" for host, vendor in value.items()]
        elif isinstance(value, Iterable) and not isinstance(value, str):
            items = value
        else:
            items = [] if value is None else [value]
        return tuple(self._parse(name, items, parse))

    def _get(self, name: str) -> object:
        """Return the setting's keyword, or else its environment variable, or else None."""
        if name in self._keywords:
            return self._keywords[name]
        return os.environ.get(PREFIX + name.upper(), "").strip() or None

    def _parse(self, name: str, items: Iterable[object], parse: Callable[[Any], Any]) -> list[Any]:
        """Parse each item. A bad one raises if it is from a keyword, and else gets a warning."""
        parsed = []
        for item in items:
            try:
                parsed.append(parse(item))
            except (TypeError, ValueError) as error:
                if name in self._keywords:
                    kind = TypeError if isinstance(error, TypeError) else ValueError
                    raise kind(f"{name}: {error}") from None
                self._warn(f"{PREFIX}{name.upper()}: {error}{IGNORED}")
        return parsed


def _host_text(value: object) -> str:
    """Return a host setting's item, stripped. Raise if it is no string or has userinfo."""
    if not isinstance(value, str):
        raise TypeError(f"expected a string, found {type(value).__name__}")
    if "@" in value:  # The value is not echoed, since it may contain a password.
        raise ValueError("expected a host without a scheme or userinfo")
    return value.strip()


def _path(value: str | os.PathLike[str]) -> Path:
    """Return `value` as a path with `~` expanded. Raise if it is missing or unreadable."""
    path = Path(os.path.expanduser(value))
    if not os.path.exists(path):
        raise ValueError(f"there is no file or folder {str(path)!r}")
    if not os.access(path, os.R_OK):
        raise ValueError(f"no permission to read {str(path)!r}")
    return path


def _gateway(item: object) -> tuple[HostPattern, str]:
    """Parse `host=vendor` into the host's pattern and the profile's name."""
    host, _, name = _host_text(item).partition("=")
    if not name.strip():
        raise ValueError(f"{item!r} names no vendor; write it like 'gateway.example.com=stripe'")
    return HostPattern.parse(host), name.strip().lower()


def _host_or_vendor(item: object, registry: Registry) -> HostPattern | None:
    """Parse a host, a vendor's name, or `*` or true for every host. Return None for false."""
    text = _host_text(str(item) if isinstance(item, bool) else item).lower()
    if text == "*" or text in _FLAGS:
        return _EVERY_HOST if _FLAGS.get(text, True) else None
    if re.fullmatch(r"[\w-]+", text):
        from difflib import get_close_matches

        names = registry.names()
        if text not in names and (close := get_close_matches(text, names, 1, 0.85)):
            raise ValueError(
                f"no profile is named {text!r}; did you mean {close[0]!r}? For a host, add its port"
            )
    return HostPattern.parse(text)


def _flag(value: object) -> bool:
    """Parse a boolean, or a word such as `true`, `0` or `off`."""
    if isinstance(value, bool | str) and str(value).lower() in _FLAGS:
        return _FLAGS[str(value).lower()]
    raise ValueError(f"expected true or false, found {value!r}")


def _number(kind: type[int] | type[float], least: int) -> Callable[[object], float]:
    """Return a parser for a finite number of type `kind` that is at least `least`."""

    def parse(value: object) -> float:
        if isinstance(value, str | int | kind) and not isinstance(value, bool):
            with suppress(ValueError):
                if least <= (number := kind(value)) < math.inf:
                    return number
        what = "a whole number" if kind is int else "a number of seconds"
        raise ValueError(f"expected {what}, {least} or more, found {value!r}")

    return parse


_SCALARS: dict[str, Callable[[object], object]] = {
    "max_body_bytes": _number(int, 0),
    "capture_message": _flag,
    "request_id_on_success": _flag,
    "log_errors": _flag,
    "retry_max_attempts": _number(int, 1),
    "retry_max_wait": _number(float, 0),
    "retry_deadline": _number(float, 0),
    "retry_share_rate_limits": _flag,
    "retry_store": checked_store_url,
}
NAMES = Settings._fields[1:]
VARIABLES = tuple(PREFIX + name.upper() for name in NAMES)
