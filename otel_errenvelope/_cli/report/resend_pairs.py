"""Pairs each resend with the failed attempt that it repeats, and marks that one `was_resent`.

The rows without that mark are the operations: each is the last attempt of one. On complete spans
this gives `calls - resends` operations and `errors - resends` failed ones, as the metrics do.
Unlike a subtraction, it stays right when sampling or `--since` has removed an earlier attempt.
"""

from __future__ import annotations

import sqlite3
from array import array
from collections.abc import Iterable, Iterator
from itertools import groupby

_TRACE = "substr(id, 1, 16)"
_REQUEST = "method, host, path"

# OpenTelemetry also sets `resend_count` on the request that follows a redirect. Clear it there.
# https://opentelemetry.io/docs/specs/semconv/http/http-spans/#http-request-retries-and-redirects
# Traces with retries of ours are left alone, since each of our attempts may be redirected.
_CLEAR_REDIRECTS = f"""
UPDATE calls SET resends = 0, resend_count = 0 WHERE rowid IN (
    SELECT row FROM (
        SELECT rowid AS row, resend_count,
            lag(status) OVER (
                PARTITION BY {_TRACE}, parent ORDER BY time, resend_count, id
            ) AS status_before
        FROM calls WHERE {_TRACE} IN (
            SELECT {_TRACE} FROM calls WHERE status BETWEEN 301 AND 308
            EXCEPT SELECT {_TRACE} FROM calls WHERE has_retry_delay
        )
    ) WHERE resend_count AND status_before IN (301, 302, 303, 307, 308)
)"""

# A span does not name the attempt that it repeats, so we look for that in ever wider circles.
# Each search has the columns that both attempts must share, and a condition on the failed one.
_SEARCHES = (
    (f"{_TRACE}, parent, {_REQUEST}", "fault NOTNULL"),
    # Our loop keeps its attempts in one trace, but may mask the URLs of the earlier ones.
    (_TRACE, "fault NOTNULL AND has_retry_delay"),
    # An SDK's attempts are traces of their own if the call has no parent span.
    (f"service, {_REQUEST}", "fault NOTNULL"),
)
# Attempts are in order of time, except that those which our loop retried come first. That is for
# aiohttp and `RetryAdapter`, whose last attempt has the stock span that began before all of them.
_ATTEMPTS = """
SELECT rowid, resend_count, resend_count AND rowid NOT IN (SELECT resend FROM pairs),
    {is_failure} AND rowid NOT IN (SELECT failure FROM pairs),
    2 * has_retry_delay + (is_retryable AND stop_reason ISNULL), {shared}
FROM calls WHERE resend_count OR {is_failure}
ORDER BY {shared}, NOT has_retry_delay, has_retry_delay * resend_count, time, resend_count, id
"""
#: A row of `_ATTEMPTS` begins with these five numbers: the rowid, `resend_count`, whether it is an
#: unpaired resend, whether it is an unpaired failure, and how likely it is to have been resent.
_AttemptRow = tuple[int, ...]


def pair_resends(database: sqlite3.Connection) -> None:
    """Set `was_resent` on each failed call that a later span repeats."""
    if not database.execute("SELECT 1 FROM calls WHERE resend_count LIMIT 1").fetchone():
        return
    database.execute(_CLEAR_REDIRECTS)
    database.execute("CREATE TABLE pairs (failure INTEGER PRIMARY KEY, resend INTEGER UNIQUE)")
    for shared, is_failure in _SEARCHES:
        rows = database.execute(_ATTEMPTS.format(shared=shared, is_failure=is_failure))
        groups = groupby(rows, key=lambda row: row[5:])
        pairs = (pair for _, attempts in groups for pair in _pairs_among(attempts))
        database.executemany("INSERT INTO pairs VALUES (?, ?)", pairs)
    database.execute("UPDATE calls SET was_resent = 1 WHERE rowid IN (SELECT failure FROM pairs)")


def _pairs_among(attempts: Iterable[_AttemptRow]) -> Iterator[tuple[int, int]]:
    """Yield the rowids of a failure and its resend, given the rows of `_ATTEMPTS` in order.

    A resend takes the earlier failure whose `resend_count` is nearest below its own. Among
    several it takes the likeliest to have been resent, and among those the latest.
    """
    waiting: dict[tuple[int, int], array[int]] = {}
    for rowid, count, is_resend, is_failure, likelihood, *_ in attempts:
        if is_resend and (best := max((key for key in waiting if key[0] < count), default=None)):
            yield waiting[best].pop(), rowid
            if not waiting[best]:
                del waiting[best]
        if is_failure:
            waiting.setdefault((count, likelihood), array("q")).append(rowid)
