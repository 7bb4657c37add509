"""Reads a response as `curl -i` or `curl -v` saves it."""

from __future__ import annotations

import re
from typing import NamedTuple

from ..output import BadInput
from . import curl_command, curl_verbose, pasted

_STATUS_LINE = re.compile(rb"\s{0,64}HTTP/[0-9](?:\.[0-9])? +([0-9]{3})(?=\s|$)[^\n]*\n?")
# PowerShell can turn each CRLF into CR CR LF.
_END_OF_HEAD = re.compile(rb"(?:^|\n)[ \t\r]{0,80}(?:\n|$)")
_HEADER = re.compile(r"([\w!#$%&'*+.^`|~-]+)[ \t]*:(.*)", re.DOTALL)
# Headers without their status line, or with an empty line after each. Prose has colons too, so
# the first name must have a hyphen or be that of a common header.
_STRAY_HEADERS = re.compile(
    rb"(?i)(?=\s{0,64}(?:\w+-[\w-]+|date|server|connection|vary): )(?:\s{0,64}[\w-]+: .*\n?)+"
)
_MAX_TRAILER = 1 << 16


class SavedResponse(NamedTuple):
    """A response read from curl's output or a recording, and what is known of its request."""

    #: `None` for a bare body.
    status: int | None
    headers: list[tuple[str, str]]
    body: bytes
    #: The request is known only from `curl -v`, a command line above the output, or a recording.
    url: str | None = None
    method: str | None = None
    request_headers: tuple[tuple[str, str], ...] = ()
    request_body: str = ""
    #: The browser's error in a HAR entry, such as `net::ERR_CONNECTION_REFUSED`.
    failure: str = ""
    #: True if another response comes after the body.
    is_followed: bool = False
    #: True if the curl command has no method. That means GET, unless the user left options out.
    is_probably_get: bool = False


def parse(data: bytes, status: int | None = None) -> SavedResponse:
    """Parse the output of `curl -i` or `curl -v`, or a bare body, and return the last response.

    A 100 Continue, a proxy's answer to CONNECT and redirects may come before that response.
    `status` is the user's `--status`, if any.
    """
    text, command, after = pasted.unwrap(pasted.text_of(data), status)
    data = pasted.bytes_of(text)
    url, method = (command.url, command.method) if command else (None, None)
    sent: tuple[tuple[str, str], ...] = ()
    if not _STATUS_LINE.match(data) and (transcript := curl_verbose.read(data)):
        sent = transcript.request_headers
        data, url, method = transcript.response, transcript.url or url, transcript.method or method
    saved = SavedResponse(None, [], data)
    while line := _next_status_line(saved):
        if b'{"' in line[0]:
            raise BadInput("the line breaks are lost: the body is on the status line")
        if command and 300 <= (saved.status or 0) < 400 and url == command.url:
            url = method = None  # The redirect led elsewhere.
        rest = saved.body[line.end() :]
        end = _END_OF_HEAD.search(rest)
        head, body = (rest[: end.start()], rest[end.end() :]) if end else (rest, b"")
        saved = SavedResponse(int(line[1]), _parse_headers(head), body)
    if saved.status is None and data.lstrip().startswith(b"HTTP/"):
        raise BadInput("the status line is not like 'HTTP/1.1 429 Too Many Requests'")
    if not saved.headers and (stray := _STRAY_HEADERS.match(saved.body)):
        head = b"\n".join(each for each in stray[0].splitlines() if each.strip())
        saved = saved._replace(headers=_parse_headers(head), body=saved.body[stray.end() :])
    if not saved.body.strip() and (fenced := pasted.fenced_body(after)):
        saved = saved._replace(body=pasted.bytes_of(fenced))
    saved = saved._replace(url=url, method=method, request_headers=sent)
    return _with_repaired_body(
        saved._replace(is_probably_get=bool(command and url and not method)), after
    )


def _with_repaired_body(saved: SavedResponse, after: str) -> SavedResponse:
    """Return `saved` with paste damage to its body undone, and with `is_followed` set.

    `after` is the text after the paste's closing code fence.
    """
    body, rest = saved.body.decode("utf-8", "surrogateescape"), ""
    # A body that matches its Content-Length was not damaged by pasting, so leave it alone.
    if ("content-length", str(len(saved.body))) not in saved.headers:
        body, rest = pasted.repair_body(body)
        if command := curl_command.find(body[:_MAX_TRAILER]):
            rest += body[command.end :]
    is_followed = bool(_STATUS_LINE.search(pasted.bytes_of((rest + after)[:_MAX_TRAILER])))
    return saved._replace(body=pasted.bytes_of(body), is_followed=is_followed)


def _next_status_line(saved: SavedResponse) -> re.Match[bytes] | None:
    """Match a further response's status line, at the start of `saved.body` or after its length."""
    declared = next((value for name, value in saved.headers if name == "content-length"), "")
    length = int(declared) if declared.isdecimal() and len(declared) < 12 else None
    if length and length == len(saved.body) and (saved.status or 0) >= 400:
        return None  # This is the error's whole body, even if it begins like a status line.
    # `curl --retry` prints each attempt with its body; `curl -L` leaves the bodies out.
    return _STATUS_LINE.match(saved.body) or _STATUS_LINE.match(saved.body, length or 0)


def _parse_headers(head: bytes) -> list[tuple[str, str]]:
    """Parse header lines into lower-case names and values. Raise `BadInput` at any other line."""
    headers: list[tuple[str, str]] = []
    for line in head.decode("latin-1").split("\n") if head else ():
        if match := _HEADER.fullmatch(line.lstrip()):
            headers.append((match[1].lower(), match[2].strip()))
        elif headers and re.match(r"[ \t]+[^\s{\[<]", line):  # a folded line
            headers[-1] = (headers[-1][0], f"{headers[-1][1]} {line.strip()}")
        else:
            raise BadInput(
                f"{line.strip()[:40]!r} is no header; an empty line must come before the body, "
                "and a long header must not be wrapped"
            )
    return headers
