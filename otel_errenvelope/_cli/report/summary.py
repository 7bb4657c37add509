"""Builds the report on all vendors: one table, and then the details of each vendor's failures."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from ..output import Report, can_show, columns
from .database import CallDatabase
from .formatting import counted, duration, iso, period, readable_time, share
from .input_stats import InputStats
from .totals import Breakdown, CallTotals, FailureKind, TimelineStep

_TOP_ERRORS = 5
_TOP_GROUPS = 10
_MAX_DETAILED = 10
_MAX_STEPS = 20
_MAX_NAME_WIDTH = 60
_UNITS = {"day": 86400, "hour": 3600, "minute": 60, "second": 1}
_STEPS = (1, 2, 5, 10, 15, 30, 60, 120, 180, 300, 600, 900, 1800, 3600, 7200, 10800, 21600, 43200)
# The first mark is for a step in which nothing failed.
_BARS, _PLAIN_BARS = "·▁▂▃▄▅▆▇█", ".123456789"
_WHOSE = {"caller": "ours", "vendor": "theirs"}
_COUNT_HEADINGS = ("operations", "failed", "share", "abandoned", "p95")
_COUNT_COLUMNS = range(1, 1 + len(_COUNT_HEADINGS))
_SAMPLE = "If traces are sampled, these counts are a sample."


class _TimeAxis(NamedTuple):
    start: int
    #: In seconds.
    step: int
    length: int


class _VendorSummary(NamedTuple):
    vendor: str
    totals: CallTotals
    p95_ms: float | None
    #: The failed calls by fault, and the failed operations by fault.
    faults: dict[str, int]
    operation_faults: dict[str, int]
    errors: list[FailureKind]
    #: The failed operations by stop reason: those that had a resend, and those that had none.
    gave_up: dict[str, int]
    not_retried: dict[str, int]
    timeline: list[TimelineStep]
    breakdown: Breakdown | None


def report(database: CallDatabase, stats: InputStats) -> Report:
    """Build the text and the JSON that sum up every vendor's calls, worst vendor first."""
    totals = database.totals()
    axis = _time_axis(totals)
    vendors = [_summarise(database, vendor, axis) for vendor in database.worst_vendors()]
    rest = totals.counts_without([each.totals for each in vendors])
    other_vendors = database.vendor_count() - len(vendors)
    data = {
        **totals.counts(),
        "first": iso(totals.first) if vendors else None,
        "last": iso(totals.last) if vendors else None,
        "timeline": {"start": iso(axis.start), "step_seconds": axis.step} if vendors else None,
        "vendors": [_as_data(each) for each in vendors],
        "others": {"vendors": other_vendors, "calls": rest["calls"], "failed": rest["failed"]},
        "note": _SAMPLE,
        "input": stats.as_data(),
    }
    lines = [f"Warning: {warning}" for warning in stats.warnings()]
    if vendors:
        lines += _headline(totals)
        lines += ["", *_vendor_table(vendors, other_vendors, rest)]
        lines += _details_and_notes(vendors, totals, axis, database.by)
    else:
        lines += ["No span is an outgoing HTTP call. `otel-errenvelope doctor` may tell why."]
    return Report(data, [*lines, stats.sentence()])


