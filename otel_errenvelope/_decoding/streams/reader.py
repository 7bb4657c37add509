"""The interface of the readers for server-sent events, JSON lines and AWS event streams."""

from __future__ import annotations

from typing import Protocol

from .answers import AnswerProgress
from .events import ErrorEvent


class StreamReader(Protocol):
    """Searches one stream for an error, in bounded memory. Bad bytes never make it raise.

    The first error is the stream's outcome, so there is no need to go on feeding after it.
    """

    #: After `close`, it tells whether the stream has stopped short.
    answer: AnswerProgress

    def feed(self, chunk: bytes) -> ErrorEvent | None:
        """Take the next bytes, split anywhere, and return the first error that they complete."""

    def close(self) -> ErrorEvent | None:
        """Mark a clean end, and return the error in a last event that had no terminator."""
