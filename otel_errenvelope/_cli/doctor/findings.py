"""The type that every check returns."""

from __future__ import annotations

from typing import Literal, NamedTuple

Level = Literal["ok", "note", "warning", "problem"]


class Finding(NamedTuple):
    """One line of the report. Only a problem makes `doctor` exit with 1."""

    level: Level
    subject: str
    text: str
    remedy: str | None = None
