"""Stores the calls in a temporary SQLite database, and adds them up.

SQLite keeps a few megabytes in memory and the rest in a file that it deletes. So memory is bounded,
and the sums are exact with any number of hosts, codes and keys.
"""

from __future__ import annotations

import math
import sqlite3
from collections import defaultdict
from collections.abc import Iterable
from itertools import compress

from ..._profiles.registry import Registry
from . import reconcile
from .call_rows import OutcomeColumns, RequestColumns, row_of, unique_id
from .group_keys import ENDPOINT, attribute_key, endpoint_of, masked_path
from .resend_pairs import pair_resends
from .span_formats import ExportedSpan
from .totals import Breakdown, CallTotals, FailureKind, KeyGroup, TimelineStep

_MAX_VENDORS = 100
_MAX_HOSTS = 20
_MAX_GROUPS = 100
_ERRORS_PER_GROUP = 3
_BATCH = 500

_OUTCOME_COLUMNS = ", ".join(
    name if default is None else f"{name} DEFAULT {default:d}"
    for name, default in OutcomeColumns._field_defaults.items()
)
# `vendor` is the call's row in the report: a vendor's name, or else the host.
# `spans` has every span, call or not. It is filled only for `--by`, to find a call's ancestors.
_SET_UP = f"""
PRAGMA journal_mode = OFF;
PRAGMA temp_store = FILE;
PRAGMA cache_size = -16000;
CREATE TABLE calls (
    {", ".join(RequestColumns._fields)}, vendor, has_profile, source, key, resource_key,
    was_resent DEFAULT 0, {_OUTCOME_COLUMNS}
);
CREATE TABLE spans (id, parent, key);
"""

# The expression for each field of `CallTotals`, in the same order.
_SUMS = {
    "calls": "1",
    "failed": "failed",
    "operations": "NOT was_resent",
    "failed_operations": "failed AND NOT was_resent",
    "abandoned": "is_abandoned",
    "partly_failed": "is_partial",
    "expected": "fault IS 'none'",
    "failed_items": "failed * failed_items",
    "items": "failed * items * (failed_items NOTNULL)",
    "resends": "resends",
    "resends_without_span": "resends * (NOT resend_count)",
    "recovered": "resends AND NOT (failed OR is_abandoned OR was_resent)",
    "retried": "resends AND NOT was_resent",
}
_TIMES = {
    "first": ("min", "time"),
    "last": ("max", "time"),
    "first_failure": ("min", "CASE WHEN failed THEN time END"),
    "last_failure": ("max", "CASE WHEN failed THEN time END"),
}
_AGGREGATES = {**{name: ("total", value) for name, value in _SUMS.items()}, **_TIMES}
# These two lists give a `CallTotals`: from rows of `calls`, and from rows that are totals already.
_TOTALS = ", ".join(f"{how}({value}) AS {name}" for name, (how, value) in _AGGREGATES.items())
_TOTALS_OF_TOTALS = ", ".join(f"{how}({name})" for name, (how, _) in _AGGREGATES.items())

# Losses times their share puts an outage above both a busy vendor's noise and a lone error.
_WORST_FIRST = """(failed_operations + abandoned) * (failed_operations + abandoned) / operations
    DESC, failed * failed / calls DESC, calls DESC"""
_KIND = "status, code, cause, category, fault, is_stream, is_partial"
# An SDK leaves no stop reason on the span of its last attempt.
_STOP_REASON = "coalesce(stop_reason, CASE WHEN resends > has_retry_delay THEN 'sdk_gave_up' END)"

_Row = tuple[object, ...]


