"""Finds the request's method and URL in the command line above curl's output."""

from __future__ import annotations

import re
from itertools import pairwise
from typing import NamedTuple

_QUOTED = r"""'[^']*'|"(?:\\.|[^"\\])*\""""
# sh, cmd and PowerShell each have their own line-continuation character.
_CONTINUATION = r"[\\^`][ \r]{0,9}\n(?:> )?"
_COMMAND = (
    r"""(?m)^(?P<prompt>[^\n"{<]{0,200}?)\bcurl(?:\.exe)?(?= +(?:[-'"\\^`$]|\S+[.:/]\w))"""
    rf"(?P<arguments>(?:{_QUOTED}|{_CONTINUATION}|[^\n])*)\n?"
)
_URL = r"(?i)(?:https?://)?(?:[^/@\s]+@)?(?:[\w-]+(?:\.[\w-]+)+|localhost)(?::[0-9]+)?(?:[/?].*)?"
# The options are those of https://curl.se/docs/manpage.html.
_TAKES_A_VALUE = (
    r"-[a-zA-Z]*[AbcdDeEFHKmoTuUwxX]"
    r"|--(?:data.*|json|form|header|referer|proxy|user.*|output|.*cert|key|config|cookie.*|.*-file)"
)
_SWITCHES = "-[fgikLNsSv]*"
_IMPLIED_METHODS = {
    "HEAD": rf"{_SWITCHES}I[a-zA-Z]*|--head",
    "GET": rf"{_SWITCHES}G[a-zA-Z]*|--get",
    "PUT": rf"{_SWITCHES}T.*|--upload-file",
    "POST": rf"{_SWITCHES}[dF].*|--(?:data.*|json|form.*)",
}


class Command(NamedTuple):
    """A curl command line that was pasted along with its output."""

    prompt: str
    #: `None` if no option names or implies one.
    method: str | None
    url: str | None
    #: The index in the text at which the command ends and its output starts.
    end: int


def find(text: str) -> Command | None:
    """Parse the last curl command in `text`. Return `None` if there is none."""
    matches = list(re.finditer(_COMMAND, text))
    return _parse_command(matches[-1]) if matches else None


def at_start(text: str) -> Command | None:
    """Parse the curl command that begins `text`, perhaps after a shell prompt, or return `None`."""
    match = re.match(_COMMAND, text)
    is_command = match and re.search(r"^\W*$|[$%#>\u276f] *$|^\u279c", match["prompt"])
    return _parse_command(match) if match and is_command else None


def _parse_command(match: re.Match[str]) -> Command:
    """Extract the prompt, the method and the URL from a match of `_COMMAND`."""
    line = re.sub(_CONTINUATION, " ", match["arguments"])
    words = [word.strip("'\"") for word in re.findall(rf"(?:{_QUOTED}|\S)+", line)]
    words = words[: words.index("|")] if "|" in words else words
    urls = (
        word
        for previous, word in pairwise(["", *words])
        if re.fullmatch(_URL, word) and not re.fullmatch(_TAKES_A_VALUE, previous)
    )
    return Command(match["prompt"].strip(), _method(words), next(urls, None), match.end())


def _method(words: list[str]) -> str | None:
    """Return the HTTP method that curl's arguments name with `-X` or imply, as `-d` does."""
    for word, following in pairwise([*words, ""]):
        if named := re.fullmatch(rf"(?:{_SWITCHES}X|--request)([A-Za-z]*)", word):
            return (named[1] or following).upper()
    for method, options in _IMPLIED_METHODS.items():
        if any(re.fullmatch(options, word, re.DOTALL) for word in words):
            return method
    return None
