"""Corrects the rows of the `calls` table, once all spans are in it.

Spans come in any order, and one span can change what another means. Every step here takes
O(n log n) time, even if many spans share an id.
"""

from __future__ import annotations

import sqlite3

# Two downloads may overlap. Keep a span only from the first source that has it.
_DROP_REPEATS = """
CREATE TABLE repeats AS
    SELECT id, CAST(time AS INTEGER) AS second, host, min(source) AS source FROM calls
    WHERE id NOTNULL GROUP BY 1, 2, 3 HAVING min(source) < max(source);
CREATE INDEX repeats_by_id ON repeats (id, second, host);
DELETE FROM calls WHERE source > (
    SELECT source FROM repeats r
    WHERE r.id = calls.id AND r.second = +CAST(calls.time AS INTEGER) AND r.host = calls.host
);
"""

# Pass each span's key down to its descendants that have none. Since ids are unique in `tree`,
# the walk visits each span at most once, and cannot enter a loop of parents.
_INHERIT_KEYS = """
CREATE TABLE tree AS SELECT id, parent, max(key) AS key FROM spans GROUP BY id;
CREATE INDEX keyless_by_parent ON tree (parent, id) WHERE key ISNULL;
CREATE TABLE inherited AS
    WITH RECURSIVE walk (id, key) AS (
        SELECT id, key FROM tree WHERE key NOTNULL
        UNION ALL
        SELECT tree.id, walk.key FROM walk JOIN tree ON tree.parent = walk.id AND tree.key ISNULL
    )
    SELECT * FROM walk;
CREATE INDEX inherited_by_id ON inherited (id, key);
UPDATE calls SET key = coalesce((SELECT key FROM inherited WHERE id = calls.parent), resource_key)
WHERE key ISNULL;
"""

# Move the outcome of a failed or abandoned stream to the row of its call. If that row is missing,
# the stream's row stays and counts as the call.
_JOIN_STREAMS = """
CREATE TABLE streams AS SELECT * FROM calls WHERE is_stream;
CREATE INDEX streams_by_parent ON streams (parent);
CREATE TABLE streamed AS
    SELECT id FROM calls WHERE NOT is_stream AND id IN (SELECT parent FROM streams);
DELETE FROM calls WHERE is_stream AND parent IN streamed;
UPDATE calls SET
    (is_stream, is_abandoned, fault, failed, is_retryable, category, code, cause, request_id,
     service, key, named_vendor, vendor, has_profile, stop_reason)
    = (SELECT 1, is_abandoned, fault, failed, is_retryable, category, code, cause, request_id,
              service, coalesce(calls.key, key), named_vendor, coalesce(named_vendor, calls.vendor),
              has_profile OR calls.has_profile, CASE WHEN calls.resends THEN 'the stream failed' END
       FROM streams WHERE parent = calls.id)
WHERE id IN streamed;
"""

# An SDK's span around the HTTP span of the same request is not a second call. Keep the inner
# span, unless only the outer one has our verdict. Our retry loop's spans are no such pair: the
# later attempts may be children of the first, or the earlier attempts children of the last.
_DROP_DOUBLES = """
CREATE INDEX by_parent ON calls (parent) WHERE parent NOTNULL;
CREATE TABLE outer_calls AS
    SELECT id, host, vendor, path, resend_count, max(category NOTNULL) AS has_verdict
    FROM calls around
    WHERE NOT has_retry_delay AND EXISTS (SELECT 1 FROM calls WHERE parent = around.id)
    GROUP BY id;
CREATE TABLE doubles AS
    SELECT around.id AS outer_id, within.rowid AS inner_row,
        around.has_verdict AND within.category ISNULL AS keeps_outer
    FROM outer_calls around CROSS JOIN calls within ON within.parent = around.id
    WHERE within.path NOTNULL AND within.id IS NOT around.id
        AND NOT (around.resend_count AND within.has_retry_delay)
        AND (around.host IN (within.host, '') OR around.vendor = within.vendor)
        AND (around.path ISNULL OR around.path = within.path);
DROP INDEX by_parent;
DELETE FROM calls WHERE rowid IN (SELECT inner_row FROM doubles WHERE keeps_outer);
DELETE FROM calls WHERE id IN (SELECT outer_id FROM doubles WHERE NOT keeps_outer);
"""

# A successful span names no vendor. Give it the one that all failures at the same place name.
_NAME_VENDORS = """
CREATE TABLE named AS
    SELECT host, known_vendor, {segment} AS segment, min(named_vendor) AS name FROM calls
    WHERE named_vendor NOTNULL AND host != ''
    GROUP BY 1, 2, 3 HAVING min(named_vendor) = max(named_vendor) AND name != known_vendor;
CREATE INDEX named_by_place ON named (host, known_vendor, segment);
UPDATE calls SET has_profile = 1, vendor = (SELECT name FROM named WHERE {same_place})
WHERE named_vendor ISNULL AND host IN (SELECT host FROM named)
    AND EXISTS (SELECT 1 FROM named WHERE {same_place});
DROP TABLE named;
"""
_SAME_PLACE = "(host, known_vendor, segment) = (calls.host, calls.known_vendor, {segment})"
# A gateway tells vendors apart by the first segment of the path.
_FIRST_SEGMENT = "coalesce(substr(path, 2, instr(substr(path, 2) || '/', '/') - 1), '')"


def drop_repeats(database: sqlite3.Connection) -> int:
    """Delete the rows that repeat a row of an earlier source, and return how many there were."""
    before = database.total_changes
    database.executescript(_DROP_REPEATS)
    return database.total_changes - before


def inherit_keys(database: sqlite3.Connection) -> None:
    """Give each call without a key that of its nearest ancestor, or else that of its resource."""
    database.executescript(_INHERIT_KEYS)


def merge_spans_of_one_call(database: sqlite3.Connection) -> None:
    """Leave one row for a call that also has a stream's span or an SDK's span."""
    database.executescript(_JOIN_STREAMS + _DROP_DOUBLES)


def name_vendors(database: sqlite3.Connection) -> None:
    """Copy vendors' names from failures to successes: by host, and then by host and path."""
    for segment in ("''", _FIRST_SEGMENT):
        same_place = _SAME_PLACE.format(segment=segment)
        database.executescript(_NAME_VENDORS.format(segment=segment, same_place=same_place))
