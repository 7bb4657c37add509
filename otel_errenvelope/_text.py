"""Makes text from outside fit for a span, a log line or a terminal."""

from __future__ import annotations

import re

#: Jaeger indexes no more characters than this in Elasticsearch.
MAX_LENGTH = 256
MASK = "***"

_KEY_PREFIX = re.compile(
    r"(?:[srp]k|rp)[_-](?:live|test|proj|ant)[_-]|sk[_-][\w*]{0,40}[\d*]|whsec_|gh[pousr]_"
    r"|github_pat_|glpat-|xox[a-z]-|shp(?:at|ca|pa|ss)_|A[KS]IA[A-Z0-9]{12}|AIza|ya29\.|SG\.|eyJ"
)
# `re` compiles these on first use, which keeps them out of start-up.
_TOKEN = r"(?a)[\w*+/=.~-]+"
_LABELLED = (
    r"(?i)(\b(?:bearer|basic) {1,4}"
    r"|(?:key|token|secret|password|signature)[\"']? {0,4}[:=] {0,4}[\"']?"
    r"|://(?=[^\s/@]{1,200}@))[^\s\"'&,;@]+"
)
_PIECE = r"[A-Za-z0-9]{16,}"
_UUID = r"(?i)[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}"
_DIGITS = r"[0-9]+"


def printable(text: str) -> str:
    """Escape controls, lone surrogates and direction overrides, as `repr()` would."""
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def shortened(text: str) -> str:
    """Return `text` made printable and cut to `MAX_LENGTH`."""
    return printable(text[:MAX_LENGTH])[:MAX_LENGTH]


def as_detail(value: object) -> str | int | float | None:
    """Return `value` fit for a span, or None if it is empty, a key, or no scalar of OTLP's."""
    if isinstance(value, str):
        return shortened(value) if value and not has_key_prefix(value) else None
    return value if isinstance(value, (int, float)) and abs(value) < 2**63 else None


def has_key_prefix(token: str) -> bool:
    """Return whether `token` starts the way that well-known API keys do."""
    return _KEY_PREFIX.match(token) is not None


def looks_random(token: str) -> bool:
    """Return whether `token` looks like a key or id, by a prefix, a UUID or scattered digits."""
    return (
        has_key_prefix(token)
        or re.search(_UUID, token) is not None
        or any(len(re.findall(_DIGITS, piece)) >= 3 for piece in re.findall(_PIECE, token))
    )


def masked(text: str) -> str:
    """Return `text` with key-like tokens masked, made printable and cut to `MAX_LENGTH`."""
    # Mask first: a key cut in two by the limit would no longer look like one.
    text = re.sub(_LABELLED, rf"\1{MASK}", text[: MAX_LENGTH * 4])
    return shortened(re.sub(_TOKEN, _mask_token, text))


def _mask_token(match: re.Match[str]) -> str:
    """Return `MASK` if the matched token could be a key, and otherwise the token."""
    token = match[0]
    long_and_mixed = len(token) >= 16 and re.search(_DIGITS, token) is not None
    return MASK if long_and_mixed or len(token) >= 40 or has_key_prefix(token) else token


def decode_file(data: bytes) -> str:
    """Decode a file as editors and shells save it: UTF-8 or UTF-16, with or without a BOM."""
    return data.decode(unicode_encoding(data))


def unicode_encoding(data: bytes) -> str:
    """Guess the Unicode codec of `data` from its first bytes. The text must open with ASCII."""
    if data[:4] in (b"\xff\xfe\0\0", b"\0\0\xfe\xff"):
        return "utf-32"
    if data[:2] in (b"\xff\xfe", b"\xfe\xff"):
        return "utf-16"
    if data[:1] == b"\0":
        return "utf-16-be"
    if data[1:2] == b"\0":
        return "utf-16-le"
    return "utf-8-sig" if data[:3] == b"\xef\xbb\xbf" else "utf-8"
