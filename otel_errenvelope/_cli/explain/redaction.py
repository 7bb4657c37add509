"""Masks the request's cookies, tokens and query values where a response repeats them."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import replace
from urllib.parse import parse_qsl, unquote

from ..._decoding.credentials import credentials
from ..._model import VendorError
from ..._text import MASK
from .saved_responses import SavedResponse

# Shorter values, such as `en` or `true`, are no secrets and would blank out ordinary words.
_MIN_LENGTH = 5
_JSON_MEMBER = r'"([\w-]{1,64})"\s*:\s*"([^"]{1,4096})"'


def redacted(error: VendorError, saved: SavedResponse) -> VendorError:
    """Return a copy of `error` with the credentials, cookies and query values of `saved` masked."""
    url = saved.url or ""
    fields = [*re.findall(_JSON_MEMBER, saved.request_body), *parse_qsl(saved.request_body)]
    sent = credentials(url, [*saved.request_headers, *fields])
    secrets = [*(value.rpartition(" ")[2] for value in sent), *_cookie_values(saved)]
    query = url.partition("#")[0].partition("?")[2]
    values = [*secrets, *(pair.partition("=")[2] for pair in query.split("&"))]
    values += [value for _, value in parse_qsl(query)]

    def hide(text: str) -> str:
        """Mask every query string in `text`, and the request's secrets and query values."""
        return _mask_values(values, re.sub(r"\?[^\s=?]{1,200}=\S*", f"?{MASK}", text))

    return replace(
        error,
        code=error.code and _mask_values(secrets, error.code),
        request_id=error.request_id and hide(error.request_id),
        message=error.message and hide(error.message),
        details={k: hide(v) if isinstance(v, str) else v for k, v in error.details.items()},
    )


def _cookie_values(saved: SavedResponse) -> list[str]:
    """Return the value of each cookie that was sent or set, both as is and percent-decoded."""
    cookies = [value.partition(";")[0] for name, value in saved.headers if name == "set-cookie"]
    for name, value in saved.request_headers:
        cookies += value.split(";") if name == "cookie" else []
    values = [cookie.partition("=")[2].strip(' "') for cookie in cookies]
    return [*values, *map(unquote, values)]


def _mask_values(values: Iterable[str], text: str) -> str:
    """Replace each of `values` in `text` with `***`, unless it is short or inside a word."""
    for value in sorted(values, key=len, reverse=True):
        if len(value) >= _MIN_LENGTH and value in text:
            text = re.sub(rf"(?<![^\W_]){re.escape(value)}(?![^\W_])", MASK, text)
    return text
