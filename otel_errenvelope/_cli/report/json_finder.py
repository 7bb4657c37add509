"""Finds the JSON documents that hold spans among an application's own log lines.

A document is on one line, or indented over many. An indented document is followed by its margin,
which is the text before its first key. So lines may have any prefix, and the lines of several
containers may be mixed. Braces are not counted, since a stray line could upset the count.
"""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain

from .input_stats import MAX_CHARACTERS, InputStats, LineProblem
from .span_formats import SIGN_OF_SPANS, Json, holds_spans

#: Lines without their line breaks, each with its number in the file.
NumberedLines = Iterator[tuple[int, str]]

#: A file's first document may have any layout, if it is no longer than this.
_MAX_FIRST_DOCUMENT = 16 << 20
_MAX_OPEN = 64
_MAX_PREFIX = 300
_MAX_FALSE_STARTS = 20

# Colours and times, which differ from one line's prefix to the next.
_VARYING = re.compile(r"\x1b\[[0-9;]*[A-Za-z]|(?:\d{4}-\d\d-\d\d.)?\d\d:\d\d:\d\d[\d.,:+Z-]*")
_KEY = re.compile(r'"[^"]*" ?: ')
_LINE_OF_JSON = re.compile(r'\s*(?:".*|[\[\]{}]+,?|(?:-?\d[\d.eE+-]*|true|false|null),?)\s*')
_DECODER = json.JSONDecoder(strict=False)


@dataclass
class _OpenDocument:
    """An indented document whose closing brace has not been read yet."""

    #: The text that a log collector puts before each line.
    prefix: str
    #: The prefix, followed by the indent of the first key.
    margin: str
    first_line: int
    #: The lines so far, without the margin.
    lines: list[str]
    size: int = 0


class DocumentFinder:
    def __init__(self, stats: InputStats) -> None:
        self._stats = stats
        self._open: list[_OpenDocument] = []

    def documents(self, lines: NumberedLines) -> Iterator[Json]:
        """Yield each document that holds spans, and count the other lines in the stats."""
        documents, lines = _split_first_document(lines, self._stats)
        yield from documents
        del documents
        latest = None
        for number, line in lines:
            # Most lines continue the latest document, so this is `_extend` without the call.
            if latest is not None and line.startswith(latest.margin):
                latest.lines.append(line[len(latest.margin) :])
                latest.size += len(line)
                if latest.size <= MAX_CHARACTERS:
                    continue
                self._discard(latest, LineProblem.TOO_LONG)
            elif line.strip() not in ("", "[", "]") and (self._open or line != "{"):
                yield from self._examine(number, line)
            latest = self._open[-1] if self._open else None
        for document in [*self._open]:
            self._discard(document)

    def _examine(self, number: int, line: str) -> Iterator[Json]:
        """Use the line to continue, close or open a document, or else parse it on its own."""
        before, quote, after = line.partition('"')
        if len(before) <= _MAX_PREFIX and (":" in before or "\x1b" in before):
            before = _VARYING.sub("", before)
            line = before + quote + after
        for document in reversed(self._open):
            if line.startswith(document.margin):
                self._extend(document, line)
                return
            rest = line[len(document.prefix) :].strip() if line.startswith(document.prefix) else ""
            if rest.startswith("}"):
                yield from self._close(document)
                if SIGN_OF_SPANS.search(rest):
                    yield from self._on_one_line(number, rest)
                return
            if rest == "{":
                self._discard(document)
                return
        if before.endswith(("  ", "\t")) and "{" not in before and _KEY.match(line, len(before)):
            self._open.append(_OpenDocument(before.rstrip(), before, number, [line[len(before) :]]))
            if len(self._open) > _MAX_OPEN:
                self._discard(min(self._open[:-1], key=lambda document: document.first_line))
        elif SIGN_OF_SPANS.search(line):
            yield from self._on_one_line(number, line)
        elif line.split()[-1:] != ["{"]:  # A last `{` may begin an indented document.
            self._stats.other_lines += 1

    def _extend(self, document: _OpenDocument, line: str) -> None:
        """Add `line` to an open document, and discard the document if it grows too long."""
        document.lines.append(line[len(document.margin) :])
        document.size += len(line)
        if document.size > MAX_CHARACTERS:
            self._discard(document, LineProblem.TOO_LONG)

    def _close(self, document: _OpenDocument) -> Iterator[Json]:
        """Parse a document whose closing brace has come, and yield it if it holds spans."""
        found = _parse_members(document.lines)
        strays = 0
        if found is None:  # Another thread, or standard error, may have written into it.
            kept = [line for line in document.lines if _LINE_OF_JSON.fullmatch(line)]
            found, strays = _parse_members(kept), len(document.lines) - len(kept)
        if holds_spans(found):
            self._open.remove(document)
            self._stats.other_lines += strays
            yield found
        elif found is None or "attributes" in found:  # The end of a span is valid JSON too.
            self._discard(document)
        else:
            self._discard(document, LineProblem.UNKNOWN_FORMAT)

    def _discard(self, document: _OpenDocument, problem: LineProblem = LineProblem.DAMAGED) -> None:
        """Drop an open document. Report `problem` only if the document seems to hold spans."""
        self._open.remove(document)
        if any(map(SIGN_OF_SPANS.search, document.lines)):
            self._stats.skip_lines(problem, document.first_line, len(document.lines))
        else:
            self._stats.other_lines += len(document.lines)

    def _on_one_line(self, number: int, line: str) -> Iterator[Json]:
        """Yield a line's documents. They may be in an array, or after a prefix that has braces."""
        read_to = false_starts = 0
        is_whole = True
        start = line.find("{")
        while start >= 0 and false_starts < _MAX_FALSE_STARTS:
            try:
                found, end = _DECODER.raw_decode(line, start)
            except (ValueError, RecursionError):
                found, end = None, start + 1
                false_starts += 1
            if holds_spans(found):
                is_whole = is_whole and not SIGN_OF_SPANS.search(line, read_to, start)
                read_to = end
                yield found
            start = line.find("{", end)
        if not is_whole or SIGN_OF_SPANS.search(line, read_to):
            problem = LineProblem.UNKNOWN_FORMAT if _is_json(line) else LineProblem.DAMAGED
            self._stats.skip_lines(problem, number)


