"""Prepares a request for a resend: rewinds its body, and brings its cookies up to date."""

from __future__ import annotations

import re
import time
from collections.abc import Iterable, MutableMapping
from email.utils import mktime_tz, parsedate_tz
from typing import IO, cast

# Where AWS's Signature Version 4, its imitations and RFC 9421 list the headers that they cover.
_SIGNATURES = ("Authorization", "Signature", "Signature-Input")
_COVERS_COOKIE = re.compile(r"(?i)(headers=[^,&]*(\b|%3B)cookie\b|\([^)]*\"cookie\")")
_IN_MEMORY = (type(None), bytes, str, bytearray, memoryview, list, tuple)


class BodyRewinder:
    """Remembers where the files among a body's parts start. Create it before the first attempt."""

    def __init__(self, parts: Iterable[object]) -> None:
        files = [cast("IO[bytes]", part) for part in parts if not isinstance(part, _IN_MEMORY)]
        self._starts = [(file, _position_of(file)) for file in files]

    def can_rewind(self) -> bool:
        """Return True if each file can seek to its start. We try, since `seekable()` may lie."""
        return all(
            start is not None and _position_of(file, after_seeking=start) == start
            for file, start in self._starts
        )

    def rewind(self) -> None:
        for file, start in self._starts:
            if start is not None:
                file.seek(start)


def _position_of(file: IO[bytes], after_seeking: int | None = None) -> int | None:
    """Return the position of `file`, or None if it has none, like a generator, pipe or socket.

    With `after_seeking`, return the position after a seek to that offset, and then seek back.
    """
    try:
        here = found = file.tell()
        if after_seeking is not None:
            file.seek(after_seeking)
            found = file.tell()
            file.seek(here)
    except Exception:  # It is the application's object, and may raise anything.
        return None
    return found


class CookieChanges:
    """Remembers which cookies failed attempts set or deleted, to update a resend's `Cookie` header.

    Values and scope come from the client's jar. The header cannot simply be rebuilt from the jar,
    because it may also hold cookies that the caller gave for this request alone.
    """

    def __init__(self) -> None:
        self._is_deleted: dict[str, bool] = {}

    def __bool__(self) -> bool:
        return bool(self._is_deleted)

    def note(self, set_cookie_headers: Iterable[str]) -> None:
        """Record the name of each `Set-Cookie` header, and whether it deletes that cookie."""
        for header in set_cookie_headers:
            self._is_deleted[_name_of(header)] = _has_expired(header)

    def apply(self, url: str, headers: MutableMapping[str, str], from_jar: str | None) -> None:
        """Update the changed cookies in `headers`, unless a signature covers the `Cookie` header.

        `from_jar` is the header that the client's jar would now send with this request.
        """
        signatures = (url, *(str(headers.get(name)) for name in _SIGNATURES))
        if any(map(_COVERS_COOKIE.search, signatures)):
            return
        fresh = [pair for pair in _pairs_of(from_jar) if _name_of(pair) in self._is_deleted]
        outdated = {name for name, is_deleted in self._is_deleted.items() if is_deleted}
        outdated.update(map(_name_of, fresh))
        sent = _pairs_of(headers.pop("Cookie", None))
        if pairs := [pair for pair in sent if _name_of(pair) not in outdated] + fresh:
            headers["Cookie"] = "; ".join(pairs)


def _pairs_of(header: str | bytes | None) -> list[str]:
    """Split a `Cookie` header into its "name=value" pairs."""
    text = header.decode("latin-1") if isinstance(header, bytes) else header or ""
    return [pair.strip() for pair in text.split(";") if pair.strip()]


def _name_of(pair: str) -> str:
    return pair.partition("=")[0].strip()


def _has_expired(header: str) -> bool:
    """Return True if a `Set-Cookie` header deletes its cookie, by `Max-Age` or `Expires`."""
    if max_age := re.search(r"(?i);\s*max-age=(-?)0*([0-9]?)", header):
        return bool(max_age[1]) or not max_age[2]
    expires = re.search(r"(?i);\s*expires=([^;]+)", header)
    try:
        date = parsedate_tz(expires[1]) if expires else None
        return date is not None and mktime_tz(date) <= time.time()
    except (ValueError, OverflowError):
        return False
