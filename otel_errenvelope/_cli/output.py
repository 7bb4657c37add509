"""Does all of the commands' printing, so that every control character is escaped."""

from __future__ import annotations

import json
import sys
import time
from collections.abc import Collection, Sequence
from typing import NamedTuple, TextIO

from .. import _config
from .._text import printable

BAD_INPUT = 2
_PROGRESS_SECONDS = 0.2


class BadInput(Exception):
    """An unusable argument or file. The command prints the message and exits with 2."""


class Report(NamedTuple):
    """A command's result: `data` is printed with `--json`, and `lines` without it."""

    data: object
    lines: Sequence[str]
    exit_code: int = 0
    #: Notes for standard error, kept out of `lines` so that those can be pasted unedited.
    asides: Sequence[str] = ()


class Progress:
    """Shows progress on one self-overwriting line of standard error, if that is a terminal."""

    def __init__(self) -> None:
        self._is_on = sys.stderr.isatty()
        self._width = 0
        self._shown_at = time.monotonic()

    def tick(self, text: str) -> None:
        """Show `text`, unless the line was updated in the last 0.2 seconds."""
        if time.monotonic() - self._shown_at >= _PROGRESS_SECONDS:
            self.show(text)

    def show(self, text: str) -> None:
        """Replace the progress line with `text`."""
        if self._is_on:
            # A line that wraps cannot be overwritten.
            text = printable(text)[:70]
            print(f"\r{text.ljust(self._width)}\r", end="", file=sys.stderr, flush=True)
            self._width, self._shown_at = len(text), time.monotonic()

    def close(self) -> None:
        """Erase the progress line."""
        self.show("")


def show(report: Report, *, as_json: bool) -> None:
    """Print a report as text or JSON on standard output, and its asides on standard error."""
    _write(sys.stdout, json.dumps(report.data, indent=2).split("\n") if as_json else report.lines)
    for aside in report.asides:
        complain(aside)


def complain(message: str) -> None:
    """Print `message` on standard error, after the command's name."""
    _write(sys.stderr, [f"otel-errenvelope: {message}"])


def can_show(text: str) -> bool:
    """Return True if the encoding of standard output has every character of `text`."""
    encoding = sys.stdout.encoding or "utf-8"
    return text.encode(encoding, "replace").decode(encoding) == text


def columns(
    rows: Sequence[Sequence[object]], indent: str = "", numbers: Collection[int] = ()
) -> list[str]:
    """Format `rows` as aligned lines. The columns with indexes in `numbers` are right-aligned."""
    cells = [[printable(as_text(value)) for value in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        for index in numbers:
            row[index] = row[index].rjust(widths[index])
    return [(indent + "  ".join(map(str.ljust, row, widths))).rstrip() for row in cells]


def as_text(value: object) -> str:
    """Format a table cell: a list with commas, a bool in lower case, and `None` as nothing."""
    if isinstance(value, list):
        return ", ".join(map(as_text, value))
    return str(value).lower() if isinstance(value, bool) else "" if value is None else str(value)


def settings_with(profiles: list[str] | None) -> _config.Settings:
    """Load the settings from the environment, with the paths given as `--profiles`.

    Raise `BadInput` for an invalid setting, which an application would ignore with a warning.
    """

    def refuse(message: str) -> None:
        """Raise a warning about a setting as `BadInput`."""
        raise BadInput(message.removesuffix(_config.IGNORED))

    try:
        return _config.load({"profiles": profiles}, refuse)
    except ValueError as error:
        raise BadInput(f"--{error}") from None


def _write(stream: TextIO, lines: Sequence[str]) -> None:
    """Print `lines`, escaping control characters and any that `stream` cannot encode."""
    encoding = stream.encoding or "utf-8"
    for line in lines:
        print(printable(line).encode(encoding, "backslashreplace").decode(encoding), file=stream)
    stream.flush()
