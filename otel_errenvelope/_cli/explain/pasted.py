"""Undoes what terminals, web pages, chat and editors do to a response that is pasted."""

from __future__ import annotations

import html
import json
import re
from contextlib import suppress
from typing import NamedTuple

from ..._decoding.bodies.documents import JSON
from ..._text import unicode_encoding
from . import curl_command
from .curl_verbose import STAMP

_MAX_PREAMBLE = 1 << 20
# The surrogates here are Windows-1252's no-break space and curly quotes, which are not valid UTF-8.
_ODD_SPACE = "[\xa0\u2000-\u200a\u202f\u205f\u3000]|(?<![\udc80-\udc9f\udca1-\udcff])\udca0"
_CURLY_QUOTE = "[\u201c-\u201f\udc93\udc94]"
# On a terminal, curl prints header names in bold and `Location` as a link.
_INVISIBLE = (
    r"\x1b\[[0-9;?]{0,40}[mKhl]|\x1b\]8;[^\x1b\x07]{0,2000}(?:\x1b\\|\x07)"
    r"|[\0\xad\u200b\u200e\u200f\u2060\ufeff]|(?<=[ -~])[\u200c\u200d]"
)
# A status line may follow a margin (indent, quote marks, line number or timestamp) and backticks.
_STATUS_LINE = (
    r"(?m)^(?P<margin>[ \t>|#0-9TZ:.-]{0,80}?)(?P<fence>`{0,3})"
    rf"(?:{STAMP.decode()}< )?HTTP/[0-9](?:\.[0-9])? +(?P<status>[0-9]{{3}})\b"
)
_FENCE = r"(?m)^[ \t>]{0,80}(?:```|~~~)"
_FENCE_LINE = r"(?:[ \t>]{0,80}(?:```|~~~)[\w-]{0,20}\s{0,9}\n|```)"
_CLOSING_FENCE = rf"{_FENCE}|```\s{{0,9}}$"


class Paste(NamedTuple):
    """A pasted response without the text around it, and the curl command above it, if any."""

    text: str
    command: curl_command.Command | None
    #: The text after the closing code fence.
    after: str = ""


def text_of(data: bytes) -> str:
    """Decode `data`, drop colour codes and invisible characters, and make odd spaces plain.

    Binary data is not cleaned. Invalid UTF-8 becomes surrogates, which `bytes_of` restores.
    """
    encoding = unicode_encoding(data)
    text = data.decode(encoding, "surrogateescape" if encoding.startswith("utf-8") else "replace")
    if _is_binary(text):
        return text
    if "\n" not in text.rstrip("\n"):
        text = text.replace("\r", "\n")
    text = re.sub("[\u2010\u2011]", "-", re.sub(_INVISIBLE, "", text))
    return re.sub(_ODD_SPACE, " ", text)


def bytes_of(text: str) -> bytes:
    """Encode text from `text_of` as UTF-8, restoring any bytes that were not valid UTF-8."""
    return text.encode("utf-8", "surrogateescape")


def unwrap(text: str, status: int | None = None) -> Paste:
    """Extract a response from `text`, removing a prompt, a code fence, a margin and prose.

    `status` is the user's `--status`. If a status line disagrees with it and follows other text,
    `text` is taken for a bare body that quotes another response.
    """
    found = re.search(_STATUS_LINE, text[:_MAX_PREAMBLE])
    before = text[: found.start()] if found else ""
    if found is None or re.match(r"\s*--\w", before):  # A multipart body has status lines inside.
        return unwrap_body(text)
    command = curl_command.find(_without_margin(before, found["margin"]))
    is_fenced = bool(found["fence"]) or len(re.findall(_FENCE, before)) % 2 == 1
    is_verbose = "<" in found[0]
    is_plain_paste = command or is_fenced or is_verbose or not before.strip()
    if status not in (None, int(found["status"])) and not is_plain_paste:
        return unwrap_body(text)
    rest, after = text[found.end("fence") :], ""
    if not _is_binary(rest):
        first, newline, others = rest.partition("\n")
        rest = first + newline + _without_margin(others, found["margin"])
        rest, after = _cut_at_fence_or_prompt(rest, command, is_fenced=is_fenced)
    return Paste(
        (_without_margin(before, found["margin"]) if is_verbose else "") + rest, command, after
    )