def _split_first_document(
    lines: NumberedLines, stats: InputStats
) -> tuple[list[Json], NumberedLines]:
    """Parse the JSON with which a file begins, whatever its layout.

    Return its documents and the lines after it. If the file does not begin with valid JSON that
    has a sign of spans, return no documents and all of the lines.
    """
    head: list[tuple[int, str]] = []
    size, wanted, has_more = 0, 1 << 16, True
    while has_more and wanted <= _MAX_FIRST_DOCUMENT:
        while size < wanted and (entry := next(lines, None)) is not None:
            head.append(entry)
            size += len(entry[1]) + 1
        if size > _MAX_FIRST_DOCUMENT:
            break
        has_more, wanted = size >= wanted, wanted * 4
        text = "\n".join(line for _, line in head)
        try:
            found, end = _DECODER.raw_decode(text, len(text) - len(text.lstrip()))
        except json.JSONDecodeError as error:
            if error.pos < len(text.rstrip()):  # More lines would not help.
                break
        except (ValueError, RecursionError):
            break
        else:
            documents = _flattened(found)
            last = text.count("\n", 0, end)
            if not any(map(holds_spans, documents)):
                if not SIGN_OF_SPANS.search(text, 0, end):
                    break
                stats.skip_lines(LineProblem.UNKNOWN_FORMAT, head[0][0], last + 1)
            else:
                stats.unreadable_spans += sum(not holds_spans(each) for each in documents)
            rest_of_line = head[last][0], text[end:].partition("\n")[0]
            return documents, chain([rest_of_line], head[last + 1 :], lines)
    return [], chain(head, lines)


def _flattened(found: Json) -> list[Json]:
    """List the objects of Zipkin's array of spans, or of its array of such arrays."""
    if not isinstance(found, list):
        return [found]
    return [each for item in found for each in (item if isinstance(item, list) else [item])]


def _parse_members(lines: list[str]) -> Json:
    """Parse the lines between an object's braces. Return `None` if they are not valid JSON."""
    try:
        return _DECODER.decode("{" + "\n".join(lines) + "}")
    except (ValueError, RecursionError):
        return None


def _is_json(line: str) -> bool:
    try:
        _DECODER.decode(line)
    except (ValueError, RecursionError):
        return False
    return True
