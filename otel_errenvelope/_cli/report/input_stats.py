"""Counts what was read and what was skipped, so that no input is dropped silently."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import Enum

from ..output import Progress
from .formatting import counted

#: The longest line or document that is parsed. A Collector's batch of 8,192 spans is a fifth of it.
MAX_CHARACTERS = 64 << 20
_MAX_NAMED_SOURCES = 3


class LineProblem(Enum):
    """Why lines that seem to hold spans were skipped."""

    DAMAGED = "cut off or damaged"
    TOO_LONG = (
        f"over {MAX_CHARACTERS >> 20} MB in one piece; split it, as with jq -c '.data[]' "
        "for Jaeger's JSON or jq -c '.[]' for Zipkin's"
    )
    UNKNOWN_FORMAT = "valid JSON, but in a format that report does not know"


@dataclass
class _SkippedLines:
    count: int
    first_line: int
    #: The index in `InputStats.sources` of the file that has `first_line`.
    first_source: int


@dataclass
class InputStats:
    progress: Progress
    #: The names of the sources opened so far. The last one is being read.
    sources: list[str] = field(default_factory=list)
    spans: int = 0
    #: Spans that `--service`, `--since` or `--until` excluded.
    left_out: int = 0
    #: Spans of calls that an earlier source also had.
    repeated: int = 0
    #: Lines that hold no spans, such as the application's own log.
    other_lines: int = 0
    unreadable_spans: int = 0
    #: A message for each source that has more spans than could be read.
    cut_short: list[str] = field(default_factory=list)
    #: A message for each source that gave no spans.
    empty_sources: list[str] = field(default_factory=list)
    _skipped: dict[LineProblem, _SkippedLines] = field(default_factory=dict)

    @property
    def source_names(self) -> str:
        if len(self.sources) > _MAX_NAMED_SOURCES:
            return counted(len(self.sources), "source")
        return ", ".join(self.sources)

    def skip_lines(self, problem: LineProblem, first_line: int, count: int = 1) -> None:
        """Record that `count` lines of the current source were unreadable."""
        source = len(self.sources) - 1
        skipped = self._skipped.setdefault(problem, _SkippedLines(0, first_line, source))
        skipped.count += count
        if skipped.first_source == source:
            skipped.first_line = min(skipped.first_line, first_line)

    def warnings(self) -> list[str]:
        """Return a message for each kind of input that was empty, cut short or unreadable."""
        found = [*self.empty_sources, *self.cut_short]
        for problem, skipped in self._skipped.items():
            file = f" of {self.sources[skipped.first_source]}" if len(self.sources) > 1 else ""
            found.append(
                f"{counted(skipped.count, 'line')} of spans could not be read ({problem.value}), "
                f"the first at line {skipped.first_line}{file}."
            )
        if self.unreadable_spans:
            found.append(f"{counted(self.unreadable_spans, 'malformed span')} could not be read.")
        return found

    def sentence(self) -> str:
        """Say how many spans were read, from where, and how many were passed over."""
        parts = [f"Read {counted(self.spans, 'span')} from {self.source_names}"]
        if self.left_out:
            parts.append(f"left out {self.left_out:,} by --service, --since or --until")
        if self.repeated:
            parts.append(f"left out {self.repeated:,} that an earlier source also has")
        if self.other_lines:
            parts.append(f"skipped {counted(self.other_lines, 'other line')}")
        return f"{'; '.join(parts)}."

    def as_data(self) -> dict[str, object]:
        firsts = [(each.first_source, each.first_line) for each in self._skipped.values()]
        return {
            "source": ", ".join(self.sources),
            "spans": self.spans,
            "left_out": self.left_out,
            "repeated": self.repeated,
            "other_lines": self.other_lines,
            "unreadable_lines": sum(each.count for each in self._skipped.values()),
            "first_unreadable_line": min(firsts)[1] if firsts else None,
            "unreadable_spans": self.unreadable_spans,
            "cut_short": bool(self.cut_short),
            "warnings": self.warnings(),
        }