def unwrap_body(text: str) -> Paste:
    """Extract a bare body from `text`, removing quote marks, a code fence and a curl command.

    Prose is not removed: without a status line, it cannot be told apart from the body.
    """
    text = text.lstrip("\r\n")
    if margin := re.match(r"(?: {0,8}> ?){1,9}", text):
        text = _without_margin(text, margin[0])
    if fence := re.match(_FENCE_LINE, text):
        text = text[fence.end() :]
    command = curl_command.at_start(text)
    rest = text[command.end :] if command else text
    return Paste(_cut_at_fence_or_prompt(rest, command, is_fenced=bool(fence))[0], command)


def fenced_body(text: str) -> str:
    """Return the JSON or XML in the first code fence of `text`, or "" if there is none.

    Bug reports often have the headers in one code fence, and the body in the next.
    """
    fence = re.search(_FENCE, text)
    body = unwrap_body(text[fence.start() :]).text if fence else ""
    return body if body.lstrip().startswith(("{", "[", "<")) else ""


def repair_body(body: str) -> tuple[str, str]:
    """Undo curly quotes and escaping in a pasted JSON or XML body, and split off trailing text.

    Return the document and that text, or `(body, "")` if no whole document is found.
    """
    text = body.strip()
    if text.startswith('"{'):  # A JSON log holds the body as an escaped string.
        with suppress(ValueError):
            text = body = json.loads(text)
    if text.startswith("&lt;"):
        text = html.unescape(text)
    if root := re.match(r"(?:<\?xml[^>]{0,200}>\s*)?<([\w:.-]{1,80})", text):
        document, end, rest = text.rpartition(f"</{root[1]}>")
        return (document + end, rest) if end else (body, "")
    if not text.startswith(("{", "[")):
        return body, ""
    straight = re.sub(_CURLY_QUOTE, '"', text)
    without_markdown = re.sub(r"\\([_*\[\]{}])", r"\1", straight)
    for candidate in (text, straight, without_markdown, html.unescape(text)):
        try:
            document, length = JSON.raw_decode(candidate)
        except (ValueError, RecursionError):
            continue
        rest = candidate[length:]
        # Do not split if more JSON follows, or if this is plain text like `[429] Slow down`.
        is_text = isinstance(document, list) and not any(isinstance(x, dict) for x in document)
        if not is_text and not re.match(r'\s*(?:[{}\],"]|\[\s*\{)', rest):
            return candidate[:length], rest
        break
    return body, ""


def json_fault(text: str) -> str | None:
    """Say why `text` is not valid JSON, without quoting any of it. Return `None` if it is valid."""
    try:
        json.loads(text)
    except json.JSONDecodeError as error:
        place = f"its line {error.lineno}, column {error.colno}"
        if error.msg.startswith("Invalid control"):
            return f"has a line break or a control character inside a string, at {place}"
        if error.msg.startswith("Unterminated") or not text[error.pos :].strip():
            return "is cut short"
        return f"is not valid JSON at {place}"
    except (ValueError, RecursionError):
        return "is not valid JSON"
    return None


def _is_binary(text: str) -> bool:
    """Return True if `text` has binary control characters, or a body that is still compressed."""
    is_compressed = re.search(r"(?im)^(?:< )?content-encoding:", text[:_MAX_PREAMBLE])
    return bool(
        re.search("[\x01-\x06\x0e-\x1a]", text)
        or (is_compressed and re.search("[\udc80-\udcff]", text))
    )


def _without_margin(text: str, margin: str) -> str:
    """Remove `margin`, such as `> `, from the start of each line. Numbers in it may vary."""
    if not margin:
        return text
    marks = "".join(
        r"[ \t]{0,80}" + re.sub("[0-9]+", "[0-9]+", re.escape(mark)) for mark in margin.split()
    )
    spaces = len(margin) - len(margin.rstrip())
    return re.sub(rf"(?m)^{marks}[ \t]{{0,{spaces}}}", "", text)


def _cut_at_fence_or_prompt(
    text: str, command: curl_command.Command | None, *, is_fenced: bool
) -> tuple[str, str]:
    """Return `text` up to its closing code fence or next prompt, and the text after the fence."""
    rest = ""
    if is_fenced and (fence := re.search(_CLOSING_FENCE, text)):
        text, rest = text[: fence.start()], text[fence.end() :]
    if command and command.prompt:
        # A body without a last line end is followed by the next prompt, or by zsh's `%`.
        before, prompt, after = text.rpartition(command.prompt)
        if prompt and not after.strip() and prompt != ">":
            text = before.rstrip().removesuffix("%")
    return text, rest
