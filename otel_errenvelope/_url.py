"""Splits URLs, and strips them of what may be secret: userinfo, query and tokens in the path."""

from __future__ import annotations

import re
from typing import NamedTuple

from ._text import MASK, has_key_prefix, printable

_URL = re.compile(r"(?:([A-Za-z][A-Za-z0-9+.-]{0,30})://)?([^/?#\\]*)([^?#]*)")
_DEFAULT_PORTS = {"http": 80, "https": 443}

# `re` compiles these on first use, which keeps them out of start-up.
_SHORT_NUMBER = r"[0-9]{0,6}"
_WORD_BREAK = r"[-_.:]|(?<=[a-z])(?=[A-Z])"
_WORD = r"[A-Za-z][a-z]{0,14}"
_VERSION = r"[A-Za-z][0-9]{1,2}(?:(?:alpha|beta)[0-9]?)?"
# Six consonants in a row, or nothing but hexadecimal digits.
_UNLIKE_A_WORD = r"[^aeiouy]{6}|^[a-f]{7,}$"
_MAX_WORDS = 3
_MAX_SEGMENT = 32

# The URL of a retry store may contain a password, so no message about it repeats it.
_STORE_SCHEMES = ("redis://", "rediss://", "unix://")
_HOST_PORT_AND_DATABASE = r"([\w.-]*|\[[\w:.%]+\])(:[0-9]{1,5})?(/[0-9]*/?)?"
_USERINFO = r"([^/?#\[\]\s]*@)?"
_OPTIONS = r"(\?([^#=@]*=[^#]*)?)?"
_STORE_URL = (
    rf"(rediss?://{_USERINFO}{_HOST_PORT_AND_DATABASE}|unix://{_USERINFO}/[^?#]+){_OPTIONS}"
)


class Url(NamedTuple):
    host: str
    port: int | None
    path: str


def split(url: str) -> Url:
    """Return the host, port and path. Unlike `urlsplit`, accept anything and cache no URL."""
    scheme, authority, path = _parts(url)
    host, colon, port = authority.lower().rpartition(":")
    if colon and port.isascii() and port.isdigit():
        return Url(host.strip("[]").rstrip("."), int(port), path or "/")
    host = authority.lower().strip("[]").rstrip(".")
    return Url(host, _DEFAULT_PORTS.get(scheme.lower()), path or "/")


def is_bare_origin(text: str) -> bool:
    """Return whether `text` is just `scheme://host[:port]`, with no userinfo, path or query."""
    scheme, authority, _ = _parts(text)
    return bool(authority) and text == f"{scheme}://{authority}"


def is_same_origin(one: str, other: str) -> bool:
    return _parts(one)[0].lower() == _parts(other)[0].lower() and split(one)[:2] == split(other)[:2]


def without_query(url: str) -> str:
    return url.partition("#")[0].partition("?")[0]


def origin_and_path(url: str) -> str:
    """Return `url` without userinfo or query. Its path may still contain a webhook's secret."""
    scheme, authority, path = _parts(url)
    return f"{scheme}://{authority}{path}"


def loggable(url: str) -> str:
    """Return `url` without userinfo or query, and with path segments that may be tokens masked."""
    scheme, authority, path = _parts(url)
    path = "/".join(segment if _is_plain(segment) else MASK for segment in path.split("/"))
    return printable(f"{scheme}://{authority}{path}")[:2048]


def checked_store_url(value: object) -> str:
    """Return `value` if it is a well-formed Redis URL, or raise an error that does not quote it."""
    if not isinstance(value, str):
        raise TypeError(f"expected a Redis URL, found {type(value).__name__}")
    if not value.startswith(_STORE_SCHEMES):
        raise ValueError(f"expected a URL that starts with one of {', '.join(_STORE_SCHEMES)}")
    if not re.fullmatch(_STORE_URL, value):
        # redis-py would take a part of such a password for the host, and look it up.
        raise ValueError(
            "expected a URL like redis://user:password@host:6379/0 or unix:///run/redis.sock, "
            "with any / ? # [ ] or space in the password percent-encoded"
        )
    return value


def shown_store_url(url: str) -> str:
    """Return a Redis URL without userinfo or query, either of which may contain a password."""
    scheme, _, rest = url.partition("://")
    if f"{scheme}://" not in _STORE_SCHEMES:
        return MASK
    userinfo, _, place = rest.rpartition("@")
    # With an `@` after a `?` or a `#`, either side of it may be part of an unescaped password.
    if re.search("[?#]", userinfo):
        return f"{scheme}://{MASK}"
    place = re.split("[?#&;]", place)[0]
    is_plain = re.fullmatch("/.*" if scheme == "unix" else _HOST_PORT_AND_DATABASE, place)
    return printable(f"{scheme}://{place if is_plain else MASK}")


def _parts(url: str) -> tuple[str, str, str]:
    """Return the scheme, the authority without userinfo, and the path. Missing parts are empty."""
    match = _URL.match(url)
    assert match is not None  # every part of the pattern is optional
    scheme, authority, path = match.groups("")
    return scheme, authority.rpartition("@")[2][:270], path


def _is_plain(segment: str) -> bool:
    """Return whether a path segment is a short number or a few words, like `chat.postMessage`.

    Webhook tokens come in every shape, UUIDs included, so a doubtful segment counts as a token.
    """
    if re.fullmatch(_SHORT_NUMBER, segment):
        return True
    if len(segment) > _MAX_SEGMENT or has_key_prefix(segment):
        return False
    words = [word for word in re.split(_WORD_BREAK, segment) if word]
    # Single letters beside others are what is left of a random token in mixed case.
    if len(words) > 1 and min(map(len, words)) == 1:
        return False
    return len(words) <= _MAX_WORDS and all(map(_is_word, words))


def _is_word(word: str) -> bool:
    """Return whether `word` reads like a word or a version such as `v1beta`, and not a token."""
    if re.fullmatch(_VERSION, word):
        return True
    return bool(re.fullmatch(_WORD, word)) and not re.search(_UNLIKE_A_WORD, word.lower())
