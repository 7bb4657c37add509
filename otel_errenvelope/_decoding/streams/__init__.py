"""Finds the error, or the missing end, in a 200 that goes on as a stream of events."""

from __future__ import annotations

from functools import lru_cache

from . import aws, compressed, text
from .events import ErrorEvent
from .reader import StreamReader

__all__ = ["ErrorEvent", "StreamReader", "is_stream", "reader_for"]

_SERVER_SENT_EVENTS = "text/event-stream"
_AWS_EVENTS = "application/vnd.amazon.eventstream"
_JSON_LINES = frozenset(
    f"{kind}/{prefix}{name}"
    for kind in ("application", "text")
    for prefix in ("", "x-")
    for name in ("ndjson", "jsonl", "jsonlines", "json-lines", "ldjson", "json-seq", "json-stream")
) | {"application/stream+json"}
# `max_body_bytes` may be as low as 0, but an event is recognised by its first bytes.
_MIN_LIMIT = 1024


@lru_cache(maxsize=256)
def is_stream(content_type: object) -> bool:
    """Return True if this `Content-Type` is a stream of events that `reader_for` can read."""
    if isinstance(content_type, bytes):
        content_type = content_type.decode("latin-1")
    if not isinstance(content_type, str):
        return False
    media_type = _media_type(content_type)
    if media_type == "application/json":  # Kubernetes marks a watch by a parameter
        return "stream=watch" in content_type
    return (
        media_type in (_SERVER_SENT_EVENTS, _AWS_EVENTS)
        or media_type in _JSON_LINES
        or media_type.endswith(("+json-seq", "+x-ndjson", "+ndjson"))
    )


def reader_for(content_type: str, content_encoding: str, limit: int) -> StreamReader:
    """Return a reader for a content type that `is_stream`. It keeps `limit` bytes of each event.

    Pass an empty `content_encoding` if the client has already decompressed the bytes.
    """
    media_type, limit = _media_type(content_type), max(limit, _MIN_LIMIT)
    reader: StreamReader
    if media_type == _SERVER_SENT_EVENTS:
        reader = text.ServerSentEventReader(limit)
    elif media_type == _AWS_EVENTS:
        reader = aws.EventStreamReader(limit)
    else:
        reader = text.JsonLinesReader(limit)
    return compressed.wrap(reader, content_encoding) if content_encoding else reader


def _media_type(content_type: str) -> str:
    """Return the lower-case media type of a `Content-Type`, without parameters."""
    # Clients join a header that was sent twice with a comma.
    return content_type.partition(";")[0].partition(",")[0].strip().lower()
