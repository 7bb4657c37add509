"""Recovers an application's own lines from the log files of Docker and Kubernetes."""

from __future__ import annotations

import json
import re
from collections.abc import Callable
from itertools import chain, islice
from typing import NamedTuple

from .input_stats import MAX_CHARACTERS, InputStats, LineProblem
from .json_finder import NumberedLines

# The first line may be cut off, so a few are tried.
_LINES_TO_RECOGNISE = 3
# https://github.com/kubernetes/kubernetes/pull/55922
_CRI_LINE = re.compile(r"\d{4}-\d\d-\d\dT\S{8,30} (stdout|stderr) ([PF])(?: |$)")


class _LogRecord(NamedTuple):
    is_stderr: bool
    text: str
    #: False if the line goes on in the stream's next record. Runtimes split lines at about 16 KB.
    ends_line: bool


def unwrapped(lines: NumberedLines, stats: InputStats) -> NumberedLines:
    """Return the lines inside a container's log file, or the lines of any other file unchanged."""
    head = [*islice(lines, _LINES_TO_RECOGNISE)]
    for parse in (_docker_record, _cri_record):
        if any(parse(line) for _, line in head):
            return _joined(chain(head, lines), parse, stats)
    return chain(head, lines)


def _docker_record(line: str) -> _LogRecord | None:
    """Parse a line of Docker's json-file driver. https://github.com/moby/moby/issues/34855"""
    if not line.startswith("{") or '"log"' not in line:
        return None
    try:
        record = json.loads(line)
        text, stream = record["log"], record["stream"]
        return _LogRecord(stream == "stderr", text.rstrip("\r\n"), text.endswith("\n"))
    except (ValueError, RecursionError, KeyError, AttributeError):
        return None


def _cri_record(line: str) -> _LogRecord | None:
    """Parse a line that containerd or CRI-O wrote."""
    match = _CRI_LINE.match(line)
    return match and _LogRecord(match[1] == "stderr", line[match.end() :], match[2] == "F")


def _joined(
    lines: NumberedLines, parse: Callable[[str], _LogRecord | None], stats: InputStats
) -> NumberedLines:
    """Join the records of each stream into whole lines. Pass on any line that is not a record."""
    pieces: dict[bool, list[str]] = {False: [], True: []}
    sizes = {False: 0, True: 0}
    number = 0

    def finish(is_stderr: bool) -> NumberedLines:
        """Yield the lines collected so far for standard error or output, and start afresh."""
        if sizes[is_stderr] > MAX_CHARACTERS:
            stats.skip_lines(LineProblem.TOO_LONG, number)
        elif sizes[is_stderr]:
            # The prefix keeps standard error out of a document that is open on standard output.
            prefix = "stderr| " if is_stderr else ""
            for line in "".join(pieces[is_stderr]).split("\n"):
                yield number, prefix + line
        pieces[is_stderr], sizes[is_stderr] = [], 0

    for number, line in lines:
        if (record := parse(line)) is None:
            yield number, line
            continue
        sizes[record.is_stderr] += len(record.text)
        if sizes[record.is_stderr] <= MAX_CHARACTERS:
            pieces[record.is_stderr].append(record.text)
        if record.ends_line:
            yield from finish(record.is_stderr)
    yield from chain(finish(False), finish(True))
