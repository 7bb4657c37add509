"""Builds the Markdown for one vendor's support. It has no table, so it also reads well as text."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping

from ..output import Report
from .database import CallDatabase
from .formatting import counted, duration, iso, period, share
from .input_stats import InputStats
from .totals import Breakdown, FailureKind

_MAX_ERRORS = 20
_MAX_LISTED_GROUPS = 20
_MAX_REQUEST_IDS = 5
_SAMPLE = "These counts come from our traces, which may be a sample."


def report(database: CallDatabase, stats: InputStats, vendor: str) -> Report:
    """Build the Markdown and the JSON that list `vendor`'s failures with their request ids."""
    totals, p95_ms = database.totals(vendor), database.p95_ms(vendor)
    kinds = database.failures(vendor, _MAX_ERRORS, by_request=True)
    rest = totals.failed - sum(kind.calls for kind in kinds)
    lines = [
        f"# Failed calls to {_code_span(vendor)}",
        "",
        f"{totals.failed:,} of our {counted(totals.calls, 'call')} failed "
        f"({share(totals.failed, totals.calls)}) {period(totals.first, totals.last)}.",
        f"Counting a call and its retries as one, {_outcomes(totals.counts(), p95_ms)}.",
        _SAMPLE,
    ]
    if breakdown := database.breakdown(vendor):
        lines += ["", f"## By {_code_span(database.by or '')}", "", *_group_list(breakdown)]
    errors = []
    for kind in kinds:
        ids = database.request_ids(vendor, kind, _MAX_REQUEST_IDS)
        lines += _failure_section(kind, ids)
        request = {"method": kind.method, "host": kind.host or None, "path": kind.path}
        recent = [{"request_id": id, "time": iso(time)} for id, time in ids]
        errors.append({**request, **kind.as_data(), "request_ids": recent})
    if rest:
        lines += ["", f"{counted(rest, 'more call')} failed in other ways."]
    data = {
        "vendor": vendor,
        **totals.counts(),
        "p95_ms": p95_ms,
        "first": iso(totals.first),
        "last": iso(totals.last),
        "errors": errors,
        "other_failures": rest,
        **(breakdown.as_data() if breakdown else {}),
        "note": _SAMPLE,
        "input": stats.as_data(),
    }
    skipped = [stats.sentence()] if stats.other_lines else []
    return Report(data, lines, asides=[*stats.warnings(), *skipped])


def _outcomes(counts: Mapping[str, int], p95_ms: float | None) -> str:
    """Say how many operations failed or were abandoned, and how long the calls took."""
    failed, operations = counts["failed_operations"], counts["operations"]
    parts = [f"{failed:,} of {counted(operations, 'operation')} failed"]
    if counts["abandoned"]:
        parts.append(f"we stopped waiting for {counts['abandoned']:,}")
    if p95_ms is not None:
        parts.append(f"95% of calls took at most {duration(p95_ms)}")
    return "; ".join(parts)


def _group_list(breakdown: Breakdown) -> Iterator[str]:
    """Yield a Markdown list item for each of the worst `--by` groups, and one for the rest."""
    for group in breakdown.groups[:_MAX_LISTED_GROUPS]:
        name = "No value" if group.key is None else _code_span(group.key)
        error = f"; most frequent error {_code_span(group.errors[0].label)}" if group.errors else ""
        yield f"- {name}: {_outcomes(group.totals.counts(), group.p95_ms)}{error}"
    if (rest := breakdown.rest(_MAX_LISTED_GROUPS))["groups"]:
        yield f"- {rest['groups']:,} more: {_outcomes(rest, None)}"


def _failure_section(kind: FailureKind, ids: list[tuple[str, float]]) -> Iterator[str]:
    """Yield the Markdown for one kind of failure. `ids` are its request ids with their times."""
    request = " ".join(filter(None, [kind.method, f"{kind.host}{kind.path or ''}"]))
    title = _code_span(request) if request else "A request that was not recorded"
    yield from ("", f"## {title}", "")
    yield f"- Status: {kind.outcome}"
    if kind.code:
        yield f"- Code: {_code_span(kind.code)}"
    if kind.cause:
        yield f"- Cause: {_code_span(kind.cause)}"
    yield f"- Count: {kind.calls:,}, {period(kind.first, kind.last)}"
    if ids:
        yield "- Recent request ids:"
        yield from (f"  - {_code_span(id)} {period(time, time)}" for id, time in ids)


def _code_span(text: str) -> str:
    """Wrap text in more backticks than it contains, so that none of it is read as markup.

    https://spec.commonmark.org/0.31.2/#code-spans
    """
    fence = "`" * (max(map(len, re.findall("`+", text)), default=0) + 1)
    return f"{fence} {text} {fence}" if "`" in text else f"`{text}`"
