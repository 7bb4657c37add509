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
# Bytes that are not UTF-8 are held as surrogates. These are Windows-1252's spaces and quotes.
_ODD_SPACE = "[\xa0\u2000-\u200a\u202f\u205f\u3000]|(?<![\udc80-\udc9f\udca1-\udcff])\udca0"
_CURLY_QUOTE = "[\u201c-\u201f\udc93\udc94]"
# On a terminal, curl prints header names in bold and `Location` as a link.
_INVISIBLE = (
    r"\x1b\[[0-9;?]{0,40}[mKhl]|\x1b\]8;[^\x1b\x07]{0,2000}(?:\x1b\\|\x07)"
    r"|[\0\xad\u200b\u200e\u200f\u2060\ufeff]|(?<=[ -~])[\u200c\u200d]"
)
# Indentation, quote marks, line numbers or a log's timestamps, and then perhaps chat's backticks.
_STATUS_LINE = (
    r"(?m)^(?P<margin>[ \t>|#0-9TZ:.-]{0,80}?)(?P<fence>`{0,3})"
    rf"(?:{STAMP.decode()}< )?HTTP/[0-9](?:\.[0-9])? +(?P<status>[0-9]{{3}})\b"
)
_FENCE = r"(?m)^[ \t>]{0,80}(?:```|~~~)"
_FENCE_LINE = r"(?:[ \t>]{0,80}(?:```|~~~)[\w-]{0,20}\s{0,9}\n|```)"
_CLOSING_FENCE = rf"{_FENCE}|```\s{{0,9}}$"


class Paste(NamedTuple):
    text: str
    command: curl_command.Command | None
    #: What came after the closing fence.
    after: str = ""


def text_of(data: bytes) -> str:
    """The text without odd spaces and invisible characters. `bytes_of` is the way back."""
    encoding = unicode_encoding(data)
    text = data.decode(encoding, "surrogateescape" if encoding.startswith("utf-8") else "replace")
    if _is_binary(text):
        return text
    if "\n" not in text.rstrip("\n"):
        text = text.replace("\r", "\n")
    text = re.sub("[\u2010\u2011]", "-", re.sub(_INVISIBLE, "", text))
    return re.sub(_ODD_SPACE, " ", text)


def bytes_of(text: str) -> bytes:
    return text.encode("utf-8", "surrogateescape")


def unwrap(text: str, status: int | None = None) -> Paste:
    """Takes away a prompt, a code fence, a margin and the prose around them.

    `status` is given if the text may be a bare body, which can quote another response.
    """
    found = re.search(_STATUS_LINE, text[:_MAX_PREAMBLE])
    before = text[: found.start()] if found else ""
    if found is None or re.match(r"\s*--\w", before):  # The parts of a multipart body have one too.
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
    """The same for a body alone, where nothing tells prose from the body."""
    text = text.lstrip("\r\n")
    if margin := re.match(r"(?: {0,8}> ?){1,9}", text):
        text = _without_margin(text, margin[0])
    if fence := re.match(_FENCE_LINE, text):
        text = text[fence.end() :]
    command = curl_command.at_start(text)
    rest = text[command.end :] if command else text
    return Paste(_cut_at_fence_or_prompt(rest, command, is_fenced=bool(fence))[0], command)


def fenced_body(text: str) -> str:
    """Bug reports often have the headers in one code fence, and the body in the next."""
    fence = re.search(_FENCE, text)
    body = unwrap_body(text[fence.start() :]).text if fence else ""
    return body if body.lstrip().startswith(("{", "[", "<")) else ""


def repair_body(body: str) -> tuple[str, str]:
    """A JSON or XML body as it was sent, if that can be told, and the text that followed it."""
    text = body.strip()
    if text.startswith('"{'):  # A JSON log has it as a string.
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
        # More JSON is no prompt, and plain text may start like `[429] Slow down`.
        is_text = isinstance(document, list) and not any(isinstance(x, dict) for x in document)
        if not is_text and not re.match(r'\s*(?:[{}\],"]|\[\s*\{)', rest):
            return candidate[:length], rest
        break
    return body, ""


def json_fault(text: str) -> str | None:
    """What is wrong with text that should be JSON. It repeats nothing of the text."""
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
    is_compressed = re.search(r"(?im)^(?:< )?content-encoding:", text[:_MAX_PREAMBLE])
    return bool(
        re.search("[\x01-\x06\x0e-\x1a]", text)
        or (is_compressed and re.search("[\udc80-\udcff]", text))
    )


def _without_margin(text: str, margin: str) -> str:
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
    rest = ""
    if is_fenced and (fence := re.search(_CLOSING_FENCE, text)):
        text, rest = text[: fence.start()], text[fence.end() :]
    if command and command.prompt:
        # A body without a last line end is followed by the next prompt, or by zsh's `%`.
        before, prompt, after = text.rpartition(command.prompt)
        if prompt and not after.strip() and prompt != ">":
            text = before.rstrip().removesuffix("%")
    return text, rest
