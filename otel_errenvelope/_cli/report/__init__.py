"""`otel-errenvelope report`, which adds up exported spans by vendor.

`span_files` and `jaeger` read the spans, and `call_rows` turns each call's span into a row.
`database` stores and reconciles the rows, and `summary` or `support` shows the sums.
"""

from __future__ import annotations

import gc
import math
import re
import sqlite3
import sys
import time
from argparse import Namespace
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager, suppress

from ..._profiles.registry import Registry
from ..._profiles.toml_tables import suggestion
from ..._text import printable
from ..output import BadInput, Progress, Report, settings_with
from . import jaeger, span_files, summary, support
from .database import CallDatabase
from .formatting import counted, parse_time
from .input_stats import InputStats
from .span_formats import ExportedSpan

_UNITS = {"s": 1, "m": 60, "h": 3600, "d": 86400}
#: How many seconds before `--until`, or before now, Jaeger is asked for without `--since`.
_JAEGER_PERIOD = 3600
_FORMATS = "report reads the JSON of OTLP, Jaeger, Tempo, Zipkin and the console exporter."


def run(arguments: Namespace) -> Report:
    """Read the spans, and return the summary of all vendors or the text for one's support."""
    registry = settings_with(arguments.profiles).registry
    _check(arguments)
    try:
        with (
            closing(CallDatabase(registry, arguments.by)) as database,
            closing(Progress()) as progress,
            _rare_garbage_collection(),
        ):
            stats = InputStats(progress)
            _load(arguments, database, stats)
            progress.show(f"adding up {counted(stats.spans, 'span')}")
            stats.repeated = database.finish()
            if arguments.support is None:
                return summary.report(database, stats)
            vendor = _find_vendor(printable(arguments.support), database, registry)
            return support.report(database, stats, vendor)
    except sqlite3.OperationalError as error:
        raise BadInput(f"cannot use a temporary file: {error}; set TMPDIR to a folder") from None


def _check(arguments: Namespace) -> None:
    """Raise `BadInput` for arguments that cannot work, before anything is read."""
    if not arguments.sources and sys.stdin.isatty():
        raise BadInput("give a file of spans or Jaeger's URL, or pipe spans in")
    has_jaeger = any(map(jaeger.is_url, arguments.sources))
    if arguments.limit is not None and not (has_jaeger and arguments.limit > 0):
        raise BadInput("--limit takes a number of traces above 0, and is only for Jaeger")
    if arguments.by == "":
        raise BadInput("--by takes `endpoint` or the name of an attribute, such as http.route")


@contextmanager
def _rare_garbage_collection() -> Iterator[None]:
    """Make the cycle collector run seldom. Parsed JSON has many objects and no cycles."""
    thresholds = gc.get_threshold()
    gc.set_threshold(200_000)
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)


def _load(arguments: Namespace, database: CallDatabase, stats: InputStats) -> None:
    """Read every source into the database. Raise `BadInput` if no span is selected."""
    since = _moment("--since", arguments.since) if arguments.since else None
    until = _moment("--until", arguments.until) if arguments.until else math.inf
    if since is not None and since >= until:
        raise BadInput(f"--until {arguments.until} is not later than --since {arguments.since}")
    for source in arguments.sources or [span_files.STANDARD_INPUT]:
        if jaeger.is_url(source):
            start = max(0, min(until, time.time()) - _JAEGER_PERIOD) if since is None else since
            spans = jaeger.read(source, arguments.service, start, until, arguments.limit, stats)
        else:
            start, spans = since or 0, span_files.read(source, stats)
        database.add_source(_select(spans, arguments.service, start, until, stats))
    if stats.spans == 0:
        has_file = not all(map(jaeger.is_url, arguments.sources or [span_files.STANDARD_INPUT]))
        raise BadInput(" ".join([*stats.warnings(), _FORMATS] if has_file else stats.warnings()))
    if stats.spans == stats.left_out:
        raise BadInput(
            f"no spans in {stats.source_names} match --service, --since and --until; "
            f"{counted(stats.spans, 'span')} did not"
        )


def _moment(option: str, text: str) -> float:
    """Return the Unix time that an age such as `30m`, or an ISO time, stands for."""
    if match := re.fullmatch(r"([0-9]{1,9}(?:\.[0-9]+)?) ?([smhd])", text):
        return max(0, time.time() - float(match[1]) * _UNITS[match[2]])
    try:
        return max(0, parse_time(text))
    except ValueError:
        raise BadInput(
            f"{option} {text} is neither an age like 30m, 2h or 1d "
            "nor a time like 2026-12-01T03:00Z"
        ) from None


def _select(
    spans: Iterable[ExportedSpan],
    service: str | None,
    since: float,
    until: float,
    stats: InputStats,
) -> Iterator[tuple[ExportedSpan, bool]]:
    """Count the spans, and yield each with whether it is of the service and began in the period.

    Jaeger's spans need this too, since it answers with whole traces.
    """
    for span in spans:
        stats.spans += 1
        is_selected = since <= span.time < until and (
            service is None or service == span.resource.get("service.name")
        )
        if not is_selected:
            stats.left_out += 1
        yield span, is_selected


def _find_vendor(wanted: str, database: CallDatabase, registry: Registry) -> str:
    """Return the report's name for a vendor that is given by its name, a product or a host."""
    names: list[str | None] = [wanted, wanted.lower()]
    with suppress(ValueError):
        names.append(registry.resolve(wanted).name)
    for name in [*names, database.worst_vendor_at(wanted.lower())]:
        if name is not None and database.totals(name).calls:
            return name
    advice = suggestion(wanted, database.worst_vendors()) if database.vendor_count() else "nor any"
    raise BadInput(f"the spans have no call to {wanted!r}; {advice}")
