"""The credentials that a request carries, in its headers and its query."""

from __future__ import annotations

import binascii
import re
from dataclasses import replace
from functools import lru_cache
from urllib.parse import parse_qsl, unquote

from .._model import HeaderPairs, VendorError
from .._text import MAX_LENGTH

_NAME = (
    r"(?i)^(?!.*(?:idempoten|page|next|continu|csrf)).*(?:auth|key|token|secret|passw|upload_id)"
)
_MAX_NAME = 64
# Anything shorter, or without a digit, could as well be a word that a real code contains.
_SECRET = r"(?=.*[0-9]).{8,}"
# From this length, a password is not found in a code by chance.
_DISTINCTIVE = 9


def credentials(url: str, header_pairs: HeaderPairs) -> list[str]:
    """List all that must not be echoed. A URL's userinfo is given as Basic credentials."""
    found = named_credentials(url, header_pairs)
    if "@" in url and (userinfo := re.match(r"\w+://([^/?#]*)@", url)):
        token = binascii.b2a_base64(unquote(userinfo[1]).encode(errors="replace"), newline=False)
        found.append(f"Basic {token.decode()}")
    return found


def named_credentials(url: str, header_pairs: HeaderPairs) -> list[str]:
    """List the credentials in headers and query. The store's keys for holds are made of these."""
    pairs = [*header_pairs, *parse_qsl(url.partition("?")[2])] if "?" in url else header_pairs
    return [
        value.decode("latin-1") if isinstance(value, bytes) else str(value)
        for name, value in pairs
        if _is_credential(name[:_MAX_NAME])
    ]


def without_echoes(error: VendorError, sent: list[str]) -> VendorError:
    """Some vendors send a rejected key back, under a name that otherwise holds a code or an id."""
    values = (error.code, error.request_id, *error.details.values())
    if not any(is_echo(str(value), sent) for value in values):
        return error
    return replace(
        error,
        code=None if is_echo(str(error.code), sent) else error.code,
        request_id=None if is_echo(str(error.request_id), sent) else error.request_id,
        details={k: v for k, v in error.details.items() if not is_echo(str(v), sent)},
    )


def is_echo(text: str, sent: list[str]) -> bool:
    """Return True if `text` repeats a credential, as it was sent or decoded."""
    texts = {text, unquote(text)}
    for credential in sent:
        scheme, _, token = credential.rpartition(" ")
        tokens, passwords = [token], []
        if scheme.strip().lower() == "basic":
            passwords.append(token.rstrip("="))
            for pair in _decoded(token):
                user, _, password = pair.partition(":")
                tokens.append(user)
                passwords += [pair, password or user]  # Many APIs take their key as the user.
        secrets = [each for each in tokens if re.match(_SECRET, each)]
        secrets += [
            each for each in passwords if re.match(_SECRET, each) or len(each) >= _DISTINCTIVE
        ]
        if not texts.isdisjoint(passwords) or any(_shows(t, s) for t in texts for s in secrets):
            return True
    return False


def _shows(text: str, secret: str) -> bool:
    """A request id is cut at a comma and at `MAX_LENGTH`, so a secret that is cut there counts."""
    return secret in text or text == secret.partition(",")[0][:MAX_LENGTH]


def _decoded(token: str) -> tuple[str, ...]:
    """Decode Basic credentials, which requests encodes as Latin-1 and httpx as UTF-8."""
    try:
        data = binascii.a2b_base64(token + "==")
    except ValueError:
        return ()
    return data.decode("latin-1"), data.decode("utf-8", "replace")


@lru_cache(maxsize=1024)
def _is_credential(name: str | bytes) -> bool:
    return re.search(_NAME, name.decode("latin-1") if isinstance(name, bytes) else name) is not None