class CallDatabase:
    """Use `add_source` for each source, then `finish`, and then the queries."""

    def __init__(self, registry: Registry, by: str | None) -> None:
        #: The value of `--by`.
        self.by = by
        self._registry = registry
        self._sources = 0
        self._database = sqlite3.connect("")
        self._database.create_function("masked", 1, masked_path)
        self._database.executescript(_SET_UP)

    def close(self) -> None:
        self._database.close()

    def add_source(self, spans: Iterable[tuple[ExportedSpan, bool]]) -> None:
        """Store one source's spans. Each comes with whether it is selected for the report.

        A span that is not selected can still give its key to a descendant that is.
        """
        self._sources += 1
        attribute = None if self.by == ENDPOINT else self.by
        # Rows are sorted by which outcome columns they fill, since binding `None` is slow.
        calls: defaultdict[tuple[bool, ...], list[_Row]] = defaultdict(list)
        ancestors: list[_Row] = []
        for number, (span, is_selected) in enumerate(spans, 1):
            key = attribute and attribute_key(span.attributes, attribute)
            if attribute and span.id:
                ancestors.append((unique_id(span, span.id), unique_id(span, span.parent_id), key))
            if is_selected and (row := row_of(span, self._registry)):
                request, outcome = row
                name = (outcome and outcome.named_vendor) or request.known_vendor
                values: _Row = (*request, name or request.host or "(unknown host)", int(bool(name)))
                if attribute:
                    values += key, attribute_key(span.resource, attribute)
                elif self.by:
                    values += endpoint_of(request), None
                if outcome is None:
                    calls[()].append(values)
                else:
                    calls[tuple(map(bool, outcome))].append((*values, *filter(None, outcome)))
            if number % _BATCH == 0:
                self._insert(calls, ancestors)
        self._insert(calls, ancestors)

    def _insert(self, calls: dict[tuple[bool, ...], list[_Row]], ancestors: list[_Row]) -> None:
        """Insert the rows, and empty both collections."""
        columns = [*RequestColumns._fields, "vendor", "has_profile"]
        columns += ["key", "resource_key"] if self.by else []
        for is_filled, rows in calls.items():
            names = [*columns, *compress(OutcomeColumns._fields, is_filled)]
            values = f"{self._sources}{', ?' * len(names)}"
            insert = f"INSERT INTO calls (source, {', '.join(names)}) VALUES ({values})"
            self._database.executemany(insert, rows)
        self._database.executemany("INSERT INTO spans VALUES (?, ?, ?)", ancestors)
        calls.clear()
        ancestors.clear()

    def finish(self) -> int:
        """Reconcile the rows and index them. Return how many repeated an earlier source's."""
        database = self._database
        repeats = reconcile.drop_repeats(database) if self._sources > 1 else 0
        if self.by not in (None, ENDPOINT):
            reconcile.inherit_keys(database)
        reconcile.merge_spans_of_one_call(database)
        reconcile.name_vendors(database)
        pair_resends(database)
        database.execute("CREATE INDEX by_vendor ON calls (vendor, failed)")
        if self.by:
            database.execute("CREATE INDEX by_key ON calls (vendor, key, failed)")
        database.execute(
            f"""CREATE TABLE vendors AS SELECT vendor, max(has_profile) AS has_profile, {_TOTALS}
            FROM calls INDEXED BY by_vendor GROUP BY vendor"""
        )
        database.execute("CREATE INDEX vendors_by_name ON vendors (vendor)")
        return repeats

    def totals(self, vendor: str | None = None) -> CallTotals:
        """Add up one vendor's calls, or all calls."""
        where = "" if vendor is None else "WHERE vendor = :vendor"
        query = f"SELECT {_TOTALS_OF_TOTALS} FROM vendors {where}"
        return _as_totals(self._database.execute(query, {"vendor": vendor}).fetchone())

    def vendor_count(self) -> int:
        return int(self._database.execute("SELECT count(*) FROM vendors").fetchone()[0])

    def worst_vendors(self) -> list[str]:
        """List the vendors to show, worst first.

        Hosts without a profile have a limit of their own, so a crawler cannot crowd out a vendor.
        """
        query = f"SELECT vendor, has_profile FROM vendors ORDER BY {_WORST_FIRST}, vendor"
        room = {True: _MAX_VENDORS, False: _MAX_HOSTS}
        vendors = []
        for vendor, has_profile in self._database.execute(query):
            room[has_profile] -= 1
            if room[has_profile] >= 0:
                vendors.append(vendor)
        return vendors

    def worst_vendor_at(self, host: str) -> str | None:
        """Return the worst-failing vendor with calls to `host`, or `None` if it had no calls."""
        query = f"""SELECT vendor FROM (SELECT vendor, {_TOTALS} FROM calls WHERE host = ?
            GROUP BY 1) ORDER BY {_WORST_FIRST}, vendor"""
        row = self._database.execute(query, [host]).fetchone()
        return row[0] if row else None

    def p95_ms(self, vendor: str) -> float | None:
        """Return the time within which 95% of a vendor's calls ended."""
        return self._p95_ms("vendor = ?", [vendor])

    def faults(self, vendor: str, *, of_operations: bool = False) -> dict[str, int]:
        """Count a vendor's failed calls, or only its failed operations, by fault."""
        return self._count_failures("fault", vendor, "NOT was_resent" if of_operations else "1")

    def stop_reasons(self, vendor: str, *, after_resend: bool) -> dict[str, int]:
        """Count a vendor's failed operations, those with or without a resend, by stop reason."""
        condition = f"NOT was_resent AND {'' if after_resend else 'NOT'} resends"
        return self._count_failures(_STOP_REASON, vendor, condition)

    def timeline(self, vendor: str, start: int, step: int) -> dict[int, TimelineStep]:
        """Count a vendor's calls in steps of `step` seconds. Steps without calls are left out."""
        sums = ", ".join(f"sum({_SUMS[name]})" for name in TimelineStep._fields)
        query = f"""SELECT CAST((time - ?) / ? AS INTEGER), {sums} FROM calls INDEXED BY by_vendor
            WHERE vendor = ? GROUP BY 1"""
        rows = self._database.execute(query, [start, step, vendor])
        return {index: TimelineStep(*counts) for index, *counts in rows}

    def failures(self, vendor: str, most: int, *, by_request: bool = False) -> list[FailureKind]:
        """List a vendor's most frequent failures. `by_request` splits them by method and URL."""
        return self._failures("vendor = ?", [vendor], most, by_request)

    def request_ids(self, vendor: str, kind: FailureKind, most: int) -> list[tuple[str, float]]:
        """List the latest request ids, with their times, of a kind found with `by_request`."""
        query = f"""SELECT request_id, max(time) FROM calls
            WHERE vendor = ? AND failed = 1 AND request_id NOTNULL
            AND ({_KIND}, method, host) IS (?, ?, ?, ?, ?, ?, ?, ?, ?) AND masked(path) IS ?
            GROUP BY 1 ORDER BY 2 DESC LIMIT ?"""
        return self._database.execute(query, [vendor, *kind[:10], most]).fetchall()

    def breakdown(self, vendor: str) -> Breakdown | None:
        """Group a vendor's calls by their key. Return `None` without `--by`."""
        if self.by is None:
            return None
        query = f"""SELECT * FROM (SELECT key, {_TOTALS} FROM calls WHERE vendor = ? GROUP BY key)
            ORDER BY {_WORST_FIRST}, key LIMIT {_MAX_GROUPS}"""
        groups = []
        for key, *sums in self._database.execute(query, [vendor]).fetchall():
            where, values = "vendor = ? AND key IS ?", [vendor, key]
            errors = self._failures(where, values, _ERRORS_PER_GROUP, by_request=False)
            groups.append(KeyGroup(key, _as_totals(sums), self._p95_ms(where, values), errors))
        query = "SELECT count(*) FROM (SELECT 1 FROM calls WHERE vendor = ? GROUP BY key)"
        [count] = self._database.execute(query, [vendor]).fetchone()
        return Breakdown(groups, count, self.totals(vendor))

    def _p95_ms(self, where: str, values: list[str]) -> float | None:
        """Return the 95th percentile of the durations, by the nearest-rank method."""
        calls = f"FROM calls WHERE {where} AND duration NOTNULL"
        [count] = self._database.execute(f"SELECT count(*) {calls}", values).fetchone()
        slower = count - math.ceil(count * 95 / 100)
        query = f"SELECT duration {calls} ORDER BY duration DESC LIMIT 1 OFFSET {slower}"
        return round(self._database.execute(query, values).fetchone()[0], 1) if count else None

    def _failures(
        self, where: str, values: list[str], most: int, by_request: bool
    ) -> list[FailureKind]:
        """List the `most` frequent kinds of failure among the calls that the SQL `where` picks."""
        request = "method, host, masked(path)" if by_request else "NULL, NULL, NULL"
        query = f"""SELECT {_KIND}, {request}, count(*), sum(NOT was_resent), min(time), max(time)
            FROM calls WHERE {where} AND failed = 1
            GROUP BY {_KIND}, 8, 9, 10 ORDER BY count(*) DESC, max(time) DESC LIMIT {most}"""
        return [FailureKind(*row) for row in self._database.execute(query, values)]

    def _count_failures(self, value: str, vendor: str, condition: str) -> dict[str, int]:
        """Count a vendor's failed calls that meet the SQL `condition`, by the SQL `value`."""
        query = f"""SELECT {value}, count(*) FROM calls
            WHERE vendor = ? AND failed = 1 AND {value} NOTNULL AND {condition}
            GROUP BY 1 ORDER BY 2 DESC, 1 LIMIT 20"""
        return dict(self._database.execute(query, [vendor]))


def _as_totals(row: Iterable[float | None]) -> CallTotals:
    """Convert a row of `_AGGREGATES` to `CallTotals`, with 0 for NULL."""
    values = dict(zip(_AGGREGATES, (value or 0 for value in row), strict=True))
    return CallTotals._make(int(v) if name in _SUMS else v for name, v in values.items())
