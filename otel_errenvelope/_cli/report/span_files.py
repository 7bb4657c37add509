"""Reads the spans in a file or on standard input, which may be gzipped and in UTF-8 or UTF-16."""

from __future__ import annotations

import gzip
import io
import os
import re
import sys
import zlib
from collections.abc import Iterator
from contextlib import nullcontext
from itertools import chain
from typing import TYPE_CHECKING, BinaryIO

from ..._text import unicode_encoding
from ..output import BadInput
from . import container_logs, file_types
from .formatting import counted
from .input_stats import MAX_CHARACTERS, InputStats, LineProblem
from .json_finder import DocumentFinder, NumberedLines
from .span_formats import ExportedSpan, spans_in

if TYPE_CHECKING:
    from _typeshed import WriteableBuffer

STANDARD_INPUT = "-"
_GZIP = b"\x1f\x8b"
_CHUNK = 1 << 16
# Text in UTF-16-BE begins with a NUL too, but has one before every character.
_NUL_PADDING = re.compile(rb"\0(?:\0(?!\xfe\xff)|[^\0]{2})")


def read(file: str, stats: InputStats) -> Iterator[ExportedSpan]:
    """Yield the spans of a file, or of standard input. Tell `stats` if there are none, and why."""
    path = None if file == STANDARD_INPUT else file
    name = "standard input" if path is None else path
    stats.sources.append(name)
    spans_before = stats.spans
    try:
        with nullcontext(sys.stdin.buffer) if path is None else open(path, "rb") as stream:
            size = os.path.getsize(path) if path else 0
            text = _TextFile(io.BufferedReader(_ProgressReader(stream, size, stats), _CHUNK), stats)
            lines = container_logs.unwrapped(chain.from_iterable(text.chunks()), stats)
            for document in DocumentFinder(stats).documents(lines):
                yield from spans_in(document, stats)
    except OSError as error:
        is_address = re.match(r"[\w.-]+:[0-9]+(/|$)", name)
        advice = "; Jaeger's URL starts with http:// or https://" if is_address else ""
        raise BadInput(f"{name}: {error.strerror}{advice}") from None
    if stats.spans == spans_before:
        stats.empty_sources.append(f"no spans in {name}. {text.explain_no_spans()}".rstrip())


class _TextFile:
    """Decompresses and decodes a file, and splits it into lines."""

    def __init__(self, data: io.BufferedReader[_ProgressReader], stats: InputStats) -> None:
        self._data = data
        self._stats = stats
        self._head: bytes | None = None
        self._lines_read = 0

    def chunks(self) -> Iterator[NumberedLines]:
        """Yield the lines many at a time, which is much quicker than one by one."""
        is_gzip = self._data.peek(2)[:2] == _GZIP
        data = gzip.GzipFile(fileobj=self._data) if is_gzip else self._data
        try:
            head = self._head = data.peek(file_types.HEAD_SIZE)[: file_types.HEAD_SIZE]
            if file_types.explain_binary(head):
                return
            encoding = "utf-8" if _NUL_PADDING.match(head) else unicode_encoding(head)
            with io.TextIOWrapper(data, encoding, "replace") as text:
                # `read` drops what it has if the gzip data then fails, and `readline` does not.
                while chunk := text.readline(_CHUNK) if is_gzip else text.read(_CHUNK):
                    # logrotate's copytruncate leaves NULs in place of all that was written before.
                    if chunk := chunk.lstrip("\0"):
                        yield self._split(chunk, text)
        except (EOFError, zlib.error, gzip.BadGzipFile):
            self._stats.cut_short.append(
                f"The gzip data is cut off or damaged after line {self._lines_read} "
                f"of {self._stats.sources[-1]}."
            )

    def _split(self, chunk: str, text: io.TextIOBase) -> NumberedLines:
        """Number the lines of `chunk`, reading the rest of its last line from `text`."""
        first = self._lines_read + 1
        lines = chunk.split("\n")
        if last := lines.pop():
            rest = text.readline(MAX_CHARACTERS)
            if len(last) + len(rest) < MAX_CHARACTERS:
                lines.append(last + rest.removesuffix("\n"))
            else:
                self._stats.skip_lines(LineProblem.TOO_LONG, first + len(lines))
                lines.append("")
                while rest and not rest.endswith("\n"):
                    rest = text.readline(_CHUNK)
        self._lines_read += len(lines)
        return enumerate(lines, first)

    def explain_no_spans(self) -> str:
        """Say what the file seems to be, judging by its first bytes, or return ""."""
        if self._head is None:
            return ""
        return (
            file_types.explain_binary(self._head) or file_types.explain_no_spans(self._head) or ""
        )


class _ProgressReader(io.RawIOBase):
    """Shows progress while a stream is read. `size` is 0 for a pipe."""

    def __init__(self, stream: BinaryIO, size: int, stats: InputStats) -> None:
        self._stream = stream
        self._size = size
        self._stats = stats
        self._done = 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: WriteableBuffer) -> int:
        view = memoryview(buffer)
        data = self._stream.read(len(view))
        view[: len(data)] = data
        self._done += len(data)
        percent = f" ({min(self._done / self._size, 1):.0%})" if self._size else ""
        self._stats.progress.tick(f"read {counted(self._stats.spans, 'span')}{percent}")
        return len(data)