def _time_axis(totals: CallTotals) -> _TimeAxis:
    """Choose a round step and a round start, so that the calls fit in `_MAX_STEPS` steps."""
    days = math.ceil((totals.last - totals.first) / _UNITS["day"] / (_MAX_STEPS - 1))
    fitting = (step for step in _STEPS if totals.last // step - totals.first // step < _MAX_STEPS)
    step = next(fitting, days * _UNITS["day"])
    start = int(totals.first // step * step)
    return _TimeAxis(start, step, int((totals.last - start) // step) + 1)


def _summarise(database: CallDatabase, vendor: str, axis: _TimeAxis) -> _VendorSummary:
    """Query the database for everything that the report shows about `vendor`."""
    steps = database.timeline(vendor, axis.start, axis.step)
    return _VendorSummary(
        vendor,
        database.totals(vendor),
        database.p95_ms(vendor),
        database.faults(vendor),
        database.faults(vendor, of_operations=True),
        database.failures(vendor, _TOP_ERRORS),
        database.stop_reasons(vendor, after_resend=True),
        database.stop_reasons(vendor, after_resend=False),
        [steps.get(index, TimelineStep()) for index in range(axis.length)],
        database.breakdown(vendor),
    )


def _as_data(summary: _VendorSummary) -> dict[str, object]:
    totals = summary.totals
    return {
        "vendor": summary.vendor,
        **totals.counts(),
        "failing_share": totals.failed / totals.calls,
        "p95_ms": summary.p95_ms,
        "partly_failed": totals.partly_failed,
        "expected": totals.expected,
        "batch_items": {"failed": totals.failed_items, "size": totals.items},
        "faults": summary.faults,
        "errors": [kind.as_data() for kind in summary.errors],
        "first_failure": iso(totals.first_failure) if totals.failed else None,
        "last_failure": iso(totals.last_failure) if totals.failed else None,
        "retries": {
            "resends": totals.resends,
            "recovered": totals.recovered,
            "gave_up": summary.gave_up,
            "not_retried": summary.not_retried,
        },
        "timeline": {
            name: [getattr(step, name) for step in summary.timeline]
            for name in TimelineStep._fields
        },
        **(summary.breakdown.as_data() if summary.breakdown else {}),
    }


def _headline(totals: CallTotals) -> Iterator[str]:
    """Yield the report's first two lines: the failed operations, and the failed calls."""
    failed = f"{totals.failed_operations:,} of {counted(totals.operations, 'operation')} failed"
    if totals.abandoned:
        failed += (
            f" and {totals.abandoned:,} {'was' if totals.abandoned == 1 else 'were'} abandoned"
        )
    yield f"{failed}, {period(totals.first, totals.last)}."
    calls = f"{totals.failed:,} of {counted(totals.calls, 'call')} failed"
    if totals.resends_without_span:
        calls += f"; an SDK made {counted(totals.resends_without_span, 'more attempt')} without one"
    yield f"Counting each attempt that has a span, {calls}."


def _vendor_table(
    vendors: list[_VendorSummary], other_vendors: int, rest: Mapping[str, int]
) -> list[str]:
    """Format one row for each vendor, and one with the counts `rest` of the unlisted vendors."""
    table = [["vendor", *_COUNT_HEADINGS, "whose fault", "retries saved", "timeline"]]
    bars = _bars()
    for summary in vendors:
        totals = summary.totals
        counts = _count_cells(totals.counts(), summary.p95_ms)
        saved = f"{totals.recovered:,} of {totals.retried:,}" if totals.retried else ""
        marks = "".join(_mark(step, bars) for step in summary.timeline)
        if totals.partly_failed:
            marks = f"{marks}  ({totals.partly_failed:,} failed only in part)"
        table.append([_fitted(summary.vendor), *counts, _whose_fault(summary), saved, marks])
    if other_vendors:
        table.append([f"({other_vendors:,} more)", *_count_cells(rest, None), "", "", ""])
    return columns(table, numbers=_COUNT_COLUMNS)


def _count_cells(counts: Mapping[str, int], p95_ms: float | None) -> list[str]:
    """Format the cells under `_COUNT_HEADINGS`."""
    operations, failed = counts["operations"], counts["failed_operations"]
    cells = [f"{operations:,}", f"{failed:,}", share(failed, operations)]
    return [*cells, f"{counts['abandoned']:,}", duration(p95_ms)]


def _whose_fault(summary: _VendorSummary) -> str:
    """Name the fault of most failed operations. Failures that a resend made good do not count."""
    if not summary.operation_faults:
        return ""
    fault, count = next(iter(summary.operation_faults.items()))
    whose, failed = _WHOSE.get(fault, fault), summary.totals.failed_operations
    if count == failed:
        return whose
    return f"mostly {whose}" if count * 2 > failed else "mixed"


def _bars() -> str:
    """Return the timeline's marks: bars, or digits if standard output cannot encode those."""
    return _BARS if can_show(_BARS) else _PLAIN_BARS


def _mark(step: TimelineStep, bars: str) -> str:
    """Pick the bar for the share of a step's operations that failed or were abandoned."""
    if not step.operations:
        return bars[0] if step.calls else " "
    lost = step.failed_operations + step.abandoned
    return bars[math.ceil(lost / step.operations * (len(bars) - 1))]


def _details_and_notes(
    vendors: list[_VendorSummary], totals: CallTotals, axis: _TimeAxis, by: str | None
) -> Iterator[str]:
    """Yield the lines below the table: the worst vendors' errors and groups, and the legend."""
    detailed = [each for each in vendors if each.totals.failed or by]
    for summary in detailed[:_MAX_DETAILED]:
        if summary.totals.failed:
            yield from ("", *_failure_details(summary))
        if summary.breakdown:
            yield from ("", f"{summary.vendor} by {by}:", *_group_table(summary.breakdown))
    yield ""
    if len(detailed) > _MAX_DETAILED:
        yield "--json has the details of the other rows."
    unit = next(name for name, seconds in _UNITS.items() if axis.step % seconds == 0)
    step, bars = counted(axis.step // _UNITS[unit], unit), _bars()
    worst = "all failed or abandoned" if totals.abandoned else "all failed"
    yield f"Timeline: each mark is {step}, from {bars[0]} (none failed) to {bars[-1]} ({worst})."
    yield f"An operation is a call and its resends. {_SAMPLE}"
    if totals.failed:
        yield "For a text to send to a vendor's support, add --support VENDOR."


def _failure_details(summary: _VendorSummary) -> Iterator[str]:
    """Yield the lines on one vendor's most frequent errors, faults and retries."""
    totals = summary.totals
    when = period(totals.first_failure, totals.last_failure)
    yield f"{summary.vendor}: {counted(totals.failed, 'call')} failed {when}"
    # The line above gives the date, so it is repeated only if the failures span several days.
    first_day = readable_time(totals.first_failure)[:11]
    implied = first_day if readable_time(totals.last_failure).startswith(first_day) else ""
    table = [
        [
            f"{kind.calls:,}",
            kind.label,
            kind.category,
            _WHOSE.get(kind.fault, kind.fault),
            f"first at {readable_time(kind.first).removeprefix(implied)}",
        ]
        for kind in summary.errors
    ]
    if rest := totals.failed - sum(kind.calls for kind in summary.errors):
        table.append([f"{rest:,}", "other errors", "", "", ""])
    yield from columns(table, "  ", numbers=(0,))
    if len(summary.faults) > 1:
        yield f"  fault: {_listed({_WHOSE.get(f, f): n for f, n in summary.faults.items()})}"
    if totals.failed_items:
        size = f" of {totals.items:,}" if totals.items >= totals.failed_items else ""
        yield f"  items that failed in batches: {totals.failed_items:,}{size}"
    if totals.resends:
        gave_up = f", {sum(summary.gave_up.values()):,} gave up ({_listed(summary.gave_up)})"
        outcome = f"{totals.recovered:,} recovered{gave_up if summary.gave_up else ''}"
        yield f"  retries: {counted(totals.resends, 'resend')}; {outcome}"
    if summary.not_retried:
        yield f"  not retried: {_listed(summary.not_retried)}"
    if totals.expected:
        yield f"  expected errors, not counted as failed: {totals.expected:,}"


def _group_table(breakdown: Breakdown) -> list[str]:
    """Format a vendor's worst `--by` groups as a table, with one more row for the rest."""
    table = [["", *_COUNT_HEADINGS, "most frequent error"]]
    for group in breakdown.groups[:_TOP_GROUPS]:
        counts = _count_cells(group.totals.counts(), group.p95_ms)
        table.append([_key_cell(group.key), *counts, group.errors[0].label if group.errors else ""])
    if (rest := breakdown.rest(_TOP_GROUPS))["groups"]:
        table.append([f"({rest['groups']:,} more)", *_count_cells(rest, None), ""])
    return columns(table, "  ", numbers=_COUNT_COLUMNS)


def _key_cell(key: str | None) -> str:
    """Format a `--by` key. Quote one that could pass for the table's "(none)" or "(3 more)"."""
    if key is None:
        return "(none)"
    return _fitted(f'"{key}"' if key.lstrip().startswith(("(", '"')) else key)


def _fitted(name: str) -> str:
    """Cut the middle out of a name too wide for a table. Paths and ids often differ at the end."""
    if len(name) <= _MAX_NAME_WIDTH:
        return name
    kept = (_MAX_NAME_WIDTH - len("...")) // 2
    return f"{name[:kept]}...{name[-kept:]}"


def _listed(counts: dict[str, int]) -> str:
    """Format counts as "name 3, other 1"."""
    return ", ".join(f"{name} {count:,}" for name, count in counts.items())
