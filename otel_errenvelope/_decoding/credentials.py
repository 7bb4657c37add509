"""Finds a request's credentials, and removes them from an error in which the vendor echoes them."""

from __future__ import annotations

import binascii
import re
from collections.abc import Sequence
from dataclasses import replace
from urllib.parse import parse_qsl, unquote

from .._model import HeaderPairs, VendorError
from .._text import MAX_LENGTH

_NAME = re.compile(
    r"(?i)^(?!.*(?:idempoten|page|next|continu|csrf)).*(?:auth|key|token|secret|passw|upload_id)"
)
_MAX_NAME = 64
_USERINFO = re.compile(r"\w+://([^/?#]*)@")
# Anything shorter, or without a digit, could as well be a word that a real code contains.
_SECRET = r"(?=.*[0-9]).{8,}"
# From this length, a password is not found in a code by chance.
_DISTINCTIVE = 9


def credentials(url: str, header_pairs: HeaderPairs) -> list[str]:
    """List the secrets in a request's headers, query and URL userinfo (as Basic credentials)."""
    found = named_credentials(url, header_pairs)
    if userinfo := _USERINFO.match(url):
        token = binascii.b2a_base64(unquote(userinfo[1]).encode(errors="replace"), newline=False)
        found.append(f"Basic {token.decode()}")
    return found


def named_credentials(url: str, header_pairs: HeaderPairs) -> list[str]:
    """List the values of headers and query parameters whose names suggest a credential.

    The Redis keys of rate-limit holds are made from this list.
    """
    pairs = [*header_pairs, *parse_qsl(url.partition("?")[2])] if "?" in url else header_pairs
    return [
        value.decode("latin-1") if isinstance(value, bytes) else str(value)
        for name, value in pairs
        if _NAME.search((name.decode("latin-1") if isinstance(name, bytes) else name)[:_MAX_NAME])
    ]


def without_echoes(error: VendorError, sent: Sequence[str]) -> VendorError:
    """Return `error` without any code, request id or detail that repeats a credential in `sent`.

    Some vendors send a rejected key back, in a field that otherwise has a code or an id.
    """
    values = (error.code, error.request_id, *error.details.values())
    if not any(is_echo(str(value), sent) for value in values):
        return error
    return replace(
        error,
        code=None if is_echo(str(error.code), sent) else error.code,
        request_id=None if is_echo(str(error.request_id), sent) else error.request_id,
        details={k: v for k, v in error.details.items() if not is_echo(str(v), sent)},
    )


def is_echo(text: str, sent: Sequence[str]) -> bool:
    """Return True if `text` repeats a credential, as it was sent or decoded."""
    for credential in sent:
        scheme, _, token = credential.rpartition(" ")
        if _contains(text, token) and re.match(_SECRET, token):
            return True
        if "basic" in scheme.lower() and _contains_basic(text, token):
            return True
    return False


def _contains_basic(text: str, token: str) -> bool:
    """Return True if `text` is a Basic token's password, or contains a distinctive part of it."""
    users, passwords = [], [token.rstrip("=")]
    for pair in _decoded(token):
        user, _, password = pair.partition(":")
        users.append(user)
        passwords += [pair, password or user]  # Many APIs take their key as the user.
    secrets = [each for each in (*users, *passwords) if re.match(_SECRET, each)]
    secrets += [each for each in passwords if len(each) >= _DISTINCTIVE]
    is_password = text in passwords or unquote(text) in passwords
    return is_password or any(_contains(text, secret) for secret in secrets)


def _contains(text: str, secret: str) -> bool:
    """Return True if `text` has the secret, also percent-encoded, or cut as a request id is."""
    cut = secret.partition(",")[0][:MAX_LENGTH]
    return secret in text or secret in (plain := unquote(text)) or cut in (text, plain)


def _decoded(token: str) -> tuple[str, ...]:
    """Decode Basic credentials, which requests encodes as Latin-1 and httpx as UTF-8."""
    try:
        data = binascii.a2b_base64(token + "==")
    except ValueError:
        return ()
    return data.decode("latin-1"), data.decode("utf-8", "replace")
